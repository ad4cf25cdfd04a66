"""What many tests share: small systems, a strict comparison, and the command line as a real process."""

import json
import os
import re
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pytest

import mbda
from mbda.config.reader import read_settings
from mbda.problem import Problem

CASES = Path(__file__).parent / "fixtures" / "cases"
OSCILLATOR = {"dimensions": 1, "potential": "x^2 / 2"}
PLANAR_PAIR = {
    "system": {"dimensions": 2, "particles": [{"mass": 2, "charge": 1}, {"mass": 2, "charge": -1}]}
}


def long(*values):
    """Parameters that only `make validate` runs."""
    return pytest.param(*values, marks=pytest.mark.validation)


def electrons(exchange="antisymmetric", **more):
    return [{"count": 2, "charge": -1, "exchange": exchange, **more}]


def fermions(count, **more):
    return {"count": count, "exchange": "antisymmetric" if count > 1 else "none", **more}


def atom(count, **state):
    """A neutral atom whose electrons have a spin."""
    particles = [{"name": "e", "count": count, "charge": -1, "spin": 0.5}]
    return {"system": {"particles": particles, "nuclei": [{"charge": count}]}, "state": state}


def dot(count, w, **state):
    particles = [{"count": count, "charge": -1, "spin": 0.5}]
    return {
        "system": {"dimensions": 2, "particles": particles, "external": f"{w**2 / 2} * r^2"},
        "state": state,
    }


def hydrogen_molecule(distance):
    nuclei = [{"charge": 1, "position": [0, 0, f"{sign}R / 2"]} for sign in "-+"]
    return {"system": {"particles": electrons("symmetric"), "nuclei": nuclei}, "parameters": {"R": distance}}


def in_a_field(config):
    """Electrons in an electric field of zero. The energy's curvature in it is minus the polarisability."""
    derivatives = {"curvature": {"of": "parameters.F", "order": 2}}
    return config | {
        "system": config["system"] | {"external": "F * z"},
        "parameters": {"F": 0},
        "derivatives": derivatives,
    }


def dotted(overrides):
    """Keyword arguments such as run__seed, as keys of a config."""
    return {key.replace("__", "."): value for key, value in overrides.items()}


def problem_of(config, **overrides):
    return Problem(read_settings(config, dotted(overrides)))


def simulate(system, run=None, **sections):
    """A short seeded run that writes no file. It has no trial function unless one is asked for."""
    run = {"walkers": 8192, "duration": 100, "seed": 1} | (run or {})
    return mbda.run({"system": system, "run": run, "trial": {}, **sections}, threads=1)


def timed(config, **overrides):
    """A run whose result also has its wall time, as `seconds`."""
    began = time.monotonic()
    result = mbda.run(config, overrides=overrides)
    result.seconds = time.monotonic() - began
    return result


def until(error, **run):
    """A [run] that goes on to this error. That of a short run of fixed length scatters by a third."""
    return {"duration": None, "target_error": error} | run


def assert_agrees(value, error, exact, largest_error, known_to=0):
    assert 0 < error <= largest_error
    assert abs(value - exact) <= 4 * error + known_to, f"{value} +- {error} is not {exact}"


def assert_energy(result, exact, largest_error, known_to=0):
    assert result.warnings == []
    assert_agrees(result.energy, result.error, exact, largest_error, known_to)


def assert_levels(result, exact, largest_error, known_to=0):
    assert result.warnings == []
    for level, energy in zip(result.levels, exact, strict=True):
        assert_agrees(level["energy"], level["error"], energy, largest_error, known_to)


def set_options(overrides):
    return [word for key, value in dotted(overrides).items() for word in ("--set", f"{key}={value}")]


OPEN_MPI = {
    "MPI4PY_LIBMPI": "libmpi.so.40",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}


def ranks(count):
    return (str(Path(sys.executable).with_name("mpiexec")), "-n", str(count))


def start(*arguments, launcher=(), program=("-m", "mbda"), env=None, **options):
    command = [*launcher, sys.executable, *program, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    return subprocess.Popen(command, env=os.environ | (env or {}), **pipes, **options)


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=200)
    finally:
        process.kill()
    assert "Traceback" not in err, err
    assert process.returncode == status, err
    return out, err


def command(*arguments, status=0, **options):
    return finish(start(*arguments, **options), status)


def command_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads(command(*arguments, "--json", **options)[0], parse_constant=refuse)


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def datasets(path):
    """Every array in a file, read with plain h5py."""
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, node: found.update({name: node[()]}) if isinstance(node, h5py.Dataset) else None
        )
    return found


def assert_same_bits(first, second, groups=("series", "walkers", "histograms", "checkpoint")):
    a, b = (
        {name: data for name, data in datasets(path).items() if name.startswith(groups)}
        for path in (first, second)
    )
    assert a.keys() == b.keys() and len(a) > 3
    for name in a:
        np.testing.assert_array_equal(a[name], b[name], err_msg=name)


def manual_example(name):
    """The class of this name in the examples of docs/architecture.md."""
    text, names = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names[name]


BORON = {"system": {"particles": [fermions(3, charge=-1), fermions(2, charge=-1)], "nuclei": {"charge": 5}}}


def on_springs(counts, dimensions, trap=1.0, stiffness=0.2):
    """Fermions with springs between all pairs, in a trap whose axes are turned: the system, and its energy.

    The centre of mass has the trap's frequencies, and the rest is an ideal gas in stiffer ones.
    """
    curvature = (
        trap * np.array([[1.0, 0.3, 0.1], [0.3, 1.5, -0.2], [0.1, -0.2, 2.1]])[:dimensions, :dimensions]
    )
    each = product(enumerate("xyz"[:dimensions]), repeat=2)
    system = {
        "dimensions": dimensions,
        "particles": list(map(fermions, counts)),
        "pair": f"{stiffness} * r^2 / 2",
    }
    if trap:
        system["external"] = " + ".join(f"{curvature[a, b] / 2} * {x} * {y}" for (a, x), (b, y) in each)
    slow, fast = (np.sqrt(np.linalg.eigvalsh(curvature) + own) for own in (0, stiffness * sum(counts)))
    orbitals = np.sort([fast @ own for own in product(range(max(counts)), repeat=dimensions)])
    lowest = sum(orbitals[:count].sum() for count in counts) + ((sum(counts) - 1) * fast + slow).sum() / 2
    return system, lowest
