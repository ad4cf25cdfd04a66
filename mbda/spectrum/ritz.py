"""The lowest eigenvectors of H in a linear basis, from samples.

H acts on the right alone, so an exact state within reach comes out with no noise (Nightingale and
Melik-Alaverdian). The test functions are (H - shift) times the members, as in the harmonic Ritz method. That
keeps out the false roots which a few samples would make, since those have a large variance.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.parallel.blocks import Mapper
from mbda.spectrum.basis import Basis, Functions
from mbda.vmc.failures import VanishingTrial

BLOCK = 1024  # points that one thread takes at a time
DEPENDENT = 1e-12, 1e-9, 1e-6, 1e-3  # squared norms of a sum of members of size 1, below which it is dropped
FEWEST_EFFECTIVE = 30  # samples, from which a member's energy says anything
FREE = 0.1  # of a function's noise, that making it orthogonal to a lower one may add


class Points(NamedTuple):
    """Samples of a density."""

    places: Array  # (K, n)
    log_density: Array

    def blocks(self) -> list["Points"]:
        starts = range(0, len(self.log_density), BLOCK)
        return [self.part(slice(start, start + BLOCK)) for start in starts]

    def part(self, which: slice | Array) -> "Points":
        return Points(self.places[:, which], self.log_density[which])

    def parted(self, share: float) -> tuple["Points", "Points"]:
        count = int(share * len(self.log_density))
        return self.part(slice(count)), self.part(slice(count, None))


class Levels(NamedTuple):
    """Normalised functions, the lowest first, with (functions,) statistics of their local energies."""

    functions: Functions
    energies: Array
    errors: Array
    variances: Array
    looseness: Array  # see `OrbitalBasis.looseness`

    def first(self, count: int) -> "Levels":
        return self.part(slice(count))

    def part(self, which: slice | Array) -> "Levels":
        functions = Functions(self.functions.basis, self.functions.coefficients[which])
        return Levels(functions, *(own[which] for own in self[1:]))


def weighed(functions: Basis | Functions, points: Points) -> Array:
    """Return (2, any, n) values over the root of the density. Points where any is undefined get zeros."""
    with np.errstate(all="ignore"):
        both = functions(points.places)
        both *= np.exp(-points.log_density / 2)
        both[:, :, ~np.isfinite(both.sum(axis=(0, 1)))] = 0.0
    return both


def _effective_samples(values: Array) -> Array:
    return np.nan_to_num((values**2).sum(axis=1) ** 2 / (values**4).sum(axis=1))


def least_energy(basis: Basis, points: Points) -> float:
    """Return the lowest energy of any one member that the points can judge."""
    values, applied = weighed(basis, points)
    if not (effective := _effective_samples(values)).any():
        raise VanishingTrial
    judged = effective >= min(FEWEST_EFFECTIVE, effective.max())
    return float(((values * applied).sum(axis=1) / (values**2).sum(axis=1))[judged].min())


def _moments(basis: Basis, shift: float, points: Points) -> Array:
    values, applied = weighed(basis, points)
    applied -= shift * values
    return np.array([applied @ applied.T, applied @ values.T])


def _inverses(
    basis: Basis, shift: float, points: Points, each: Mapper, cuts: Sequence[float]
) -> Iterator[tuple[Array, Array]]:
    """Yield, for each cut, (M, m) independent sums of members and the (m, m) matrix of 1 / (H - shift)."""
    squares, mixed = reduce(np.add, each(partial(_moments, basis, shift), points.blocks()))
    return ((sums, sums.T @ mixed @ sums) for sums in independent_sums(squares, cuts))


def independent_sums(squares: Array, cuts: Sequence[float]) -> Iterator[Array]:
    """Yield, for each cut, (M, m) sums of members that are orthonormal under their (M, M) products."""
    sizes = np.sqrt(np.diag(squares)) + 1e-300
    norms, axes = np.linalg.eigh(squares / sizes / sizes[:, None])
    for cut in cuts:
        if not (kept := norms > cut * norms[-1] + 1e-300).any():
            raise VanishingTrial
        yield axes[:, kept] / np.sqrt(norms[kept]) / sizes[:, None]


def by_energy(basis: Basis, shift: float, points: Points, each: Mapper) -> Array:
    """Return, as rows, sums that span the basis, roughly in the order of their energies."""
    ((axes, inverse),) = _inverses(basis, shift, points, each, DEPENDENT[1:2])
    return (axes @ np.linalg.eigh(inverse + inverse.T)[1]).T[::-1]


def lowest(
    basis: Basis, shift: float, count: int, points: Points, each: Mapper, cut: float
) -> Iterator[Functions]:
    """Yield functions that span the lowest few eigenvectors, each time with less cancellation among members.

    The `shift` must lie below all levels, and the `cut` is the first of the `DEPENDENT`.
    """
    for axes, inverse in _inverses(
        basis, shift, points, each, [cut, *(own for own in DEPENDENT if own > cut)]
    ):
        yield Functions(basis, (axes @ _real_vectors(inverse, -1)[:, :count]).T)


def diagonalised(functions: Functions, points: Points, looseness: Array, each: Mapper) -> Levels:
    """Return the eigenvectors among a few functions, on points that had no part in choosing those."""
    both = np.concatenate(list(each(partial(weighed, functions), points.blocks())), axis=2)
    both /= (sizes := np.linalg.norm(both[0], axis=1) + 1e-300)[:, None]
    mixing = _real_vectors(np.linalg.lstsq(both[0] @ both[0].T, both[0] @ both[1].T, rcond=1e-10)[0], 1).T
    values, applied = mixing @ both
    energies, noises = np.zeros((2, len(mixing)))
    for j in range(len(mixing)):
        for part in (mixing, applied, values):
            part[j] /= np.linalg.norm(values[j])
        energies[j] = values[j] @ applied[j]
        noises[j] = np.linalg.norm(applied[j] - energies[j] * values[j])
        # Degenerate eigenvectors come out at any angle.
        overlaps = values[:j] @ values[j]
        overlaps *= np.abs(overlaps * (energies[j] - energies[:j])) < FREE * noises[j] + 1e-12 * abs(
            energies[j]
        )
        for part in (mixing, applied, values):
            part[j] -= overlaps @ part[:j]
        for part in (mixing, applied, values):
            part[j] /= np.linalg.norm(values[j])
    energies = (values * applied).sum(axis=1)
    residuals, order = applied - energies[:, None] * values, np.argsort(energies)
    statistics = (
        energies,
        1.3 * np.linalg.norm(values * residuals, axis=1),
        (residuals**2).sum(axis=1),
        values**2 @ looseness,
    )
    if not np.isfinite(statistics).all():
        raise VanishingTrial
    normalised = functions.mixed(mixing[order] / sizes * len(looseness) ** 0.5)
    return Levels(normalised, *(part[order] for part in statistics))


def _real_vectors(matrix: Array, direction: int) -> Array:
    """Return real columns that span the eigenvectors, by rising or falling eigenvalue."""
    roots, vectors = np.linalg.eig(matrix)
    return np.where(roots.imag < 0, vectors.imag, vectors.real)[
        :, np.argsort(direction * roots.real, kind="stable")
    ]
