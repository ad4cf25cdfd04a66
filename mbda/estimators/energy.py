"""The energy, the sign and the sectors' shares, from the sums that the kernel makes at every leg."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mbda.analysis.energy import EnergyAnalysis
from mbda.analysis.reblock import reblock
from mbda.dmc.simulation import Simulation
from mbda.estimators.estimator import Estimator, Tree

MOST_EMPTY_SECTORS = 64


class EnergyEstimator(Estimator):
    """The energy's estimator. The simulation holds its sums, since every decision rests on them."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._walk = simulation, simulation.population.walk
        self._names = tuple(map(self._walk.group.name, self._walk.sector_labels.tolist()))

    @classmethod
    def wanted_by(cls, simulation: Simulation, earlier: Sequence[Estimator]) -> Iterable[Estimator]:
        return [cls(simulation)]

    def summary(self, analysis: EnergyAnalysis | None) -> Tree:
        simulation = self._simulation
        negative = round(simulation.series().columns["negative_rates"].sum() * simulation.population.walkers)
        summary = {
            "energy": math.nan,
            "error": math.nan,
            "estimators": {},
            "sectors": {},
            "mean_sign": math.nan,
            "sign_free": self._walk.problem.symmetry.sign_free and not negative,
            "negative_rates": negative,
            "restarts": None,
        }
        if not analysis:
            return summary
        shares = dict(zip(self._names, analysis.shares(), strict=True))
        transient = simulation.transient_estimate()
        return {
            **summary,
            **analysis.as_json(),
            "sectors": self._empty_sectors() | {name: share.mean for name, share in shares.items()},
            "sector_errors": {name: share.error for name, share in shares.items()},
            "restarts": transient.as_json() if transient else None,
        }

    def notes(self, analysis: EnergyAnalysis) -> Iterator[str]:
        if self._walk.psi and not self._walk.has_mixed_estimator:
            yield "trial.psi is not zero on a hard wall, so it guides but gives no mixed estimator."
        if analysis.best.error <= 1e-12 * abs(analysis.best.mean):
            yield "The energy has no variance: the trial function is an exact eigenstate."

    def stored(self, analysis: EnergyAnalysis | None) -> Tree:
        simulation, series = self._simulation, self._simulation.series()
        with np.errstate(all="ignore"):
            blocks = reblock(analysis.quantities[analysis.name].fluctuation) if analysis else []
            tree = {
                "time": np.arange(2, simulation.legs + 1) * simulation.leg_time,
                "energy": series.trace(),
                "mean_sign": series["amplitude"] / series["magnitude"],
                "sector_shares": series["sectors"] / series["amplitude"][:, None],
                "sector_names": self._names,
                "reblocking": np.reshape(blocks, (-1, 3)),
                "sums": {name: column.copy() for name, column in series.columns.items()},
            }
            if simulation.is_transient and analysis:
                tree["projection"] = simulation.pool().curve(len(simulation.starts))
        return {"series": tree}

    def _empty_sectors(self) -> dict[str, float]:
        """Return a share of 0 for each sector of the open classes, so that those ruled out still show."""
        group, labels = self._walk.group, self._walk.problem.symmetry.open_classes
        few = len(labels) * len(group.shifts) <= MOST_EMPTY_SECTORS
        return {group.name(label): 0.0 for label in group.of_classes(labels).tolist()} if few else {}
