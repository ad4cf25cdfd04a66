"""Bare Hamiltonians with nothing but a target error. Each run also writes its row in docs/validation.md."""

import math

import pytest

from benchmarks.publish import publish_row, shipped
from mbda.report.numbers import with_error
from tests.exact import ENERGIES, KELVIN, MEV, WAVENUMBER
from tests.helpers import timed

pytestmark = pytest.mark.validation

MILLIKELVIN = KELVIN / 1000
UNITS = {1: "", MILLIKELVIN: " (mK)", WAVENUMBER: " (cm⁻¹)", MEV: " (meV)"}

# The target, the unit shown, and how far the known value may be from that of the config's Hamiltonian.
SYSTEMS = {
    "ortho_helium": (3e-5, 1, 0),
    "helium_2_3P": (3e-5, 1, 0),
    "h2_singlet": (3e-5, 1, 0),
    "positronium_molecule": (3e-5, 1, 0),
    "lithium": (1e-4, 1, 0),
    "beryllium": (5e-4, 1, 0),
    "lithium_hydride": (5e-4, 1, 0),
    "hd_ion": (2e-5, 1, 0),
    "helium_trimer": (0.3, MILLIKELVIN, 0.3),
    "helium_tetramer": (1.5, MILLIKELVIN, 1),
    "water": (0.2, WAVENUMBER, 0.05),
    "mos2_trion": (0.02, MEV, 0),
    "double_well": (1e-5, 1, 0),
    "mexican_hat": (1e-5, 1, 0),
}


def bare(name, target, **overrides):
    config = {key: table for key, table in shipped(name).items() if key not in ("trial", "method")}
    return timed(config | {"run": {"target_error": target, "seed": 1}}, **overrides)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_bare_hamiltonian_reaches_its_target(name):
    target, unit, allowance = SYSTEMS[name]
    result = bare(name, target * unit)
    if name in ENERGIES:
        known, doubt, shown = ENERGIES[name], 0.0, f"{ENERGIES[name] / unit:.9g}"
    else:  # no published value is as accurate, so it is set against a walk with no trial function
        plain = bare(name, 4 * target * unit, **{"trial.psi": "none"})
        known, doubt = plain.energy, plain.error
        shown = f"{with_error(known / unit, doubt / unit)}, with none"
    energies = (result.energy, result.error), result.variational_energy.values()
    cells = [with_error(value / unit, error / unit) for value, error in energies]
    publish_row("automatic", (name + UNITS[unit], f"{target:g}", *cells, shown, f"{result.seconds:.0f}"))

    assert result.warnings == [] and result.trial == "auto" and 0 < result.error <= target * unit
    assert abs(result.energy - known) <= 4 * math.hypot(result.error, doubt) + allowance * unit
    assert result.variational_energy["mean"] > known - 4 * math.hypot(
        result.variational_energy["error"], doubt
    )
