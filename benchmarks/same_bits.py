"""Whether a change to the code has changed any bit of any result.

    python -m benchmarks.same_bits before.json    # records, if the file is new
    python -m benchmarks.same_bits before.json    # compares, after the change

Between them, the seeded runs take every path. Only the public interface is used, so any two commits compare.
"""

import json
import sys
import tempfile
import time
from hashlib import sha256
from pathlib import Path

import h5py
import numpy as np

import mbda
from tests import surfaces

CONFIGS = Path(__file__).parents[1] / "configs"
TIMINGS = ("sampling_seconds", "threads")
PROSE = ("notes", "warnings", "decisions")  # whose number and kinds are compared instead
TRIO = {"dimensions": 2, "particles": [{"count": 3, "exchange": "antisymmetric"}], "external": "r^4 / 4"}
WATER = {
    "system": {
        "particles": [{"mass": mass} for mass in surfaces.WATER_MASSES],
        "potential": mbda.batched(surfaces.water),
    },
    "run": {"start": surfaces.WATER_START, "surface_seconds": 1e-6, "target_error": 1e-5},
}


def quartic(positions):
    return (positions[0, 0] ** 2 - 1) ** 2 + positions[0, 1] ** 2


RUNS = {
    "switching": ("ortho_helium", {"run.walkers": 4096, "run.target_error": 1e-2}),
    "switching with observables": (
        "mexican_hat",
        {"run.walkers": 2048, "run.target_error": 1e-2, "observables.size": "r"},
    ),
    "typed": (
        "ortho_helium_guided",
        {"run.walkers": 1024, "run.target_error": 1e-3, "trial.optimize": False},
    ),
    "typed and optimised": ("ortho_helium_guided", {"run.walkers": 1024, "run.target_error": 1e-3}),
    "automatic": ("helium_1_1S", {"run.target_error": 5e-4}),
    "automatic with nodes": ("helium_2_3P", {"run.target_error": 1e-3}),
    "several wells": ("tunnelling", {"run.target_error": 1e-3}),
    "comparison of classes": (
        {
            "system": TRIO
            | {"particles": [{"count": 2, "exchange": "antisymmetric"}], "external": "x^4 + 2*y^4"}
        },
        {"run.target_error": 2e-3},
    ),
    "pair actions": ("hard_spheres", {"run.target_error": 1e-3}),
    "table": ("hydroxyl", {"run.target_error": 1e-6}),
    "loops": (
        "argon_13",
        {"trial.psi": "none", "run.walkers": 512, "run.duration": 300, "run.equilibration": 50},
    ),
    "permutations": (
        {"system": TRIO},
        {"run.target_error": 3e-3, "observables.size": "r1^2", "method.averages": "forward"},
    ),
    "permutations, unguided": (
        {"system": TRIO},
        {
            "trial.psi": "none",
            "run.walkers": 2048,
            "run.duration": 10,
            "state.parity": {"x": "odd", "y": "odd"},
        },
    ),
    "permutations on a line": ("quartic_fermions", {"run.target_error": 3e-3}),
    "transient": ("dot_4", {"run.target_error": 5e-3}),
    "batched": (WATER, {}),
    "python function": ({"system": {"dimensions": 2, "potential": quartic}}, {"run.target_error": 1e-3}),
    "observables": ("double_well_observables", {"run.observable_errors": {"x": 1e-2}}),
    "propagator": ("free_fermions", {"run.walkers": 32768}),
}


def fingerprint(config, overrides):
    """The summary, the plan, and a digest of every array in the file."""
    job = mbda.propagate if config == "free_fermions" else mbda.run
    config = CONFIGS / f"{config}.toml" if isinstance(config, str) else config
    with tempfile.TemporaryDirectory() as folder:
        summary = job(config, overrides=overrides | {"run.seed": 1}, output=Path(folder, "run.h5")).summary
        found = {key: len(value) if key in PROSE else value for key, value in summary.items()}

        def add(name, node):
            if isinstance(node, h5py.Dataset) and node.dtype != object:
                found[f"/{name}"] = sha256(np.ascontiguousarray(node[()]).tobytes()).hexdigest()[:16]

        with h5py.File(Path(folder, "run.h5")) as file:
            file.visititems(add)
            found |= {f"plan {k}": v for k, v in json.loads(file["plan"][()]).items() if k not in PROSE}
    return {key: value for key, value in found.items() if key not in TIMINGS}


def main(path, *names):
    recorded, differ = json.loads(path.read_text()) if path.exists() else {}, False
    for name in names or RUNS:
        began, now = time.monotonic(), fingerprint(*RUNS[name])
        before = recorded.setdefault(name, now)
        changed = sorted(key for key in before.keys() | now.keys() if before.get(key) != now.get(key))
        verdict = "recorded" if before is now else f"DIFFERS in {', '.join(changed)}" if changed else "same"
        print(f"{name:28}{time.monotonic() - began:6.1f} s  {verdict}", flush=True)
        differ |= bool(changed)
        path.write_text(json.dumps(recorded, indent=1))
    return int(differ)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *sys.argv[2:]))
