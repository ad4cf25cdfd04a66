"""The sampling loop: walk, measure, save now and then, and stop for a stated reason."""

import math
import platform
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import llvmlite
import numba
import numpy as np

from mbda.analysis.reblock import reblock
from mbda.config.settings import Settings
from mbda.engine.cloud import scatter
from mbda.engine.control import Control
from mbda.engine.population import Population
from mbda.engine.sampler import Sampler
from mbda.engine.study import Study
from mbda.engine.team import Team
from mbda.errors import Caution, RunError
from mbda.jobs.ending import INTERRUPTED, OUT_OF_TIME, RUNNING, Ending, natural_ending, progress
from mbda.jobs.plan import Plan
from mbda.jobs.summary import summarise
from mbda.measure.measurements import Measurements
from mbda.storage import hdf5
from mbda.storage.hdf5 import Record
from mbda.version import __version__

SAVING_SHARE = 0.008  # of the wall time, at most
PROGRESS_SECONDS = 0.5

VERSIONS = {
    "mbda": __version__,
    "python": platform.python_version(),
    **{package.__name__: package.__version__ for package in (np, numba, llvmlite, h5py)},
}


class Simulation:
    def __init__(
        self, study: Study, plan: Plan, given: Settings, path: Path | None, control: Control, team: Team
    ) -> None:
        self.study, self.plan, self.given = study, plan, given
        self.path, self.control, self.team = path, control, team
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
        if not stored.summary["walker_steps"]:
            self.start()
            return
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
            late = now - self._started >= (self.limits.max_seconds or math.inf)
            # Clocks and signals differ between ranks, which must all act at the same leg.
            signal, late_anywhere, save = self.team.largest([self.control.stop(), late, now >= next_save])
            if ending := natural_ending(self.sampler, self.limits):
                return self._save(ending)
            if signal or late_anywhere:
                self.signal = signal
                return self._save(INTERRUPTED if signal else OUT_OF_TIME)
            if save and self.path:
                self._save(RUNNING)
                next_save = time.monotonic() + self._save_interval(time.monotonic() - now)
            if self.control.observer and now >= next_report:
                self.control.tell(progress(self.sampler, self.limits, now - self._started))
                next_report = now + max(PROGRESS_SECONDS, (time.monotonic() - now) / SAVING_SHARE)
            try:
                if self.sampler.step(self.control.stop):
                    self.measurements.after_leg()
            except RunError as error:
                return self._save(Ending("failed", "error", (Caution("failure", str(error)),)))

    def _save_interval(self, last_took: float) -> float:
        return max(self.study.settings.output.checkpoint_seconds, last_took / SAVING_SHARE)

    def _save(self, ending: Ending) -> Record:
        record = self._record(ending)
        if self.path is None:
            return record
        walkers = self.population.export() if self.sampler.legs else ()  # the seed gives the first ones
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
