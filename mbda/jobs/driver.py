"""The sampling loop: walk, measure, save now and then, and stop for a stated reason."""

import copy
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

from mbda.config.settings import Settings
from mbda.diagnosis.challengers import least_error
from mbda.diagnosis.stops import failure
from mbda.diagnosis.verdict import run_cautions
from mbda.dmc.cloud import scatter
from mbda.dmc.population import Population
from mbda.dmc.transient import simulation_of
from mbda.dmc.walk import Walk
from mbda.errors import RunError
from mbda.estimators.measurements import Measurements
from mbda.jobs.description import stored_form
from mbda.jobs.ending import AT_THE_LIMIT, INTERRUPTED, OUT_OF_TIME, RUNNING, Ending, natural_ending, progress
from mbda.jobs.summary import summarise
from mbda.parallel.background import LARGEST_COPY, Background
from mbda.parallel.control import TIME_LIMIT, Control
from mbda.parallel.ranks import Ranks
from mbda.planning.plan import Plan
from mbda.problem import Problem
from mbda.storage import hdf5
from mbda.storage.hdf5 import Record
from mbda.storage.levels import levels_in
from mbda.version import __version__

SAVING_SHARE = 0.008  # of the wall time, at most
PAUSING = 8  # how much smaller a share the walk may stand still for a summary,
LONGEST_SILENCE = 10.0  # unless that would put so many seconds between two
SLOW_DISK = 5e7  # bytes a second
PROGRESS_SECONDS = 0.5

VERSIONS = {
    "mbda": __version__,
    "python": platform.python_version(),
    **{package.__name__: package.__version__ for package in (np, numba, llvmlite, h5py)},
}


def _interval(took: float, paused: float) -> float:
    """Return the seconds to wait after a task that `took` so long, and `paused` the walk for some of it."""
    return max(took / SAVING_SHARE, min(paused * PAUSING / SAVING_SHARE, LONGEST_SILENCE))


class Driver:
    """A planned run, which is started or resumed and then run to its end."""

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
        self.signal, self._writer = 0, Background()
        self._next_save = self._last_save_took = 0.0
        self._earlier_seconds, self._started = 0.0, time.monotonic()

    def start(self) -> None:
        scatter(self.population)

    def resume(self, stored: Record, path: Path) -> None:
        """Take up the `stored` run, whose walkers are read from `path`."""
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
        """Sample until the run ends, save it, and return its record."""
        try:
            return self._save(self._sample())
        finally:
            self._writer.finish()

    def _sample(self) -> Ending:
        self._started = self._next_save = next_report = now = time.monotonic()
        if self.simulation.legs:
            self._next_save += self.problem.settings.output.checkpoint_seconds
        while True:
            before, now = now, time.monotonic()
            saving = max(3 * self._last_save_took, self.population.bytes / SLOW_DISK)
            self.control.stop.reserve = (
                1 + saving + (now - before) * (self.ranks.size > 1)
            )  # which finish a leg
            late = now - self._started >= (self.limits.max_seconds or math.inf)
            # Clocks and signals differ between ranks, which must all act at the same leg.
            signal, late_anywhere, save = self.ranks.largest(
                [self.control.stop(), late, now >= self._next_save]
            )
            if ending := natural_ending(self.measurements, self.limits):
                return ending
            if signal or late_anywhere:
                self.signal = signal
                return {0: OUT_OF_TIME, TIME_LIMIT: AT_THE_LIMIT}.get(signal, INTERRUPTED)
            if not self._writer.is_busy:
                self._writer.finish()  # in case it has failed
                if save and self.path:
                    self._save(RUNNING)
            if self.control.observer and now >= next_report:
                self.control.tell(progress(self.measurements, self.limits, now - self._started))
                took = time.monotonic() - now
                next_report = now + max(PROGRESS_SECONDS, _interval(took, took))
            try:
                if self.simulation.step(self.control.stop, self._legs_until_due()):
                    self.measurements.after_leg()
            except RunError as error:
                return Ending("failed", "error", (failure(error, self.problem),))

    def _legs_until_due(self) -> int:
        simulation, legs = self.simulation, self.measurements.legs_until_due()
        duration = self.limits.duration
        return min(legs, simulation.legs_in(duration) - simulation.kept_legs) if duration else legs

    def _save(self, ending: Ending) -> Record:
        """Write the record. A checkpoint is written beside the walk, if its walkers can be held again."""
        self._writer.finish()
        began, record, path = time.monotonic(), self._record(ending), self.path
        if path is None:
            return record
        stepped = self.simulation.legs > 0  # else the seed gives the walkers
        aside = ending == RUNNING and self.ranks.size == 1 and self.population.bytes < LARGEST_COPY
        walkers = self.population.export(at_leisure=aside) if stepped else ()
        if aside:
            record.checkpoint = copy.deepcopy(record.checkpoint)
        paused = time.monotonic() - began

        def write() -> None:
            if self.ranks.rank:
                list(walkers)  # hands them to the root
            self.ranks.on_root(partial(hdf5.write, path, record, walkers))
            took = time.monotonic() - began
            wait = max(_interval(took, paused), self.problem.settings.output.checkpoint_seconds)
            self._next_save, self._last_save_took = began + took + wait, took

        if aside:
            self._writer.start(write)
        else:
            write()
        return record

    def _record(self, ending: Ending) -> Record:
        self.measurements.collect()
        simulation = self.simulation
        seconds = self._earlier_seconds + time.monotonic() - self._started
        summary: dict[str, Any] = {"kind": "run", "status": ending.status, "stop_reason": ending.reason}
        analysis = simulation.analysis() if simulation.legs > 2 else None
        if analysis:
            analysis.widen_error(least_error(simulation, analysis, self.plan))
        cautions = [
            *ending.cautions,
            *run_cautions(self.measurements, analysis, self.plan, stopped=ending.status == "failed"),
        ]
        cautions.sort(key=lambda caution: caution.kind != "hole")  # which is the cause of any other
        summary |= summarise(self.measurements, analysis, self.plan, cautions, seconds)
        summary |= {"sampling_seconds": seconds, "threads": self.control.threads, "ranks": self.ranks.size}
        if ending.status == "failed":
            summary |= {"energy": None, "error": None, "estimators": {}}
        summary = hdf5.strict(summary)
        return Record(
            summary=summary | {"levels": levels_in(summary)},
            config=stored_form(self.problem, self.plan.resolved(self.given)),
            given_config=stored_form(self.problem, self.given),
            versions=VERSIONS,
            plan=self.plan.document(),
            trial=self.plan.built or {},
            checkpoint=simulation.checkpoint() | self.measurements.checkpoint(),
            **self.measurements.stored(analysis),
        )
