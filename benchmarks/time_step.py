"""Time-step convergence of every system in the paper, under each action: python -m benchmarks.time_step"""

from functools import cache

import numpy as np

import mbda
from benchmarks.publish import publish, save_figure, shipped
from mbda.analysis.extrapolate import observed_order
from mbda.report.figures import panels
from mbda.report.numbers import with_error
from tests.exact import ENERGIES, quartic_fermions

# The largest step under the Trotter and the semiclassical action, and the imaginary time of each run.
LADDERS = {
    "double_well": (0.24, 0.08, 1200),
    "mexican_hat": (0.24, 0.08, 800),
    "anisotropic_fermions": (0.1, 0.02, 150),
    "hookes_atom": (1.6, 0.4, 3000),
    "quartic_fermions": (0.12, 0.03, 300),
    "ortho_helium": (0.12, 0.01, 600),
}
CHARGED = ("hookes_atom", "ortho_helium")
RUNGS = np.array([1, 0.75, 0.5, 0.25])


@cache
def climb(name, action):
    trotter, semiclassical, duration = LADDERS[name]
    steps = RUNGS * (semiclassical if action == "semiclassical" else trotter)
    coulomb = name == "ortho_helium"
    short = coulomb and action != "auto"
    # Helium's growth estimator is measured under a trial function, which leaves its mean unchanged.
    config = shipped("ortho_helium_guided") if coulomb else shipped(name) | {"trial": {}}
    run = {"walkers": 4096 if short else 32768, "duration": duration / (4 if short else 1), "seed": 1}
    run["equilibration"] = 60 if coulomb else duration / 20
    config |= {"run": run, "method": config.get("method", {}) | {"action": action}}
    if coulomb and action == "trotter":  # which has no limit to extrapolate to
        return mbda.scan(config, "run.time_step", steps)
    return mbda.converge(config, steps, estimator="growth")


def without_limit(scan):
    found = (point.get("estimators", {}).get("growth") for point in scan.points)
    return "no limit: " + ", ".join(f"{growth['mean']:.3g}" if growth else "overflow" for growth in found)


def main():
    exact = ENERGIES | {"quartic_fermions": quartic_fermions(0.1)}
    figure, axes = panels(len(LADDERS), "Time-step error of the growth estimator")
    rows = []
    for name, panel in zip(LADDERS, axes, strict=True):
        for colour, action in enumerate(("auto", "trotter", "semiclassical")):
            ladder = climb(name, action if name in CHARGED or action != "trotter" else "auto")
            if isinstance(ladder, mbda.Scan):
                rows.append((name, action, without_limit(ladder), "", "", f"{exact[name]:.6f}"))
                continue
            steps, energies, errors = np.array(ladder.values), ladder.energies, ladder.errors
            order = observed_order(
                np.append(steps, 0), np.append(energies, exact[name]), np.append(errors, 1e-7)
            )
            shown = with_error(*order) if order else "not resolved"
            rows.append(
                (
                    name,
                    action,
                    with_error(ladder.energy, ladder.error),
                    f"{ladder.fit['p_value']:.2f}",
                    shown,
                    f"{exact[name]:.6f}",
                )
            )
            grid = np.linspace(0, steps.max(), 50)
            style = {"color": f"C{colour}", "markersize": 9 - 3 * colour % 6}
            panel.errorbar(steps, energies - exact[name], errors, fmt="o", label=action, **style)
            panel.plot(grid, ladder.fitted(grid) - exact[name], color=f"C{colour}", linewidth=1)
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.set(title=name, xlabel="time step", ylabel="energy - exact (Ha)")
        panel.legend()
    save_figure(figure, "time_step")
    publish("time step", ("System", "Action", "Extrapolated", "p of fit", "Observed order", "Exact"), rows)


if __name__ == "__main__":
    main()
