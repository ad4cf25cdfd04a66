"""What the kernel needs of a trial function: a walker's overlap with it, and with H times it."""

import operator
from collections.abc import Sequence

from mbda.formula.calculus import gradient, laplacian
from mbda.formula.graph import Expr, symbol, total
from mbda.model.field import Field
from mbda.model.hamiltonian import Hamiltonian

NODE_BLUR = "node blur"


def amplitude_names(count: int) -> list[str]:
    return [f"amplitude {image}" for image in range(count)]


def guide_outputs(psi: Field, flips: Sequence[int]) -> list[Expr]:
    """Over the images `flips`: the overlap, the sum of psi^2, and the overlap's gradient."""
    terms, squares = _terms(psi, flips)
    return [total(terms), squares, *gradient(total(terms), psi.frame.names)]


def energy_outputs(psi: Field, hamiltonian: Hamiltonian, mending: Expr, flips: Sequence[int]) -> list[Expr]:
    """Over the images `flips`: the overlap, the sum of psi^2, and the overlap with H psi.

    The squares include the slope of psi, so that they stay positive on a node that all the images share.
    """
    frame, potential = psi.frame, hamiltonian.exact.expression
    terms, squares = _terms(psi, flips)
    factors = {
        name: hamiltonian.constant("kinetic", -0.5 / m)
        for name, m in zip(frame.names, frame.masses, strict=True)
    }
    slopes = total(
        -2 * factors[name] * slope**2
        for g in flips
        for name, slope in zip(
            frame.names, gradient(frame.image(psi.expression, g), frame.names), strict=True
        )
    )
    squares += symbol(NODE_BLUR) * slopes
    mended = [frame.image(mending, g) for g in flips]
    energies = [
        laplacian(term, factors) + term * frame.image(potential, g)
        for term, g in zip(terms, flips, strict=True)
    ]
    overlap, energy = (total(map(operator.mul, mended, parts)) for parts in (terms, energies))
    return [overlap, squares, energy]


def _terms(psi: Field, flips: Sequence[int]) -> tuple[list[Expr], Expr]:
    images = [psi.frame.image(psi.expression, g) for g in flips]
    terms = [symbol(name) * image for name, image in zip(amplitude_names(len(images)), images, strict=True)]
    return terms, total(image**2 for image in images)
