"""The manual's batch script, on a Slurm of one node that this test starts on the loopback address."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import mbda
from benchmarks.publish import DOCS
from tests.helpers import OPEN_MPI

pytestmark = [
    pytest.mark.validation,
    pytest.mark.skipif(
        os.getuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "mpirun.openmpi"))),
        reason="needs root, and Debian's slurm-wlm, openmpi-bin and libpmix-dev",
    ),
]

# A requeued job waits for its credential to expire, which takes two minutes by default.
CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort=26817
SlurmdPort=26818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes={host} Default=YES
"""


def until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.5)
    return found


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=100).stdout


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    host = socket.gethostname().partition(".")[0]
    Path("slurm.conf").write_text(CONF.format(host=host, folder=tmp_path))
    Path("munge.key").write_bytes(os.urandom(128))
    Path("munge.key").chmod(0o600)
    Path("spool").mkdir()
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for name, value in (OPEN_MPI | {"SLURM_CONF": str(tmp_path / "slurm.conf"), "PATH": path}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    files = [f"--{name}-file={tmp_path}/munge.{name}" for name in ("key", "pid", "seed")]
    daemons = [subprocess.Popen(["munged", "-F", "-f", f"--socket={tmp_path}/munge.socket", *files])]
    try:
        until(Path("munge.socket").exists, 10)
        daemons += [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
        until(lambda: "idle" in slurm("sinfo"), 40)
        yield
        slurm("scancel", "--me")
        until(lambda: not slurm("squeue", "-h"), 60)
    finally:
        for daemon in daemons[::-1]:
            daemon.terminate()
            daemon.wait()


def test_the_script_goes_on_past_its_time_limit(cluster):
    (script,) = re.findall(r"```sh\n(#!/bin/bash.*?)```", (DOCS / "clusters.md").read_text(), re.DOTALL)
    Path("job.sh").write_text(script)
    config = {"system": {"dimensions": 1, "potential": "x^2 / 2"}, "trial": {}}
    mbda.run(config | {"run": {"walkers": 512, "duration": 1}})  # so that the job need not compile
    endless = "[run]\nequilibration = 1e8\nduration = 50\ntime_step = 0.02"
    Path("lithium.toml").write_text(
        f'trial = {{}}\n[system]\ndimensions = 1\npotential = "x^2 / 2"\n{endless}'
    )
    sizes = "--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=2", "--time=2", "--signal=USR1@60"
    job = slurm("sbatch", "--parsable", *sizes, "job.sh").strip()

    until(lambda: re.search(r"(?s)=FAILED|=PENDING.*Restarts=1", slurm("scontrol", "show", "job", job)))
    assert "Interrupted" in Path(f"slurm-{job}.out").read_text()
    first = mbda.load("lithium.h5")
    assert (first.status, first.ranks) == ("interrupted", 2) and first.walker_steps > 0
    until(lambda: mbda.load("lithium.h5").walker_steps > first.walker_steps, 300)
    assert mbda.load("lithium.h5").seed == first.seed
