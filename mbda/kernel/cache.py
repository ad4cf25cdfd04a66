"""Where compiled code is kept.

Numba's own cache misses an edit to a function in another file. So the folder is named after everything
that shapes the machine code: this package's kernel sources, the library versions and the processor.
"""

import atexit
import fcntl
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import TypeVar

import llvmlite
import numba
import numpy as np
from llvmlite import binding

from mbda.kernel.lanes import target_features

SOURCES = ("kernel/*.py", "formula/*.py", "symmetry/sectors.py")  # all that the kernel compiles in

Compiled = TypeVar("Compiled")
_one_thread_at_a_time = threading.RLock()


def fingerprint(package: Path) -> str:
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = sha256(repr((versions, processor, target_features())).encode())
    for source in sorted(source for pattern in SOURCES for source in package.glob(pattern)):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


@cache
def cache_folder() -> Path:
    """The first place that can be written and is ours alone; failing all, one that lasts for this job."""
    name = fingerprint(Path(__file__).parents[1])
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    temporary = Path(tempfile.gettempdir(), f"mbda-cache-{os.getuid()}")
    chosen = os.environ.get("MBDA_CACHE_DIR")
    for root in [*([Path(chosen)] if chosen else []), Path(user_cache, "mbda"), temporary]:
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code is executed, so in a shared folder it must not be someone else's.
            if root != temporary or root.lstat().st_uid == os.getuid():
                (root / name).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root / name).close()
                return root / name
    folder = tempfile.mkdtemp(prefix="mbda-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cached(name: str, build: Callable[[bool], Compiled]) -> Compiled:
    """Run `build(use_cache)` with Numba's cache in a folder for `name` alone.

    Of jobs that start together one compiles, and the rest wait and load its work.
    """
    folder = cache_folder() / name
    with _one_thread_at_a_time:
        default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with (folder / "lock").open("w") as lock:
                with suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                return build(True)
        except Exception:
            # A damaged entry or a full disk must not stop the job. A fault in the code shows again here.
            shutil.rmtree(folder, ignore_errors=True)
            return build(False)
        finally:
            numba.config.CACHE_DIR = default
