"""Launchers, schedulers and control groups, as they show in the environment."""

import os
import sys
from pathlib import Path

import pytest

from mbda.errors import InputError
from mbda.jobs.footprint import check_footprint, walker_bytes
from mbda.parallel import machine
from mbda.parallel.launcher import Launch, launch
from mbda.parallel.ranks import current_ranks
from tests.helpers import OSCILLATOR, problem_of

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "0", "SLURM_PROCID": "0"}


@pytest.fixture(autouse=True)
def twelve_cores(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(machine, "_CONTROL_GROUP", Path("groups"))
    monkeypatch.setattr(machine, "_MEMBERSHIP", Path("membership"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)))
    monkeypatch.setattr(os, "cpu_count", lambda: 12)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, Launch()),
        (STEP | {"SLURM_STEP_ID": "4294967290"}, Launch()),
        (STEP | {"SLURM_PTY_PORT": "1234"}, Launch()),
        (STEP | {"SLURM_STEP_TASKS_PER_NODE": "2(x2)"}, Launch(4, 0, 2)),
        (STEP | {"SLURM_PTY_PORT": "1234", "PMIX_RANK": "0"}, Launch(4, 0, 4)),
        (STEP | {"SLURM_STEP_ID": "4294967290", "PMI_SIZE": "2", "PMI_RANK": "1"}, Launch(2, 1, 2)),
        ({"PMIX_RANK": "3"}, Launch(None, 3)),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"}, Launch(None, 0, 4)),
    ],
)
def test_a_launcher_is_told_from_a_shell(variables, expected):
    os.environ.update(variables)
    assert launch() == expected


def test_a_rank_that_cannot_join_does_not_run_the_job_alone(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    os.environ["PALS_RANKID"] = "2"
    with pytest.raises(InputError, match="MPI rank 2, but mpi4py cannot be loaded"):
        current_ranks.__wrapped__()


@pytest.mark.parametrize(
    ("variables", "alone", "as_a_rank"),
    [
        ({}, 12, 1),
        ({"SLURM_CPUS_PER_TASK": "3"}, 3, 3),
        ({"OMP_NUM_THREADS": "4,2"}, 4, 4),
        ({"MBDA_NO_MPI": "1", "OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 3, 1),
        ({"MBDA_NO_MPI": "1", **STEP, "SLURM_STEP_NUM_TASKS": "8", "SLURM_CPUS_ON_NODE": "8"}, 1, 1),
        ({"PMI_SIZE": "4", "OMP_NUM_THREADS": "12"}, 3, 3),
    ],
)
def test_tasks_share_the_cores(variables, alone, as_a_rank):
    os.environ.update(variables)
    assert (machine.default_threads(), machine.default_threads(ranks=4)) == (alone, as_a_rank)


@pytest.mark.parametrize(
    "files",
    [
        {"groups/cpu.max": "800000 100000", "groups/memory.max": "1000000"},
        {
            "membership": "0::/slurm/job_7/step_0/task_1\n",
            "groups/slurm/job_7/memory.max": "1000000",
            "groups/slurm/job_7/step_0/task_1/memory.max": "max",
            "groups/slurm/job_7/step_0/cpu.max": "750000 100000",
            "groups/slurm/cpu.max": "max 100000",
        },
        {
            "membership": "4:memory:/job/step\n2:cpu,cpuacct:/job\n0::/\n",
            "groups/memory/job/memory.limit_in_bytes": "1000000",
            "groups/memory/job/step/memory.limit_in_bytes": "9223372036854771712",
            "groups/cpu,cpuacct/job/cpu.cfs_quota_us": "800000",
            "groups/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            "groups/cpu/cpu.cfs_quota_us": "-1",
            "groups/cpu/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["container", "version 2", "version 1"],
)
def test_the_tightest_control_group_holds(files):
    write(files)
    assert (machine.default_threads(), machine.memory_bytes()) == (8, 1_000_000)


def test_the_ranks_of_a_node_share_its_memory():
    problem = problem_of({"system": OSCILLATOR}, run__walkers=10**7)
    os.environ["SLURM_MEM_PER_NODE"] = str(walker_bytes(problem) // 2 >> 20)
    check_footprint(problem, share=1 / 8)
    with pytest.raises(InputError, match="run.walkers"):
        check_footprint(problem, share=8 / 8)
