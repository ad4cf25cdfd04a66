"""One run per value of a key: scans, and ladders of time steps."""

import csv
import json
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from mbda.analysis.extrapolate import POOR_FIT, extrapolate, observed_order, refitted
from mbda.api import controlled, run_settings
from mbda.config.reader import Config, read_settings
from mbda.config.settings import Settings
from mbda.errors import InputError, MbdaError, RunError
from mbda.parallel.control import Control, Progress
from mbda.parallel.ranks import Ranks, require_one_process
from mbda.problem import Problem
from mbda.report import figures
from mbda.storage.hdf5 import strict

_COLUMNS = ("value", "energy", "error", "status", "seed", "file", "warnings")


@dataclass(frozen=True)
class Batch:
    """Each point has its own file in `folder`, from which it resumes unless `force` is set."""

    config: Config
    overrides: Mapping[str, Any]
    folder: Path
    threads: int | None = None
    force: bool = False
    progress: bool = False

    def scan(self, key: str, values: Sequence[Any]) -> dict[str, Any]:
        heading, points = self._run(key, values, {})
        table = self._save_table("scan", points)
        figure, (axes,) = figures.panels(1, heading["title"])
        numeric = all(isinstance(value, int | float) and abs(value) < 1e300 for value in values)
        places = list(values) if numeric else [figures.plain(str(value))[:40] for value in values]
        figures.draw_points(axes, places, points, heading["units"])
        axes.set_xlabel(figures.plain(key))
        return heading | {"key": key, "points": points, "csv": table, "plot": self._save_plot("scan", figure)}

    def converge(self, time_steps: Sequence[float]) -> dict[str, Any]:
        """With no `time_steps`, the ladder ends at the step that a run would take."""
        from mbda.jobs.ladder import SharedCasting, default_ladder, expected_orders

        settings = read_settings(self.config, self.overrides)
        problem = Problem(settings)
        shared = SharedCasting(problem)
        if not time_steps:
            with controlled(self.threads, require_one_process("a batch"), self.progress, "Ha") as control:
                time_steps = default_ladder(shared, control)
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
        heading, points = self._run("run.time_step", time_steps, seeds, shared)
        warnings = []
        for point in points:
            point["time_step"] = point["value"]
            kinds = point.pop("warning_kinds", None) or [""] * len(point["warnings"])
            # Being too large is what a ladder's steps are for.
            point["warnings"] = [
                text for kind, text in zip(kinds, point["warnings"], strict=True) if kind != "time_step"
            ]
            warnings += [f"At time step {point['time_step']:g}: {text}" for text in point["warnings"]]
        table = self._save_table("converge", points)
        good = [point for point in points if point["energy"] is not None and point["error"] is not None]
        if len(good) < 2:
            raise RunError(" ".join(["Fewer than two time steps gave an energy.", *warnings]))

        steps, energies, errors = np.array(
            [[point[key] for point in good] for key in ("time_step", "energy", "error")]
        )
        fit = extrapolate(steps, energies, errors, expected_orders(problem, steps.min()))
        if fit.p_value < POOR_FIT:
            fit = max(fit, refitted(steps, energies, errors), key=lambda one: one.p_value)
            warnings.append(
                "The energies do not follow the expected order. Use smaller time steps, or more of them."
            )
        if not fit.degrees_of_freedom:
            warnings.append(f"{len(steps)} points cannot test this fit. Add another time step.")
        figure, (axes,) = figures.panels(1, heading["title"])
        figures.draw_extrapolation(axes, good, fit, heading["units"])
        order = observed_order(steps, energies, errors)
        outcome = {
            "energy": fit.energy,
            "error": fit.error,
            "fit": {name: value for name, value in fit._asdict().items() if name not in ("energy", "error")},
            "observed_order": order and {"mean": order[0], "error": order[1]},
            "points": points,
            "warnings": warnings,
        }
        return strict(heading | outcome | {"csv": table, "plot": self._save_plot("converge", figure)})

    def _run(
        self,
        key: str,
        values: Sequence[Any],
        seeds: Mapping[Any, int],
        shared: Callable[[Control], Any] | None = None,
    ) -> tuple[dict[str, str], list[dict[str, Any]]]:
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
            with ThreadPoolExecutor(workers) as pool:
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
                while waiting := wait(futures, timeout=0.2).not_done:
                    done = len(futures) - len(waiting)
                    control.tell(Progress(f"{done} of {len(futures)} points done", done / len(futures)))
            control.raise_if_stopped()
        points = [future.result() for future in futures]
        if all(point["status"] == "refused" for point in points):
            raise InputError(points[0]["warnings"][0])
        return {"title": sound[0].title, "units": sound[0].output.units}, points

    def _point(
        self,
        key: str,
        value: Any,
        settings: Settings | Exception,
        control: Control,
        casting: Callable[[], Any] | None,
    ) -> dict[str, Any]:
        path = self.folder.resolve() / _file_name(key, value)
        point: dict[str, Any] = dict.fromkeys(_COLUMNS) | {"value": value}
        try:
            control.raise_if_stopped()
            if isinstance(settings, Exception):
                raise settings
            summary = run_settings(
                settings, path, self.force, not self.force, control, Ranks(), casting
            ).summary
        except Exception as error:  # whatever goes wrong with one point, the others keep their results
            if (result := error.result if isinstance(error, RunError) else None) is None:
                return point | {
                    "status": "refused" if isinstance(error, InputError) else "failed",
                    "warnings": [str(error) if isinstance(error, MbdaError) else f"Unexpected {error!r}"],
                }
            summary = result.summary
        return point | summary | {"file": str(path)}

    def _save_table(self, name: str, points: Sequence[dict[str, Any]]) -> str:
        table = self.folder / f"{name}.csv"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with table.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(
                    [_COLUMNS, *([_cell(point[key]) for key in _COLUMNS] for point in points)]
                )
        except OSError as error:
            raise RunError(f"Cannot write {table}: {error.strerror}.") from None
        return str(table)

    def _save_plot(self, name: str, figure: Any) -> str:
        figures.save(figure, self.folder / f"{name}.png")
        return str(self.folder / f"{name}.png")


def _derived_seed(seed: int | None, time_step: float) -> int:
    return int.from_bytes(sha256(f"{seed} {time_step!r}".encode()).digest()[:4], "little")


def _file_name(key: str, value: Any) -> str:
    text = f"{key}={value if isinstance(value, str) else json.dumps(value, default=str)}"
    safe = re.sub(r"[^\w.=+-]", "_", text, flags=re.ASCII)[:100]
    return f"{safe}.h5" if safe == text else f"{safe}-{sha256(text.encode()).hexdigest()[:8]}.h5"


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula is marked as text."""
    if isinstance(value, list) and all(isinstance(entry, str) for entry in value):
        value = " ".join(value)
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
    )
