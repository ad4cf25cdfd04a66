"""What the kernel needs of a trial function: a walker's overlap with it, and with H times it."""

import operator
from collections.abc import Sequence

from mbda.action.stepping import Action
from mbda.formula.calculus import laplacian
from mbda.formula.graph import Expr, apply, ordered, total
from mbda.formula.operations import OPAQUE
from mbda.symmetry.programs import overlap_terms
from mbda.wavefunction.protocol import WaveFunction


class EnergyOutputs:
    """A builder of the overlaps with psi and with H psi on some images, less any looped terms or surface."""

    def __init__(self, action: Action) -> None:
        hamiltonian = action.hamiltonian
        assembly, frame = hamiltonian.assembly.copy(), hamiltonian.frame
        self._cusp_correction, self._potential = (
            action.cusp_correction(assembly),
            hamiltonian.exact.without_surface.expression,
        )
        if any(node.op in ("wall", "external") for node in ordered([self._potential])):
            self._potential *= (1 + apply("sign", OPAQUE - self._potential)) / 2  # psi is 0 behind a wall
        self._kinetic = {q: assembly.constant("kinetic", w) for q, w in frame.kinetic_weights.items()}
        self.values = assembly.values

    def __call__(self, psi: WaveFunction, flips: Sequence[int]) -> list[Expr]:
        frame, terms = psi.frame, overlap_terms(psi.frame, psi.expression, flips)
        corrections = [frame.image(self._cusp_correction, g) for g in flips]
        energies = [
            laplacian(term, self._kinetic) + term * frame.image(self._potential, g)
            for term, g in zip(terms, flips, strict=True)
        ]
        return [total(map(operator.mul, corrections, parts)) for parts in (terms, energies)]
