"""What `mbda.run` and `mbda.load` return."""

from __future__ import annotations

import copy
import html
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mbda.arrays import Array
from mbda.config.reader import energy_unit
from mbda.config.values import Entry
from mbda.report.text import layout, summary_rows
from mbda.storage.hdf5 import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Histogram:
    """Densities on a grid of `axes`, integrated over all other coordinates."""

    axes: tuple[str, ...]
    edges: tuple[Array, ...]
    psi: Array  # over the whole space; it integrates to 1 over the domain
    psi_sectors: dict[str, Array]  # on the domain; each integrates to its sector's share
    psi_squared: Array | None  # integrates to 1; measured only by forward walking

    @property
    def centres(self) -> tuple[Array, ...]:
        return tuple((edges[1:] + edges[:-1]) / 2 for edges in self.edges)

    def __repr__(self) -> str:
        return f"<Histogram over {', '.join(self.axes)} with {self.psi.shape} bins>"


class Result:
    """The outcome of a run, in atomic units. Every key of the JSON summary is also an attribute."""

    energy: float | None
    error: float | None
    estimators: dict[str, dict[str, float]]
    sectors: dict[str, float]
    sign_free: bool
    mean_sign: float | None
    observables: dict[str, dict[str, float]]
    walker_steps: int
    sampling_seconds: float
    seed: int
    warnings: list[str]
    status: str

    def __init__(self, record: Record, file: Path | None) -> None:
        self._record = record
        self.file = file
        vars(self).update(self.summary)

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
        """One entry per leg of `time`, `energy`, `mean_sign` and `sector_shares`; and `sector_names`."""
        return {name: values for name, values in self._record.series.items() if name != "sums"}

    @property
    def histograms(self) -> dict[str, Histogram]:
        return {
            name: Histogram(
                axes=tree["axes"],
                edges=tuple(tree["edges"][str(i)] for i in range(len(tree["axes"]))),
                psi=tree["psi"],
                psi_sectors=dict(zip(tree["sector_names"], tree["psi_sectors"], strict=True)),
                psi_squared=tree.get("psi_squared"),
            )
            for name, tree in self._record.histograms.items()
        }

    def plot(self, units: str | None = None) -> Figure:
        """The energy trace, sector shares, reblocking and wave function."""
        from mbda.report.figures import result_figure

        return result_figure(self, self._units(units))

    def report(self, units: str | None = None) -> str:
        """The summary as text, with energies in `units`: "Ha", "eV", "meV", "cm^-1" and so on."""
        return layout(self.title, summary_rows(self._record.summary, self._units(units)))

    def _units(self, units: str | None) -> str:
        return energy_unit(Entry(units or self.units, "units", {}))

    def __repr__(self) -> str:
        return self.report()

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = summary_rows(self._record.summary, self.units)
        body = "".join(f"<tr>{cell('th', html.escape(a))}{cell('td', html.escape(b))}</tr>" for a, b in rows)
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>"
