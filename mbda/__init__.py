"""Exact few-body energies and wave functions by the many-body diffusion algorithm.

The names in `__all__` are the whole public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mbda.errors import InputError, RunError
from mbda.version import __version__

if TYPE_CHECKING:
    from mbda.api import load, propagate, run
    from mbda.result import Histogram, Result

__all__ = ["Histogram", "InputError", "Result", "RunError", "__version__", "load", "propagate", "run"]

# Imported on first use, so that `mbda --help` does not wait for NumPy.
_HOMES = {"load": "api", "propagate": "api", "run": "api", "Histogram": "result", "Result": "result"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mbda' has no attribute {name!r}")
    return getattr(import_module(f"mbda.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
