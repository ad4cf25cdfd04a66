"""Several levels from matrices between functions that are projected in imaginary time (Ceperley and Bernu).

With r_j = (H - E_j) f_j, and P = exp(-t H) at each age t, the matrices are S = <f|P|f>, R = <f|P|r> and the
diagonal Z = <r|P|r>. A high level drowns in the noise of low ones, so each pools ages of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array

CLEAR = 8.0  # errors in an overlap, from which one may divide by it
RESOLVED = 2.0  # errors in a bias that is taken to be real
APART = 4.0  # errors between two energies that cannot change places
SLOWEST_TAIL = 3.0  # times the decay time so far. The variance is a sum of exponentials, and slows down.
SLOW_SHARE = 0.5  # of Temple's bound, in a small basis. An error bar of twice the bias then covers all of it.


class Sums(NamedTuple):
    """What the projections of each independent bin have added up to, at each age."""

    overlaps: Array  # (bins, ages, functions, functions)
    residuals: Array  # likewise
    squares: Array  # (bins, ages, wanted)
    pairs: Array  # (bins, ages, 2, 2, wanted): the diagonals of S and R, in a fine walk and a coarse one
    own_squares: Array  # (bins, ages, wanted): in a power series, Z between the terms of this order alone

    @classmethod
    def zeros(cls, bins: int, ages: int, functions: int, wanted: int) -> "Sums":
        shapes = (functions, functions), (functions, functions), (wanted,), (2, 2, wanted), (wanted,)
        return cls(*(np.zeros((bins, ages, *shape)) for shape in shapes))


class LevelEstimate(NamedTuple):
    """One level of a species."""

    energy: float
    fluctuation: Array  # (bins,), whose norm is the statistical error
    bias: float  # a bound on how far a longer projection would lower it
    step_shift: float  # the coarse walk's energy less the fine one's
    step_noise: float
    first_age: int  # the place among the ages from which they are pooled
    unsettled: Array  # (ages,) the part of the bias that is beyond its noise; 0 where nothing is known
    lasts: bool  # whether its overlap is still clear at the last age
    curve: Array  # (any, 3): the time, the diagonal energy and its error
    step_gain: float | None = None  # the coarse walk's error over the fine one's, if that is not the energy's

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.fluctuation))

    def plus(self, share: float, other: "LevelEstimate") -> "LevelEstimate":
        """Return this estimate with a share of another added, which comes from the same walkers."""
        signed = {
            name: getattr(self, name) + share * getattr(other, name)
            for name in ("energy", "fluctuation", "step_shift")
        }
        sizes = {
            name: getattr(self, name) + abs(share) * getattr(other, name)
            for name in ("bias", "step_noise", "unsettled")
        }
        return self._replace(
            **signed, **sizes, curve=self.curve + share * np.outer(other.curve[:, 1], [0, 1, 0])
        )


def unprojected(energy: float, error: float, variance: float) -> LevelEstimate:
    """Return a variational level."""
    curve = np.array([[0.0, energy, error]])
    return LevelEstimate(energy, np.array([error]), variance**0.5, 0.0, 0.0, 0, np.zeros(0), True, curve)


def ratios(above: Array, below: Array) -> tuple[Array, Array]:
    """Return the ratios of sums over the first axis, and each bin's share of their deviations."""
    total = below.sum(axis=0)
    means = above.sum(axis=0) / total
    return means, (above - means * below) / total * math.sqrt(len(above) / (len(above) - 1))


def clearness(overlaps: Array) -> Array:
    """Return sums over the first axis, in units of their errors."""
    return overlaps.sum(axis=0) / (overlaps.std(axis=0, ddof=1) * len(overlaps) ** 0.5 + 1e-300)


