"""When a run ends, and how near it is to that."""

from typing import NamedTuple

from mbda.config.settings import Run
from mbda.diagnosis.caution import Caution
from mbda.diagnosis.stops import never_settled, sign_decayed
from mbda.parallel.control import Progress
from mbda.sampling.simulation import Simulation

DEFAULT_DURATION, FEWEST_DEFAULT_LEGS = 150, 400  # relaxation times; legs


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
    if unlimited and simulation.kept_legs >= _default_legs(simulation):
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


def _default_legs(simulation: Simulation) -> int:
    return max(simulation.legs_in(DEFAULT_DURATION * simulation.relaxation_time), FEWEST_DEFAULT_LEGS)
