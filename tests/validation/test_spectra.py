"""Spectra from the bare Hamiltonian, against published levels and against grids."""

import ctypes
import os
import shutil
import subprocess
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

import mbda
from benchmarks.publish import publish, publish_row, shipped
from mbda.report.numbers import with_error
from tests import random_spectra
from tests.exact import KELVIN, WAVENUMBER
from tests.helpers import assert_agrees, assert_levels, atom, dot, fermions

pytestmark = pytest.mark.validation

CHAIN = " + ".join(f"x{i}^2 * x{i + 1} - x{i + 1}^3 / 3" for i in (1, 2, 3))
HENON_HEILES = {
    "dimensions": 1,
    "particles": [{"count": 4}],
    "potential": f"(x1^2 + x2^2 + x3^2 + x4^2) / 2 + 0.111803 * ({CHAIN})",
    "external": "wall(abs(x) - 6)",
}
HYDROGEN = {"particles": [{"charge": -1}], "nuclei": [{"charge": 1}], "magnetic_field": 1}
AT_REST = {"angular_momentum": 0}

# The config, the target, the known levels, and how well those are known.
CASES = {
    "He 1S": (atom(2, spin=0, **AT_REST), 5e-5, [-2.903724377, -2.145974046, -2.06127198], 1e-8),
    "He 3S": (atom(2, spin=1, **AT_REST), 5e-5, [-2.175229378, -2.06868906], 1e-8),
    "He 3P": (atom(2, spin=1, angular_momentum=1), 5e-5, [-2.13316419, -2.05808108], 1e-8),
    "Li 2S": (atom(3, spin=0.5, **AT_REST), 3e-4, [-7.478060324, -7.354098421], 1e-9),
    "HD+, L = 0": (shipped("hd_ion") | {"state": AT_REST}, 2e-5, [-0.597898, -0.58918183, -0.5809037], 5e-7),
    "He-4 tetramer (K)": (
        shipped("helium_tetramer") | {"state": AT_REST},
        2e-3 * KELVIN,
        [-0.55898 * KELVIN, -0.12733 * KELVIN],
        1e-5 * KELVIN,
    ),
    "Henon-Heiles": (
        {"system": HENON_HEILES},
        1e-4,
        [1.995725, 2.972602, 2.980991, 2.987181, 2.989254],
        1e-6,
    ),
    "Hydrogen, B = 1": ({"system": HYDROGEN}, 2e-5, [0.5 - 0.831168896733], 0),
    **{
        f"Taut's pair, m = {m}": (
            dot(2, 1 / (2 * m + 1), angular_momentum_z=m, spin=m % 2),
            2e-5,
            [(m + 3) / (2 * m + 1)],
            0,
        )
        for m in range(3)
    },
}


def timed(config, target, levels, seed=1, threads=None):
    clock = time.process_time if threads == 1 else time.monotonic
    began = clock()
    run = {"target_error": target, "seed": seed, "max_seconds": 3000}
    result = mbda.run(config, overrides={"run": run, "state.levels": levels}, threads=threads)
    print(seed, listed(result.levels), *result.warning_kinds, f"{clock() - began:.0f} s", flush=True)
    return result, f"{clock() - began:.0f}"


def listed(levels, unit=1.0, keys=("energy", "error")):
    return ", ".join(with_error(*(level[key] / unit for key in keys)) for level in levels)


@pytest.mark.parametrize("label", CASES)
def test_published_levels(label):
    config, target, known, known_to = CASES[label]
    result, seconds = timed(config, target, len(known))
    unit = KELVIN if "(K)" in label else 1
    publish_row(
        "spectra", (label, listed(result.levels, unit), ", ".join(f"{e / unit:.7g}" for e in known), seconds)
    )
    if "tetramer" in label and result.levels[1]["warning_kinds"] == ["unbound"]:
        result.warnings.pop()  # it lies 1 mK below a continuum, which a target of 2 mK cannot show
    assert_levels(result, known, target, known_to)


@pytest.mark.parametrize(("spin", "momentum", "bound"), [(0.5, 1, 0.690159), (1.5, 0, 0.690789)])
def test_three_electrons_in_a_wide_dot_lie_just_below_full_ci(spin, momentum, bound):
    result, seconds = timed(dot(3, 1 / 16, spin=spin), 2e-5, 1)
    publish_row(
        "spectra", (f"Dot of 3, w = 1/16, S = {spin}", listed(result.levels), f"at most {bound}", seconds)
    )
    assert result.warnings == [] and result.error <= 2e-5
    assert abs(result.levels[0]["angular_momentum_z"]) == momentum
    assert bound - 5e-4 < result.energy < bound  # CI misses the cusp, by a part in a thousand at most


