"""The cloud of walkers: where it starts, and how large and slow it is."""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations

import numpy as np

from mbda.analysis.equilibration import Cloud
from mbda.arrays import Array
from mbda.dmc.population import Population
from mbda.dmc.slab import SLAB, Slab
from mbda.dmc.walk import Walk
from mbda.model.frame import Frame

MEASURED_WALKERS, MOST_PAIRS_MEASURED = 2048, 200
LINGERING = 6.0  # relaxation times within a well. Walkers that would stay longer hardly ever come.
_STARTING = 1


def scatter(population: Population, *again: int) -> None:
    """Spread walkers over the wells of the domain, and evenly over the sectors. `again` draws anew."""
    walk, problem = population.walk, population.walk.problem
    sectors = walk.sector_labels

    def psi_and_square(positions: Array) -> tuple[Array, Array]:
        distinct, copies = np.unique(positions, axis=1, return_inverse=True)
        heights = walk.guidance.trial_values(distinct)[:, copies.ravel()]
        return heights, (heights**2).sum(axis=0)

    def start(slab: Slab) -> dict[str, Array]:
        random = slab.random(population.seed, _STARTING, *again)
        positions = problem.survey.start.cloud(min(SLAB, population.walkers), random)[:, slab.own]
        positions = walk.group.folded(positions, problem.symmetry.side)
        choices = np.array(walk.labels) if problem.scheme == "averaged" else sectors
        labels = choices[random.integers(len(choices), size=SLAB)[slab.own]]
        amplitudes = np.ones((walk.layout.own_rows, len(slab))) / walk.layout.own_rows
        if walk.built:
            places = random.integers(walk.built.start.shape[1], size=SLAB)[slab.own]
            return at_points(walk, walk.built.start[:, places], labels, psi_and_square)
        if walk.reads or (
            walk.psi and not problem.symmetry.sign_free
        ):  # signs that agree now need not cancel later
            amplitudes = walk.group.fold(walk.guidance.heights(positions), labels)[: walk.layout.own_rows]
            amplitudes = amplitudes / (np.abs(amplitudes).sum(axis=0) + 1e-300)
        return {
            "position": positions,
            "label": labels,
            "amplitude": amplitudes,
            "importance": np.ones(len(slab)),
        }

    population.fill(start)


def at_points(
    walk: Walk, points: Array, labels: Array, psi: Callable[[Array], tuple[Array, Array]]
) -> dict[str, Array]:
    """Return the parts of walkers that stand for a function, given (K, n) Cartesian points and (n,) labels.

    At (K, n) positions, `psi` gives its (S, n) values on the images, and the points' density summed on them.
    """
    positions = walk.group.folded(walk.frame.from_cartesian @ points, walk.problem.symmetry.side)
    heights, density = psi(positions)
    amplitudes = walk.group.fold(heights / (density + 1e-300), labels)[: walk.layout.own_rows]
    return {
        "position": positions,
        "label": labels,
        "amplitude": amplitudes,
        "importance": np.ones(len(labels)),
    }


