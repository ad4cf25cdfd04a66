"""The Python interface. The command line is a thin layer over it."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from mbda.config.batched import Batched
from mbda.config.reader import Config, read_settings
from mbda.config.relay import with_relay
from mbda.config.settings import Settings
from mbda.config.values import Entry
from mbda.diagnosis.caution import FATAL
from mbda.errors import InputError, Interrupted, RunError
from mbda.jobs.run import Shared, claimed_output, run_job
from mbda.outcomes import Check
from mbda.parallel.control import Control, Observer, catching_signals
from mbda.parallel.machine import default_threads
from mbda.parallel.ranks import Ranks, current_ranks, require_one_process
from mbda.report.progress import showing_progress
from mbda.result import Result
from mbda.storage import hdf5

MAX_THREADS = 4096
T = TypeVar("T")


def run(
    config: Config,
    *,
    output: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    force: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Find the lowest state of a system, or its lowest few levels.

    Args:
        config: the path of a TOML file, or its tables as a dict. In a dict, `system.potential` may be a
            function that Numba can compile, from positions of shape (particles, dimensions) to a number,
            or a function of many geometries that `batched` has marked.
        output: the HDF5 file. The default is `output.file`, or else the config's stem in the working
            directory. A dict that names no file writes none.
        overrides: new values for single keys, such as `{"run.walkers": 1000}`.
        threads: by default, every core that this process may use.
        force: overwrite an existing file.
        resume: go on from the file, if there is one.
        progress: show progress on stderr.

    Raises:
        InputError: the config or the file cannot be used.
        RunError: the run failed. Its `result` holds what is known.
        KeyboardInterrupt: a signal stopped the run, which was saved first.
    """
    ranks = current_ranks()
    with ranks.failing_together():
        settings = read_settings(config, overrides)
        path = output_path(config, settings, output)
        with controlled(threads, ranks, progress, settings.output.units) as control:
            return started(
                partial(run_settings, settings, path, force, resume, control, ranks), settings, control, ranks
            )


def propagate(
    config: Config,
    *,
    output: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Sample the propagator that the config's [propagate] describes. Arguments are those of `run`."""
    from mbda.jobs import propagation

    ranks = require_one_process("propagate")
    settings = read_settings(config, overrides)
    path = output_path(config, settings, output)
    with claimed_output(path, force, ranks), controlled(threads, ranks, progress, "Ha") as control:
        record = started(partial(propagation.propagate, settings, control), settings, control, ranks)
        if path:
            hdf5.write(path, record)
    return Result(record, path)


def check(config: Config, *, overrides: Mapping[str, Any] | None = None) -> Check:
    """Validate a config, and say what would be run. Arguments are those of `run`."""
    from mbda.jobs.overview import checked, cuts_through

    problem, overview = checked(read_settings(config, overrides))
    return Check(overview, partial(cuts_through, problem))


def started(job: Callable[[], T], settings: Settings, control: Control, ranks: Ranks) -> T:
    """Run a job, so that a surface that is not safe for threads is only ever called on this one."""
    surface = settings.system.surface
    if not isinstance(surface, Batched) or surface.thread_safe:
        return job()
    if ranks.size > 1:  # MPI too must stay on this thread
        control.threads = 1
    return job() if control.threads == 1 else with_relay(job)


def run_settings(
    settings: Settings,
    path: Path | None,
    force: bool,
    resume: bool,
    control: Control,
    ranks: Ranks,
    shared: Shared | None = None,
) -> Result:
    """Run settings that have been read, and raise if the run fails or is interrupted."""
    record, signal = run_job(settings, path, force, resume, control, ranks, shared)
    result = Result(record, path)
    if signal:
        raise Interrupted(signal, result)
    if result.status == "failed":
        each = zip(result.warnings[1:], result.warning_kinds[1:], strict=True)
        causes = [text for text, kind in each if kind in FATAL]
        raise RunError(" ".join([result.warnings[0], *causes[:1]]), result)
    return result


def output_path(config: Config, settings: Settings, output: str | PathLike[str] | None) -> Path | None:
    """Return the path of the HDF5 file, or None if there is to be none."""
    source = None if isinstance(config, Mapping) else Path(config)
    name = output or settings.output.file or (source and f"{source.stem}.h5")
    if not name:
        return None
    path = Path(os.path.realpath(os.path.expanduser(name)))  # noqa: PTH111
    if source and path == source.resolve():
        raise InputError(f"output.file: {name} is the config itself. Choose another name.")
    return path


@contextmanager
def controlled(threads: int | None, ranks: Ranks, progress: bool, units: str) -> Iterator[Control]:
    """Provide a job's `Control`: its threads, its stop on a signal, and any display of progress."""
    count = (
        default_threads(ranks.size, ranks.neighbours * (ranks.size > 1))
        if threads is None
        else Entry(threads, "threads", {}).integer(1, MAX_THREADS)
    )
    with catching_signals() as stop, _observer(progress and ranks.rank == 0, units) as observer:
        yield Control(count, stop, observer)


def _observer(wanted: bool, units: str) -> AbstractContextManager[Observer | None]:
    return showing_progress(units) if wanted else nullcontext()
