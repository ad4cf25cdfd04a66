"""Whole runs against their limits and against other codes: python -m benchmarks.speed [SECTION...]

The peers are optional. PEER_PYTHON names an interpreter that has them; by default it is this one.
Rates on a shared machine wander, so the two sides of each ratio are measured in turn, several times.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks import limits
from benchmarks.publish import CONFIGS, ROOT, SCRATCH, hand_written, publish, run_sections
from mbda.codegen.cache import cache_folder
from tests.helpers import set_options

ROUNDS = 3
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2"}
COORDINATES = {"double_well": 1, "mexican_hat": 2, "ortho_helium": 6}
MBDA = [sys.executable, "-m", "mbda"]
# A process inherits its parent's peak memory, so a small one stands between, and prints the job's own.
WITH_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:])
print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def whole_run(name, seconds=3, threads=1, env=None, **overrides):
    """The summary of `mbda run` on a shipped config, with its rate, cost and peak memory added."""
    overrides = {"run__max_seconds": seconds, "run__target_error": "none"} | overrides
    command = [sys.executable, "-c", WITH_PEAK, *MBDA, "run", CONFIGS / f"{name}.toml", "--json"]
    command += ["-o", SCRATCH / "speed.h5", "--force", "--threads", str(threads), *set_options(overrides)]
    output = subprocess.check_output(command, env=os.environ | (env or {}), stderr=subprocess.DEVNULL)
    printed, peak = output.rsplit(maxsplit=1)
    summary = json.loads(printed) | {"peak_bytes": int(peak)}
    kept = (
        summary["sampling_seconds"]
        * summary["duration"]
        / (summary["duration"] + summary["equilibration"] or 1)
    )
    return summary | {
        "rate": summary["walker_steps"] / summary["sampling_seconds"],
        "cost": (summary["error"] or 0) ** 2 * kept,
    }


def peer(code, system, seconds):
    python = os.environ.get("PEER_PYTHON", sys.executable)
    if subprocess.run([python, "-c", f"import {code}"], capture_output=True).returncode:
        print(f'Skipping {code}, which is not installed. It is in the extra "peers".')
        return None
    command = [python, "-m", "benchmarks.peers", code, system, str(seconds)]
    return json.loads(
        subprocess.check_output(command, cwd=ROOT, env=os.environ | ONE_THREAD, stderr=subprocess.DEVNULL)
    )


def medians(measure, rounds=ROUNDS):
    return [median(column) for column in zip(*(measure() for _ in range(rounds)), strict=True)]


def millions(rate):
    return f"{rate / 1e6:.3g}"


def against_limits():
    rows = []
    for name, coordinates in COORDINATES.items():

        def measure(name=name, coordinates=coordinates):
            rates = [
                limits.numpy_normals(coordinates),
                limits.random_numbers(coordinates),
                limits.bare_step(name),
            ]
            return *rates, whole_run(name)["rate"], whole_run(name, 2, env=AVX2)["rate"]

        rates = normals, _, bare, whole, _ = medians(measure)
        rows.append((name, *map(millions, rates), f"{whole / bare:.0%}", f"{whole / normals:.1f}"))
    header = (
        "System",
        "NumPy's normals",
        "Random numbers",
        "Bare step",
        "Whole run",
        "On AVX2",
        "Run / bare",
        "Run / NumPy",
    )
    publish("limits", header, rows)


def against_pyvibdmc():
    rows = []
    for name, system in {
        "double_well": "double_well",
        "mexican_hat": "mexican_hat",
        "ortho_helium": "trap",
    }.items():
        if not peer("pyvibdmc", system, 0.5):
            return
        choices = ("full", "none") if name == system else ("full",)
        rounds = [
            [
                peer("pyvibdmc", system, 6),
                *(whole_run(name, run__seed=seed, method__mirrors=m) for m in choices),
            ]
            for seed in range(ROUNDS)
        ]
        rates, costs = (
            [median(side[key] for side in sides) for sides in zip(*rounds, strict=True)]
            for key in ("rate", "cost")
        )
        for mirrors, rate, cost in zip(choices, rates[1:], costs[1:], strict=True):
            compared = (
                (f"{cost:.1e}", f"{costs[0]:.1e}", f"{costs[0] / cost:.0f}") if name == system else ("",) * 3
            )
            rows.append(
                (
                    f"{name}, mirrors {mirrors}",
                    millions(rate),
                    millions(rates[0]),
                    f"{rate / rates[0]:.1f}",
                    *compared,
                )
            )
    publish(
        "pyvibdmc",
        ("System", "Rate, mbda", "Rate, PyVibDMC", "Ratio", "Cost, mbda", "Cost, PyVibDMC", "Ratio"),
        rows,
    )


def against_pyqmc():
    rows = []
    for name, (system, label) in {
        "ortho_helium": ("3S", "He 2 3S"),
        "helium_2_3P": ("3P", "He 2 3P"),
        "lithium": ("Li", "Li"),
    }.items():
        if not (theirs := peer("pyqmc", system, 60)):
            return
        automatic = {"trial__psi": "auto", "run__walkers": "auto", "run__time_step": "auto"}
        ours = whole_run(name, 30 if system == "Li" else 12, **automatic)
        sides = [
            f"{side[key]:{form}}"
            for key, form in (("energy", ".5f"), ("cost", ".1e"))
            for side in (ours, theirs)
        ]
        rows.append((label, *sides, f"{theirs['cost'] / ours['cost']:.0f}"))
    publish("pyqmc", ("State", "Energy, mbda", "Energy, PyQMC", "Cost, mbda", "Cost, PyQMC", "Ratio"), rows)


def population_size():
    rows, idle = [], whole_run("ortho_helium", 0.5, run__walkers=256)["peak_bytes"]
    for walkers, seconds in ((10**5, 5), (10**6, 10), (10**7, 35)):
        run = whole_run("ortho_helium", seconds, run__walkers=walkers)
        state = 8 * 10 * walkers  # helium's ten rows
        rows.append(
            (
                f"{walkers:,}",
                f"{1e9 / run['rate']:.1f}",
                f"{state / 1e6:.0f}",
                f"{(run['peak_bytes'] - idle) / 1e6:.0f}",
            )
        )
    publish(
        "size",
        ("Walkers", "ns per walker-step", "One copy of the state (MB)", "Peak above a tiny run (MB)"),
        rows,
    )


def system_size():
    rows = []
    for count in (2, 4, 8):
        trap = "+".join(f"r{i + 1}^2" for i in range(count))
        bosons = {"system__particles[0]__count": count, "system__particles[0]__exchange": "symmetric"}
        run = whole_run("hookes_atom", 2, system__potential=f"({trap})/2", trial="{}", **bosons)
        rows.append((f"{count} charged bosons in a trap", 1, f"{1e9 / run['rate']:.0f}", "", ""))
    for name, sectors in {"ortho_helium": 4, "lithium": 32, "beryllium": 128}.items():
        variants = [{"trial": "{}", "method__scheme": scheme} for scheme in ("switching", "averaged")]
        typed = hand_written(name)
        values = ", ".join(f"{key} = {value}" for key, value in typed["parameters"].items())
        variants += [{"trial__psi": " ".join(typed["psi"].split()), "trial__parameters": f"{{{values}}}"}]
        runs = (whole_run(name, 2, **variant) for variant in variants)
        rows.append((name, sectors, *(f"{1e9 / run['rate']:.0f}" for run in runs)))
    publish(
        "systems",
        ("System", "Sectors", "Switching", "Averaged", "Averaged, with a trial function"),
        rows,
    )


def many_terms():
    """Each count has a cache of its own, which holds the kernel and nothing else."""
    rows = []
    for count in (6, 20, 100):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(cache_folder() / "kernel", Path(folder, cache_folder().name, "kernel"))
            command = [sys.executable, "-m", "benchmarks.limits", str(count)]
            found = subprocess.check_output(command, cwd=ROOT, env=os.environ | {"MBDA_CACHE_DIR": folder})
        rows.append((count, *(f"{value:.1f}" for value in json.loads(found))))
    publish("terms", ("Particles", "Seconds to set up", "Seconds to compile", "ns per pair and step"), rows)


def seconds_until(word, *arguments, env=None):
    """From the start of a process until `word` appears in its output."""
    began = time.perf_counter()
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*MBDA, *arguments], env=os.environ | (env or {}), **streams) as job:
        seconds = next(time.perf_counter() - began for line in job.stdout if word in line)
        job.terminate()
    return seconds


def start_up():
    helium = ("run", CONFIGS / "ortho_helium.toml", "-o", SCRATCH / "speed.h5", "--force")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        times = {
            "`mbda --help`": median(seconds_until("Usage", "--help") for _ in range(5)),
            "Helium starts sampling, first compilation": seconds_until(
                "equilibrating", *helium, env={"MBDA_CACHE_DIR": first}
            ),
            "Helium starts sampling, cached": median(
                seconds_until("equilibrating", *helium, env={"MBDA_CACHE_DIR": first}) for _ in range(5)
            ),
            "`ortho_helium.toml` ends, first compilation included": seconds_until(
                "Energy", *helium, env={"MBDA_CACHE_DIR": second}
            ),
        }
    publish(
        "start",
        ("From the command until", "Seconds"),
        [(event, f"{seconds:.2f}") for event, seconds in times.items()],
    )


if __name__ == "__main__":
    run_sections(
        against_limits, against_pyvibdmc, against_pyqmc, population_size, system_size, many_terms, start_up
    )