def estimated_levels(
    sums: Sums, times: Array, energies: Array, small_basis: bool = False
) -> list[LevelEstimate]:
    """Return the wanted levels, given the (ages,) times and the (functions,) energies in the residuals.

    A large basis has taken the slow states out of the residuals. A `small_basis` leaves some in, and once an
    atom's core has relaxed, their variance is easily lost in the noise.
    """
    with np.errstate(all="ignore"):
        wanted, slow_share = range(sums.squares.shape[2]), SLOW_SHARE * small_basis
        found = [_level(sums, times, energies, j, slow_share) for j in wanted]
    # Levels that noise cannot tell apart repel each other, as those of a random matrix do.
    crowds = (sum(abs(own.energy - other.energy) <= APART * own.error for other in found) for own in found)
    return [
        own._replace(fluctuation=own.fluctuation * math.sqrt((1 + crowd) / 2))
        for own, crowd in zip(found, crowds, strict=True)
    ]


def clear_ages(sums: Sums, j: int) -> Array:
    """Return the places among the ages that were measured, up to where a level's overlap is lost in noise."""
    measured = np.flatnonzero(sums.overlaps[:, :, j, j].any(axis=0))
    is_clear = clearness(sums.overlaps[:, measured, j, j]) > CLEAR
    return measured[: max(1, int(np.cumprod(is_clear).sum()))]


def best_window(deviations: Array, biases: Array) -> tuple[int, Array]:
    """Return the age from which pooling errs least, and the (ages,) weights, from (bins, ages) deviations."""
    errors = np.linalg.norm(deviations, axis=0)
    relative = (errors + 1e-100) / (errors.max() + 1e-100)
    windows = np.triu(np.tile(np.maximum(relative, 1e-12) ** -2, (len(errors), 1)))
    windows /= windows.sum(axis=1, keepdims=True)
    first = int(np.maximum(np.linalg.norm(deviations @ windows.T, axis=0), 2 * windows @ biases).argmin())
    return first, windows[first]


def lasting_times(times: Array, variances: Array, gap: float) -> Array:
    """Return for how long a variance will last after each time, if it decays as it has so far."""
    decay_times = times / np.log(np.maximum(variances[0] / (variances + 1e-300), 1.0))
    slowest = 1 / max(gap, 1e-100)
    return np.minimum(np.maximum(np.nan_to_num(SLOWEST_TAIL * decay_times, nan=slowest), times), slowest)


def remaining(
    times: Array, rates: Array, certain: Array, lasting: Array, gap: float, most: Array | float = math.inf
) -> Array:
    """Return how far something that changes at these `rates` has yet to go after each time.

    The part that is `certain` to remain may be slower than it has been, down to the `gap` to the states that
    are left out, and is given the geometric mean of the two times.
    """
    biases = np.minimum(np.maximum(rates * lasting, certain * np.sqrt(lasting / max(gap, 1e-100))), most)
    for k in reversed(range(len(times) - 1)):
        between = (rates[k] + rates[k + 1]) / 2 * (times[k + 1] - times[k])
        biases[k] = min(biases[k], biases[k + 1] + between)
    return biases


def usable_functions(overlaps: Array, residuals: Array, energies: Array, j: int) -> tuple[Array, Array]:
    """Return the functions whose noise cannot spoil level j, and each one's error, from binned matrices."""
    norms = np.einsum("bii->bi", overlaps)
    errors = np.linalg.norm(ratios(np.einsum("bii->bi", residuals), norms)[1], axis=0)
    is_safe = (APART * errors < energies - energies[j]) | (errors < APART * errors[j])
    return np.flatnonzero((np.arange(len(energies)) <= j) | ((clearness(norms) > CLEAR) & is_safe)), errors


def gap_beyond(energies: Array, j: int) -> float:
    """Return that from a level to the states that its species' functions leave out."""
    return float(energies[-1] - energies[j])


