"""A level's observables, derivatives and forces, as text, tables and plots show them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from mbda.config.units import BARE, Unit, named
from mbda.report.numbers import scaled, with_error


class Shown(NamedTuple):
    """One number, in atomic units."""

    label: str  # which the components of a force share
    column: str
    mean: float | None
    error: float | None
    unit: Unit
    is_doubted: bool

    @property
    def digits(self) -> str:
        return (
            "0"
            if self.mean == self.error == 0
            else with_error(scaled(self.mean, self.unit.size), scaled(self.error, self.unit.size))
        )


def shown_properties(level: Mapping[str, Any], summary: Mapping[str, Any], units: str) -> Iterator[Shown]:
    """Yield those of a level, or of a whole summary, with energies in `units`."""
    energy, length = named(units), length_unit(summary, units)
    for section, label in (("observables", "<{}>"), ("derivatives", "{}")):
        for name, own in (level.get(section) or {}).items():
            unit = _unit(own.get("units"), energy)
            yield Shown(
                label.format(name), name, own["mean"], own["error"], unit, bool(own.get("warning_kinds"))
            )
    if forces := level.get("forces"):
        unit = (
            Unit("force", f"{energy.name}/{length.name}", energy.size / length.size)
            if energy.dimension and length.dimension
            else BARE
        )
        for i, k in product(range(len(forces["mean"])), range(len(forces["mean"][0]))):
            numbers = forces["mean"][i][k], forces["error"][i][k]
            yield Shown(
                f"Force on nucleus {i + 1}",
                f"force_{i + 1}_{'xyz'[k]}",
                *numbers,
                unit,
                bool(forces["warning_kinds"]),
            )


def joined_text(components: Sequence[Shown]) -> str:
    return components[0].unit.after(", ".join(own.digits for own in components))


def length_unit(summary: Mapping[str, Any], units: str) -> Unit:
    """Return the unit in which a summary's lengths are shown."""
    return named(summary.get("length_units") or ("bohr" if named(units).dimension else units))


def _unit(text: str | None, energy: Unit) -> Unit:
    from mbda.config.values import Entry  # which brings NumPy, that `mbda --help` does without

    if text is None:
        return Unit("any", "a.u.") if energy.dimension else BARE
    return energy if text == "energy" else Entry(text, "units", {}).compound_unit()
