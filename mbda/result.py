"""What `mbda.run` and `mbda.load` return."""

from __future__ import annotations

import copy
import html
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mbda.arrays import Array
from mbda.config.reader import energy_unit
from mbda.config.values import Entry
from mbda.report.histogram import Histogram, histograms_of
from mbda.report.samples import Samples, samples_of
from mbda.report.text import layout, summary_rows
from mbda.storage import hdf5
from mbda.storage.hdf5 import Record
from mbda.storage.levels import NO_PROPERTIES, levels_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """The outcome of a run, in atomic units. Every key of the JSON summary is also an attribute."""

    energy: float | None
    error: float | None
    levels: list[dict[str, Any]]
    estimators: dict[str, dict[str, float]]
    sectors: dict[str, float]
    sign_free: bool
    mean_sign: float | None
    observables: dict[str, dict[str, float]]
    derivatives: dict[str, dict[str, float]]
    forces: dict[str, list[list[float]]] | None
    walker_steps: int
    sampling_seconds: float
    seed: int
    warnings: list[str]
    status: str

    def __init__(self, record: Record, file: Path | None) -> None:
        self._record = record
        self.file = file
        vars(self).update({**copy.deepcopy(NO_PROPERTIES), **self.summary}, levels=levels_in(self.summary))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def summary(self) -> dict[str, Any]:
        """What `mbda report --json` prints."""
        return copy.deepcopy(self._record.summary)

    @property
    def config(self) -> dict[str, Any]:
        """The config with every automatic choice filled in. `mbda.run` accepts it."""
        return copy.deepcopy(self._record.config)

    @property
    def series(self) -> dict[str, Array]:
        """The run's history: `time`, `energy`, `mean_sign` and `sector_shares` by leg, and `sector_names`."""
        return {
            name: values for name, values in self._record.series.items() if name not in ("sums", "samples")
        }

    @property
    def histograms(self) -> dict[str, Histogram]:
        """The histograms that were measured, by name."""
        return histograms_of(self._record)

    @property
    def samples(self) -> Samples | None:
        """The `positions` and `weights` that output.samples asked for, of the lowest level."""
        return samples_of(self._record)

    def plot(self, units: str | None = None) -> Figure:
        """Draw the energy trace, sector shares, reblocking and wave function; or the levels and densities."""
        from mbda.report.figures import result_figure
        from mbda.report.level_figures import spectrum_figure

        draw = spectrum_figure if "species" in self._record.summary else result_figure
        return draw(self._record, units_for(units or self.units))

    def report(self, units: str | None = None) -> str:
        """Return the summary as text, with energies in `units`: "Ha", "eV", "meV", "cm^-1" and so on."""
        return layout(self.title, summary_rows(self._record.summary, units_for(units or self.units)))

    def __repr__(self) -> str:
        return self.report()

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = summary_rows(self._record.summary, self.units)
        body = "".join(f"<tr>{cell('th', html.escape(a))}{cell('td', html.escape(b))}</tr>" for a, b in rows)
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>"


def units_for(word: str) -> str:
    """Check the name of an energy unit, and return it as mbda spells it."""
    return energy_unit(Entry(word, "units", {}))


def load(file: str | PathLike[str]) -> Result:
    """Read the result in a file, whether its run has finished, is under way or was killed."""
    return Result(hdf5.read(Path(file)), Path(file))
