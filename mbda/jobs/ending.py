"""When a run ends, and how near it is to that."""

import math
from typing import NamedTuple

from mbda.analysis.energy import SHORTEST_RUN_TO_STOP
from mbda.config.settings import Run
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.stops import never_settled, sign_decayed
from mbda.parallel.control import Progress
from mbda.sampling.effort import default_duration
from mbda.sampling.simulation import Simulation


class Ending(NamedTuple):
    status: str
    reason: str = ""
    cautions: tuple[Caution, ...] = ()


RUNNING = Ending("running")
INTERRUPTED = Ending("interrupted", "signal")
OUT_OF_TIME = Ending("finished", "max_seconds")


def natural_ending(simulation: Simulation, limits: Run) -> Ending | None:
    """The ending that the run itself has reached, whatever the clock says."""
    if limits.duration and simulation.kept_legs >= simulation.legs_in(limits.duration):
        return Ending("finished", "duration")
    if not simulation.just_reviewed:
        return None
    if simulation.signal_is_gone():
        return Ending(
            "finished" if simulation.kept_legs > 1 else "failed", "sign", (sign_decayed(simulation),)
        )
    if (simulation.automatic or not limits.duration) and simulation.is_hopeless():
        return Ending("failed", "unbound", (never_settled(simulation),))
    if (
        limits.target_error
        and simulation.kept_legs > 1
        and simulation.analysis().reached(limits.target_error)
    ):
        return Ending("finished", "target_error")
    unlimited = not (limits.duration or limits.target_error or limits.max_seconds)
    if unlimited and (simulation.kept_legs >= _default_legs(simulation) or _sign_has_halved(simulation)):
        return Ending("finished", "duration")
    return None


def progress(simulation: Simulation, limits: Run, seconds: float) -> Progress:
    age = simulation.legs * simulation.leg_time
    fractions = [seconds / limits.max_seconds] if limits.max_seconds else []
    if simulation.kept_legs < 8:
        return Progress("equilibrating", max(fractions, default=None), age)
    analysis = simulation.analysis()
    if limits.duration:
        fractions.append(simulation.kept_legs / simulation.legs_in(limits.duration))
    if limits.target_error and analysis.best.error > 0:
        fractions.append((limits.target_error / analysis.cautious_error) ** 2)
    fraction = max(fractions, default=simulation.kept_legs / _default_legs(simulation))
    return Progress("sampling", min(fraction, 0.99), age, analysis.best.mean, analysis.best.error)


def _sign_has_halved(simulation: Simulation) -> bool:
    """Then a run that is long enough already would gain little by going on."""
    kept = simulation.kept()
    if simulation.kept_legs * kept.leg_time < SHORTEST_RUN_TO_STOP * simulation.relaxation_time:
        return False
    return not kept.guided and kept.sign_decay_rate() * len(kept) * kept.leg_time > math.log(2)


def _default_legs(simulation: Simulation) -> int:
    population = simulation.population
    return simulation.legs_in(
        default_duration(population.walk, population.walkers, simulation.relaxation_time)
    )
