"""Warnings that the series of a run gives about its own error bar."""

import math
from collections.abc import Iterator

import numpy as np

from mbda.analysis.energy import ALARM, BLOCK, MEMORY, SHORTEST_RUN, EnergyAnalysis
from mbda.analysis.equilibration import FEWEST_LEGS, drift
from mbda.diagnosis.caution import Caution

FEWEST_EFFECTIVE_WALKERS = 10
RARE_LEGS = 1e-3  # of all legs. The very worst is ever worse in a longer run, but matters ever less.

NOT_EQUILIBRATED = Caution(
    "not_equilibrated",
    "The run has not got beyond equilibration, so its energy cannot be trusted.",
    "Give it more time (run.duration, run.max_seconds) and --resume.",
)


def statistical_cautions(
    analysis: EnergyAnalysis, time_step_error: float, escapes: bool
) -> Iterator[Caution]:
    """Warn of a short or drifting series, too few walkers, or estimators that disagree.

    They may differ by `time_step_error`. `escapes` says whether the potential lets particles escape.
    """
    kept, best = analysis.kept, analysis.best
    needed = max(SHORTEST_RUN * analysis.tau, FEWEST_LEGS)
    if len(kept) < needed:
        yield Caution(
            "too_short",
            f"The run is too short for a reliable error bar: it sampled for {len(kept) * kept.leg_time:.3g}, "
            f"and needs {needed * kept.leg_time:.3g} or more.",
            "Give it more time (run.duration, run.max_seconds) and --resume.",
        )
    elif not math.isfinite(best.mean + best.error):
        yield Caution("sign", "The walkers' amplitudes cancel, so the energy is undefined.")
    elif (sigmas := drift(kept, BLOCK * analysis.tau)) > ALARM:
        yield Caution(
            "drift",
            f"The energy is still drifting: its start and end differ by {sigmas:.0f} errors.",
            "Raise run.equilibration." + " If the drift persists, there may be no bound state." * escapes,
        )
    yield from _population(analysis)
    if kept.guided and not kept.has_overlap():
        yield Caution(
            "trial",
            "The trial function has almost no overlap with the state that the walkers found, so the "
            'mixed estimator ("projected") was dropped.',
            'It may describe an excited state. Compare with trial.psi = "none".',
        )
    if len(kept) >= needed:
        yield from _disagreement(analysis, time_step_error)


def _disagreement(analysis: EnergyAnalysis, time_step_error: float) -> Iterator[Caution]:
    # Under a drift the flux has heavy tails, and says little about anything else.
    other = (
        "projected" if "projected" in analysis.estimators else "growth" if analysis.kept.guided else "flux"
    )
    growth = analysis.estimators["growth"]
    second = analysis.estimators.get(other, growth)
    allowed = ALARM * math.hypot(growth.error, second.error) + time_step_error + 1e-12 * abs(growth.mean)
    if abs(growth.mean - second.mean) > allowed:
        yield Caution(
            "estimators",
            f"The growth and {other} estimators disagree, by {abs(growth.mean - second.mean):.2g}. The time "
            f"step may be too large{', or the trial function may have a kink' * analysis.kept.guided}.",
            "Try `mbda converge`.",
        )


def _population(analysis: EnergyAnalysis) -> Iterator[Caution]:
    kept, remaining, best = analysis.kept, analysis.remaining_bias, analysis.best
    evenness = kept.evenness()
    worst = np.quantile(evenness, RARE_LEGS, method="lower")
    if worst < min(0.1, FEWEST_EFFECTIVE_WALKERS / analysis.walkers) or np.median(evenness) < 0.15:
        yield Caution(
            "collapse",
            f"The population collapsed: at one point only {evenness.min():.2%} of the walkers carried "
            "weight.",
            f"Lower run.{'steps_per_leg' if kept.steps_per_leg > 1 else 'time_step'}, or raise run.walkers."
            + " A trial function whose tail falls too fast does this too." * kept.guided,
        )
    cut_short = analysis.memory < min(MEMORY * analysis.tau / 2, len(kept) // 4)
    significant = abs(remaining.mean) > max(ALARM * remaining.error, best.error, 1e-12 * abs(best.mean))
    if cut_short or significant:
        yield Caution(
            "population",
            "There are too few walkers for the population-control bias to be removed, so the energy may be "
            "off by more than its error.",
            "Raise run.walkers.",
        )
