"""A batched NumPy surface: the time inside it, and the cost beside PyVibDMC. python -m benchmarks.surface"""

import time

import numpy as np

import mbda
from benchmarks.publish import publish
from benchmarks.speed import peer
from mbda.report.numbers import with_error
from tests.exact import WAVENUMBER
from tests.surfaces import WATER_MASSES, WATER_START, water

SECONDS = 25


def measured(psi, threads):
    calls = []

    def timed(geometries):
        began = time.perf_counter()
        energies = water(geometries)
        calls.append((began, time.perf_counter() - began))
        return energies

    system = {"particles": [{"mass": mass} for mass in WATER_MASSES], "potential": mbda.batched(timed)}
    run = {"start": WATER_START, "seed": 1, "max_seconds": SECONDS}
    began = time.perf_counter()
    result = mbda.run({"system": system, "run": run, "trial": {"psi": psi}}, threads=threads)
    ended, (starts, seconds) = time.perf_counter(), np.transpose(calls)
    assert not result.warnings, result
    sampling = seconds[starts > ended - result.sampling_seconds].sum() / result.sampling_seconds
    return result, sampling, seconds.sum() / (ended - began), result.error**2 * (ended - began) * threads


def main():
    theirs, rows = peer("pyvibdmc", "water", 2 * SECONDS), []
    mbda.run(
        {"system": {"potential": "r^2"}, "run": {"walkers": 512, "duration": 1}}
    )  # so that all is compiled
    for psi in ("auto", "none"):
        for threads in (2, 1):
            result, sampling, whole, cost = measured(psi, threads)
            energy = with_error(result.energy / WAVENUMBER, result.error / WAVENUMBER)
            ratio = format(float(f"{theirs['cost'] / cost:.2g}"), ",g") if theirs else ""
            rows.append(
                (f'`"{psi}"`', threads, energy, f"{sampling:.0%}", f"{whole:.0%}", f"{cost:.1e}", ratio)
            )
    if theirs:
        rows.append(
            ("PyVibDMC", 1, f"{theirs['energy'] / WAVENUMBER:.0f}", "", "", f"{theirs['cost']:.1e}", 1)
        )
    header = "`psi`", "Threads", "Energy (cm^-1)", "Inside, sampling", "Whole run", "Cost (Ha² s)", "Ratio"
    publish("surface", header, rows)


if __name__ == "__main__":
    main()
