"""Warnings that need no sampling. `mbda check` shows them too."""

from collections.abc import Iterator

from mbda.diagnosis.caution import Caution
from mbda.problem import Problem

UNUSABLE_TRIAL = Caution(
    "trial",
    "trial.psi has no part with the symmetry of the state, so the run went without it. The energy is still "
    "right, but its error bar is larger.",
    "Give the trial function the state's exchange sign and parity.",
)


def setup_cautions(problem: Problem) -> Iterator[Caution]:
    yield from _terrain(problem)
    yield from _charges(problem)
    if problem.settings.trial and not (problem.psi or problem.propagating):
        yield UNUSABLE_TRIAL


def _terrain(problem: Problem) -> Iterator[Caution]:
    terrain = problem.terrain
    if terrain.abyss:
        yield Caution(
            "no_bottom",
            f"The potential has no bottom: it falls without limit, for instance towards {terrain.abyss}. "
            "There is no ground state.",
            "Add a term that confines the particles.",
        )
    if terrain.pole:
        yield Caution(
            "singularity",
            f"system.potential has an attractive singularity at {terrain.pole}, where the step's weight has "
            "no finite mean and the energy cannot be trusted.",
            "Write Coulomb attraction with system.nuclei and the particles' charges, which is calibrated, "
            "and keep only the finite remainder in the formula.",
        )


def _charges(problem: Problem) -> Iterator[Caution]:
    hamiltonian, system = problem.hamiltonian, problem.settings.system
    on_a_line = hamiltonian.contacts if (system.dimensions, system.interaction) == (1, "coulomb") else []
    if not all(contact.kept_apart for contact in on_a_line):
        yield Caution(
            "singularity",
            "Coulomb repulsion in one dimension is an impenetrable wall, which walkers step across at any "
            "time step.",
            'Make the pair "antisymmetric", which has the same energy, or soften the repulsion.',
        )
    if hamiltonian.coulomb_energy and problem.settings.method.action == "trotter":
        yield Caution(
            "singularity",
            "The plain Trotter weight of a Coulomb attraction has no finite mean, so this energy cannot be "
            "trusted.",
            'Use method.action = "auto".',
        )
