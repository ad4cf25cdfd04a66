"""Run the gallery's configs, and redraw that page: python -m benchmarks.gallery"""

import math

import mbda
from benchmarks.publish import CONFIGS, publish, publish_row, save_figure, shipped
from mbda.config.units import named
from mbda.report.figures import draw_density, panels
from mbda.report.numbers import with_error
from tests import exact, exact_levels, surfaces

ANGSTROM, MEV = named("angstrom").size, exact.MEV
PHOSPHORENE = [1 / (1 / 0.18 + 1 / 0.20), 1 / (1 / 1.23 + 1 / 6.89)]
ISOTOPOLOGUES = {
    "H2O": "water",
    "HDO": "water_hdo",
    "D2O": "water_d2o",
    "T2O": "water_t2o",
    "H2(18O)": "water_18o",
}

# By config: the axes of its picture, and its reference energy with how well that is known.
EXHIBITS = {
    "helium_2_3P": (["z1", "z2"], lambda: exact.ENERGIES["helium_2_3P"], 1e-8),
    "water": (["r12", "angle(2, 1, 3)"], lambda: exact.ENERGIES["water"], 0.05 * exact.WAVENUMBER),
    "hydroxyl": (["x"], lambda: exact.ENERGIES["hydroxyl"], 5e-4 * exact.WAVENUMBER),
    "triton": (["r12", "r13"], lambda: -8.46e9 * MEV, 5e6 * MEV),
    "helium_trimer": (["r12", "r13"], lambda: exact.ENERGIES["helium_trimer"], 3e-4 * exact.KELVIN),
    "phosphorene_exciton": (
        ["x1 - x2", "y1 - y2"],
        lambda: exact.anisotropic(
            lambda r: -exact.keldysh(r, 25.76 * ANGSTROM / 2.4) / 2.4, PHOSPHORENE, 400
        ),
        1e-3 * MEV,
    ),
    "interlayer_exciton": (
        ["r12"],
        lambda: exact.anisotropic(
            lambda r: -1 / (4 * (r**2 + (6.5 * ANGSTROM) ** 2) ** 0.5), [0.22 / 0.94] * 2, 400
        ),
        1e-4 * MEV,
    ),
    "remote_donor": (
        ["x", "y"],
        lambda: exact.anisotropic(
            lambda r: -1 / (4.5 * (r**2 + (5 * ANGSTROM) ** 2) ** 0.5), [0.18, 1.23], 400
        ),
        1e-4 * MEV,
    ),
}


def exhibit(name):
    """The result, its reference, and how well that is known."""
    axes, reference, known_to = EXHIBITS[name]
    result = mbda.run(shipped(name), overrides={"output.histograms": {"name": "psi", "axes": axes}})
    unit, known = named(result.units), reference()
    digits = f"{known / unit.size:.{-math.floor(math.log10(2.1 * known_to / unit.size))}f}"
    energy = with_error(result.energy / unit.size, result.error / unit.size)
    publish_row("gallery", (name, unit.after(energy), digits))

    figure, (panel,) = panels(1, "")
    figure.set_size_inches(4.8, 3.4)
    draw_density(panel, result.histograms["psi"], result.histograms["psi"].psi, f"{result.title}: ψ")
    save_figure(figure, f"gallery_{name}")
    return result, known, known_to


def isotopologues():
    """Each result, and its energy on a grid."""
    files = [str(CONFIGS / f"{name}.xyz") for name in ISOTOPOLOGUES.values()]
    found = []
    for result in mbda.scan(shipped("water"), "system.particles", files).results:
        masses = [
            group["mass"] for group in result.config["system"]["particles"] for _ in range(group["count"])
        ]
        found.append((result, exact.triatomic(surfaces.water, masses, 1.8)))
    rows = [
        (
            name,
            with_error(r.energy / exact.WAVENUMBER, r.error / exact.WAVENUMBER),
            f"{known / exact.WAVENUMBER:.2f}",
        )
        for name, (r, known) in zip(ISOTOPOLOGUES, found, strict=True)
    ]
    publish("isotopologues", ("Molecule", "mbda (cm^-1)", "Radau grid"), rows)
    return found


def crossing():
    """The scan of a dot's levels against the field, and each point's levels from a radial grid."""
    scan = mbda.scan(shipped("dot_in_a_field"), "parameters.B", [0, 1, 2, 3, 4, 5])
    known = [
        exact_levels.pair_in_a_dot(0.067, 3 * MEV, 12.4, -0.44, b / 2.35051757e5, 4) for b in scan.values
    ]
    worst = max(
        abs(level["energy"] - energy) / MEV
        for result, levels in zip(scan.results, known, strict=True)
        for level, energy in zip(result.levels, levels, strict=True)
    )
    publish_row("gallery", ("dot_in_a_field", f"within {worst:.4f} meV", "all levels of the scan"))
    figure = scan.plot()
    figure.axes[0].set_xlabel("B (T)")
    save_figure(figure, "gallery_dot_in_a_field")
    return list(zip(scan.results, known, strict=True))


if __name__ == "__main__":
    for name in EXHIBITS:
        exhibit(name)
    isotopologues()
    crossing()
