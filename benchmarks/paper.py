"""The six figures and two tables of the paper, redrawn: python -m benchmarks.paper"""

import itertools
from functools import cache, partial

import numpy as np

import mbda
from benchmarks.publish import publish, save_figure, shipped
from mbda.report.figures import draw_density, draw_shares, draw_trace, panels
from mbda.report.numbers import with_error
from tests import exact

# The paper's energies and errors, by (system, b, mirrors) or by system, and its shares of the first sector.
PRINTED = {
    ("double_well", 0, "none"): (-0.2996, 0.0006),
    ("double_well", 0, "full"): (-0.2999, 0.0006),
    ("double_well", 0.25, "none"): (-1.0251, 0.0012),
    ("double_well", 0.25, "full"): (-1.0251, 0.0011),
    ("mexican_hat", 0, "none"): (-0.19865, 0.00042),
    ("mexican_hat", 0, "full"): (-0.19860, 0.00037),
    ("mexican_hat", 0.25, "none"): (-0.56129, 0.00054),
    ("mexican_hat", 0.25, "full"): (-0.56115, 0.00050),
    "anisotropic_fermions": (10.9987, 0.0056),
    "ortho_helium": (-2.1744, 0.0012),
    "ortho_helium_32": (-2.1744, 0.0012),
}
FERMIONS = ("anisotropic_fermions", "hookes_atom", "quartic_fermions", "ortho_helium", "ortho_helium_32")
UNGUIDED = {  # runs by the paper's algorithm, for the systems whose configs do not ask for it
    "hookes_atom": {"walkers": 32_768, "time_step": 0.05, "target_error": 2e-4, "seed": 1},
    "quartic_fermions": {"walkers": 32_768, "time_step": 0.01, "target_error": 1e-3, "seed": 1},
}
PRINTED_SHARE = {"double_well": 0.537, "mexican_hat": 0.605}


@cache
def simulated(name, b=None, mirrors=None):
    config = shipped(name) | ({"trial": {}, "run": UNGUIDED[name]} if name in UNGUIDED else {})
    return mbda.run(config, overrides={} if b is None else {"parameters.b": b, "method.mirrors": mirrors})


def tilted(b, x, y=0):
    return ((x**2 + y**2 - 2) ** 2 - 4) / 4 + b * x**3


def exact_energy(name, b):
    return (exact.ENERGIES if b else exact.UNTILTED)[name]


def as_printed(case):
    value, error = PRINTED[case]
    decimals = 5 if case[0] == "mexican_hat" else 4
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})"


def table(name):
    rows = []
    for b, mirrors in itertools.product((0, 0.25), ("none", "full")):
        result, shares = simulated(name, b, mirrors), ["", "", ""]
        if mirrors == "full":
            ours = ", ".join(f"{sector} {share:.1%}" for sector, share in result.sectors.items())
            shares = [
                ours,
                *(f"{known[name] if b else 1:.1%}" for known in (PRINTED_SHARE, exact.SYMMETRIC_SHARE)),
            ]
        energies = with_error(result.energy, result.error), as_printed((name, b, mirrors))
        rows.append((b, mirrors, *energies, f"{exact_energy(name, b):.6f}", *shares))
    publish(
        name, ("b", "Mirrors", "mbda", "Paper", "Exact", "Shares, mbda", "First, paper", "First, exact"), rows
    )


def figure_1():
    figure, axes = panels(
        8, "Fig. 1: the free propagator at time 3, sampled (top) and exact (bottom)", columns=4
    )
    config, columns = shipped("free_fermions"), iter(zip(axes[:4], axes[4:], strict=True))
    start = config["propagate"]["start"]
    for exchange in ("antisymmetric", "symmetric"):
        plane = mbda.propagate(config, overrides={"system.particles[0].exchange": exchange}).histograms[
            "plane"
        ]
        for sector, sampled in plane.psi_sectors.items():
            expected = exact.bin_averages(
                partial(exact.image_sum, start=start, time=3, sector=sector), plane.edges
            )
            for panel, values in zip(next(columns), (sampled, expected), strict=True):
                draw_density(panel, plane, values, sector)
                panel.plot([8, 0, 8], [8, 0, -8], "k", *start, "k+", linewidth=1)
                panel.set_xlim(-1, 8)
    save_figure(figure, "paper_1")


