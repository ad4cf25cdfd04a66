"""Whether this Numba, as it is set up, can build the kernel, which leans on parts that it may change."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import numba

from mbda.errors import InputError, MbdaError

NEWEST_TESTED = (0, 68)
_TESTED = ".".join(map(str, NEWEST_TESTED))


def check_numba() -> None:
    """Refuse a Numba whose compiler is turned off, and warn of a version that is untested."""
    if numba.config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, but the kernel exists only as compiled code. Unset it.")
    if is_untested():
        warnings.warn(f"Numba {numba.__version__} is untested: mbda knows up to {_TESTED}.", stacklevel=1)
        with blaming_the_version():
            for name in ("codegen.lanes", "codegen.interpreter", "kernel.advance", "kernel.metropolis"):
                import_module(f"mbda.{name}")


def is_untested() -> bool:
    return tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) > NEWEST_TESTED


@contextmanager
def blaming_the_version() -> Iterator[None]:
    """Under an untested Numba, turn an unexpected error into advice on which version to install."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MbdaError | MemoryError) or not is_untested():
            raise
        raise InputError(
            f"Numba {numba.__version__} cannot build the kernel ({type(error).__name__}). Upgrade mbda, or "
            f"go back with: pip install 'numba=={_TESTED}.*'"
        ) from error
