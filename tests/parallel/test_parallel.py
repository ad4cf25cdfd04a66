import json
import shutil
import signal
from pathlib import Path
from threading import Event, Thread
from unittest.mock import Mock

import pytest

import mbda
from benchmarks.publish import CONFIGS, ROOT
from mbda.codegen.lanes import TILE
from mbda.dmc.population import Population
from mbda.jobs.driver import Driver
from mbda.kernel.queue import DISMISSED
from mbda.parallel import threads
from mbda.parallel.control import Control, Stop
from mbda.parallel.tasks import Tasks
from mbda.planning.planner import make_plan
from tests.helpers import (
    OPEN_MPI,
    OSCILLATOR,
    assert_agrees,
    assert_same_bits,
    command,
    command_json,
    finish,
    problem_of,
    ranks,
    set_options,
    start,
    wait_until,
)

PAIR = ROOT / "tests" / "fixtures" / "tilted_pair.toml"
MANY = {
    "run.time_step": 0.05,  # which would else be chosen for the duration
    "run.steps_per_leg": 16,
    "run.walkers": 20001,
    "run.equilibration": 3,
    "run.duration": 10,
    "run.projection_time": 3,
}


@pytest.mark.parametrize("config", [PAIR, CONFIGS / "ortho_helium_32.toml"], ids=lambda path: path.stem)
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(config):
    for count in (1, 2, 5):
        mbda.run(config, output=f"{count}.h5", overrides=MANY, threads=count)
    assert_same_bits("1.h5", "2.h5")
    assert_same_bits("1.h5", "5.h5")


def test_stretches_of_legs_give_the_bits_of_single_ones(monkeypatch):
    mbda.run(PAIR, output="stretches.h5", overrides=MANY)
    monkeypatch.setattr(Driver, "_legs_until_due", lambda self: 1)
    monkeypatch.setattr(Population, "advance_by", lambda self, legs, abandon: self.advance()[None])
    mbda.run(PAIR, output="single.h5", overrides=MANY)
    assert_same_bits("stretches.h5", "single.h5")


def test_a_helper_that_finds_its_task_gone_returns_to_the_job_and_sleeps_after_it(monkeypatch):
    queue, alarm, visits, returned = {DISMISSED: 0}, threads.Alarm(), [], Event()

    def kernel(*arguments):  # which sends it on two errands that others have done
        visits.append(len(visits))
        if len(visits) == 3:
            alarm.release()
            returned.set()

    monkeypatch.setattr(threads, "new_scratch", lambda rules: None)
    helper = Thread(target=threads._help, args=(kernel, queue, alarm, Tasks(), Mock(), 1), daemon=True)
    helper.start()
    alarm.ring()
    assert returned.wait(60)
    helper.join(0.05)
    assert len(visits) == 3
    threads._dismiss([helper], queue, alarm)
    assert not helper.is_alive()


@pytest.mark.slow
def test_the_population_grows_with_the_accuracy():
    def walkers(error):
        problem = problem_of(
            {"system": OSCILLATOR, "trial": {}}, run__target_error=error, run__seed=1, run__time_step=0.01
        )
        return make_plan(problem, Control(1, Stop())).choices["run.walkers"]

    assert 20_000 == walkers(1e-3) < 50_000 < walkers(5e-5) < walkers(1e-6) == 2**20


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_error_on_one_rank_ends_the_job():
    faulty = (
        "import os, mbda.dmc.simulation as s; from mbda.cli.main import main\n"
        "if os.environ['PMI_RANK'] == '1': s.Simulation._review = lambda self: 1 / 0\n"
        "main()"
    )
    process = start("run", CONFIGS / "double_well.toml", launcher=ranks(2), program=("-c", faulty))
    _, err = process.communicate(timeout=100)
    assert process.returncode != 0 and "Error on rank 1" in err


