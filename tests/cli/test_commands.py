import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import mbda
from benchmarks.publish import CONFIGS
from mbda.report.numbers import with_error
from tests.exact import ENERGIES
from tests.helpers import assert_agrees, command, command_json, finish, start, wait_until

WELL = CONFIGS / "double_well.toml"
QUICK = ("--set", "run.walkers=4096", "--set", "run.duration=100")


def test_run_report_and_plot():
    summary = command_json("run", WELL, *QUICK)
    assert_agrees(summary["energy"], summary["error"], ENERGIES["double_well"], 3e-3)
    assert set(summary["estimators"]) == {"growth", "flux"} and set(summary["sectors"]) == {"s", "a"}
    assert (summary["sign_free"], summary["mean_sign"], summary["observables"], summary["warnings"]) == (
        True,
        1,
        {},
        [],
    )
    assert summary["seed"] == 1 and summary["sampling_seconds"] > 0
    assert summary["walker_steps"] == pytest.approx(
        4096 * (summary["equilibration"] + summary["duration"]) / 0.02
    )
    assert command_json("report", "double_well.h5") == summary
    assert (
        with_error(summary["energy"] * 27.211386, summary["error"] * 27.211386) + " eV"
        in command("report", "double_well.h5", "--units", "eV")[0]
    )
    assert command("plot", "double_well.h5")[0] == "double_well.png\n"
    assert Path("double_well.png").read_bytes().startswith(b"\x89PNG")


def test_a_log_gets_few_plain_lines_and_the_warnings():
    out, err = command("run", WELL, "--set", "run.duration=2")
    assert "\x1b" not in out + err and "\r" not in err and len(err.splitlines()) < 8
    assert "Warning: The run is too short" in err and "NOT TO BE TRUSTED" in out


def test_check_shows_the_structure_and_writes_nothing():
    overview = command_json("check", CONFIGS / "ortho_helium.toml")
    assert (overview["mirrors"], overview["classes"], overview["sectors_per_class"]) == ("full", 16, 4)
    assert "x1 >= -x2" in command("check", CONFIGS / "ortho_helium.toml")[0]
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "missing.toml"), "Cannot read"),
        (("run", WELL, "--set", "run.walkers"), "KEY=VALUE"),
        (("run", WELL, "--threads", "0"), "threads"),
        (("run", WELL, "-o", "."), "not a regular file"),
        (("run", WELL, "--force", "--resume"), "Choose one"),
        (("propagate", WELL), "propagate: is missing"),
        (("report", WELL), "not an mbda result"),
        (("converge", WELL, "--time-steps", "0.1"), "at least two"),
        (("scan", WELL, "parameters.bb", "1", "2"), "Did you mean 'b'"),
        (("init", "helium_11S"), "Did you mean 'helium_1_1S'"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    out, err = command(*arguments, status=2)
    assert out == "" and message in err


def test_a_failed_run_exits_with_1_and_has_no_energy():
    summary = command_json("run", WELL, "--set", "system.potential=x^2 + log(x + 1)", status=1)
    assert summary["energy"] is None and "NaN" in summary["warnings"][0]


def test_init_lists_writes_and_does_not_overwrite():
    assert "ortho_helium" in command("init")[0]
    command("init", "ortho_helium")
    assert Path("ortho_helium.toml").read_text() == (CONFIGS / "ortho_helium.toml").read_text()
    assert "exists" in command("init", "ortho_helium", status=2)[1]


def test_help_imports_nothing_heavy():
    code = "import sys, mbda.cli.main; print(*{'numpy', 'numba', 'h5py', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_propagate_and_plot():
    summary = command_json("propagate", CONFIGS / "free_fermions.toml", "--set", "run.walkers=1e5")
    assert set(summary["integrals"]) == {"f/f", "f/b"}
    assert "Integral of f/b" in command("report", "free_fermions.h5")[0]
    assert len(mbda.load("free_fermions.h5").plot().axes) == 6  # three maps and their colour bars


@pytest.mark.validation
@pytest.mark.parametrize(("action", "order"), [("trotter", 2), ("semiclassical", 1)])
def test_converge_removes_the_time_step_error(action, order):
    steps = "0.2,0.14,0.1,0.05" if order == 2 else "0.08,0.04,0.02,0.01"
    outcome = command_json(
        "converge",
        WELL,
        "--time-steps",
        steps,
        "--set",
        f"method.action={action}",
        "--set",
        "run.duration=150",
    )
    assert_agrees(outcome["energy"], outcome["error"], ENERGIES["double_well"], 1e-3)
    coarsest = outcome["points"][0]
    assert abs(coarsest["energy"] - ENERGIES["double_well"]) > 6 * coarsest["error"]
    assert outcome["fit"]["orders"][0] == order and outcome["warnings"] == []
    assert Path(outcome["plot"]).exists()


@pytest.mark.slow
def test_a_scan_survives_a_bad_point_and_each_point_stands_alone():
    outcome = command_json("scan", WELL, "parameters.b", "-0.25", "=1+", "0", *QUICK, status=1)
    tilted, bad, level = outcome["points"]
    assert [point["status"] for point in outcome["points"]] == ["finished", "refused", "finished"]
    assert_agrees(tilted["energy"], tilted["error"], ENERGIES["double_well"], 3e-3)
    assert level["energy"] == command_json("run", WELL, *QUICK, "--set", "parameters.b=0")["energy"]
    rows = list(csv.DictReader(Path(outcome["csv"]).read_text().splitlines()))
    assert (
        float(rows[2]["energy"]) == level["energy"] and rows[1]["value"] == "'=1+" and bad["energy"] is None
    )


@pytest.mark.validation
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_scan_resumes(number):
    scan = ("scan", WELL, "parameters.b", "0.1", "0.2", "0.3", "--threads", "2", "--set", "run.duration=40")
    process = start(*scan, "--set", "output.checkpoint_seconds=0.05")
    wait_until(Path("double_well_scan/parameters.b=0.3.h5").exists, process)
    process.send_signal(number)
    finish(process, -number if number == signal.SIGKILL else 128 + number)
    finished = mbda.load("double_well_scan/parameters.b=0.1.h5")
    points = json.loads(command(*scan, "--json")[0])["points"]
    assert points[0]["sampling_seconds"] >= finished.sampling_seconds
    assert points[2]["energy"] == mbda.run(WELL, overrides={"parameters.b": 0.3, "run.duration": 40}).energy


def test_no_exception_in_one_point_loses_the_others_or_the_table():
    faulty = (
        "import mbda.jobs.run as run; from mbda.cli.main import main; sound = run.Problem\n"
        "run.Problem = lambda settings: sound(settings) if settings.parameters['b'] else [][0]\n"
        "main()"
    )
    scan = ("scan", WELL, "parameters.b", "0", "0.25", *QUICK)
    broken, tilted = command_json(*scan, program=("-c", faulty), status=1)["points"]
    assert broken["status"] == "failed" and "IndexError" in broken["warnings"][0]
    assert_agrees(tilted["energy"], tilted["error"], ENERGIES["double_well"], 3e-3)
    assert len(Path("double_well_scan/scan.csv").read_text().splitlines()) == 3