def figure_2():
    figure, axes = panels(2, "Fig. 2: the double well")
    for b, panel in zip((0, 0.25), axes, strict=True):
        _, grid, (psi,) = exact.on_grid(partial(tilted, b), [1], 4, 100)
        panel.plot(grid, tilted(b, grid), color="0.6", label="V")
        panel.plot(grid, 3 * np.abs(psi) / np.abs(psi).max(), "k", linewidth=1, label="exact ψ")
        for mirrors, marker in (("full", "o"), ("none", "x")):
            sampled = simulated("double_well", b, mirrors).histograms["x"].psi
            scaled = sampled / sampled.sum() * 3 * np.abs(psi).sum() / np.abs(psi).max()
            panel.plot(grid[::2], scaled[::2], marker, markersize=4, label=f"mirrors {mirrors}")
        panel.set(title=f"b = {b}", xlabel="x", ylim=(-2.5, 4.5))
    axes[1].legend(loc="lower right", fontsize="small")
    save_figure(figure, "paper_2")


def figure_3():
    figure, axes = panels(2, "Fig. 3: the Mexican hat")
    grid = np.linspace(-2.8, 2.8, 150)
    for b, panel in zip((0, 0.25), axes, strict=True):
        figure.colorbar(
            panel.contourf(
                grid, grid, tilted(b, *np.meshgrid(grid, grid)), np.arange(-2.5, 3, 0.25), extend="max"
            )
        )
        panel.set(title=f"V at b = {b}", xlabel="x", ylabel="y", aspect="equal")
    save_figure(figure, "paper_3")


def figure_4():
    figure, axes = panels(3, "Fig. 4: the wave function of the Mexican hat at b = 0.25, with a peak of 1")
    planes = {f"mirrors {m}": simulated("mexican_hat", 0.25, m).histograms["plane"] for m in ("full", "none")}
    waves = {title: plane.psi for title, plane in planes.items()}
    waves["exact"] = np.abs(exact.on_grid(partial(tilted, 0.25), [1, 1], 4, 48)[2][0])
    for panel, (title, psi) in zip(axes, waves.items(), strict=True):
        draw_density(panel, planes["mirrors full"], psi / psi.max(), title)
    save_figure(figure, "paper_4")


def traces(number, title, names):
    figure, axes = panels(2 * len(names), f"Fig. {number}: {title}")
    for name, energy, shares in zip(names, axes[::2], axes[1::2], strict=True):
        result = simulated(name)
        draw_trace(energy, result._record, "Ha")
        energy.axhline(exact.ENERGIES[name], color="k", linestyle="--", label="exact")
        energy.axhline(PRINTED[name][0], color="C2", linestyle=":", label="paper")
        energy.set_title(f"{name}: {with_error(result.energy, result.error)}")
        energy.legend(ncols=2, fontsize="small", loc="upper right")
        draw_shares(shares, result._record)
    save_figure(figure, f"paper_{number}")


def fermion_table():
    known = exact.ENERGIES | {"quartic_fermions": exact.quartic_fermions(0.1)}
    rows = []
    for name in FERMIONS:
        result, printed = simulated(name), as_printed(name) if name in PRINTED else ""
        flux = result.estimators["flux"]
        rows.append(
            (
                name,
                with_error(result.energy, result.error),
                with_error(flux["mean"], flux["error"]),
                printed,
                f"{known[name]:.6f}",
            )
        )
    publish("fermions", ("Config", "mbda, growth", "mbda, flux", "Paper", "Exact"), rows)


def main():
    table("double_well")
    table("mexican_hat")
    for draw in (figure_1, figure_2, figure_3, figure_4):
        draw()
    traces(5, "rotated anisotropic fermions", ["anisotropic_fermions"])
    traces(6, "ortho-helium with 4 and with 32 sectors", ["ortho_helium", "ortho_helium_32"])
    fermion_table()
    save_figure(simulated("ortho_helium").plot(), "ortho_helium")


if __name__ == "__main__":
    main()
