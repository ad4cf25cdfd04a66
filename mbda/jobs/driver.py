"""The sampling loop: walk, measure, save now and then, and stop for a stated reason."""

import math
import platform
import time
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import llvmlite
import numba
import numpy as np

from mbda.analysis.reblock import reblock
from mbda.config.settings import Settings
from mbda.diagnosis.stops import failure
from mbda.diagnosis.verdict import run_cautions
from mbda.errors import RunError
from mbda.jobs.ending import INTERRUPTED, OUT_OF_TIME, RUNNING, Ending, natural_ending, progress
from mbda.jobs.summary import summarise
from mbda.parallel.control import Control
from mbda.parallel.ranks import Ranks
from mbda.planning.plan import Plan
from mbda.problem import Problem
from mbda.sampling.cloud import scatter
from mbda.sampling.measurements import Measurements
from mbda.sampling.population import Population
from mbda.sampling.restarts import Projections, simulation_of
from mbda.sampling.walk import Walk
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


class Driver:
    def __init__(
        self, problem: Problem, plan: Plan, given: Settings, path: Path | None, control: Control, ranks: Ranks
    ) -> None:
        self.problem, self.plan, self.given = problem, plan, given
        self.path, self.control, self.ranks = path, control, ranks
        self.limits = run = problem.settings.run
        self.population = Population(
            Walk(problem, plan.classes, plan.trial(problem), given.forward_walking),
            problem.walkers,
            plan.choices["run.seed"],
            control.threads,
            ranks,
            plan.reference_energy,
        )
        self.simulation = simulation_of(self.population, run.equilibration)
        self.measurements = Measurements(self.simulation)
        self.signal = 0
        self._earlier_seconds, self._started = 0.0, time.monotonic()

    def start(self) -> None:
        scatter(self.population)

    def resume(self, stored: Record, path: Path) -> None:
        if not stored.summary["walker_steps"]:
            self.start()
            return
        self.simulation.restore(stored.checkpoint, stored.series["sums"])
        self.measurements.restore(stored.checkpoint)
        self.population.fill(
            lambda slab: {
                part: rows.T for part, rows in hdf5.read_walkers(path, slab.start, slab.stop).items()
            }
        )
        self._earlier_seconds = stored.summary["sampling_seconds"]

    def run(self) -> Record:
        self._started = next_report = time.monotonic()
        next_save = self._started if self.simulation.legs == 0 else self._started + self._save_interval(0)
        while True:
            now = time.monotonic()
            late = now - self._started >= (self.limits.max_seconds or math.inf)
            # Clocks and signals differ between ranks, which must all act at the same leg.
            signal, late_anywhere, save = self.ranks.largest([self.control.stop(), late, now >= next_save])
            if ending := natural_ending(self.measurements, self.limits):
                return self._save(ending)
            if signal or late_anywhere:
                self.signal = signal
                return self._save(INTERRUPTED if signal else OUT_OF_TIME)
            if save and self.path:
                self._save(RUNNING)
                next_save = time.monotonic() + self._save_interval(time.monotonic() - now)
            if self.control.observer and now >= next_report:
                self.control.tell(progress(self.measurements, self.limits, now - self._started))
                next_report = now + max(PROGRESS_SECONDS, (time.monotonic() - now) / SAVING_SHARE)
            try:
                if self.simulation.step(self.control.stop):
                    self.measurements.after_leg()
            except RunError as error:
                return self._save(Ending("failed", "error", (failure(error, self.problem),)))

    def _save_interval(self, last_took: float) -> float:
        return max(self.problem.settings.output.checkpoint_seconds, last_took / SAVING_SHARE)

    def _save(self, ending: Ending) -> Record:
        record = self._record(ending)
        if self.path is None:
            return record
        walkers = self.population.export() if self.simulation.legs else ()  # the seed gives the first ones
        if self.ranks.rank:
            list(walkers)  # hands them to the root
        self.ranks.on_root(partial(hdf5.write, self.path, record, walkers))
        return record

    def _record(self, ending: Ending) -> Record:
        simulation, series = self.simulation, self.simulation.series()
        seconds = self._earlier_seconds + time.monotonic() - self._started
        summary: dict[str, Any] = {"kind": "run", "status": ending.status, "stop_reason": ending.reason}
        analysis = simulation.analysis() if simulation.legs > 2 else None
        cautions = [
            *ending.cautions,
            *run_cautions(self.measurements, analysis, self.plan, stopped=ending.status == "failed"),
        ]
        cautions.sort(key=lambda caution: caution.kind != "hole")  # which is the cause of any other
        summary |= summarise(self.measurements, analysis, self.plan, cautions)
        summary |= {"sampling_seconds": seconds, "threads": self.control.threads, "ranks": self.ranks.size}
        if ending.status == "failed":
            summary |= {"energy": None, "error": None, "estimators": {}}
        labels = self.population.walk.sector_labels.tolist()
        with np.errstate(all="ignore"):
            stored_series = {
                "time": np.arange(2, simulation.legs + 1) * simulation.leg_time,
                "energy": series.trace(),
                "mean_sign": series["amplitude"] / series["magnitude"],
                "sector_shares": series["sectors"] / series["amplitude"][:, None],
                "sector_names": tuple(map(self.problem.sectors.name, labels)),
                "reblocking": np.reshape(
                    reblock(analysis.quantities[analysis.name].fluctuation) if analysis else [], (-1, 3)
                ),
                "sums": {name: column.copy() for name, column in series.columns.items()},
            }
            if isinstance(simulation, Projections) and simulation.starts and analysis:
                stored_series["projection"] = simulation.pool().curve(len(simulation.starts))
        return Record(
            summary=hdf5.strict(summary),
            config=self.problem.stored_form(self.plan.resolved(self.given)),
            given_config=self.problem.stored_form(self.given),
            versions=VERSIONS,
            plan=self.plan.document(),
            trial=self.plan.built or {},
            series=stored_series,
            histograms=self.measurements.trees(),
            checkpoint=simulation.checkpoint() | self.measurements.checkpoint(),
        )
