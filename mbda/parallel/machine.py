"""How many cores and how much memory this job may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from mbda.parallel.launcher import launch, numbers_in_environment

_THREAD_LIMITS = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_JOB_LIMITS = ("SLURM_CPUS_ON_NODE", "PBS_NUM_PPN", "PBS_NP", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
_CONTROL_GROUP, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@cache
def usable_cores() -> int:
    """Return how many threads can run at once. More would only keep each other waiting."""
    return min([_affinity(), *_quotas()])


def default_threads(ranks: int = 1, neighbours: int = 0) -> int:
    """Return how many cores affinity, the scheduler and the container allow.

    Ranks take one unless granted more. `neighbours` tasks share this node; by default the launcher says
    how many.
    """
    granted = numbers_in_environment(*_THREAD_LIMITS)
    if ranks > 1 and not granted:
        return 1
    shared = [*numbers_in_environment(*_JOB_LIMITS), *_quotas(), max(os.cpu_count() or 1, _affinity())]
    return min(*granted, _affinity(), max(1, min(shared) // (neighbours or launch().neighbours)))


def memory_bytes() -> int:
    """Return the memory that all of this job's processes on this node may use together."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    limits += [megabytes << 20 for megabytes in numbers_in_environment("SLURM_MEM_PER_NODE")]
    per_core = numbers_in_environment("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    return min(limits + [math.prod(per_core) << 20] * (len(per_core) == 2))


def _affinity() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quotas() -> Iterator[int]:
    for folder in _control_groups("cpu"):
        old = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for pair in (_numbers(folder / "cpu.max"), old):
            if len(pair) == 2:
                yield math.ceil(pair[0] / pair[1])


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield this process's control groups and all above them, in versions 2 and 1. Any limit holds."""
    yield from (_CONTROL_GROUP, _CONTROL_GROUP / controller)  # all that a container may see of its own
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(place.lstrip("/"))
                for mount in (controllers, controller) if controllers else ("", "unified"):
                    yield from (_CONTROL_GROUP / mount / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Return the positive numbers in a file. There are none for "max" or -1, which mean no limit."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdecimal() and int(word)]
    except OSError:
        return []
