"""How many cores and how much memory this job may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

_THREAD_LIMITS = ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_JOB_LIMITS = ("SLURM_CPUS_ON_NODE", "PBS_NUM_PPN", "PBS_NP", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def counts_in_environment(*names: str) -> list[int]:
    values = (os.environ.get(name, "").strip() for name in names)
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


def default_threads(ranks: int = 1) -> int:
    """The cores that affinity, the scheduler and the container allow. Ranks take one unless granted more."""
    limits = counts_in_environment(*_THREAD_LIMITS)
    if ranks > 1 and not limits:
        return 1
    limits += counts_in_environment(*_JOB_LIMITS)
    limits.append(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    with suppress(OSError, ValueError):
        quota, period = map(int, (_CONTROL_GROUP / "cpu.max").read_text().split())
        limits.append(math.ceil(quota / period))
    return min(limits)


def memory_bytes() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):
        limits.append(int((_CONTROL_GROUP / "memory.max").read_text()))
    return min(limits)
