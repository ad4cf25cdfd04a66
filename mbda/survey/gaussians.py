"""The best product of Gaussians in each well of a potential: a rough, quick picture of the system."""

from collections.abc import Iterator, Sequence

import numpy as np

from mbda.arrays import Array
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import ZERO, symbol
from mbda.formula.operations import OPAQUE
from mbda.model.field import Field, difference
from mbda.model.hamiltonian import CoulombPair, Hamiltonian
from mbda.model.loop import Loop
from mbda.model.splitting import has_wall
from mbda.survey.scales import Scales, mobilities

SAMPLES = 128
MAX_WELLS, MOST_SWEEPS = 6, 10
CLEARANCE = 3.5  # widths, within which a Gaussian's samples lie
FRAGMENTS = 15  # how much wider than the best Gaussian is one that has fallen apart
COSTLY = 10_000  # operations for one value
MOST_FITTED_ALONE = 12  # coordinates; beyond it, the particles of a group share their widths


class Smeared:
    """A potential's mean over Gaussians: sampled for its `typed` part, and exact for its Coulomb pairs.

    Samples would teach the fit to park one of them on a charge.
    """

    def __init__(self, hamiltonian: Hamiltonian, typed: Field, coulomb_pairs: Sequence[CoulombPair]) -> None:
        self.typed, self.frame = typed, hamiltonian.frame
        count = int(np.clip(2e5 / typed.price, 4, SAMPLES // 2))  # many terms average themselves
        half = np.random.default_rng(5).normal(size=(count, self.frame.size))
        half = np.linalg.qr(half)[0] if count >= self.frame.size else half / np.linalg.norm(half, axis=0)
        self._normals = np.hstack([half.T, -half.T]) * count**0.5
        self._shape = hamiltonian.interaction.bare(symbol("r2"))
        self._couplings = np.array([pair.coupling for pair in coulomb_pairs])
        self._pairs = (
            Loop.over(ZERO, [pair.separation for pair in coulomb_pairs], {}) if coulomb_pairs else None
        )

    def __call__(self, centres: Array, widths: Array) -> Array:
        """Return the (options, wells) means, from (K, options, wells) Cartesian centres and widths."""
        normals = self._normals[:, :3] if self.typed.is_constant else self._normals
        cartesian = centres[..., None] + widths[..., None] * normals[:, None, None]
        values = np.sort(self.typed(np.tensordot(self.frame.from_cartesian, cartesian, 1)), axis=-1)
        values[..., :2] = values[..., 2:3]  # in case of a pole
        with np.errstate(all="ignore"):
            return values.mean(axis=-1) + (self._between_charges(centres, widths) if self._pairs else 0)

    def _between_charges(self, centres: Array, widths: Array) -> Array:
        """Sum over Coulomb pairs, each at a distance that makes the mean of 1/r right both near and far."""
        pairs = self._pairs
        assert pairs
        apart = pairs.vectors(centres.reshape(len(centres), -1))
        variances = (pairs.factors[..., None] * widths.reshape(len(widths), -1)[pairs.places]) ** 2
        share = np.pi / 6 if self.frame.dimensions == 3 else 1 / np.pi
        r_squared = (apart**2).sum(axis=0) + share * variances.sum(axis=(1, 2))
        shapes = evaluate([self._shape], {**self.typed.values, "r2": r_squared})[0]
        return (self._couplings @ shapes).reshape(centres.shape[1:])


def fit_scales(
    hamiltonian: Hamiltonian,
    potential: Smeared,
    centres: Array,
    free_axes: tuple[int, ...],
    pinned: bool = False,
) -> Scales:
    """Fit a Gaussian from each of (K, n) Cartesian `centres`, which stay where they are if `pinned`."""
    frame, mobility = hamiltonian.frame, mobilities(hamiltonian.frame, free_axes)
    fit, region = _Fit(potential, centres, mobility), hamiltonian.region
    if region.unit != 1:
        fit.widths *= region.unit / fit.widths.max()
    bound = region.centre is not None or fit.find_overall_size()
    energy = _descend(hamiltonian, fit, pinned)
    if hamiltonian.attractions and not pinned and fit.regain(mobility):  # their size is set by the masses
        bound, energy = True, _descend(hamiltonian, fit, pinned)

    # A well that looks a little higher may still hold the ground state, so walkers start there too.
    order = np.argsort(energy, kind="stable")
    frequencies = mobility / (2 * fit.widths[:, order[0]] ** 2)
    kept = order[energy[order] <= energy[order[0]] + 2 * frequencies.sum() * min(1, 6 / frame.size)]
    if free_axes:  # but fragments are no well: a heap falls apart by itself, if that lowers its energy
        softest = (mobility[:, None] / fit.widths**2)[mobility > 0].min(axis=0, initial=np.inf)
        apart = (softest < softest[order[0]] / FRAGMENTS**2) & (energy > energy[order[0]] + 30 * softest)
        kept = kept[~apart[kept]]
    lowest = float(energy[order[0]]) if abs(energy[order[0]]) < OPAQUE else 0.0
    return Scales(
        hamiltonian, free_axes, fit.centres[:, kept], fit.widths[:, kept], frequencies, lowest, bound
    )


def _descend(hamiltonian: Hamiltonian, fit: "_Fit", pinned: bool) -> Array:
    """Improve the fit until no move of a centre or a width gains much. Return the energy in each well."""
    frame = hamiltonian.frame
    has_a_wall = any(map(has_wall, hamiltonian.terms.values()))
    strides, energy = [0.3, 0.6, 1.0], fit.improve(0.0, 1.0)
    growth = np.array([0, -4, -1, 1, 4])[:, None]
    for _ in range(MOST_SWEEPS):
        stride, before = strides[-1], energy.min()
        options = stride * np.array([0, -1, -0.4, 0.4, 1])[:, None]
        for together in _moves(hamiltonian):
            if (together.sum() == 1 or has_a_wall) and not pinned:
                fit.improve(1.5 * together * options, 1.0)
            if has_a_wall and not pinned:  # against which it gains nothing by moving alone, and cannot widen
                fit.improve(
                    CLEARANCE * together * np.sign(growth) * np.expm1(abs(growth)),
                    np.exp(together * abs(growth)),
                )
            energy = fit.improve(0.0, np.exp(together * options))
        if frame.size > MOST_FITTED_ALONE and not pinned:
            energy = fit.improve(_outwards(fit.centres, frame.dimensions)[:, None] * options, 1.0)
        kinetic = fit.mobility / 8 @ fit.widths[:, energy.argmin()] ** -2.0
        if stride < 1 or not energy.min() < before - kinetic / 5:
            strides.pop()
        if not strides:
            break
    return energy


def _outwards(centres: Array, dimensions: int) -> Array:
    """Return the direction in which a cluster swells, of unit size in each coordinate on average."""
    positions = centres.reshape(-1, dimensions, centres.shape[1])
    offsets = (positions - positions.mean(axis=0)).reshape(centres.shape)
    return offsets / (np.sqrt(np.mean(offsets**2, axis=0)) + 1e-300)


def _moves(hamiltonian: Hamiltonian) -> Iterator[Array]:
    """Yield (K, 1, 1) masks of the coordinates that change together."""
    frame = hamiltonian.frame
    if frame.size <= MOST_FITTED_ALONE:
        yield from np.eye(frame.size)[:, :, None, None]
        return
    kinds = [(particle.mass, particle.charge, particle.name) for particle in frame.particles]
    for kind in list(dict.fromkeys(kinds))[:6]:
        for axis in np.eye(frame.dimensions):
            yield np.outer([own == kind for own in kinds], axis).reshape(-1, 1, 1)


class _Fit:
    """Cartesian centres and widths, each (K, wells), improved by trying a few options at a time."""

    def __init__(self, potential: Smeared, centres: Array, mobility: Array) -> None:
        self.potential, self.centres, self.mobility = potential, centres, mobility
        self.widths = np.ones_like(centres) * potential.frame.cartesian_masses[:, None] ** -0.25

    def energies(self, centres: Array, widths: Array) -> Array:
        """Return the (options, wells) energies, from (K, options, wells) centres and widths."""
        centres, widths = np.broadcast_arrays(centres, widths)
        total = self.potential(centres, widths) + np.tensordot(self.mobility / 8, widths**-2.0, 1)
        return np.where(np.isfinite(total), total, np.inf)

    def find_overall_size(self) -> bool:
        """Scan the size widely. If no Gaussian is bound, heavier particles still show the well's range."""
        factors, mobility = (
            np.append(1, np.geomspace(1e-7, 1e7, 50 if self.potential.typed.price < COSTLY else 18)),
            self.mobility,
        )
        for lightness in (1, 0.3, 0.09, 0.027):
            self.mobility = mobility * lightness
            energies = self.energies(self.centres[:, None], self.widths[:, None] * factors[:, None])
            best = energies.argmin(axis=0)
            lowest = energies.min(axis=0)
            bound = np.isfinite(lowest) & ~np.isclose(lowest, energies[-1], rtol=1e-9, atol=0)
            if bound.any():
                self.centres, self.widths = self.centres[:, bound], (self.widths * factors[best])[:, bound]
                return True
        return False

    def regain(self, mobility: Array) -> bool:
        """Go back to the true masses, if the shape that heavier particles found binds at some larger size."""
        if np.array_equal(self.mobility, mobility):
            return False
        heavier, self.mobility, factors = self.mobility, mobility, np.append(np.geomspace(1, 300, 20), 1e7)
        energies = self.energies(*(part[:, None] * factors[:, None] for part in (self.centres, self.widths)))
        lowest = energies.min(axis=0)
        bound = np.isfinite(lowest) & ~np.isclose(lowest, energies[-1], rtol=1e-9, atol=0)
        if not bound.any():
            self.mobility = heavier
            return False
        best = factors[energies.argmin(axis=0)]
        self.centres, self.widths = (self.centres * best)[:, bound], (self.widths * best)[:, bound]
        return True

    def improve(self, shifts: Array | float, factors: Array | float) -> Array:
        centres, widths = self.centres[:, None], self.widths[:, None]
        centres, widths = np.broadcast_arrays(centres + shifts * widths, widths * factors)
        energies = self.energies(centres, widths)
        best, each = energies.argmin(axis=0), np.arange(energies.shape[1])
        self.centres, self.widths = centres[:, best, each], widths[:, best, each]
        return energies[best, each]


def starting_centres(hamiltonian: Hamiltonian, wells: Array, free_axes: tuple[int, ...]) -> Array:
    """Return (K, n) Cartesian starts: the particles shared over the nuclei, and the distinct `wells`."""
    frame, nuclei = hamiltonian.frame, hamiltonian.nuclei
    if (centre := hamiltonian.region.centre) is not None:
        return frame.to_cartesian @ (wells if wells.size else centre)
    count, charges = len(frame.particles), [-abs(nucleus.charge) for nucleus in hamiltonian.system.nuclei]
    starts = [
        np.concatenate([nuclei[(first + i) % len(nuclei)] for i in range(count)])
        for first in np.argsort(charges, kind="stable")[:MAX_WELLS]
    ] or [np.zeros(frame.size)]
    distinct: list[Array] = []
    most = MAX_WELLS if hamiltonian.exact.price < COSTLY else 1
    for well in (frame.to_cartesian @ wells).T:
        for axis in free_axes:
            well[frame.along(axis)] -= well[frame.along(axis)].mean()
        if len(distinct) < most and all(_separated(hamiltonian.typed, well, other) for other in distinct):
            distinct.append(well)
    flat = hamiltonian.typed.is_constant or (
        hamiltonian.coulomb_pairs and difference(hamiltonian.typed, wells, 0 * wells) is None
    )
    return np.array(starts if flat else starts + distinct, dtype=float).T


def _separated(potential: Field, a: Array, b: Array) -> bool:
    """Return whether a ridge lies between two Cartesian points."""
    line = potential(potential.frame.from_cartesian @ np.linspace(a, b, 9).T).tolist()
    ends = max(line[0], line[-1])
    return max(line) > ends + 1e-6 * abs(ends)
