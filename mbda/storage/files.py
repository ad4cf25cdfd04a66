"""Claiming an output file, and replacing it in one indivisible move."""

import io
import os
import shutil
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mbda.errors import InputError


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold the sole right to write `path`. The system lets go of it if the process dies."""
    lock_path = _beside(path, "lock")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"output.file: {path} is not a regular file. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = _lock(lock_path)
    except OSError as error:
        raise InputError(
            f"output.file: cannot write {path}: {error.strerror}. Choose another place."
        ) from None
    if descriptor is None:
        raise InputError(f"output.file: another job is writing {path}. Wait for it, or choose another name.")
    try:
        yield
    finally:
        with suppress(OSError):
            lock_path.unlink()
        os.close(descriptor)


def _lock(lock_path: Path) -> int | None:
    import fcntl  # not at the top, since results are also read where there is none

    for _ in range(5):  # a reader that asks `is_claimed` holds the lock for an instant
        descriptor = os.open(lock_path, os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), lock_path.stat()):  # not one just removed by its owner
                return descriptor
        except (BlockingIOError, FileNotFoundError):
            pass
        except OSError:
            warnings.warn(
                f"{lock_path.parent} has no file locks, so a second job would not be refused.", stacklevel=1
            )
            return descriptor
        os.close(descriptor)
        time.sleep(0.05)
    return None


def is_claimed(path: Path) -> bool:
    """Where locks cannot be tested, any lock file is taken to be held."""
    with suppress(OSError), _beside(path.resolve(), "lock").open() as lock:
        try:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except (BlockingIOError, ImportError):
            return True
    return False


class _PatientFile(io.FileIO):
    """Keeps the first write error for later, because HDF5 cannot close a file cleanly after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        remaining = whole = memoryview(data).cast("B")
        try:
            while remaining and not self.failure:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def replacing(path: Path) -> Iterator[io.FileIO]:
    """A new file that takes the place of `path` only once all of it is on disk."""
    partial = _beside(path, "partial")
    try:
        with _PatientFile(partial, "w+") as file:
            yield file
            if file.failure:
                raise file.failure
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
