"""Batched surfaces."""

import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import mbda
from mbda.config.batched import load_surface
from mbda.dmc.cloud import scatter
from mbda.dmc.guidance import ImportanceSampling
from mbda.dmc.population import Population
from mbda.dmc.walk import Walk
from tests import exact, surfaces
from tests.helpers import (
    assert_energy,
    assert_same_bits,
    command,
    command_json,
    fermions,
    long,
    problem_of,
    ranks,
    simulate,
)
from tests.surfaces import WATER_MASSES, WATER_START, trap, water

LINE = {"dimensions": 1, "potential": mbda.batched(trap)}
SHORT = {"walkers": 4096, "duration": 20, "time_step": 0.05, "steps_per_leg": 8, "start": [0]}
MORSE_IN_C = """
#include <math.h>
static double stretch;  /* as in a COMMON block, so two calls at once would spoil each other */
void morse(const double *xyz, long count, double *energies) {
    for (long n = 0; n < count; n++, xyz += 6) {
        stretch = sqrt(pow(xyz[0] - xyz[3], 2) + pow(xyz[1] - xyz[4], 2) + pow(xyz[2] - xyz[5], 2)) - 1.8;
        energies[n] = 0.2 * pow(1 - exp(-1.2 * stretch), 2);
    }
}
"""
WRAPPER = """
import ctypes, pathlib, numpy as np
library = ctypes.CDLL(str(pathlib.Path(__file__).with_name("morse.so")))
print("loaded")

def energy(geometries):
    energies = np.empty(len(geometries))
    library.morse(geometries.ctypes, ctypes.c_long(len(geometries)), energies.ctypes)
    return energies
"""


def molecule(function, **run):
    system = {"particles": [{"mass": mass} for mass in WATER_MASSES], "potential": mbda.batched(function)}
    return {"system": system, "run": {"start": WATER_START, "seed": 1, **run}}


TRIO = "((x1 - x2) * (y1 - y3) - (x1 - x3) * (y1 - y2)) * exp(-(r1^2 + r2^2 + r3^2) / 2.2)"