def measure_cloud(population: Population) -> Cloud:
    """Measure the size, relaxation time and shape of the walkers' cloud.

    By the oscillator-strength sum rule, a distance r of reduced mass m relaxes over about 2 m var(r), with
    the variance over |psi|^2. Unguided walkers follow psi, which has about twice that variance.
    """
    problem, guided = population.walk.problem, population.walk.psi is not None
    frame = problem.frame
    points, weights, magnitudes = population.sample(MEASURED_WALKERS)
    positions = (frame.to_cartesian @ points).reshape(len(frame.particles), frame.dimensions, -1)
    masses = frame.cartesian_masses.reshape(-1, frame.dimensions)
    pinned = [axis for axis in range(frame.dimensions) if axis not in problem.survey.scales.free_axes]
    vectors: dict[tuple[int, ...], Array] = {(i,): position[pinned] for i, position in enumerate(positions)}
    pairs = list(combinations(range(len(masses)), 2))
    vectors |= {
        (i, j): positions[i] - positions[j] for i, j in pairs[:: 1 + len(pairs) // MOST_PAIRS_MEASURED]
    }
    # Where the mass differs between axes, a distance is measured in that of the heaviest.
    by_axis = np.array([1 / sum(1 / masses[i] for i in particles) for particles in vectors])
    reduced = by_axis.max(axis=1)
    shares = (
        own if len(whose) > 1 else own[pinned]
        for whose, own in zip(vectors, by_axis / reduced[:, None], strict=True)
    )
    distances = np.array(
        [np.sqrt((s[:, None] * v**2).sum(axis=0)) for s, v in zip(shares, vectors.values(), strict=True)]
    )
    occupations, built = problem.survey.occupations, population.walk.built
    in_wells = occupations and occupations.has_several_wells and built and built.statistics.has_orbitals
    if frame.many_fermions and not in_wells:
        reduced, distances = _by_rank(frame, list(vectors), reduced, distances)
    means = np.average(distances, axis=1, weights=weights)
    variances = np.average((distances - means[:, None]) ** 2, axis=1, weights=weights)
    relaxation = (reduced * variances).max() * (2 if guided else 1)
    if occupations and occupations.has_several_wells and built:
        wells = occupations.wells_of(positions)
        places = (wells[whose[0]] * (wells.max() + 1) + wells[whose[-1]] for whose in vectors)
        centres = np.array([_means_by(own, row, weights) for own, row in zip(places, distances, strict=True)])
        within = 2 * (reduced * np.average((distances - centres) ** 2, axis=1, weights=weights)).max()
        # Orbitals settle the wells' weights, unless an interaction has a say. A well that then holds little
        # weight hardly shows in the cloud, yet its walkers linger there.
        transfer = min(max(relaxation, LINGERING * within), occupations.transfer_time)
        relaxation = max(within if in_wells else relaxation, transfer)

    looseness = float(variances[means.argmax()] ** 0.5 / (means.max() + 1e-300))
    tail = (
        _tail(_widest_gaps(positions, pinned), magnitudes, frame.dimensions)
        if guided and not in_wells
        else 0.0
    )
    return Cloud(population.legs, float(means.max()), float(relaxation), looseness, tail)


def _means_by(places: Array, values: Array, weights: Array) -> Array:
    """Return for each of (n,) values the weighted mean of all that have its place."""
    return np.bincount(places, weights * values)[places] / np.bincount(places, weights)[places]


def _by_rank(
    frame: Frame, whose: list[tuple[int, ...]], masses: Array, distances: Array
) -> tuple[Array, Array]:
    """Sort like fermions' distances, and add their means.

    Like fermions keep to shells, so the motions that count are of the nth nearest, and of all together.
    """
    kinds = {i: group.start for group in frame.fermions for i in group}
    alike = defaultdict(list)
    for row, particles in enumerate(whose):
        alike[tuple(kinds.get(i, i) for i in particles)].append(row)
    together = [masses[rows[0]] * len({i for row in rows for i in whose[row]}) for rows in alike.values()]
    ranked = distances.copy()
    for rows in alike.values():
        ranked[rows] = np.sort(distances[rows], axis=0)
    several = [len(rows) > 1 for rows in alike.values()]
    means = np.array([distances[rows].mean(axis=0) for rows in alike.values()])
    return np.append(masses, np.array(together)[several]), np.vstack([ranked, means[several]])


def _widest_gaps(positions: Array, pinned: list[int]) -> Array:
    """Return the longest edge of each walker's shortest spanning tree: how far it is from one piece."""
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
    """Return psi at the rim of the cloud over psi halfway out, given a distance for each walker."""
    radii = np.quantile(distances, [0.35, 0.65, 0.96, 0.995])
    with np.errstate(all="ignore"):
        densities = np.histogram(distances, radii, weights=magnitudes)[0] / np.diff(radii**dimensions)
        return float(np.nan_to_num(densities[2] / densities[0]))


def sloshing_time(population: Population) -> float:
    """Return the cloud's relaxation time for motion from side to side.

    A symmetric system's energy cannot feel that motion, but an observable such as x can.
    """
    walk, frame = population.walk, population.walk.frame
    points, weights, _ = population.sample(MEASURED_WALKERS)
    squares = np.average(points**2, axis=1, weights=weights)
    variances = squares - np.average(points, axis=1, weights=weights) ** 2
    # Folding hides the other side of a wall. Suppose that it holds some of the weight.
    folded = (frame.signs(walk.group.image_flips) < 0).any(axis=1)
    times = frame.masses * np.where(folded, np.maximum(squares / 2, variances), variances)
    pinned = [
        k for k in range(frame.size) if k % frame.dimensions not in walk.problem.survey.scales.free_axes
    ]
    return float(times[pinned].max(initial=0)) * (2 if walk.psi else 1)