def _level(sums: Sums, times: Array, energies: Array, j: int, slow_share: float) -> LevelEstimate:
    ages, gap = clear_ages(sums, j), gap_beyond(energies, j)
    overlaps = sums.overlaps[:, ages, j, j]
    shifts, deviations = ratios(sums.residuals[:, ages, j, j], overlaps)
    squares, square_deviations = ratios(sums.squares[:, ages, j], overlaps)
    variances, noises = squares - shifts**2, np.linalg.norm(square_deviations, axis=0)

    certain = np.maximum(variances - RESOLVED * noises, 0)
    biases = _biases(times[ages], np.maximum(variances, 0) + noises, certain, gap, slow_share)
    unsettled = np.zeros(len(times))
    unsettled[ages] = _biases(times[ages], certain, certain, gap, slow_share)
    first, weights = best_window(deviations, biases)

    energy, fluctuation = _eigenvalue(sums, ages[first:], weights[first:], energies, j)
    return LevelEstimate(
        energy,
        fluctuation,
        float(weights @ biases),
        *_step_shift(sums.pairs[..., j][:, ages[first:]], weights[first:]),
        first_age=int(ages[first]),
        unsettled=unsettled,
        lasts=not sums.overlaps[:, ages[-1] + 1 :, j, j].any(),
        curve=np.column_stack([times[ages], energies[j] + shifts, np.linalg.norm(deviations, axis=0)]),
    )


def _biases(times: Array, variances: Array, certain: Array, gap: float, slow_share: float) -> Array:
    """An energy falls at the rate of its variance, and some level lies within the root of that."""
    lasting = np.maximum(lasting_times(times, variances, gap), slow_share / max(gap, 1e-100))
    return remaining(times, variances, certain, lasting, gap, np.sqrt(variances))


def _eigenvalue(sums: Sums, ages: Array, weights: Array, energies: Array, j: int) -> tuple[float, Array]:
    """Return root j of the pooled matrices, and its (bins,) fluctuation. Noisy functions are left out."""
    scales = weights / sums.overlaps[:, ages, j, j].sum(axis=0)
    overlaps, residuals = (np.tensordot(part[:, ages], scales, (1, 0)) for part in sums[:2])
    kept, _ = usable_functions(overlaps, residuals, energies, j)

    sizes = np.abs(np.einsum("bii->i", overlaps)[kept]) ** 0.5
    inverse = np.linalg.pinv(overlaps.sum(axis=0)[np.ix_(kept, kept)] / np.outer(sizes, sizes))
    levels = energies[kept] - energies[j]
    matrix = np.diag(levels) + inverse @ (residuals.sum(axis=0)[np.ix_(kept, kept)] / np.outer(sizes, sizes))
    # Its lack of symmetry cancels the noise of S. But between close levels it would make complex roots.
    is_close = np.abs(np.subtract.outer(*[np.diag(matrix)] * 2)) < APART * np.abs(matrix * matrix.T) ** 0.5
    roots, vectors = np.linalg.eig(np.where(is_close, (matrix + matrix.T) / 2, matrix))
    root = np.argsort(roots.real, kind="stable")[j]
    left, right = np.zeros((2, len(energies)))
    left[kept] = (np.linalg.pinv(vectors)[root] @ inverse).real / sizes
    right[kept] = vectors[:, root].real / sizes

    heights = (left @ sums.overlaps[:, ages]) @ right
    applied = (left @ sums.overlaps[:, ages]) @ (right * (energies - energies[j]))
    applied += (left @ sums.residuals[:, ages]) @ right
    shares = scales * heights.sum(axis=0)
    return float(energies[j] + roots[root].real), ratios(applied, heights)[1] @ shares / shares.sum()


def _step_shift(pairs: Array, weights: Array) -> tuple[float, float]:
    """Return the pooled coarse less fine energy and its noise, from (bins, ages, walks, 2) sums."""
    means, deviations = ratios(pairs[..., 1], pairs[..., 0])
    shift, noise = np.diff(means)[:, 0] @ weights, np.linalg.norm(np.diff(deviations)[..., 0] @ weights)
    return (float(shift), float(noise)) if np.isfinite(shift + noise) else (0.0, math.inf)
