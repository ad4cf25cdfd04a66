"""Time-step convergence of every system in the paper, under each action: python -m benchmarks.time_step"""

from functools import cache

import numpy as np

import mbda
from benchmarks.publish import publish, save_figure, shipped
from mbda.analysis.extrapolate import extrapolate, observed_order
from mbda.jobs.ladder import expected_orders
from mbda.report.figures import panels
from mbda.report.numbers import with_error
from tests.exact import ENERGIES, quartic_fermions
from tests.helpers import problem_of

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
    """The time steps, energies and errors of one ladder."""
    trotter, semiclassical, duration = LADDERS[name]
    steps = RUNGS * (semiclassical if action == "semiclassical" else trotter)
    coulomb = name == "ortho_helium"
    # Helium's growth estimator is measured under a trial function, which leaves its mean unchanged.
    config = shipped("ortho_helium_guided" if coulomb else name)
    config = config if coulomb else config | {"trial": {}}
    points = []
    for seed, step in enumerate(steps):
        short = coulomb and action != "auto"
        run = {
            "walkers": 4096 if short else 32768,
            "time_step": step,
            "duration": duration / (4 if short else 1),
        }
        run |= {"seed": seed, "equilibration": 60 if coulomb else duration / 20}
        try:
            growth = mbda.run(config | {"run": run}, overrides={"method.action": action}).estimators["growth"]
            points.append((step, growth["mean"], growth["error"]))
        except mbda.RunError:
            points.append((step, np.nan, np.nan))
    return np.array(points, dtype=float).T


def main():
    exact = ENERGIES | {"quartic_fermions": quartic_fermions(0.1)}
    figure, axes = panels(len(LADDERS), "Time-step error of the growth estimator")
    rows = []
    for name, panel in zip(LADDERS, axes, strict=True):
        for colour, action in enumerate(("auto", "trotter", "semiclassical")):
            steps, energies, errors = climb(
                name, action if name in CHARGED or action != "trotter" else "auto"
            )
            if name == "ortho_helium" and action == "trotter":
                found = ", ".join("overflow" if np.isnan(energy) else f"{energy:.3g}" for energy in energies)
                rows.append((name, action, f"no limit: {found}", "", "", f"{exact[name]:.6f}"))
                continue
            fit = extrapolate(
                steps,
                energies,
                errors,
                expected_orders(problem_of(shipped(name), method__action=action), steps.min()),
            )
            order = observed_order(
                np.append(steps, 0), np.append(energies, exact[name]), np.append(errors, 1e-7)
            )
            shown = with_error(*order) if order else "not resolved"
            rows.append(
                (
                    name,
                    action,
                    with_error(fit.energy, fit.error),
                    f"{fit.p_value:.2f}",
                    shown,
                    f"{exact[name]:.6f}",
                )
            )
            grid = np.linspace(0, steps.max(), 50)
            style = {"color": f"C{colour}", "markersize": 9 - 3 * colour % 6}
            panel.errorbar(steps, energies - exact[name], errors, fmt="o", label=action, **style)
            panel.plot(grid, fit.at(grid) - exact[name], color=f"C{colour}", linewidth=1)
        panel.axhline(0, color="0.6", linewidth=0.8)
        panel.set(title=name, xlabel="time step", ylabel="energy - exact (Ha)")
        panel.legend()
    save_figure(figure, "time_step")
    publish("time step", ("System", "Action", "Extrapolated", "p of fit", "Observed order", "Exact"), rows)


if __name__ == "__main__":
    main()
