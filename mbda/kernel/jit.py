"""Which listings have run for long enough to be worth compiling. The clock decides, since no bit changes."""

import os
import threading
import warnings
from functools import lru_cache

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from mbda.arrays import Array
from mbda.codegen.native import NativeBytecode
from mbda.kernel.rules import Rules

COMPILER = "mbda compiler"  # the name of its threads
SECONDS_PER_WORD = 2e-4  # of a listing, to walk before compiling it: about twice what that takes

# A child process would never get the lock that a compiling thread held.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


class Promotion:
    """One listing's way to machine code. Pilots and the run that follows them share it."""

    def __init__(self, bytecode: Array) -> None:
        self.bytecode, self._seconds, self._once = bytecode, 0.0, threading.Lock()

    def count(self, seconds: float) -> None:
        self._seconds += seconds
        if self._seconds > SECONDS_PER_WORD * len(self.bytecode) and self._once.acquire(blocking=False):
            threading.Thread(target=self._compile, name=COMPILER).start()

    def _compile(self) -> None:
        try:
            self._native = NativeBytecode(self.bytecode)
            if all(threading.main_thread().is_alive() for _ in self._native.build()):
                self.bytecode = self._native.bytecode
        except Exception as error:
            warnings.warn(f"A formula could not be compiled ({error!r}), so the run is slower.", stacklevel=1)


@lru_cache(maxsize=12)
def _promotion_of(bytecode: bytes) -> Promotion:
    return Promotion(np.frombuffer(bytecode).copy())


class Promotions:
    """Of all the listings in some rules, which must not be used once this has gone."""

    def __init__(self, rules: Rules) -> None:
        self._promotions = {
            place: _promotion_of(program.constants.tobytes())
            for place, program in rules.programs().items()
            if program.scratch_rows  # which only a listing has
        }

    def count(self, seconds: float) -> None:
        for promotion in self._promotions.values():
            promotion.count(seconds)

    def applied_to(self, rules: Rules) -> Rules:
        for (part, name), promotion in self._promotions.items():
            if (program := getattr(getattr(rules, part), name)).constants is not promotion.bytecode:
                rules = rules.changed(part, **{name: program._replace(constants=promotion.bytecode)})
        return rules
