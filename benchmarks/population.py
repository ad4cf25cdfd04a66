"""The population-control bias, before and after its correction: python -m benchmarks.population"""

import numpy as np

import mbda
from benchmarks.publish import publish, save_figure, shipped
from mbda.report.figures import panels
from mbda.report.numbers import with_error
from tests.exact import ENERGIES

# Population sizes, and the walkers times imaginary time of each run.
SIZES = {
    "double_well": ((32, 64, 256, 1024), 2e6),
    "ortho_helium": ((512, 1024, 4096, 16384), 1e7),
}


def main():
    figure, axes = panels(len(SIZES), "Population-control bias")
    rows = []
    for (name, (sizes, effort)), panel in zip(SIZES.items(), axes, strict=True):
        run = {"walkers": "N", "time_step": 0.02, "duration": f"{effort} / N", "seed": "N"}
        config, points = shipped(name) | {"run": run, "output": {"histograms": []}}, []
        for walkers, result in zip(sizes, mbda.scan(config, "parameters.N", sizes).results, strict=True):
            after, correction = result.energy - ENERGIES[name], result.population_bias["correction"]
            points.append((1 / walkers, after - correction, after, result.error))
            flagged = ", ".join(result.warning_kinds) or "none"
            rows.append(
                (
                    name,
                    walkers,
                    f"{1e3 * correction:.2f}",
                    with_error(1e3 * after, 1e3 * result.error),
                    flagged,
                )
            )
        inverse, before, after, errors = np.array(points).T
        panel.plot(inverse, before, "s", label="uncorrected")
        panel.errorbar(inverse, after, errors, fmt="o", label="reported")
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.set(title=name, xlabel="1 / walkers", ylabel="energy - exact (Ha)")
        panel.locator_params(axis="x", nbins=5)
        panel.legend()
    save_figure(figure, "population")
    publish(
        "population", ("System", "Walkers", "Correction (mHa)", "Reported - exact (mHa)", "Warnings"), rows
    )


if __name__ == "__main__":
    main()
