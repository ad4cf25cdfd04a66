"""The whole time to a target, beside that of a release: python -m benchmarks.release [NAME...]

The release is installed from the repository's history. Each run is a command of its own, timed from outside.
"""

import json
import os
import subprocess
import sys
import time
from statistics import geometric_mean
from tempfile import TemporaryDirectory

from benchmarks.publish import CONFIGS, ROOT, SCRATCH, publish_row
from tests.validation.test_automatic import SYSTEMS

RELEASE, SEEDS = "3d82021", (1, 2, 3)
PATIENCE = 240  # seconds. The release takes hours over beryllium on one seed.
ROWS = [*((name, target * unit) for name, (target, unit, _) in SYSTEMS.items()), ("lithium", 1e-3)]


def installed(commit):
    """The folder in which a commit is installed, to use this environment's libraries."""
    if not (folder := SCRATCH / commit).exists():
        pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"
        subprocess.run([*pip, "--target", folder, f"git+file://{ROOT}@{commit}"], check=True)
    return folder


def timed(package, name, target, seed):
    """The seconds that a bare Hamiltonian takes, and any remark on the run."""
    keys = "method={}", 'trial={psi="auto"}', f"run={{target_error={target}, seed={seed}}}"
    command = [sys.executable, "-m", "mbda", "run", CONFIGS / f"{name}.toml", "-q", "--json", "-o", "run.h5"]
    with TemporaryDirectory() as folder:
        began = time.monotonic()
        try:
            done = subprocess.run(
                [*command, *(part for key in keys for part in ("--set", key))],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": str(package)},
                capture_output=True,
                check=True,
                timeout=PATIENCE,
            )
        except subprocess.TimeoutExpired:
            return PATIENCE, " (stopped)"
        return time.monotonic() - began, " (warned)" * bool(json.loads(done.stdout)["warnings"])


def shown(runs):
    return ", ".join(f"{seconds:.1f}{remark}" for seconds, remark in runs)


def main(names):
    packages, ratios = (installed(RELEASE), ROOT), []
    for package in packages:  # to fill the compile cache
        timed(package, "ortho_helium", 1e-2, 0)
    for name, target in (row for row in ROWS if row[0] in names or not names):
        then, now = zip(
            *([timed(own, name, target, seed) for own in packages] for seed in SEEDS), strict=True
        )
        ratios.append(geometric_mean(new / old for (old, _), (new, _) in zip(then, now, strict=True)))
        row = f"{name}, to {target:.2g}", shown(then), shown(now), f"{ratios[-1]:.2f}"
        print(*row, sep=" | ", flush=True)
        publish_row("release", row)
    if not names:
        mean = geometric_mean(ratios[:-1])
        publish_row("release", ("**geometric mean**, less lithium to 0.001", "", "", f"{mean:.2f}"))


if __name__ == "__main__":
    main(sys.argv[1:])