needs_open_mpi = pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="needs Debian's openmpi-bin")
MPICH, OPEN = {"launcher": ranks(2)}, {"launcher": ("mpirun.openmpi", "-n", "2"), "env": OPEN_MPI}
ENDLESS = (
    "run",
    PAIR,
    "--json",
    *set_options(MANY | {"run.equilibration": 1e6, "output.checkpoint_seconds": 1e6}),
)


@pytest.mark.parametrize(
    ("mpi", "number"),
    [
        (MPICH, signal.SIGTERM),
        (MPICH, signal.SIGUSR1),
        pytest.param(OPEN, signal.SIGUSR1, marks=needs_open_mpi),
    ],
    ids=["MPICH, TERM", "MPICH, USR1", "Open MPI, USR1"],
)
def test_a_signal_saves_all_ranks(mpi, number):
    process = start(*ENDLESS, **mpi)
    wait_until(Path("tilted_pair.h5").exists, process)
    process.send_signal(number)
    out, _ = finish(process, 128 + number)
    assert json.loads(out)["status"] == mbda.load("tilted_pair.h5").status == "interrupted"


@pytest.mark.validation
@pytest.mark.parametrize(
    "mpi", [{}, MPICH, pytest.param(OPEN, marks=needs_open_mpi)], ids=["alone", "MPICH", "Open MPI"]
)
def test_a_time_limit_saves_and_says_so(mpi):
    mbda.run(PAIR, output="compiled.h5")
    summary = command_json(*ENDLESS, "--time-limit", "0:12", status=128 + signal.SIGALRM, **mpi)
    assert summary["stop_reason"] == mbda.load("tilted_pair.h5").stop_reason == "time_limit"
    assert summary["walker_steps"] > 0 and summary["sampling_seconds"] < 12


def test_a_time_limit_covers_the_preparation_too():
    _, err = command("run", PAIR, "--time-limit", "0.1", status=128 + signal.SIGALRM)
    assert "time limit" in err and not list(Path().iterdir())
    assert "11:50:00" in command("run", PAIR, "--time-limit", "soon", status=2)[1]


@pytest.mark.slow
def test_parents_arrive_in_many_short_messages_even_with_no_margin():
    patched = (
        "import mbda.parallel.ranks as r, mbda.dmc.population as p; from mbda.cli.main import main\n"
        "r.LONGEST_MESSAGE = 1000; p.LEAST_MARGIN = p.MARGIN = 0; main()"
    )
    command("run", PAIR, "-o", "ranks.h5", *set_options(MANY), launcher=ranks(2), program=("-c", patched))
    mbda.run(PAIR, output="alone.h5", overrides=MANY)
    assert_same_bits("alone.h5", "ranks.h5", groups=("walkers",))


@pytest.mark.validation
@pytest.mark.skipif(TILE != 32, reason="needs AVX-512, to differ from a rank without it")
@pytest.mark.parametrize("mpi", [MPICH, pytest.param(OPEN, marks=needs_open_mpi)], ids=["MPICH", "Open MPI"])
def test_ranks_on_different_processors(mpi):
    mixed = (
        "import os; from mbda.cli.main import main\n"
        "if os.environ.get('PMI_RANK', os.environ.get('PMIX_RANK')) == '1':\n"
        "    os.environ['NUMBA_ENABLE_AVX'] = '0'\n"
        "main()"
    )
    summary = command_json(
        "run", PAIR, *set_options(MANY | {"run.duration": 60}), program=("-c", mixed), **mpi
    )
    assert_agrees(summary["energy"], summary["error"], 2 - 0.3**2, 1e-3)


def test_a_launcher_without_mpi4py_is_refused():
    without = "import sys; sys.modules['mpi4py'] = None; from mbda.cli.main import main; main()"
    _, err = command("run", PAIR, launcher=ranks(2), program=("-c", without), status=2)
    assert "mpi4py cannot be loaded" in err and not list(Path().iterdir())
