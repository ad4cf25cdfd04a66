"""One run per value of a key: scans, and ladders of time steps."""

import csv
import json
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from mbda.analysis.extrapolate import POOR_FIT, extrapolate, observed_order, orders_of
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
        figure, (axes,) = figures.panels(1, heading["title"])
        numeric = all(isinstance(value, int | float) for value in values)
        places = list(values) if numeric else [figures.plain(str(value)) for value in values]
        figures.draw_points(axes, places, points, heading["units"])
        axes.set_xlabel(figures.plain(key))
        return heading | {"key": key, "points": points} | self._save("scan", points, figure)

    def converge(self, time_steps: Sequence[float]) -> dict[str, Any]:
        """With no `time_steps`, the ladder is 4, 2 and 1 times the config's own."""
        settings = read_settings(self.config, self.overrides)
        if not time_steps:
            smallest = Problem(settings).time_step
            time_steps = [4 * smallest, 2 * smallest, smallest]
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
        heading, points = self._run("run.time_step", time_steps, seeds)
        warnings = []
        for point in points:
            point["time_step"] = point["value"]
            kinds = point.pop("warning_kinds", None) or [""] * len(point["warnings"])
            # Being too large is what a ladder's steps are for.
            point["warnings"] = [
                text for kind, text in zip(kinds, point["warnings"], strict=True) if kind != "time_step"
            ]
            warnings += [f"At time step {point['time_step']:g}: {text}" for text in point["warnings"]]
        good = [point for point in points if point["energy"] is not None and point["error"] is not None]
        if len(good) < 2:
            raise RunError(" ".join(["Fewer than two time steps gave an energy.", *warnings]))

        steps, energies, errors = np.array(
            [[point[key] for point in good] for key in ("time_step", "energy", "error")]
        )
        charges = any(group.charge for group in settings.system.particles)
        fit = extrapolate(steps, energies, errors, *orders_of(settings.method.action, charges))
        if fit.p_value < POOR_FIT:
            warnings.append(
                "The energies do not follow the expected order. Use smaller time steps, or more of them."
            )
        if not fit.degrees_of_freedom:
            warnings.append("Two points cannot test the fit. Add a third time step.")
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
        return strict(heading | outcome | self._save("converge", points, figure))

    def _run(
        self, key: str, values: Sequence[Any], seeds: Mapping[Any, int]
    ) -> tuple[dict[str, str], list[dict[str, Any]]]:
        ranks = require_one_process("a batch")
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"{key}: a value is given twice. List each once.")
        settings: list[Settings | InputError] = []
        for value in values:
            seed = {"run.seed": seeds[value]} if seeds else {}
            try:
                settings.append(read_settings(self.config, {**self.overrides, key: value, **seed}))
            except InputError as error:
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
                        self._point, key, value, entry, replace(control, threads=threads, observer=None)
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
        self, key: str, value: Any, settings: Settings | InputError, control: Control
    ) -> dict[str, Any]:
        path = self.folder.resolve() / _file_name(key, value)
        point: dict[str, Any] = dict.fromkeys(_COLUMNS) | {"value": value}
        try:
            control.raise_if_stopped()
            if isinstance(settings, InputError):
                raise settings
            summary = run_settings(settings, path, self.force, not self.force, control, Ranks()).summary
        except MbdaError as error:
            if (result := getattr(error, "result", None)) is None:
                return point | {
                    "status": "refused" if isinstance(error, InputError) else "failed",
                    "warnings": [str(error)],
                }
            summary = result.summary
        return point | summary | {"file": str(path)}

    def _save(self, name: str, points: Sequence[dict[str, Any]], figure: Any) -> dict[str, str]:
        table, image = self.folder / f"{name}.csv", self.folder / f"{name}.png"
        try:
            with table.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(
                    [_COLUMNS, *([_cell(point[key]) for key in _COLUMNS] for point in points)]
                )
        except OSError as error:
            raise RunError(f"Cannot write {table}: {error.strerror}.") from None
        figures.save(figure, image)
        return {"csv": str(table), "plot": str(image)}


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
