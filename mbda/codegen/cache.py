"""Where compiled code is kept.

Numba's own cache misses an edit to a function in another file. So the folder is named after everything
that shapes the machine code: this package's kernel sources, the library versions, Numba's options and the
processor. Numba would also run a damaged file, so each has a checksum.
"""

import atexit
import fcntl
import json
import os
import re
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

from mbda.activity import compiling
from mbda.codegen.compiler import blaming_the_version
from mbda.codegen.lanes import target_features

SOURCES = ("kernel/**/*.py", "codegen/*.py", "formula/*.py", "symmetry/tables.py")  # all that is compiled in
_SHAPES_NO_CODE = "THREAD|CACHE|CUDA|WARN|COLOR|TESTS|^_"  # among the names of Numba's options

Compiled = TypeVar("Compiled")
_one_thread_at_a_time = threading.RLock()


def fingerprint(package: Path) -> str:
    """Return a digest of everything that shapes the machine code."""
    processor = numba.config.CPU_NAME or binding.get_host_cpu_name()
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    options = [
        (name, repr(value))
        for name, value in sorted(vars(numba.config).items())
        if name.isupper() and not re.search(_SHAPES_NO_CODE, name)
    ]
    digest = sha256(repr((versions, processor, target_features(), options)).encode())
    for source in sorted(source for pattern in SOURCES for source in package.glob(pattern)):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


@cache
def cache_folder() -> Path:
    """Return the first cache folder that is writable and ours alone, or else one that lasts for this job."""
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
    with _one_thread_at_a_time, blaming_the_version(), compiling():
        default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with (folder / "lock").open("w") as lock:
                with suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                sound = _remove_damaged(folder)
                compiled = build(True)
                if (sums := _checksums(folder)) != sound:
                    (folder / "checksums").write_text(json.dumps(sums))
                return compiled
        except Exception:
            # A damaged entry or a full disk must not stop the job. A fault in the code shows again here.
            shutil.rmtree(folder, ignore_errors=True)
            return build(False)
        finally:
            numba.config.CACHE_DIR = default


def _checksums(folder: Path) -> dict[str, str]:
    return {str(p.relative_to(folder)): sha256(p.read_bytes()).hexdigest() for p in folder.glob("*/*.nb[ci]")}


def _remove_damaged(folder: Path) -> dict[str, str]:
    """Remove all the compiled files if any is damaged, and return the checksums of those left."""
    sums = _checksums(folder)
    with suppress(OSError, ValueError):
        if sums == json.loads((folder / "checksums").read_bytes()):
            return sums
    for name in sums:
        (folder / name).unlink()
    return {}
