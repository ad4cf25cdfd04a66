"""Exact few-body energies and wave functions by the many-body diffusion algorithm.

The names in `__all__` are the whole public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mbda.errors import InputError, RunError, require_posix
from mbda.version import __version__

if TYPE_CHECKING:
    from mbda.api import check, propagate, run
    from mbda.batch import converge, scan
    from mbda.config.ase_surface import from_ase
    from mbda.config.batched import batched
    from mbda.outcomes import Check, Convergence, Scan
    from mbda.result import Histogram, Result, load

__all__ = [
    "Check",
    "Convergence",
    "Histogram",
    "InputError",
    "Result",
    "RunError",
    "Scan",
    "__version__",
    "batched",
    "check",
    "converge",
    "from_ase",
    "load",
    "propagate",
    "run",
    "scan",
]

# Imported on first use, so that `mbda --help` does not wait for NumPy.
_HOMES = {
    **dict.fromkeys(("check", "propagate", "run"), "api"),
    **dict.fromkeys(("converge", "scan"), "batch"),
    **dict.fromkeys(("Check", "Convergence", "Scan"), "outcomes"),
    **dict.fromkeys(("Histogram", "Result", "load"), "result"),
    "batched": "config.batched",
    "from_ase": "config.ase_surface",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mbda' has no attribute {name!r}")
    if _HOMES[name] in ("api", "batch"):
        require_posix()
    return getattr(import_module(f"mbda.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
