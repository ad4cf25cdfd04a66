"""The sampling loop for several levels: project, save now and then, and stop for a stated reason."""

import math
import time
from functools import partial
from pathlib import Path

from mbda.config.settings import Settings
from mbda.diagnosis.stops import failure
from mbda.errors import RunError
from mbda.jobs.description import stored_form
from mbda.jobs.driver import SAVING_SHARE, VERSIONS
from mbda.jobs.ending import AT_THE_LIMIT, INTERRUPTED, OUT_OF_TIME, RUNNING, Ending
from mbda.jobs.spectrum_summary import stored_trees, summarise_spectrum
from mbda.parallel.blocks import Mapper, in_blocks
from mbda.parallel.control import TIME_LIMIT, Control, Progress
from mbda.parallel.machine import usable_cores
from mbda.parallel.ranks import Ranks
from mbda.spectrum.plan import SpectrumPlan
from mbda.spectrum.problem import SpectrumProblem
from mbda.spectrum.simulation import SpectrumSimulation
from mbda.storage import hdf5
from mbda.storage.hdf5 import Record

FIRST_ROUND_SECONDS = 10.0  # beyond twice run.max_seconds, since before that round there is no result at all


class SpectrumDriver:
    """A planned run for several levels, which is started or resumed and then run to its end."""

    def __init__(
        self, problem: SpectrumProblem, plan: SpectrumPlan, path: Path | None, control: Control, ranks: Ranks
    ) -> None:
        self._given: Settings = problem.settings
        self._plan, self._path, self._control, self._ranks = plan, path, control, ranks
        self._problem = problem.with_keys(plan.choices)
        self._simulation = SpectrumSimulation(self._problem, plan)
        self._threads = min(
            control.threads, usable_cores(), self._simulation.threads_that_fit(ranks.neighbours)
        )
        self.signal, self._earlier_seconds, self._started = 0, 0.0, time.monotonic()

    def resume(self, stored: Record) -> None:
        self._simulation.restore(stored.checkpoint)
        self._earlier_seconds = stored.summary["sampling_seconds"]

    def run(self) -> Record:
        """Sample until the run ends, save it, and return its record."""
        self._started = time.monotonic()
        with in_blocks(self._threads) as each:
            return self._save(self._sample(each))

    def _sample(self, each: Mapper) -> Ending:
        simulation, control, next_save = self._simulation, self._control, self._started
        while True:
            signal, is_late, save = self._ranks.largest(
                [control.stop(), self._is_late(), time.monotonic() >= next_save]
            )
            if reason := self._ranks.on_root(simulation.ending):
                return Ending("finished", reason)
            if signal or is_late:
                self.signal = signal
                return {0: OUT_OF_TIME, TIME_LIMIT: AT_THE_LIMIT}.get(signal, INTERRUPTED)
            if save and self._path:
                began = time.monotonic()
                self._save(RUNNING)
                took = time.monotonic() - began
                control.stop.reserve = 1 + 3 * took
                next_save = began + max(took / SAVING_SHARE, self._given.output.checkpoint_seconds)
            report = self._progress()
            try:
                simulation.advance(self._ranks, self._threads, each, partial(self._should_abandon, report))
            except RunError as error:
                return Ending("failed", "error", (failure(error, self._problem.plain),))

    def _is_late(self) -> bool:
        limit, has_result = (
            self._given.run.max_seconds or math.inf,
            any(own.rounds for own in self._simulation.runs),
        )
        return time.monotonic() - self._started >= (limit if has_result else 2 * limit + FIRST_ROUND_SECONDS)

    def _should_abandon(self, report: Progress) -> bool:
        self._control.tell(report)
        return bool(self._control.stop()) or self._is_late()

    def _progress(self) -> Progress:
        if not self._control.observer:
            return Progress("sampling")
        lowest, seconds = self._simulation.levels[0], time.monotonic() - self._started
        limit = self._given.run.max_seconds
        fraction = max(self._simulation.share_of_work(), seconds / limit if limit else 0.0)
        return Progress("sampling", min(fraction, 0.99), lowest.run.duration, lowest.energy, lowest.error)

    def _save(self, ending: Ending) -> Record:
        simulation, plain = self._simulation, self._problem.plain
        seconds = self._earlier_seconds + time.monotonic() - self._started
        summary = summarise_spectrum(simulation, ending, seconds)
        summary |= {"sampling_seconds": seconds, "threads": self._control.threads, "ranks": self._ranks.size}
        record = Record(
            summary=hdf5.strict(summary),
            config=stored_form(plain, self._problem.settings),
            given_config=stored_form(plain, self._given),
            versions=VERSIONS,
            plan=self._plan.document(),
            trial={"species": self._plan.species},
            checkpoint=simulation.checkpoint(),
            **stored_trees(simulation),
        )
        if self._path:
            self._ranks.on_root(partial(hdf5.write, self._path, record))
        return record