@pytest.mark.parametrize(
    ("system", "psi", "stride"),
    [
        ({"dimensions": 2, "particles": [fermions(2)], "external": "x / 3"}, "none", 4),
        ({"dimensions": 2, "particles": [fermions(3)]}, TRIO, 1),
        ({"dimensions": 1, "particles": [{}], "external": "x^3 / (9 + x^2)"}, "exp(-x^2 / 2.2)", 1),
    ],
    ids=["pair", "trio", "typed"],
)
def test_walkers_take_the_same_paths_as_in_the_formula(system, psi, stride, monkeypatch):
    monkeypatch.setattr(ImportanceSampling, "_affordable_images", lambda *_: 2)
    count = system["particles"][0].get("count", 1)
    formula = " + ".join(f"r{i + 1}^2 * (1 + tanh(r{i + 1}) + x{i + 1}^2) / 9" for i in range(count))

    def function(geometries):
        r = np.linalg.norm(geometries, axis=2)
        return (r**2 * (1 + np.tanh(r) + geometries[..., 0] ** 2)).sum(axis=1) / 9

    populations = []
    for potential in (formula, mbda.batched(function)):
        config = {"system": system | {"potential": potential}, "trial": {"psi": psi}}
        config["method"] = {"mirrors": "exchange" if count > 1 else "full"}
        problem = problem_of(config, run__time_step=0.02, run__steps_per_leg=6)
        label = problem.candidate_classes[0]
        populations.append(
            Population(Walk(problem, [label], problem.trial_for(label)), 4200, 1, 2, None, 3.0)
        )
        populations[-1].rules = populations[-1].rules.changed("step", stride=stride)
    typed, batched = populations
    scatter(typed), batched.become(typed)
    for _ in range(3):
        np.testing.assert_allclose(batched.advance(), typed.advance(), rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_water_with_the_automatic_trial_function_is_called_in_large_batches_near_its_start():
    sizes, bonds = [], []

    def watched(geometries):
        sizes.append(len(geometries))
        bonds.append(np.linalg.norm(geometries[:64, 1] - geometries[:64, 0], axis=1).max())
        geometries *= 0.5  # as a wrapper that converts units in place would
        return water(2 * geometries)

    result = mbda.run(molecule(watched, target_error="0.3 cm^-1"))
    assert result.trial == "auto" and np.average(sizes, weights=sizes) > 1500 and max(bonds) < 8
    assert_energy(result, exact.ENERGIES["water"], 0.3 * exact.WAVENUMBER, known_to=0.05 * exact.WAVENUMBER)


def test_single_precision_does_not_hide_that_a_molecule_is_free():
    config = molecule(lambda geometries: water(geometries.astype(np.float32)) - np.float32(76))
    assert "internal motion" in str(mbda.check(config | {"state": {"parity": {"z": "odd"}}}).notes)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.validation
def test_a_compiled_surface_from_the_command_line():
    Path("morse.c").write_text(MORSE_IN_C)
    subprocess.run(["cc", "-O0", "-shared", "-fPIC", "morse.c", "-o", "morse.so", "-lm"], check=True)
    Path("morse.py").write_text(WRAPPER)
    Path("oh.xyz").write_text("2\n\nO 0 0 0\nH 0 0 0.96\n")
    Path("oh.toml").write_text('[system]\nparticles = "oh.xyz"\n[run]\ntarget_error = 3e-7\nseed = 1')
    command("run", "oh.toml", "--potential", "morse.py:energy", "--threads", 2)
    frequency = 1.2 * (0.4 * (1 / WATER_MASSES[0] + 1 / WATER_MASSES[1])) ** 0.5
    assert_energy(mbda.load("oh.h5"), frequency / 2 - frequency**2 / 3.2, 3e-7, known_to=1e-9)


def test_threads_take_turns_and_change_no_bit_and_a_run_resumes():
    inside, most = set(), []

    def lonely(geometries):
        inside.add(threading.get_ident())
        time.sleep(0)
        most.append(len(inside))
        inside.clear()
        return trap(geometries)

    config = {"system": LINE | {"potential": mbda.batched(lonely)}, "run": SHORT | {"seed": 1}, "trial": {}}
    mbda.run(config, output="whole.h5", threads=1)
    mbda.run(config, output="parts.h5", threads=2, overrides={"run.duration": 16})
    mbda.run(config, output="parts.h5", threads=2, resume=True)
    assert max(most) == 1
    assert_same_bits("whole.h5", "parts.h5")
    with pytest.raises(mbda.InputError, match="system.surface: .*--resume cannot"):
        other = mbda.batched(lambda geometries: 1.001 * trap(geometries))
        mbda.run(config, output="parts.h5", resume=True, overrides={"system.potential": other})


def test_ranks_share_a_surface():
    Path("trap.toml").write_text(
        "trial = {}\n[system]\ndimensions = 1\n[run]\nwalkers = 2000\nduration = 20\nseed = 1"
    )
    job = ("run", "trap.toml", "--potential", f"{surfaces.__file__}:trap", "--force")
    alone = mbda.run("trap.toml", overrides={"system.potential": mbda.batched(trap)})
    assert command_json(*job, launcher=ranks(2))["energy"] == pytest.approx(alone.energy, abs=1e-10)


def raising(geometries):
    if geometries.max() > 2.5:
        raise ValueError("out of range")
    return trap(geometries)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (raising, r"raised ValueError: out of range \(test_surfaces.py, line \d+\) at x = [23]\."),
        (lambda q: np.where(q[:, 0, 0] > 2.5, np.nan, trap(q)), r"returned NaN at x = [23]\."),
        (lambda q: trap(q)[:, None], r"returned shape \(\d+, 1\)"),
        (lambda q: trap(q) * 1j, "complex128"),
    ],
    ids=["raises", "nan", "shape", "complex"],
)
def test_a_fault_ends_the_run_with_its_place(function, message):
    with pytest.raises(mbda.RunError, match=message):
        simulate(LINE | {"potential": mbda.batched(function)}, SHORT)


def test_a_late_fault_leaves_a_checkpoint_that_resumes():
    def flaky(geometries):
        if Path("out.h5").exists() and next(calls) > 300:
            raise OSError("no licence")
        return trap(geometries)

    calls, config = iter(range(10**9)), {"system": LINE, "run": SHORT | {"seed": 1}, "trial": {}}
    with pytest.raises(mbda.RunError, match="OSError: no licence"):
        mbda.run(config, output="out.h5", overrides={"system.potential": mbda.batched(flaky)})
    assert mbda.load("out.h5").status == "failed" and mbda.load("out.h5").walker_steps > 0
    mbda.run(config, output="out.h5", resume=True), mbda.run(config, output="whole.h5")
    assert_same_bits("whole.h5", "out.h5")


@pytest.mark.parametrize("depth", [1, 1e4])
def test_a_hole_is_reported(depth):
    holed = mbda.batched(lambda q: np.where(abs(q[:, 0, 0] - 3) < 0.1, -depth, trap(q)))
    try:
        result = simulate(LINE | {"potential": holed}, SHORT)
    except mbda.RunError as error:
        result = error.result
    assert result.warning_kinds[0] == "hole" and f"it is {-depth:g} Ha at x = " in result.warnings[0]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("bad.py", "FILE.py:NAME"),
        ("none.py:v", "no file"),
        ("bad.py:v", r"ZeroDivisionError.*bad.py, line 1"),
    ],
)
def test_a_surface_that_cannot_be_loaded_is_explained(option, message):
    Path("bad.py").write_text("1 / 0")
    with pytest.raises(mbda.InputError, match=message):
        load_surface(option)


