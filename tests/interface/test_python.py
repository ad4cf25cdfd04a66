import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import mbda
from mbda.report.figures import save
from tests.helpers import OSCILLATOR, assert_agrees, assert_energy, command, electrons, simulate


def test_the_public_surface_is_what_was_released():
    assert set(mbda.__all__) >= {"run", "load", "propagate", "Result", "Histogram", "InputError", "RunError"}
    assert all(getattr(mbda, name) for name in mbda.__all__)


def test_a_dict_writes_no_file_and_its_resolved_config_repeats_the_run():
    result = mbda.run({"system": OSCILLATOR, "run": {"walkers": np.int64(2000), "duration": 30}})
    assert result.file is None and not list(Path().iterdir())
    assert result.config["run"]["time_step"] == result.time_step
    assert mbda.run(result.config).energy == result.energy


def test_a_loaded_result_equals_the_returned_one():
    result = simulate(OSCILLATOR, output={"file": "out.h5"})
    loaded = mbda.load("out.h5")
    assert loaded.summary == result.summary and repr(loaded) == repr(result)
    np.testing.assert_equal(loaded.series, result.series)
    np.testing.assert_equal(
        vars(loaded.histograms["wave_function"]), vars(result.histograms["wave_function"])
    )


def trap(positions):
    return 0.5 * np.sum(positions**2) + 0.75 * (positions[0, 0] - positions[1, 0]) ** 2


@pytest.mark.slow
def test_the_potential_may_be_a_function():
    system = {"dimensions": 1, "particles": electrons(charge=0), "potential": trap}
    config = {"system": system, "run": {"walkers": 16384, "duration": 60, "seed": 1}}
    assert_energy(mbda.run(config, output="out.h5"), 0.5 + 1.5 * 2, 6e-3)
    assert mbda.run(config, output="out.h5", resume=True, overrides={"run.duration": 70}).duration >= 70
    with pytest.raises(mbda.InputError, match="system.potential"):
        mbda.run(config, output="out.h5", resume=True, overrides={"system.potential": lambda q: np.sum(q**2)})


def test_a_function_that_numba_cannot_compile_is_refused():
    with pytest.raises(mbda.InputError, match="Numba cannot compile"):
        simulate({"dimensions": 1, "potential": lambda positions: Path("x").stat().st_size})


def test_a_function_that_raises_fails_the_run():
    def fussy(positions):
        if positions[0, 0] > 2:
            raise ValueError("out of range")
        return positions[0, 0] ** 2

    with pytest.raises(mbda.RunError, match="NaN at x = "):
        simulate({"dimensions": 1, "potential": fussy})


def test_titles_and_names_stay_text():
    text = r"<script>[bold] $\nonsense{$ {0} %s"
    result = simulate(
        OSCILLATOR,
        {"walkers": 1000, "duration": 20},
        title=text + "\x1b[2J",
        observables={text: "x^2"},
        output={"file": "out.h5", "histograms": {"name": text, "axes": "x"}},
    )
    assert text in repr(result) and "\x1b" not in repr(result)
    assert "<script>" not in result._repr_html_() and "&lt;script&gt;" in result._repr_html_()
    assert text in mbda.load("out.h5").histograms
    result.plot().savefig(io.BytesIO())
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_check_prints_and_plots():
    config = {"system": {"dimensions": 2, "particles": electrons(), "external": "r^2/2"}}
    check = mbda.check(config, overrides={"run.time_step": 0.01})
    assert (check.mirrors, check.time_step, check.warnings) == ("exchange", 0.01, [])
    assert "Mirrors" in repr(check) and [axes.get_xlabel() for axes in check.plot().axes] == [
        "x1 (bohr)",
        "y1 (bohr)",
        "x2 (bohr)",
        "y2 (bohr)",
    ]


def test_scan_of_a_dict_writes_nothing_and_keeps_every_result():
    config = {"system": {"dimensions": 1, "potential": "w^2 * x^2 / 2"}, "parameters": {"w": 1}}
    config |= {"run": {"walkers": 4096, "target_error": 4e-3, "seed": 1}, "trial": {}}
    scan = mbda.scan(config, "parameters.w", [*np.array([1, 2]), "fast"])
    assert not list(Path().iterdir()) and scan.values == [1, 2, "fast"] and scan.results[2] is None
    for w, result, energy, error in zip((1, 2), scan.results, scan.energies, scan.errors, strict=False):
        assert (energy, error) == (result.energy, result.error)
        assert_energy(result, w / 2, 4e-3)
    assert np.isnan(scan.energies[2]) and "refused" in repr(scan) and " eV" in scan.report("eV")
    assert scan.plot().axes[0].get_xlabel() == "parameters.w"


def test_converge_extrapolates_the_estimator_that_is_asked_for():
    config = {"system": OSCILLATOR, "run": {"walkers": 4096, "duration": 900, "seed": 1}}
    config["trial"] = {"psi": "exp(-x^2 / 2.4)"}
    ladder = mbda.converge(config, np.array([0.4, 0.3, 0.1]), estimator="growth", output="ladder")
    assert_agrees(ladder.energy, ladder.error, 0.5, 4e-4)
    assert ladder.energies.tolist() == [result.estimators["growth"]["mean"] for result in ladder.results]
    assert ladder.fitted([0])[0] == pytest.approx(ladder.energy) and "at zero time step" in repr(ladder)
    assert Path(ladder.summary["plot"]).exists() and ladder.plot().axes


WITHOUT_POSIX = """
import os, sys
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios", "numba", "llvmlite"]))
for name in ("getuid", "sysconf", "sched_getaffinity", "fork"):
    delattr(os, name)
import mbda
result = mbda.load(sys.argv[1])
print(result.energy, len(result.plot().axes), result.report())
"""


def test_a_result_is_read_without_posix_or_numba():
    file = Path(__file__).parents[1] / "fixtures" / "format_1.h5"
    assert command(file, program=("-c", WITHOUT_POSIX))[0].startswith(str(mbda.load(file).energy))


def test_figures_never_go_through_tex():
    with matplotlib.rc_context({"text.usetex": True}):
        figure = simulate(OSCILLATOR, {"walkers": 1000, "duration": 20}, title=r"\input{x}").plot()
        save(figure, Path("plain.png"))
    assert not any(text.get_usetex() for text in figure.findobj(matplotlib.text.Text))
    with pytest.raises(mbda.InputError, match="end its name with"):
        save(figure, Path("figure.pgf"))


def test_no_part_of_a_cell_can_start_a_formula():
    config = {"system": OSCILLATOR, "run": {"walkers": 256, "duration": 1}, "trial": {}}
    scan = mbda.scan(config, "title", ["x;=1+1", "y\t@A1", "+1", 'z;"-2'], output="scan")
    parts = re.split(r"[,;\t\n]", Path(scan.csv).read_text())
    assert "'=1+1" in parts and not any(part.lstrip('" ').startswith(("=", "+", "@", "-2")) for part in parts)
