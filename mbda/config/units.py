"""Units for input and for reports. Everything in between is in atomic units."""

import math
from typing import NamedTuple


class Unit(NamedTuple):
    dimension: str
    name: str
    si_factor: float = 1.0
    codata: str = ""  # the atomic unit's size, in the unit that si_factor leads to

    @property
    def size(self) -> float:
        """One of this unit, in atomic units."""
        if not self.codata:
            return self.si_factor
        from scipy.constants import value

        return self.si_factor / value(self.codata)


_EV, _BOHR = "Hartree energy in eV", "Bohr radius"
_SPELLINGS = {
    Unit("energy", "Ha"): ("hartree",),
    Unit("energy", "mHa", 1e-3): (),
    Unit("energy", "Ry", 0.5): ("rydberg",),
    Unit("energy", "eV", 1, _EV): (),
    Unit("energy", "meV", 1e-3, _EV): (),
    Unit("energy", "cm^-1", 100, "hartree-inverse meter relationship"): ("cm-1", "1/cm", "cm\u207b\u00b9"),
    Unit("energy", "K", 1, "hartree-kelvin relationship"): ("kelvin",),
    Unit("length", "bohr"): ("a0",),
    Unit("length", "angstrom", 1e-10, _BOHR): ("angstroms", "\u00e5ngstr\u00f6m", "\u00c5"),
    Unit("length", "nm", 1e-9, _BOHR): (),
    Unit("length", "pm", 1e-12, _BOHR): (),
    Unit("mass", "m_e"): ("me",),
    Unit("mass", "amu", 1, "electron mass in u"): ("u", "Da", "dalton"),
    Unit("mass", "m_p", 1, "electron-proton mass ratio"): (),
    Unit("angle", "deg", math.pi / 180): ("degrees",),
}
UNITS = {spelling: unit for unit, others in _SPELLINGS.items() for spelling in (unit.name, *others)}
_BY_LOWER_CASE = {spelling.lower(): unit for spelling, unit in UNITS.items()}


def find_unit(word: str) -> Unit | None:
    # Letter case is free, except that MeV is not meV.
    return None if word == "MeV" else _BY_LOWER_CASE.get(word.lower())


def unit_names(dimension: str | None) -> list[str]:
    return [unit.name for unit in _SPELLINGS if dimension in (None, unit.dimension)]