def test_a_config_cannot_name_code():
    Path("evil.py").write_text("open('ran', 'w')")
    for key in ("surface", "potential"):
        with pytest.raises(mbda.InputError, match=f"system.{key}"):
            mbda.check({"system": {key: "evil.py:v"}})
    assert not Path("ran").exists()


def test_a_surface_may_return_its_own_buffer():
    buffer = np.empty(2**20)

    def reusing(geometries):
        buffer[: len(geometries)] = trap(geometries)
        return buffer[: len(geometries)]

    first, second = (simulate(LINE | {"potential": mbda.batched(own)}, SHORT) for own in (reusing, trap))
    assert (first.energy, first.images) == (second.energy, second.images)


def test_a_surface_is_only_called_on_the_thread_that_started_the_job():
    threads = set()

    def watched(geometries):
        threads.add(threading.get_ident())
        return trap(geometries)

    config = {"system": LINE | {"potential": mbda.batched(watched)}, "run": SHORT, "trial": {}}
    mbda.run(config, threads=2)
    assert len(mbda.scan(config, "run.seed", [1, 2], threads=2).energies) == 2
    assert threads == {threading.get_ident()}


FOREIGN = """
import ctypes, multiprocessing, signal, numpy as np
libc = ctypes.CDLL(None)

def one(geometry):
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    return float((geometry**2).sum() / 2)

def chatty(geometries, pools=["spawn", "fork"]):
    libc.puts(b"from C"), print("from Python")
    while pools:
        with multiprocessing.get_context(pools.pop()).Pool(1) as pool:
            pool.map_async(one, geometries[:2]).get(60)
    return (geometries**2).sum(axis=(1, 2)) / 2

def stopping(geometries):
    libc.exit(0)
"""


@pytest.fixture
def foreign():
    Path("foreign.py").write_text(FOREIGN)
    Path("trap.toml").write_text("trial = {}\n[system]\ndimensions = 1\n[run]\nduration = 5\nstart = [0]")
    return "run", "trap.toml", "--potential"


def test_a_surface_may_print_and_keep_a_pool_of_processes(foreign):
    assert command_json(*foreign, "foreign.py:chatty")["energy"] == pytest.approx(0.5, abs=0.05)


def test_the_neighbours_of_a_surface_are_found_but_hide_none_of_pythons_modules(foreign):
    Path("own").mkdir()
    Path("own/colorsys.py").write_text("raise RuntimeError")
    Path("own/beside.py").write_text("def energy(geometries):\n    return geometries[:, 0, 0] ** 2 / 2")
    Path("own/main.py").write_text("import colorsys\nfrom beside import energy")
    assert command_json(*foreign, "own/main.py:energy")["energy"] == pytest.approx(0.5, abs=0.05)


def test_a_surface_that_ends_the_process_is_a_failure(foreign):
    assert "batched(stopping) ended the program" in command(*foreign, "foreign.py:stopping", status=1)[1]


@pytest.mark.slow
def test_a_costly_surface_is_announced_and_called_sparingly():
    calls = []

    def counted(geometries):
        calls.append(len(geometries))
        return water(geometries)

    with pytest.warns(UserWarning, match="geometries, or .* each") as notes:
        result = mbda.run(molecule(counted, target_error="1 cm^-1", surface_seconds=3e-4))
    assert len(notes) == 2 and sum(calls) < 4e5
    assert_energy(result, exact.ENERGIES["water"], exact.WAVENUMBER)


@pytest.mark.filterwarnings("ignore:.*geometries, or")
@pytest.mark.parametrize("runs", [False, long(True)])
def test_a_calculator_of_ase(runs):
    from ase import Atoms, units
    from ase.calculators.morse import MorsePotential

    depth, range_, bond = 5 / units.Hartree, 2.2, 1 / units.Bohr
    surface = mbda.from_ase(Atoms("OH", calculator=MorsePotential(epsilon=5, r0=1, rho0=range_)))
    start = [[0, 0, 0], [0, 0, bond]]
    assert surface(np.array([start])) == pytest.approx(-depth)
    system = {"particles": [{"mass": mass} for mass in WATER_MASSES], "potential": surface}
    with pytest.raises(mbda.InputError, match="takes 2 atoms"):
        mbda.check({"system": system})
    with pytest.raises(mbda.InputError, match="O H. List the same atoms, in the same order"):
        mbda.check({"system": system | {"particles": [{"mass": "D"}, {"mass": 29000}]}})
    if runs:
        system["particles"] = system["particles"][:2]
        result = mbda.run({"system": system, "run": {"start": start, "target_error": 5e-6, "seed": 1}})
        frequency = range_ / bond * (2 * depth * (1 / WATER_MASSES[0] + 1 / WATER_MASSES[1])) ** 0.5
        assert_energy(result, frequency / 2 - frequency**2 / (16 * depth) - depth, 5e-6)


def test_without_posix_there_is_a_message(monkeypatch):
    monkeypatch.delattr(signal, "SIGALRM")
    with pytest.raises(mbda.InputError, match="WSL"):
        mbda.run({})
