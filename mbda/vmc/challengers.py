"""States that owe nothing to a run's trial function. By the variational principle a lower one refutes it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbda.arrays import Array
from mbda.formula.operations import OPAQUE
from mbda.problem import Problem
from mbda.survey.fillings import groups_of
from mbda.survey.scales import Scales, pauli_factor
from mbda.symmetry.flips import chi
from mbda.wavefunction.protocol import WaveFunction

DRAWS, SAMPLES, CONFIRMING = 48, 256, 4096  # sets of Gaussians; points for each; and fresh ones for the best
PLACINGS, APART = 3, 3.0  # of the particles among the sites, that are followed; widths between two sites
MOST_DISTINCT = 4  # bosons with Gaussians of their own
MOST_WORK = 2e8  # operations, in all the draws
LEAST_SIGNAL = 6.0  # errors in a set's norm, since the determinant of nearly equal Gaussians is all noise


class Challenger(NamedTuple):
    """Another state, or another way to the same one, against which the answer was tested."""

    name: str
    energy: float
    error: float
    doubt: float = 0.0  # by how much it may lie below the answer, if the two could not be told apart
    is_bound: bool = True  # whether the energy is variational or transient, and so cannot be below the lowest
    is_class: bool = False  # whether it differs from the answer in its symmetry


def overlap(*both: tuple[WaveFunction, Array]) -> float:
    """Return the squared overlap of two functions, each given with (K, n) Cartesian points of its square."""
    (a, at_a), (b, at_b) = ((psi, psi.frame.from_cartesian @ points) for psi, points in both)
    with np.errstate(all="ignore"):
        ratios = (
            np.nan_to_num(other(points) / own(points), posinf=0, neginf=0)
            for own, other, points in ((a, b, at_a), (b, a, at_b))
        )
        # A few points near a node would rule the mean.
        return float(np.prod([np.clip(own, *np.quantile(own, [0.01, 0.99])).mean() for own in ratios]))


class Gaussians(NamedTuple):
    """A Gaussian for each particle, which is given the symmetry of a class."""

    challenger: Challenger
    label: int
    centres: Array  # (particles, d)
    widths: Array  # of their squares
    kinetic_energy: float

    def cloud(self, count: int, random: np.random.Generator) -> Array:
        """Return (K, count) Cartesian points from the square of their product."""
        return random.normal(self.centres.ravel(), self.widths.ravel(), (count, self.centres.size)).T


def random_gaussians(problem: Problem, label: int, seed: int) -> list[Gaussians]:
    """Return the best set of Gaussians for each of a few ways to place the particles, the lowest first.

    As in the stochastic variational method, each set is drawn at random, or is one of the best so far with
    one particle drawn again or all of them nudged.
    """
    frame, scales, random = problem.frame, _wells(problem), np.random.default_rng([seed, 34])
    cost = SAMPLES * (problem.hamiltonian.exact.cost + 10 * frame.size * len(problem.group.symmetries))
    if problem.group.admits_other_parity or problem.hamiltonian.surface or 4 * cost > MOST_WORK:
        return []
    sites, normals = _sites(scales), random.normal(size=(frame.size, SAMPLES))
    best: dict[tuple[int, ...], tuple[float, Array]] = {}  # by the sites that the particles are nearest to
    for draw in range(
        min(DRAWS * (min(len(sites), PLACINGS) + problem.group.has_nodes(label)), int(MOST_WORK / cost))
    ):
        leaders = sorted(best.values(), key=lambda own: own[0])[:PLACINGS]
        base = leaders[random.integers(len(leaders))][1] if leaders else None
        drawn = _drawn(problem, scales, label, base if draw % 4 > 1 else None, random)
        if base is not None and draw % 2:
            drawn = np.where(np.arange(len(base[0]))[:, None] == random.integers(len(base[0])), drawn, base)
        for group in groups_of(frame):  # whose permanent would be costly, and no lower
            if group.sign > 0 and (problem.group.has_nodes(label) or len(group.particles) > MOST_DISTINCT):
                drawn[:, group.particles] = drawn[:, group.particles[:1]]
        energy, error = _energy(problem, label, drawn, normals)
        nearest = np.linalg.norm(drawn[0][:, None] - sites, axis=2).argmin(axis=1)
        placing = tuple(n for group in groups_of(frame) for n in sorted(nearest[group.particles]))
        if energy + 2 * error < best.get(placing, (math.inf,))[0]:
            best[placing] = energy + 2 * error, drawn

    found, count = [], min(CONFIRMING, int(SAMPLES * MOST_WORK / cost / 2))
    for _, drawn in sorted(best.values(), key=lambda own: own[0])[:PLACINGS]:
        energy, error = _energy(problem, label, drawn, random.normal(size=(frame.size, count)))
        error += _highest_core(problem) / count  # which all the points may have missed
        kinetic = float(drawn[1].ravel() ** -2.0 @ (1 / frame.cartesian_masses)) / 8
        if error < kinetic:
            challenger = Challenger("random Gaussians", energy, error)
            found.append(Gaussians(challenger, label, drawn[0], drawn[1], kinetic))
    return sorted(found, key=lambda own: own.challenger.energy)


def _wells(problem: Problem) -> Scales:
    """Return the wells of the one-body levels, and also those of the search that owes nothing to them."""
    ours, plain = problem.survey.scales, problem.survey.landscape.scales
    both = ([ours.centres, plain.centres], [ours.widths, plain.widths])
    return ours if ours is plain else replace(ours, centres=np.hstack(both[0]), widths=np.hstack(both[1]))


def _sites(scales: Scales) -> Array:
    """Return the (any, d) distinct places at which the survey found a particle. A free system has but one."""
    d, sites = scales.hamiltonian.frame.dimensions, list[Array]()
    for centre, widths in zip(scales.centres.T.reshape(-1, d), scales.widths.T.reshape(-1, d), strict=True):
        if not (sites and scales.free_axes) and all(
            np.abs((centre - s) / widths).max() > APART for s in sites
        ):
            sites.append(centre)
    return np.array(sites)


def _drawn(
    problem: Problem, scales: Scales, label: int, base: Array | None, random: np.random.Generator
) -> Array:
    """Return (2, particles, d) centres and widths, near those of a `base`, or else anywhere about a well."""
    frame = problem.frame
    shape, well = (len(frame.particles), frame.dimensions), random.integers(scales.centres.shape[1])
    scatter = random.random() ** (0.5 if problem.group.has_nodes(label) else 3)
    centres, widths = (part[:, well].reshape(shape) for part in (scales.centres, scales.widths))
    reach = 1.5 * scatter * widths
    if base is not None:
        (centres, widths), scatter = base, scatter / 2
        reach = scatter * widths
    elif not problem.hamiltonian.attractions:  # the survey's cloud is that of all the fermions together
        widths = widths / np.sqrt(pauli_factor(frame))[:, None]
    scatter *= 0.6 if problem.hamiltonian.attractions else 0.3  # since shells differ widely in size
    stretches = np.exp(scatter * random.normal(size=(shape[0], 1)))
    return np.array([centres + reach * random.normal(size=shape), widths * stretches])


def _highest_core(problem: Problem) -> float:
    """Return the greatest height of a rough term, where it is rough."""
    near = (
        term.bare(np.add.outer(term.places, term.bare.unit * np.array([-1e-6, 1e-6])))
        for term in problem.survey.landscape.rough
    )
    return max((float(np.nan_to_num(own, nan=OPAQUE).max(initial=0.0)) for own in near), default=0.0)


@np.errstate(all="ignore")
def _energy(problem: Problem, label: int, gaussians: Array, normals: Array) -> tuple[float, float]:
    """Return <g|H|P g> / <g|P g> and its error. g is a product of Gaussians, and P projects on the class."""
    centres, widths = gaussians
    frame, masses, flat = problem.frame, problem.frame.cartesian_masses, widths.reshape(-1, 1)
    points = frame.from_cartesian @ (centres.reshape(-1, 1) + flat * normals)
    slopes, bends = -normals / (2 * flat), -1 / (2 * flat**2)
    local = problem.hamiltonian.exact(points) - (0.5 / masses) @ (slopes**2 + bends)
    for own in map(frame.along, problem.survey.free_axes):  # whose centre of mass has no energy of its own
        local += (slopes[own].sum(axis=0) ** 2 + bends[own].sum()) / (2 * masses[own].sum())

    weights = np.ones(normals.shape[1])
    if problem.group.has_nodes(label):
        flips = problem.group.symmetries
        images = np.tensordot(frame.to_cartesian, frame.signs(flips)[:, :, None] * points[:, None], 1)
        positions = images.reshape(*centres.shape, len(flips), -1).transpose(2, 3, 0, 1)
        logs = -(((positions[:, :, :, None] - centres) / widths) ** 2).sum(axis=-1) / 4  # particle, orbital
        ratios = np.exp(logs + (normals.T**2).reshape(-1, *centres.shape).sum(axis=2)[..., None] / 4)
        alone = np.delete(np.arange(len(centres)), [i for group in frame.many_fermions for i in group])
        values = ratios[..., alone, alone].prod(axis=-1)
        for group in frame.many_fermions:
            values *= np.linalg.det(ratios[..., group.start : group.stop, group.start : group.stop])
        weights = chi(label, flips) @ values
    if not (
        (np.abs(local) < OPAQUE).all()
        and weights.sum() > LEAST_SIGNAL * np.linalg.norm(weights - weights.mean())
    ):
        return math.inf, math.inf
    energy = weights @ local / weights.sum()
    return float(energy), float(np.linalg.norm(weights * (local - energy)) / weights.sum())
