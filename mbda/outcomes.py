"""What `mbda.check`, `mbda.scan` and `mbda.converge` return."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mbda.arrays import Array
from mbda.report.outcomes import convergence_text, overview_text, scan_text
from mbda.result import Result, units_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mbda.analysis.extrapolate import Fit


class Outcome(ABC):
    """A command's outcome, in atomic units. Each key of its JSON is an attribute, but `plot`, which draws."""

    warnings: list[str]

    def __init__(self, summary: Mapping[str, Any]) -> None:
        self._summary = dict(summary)
        vars(self).update({key: value for key, value in self.summary.items() if key != "plot"})

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    @property
    def summary(self) -> dict[str, Any]:
        """What the command prints with --json."""
        return copy.deepcopy(self._summary)

    @abstractmethod
    def report(self, units: str | None = None) -> str:
        """Return what the command prints, with energies in `units`."""

    @abstractmethod
    def plot(self, units: str | None = None) -> Figure:
        """Draw the outcome as a Matplotlib figure."""

    def __repr__(self) -> str:
        return self.report()


class Check(Outcome):
    """What would be run. Its plot is of the potential, along the first few coordinates."""

    def __init__(
        self, summary: Mapping[str, Any], cuts: Callable[[], dict[str, tuple[Array, Array]]]
    ) -> None:
        super().__init__(summary)
        self._cuts = cuts

    def report(self, units: str | None = None) -> str:
        return overview_text(self._summary)

    def plot(self, units: str | None = None) -> Figure:
        from mbda.report.figures import cuts_figure

        return cuts_figure(self.title, self._cuts(), units_for(units or self.units))


class _Points(Outcome):
    def __init__(self, summary: Mapping[str, Any], results: Sequence[Result | None]) -> None:
        super().__init__(summary)
        self.results = list(results)  # None for a point that did not start
        self.values = [point["value"] for point in self.points]

    @property
    def energies(self) -> Array:
        """The energy of each point, or NaN for one that has none."""
        return np.array([point["energy"] for point in self.points], dtype=float)

    @property
    def errors(self) -> Array:
        """The error of each point's energy, or NaN for one that has none."""
        return np.array([point["error"] for point in self.points], dtype=float)


class Scan(_Points):
    """One run for each value of a key."""

    def report(self, units: str | None = None) -> str:
        return scan_text(self._summary, units_for(units or self.units))

    def plot(self, units: str | None = None) -> Figure:
        from mbda.report.scan_figures import scan_figure

        return scan_figure(self._summary, units_for(units or self.units))


class Convergence(_Points):
    """The `energy` at zero time step, from a ladder of runs."""

    energy: float
    error: float

    def __init__(self, summary: Mapping[str, Any], results: Sequence[Result | None], fit: Fit) -> None:
        super().__init__(summary, results)
        self._fit = fit

    def fitted(self, time_steps: Array) -> Array:
        """Return the energies that the fit gives at (n,) time steps."""
        return self._fit.at(np.asarray(time_steps, dtype=float))

    def report(self, units: str | None = None) -> str:
        return convergence_text(self._summary, units_for(units or self.units))

    def plot(self, units: str | None = None) -> Figure:
        from mbda.report.scan_figures import extrapolation_figure

        return extrapolation_figure(self._summary, self._fit, units_for(units or self.units))
