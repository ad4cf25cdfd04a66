"""The energy of a run, its error, and the bias of population control."""

import math
from typing import Any

import numpy as np

from mbda.analysis.equilibration import FEWEST_LEGS
from mbda.analysis.reblock import Estimate, Linear, error_with_slow_mode, estimate, ratio
from mbda.analysis.series import Series

# In relaxation times:
BLOCK, MEMORY, SHORTEST_RUN, SHORTEST_RUN_TO_STOP = 3, 4, 15, 40
SHORTEST_SHARE = 1 / 3  # of the relaxation time, that counts for a short run with an optimised trial function
ALARM = 4.5  # errors; with few blocks a smaller number would alarm too many healthy runs


class EnergyAnalysis:
    """Every estimator of the energy from the `kept` legs, corrected for population control.

    A short run may be judged on a `relaxation_time` that is less than that of its `slowest` motion.
    """

    def __init__(self, kept: Series, relaxation_time: float, walkers: int, slowest: float = 0.0) -> None:
        self.kept, self.walkers = kept, walkers
        self.tau = max(relaxation_time / kept.leg_time, 1.0)  # in legs
        self._slowest = slowest / kept.leg_time
        self.memory = kept.affordable_memory(math.ceil(MEMORY * self.tau))
        self.weights = weights = kept.control_weights(self.memory)
        self.quantities = {"growth": kept.growth(weights)}
        if kept.has_flux:
            self.outflow, self.potential = kept.outflow(weights), kept.potential(weights)
            self.quantities["flux"] = self.outflow.plus(self.potential)
        if kept.has_mixed_estimator():
            self.quantities["projected"] = kept.mixed(weights)
        self.estimators = {name: self._estimate(quantity) for name, quantity in self.quantities.items()}
        if mixed := self.estimators.get("projected"):
            self.estimators["projected"] = mixed = self._for_short_runs(mixed)

        # The mixed estimator is preferred unless clearly worse, so that luck does not pick between them.
        self.name = (
            "projected" if mixed and not mixed.error > 2 * self.estimators["growth"].error else "growth"
        )
        self.best = self.estimators[self.name]

        estimator = kept.mixed if self.name == "projected" else kept.growth
        self.correction = self.best.mean - estimator().value
        longer = kept.control_weights(2 * self.memory + 1)
        self.remaining_bias = self._estimate(self.quantities[self.name].minus(estimator(longer)))

    def _estimate(self, quantity: Linear) -> Estimate:
        return estimate(quantity, BLOCK * self.tau)

    def _for_short_runs(self, mixed: Estimate) -> Estimate:
        """Widen the error of a short run, whose few blocks may scatter little by luck."""
        # Correlations can only add to this error, so the many short blocks set a floor.
        quantity = self.quantities["projected"]
        error = max(mixed.error, estimate(quantity).error)
        if self._slowest > self.tau:
            error = max(error, error_with_slow_mode(quantity.fluctuation, mixed.block, self._slowest))
        freedom = max(1.5 * (len(self.kept) / mixed.block - 1), 10)
        error *= math.sqrt(freedom / (freedom - 2))  # the spread of Student's t
        hidden = math.sqrt(self.kept.hidden_variance / (self.walkers * max(len(self.kept), 1)))
        return mixed._replace(error=max(error, hidden))

    @property
    def cautious_error(self) -> float:
        """The error plus one and a half times its own uncertainty."""
        return self.best.error + 1.5 * self.best.uncertainty

    def share_done(self, target_error: float) -> float:
        """Return how much has been done of the sampling for a target, even if the error is luckily small."""
        by_length = len(self.kept) / max(SHORTEST_RUN_TO_STOP * self.tau, 8 * FEWEST_LEGS)
        return float(
            np.minimum(by_length, np.minimum(target_error / (self.cautious_error + 1e-300), 1e6) ** 2)
        )

    def widen_error(self, least: float) -> None:
        """Raise the error of the best estimator to at least so much."""
        self.best = self.best._replace(error=max(self.best.error, least))

    def shares(self) -> list[Estimate]:
        """Return each sector's share of the amplitude."""
        total = self.weights * self.kept["amplitude"]
        return [self._estimate(ratio(self.weights * sector, total)) for sector in self.kept["sectors"].T]

    def leading_class(self, classes: int) -> int:
        """Return the index of the class with the largest share, among those sampled together."""
        totals = self.weights @ self.kept["sectors"] / (self.weights @ self.kept["amplitude"])
        return int(np.argmax(totals.reshape(classes, -1).sum(axis=1)))

    def as_json(self) -> dict[str, Any]:
        estimators = {name: value.as_json() for name, value in self.estimators.items()}
        if self.kept.has_flux:
            estimators["flux"] |= {
                "outflow": self.outflow.value,
                "potential": self.potential.value,
                "heavy_tailed": self.kept.guided,
            }
        return {
            "energy": self.best.mean,
            "error": self.best.error,
            "error_uncertainty": self.best.uncertainty,
            "block_time": self.best.block * self.kept.leg_time,
            "estimator": self.name,
            "estimators": estimators,
            "population_bias": {
                "correction": self.correction,
                "remaining": self.remaining_bias.mean,
                "remaining_error": self.remaining_bias.error,
            },
            "mean_sign": self.kept.mean_sign(),
            "sign_decay_rate": self.kept.sign_decay_rate(),
        }
