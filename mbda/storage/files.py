"""Claiming an output file, and replacing it in one indivisible move."""

import io
import os
import re
import secrets
import stat
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from mbda.errors import InputError, RunError

_ACCESS_LIST = "system.posix_acl_access"


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


class _Claim(NamedTuple):
    descriptor: int
    token: bytes  # empty if the lock file cannot be written


_claims: dict[Path, _Claim] = {}


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold the sole right to write `path`. The system lets go of it if the process dies.

    Some file systems keep each node's locks to itself. So a job also signs the lock file, and stops writing
    once another has signed it.
    """
    lock_path = _beside(path, "lock")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"output.file: {path} is not a regular file. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = _lock(lock_path)
    except OSError as error:
        if isinstance(error, PermissionError) and os.path.lexists(lock_path):
            raise InputError(
                f"output.file: the lock {lock_path} is another user's, and cannot be read. If their job has "
                "ended, remove it. Otherwise choose another name."
            ) from None
        raise InputError(
            f"output.file: cannot write {path}: {error.strerror}. Choose another place."
        ) from None
    if descriptor is None:
        raise InputError(f"output.file: another job is writing {path}. Wait for it, or choose another name.")
    token = secrets.token_hex(8).encode()
    try:
        os.pwrite(descriptor, token, 0)
        os.fsync(descriptor)
    except OSError:
        token = b""
    _claims[path] = _Claim(descriptor, token)
    try:
        for stale in path.parent.iterdir() if os.access(path.parent, os.R_OK) else ():
            if re.fullmatch(rf"\.{re.escape(path.name)}\.([0-9a-f]{{16}}\.)?partial", stale.name):
                with suppress(OSError):
                    stale.unlink()
        yield
    finally:
        with suppress(OSError):
            if not _is_taken_over(path):
                lock_path.unlink()
        os.close(_claims.pop(path).descriptor)


def _is_taken_over(path: Path) -> bool:
    token = _claims[path].token if path in _claims else b""
    try:
        return bool(token) and _beside(path, "lock").read_bytes()[: len(token)] != token
    except OSError:
        return False  # somebody has tidied it away, which does no harm


def _open_lock(lock_path: Path) -> int:
    """Open the lock file, never through a link. Another user's may be read-only, which is enough."""
    with suppress(FileNotFoundError):
        found = lock_path.lstat()
        if not stat.S_ISREG(found.st_mode) or found.st_nlink > 1:
            lock_path.unlink()
    try:
        descriptor = os.open(lock_path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o666)
    except PermissionError:
        if not lock_path.exists():
            raise
        return os.open(lock_path, os.O_RDONLY | os.O_NOFOLLOW)
    with suppress(OSError):
        os.fchmod(descriptor, os.fstat(descriptor).st_mode | 0o444)
    return descriptor


def _lock(lock_path: Path) -> int | None:
    import fcntl  # not at the top, since results are also read where there is none

    for _ in range(5):  # a reader that asks `is_claimed` holds the lock for an instant
        descriptor = _open_lock(lock_path)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(descriptor), lock_path.stat()):  # not one just removed by its owner
                return descriptor
        except (BlockingIOError, FileNotFoundError):
            pass
        except OSError:
            warnings.warn(
                f"{lock_path.parent} has no file locks, so a second job would take this one's place.",
                stacklevel=1,
            )
            return descriptor
        os.close(descriptor)
        time.sleep(0.05)
    return None


def is_claimed(path: Path) -> bool:
    """Return whether a job is writing `path`. Where locks cannot be tested, any lock file counts."""
    with suppress(OSError), _beside(path.resolve(), "lock").open() as lock:
        try:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except (BlockingIOError, ImportError):
            return True
    return False


class _PatientFile(io.FileIO):
    """A file that keeps its first write error for later, as HDF5 cannot close cleanly after one."""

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
    """Yield a new file that takes the place of `path` only once all of it is on disk."""
    partial = _beside(path, f"{secrets.token_hex(8)}.partial")
    try:
        with _PatientFile(partial, "x+") as file:  # which follows no link
            _take_permissions(file.fileno(), path)
            yield file
            if file.failure:
                raise file.failure
            os.fsync(file.fileno())
        if _is_taken_over(path):
            raise RunError(f"Another job has begun to write {path}, so this one stops.")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # not every file system can
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _take_permissions(descriptor: int, path: Path) -> None:
    """Copy the owner, group, access list and mode of `path`, as far as this user may."""
    if not path.exists():
        return
    old = path.stat()
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    with suppress(OSError, AttributeError):
        os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(path, _ACCESS_LIST))
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
