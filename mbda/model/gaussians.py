"""The best product of Gaussians in each well of a potential: a rough, quick picture of the system."""

import numpy as np

from mbda.arrays import Array
from mbda.model.field import Field, difference
from mbda.model.hamiltonian import Hamiltonian
from mbda.model.scales import Scales

SAMPLES = 128
MAX_WELLS = 6


def fit_scales(hamiltonian: Hamiltonian, wells: Array, free_axes: tuple[int, ...]) -> Scales:
    frame, masses = hamiltonian.frame, hamiltonian.frame.cartesian_masses
    mobility = 1 / masses
    for axis in free_axes:
        mobility[frame.along(axis)] -= 1 / masses[frame.along(axis)].sum()
    mobility[mobility * masses < 1e-12] = 0

    fit = _Fit(hamiltonian.exact, _starting_centres(hamiltonian, wells, free_axes), mobility)
    fit.find_overall_size()
    for stride in (1.0, 0.6, 0.3):
        options = stride * np.array([0, -1, -0.4, 0.4, 1])[:, None]
        for one in np.eye(frame.size)[:, :, None, None]:
            fit.improve(1.5 * one * options, 1.0)
            energy = fit.improve(0.0, np.exp(one * options))

    # A well that looks a little higher may still hold the ground state, so walkers start there too.
    order = np.argsort(energy, kind="stable")
    frequencies = mobility / (2 * fit.widths[:, order[0]] ** 2)
    kept = order[energy[order] <= energy[order[0]] + 2 * frequencies.sum()]
    lowest = float(np.nan_to_num(energy[order[0]], posinf=0.0))
    return Scales(hamiltonian, free_axes, fit.centres[:, kept], fit.widths[:, kept], frequencies, lowest)


class _Fit:
    """Cartesian centres and widths, each (K, wells), improved by trying a few options at a time."""

    def __init__(self, potential: Field, centres: Array, mobility: Array) -> None:
        self.potential, self.centres, self.mobility = potential, centres, mobility
        self.widths = np.ones_like(centres) * potential.frame.cartesian_masses[:, None] ** -0.25
        half = np.linalg.qr(np.random.default_rng(5).normal(size=(SAMPLES // 2, len(centres))))[0].T
        self.normals = np.hstack([half, -half]) * (SAMPLES / 2) ** 0.5

    def energies(self, centres: Array, widths: Array) -> Array:
        """(options, wells) from (K, options, wells)."""
        cartesian = centres[..., None] + widths[..., None] * self.normals[:, None, None]
        values = np.sort(
            self.potential(np.tensordot(self.potential.frame.from_cartesian, cartesian, 1)), axis=-1
        )
        values[..., :2] = values[..., 2:3]  # or the fit would park a sample on a nucleus
        with np.errstate(all="ignore"):
            total = values.mean(axis=-1) + np.tensordot(self.mobility / 8, widths**-2.0, 1)
        return np.where(np.isfinite(total), total, np.inf)

    def find_overall_size(self) -> None:
        """Scan the size widely. If no Gaussian is bound, heavier particles still show the well's range."""
        factors = np.append(1, np.geomspace(1e-4, 1e4, 28))
        for lightness in (1, 0.3, 0.3, 0.3):
            self.mobility = self.mobility * lightness
            energies = self.energies(self.centres[:, None], self.widths[:, None] * factors[:, None])
            best = energies.argmin(axis=0)
            if (bound := best < len(factors) - 1).any():
                self.centres, self.widths = self.centres[:, bound], (self.widths * factors[best])[:, bound]
                return

    def improve(self, shifts: Array | float, factors: Array | float) -> Array:
        centres, widths = self.centres[:, None], self.widths[:, None]
        centres, widths = np.broadcast_arrays(centres + shifts * widths, widths * factors)
        energies = self.energies(centres, widths)
        best, each = energies.argmin(axis=0), np.arange(energies.shape[1])
        self.centres, self.widths = centres[:, best, each], widths[:, best, each]
        return energies[best, each]


def _starting_centres(hamiltonian: Hamiltonian, wells: Array, free_axes: tuple[int, ...]) -> Array:
    frame, nuclei = hamiltonian.frame, hamiltonian.system.nuclei
    count = len(frame.particles)
    starts = [
        np.concatenate([nuclei[(first + i) % len(nuclei)].position for i in range(count)])
        for first in np.argsort([-abs(nucleus.charge) for nucleus in nuclei], kind="stable")[:MAX_WELLS]
    ] or [np.zeros(frame.size)]
    distinct: list[Array] = []
    for well in (frame.to_cartesian @ wells).T:
        for axis in free_axes:
            well[frame.along(axis)] -= well[frame.along(axis)].mean()
        if (
            all(_separated(hamiltonian.typed, well, other) for other in distinct)
            and len(distinct) < MAX_WELLS
        ):
            distinct.append(well)
    flat = difference(hamiltonian.typed, wells, 0 * wells) is None
    return np.array(starts if flat else starts + distinct, dtype=float).T


def _separated(potential: Field, a: Array, b: Array) -> bool:
    """Whether a ridge lies between two Cartesian points."""
    line = potential(potential.frame.from_cartesian @ np.linspace(a, b, 9).T)
    ends = max(line[0], line[-1])
    return bool(line.max() > ends + 1e-6 * abs(ends))
