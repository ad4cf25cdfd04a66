"""Warnings about averages over |psi|^2."""

import math
from collections.abc import Iterator, Mapping

from mbda.analysis.expectation import surviving_ancestors
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.properties import step_caution
from mbda.estimators.forward import ForwardWalk
from mbda.planning.observables import StepError

FEWEST_ANCESTORS = 40


def observable_cautions(forward: ForwardWalk, step_errors: Mapping[str, StepError]) -> Iterator[Caution]:
    """Warn if forward walking was too short, kept too few ancestors, or met undefined values."""
    if len(forward.cycles) < 2:
        yield Caution(
            "too_short",
            "Nothing has been measured over |psi|^2: that takes a forward-walking time, "
            f"{forward.forward_time:.3g}, after equilibration.",
            "Raise run.duration and --resume.",
        )
        return
    if surviving_ancestors(forward.completed) < FEWEST_ANCESTORS:
        yield Caution(
            "ancestors",
            "Too few walkers leave descendants over the forward-walking time, so averages over |psi|^2 are "
            "biased and their errors unreliable.",
            "Raise run.walkers." + " A trial function helps too." * (not forward.walk.psi),
        )
    for name, result in forward.results().items():
        if not math.isfinite(result.value.mean):
            yield Caution("observable", f"observables.{name} is NaN or infinite where some walkers went.")
        elif not result.converged:
            yield Caution(
                "projection",
                f"observables.{name} was still changing at the end of the forward-walking time, "
                f"{forward.forward_time:.3g}.",
                "Set a longer run.projection_time.",
            )
        if name in step_errors and step_errors[name].certain > result.value.error:
            yield step_caution(f"observables.{name}", step_errors[name].bound)
