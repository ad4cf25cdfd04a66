"""What the environment says about how this process was started."""

import os
import re
import sys
from typing import NamedTuple

_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "PALS_RANKID")
_ON_THIS_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
)
_FIRST_SPECIAL_STEP = 2**32 - 16  # Slurm numbers a batch script and an interactive shell from here


class Launch(NamedTuple):
    """This process's place among those that a launcher started."""

    size: int | None = 1  # None if only MPI itself can tell
    rank: int = 0
    neighbours: int = 1  # the tasks on this node, with this one

    @property
    def is_surely_several(self) -> bool:
        return self.rank > 0 or (self.size or 1) > 1

    def describe(self) -> str:
        return f"{self.size} MPI ranks" if self.size else f"MPI rank {self.rank}"


def numbers_in_environment(*names: str, least: int = 1) -> list[int]:
    """Return the first number in each variable, as OpenMP and Slurm give lists such as 4,2 or 8(x3)."""
    found = (re.match(r"\s*([0-9]{1,12})\s*($|[,(])", os.environ.get(name, "")) for name in names)
    return [int(match[1]) for match in found if match and int(match[1]) >= least]


def uses_mpi() -> bool:
    """Return whether MPI may be used, which MBDA_NO_MPI can forbid."""
    return os.environ.get("MBDA_NO_MPI", "").strip().lower() in ("", "0", "false", "no")


def launch() -> Launch:
    """Read this process's place from the variables that MPI launchers and Slurm set."""
    sizes, ranks = numbers_in_environment(*_SIZES), numbers_in_environment(*_RANKS, least=0)
    neighbours = numbers_in_environment(*_ON_THIS_NODE)
    task = numbers_in_environment("SLURM_PROCID", least=0)
    # A shell from `srun --pty` has the variables of a whole step, though its other tasks run no command.
    at_a_prompt = "SLURM_PTY_PORT" in os.environ and not any(task + ranks)
    if at_a_prompt and sys.stdin and sys.stdin.isatty():
        return Launch()
    steps = numbers_in_environment("SLURM_STEP_ID", "SLURM_STEPID", least=0)
    is_a_step = bool(steps) and steps[0] < _FIRST_SPECIAL_STEP and not (at_a_prompt and not ranks)
    if is_a_step or any(task) or (ranks and not steps):
        sizes += numbers_in_environment("SLURM_STEP_NUM_TASKS")
        neighbours += numbers_in_environment("SLURM_STEP_TASKS_PER_NODE")
        ranks += task
    if not (sizes or ranks):
        return Launch()
    return Launch(next(iter(sizes), None), next(iter(ranks), 0), next(iter(neighbours + sizes), 1))
