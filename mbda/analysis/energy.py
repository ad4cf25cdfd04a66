"""The energy of a run, its error, and every reason that the series gives to distrust them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mbda.analysis.equilibration import FEWEST_LEGS, drift
from mbda.analysis.reblock import Estimate, Linear, estimate, ratio
from mbda.analysis.series import Series
from mbda.errors import Caution

# In relaxation times:
BLOCK, MEMORY, SHORTEST_RUN, SHORTEST_RUN_TO_STOP = 3, 4, 15, 40
FEWEST_EFFECTIVE_WALKERS = 10
ALARM = 4.5  # errors; with few blocks a smaller number would alarm too many healthy runs


class EnergyAnalysis:
    def __init__(self, kept: Series, relaxation_time: float, walkers: int) -> None:
        self.kept, self.walkers = kept, walkers
        self.tau = max(relaxation_time / kept.leg_time, 1.0)  # in legs
        self.memory = kept.affordable_memory(math.ceil(MEMORY * self.tau))
        self.weights = weights = kept.control_weights(self.memory)
        self.outflow, self.potential = kept.outflow(weights), kept.potential(weights)
        self.quantities = {"growth": kept.growth(weights), "flux": self.outflow.plus(self.potential)}
        if kept.has_overlap():
            self.quantities["projected"] = kept.projected(weights)
        self.estimators = {name: self._estimate(quantity) for name, quantity in self.quantities.items()}

        # The projected estimator is preferred unless clearly worse, so that luck does not pick between them.
        projected = self.estimators.get("projected")
        self.name = (
            "projected"
            if projected and not projected.error > 2 * self.estimators["growth"].error
            else "growth"
        )
        self.best = self.estimators[self.name]

        estimator = getattr(kept, self.name)
        self.correction = self.best.mean - estimator().value
        longer = kept.control_weights(2 * self.memory + 1)
        self.remaining_bias = self._estimate(self.quantities[self.name].minus(estimator(longer)))

    def _estimate(self, quantity: Linear) -> Estimate:
        return estimate(quantity, BLOCK * self.tau)

    @property
    def cautious_error(self) -> float:
        return self.best.error + 1.5 * self.best.uncertainty

    def reached(self, target_error: float) -> bool:
        """Whether the error is below the target even if it has come out luckily small."""
        long_enough = len(self.kept) >= max(SHORTEST_RUN_TO_STOP * self.tau, 4 * FEWEST_LEGS)
        return long_enough and self.cautious_error <= target_error

    def shares(self) -> list[Estimate]:
        total = self.weights * self.kept["amplitude"]
        return [self._estimate(ratio(self.weights * sector, total)) for sector in self.kept["sectors"].T]

    def as_json(self) -> dict[str, Any]:
        estimators = {name: value.as_json() for name, value in self.estimators.items()}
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

    def cautions(self, time_step_error: float) -> Iterator[Caution]:
        kept, best = self.kept, self.best
        needed = max(SHORTEST_RUN * self.tau, FEWEST_LEGS // 2)
        if len(kept) < needed:
            yield Caution(
                "too_short",
                "The run is too short for a reliable error bar: it sampled for "
                f"{len(kept) * kept.leg_time:.3g}, and needs {needed * kept.leg_time:.3g} or more. Raise "
                "run.duration and --resume.",
            )
        elif not math.isfinite(best.mean + best.error):
            yield Caution("sign", "The walkers' amplitudes cancel, so the energy is undefined.")
        elif (sigmas := drift(kept, BLOCK * self.tau)) > ALARM:
            yield Caution(
                "drift",
                f"The energy is still drifting: its start and end differ by {sigmas:.0f} errors. Raise "
                "run.equilibration. If the drift persists, there may be no bound state.",
            )
        yield from self._population_cautions()
        if kept.guided and not kept.has_overlap():
            yield Caution(
                "trial",
                "The trial function has almost no overlap with the state that the walkers found, so the "
                "projected estimator was dropped. It may describe an excited state; try a simpler one.",
            )
        if len(kept) < needed:
            return
        # Under a drift the flux has heavy tails, and says little about anything else.
        other = "projected" if "projected" in self.estimators else "growth" if kept.guided else "flux"
        growth, second = self.estimators["growth"], self.estimators[other]
        allowed = ALARM * math.hypot(growth.error, second.error) + time_step_error + 1e-12 * abs(growth.mean)
        if abs(growth.mean - second.mean) > allowed:
            yield Caution(
                "estimators",
                f"The growth and {other} estimators disagree, by {abs(growth.mean - second.mean):.2g}. The "
                "time step may be too large, or the trial function may have a kink. Try `mbda converge`.",
            )

    def _population_cautions(self) -> Iterator[Caution]:
        kept, remaining = self.kept, self.remaining_bias
        evenness = kept["importance"] ** 2 / kept["importance_squared"]  # the effective share of the walkers
        if evenness.min() < min(0.1, FEWEST_EFFECTIVE_WALKERS / self.walkers) or np.median(evenness) < 0.15:
            yield Caution(
                "collapse",
                f"The population collapsed: at one point only {evenness.min():.2%} of the walkers carried "
                "weight. Lower run.time_step, and check the potential for a singularity and the trial "
                "function for a tail that falls too fast.",
            )
        cut_short = self.memory < min(MEMORY * self.tau / 2, len(kept) // 4)
        significant = abs(remaining.mean) > max(
            ALARM * remaining.error, self.best.error, 1e-12 * abs(self.best.mean)
        )
        if cut_short or significant:
            yield Caution(
                "population",
                "There are too few walkers for the population-control bias to be removed, so the energy "
                "may be too high by more than its error. Raise run.walkers.",
            )
