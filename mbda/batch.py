"""One run per value of a key: scans, and ladders of time steps."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mbda.analysis.extrapolate import POOR_FIT, extrapolate, observed_order, refitted
from mbda.api import controlled, run_settings, started
from mbda.config.reader import Config, read_settings
from mbda.config.relay import relaying
from mbda.config.settings import Settings
from mbda.config.values import Entry
from mbda.errors import InputError, MbdaError, RunError
from mbda.outcomes import Convergence, Scan
from mbda.parallel.control import Control, Progress
from mbda.parallel.ranks import Ranks, require_one_process
from mbda.report.levels import level_cells
from mbda.report.spreadsheet import write_table
from mbda.result import Result
from mbda.storage.hdf5 import strict
from mbda.storage.levels import NO_PROPERTIES

ESTIMATORS = ("growth", "flux", "projected")
Plotted = TypeVar("Plotted", Scan, Convergence)

_COLUMNS = ("value", "energy", "error", "status", "seed", "file", "warnings")


def scan(
    config: Config,
    key: str,
    values: Iterable[Any],
    *,
    output: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Scan:
    """Run a config once for each of the `values` of a `key`, such as "parameters.R", across the cores.

    `output` is the folder for the runs, a table and a plot. The default is STEM_scan, and for a dict there is
    none. Points go on from their files, unless `force` is set. One that fails does not stop the others. The
    other arguments are those of `run`.
    """
    batch = Batch(config, overrides or {}, _folder(config, output, "scan"), threads, force, progress)
    return batch.scan(key, _listed(values, "values"))


def converge(
    config: Config,
    time_steps: Iterable[float] | None = None,
    *,
    estimator: str | None = None,
    output: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Convergence:
    """Extrapolate the energy to zero time step.

    By default the `time_steps` end at the one that a run would take, and the `estimator` is the best of each
    run. The other arguments are those of `scan`.
    """
    given = [] if time_steps is None else _listed(time_steps, "time_steps")
    steps = [Entry(step, "time_steps", {}).positive() for step in given]
    chosen = None if estimator is None else Entry(estimator, "estimator", {}).choice(*ESTIMATORS)
    batch = Batch(config, overrides or {}, _folder(config, output, "converge"), threads, force, progress)
    return batch.converge(steps, chosen)


def _folder(config: Config, output: str | PathLike[str] | None, job: str) -> Path | None:
    if output or not isinstance(config, str | PathLike):
        return Path(output).expanduser() if output else None
    return Path(f"{Path(config).stem}_{job}")


def _listed(values: Iterable[Any], name: str) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name}: must be a list, such as [0.04, 0.02, 0.01].")
    return [value.tolist() if isinstance(value, np.ndarray | np.generic) else value for value in values]


@dataclass(frozen=True)
class Batch:
    """Runs of one config. Each has its own file in any `folder`, and resumes from it unless forced."""

    config: Config
    overrides: Mapping[str, Any]
    folder: Path | None
    threads: int | None
    force: bool
    progress: bool

    def scan(self, key: str, values: Sequence[Any]) -> Scan:
        if not values:
            raise InputError(f"{key}: there are no values to scan. Give at least one.")
        heading, points, results = self._run(key, values, {})
        warnings = [f"At {point['value']}: {text}" for point in points for text in point["warnings"]]
        summary = heading | {"key": key, "points": points, **self._save_table("scan", points)}
        return self._with_plot(Scan(summary | {"warnings": warnings}, results))

    def converge(self, time_steps: Sequence[float], estimator: str | None) -> Convergence:
        from mbda.jobs.ladder import (
            OF_THE_STEP,
            SharedFunctions,
            default_ladder,
            expected_orders,
            extrapolated_levels,
        )

        settings = read_settings(self.config, self.overrides)
        shared = SharedFunctions(settings)
        if not time_steps:
            with controlled(self.threads, require_one_process("a batch"), self.progress, "Ha") as control:
                time_steps = started(partial(default_ladder, shared, control), settings, control, Ranks())
        if len(time_steps) < 2:
            raise InputError(
                "--time-steps: give at least two, and better three or more, as in 0.08,0.04,0.02."
            )
        # The fit takes the points to be independent, so they may not share random numbers.
        seeds = {
            step: _derived_seed(settings.run.seed, step)
            for step in time_steps
            if settings.run.seed is not None
        }
        heading, points, results = self._run("run.time_step", time_steps, seeds, shared)
        warnings = []
        for point in points:
            point["time_step"] = point["value"]
            if estimator:
                found = point.get("estimators", {}).get(estimator, {})
                point |= {"energy": found.get("mean"), "error": found.get("error"), "estimator": estimator}
            kinds = point.pop("warning_kinds", None) or [""] * len(point["warnings"])
            # Being too large is what a ladder's steps are for.
            point["warnings"] = [
                text for kind, text in zip(kinds, point["warnings"], strict=True) if kind not in OF_THE_STEP
            ]
            warnings += [f"At time step {point['time_step']:g}: {text}" for text in point["warnings"]]
        files = self._save_table("converge", points)
        good = [point for point in points if point["energy"] is not None and point["error"] is not None]
        if len(good) < 2:
            raise RunError(
                " ".join(
                    [
                        f"Fewer than two time steps gave {f'a {estimator}' if estimator else 'an'} energy.",
                        *warnings,
                    ]
                )
            )

        steps, energies, errors = np.array(
            [[point[key] for point in good] for key in ("time_step", "energy", "error")]
        )
        orders = expected_orders(shared.problem, steps.min())
        fit = extrapolate(steps, energies, errors, orders)
        if fit.p_value < POOR_FIT:
            fit = max(fit, refitted(steps, energies, errors), key=lambda one: one.p_value)
            warnings.append(
                "The energies do not follow the expected order. Use smaller time steps, or more of them."
            )
        if not fit.degrees_of_freedom:
            warnings.append(f"{len(steps)} points cannot test this fit. Add another time step.")
        order = observed_order(steps, energies, errors)
        levels, doubts = extrapolated_levels(good, fit, orders)
        outcome = {
            "energy": fit.energy,
            "error": fit.error,
            "fit": {name: value for name, value in fit._asdict().items() if name not in ("energy", "error")},
            "observed_order": order and {"mean": order[0], "error": order[1]},
            **{key: levels[0][key] for key in NO_PROPERTIES},
            "levels": levels,
            "points": points,
            "warnings": warnings + doubts,
        }
        return self._with_plot(Convergence(strict(heading | outcome | files), results, fit))

    def _run(
        self,
        key: str,
        values: Sequence[Any],
        seeds: Mapping[Any, int],
        shared: Callable[[Control], Any] | None = None,
    ) -> tuple[dict[str, Any], list[dict[str, Any]], list[Result | None]]:
        ranks = require_one_process("a batch")
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"{key}: a value is given twice. List each once.")
        settings: list[Settings | Exception] = []
        for value in values:
            seed = {"run.seed": seeds[value]} if seeds else {}
            try:
                settings.append(read_settings(self.config, {**self.overrides, key: value, **seed}))
            except Exception as error:
                settings.append(error)
        sound = [entry for entry in settings if isinstance(entry, Settings)]
        if not sound:
            raise InputError(str(settings[0]))

        # The kernel releases the interpreter lock, so threads run points side by side and die with the job.
        with controlled(self.threads, ranks, self.progress, "Ha") as control:
            workers = min(control.threads, len(values))
            shares = [control.threads // workers] * len(values)
            left_over = len(values) % workers
            shares[len(values) - left_over :] = [control.threads // max(left_over, 1)] * left_over
            with relaying() as relay, ThreadPoolExecutor(workers) as pool:
                futures = [
                    pool.submit(
                        self._point,
                        key,
                        value,
                        entry,
                        replace(control, threads=threads, observer=None),
                        partial(shared, control) if shared else None,
                    )
                    for value, entry, threads in zip(values, settings, shares, strict=True)
                ]
                for future in futures:
                    future.add_done_callback(relay.wake)
                while (done := sum(own.done() for own in futures)) < len(futures):
                    relay.answer(0.2)
                    control.tell(Progress(f"{done} of {len(futures)} points done", done / len(futures)))
            control.raise_if_stopped()
        points, results = map(list, zip(*(future.result() for future in futures), strict=True))
        if all(point["status"] == "refused" for point in points):
            raise InputError(points[0]["warnings"][0])
        return {"title": sound[0].title, "units": sound[0].output.units}, points, results

    def _point(
        self,
        key: str,
        value: Any,
        settings: Settings | Exception,
        control: Control,
        selection: Callable[[], Any] | None,
    ) -> tuple[dict[str, Any], Result | None]:
        path = self.folder and self.folder.resolve() / _file_name(key, value)
        point: dict[str, Any] = dict.fromkeys(_COLUMNS) | {
            "value": json.loads(json.dumps(value, default=str))
        }
        try:
            control.raise_if_stopped()
            if isinstance(settings, Exception):
                raise settings
            result = run_settings(settings, path, self.force, not self.force, control, Ranks(), selection)
        except Exception as error:  # whatever goes wrong with one point, the others keep their results
            if not (isinstance(error, RunError) and error.result):
                status = "refused" if isinstance(error, InputError) else "failed"
                text = str(error) if isinstance(error, MbdaError) else f"Unexpected {error!r}"
                return point | {"status": status, "warnings": [text]}, None
            result = error.result
        return point | result.summary | {"file": path and str(path)}, result

    def _save_table(self, name: str, points: Sequence[dict[str, Any]]) -> dict[str, str | None]:
        """Write the points as CSV. Return its path, and that of the plot to come."""
        if not self.folder:
            return {"csv": None, "plot": None}
        table = self.folder / f"{name}.csv"
        cells = list(map(level_cells, points))
        blanks = {column: None for own in cells for column in own}
        write_table(
            table,
            [*_COLUMNS, *blanks],
            (point | blanks | own for point, own in zip(points, cells, strict=True)),
        )
        return {"csv": str(table), "plot": str(table.with_suffix(".png"))}

    @staticmethod
    def _with_plot(outcome: Plotted) -> Plotted:
        if path := outcome.summary["plot"]:
            from mbda.report.figures import save

            save(outcome.plot(), Path(path))
        return outcome


def _derived_seed(seed: int | None, time_step: float) -> int:
    return int.from_bytes(sha256(f"{seed} {time_step!r}".encode()).digest()[:4], "little")


def _file_name(key: str, value: Any) -> str:
    text = f"{key}={value if isinstance(value, str) else json.dumps(value, default=str)}"
    safe = re.sub(r"[^\w.=+-]", "_", text, flags=re.ASCII)[:100]
    return f"{safe}.h5" if safe == text else f"{safe}-{sha256(text.encode()).hexdigest()[:8]}.h5"
