"""A potential surface that takes many geometries at once, and finding one in a file of the user's."""

import importlib.util
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

from mbda.config.foreign import calling
from mbda.config.relay import relayed
from mbda.errors import InputError, suggestion

T = TypeVar("T")

# One for all surfaces: two of them may share a library that keeps its work in global variables.
_one_at_a_time = threading.RLock()


class Batched:
    """A function of many geometries, as `batched` marks it. It can still be called as it is."""

    def __init__(
        self, function: Callable[..., Any], thread_safe: bool, elements: tuple[str, ...] = ()
    ) -> None:
        """Any `elements` are those of the only molecule that it takes."""
        self.function, self.thread_safe, self.elements = function, thread_safe, elements
        self.seconds: float | None = None  # for one geometry, once that has been timed

    def in_turn(self, call: Callable[[], T]) -> T:
        """Run something that uses the function: alone and on the job's own thread, unless it is safe."""

        def guarded() -> T:
            with (
                nullcontext() if self.thread_safe else _one_at_a_time,
                calling(f"system.potential: {self!r}"),
            ):
                return call()

        return guarded() if self.thread_safe else relayed(guarded)

    def __call__(self, geometries: Any) -> Any:
        return self.function(geometries)

    def __repr__(self) -> str:
        return f"batched({getattr(self.function, '__name__', type(self.function).__name__)})"


def batched(function: Callable[..., Any], *, thread_safe: bool = False) -> Batched:
    """Mark a function of many geometries, for use as `system.potential`.

    Args:
        function: from an array (n, particles, dimensions) in bohr to n energies in hartree.
        thread_safe: whether several threads may call it at once.
    """
    if not callable(function):
        raise InputError(f"mbda.batched: takes a function, not {type(function).__name__}.")
    return function if isinstance(function, Batched) else Batched(function, thread_safe)


def load_surface(option: str) -> Batched:
    """Run FILE.py and return its NAME, as --potential FILE.py:NAME asks. No config file leads here."""
    file, colon, name = option.rpartition(":")
    path = Path(file).expanduser().resolve()
    spec = importlib.util.spec_from_file_location(_module_name(path), path)
    if not (colon and name and spec and spec.loader):
        raise InputError(f"--potential {option}: write FILE.py:NAME, as in water.py:energy.")
    if not path.is_file():
        raise InputError(f"--potential: there is no file {file}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # It finds its neighbours as a script does, but a random.py among them must not hide Python's own.
    packages = (k for k, folder in enumerate(sys.path) if folder.endswith("-packages"))
    sys.path.insert(next(packages, len(sys.path)), str(path.parent))
    try:
        with calling(f"--potential: {file}"):
            spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"--potential: {file} cannot be loaded: {described(error)}") from None
    if hasattr(function := getattr(module, name, None), "get_potential_energy"):
        from mbda.config.ase_surface import from_ase

        return from_ase(function)
    if not callable(function):
        known = [word for word, value in vars(module).items() if callable(value) and word[0] != "_"]
        raise InputError(
            f"--potential: {file} has no function {name!r}. {suggestion(name, known) * bool(known)}"
        )
    return batched(function)


def _module_name(path: Path) -> str:
    """Return the file's own name, by which worker processes and Numba's cache find it, unless it is taken."""
    module = sys.modules.get(path.stem)
    is_free = module is None or getattr(module, "__file__", None) == str(path)
    is_plain = "." not in path.stem and path.stem not in sys.stdlib_module_names
    return path.stem if is_free and is_plain else f"_mbda_surface_{path.stem.replace('.', '_')}"


def described(error: BaseException) -> str:
    """Describe an exception from the user's code, with the last line of theirs that it came through."""
    ours = ("<frozen", str(Path(__file__).parents[1]))
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error)[:300]}{place}"
