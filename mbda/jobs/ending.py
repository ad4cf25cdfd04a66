"""When a run ends, and how near it is to that."""

from typing import NamedTuple

from mbda.config.settings import Run
from mbda.engine.control import Progress
from mbda.engine.sampler import Sampler
from mbda.errors import Caution

DEFAULT_DURATION, FEWEST_DEFAULT_LEGS = 150, 400  # relaxation times; legs


class Ending(NamedTuple):
    status: str
    reason: str = ""
    cautions: tuple[Caution, ...] = ()


RUNNING = Ending("running")
INTERRUPTED = Ending("interrupted", "signal")
OUT_OF_TIME = Ending("finished", "max_seconds")


def natural_ending(sampler: Sampler, limits: Run) -> Ending | None:
    """The ending that the run itself has reached, whatever the clock says."""
    if limits.duration and sampler.kept_legs >= sampler.legs_in(limits.duration):
        return Ending("finished", "duration")
    if not sampler.just_reviewed:
        return None
    if sampler.signal_is_gone():
        text = (
            f"The sign has decayed: by imaginary time {sampler.legs * sampler.leg_time:.3g} the walkers' "
            "amplitudes cancel, and going on would add only noise. Use more walkers for a shorter time, "
            'with method.scheme = "averaged" and mirrors = "full".'
        )
        return Ending("finished" if sampler.kept_legs > 1 else "failed", "sign", (Caution("sign", text),))
    if (sampler.automatic or not limits.duration) and sampler.is_hopeless():
        text = (
            "The walkers never settled: the cloud keeps spreading or the energy keeps drifting. There is "
            "probably no bound state of this symmetry. If one is very weakly bound, set run.equilibration "
            "and run.duration."
        )
        return Ending("failed", "unbound", (Caution("unbound", text),))
    if limits.target_error and sampler.kept_legs > 1 and sampler.analysis().reached(limits.target_error):
        return Ending("finished", "target_error")
    unlimited = not (limits.duration or limits.target_error or limits.max_seconds)
    if unlimited and sampler.kept_legs >= _default_legs(sampler):
        return Ending("finished", "duration")
    return None


def progress(sampler: Sampler, limits: Run, seconds: float) -> Progress:
    age = sampler.legs * sampler.leg_time
    fractions = [seconds / limits.max_seconds] if limits.max_seconds else []
    if sampler.kept_legs < 8:
        return Progress("equilibrating", max(fractions, default=None), age)
    analysis = sampler.analysis()
    if limits.duration:
        fractions.append(sampler.kept_legs / sampler.legs_in(limits.duration))
    if limits.target_error and analysis.best.error > 0:
        fractions.append((limits.target_error / analysis.cautious_error) ** 2)
    fraction = max(fractions, default=sampler.kept_legs / _default_legs(sampler))
    return Progress("sampling", min(fraction, 0.99), age, analysis.best.mean, analysis.best.error)


def _default_legs(sampler: Sampler) -> int:
    return max(sampler.legs_in(DEFAULT_DURATION * sampler.relaxation_time), FEWEST_DEFAULT_LEGS)
