"""The time-step error of averages that are taken by forward walking, from a correlated pair of walks.

The pair gives the shift in each mixed average. An average over psi^2 has both its factors shifted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mbda.analysis.levels import ratios
from mbda.arrays import Array
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from mbda.errors import RunError, SurfaceError
from mbda.estimators.forward import unfolded_observables
from mbda.parallel.control import Control
from mbda.planning.measurement import STRIDE, Request, Setup
from mbda.planning.pilot import Pilot

PURPOSE = "measuring the time-step error"
WALKERS, WORK, BLOCKS = 1024, 3e9, 12
RESOLVED = 3.0  # noises in a shift that is real


class StepError(NamedTuple):
    """The size of an observable's time-step error at the run's step. It is stored as a list."""

    size: float
    noise: float
    order: float

    @property
    def bound(self) -> float:
        return self.size + self.noise

    @property
    def certain(self) -> float:
        return max(self.size - RESOLVED * self.noise, 0.0)

    def at(self, share: float) -> "StepError":
        """Return it for a step that is a `share` as long."""
        return StepError(self.size * share**self.order, self.noise * share**self.order, self.order)


def observable_step_errors(walk: Walk, seed: int, control: Control) -> dict[str, StepError]:
    """Return that of each observable for which it could be measured."""
    observables, sums = unfolded_observables(walk.problem), list[Array]()

    def watch(populations: Sequence[Population]) -> None:
        each = []
        for population in populations:
            (slab,) = population.slabs()
            on_images = walk.group.unfold(slab["amplitude"], slab["label"][0])
            points = walk.group.images_of(slab["position"])
            is_read = walk.guide or walk.reads  # otherwise the domain alone is summed, where psi has one sign
            weights = (
                on_images * walk.guidance.heights(slab["position"]) if is_read else on_images[:1]
            ).ravel()
            places = points.reshape(len(points), -1)[:, : len(weights)]
            means = (
                np.mean([own[0] for _, own in one.equivalents(places)], axis=0)
                for one in observables.values()
            )
            each.append([weights.sum(), *(np.where(weights != 0, weights * own, 0.0).sum() for own in means)])
        sums.append(np.array(each) / populations[0].importance)

    walkers = max(WALKERS // walk.group.count, WALKERS // 8)
    request = Request(
        Setup(0, walk.group.mirrors, walk.problem.time_step, walkers, paired=True),
        WORK,
        PURPOSE,
        patience=10 * WORK,
    )
    try:
        with np.errstate(all="ignore"):
            found = Pilot(walk, walkers, True, seed, control, watch).measure(request)
    except SurfaceError:
        raise
    except RunError:  # the run itself will meet the same fault, and report it with its file
        return {}
    if not found or len(sums) < BLOCKS:
        return {}
    blocks = np.array([own.sum(axis=0) for own in np.array_split(np.array(sums), BLOCKS)])
    with np.errstate(all="ignore"):
        means, deviations = ratios(blocks[..., 1:], blocks[..., :1])
        order = min(found.order, 1.0) if walk.problem.hamiltonian.coulomb_pairs else found.order
        sizes = np.abs([means[1] - means[0], np.linalg.norm(deviations[:, 1] - deviations[:, 0], axis=0)])
    each = zip(observables, (2 * sizes.T / (STRIDE**order - 1)).tolist(), strict=True)
    return {name: StepError(size, noise, order) for name, (size, noise) in each if np.isfinite(size + noise)}
