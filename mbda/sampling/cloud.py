"""The cloud of walkers: where it starts, and how large and slow it is."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from mbda.analysis.equilibration import Survey
from mbda.arrays import Array
from mbda.sampling.population import Population
from mbda.sampling.slab import SLAB, Slab
from mbda.sampling.walk import Walk

SURVEY_WALKERS, MOST_PAIRS_SURVEYED = 2048, 200
_STARTING = 1


def scatter(population: Population) -> None:
    """Spread walkers over the wells of the domain, and evenly over the sectors."""
    walk, problem = population.walk, population.walk.problem
    walls, sectors = walk.sectors.walls, walk.sector_labels

    def start(slab: Slab) -> dict[str, Array]:
        random = slab.random(population.seed, _STARTING)
        positions = problem.start.cloud(min(SLAB, population.walkers), random)[:, slab.own]
        positions[walls] = np.copysign(positions[walls], problem.side[walls, None])
        choices = np.array(walk.labels) if problem.scheme == "averaged" else sectors
        labels = choices[random.integers(len(choices), size=SLAB)[slab.own]]
        amplitudes = np.ones((walk.own_rows, len(slab))) / walk.own_rows
        if walk.built:
            places = random.integers(walk.built.start.shape[1], size=SLAB)[slab.own]
            return at_points(walk, walk.built.start[:, places], labels, walk.built.guide)
        if walk.psi and not problem.sign_free:  # signs that agree from the start need not cancel later
            amplitudes = walk.fold(walk.psi(walk.images_of(positions)), labels)[: walk.own_rows]
            amplitudes /= np.abs(amplitudes).sum(axis=0) + 1e-300
        return {
            "position": positions,
            "label": labels,
            "amplitude": amplitudes,
            "importance": np.ones(len(slab)),
        }

    population.fill(start)


def at_points(walk: Walk, points: Array, labels: Array, psi: Callable[[Array], Array]) -> dict[str, Array]:
    """Walkers that stand for `psi`, given Cartesian points that follow its square."""
    walls, positions = walk.sectors.walls, walk.frame.from_cartesian @ points
    positions[walls] = np.copysign(positions[walls], walk.problem.side[walls, None])
    heights = psi(walk.images_of(positions))
    amplitudes = walk.fold(heights / ((heights**2).sum(axis=0) + 1e-300), labels)[: walk.own_rows]
    return {
        "position": positions,
        "label": labels,
        "amplitude": amplitudes,
        "importance": np.ones(len(labels)),
    }


def survey(population: Population) -> Survey:
    """Measure the cloud.

    By the oscillator-strength sum rule, a distance r of reduced mass m relaxes over about 2 m var(r), with
    the variance over |psi|^2. Unguided walkers follow psi, which has about twice that variance.
    """
    problem, guided = population.walk.problem, population.walk.psi is not None
    frame = problem.frame
    points, weights, magnitudes = population.sample(SURVEY_WALKERS)
    positions = (frame.to_cartesian @ points).reshape(len(frame.particles), frame.dimensions, -1)
    masses = [particle.mass for particle in frame.particles]
    pinned = [axis for axis in range(frame.dimensions) if axis not in problem.scales.free_axes]
    vectors = [(mass, position[pinned]) for mass, position in zip(masses, positions, strict=True)]
    pairs = list(combinations(range(len(masses)), 2))
    for i, j in pairs[:: 1 + len(pairs) // MOST_PAIRS_SURVEYED]:
        vectors.append((1 / (1 / masses[i] + 1 / masses[j]), positions[i] - positions[j]))

    distances = np.array([np.sqrt((vector**2).sum(axis=0)) for _, vector in vectors])
    means = np.average(distances, axis=1, weights=weights)
    variances = np.average((distances - means[:, None]) ** 2, axis=1, weights=weights)
    relaxation = max(mass * variance for (mass, _), variance in zip(vectors, variances, strict=True))

    looseness = float(variances[means.argmax()] ** 0.5 / (means.max() + 1e-300))
    tail = _tail(_widest_gaps(positions, pinned), magnitudes, frame.dimensions) if guided else 0.0
    return Survey(
        population.legs, float(means.max()), float(relaxation) * (2 if guided else 1), looseness, tail
    )


def _widest_gaps(positions: Array, pinned: list[int]) -> Array:
    """The longest edge of each walker's shortest spanning tree: how far it is from being in one piece."""
    each = np.arange(positions.shape[2])
    first = positions[:, pinned] if pinned else positions - positions[0]
    nearest, widest = (first**2).sum(axis=1), np.zeros(len(each))
    joined = np.zeros(nearest.shape, dtype=bool)
    for _ in positions:
        newest = np.where(joined, np.inf, nearest).argmin(axis=0)
        widest, joined[newest, each] = np.maximum(widest, nearest[newest, each]), True
        nearest = np.minimum(nearest, ((positions - positions[newest, :, each].T) ** 2).sum(axis=1))
    return np.sqrt(widest)


def _tail(distances: Array, magnitudes: Array, dimensions: int) -> float:
    """psi at the rim of the cloud over psi halfway out, by a distance for each walker."""
    radii = np.quantile(distances, [0.35, 0.65, 0.96, 0.995])
    with np.errstate(all="ignore"):
        densities = np.histogram(distances, radii, weights=magnitudes)[0] / np.diff(radii**dimensions)
        return float(np.nan_to_num(densities[2] / densities[0]))


def sloshing_time(population: Population) -> float:
    """Like a survey's relaxation time, for motion from side to side.

    A symmetric system's energy cannot feel that motion, but an observable such as x can.
    """
    walk, frame = population.walk, population.walk.frame
    points, weights, _ = population.sample(SURVEY_WALKERS)
    squares = np.average(points**2, axis=1, weights=weights)
    variances = squares - np.average(points, axis=1, weights=weights) ** 2
    # Folding hides the other side of a wall. Suppose that it holds some of the weight.
    folded = (frame.signs(walk.sectors.image_flips) < 0).any(axis=1)
    times = frame.masses * np.where(folded, np.maximum(squares / 2, variances), variances)
    pinned = [k for k in range(frame.size) if k % frame.dimensions not in walk.problem.scales.free_axes]
    return float(times[pinned].max(initial=0)) * (2 if walk.psi else 1)
