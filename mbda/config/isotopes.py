"""Elements and isotopes by name. Their masses are those of the periodictable package."""

import re
from typing import NamedTuple

from mbda.config.units import UNITS

_HYDROGENS = {"D": 2, "T": 3}
_SPELLINGS = (r"\[?(?P<count>\d{0,3})(?P<symbol>[a-z]{1,2})\]?", r"(?P<symbol>[a-z]{1,2})-(?P<count>\d{1,3})")


class Isotope(NamedTuple):
    """An isotope with its nuclear charge and its mass, in atomic units."""

    name: str  # the element's, for its commonest isotope
    element: str
    charge: int
    mass: float  # of the neutral atom


def find_isotope(word: str) -> Isotope | None:
    """Return the isotope that a word such as O, o, 8, 18O, O-18, D or T names, or None."""
    from periodictable import elements

    known = {
        key: element for element in elements if element.number for key in (element.symbol, element.number)
    }
    found = next(
        filter(None, (re.fullmatch(form, word, re.IGNORECASE | re.ASCII) for form in _SPELLINGS)), None
    )
    if found:
        symbol, count = found["symbol"].capitalize(), int(found["count"] or 0)
        element = known.get("H" if symbol in _HYDROGENS and not count else symbol)
        count = count or _HYDROGENS.get(symbol, 0)
    else:
        element, count = known.get(int(float(word)) if re.fullmatch(r"[0-9]{1,3}(\.0*)?", word) else 0), 0
    if element is None or (count and count not in element.isotopes):
        return None
    usual = max(element, key=lambda one: (one.abundance or 0, -abs(one.isotope - element.mass))).isotope
    heavy = next((name for name, own in _HYDROGENS.items() if (element.number, count) == (1, own)), None)
    name = element.symbol if count in (0, usual) else heavy or f"{count}{element.symbol}"
    return Isotope(name, element.symbol, element.number, element[count or usual].mass * UNITS["amu"].size)
