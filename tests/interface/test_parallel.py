import json
import os
import signal
from pathlib import Path

import pytest

import mbda
from benchmarks.publish import CONFIGS, ROOT
from mbda.parallel import machine
from tests.helpers import (
    assert_same_bits,
    command,
    command_json,
    finish,
    ranks,
    set_options,
    start,
    wait_until,
)

PAIR = ROOT / "tests" / "fixtures" / "tilted_pair.toml"
MANY = {
    "run.steps_per_leg": 16,
    "run.walkers": 20001,
    "run.equilibration": 3,
    "run.duration": 10,
    "run.projection_time": 3,
}


@pytest.mark.parametrize("config", [PAIR, CONFIGS / "ortho_helium_32.toml"], ids=lambda path: path.stem)
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(config):
    for threads in (1, 2, 5):
        mbda.run(config, output=f"{threads}.h5", overrides=MANY, threads=threads)
    assert_same_bits("1.h5", "2.h5")
    assert_same_bits("1.h5", "5.h5")


def test_the_default_thread_count_respects_affinity_and_the_scheduler(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(machine, "_CONTROL_GROUP", Path())
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)))
    assert (machine.default_threads(), machine.default_threads(ranks=4)) == (12, 1)
    Path("cpu.max").write_text("800000 100000")
    assert machine.default_threads() == 8
    os.environ["SLURM_CPUS_PER_TASK"] = "3"
    assert (machine.default_threads(), machine.default_threads(ranks=4)) == (3, 3)


def test_ranks_walk_one_population_and_resume_on_another_count():
    alone = mbda.run(PAIR, output="alone.h5", overrides=MANY)
    first = command_json(
        "run", PAIR, "-o", "ranks.h5", *set_options(MANY | {"run.duration": 5}), launcher=ranks(2)
    )
    second = command_json("run", PAIR, "-o", "ranks.h5", "--resume", *set_options(MANY), launcher=ranks(3))
    assert (first["ranks"], second["ranks"]) == (2, 3)
    assert_same_bits("alone.h5", "ranks.h5", groups=("walkers",))
    assert second["energy"] == pytest.approx(alone.energy, rel=1e-12)
    assert second["observables"]["centre"]["mean"] == pytest.approx(
        alone.observables["centre"]["mean"], rel=1e-9
    )
    assert mbda.load("ranks.h5").histograms["gap"].psi == pytest.approx(alone.histograms["gap"].psi)


def test_more_ranks_than_chunks():
    few = MANY | {"run.walkers": 300}
    assert command_json("run", PAIR, *set_options(few), launcher=ranks(3))["energy"] == pytest.approx(
        mbda.run(PAIR, output="alone.h5", overrides=few).energy, rel=1e-12
    )


def test_bad_input_is_reported_once():
    _, err = command("run", PAIR, "--set", "run.walker=1", launcher=ranks(2), status=2)
    assert err.count("Did you mean") == 1


@pytest.mark.validation
def test_an_undefined_potential_ends_all_ranks_with_one_summary():
    undefined = ("--set", "system.potential=x^2/2 - 0.01*log(8 - x)", "--set", "run.target_error=1e-9")
    summary = command_json("run", CONFIGS / "double_well.toml", *undefined, launcher=ranks(2), status=1)
    assert summary["status"] == "failed" and "NaN at x = 8." in summary["warnings"][0]


def test_an_error_on_one_rank_ends_the_job():
    faulty = (
        "import os, mbda.sampling.simulation as s; from mbda.cli.main import main\n"
        "if os.environ['PMI_RANK'] == '1': s.Simulation._review = lambda self: 1 / 0\n"
        "main()"
    )
    process = start("run", CONFIGS / "double_well.toml", launcher=ranks(2), program=("-c", faulty))
    _, err = process.communicate(timeout=100)
    assert process.returncode != 0 and "Error on rank 1" in err


def test_a_signal_saves_all_ranks():
    process = start("run", PAIR, "--json", *set_options(MANY | {"run.duration": 1e6}), launcher=ranks(2))
    wait_until(Path("tilted_pair.h5").exists, process)
    process.send_signal(signal.SIGTERM)
    out, _ = finish(process, 128 + signal.SIGTERM)
    assert json.loads(out)["status"] == mbda.load("tilted_pair.h5").status == "interrupted"


def test_a_launcher_without_mpi4py_is_refused():
    without = "import sys; sys.modules['mpi4py'] = None; from mbda.cli.main import main; main()"
    _, err = command("run", PAIR, launcher=ranks(2), program=("-c", without), status=2)
    assert "mpi4py cannot be loaded" in err and not list(Path().iterdir())
