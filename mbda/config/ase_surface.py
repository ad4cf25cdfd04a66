"""Any calculator of the Atomic Simulation Environment as a batched surface."""

from typing import Any

import numpy as np

from mbda.arrays import Array
from mbda.config.batched import Batched
from mbda.errors import InputError


def from_ase(atoms: Any) -> Batched:
    """Make a surface of an `ase.Atoms` and its calculator, for use as `system.potential`.

    The config gives the masses and the start, with its particles in the order of these atoms.
    """
    if not (hasattr(atoms, "get_potential_energy") and getattr(atoms, "calc", None) is not None):
        raise InputError("mbda.from_ase: takes an ase.Atoms with a calculator, as after atoms.calc = EMT().")
    from ase.units import Bohr, Hartree

    own = atoms.copy()
    own.calc, own.constraints = atoms.calc, []

    def energy(positions: Array) -> float:
        own.positions = positions * Bohr
        return float(own.get_potential_energy()) / Hartree

    def ase_calculator(geometries: Array) -> Array:
        return np.array(list(map(energy, geometries)))

    return Batched(ase_calculator, thread_safe=False, elements=tuple(own.get_chemical_symbols()))
