"""The sampling loop: walk, measure, save now and then, and stop for a stated reason."""

import math
import platform
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import llvmlite
import numba
import numpy as np

from mbda.analysis.reblock import reblock
from mbda.config.settings import Settings
from mbda.engine.cloud import scatter
from mbda.engine.control import Control, Progress
from mbda.engine.population import Population
from mbda.engine.sampler import Sampler
from mbda.engine.study import Study
from mbda.engine.team import Team
from mbda.errors import Caution, RunError
from mbda.jobs.plan import Plan
from mbda.jobs.summary import summarise
from mbda.measure.measurements import Measurements
from mbda.storage import hdf5
from mbda.storage.hdf5 import Record
from mbda.version import __version__

DEFAULT_DURATION, FEWEST_DEFAULT_LEGS = 150, 400  # relaxation times; legs
SAVING_SHARE = 0.008  # of the wall time, at most
PROGRESS_SECONDS = 0.5

VERSIONS = {
    "mbda": __version__,
    "python": platform.python_version(),
    **{package.__name__: package.__version__ for package in (np, numba, llvmlite, h5py)},
}


class Ending(NamedTuple):
    status: str
    reason: str = ""
    cautions: tuple[Caution, ...] = ()


RUNNING = Ending("running")


class Simulation:
    def __init__(
        self, study: Study, plan: Plan, given: Settings, path: Path | None, control: Control, team: Team
    ) -> None:
        self.study, self.plan, self.given, self.path, self.control, self.team = (
            study,
            plan,
            given,
            path,
            control,
            team,
        )
        self.limits = run = study.settings.run
        study.side = np.array(plan.side)
        self.population = Population(
            plan.problem(study), run.walkers, plan.choices["run.seed"], control.threads, team
        )
        self.population.reference_energy = plan.reference_energy
        self.sampler = Sampler(self.population, run.equilibration)
        self.measurements = Measurements(self.sampler)
        self.signal = 0
        self._earlier_seconds, self._started = 0.0, time.monotonic()

    def start(self) -> None:
        scatter(self.population)

    def resume(self, stored: Record, path: Path) -> None:
        self.sampler.restore(stored.checkpoint, stored.series["sums"])
        self.measurements.restore(stored.checkpoint)
        self.population.fill(
            lambda slab: {
                part: rows.T for part, rows in hdf5.read_walkers(path, slab.start, slab.stop).items()
            }
        )
        self._earlier_seconds = stored.summary["sampling_seconds"]

    def run(self) -> Record:
        self._started = next_report = time.monotonic()
        next_save = self._started if self.sampler.legs == 0 else self._started + self._save_interval(0)
        while True:
            now = time.monotonic()
            due = [
                self.control.stop(),
                now - self._started >= (self.limits.max_seconds or math.inf),
                now >= next_save,
            ]
            signals, out_of_time, save = self.team.largest(due)  # ranks must all act at the same leg
            if ending := self._finished() or self._cut_short(signals, out_of_time):
                return self._save(ending)
            if save and self.path:
                self._save(RUNNING)
                next_save = time.monotonic() + self._save_interval(time.monotonic() - now)
            if self.control.observer and now >= next_report:
                self.control.tell(self._progress(now - self._started))
                next_report = now + max(PROGRESS_SECONDS, (time.monotonic() - now) / SAVING_SHARE)
            try:
                if self.sampler.step(self.control.stop):
                    self.measurements.after_leg()
            except RunError as error:
                return self._save(Ending("failed", "error", (Caution("failure", str(error)),)))

    def _save_interval(self, last_took: float) -> float:
        return max(self.study.settings.output.checkpoint_seconds, last_took / SAVING_SHARE)

    def _finished(self) -> Ending | None:
        sampler, limits = self.sampler, self.limits
        if limits.duration and sampler.kept_legs >= sampler.legs_in(limits.duration):
            return Ending("finished", "duration")
        if not sampler.just_reviewed:
            return None
        if sampler.signal_is_gone():
            text = (
                f"The sign has decayed: by imaginary time {sampler.legs * sampler.leg_time:.3g} the "
                "walkers' amplitudes cancel, and going on would add only noise. Use method.scheme = "
                '"averaged" with mirrors = "full", and more walkers for a shorter time.'
            )
            return Ending("finished" if sampler.kept_legs > 1 else "failed", "sign", (Caution("sign", text),))
        if (sampler.automatic or not limits.duration) and sampler.is_hopeless():
            text = (
                "The walkers never settled: the cloud keeps spreading or the energy keeps drifting. There "
                "is probably no bound state of this symmetry. If one is very weakly bound, set "
                "run.equilibration and run.duration."
            )
            return Ending("failed", "unbound", (Caution("unbound", text),))
        if limits.target_error and sampler.kept_legs > 1 and sampler.analysis().reached(limits.target_error):
            return Ending("finished", "target_error")
        if (
            not (limits.duration or limits.target_error or limits.max_seconds)
            and sampler.kept_legs >= self._default_legs()
        ):
            return Ending("finished", "duration")
        return None

    def _default_legs(self) -> int:
        return max(self.sampler.legs_in(DEFAULT_DURATION * self.sampler.relaxation_time), FEWEST_DEFAULT_LEGS)

    def _cut_short(self, signal: int, out_of_time: int) -> Ending | None:
        self.signal = signal
        return (
            Ending("interrupted", "signal")
            if signal
            else Ending("finished", "max_seconds")
            if out_of_time
            else None
        )

    def _progress(self, seconds: float) -> Progress:
        sampler, limits, age = self.sampler, self.limits, self.sampler.legs * self.sampler.leg_time
        fractions = [seconds / limits.max_seconds] if limits.max_seconds else []
        if sampler.kept_legs < 8:
            return Progress("equilibrating", max(fractions, default=None), age)
        analysis = sampler.analysis()
        best = analysis.best
        if limits.duration:
            fractions.append(sampler.kept_legs / sampler.legs_in(limits.duration))
        if limits.target_error and best.error > 0:
            fractions.append((limits.target_error / analysis.cautious_error) ** 2)
        fraction = max(fractions, default=sampler.kept_legs / self._default_legs())
        return Progress("sampling", min(fraction, 0.99), age, best.mean, best.error)

    def _save(self, ending: Ending) -> Record:
        record = self._record(ending)
        if self.path is None:
            return record
        walkers = self.population.export()
        if self.team.rank:
            list(walkers)  # hands them to the root
        self.team.on_root(partial(hdf5.write, self.path, record, walkers))
        return record

    def _record(self, ending: Ending) -> Record:
        sampler, series = self.sampler, self.sampler.series()
        seconds = self._earlier_seconds + time.monotonic() - self._started
        summary: dict[str, Any] = {"kind": "run", "status": ending.status, "stop_reason": ending.reason}
        summary |= summarise(sampler, self.measurements, self.plan, list(ending.cautions))
        summary |= {"sampling_seconds": seconds, "threads": self.control.threads, "ranks": self.team.size}
        if ending.status == "failed":
            summary |= {"energy": None, "error": None, "estimators": {}}
        analysis = sampler.analysis() if sampler.legs > 2 else None
        labels = self.population.problem.sector_labels.tolist()
        with np.errstate(all="ignore"):
            stored_series = {
                "time": np.arange(2, sampler.legs + 1) * sampler.leg_time,
                "energy": series.trace(),
                "mean_sign": series["amplitude"] / series["magnitude"],
                "sector_shares": series["sectors"] / series["amplitude"][:, None],
                "sector_names": tuple(map(self.study.sectors.name, labels)),
                "reblocking": np.reshape(
                    reblock(analysis.quantities[analysis.name].fluctuation) if analysis else [], (-1, 3)
                ),
                "sums": {name: column.copy() for name, column in series.columns.items()},
            }
        return Record(
            summary=hdf5.strict(summary),
            config=self.study.stored_form(self.plan.resolved(self.given)),
            given_config=self.study.stored_form(self.given),
            versions=VERSIONS,
            plan=asdict(self.plan),
            series=stored_series,
            histograms=self.measurements.trees(),
            checkpoint=sampler.checkpoint() | self.measurements.checkpoint(),
        )
