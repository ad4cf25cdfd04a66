"""Units for input and for reports. Everything in between is in atomic units."""

import math
from typing import NamedTuple


class Unit(NamedTuple):
    """A unit of energy, length, mass, force, angle, voltage or magnetic field."""

    dimension: str
    name: str
    si_factor: float = 1.0
    codata: str = ""  # the atomic unit's size, in the unit that si_factor leads to

    @property
    def size(self) -> float:
        """The size of this unit in atomic units."""
        if not self.codata:
            return self.si_factor
        from scipy.constants import value

        return self.si_factor / value(self.codata)

    def show(self, atomic: float, spec: str) -> str:
        """Format a value that is in atomic units in this unit, followed by its name."""
        return self.after(format(atomic / self.size, spec))

    def after(self, number: str) -> str:
        """Return `number` followed by the name of this unit, unless it is bare."""
        return f"{number} {self.name}" if self.dimension else number


_EV, _BOHR, _HERTZ = "Hartree energy in eV", "Bohr radius", "hartree-hertz relationship"
_KELVIN, _JOULE, _REST = (
    "hartree-kelvin relationship",
    "Hartree energy",
    "electron mass energy equivalent in MeV",
)
_TESLA, _NEWTON = "atomic unit of mag. flux density", "atomic unit of force"
_MOLE, _CALORIE = 6.02214076e23, 4.184  # both by definition
_SPELLINGS = {
    Unit("energy", "Ha"): ("hartree",),
    Unit("energy", "mHa", 1e-3): (),
    Unit("energy", "Ry", 0.5): ("rydberg",),
    Unit("energy", "meV", 1e-3, _EV): (),
    Unit("energy", "eV", 1, _EV): (),
    Unit("energy", "keV", 1e3, _EV): (),
    Unit("energy", "MeV", 1e6, _EV): (),
    Unit("energy", "GeV", 1e9, _EV): (),
    Unit("energy", "cm^-1", 100, "hartree-inverse meter relationship"): ("cm-1", "1/cm", "cm\u207b\u00b9"),
    Unit("energy", "kcal/mol", 1e3 * _CALORIE / _MOLE, _JOULE): (),
    Unit("energy", "kJ/mol", 1e3 / _MOLE, _JOULE): (),
    Unit("energy", "J", 1, _JOULE): ("joule",),
    Unit("energy", "aJ", 1e-18, _JOULE): (),
    Unit("energy", "K", 1, _KELVIN): ("kelvin",),
    Unit("energy", "mK", 1e-3, _KELVIN): (),
    Unit("energy", "uK", 1e-6, _KELVIN): ("\u00b5K", "\u03bcK"),
    Unit("energy", "nK", 1e-9, _KELVIN): (),
    Unit("energy", "Hz", 1, _HERTZ): (),
    Unit("energy", "kHz", 1e3, _HERTZ): (),
    Unit("energy", "MHz", 1e6, _HERTZ): (),
    Unit("energy", "GHz", 1e9, _HERTZ): (),
    Unit("energy", "THz", 1e12, _HERTZ): (),
    Unit("length", "bohr"): ("a0",),
    Unit("length", "angstrom", 1e-10, _BOHR): ("angstroms", "\u00e5ngstr\u00f6m", "\u00c5"),
    Unit("length", "m", 1, _BOHR): (),
    Unit("length", "cm", 1e-2, _BOHR): (),
    Unit("length", "um", 1e-6, _BOHR): ("\u00b5m", "\u03bcm"),
    Unit("length", "nm", 1e-9, _BOHR): (),
    Unit("length", "pm", 1e-12, _BOHR): (),
    Unit("length", "fm", 1e-15, _BOHR): (),
    Unit("mass", "m_e"): ("me",),
    Unit("mass", "amu", 1, "electron mass in u"): ("u", "Da", "dalton"),
    Unit("mass", "m_p", 1, "electron-proton mass ratio"): (),
    Unit("mass", "MeV/c^2", 1, _REST): ("MeV/c2", "MeV/c\u00b2"),
    Unit("mass", "GeV/c^2", 1e3, _REST): ("GeV/c2", "GeV/c\u00b2"),
    Unit("force", "N", 1, _NEWTON): ("newton",),
    Unit("force", "mdyn", 1e-8, _NEWTON): (),
    Unit("angle", "deg", math.pi / 180): ("degrees",),
    Unit("angle", "rad"): ("radians",),
    Unit("voltage", "V", 1, _EV): ("volt",),
    Unit("voltage", "mV", 1e-3, _EV): (),
    Unit("voltage", "kV", 1e3, _EV): (),
    Unit("voltage", "MV", 1e6, _EV): (),
    Unit("magnetic field", "T", 1, _TESLA): ("tesla",),
    Unit("magnetic field", "mT", 1e-3, _TESLA): (),
    Unit("magnetic field", "gauss", 1e-4, _TESLA): (),
}
BARE = Unit("", "none")  # of a number that is shown or read as it is
UNITS = {spelling: unit for unit, others in _SPELLINGS.items() for spelling in (unit.name, *others)}

# Letter case is free, except where it could turn milli into mega.
_BY_LOWER_CASE = {spelling.lower(): unit for spelling, unit in UNITS.items()} | {
    "mev": UNITS["meV"],
    "mv": UNITS["mV"],
}
_MILLI_OR_MEGA = ("mev", "mv", "mk", "mhz", "mt", "mev/c^2", "mev/c2", "mev/c\u00b2")


def find_unit(word: str) -> Unit | None:
    return UNITS.get(word) or (None if is_ambiguous(word) else _BY_LOWER_CASE.get(word.lower()))


def is_ambiguous(word: str) -> bool:
    """Return whether the letter case of `word` leaves it open between milli and mega."""
    if word in UNITS or word.lower() not in _MILLI_OR_MEGA:
        return False
    return word[0] != _BY_LOWER_CASE[word.lower()].name[0]


def unit_names(dimension: str | None) -> list[str]:
    return [unit.name for unit in _SPELLINGS if dimension in (None, unit.dimension)]


def named(name: str) -> Unit:
    """Return the unit with a name that settings and summaries hold."""
    return BARE if name == BARE.name else UNITS[name]


def speed_of_light() -> float:
    """Return c, and so hbar c, in atomic units."""
    return UNITS["MeV"].size ** 0.5 / UNITS["MeV/c^2"].size ** 0.5
