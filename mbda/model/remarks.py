"""What a user should know about how their system was understood."""

from collections.abc import Iterator

from mbda.model.hamiltonian import Hamiltonian


def remarks(hamiltonian: Hamiltonian) -> Iterator[str]:
    system, placement = hamiltonian.system, hamiltonian.frame.placement
    # Each antisymmetric group shares a spin, and every other electron needs one of its own.
    electrons = [group for group in system.particles if group.charge == -1 and abs(group.mass - 1) < 1e-3]
    if sum(1 if group.exchange == "antisymmetric" else group.count for group in electrons) > 2:
        yield (
            "As given, the electrons would need more than two spin states, so this is not the state of an "
            'atom or a molecule. Put the electrons of one spin in one group, with exchange = "antisymmetric".'
        )
    if placement.moved:
        yield (
            f"The mirrors follow the nuclei: {placement.describe()}. Formulas and histograms are in the "
            "config's own frame."
        )