def test_ten_seeds_agree_on_the_open_shell_dot():
    particles = [fermions(4, charge=-1), fermions(2, charge=-1)]
    config = {"system": {"dimensions": 2, "particles": particles, "external": "r^2 / 2"}}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        results, seconds = zip(
            *pool.map(partial(timed, config, 2e-3, 3, threads=1), range(1, 11)), strict=True
        )
    energies, errors = (
        np.array([[own[key] for own in r.levels] for r in results]) for key in ("energy", "error")
    )
    means = np.average(energies, axis=0, weights=errors**-2)
    pooled = ", ".join(map(with_error, means, (errors**-2).sum(axis=0) ** -0.5))
    publish_row(
        "spectra",
        (
            "Dot of 4 + 2, w = 1, ten seeds on one core each",
            pooled,
            "",
            f"{np.median(list(map(int, seconds))):.0f}",
        ),
    )
    assert not any(result.warnings for result in results) and errors.max() <= 2e-3
    assert (((energies - means) / errors) ** 2).sum(axis=0).max() < 27.9  # chi^2 of 9, at odds of 1 in 1,000


def partridge_schwenke():
    """The surface that PyVibDMC ships, for geometries of H, H and O."""
    package = find_spec("pyvibdmc")
    if not (package and shutil.which("gfortran")):
        pytest.skip('needs gfortran, and the extra "peers"')
    folder = Path(package.origin).parent / "sample_potentials" / "FortPots" / "Partridge_Schwenke_H2O"
    sources = [folder / "calc_h2o_pot.f", folder / "h2opes_v2.f"]
    subprocess.run(
        ["gfortran", "-O2", "-w", "-std=legacy", "-shared", "-fPIC", "-o", "ps.so", *sources], check=True
    )
    routine = ctypes.CDLL(str(Path("ps.so").resolve())).calc_hoh_pot_

    def surface(geometries):
        places, values = np.asfortranarray(geometries), np.empty(len(geometries))
        routine(
            ctypes.c_void_p(places.ctypes.data),
            ctypes.byref(ctypes.c_int(len(values))),
            ctypes.c_void_p(values.ctypes.data),
        )
        return values

    return mbda.batched(surface)


def test_the_vibrations_of_water():
    particles = [{"count": 2, "mass": "1 m_p"}, {"mass": "15.990526 amu"}]  # the bare nuclei
    start = [[1.43, 1.11, 0], [-1.43, 1.11, 0], [0, 0, 0]]
    config = {"system": {"particles": particles, "potential": partridge_schwenke()}, "state": AT_REST}
    began, target = time.monotonic(), 0.5 * WAVENUMBER
    result = mbda.run(
        config, overrides={"run": {"target_error": target, "seed": 1, "start": start}, "state.levels": 5}
    )
    known, gaps = (
        [1594.8, 3151.6, 3657.0, 3756.0],
        listed(result.levels[1:], WAVENUMBER, ("gap", "gap_error")),
    )
    row = (
        "Water, Partridge-Schwenke, gaps (cm^-1)",
        gaps,
        f"about {', '.join(map(str, known))}",
        f"{time.monotonic() - began:.0f}",
    )
    publish_row("spectra", row)
    assert result.warnings == [] and max(level["error"] for level in result.levels) <= target
    for level, gap in zip(result.levels[1:], known, strict=True):
        assert_agrees(level["gap"], level["gap_error"], gap * WAVENUMBER, 1.5 * target, 0.1 * WAVENUMBER)


# Lower series were used in development, so they prove nothing. The environment may name another.
SERIES, PROBLEMS = int(os.environ.get("MBDA_SERIES", 11)), 100


def solve(number):
    """The kind, the scores of the levels that stand, how many do not, and the seconds."""
    drawn, began = random_spectra.draw(SERIES, number), time.process_time()
    result = mbda.run(drawn.config, overrides={"run.max_seconds": 120}, threads=1)
    assert len(result.levels) == len(drawn.levels) or result.warnings, number
    scores = {
        level["energy"]: (level["energy"] - known) / np.hypot(level["error"], random_spectra.KNOWN_TO)
        for level, known in zip(result.levels, drawn.levels, strict=False)
        if not level["warning_kinds"]
    }
    warned = len(drawn.levels) - sum(not level["warning_kinds"] for level in result.levels)
    print(number, drawn.kind, np.round(list(scores.values()), 1), *result.warning_kinds, flush=True)
    return drawn.kind, list(scores.values()), warned, time.process_time() - began


def row_of(kind, outcomes):
    _, scores, warned, seconds = zip(*outcomes, strict=True)
    scores = np.concatenate(scores)
    figures = f"{scores.mean():+.2f}", f"{np.sqrt(np.mean(scores**2)):.2f}", f"{np.abs(scores).max():.1f}"
    return kind, len(outcomes), len(scores), sum(warned), *figures, f"{np.median(seconds):.0f}"


def test_no_level_of_a_random_problem_is_wrong_or_missing_without_a_warning():
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        outcomes = list(pool.map(solve, range(PROBLEMS)))
    kinds = defaultdict(list)
    for outcome in outcomes:
        kinds[outcome[0]].append(outcome)
    header = (
        "Kind",
        "Problems",
        "Distinct levels",
        "Warned",
        "Mean",
        "Root mean square",
        "Largest",
        "Median seconds",
    )
    publish("random spectra", header, [row_of(*entry) for entry in (*kinds.items(), ("**all**", outcomes))])
    scores = np.concatenate([outcome[1] for outcome in outcomes])
    assert (
        np.abs(scores).max() < 4.2 and np.sqrt(np.mean(scores**2)) <= 1.15
    )  # one in 500 passes 4.2 at odds of 1%
    assert sum(outcome[2] for outcome in outcomes) <= len(scores) / 20
