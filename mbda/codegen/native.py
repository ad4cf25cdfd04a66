"""The arithmetic of a listing, turned into blocks of machine code that give the interpreter's very bits.

A block keeps its values in registers, and has no instructions to read. Functions stay with the interpreter.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from mbda.arrays import Array
from mbda.codegen.bytecode import Decoded, decoded
from mbda.codegen.interpreter import BLOCK, END, INPUT, OUTPUT, RECIPROCAL, ROOT, SUM
from mbda.codegen.lanes import REGISTER, TILE, llvm_maths, target_features
from mbda.codegen.memory import vector_at

LONGEST_BLOCK = 100  # instructions. Longer ones are slower to compile, and no faster to run.
BLOCKS_AT_ONCE = 32
_ARITHMETIC = (SUM, INPUT, OUTPUT, RECIPROCAL, ROOT)
_VECTOR = ir.VectorType(ir.DoubleType(), REGISTER)
_ONE = int(np.float64(1).view(np.int64))


class NativeBytecode:
    """The `bytecode` calls code that lives only as long as this does. It is whole once `build` has ended."""

    def __init__(self, source: Array) -> None:
        self._runs = list(_runs(decoded(source)))
        self._words: list[int] = []

    @property
    def bytecode(self) -> Array:
        return np.array([*self._words, END], dtype=np.int64).view(np.float64)

    def build(self) -> Iterator[None]:
        """Pauses now and then, so that it can be given up."""
        kept = _kept_after_each(self._runs)
        with global_compiler_lock:
            self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
        for first in range(0, len(self._runs), BLOCKS_AT_ONCE):
            module, some = ir.Module(), list(enumerate(self._runs[first:][:BLOCKS_AT_ONCE], first))
            for number, run in some:
                if run[0].code in _ARITHMETIC:
                    _emit(module, f"block_{number}", run, kept[number])
            text = str(module)
            with global_compiler_lock:
                self._engine.add_module(binding.parse_assembly(text))
                self._engine.finalize_object()
                for number, run in some:
                    if run[0].code in _ARITHMETIC:
                        self._words += [BLOCK, 0, self._engine.get_function_address(f"block_{number}"), 0]
                    else:
                        self._words += [word for instruction in run for word in instruction.words]
            yield


def _target() -> Any:
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=config.CPU_NAME or binding.get_host_cpu_name(), features=target_features(), opt=1, jit=True
    )


def _runs(instructions: Iterator[Decoded]) -> Iterator[list[Decoded]]:
    for _, alike in groupby(instructions, lambda instruction: instruction.code in _ARITHMETIC):
        run = list(alike)
        yield from (run[start : start + LONGEST_BLOCK] for start in range(0, len(run), LONGEST_BLOCK))


def _kept_after_each(runs: Sequence[list[Decoded]]) -> list[set[int]]:
    """The rows that each run writes and a later one reads."""
    needed, kept = set[int](), []
    for run in reversed(runs):
        kept.append(needed & {instruction.target for instruction in run if instruction.code != OUTPUT})
        for instruction in reversed(run):
            if instruction.code != OUTPUT:
                needed.discard(instruction.target)
            needed.update(instruction.rows)
    return kept[::-1]


def _emit(module: Any, name: str, run: Sequence[Decoded], kept: set[int]) -> None:
    """A function that is called like a `Program`, and takes its tile one register at a time."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.DoubleType().as_pointer()] * 4), name)
    builder, index = ir.IRBuilder(function.append_basic_block()), cgutils.intp_t
    last_writes = {step.target: step for step in run if step.code != OUTPUT and step.target in kept}
    with cgutils.for_range_slice(builder, index(0), index(TILE), index(REGISTER)) as (lane, _):
        inputs, _, outputs, scratch = (builder.gep(pointer, [lane]) for pointer in function.args)
        values: dict[int, Any] = {}

        def place(start: Any, row: int) -> Any:
            return vector_at(builder, start, index(row), REGISTER)

        def read(row: int) -> Any:
            return values[row] if row in values else builder.load(place(scratch, row), align=8)

        for step in run:
            if step.code == OUTPUT:
                builder.store(read(step.rows[0]), place(outputs, step.target), align=8)
                continue
            if step.code == INPUT:
                value = builder.load(place(inputs, step.words[2]), align=8)
            elif step.code == RECIPROCAL:
                value = builder.fdiv(_constant(_ONE), read(step.rows[0]))
            elif step.code == ROOT:
                value = llvm_maths("sqrt")(builder, read(step.rows[0]))
            else:
                value = _constant(step.words[4])
                for factor, *rows in step.terms:
                    scaled = _constant(factor)
                    if len(rows) == 2:
                        scaled = read(rows[0]) if factor == _ONE else builder.fmul(scaled, read(rows[0]))
                    value = llvm_maths("fmuladd")(builder, scaled, read(rows[-1]), value)
            values[step.target] = value
            if last_writes.get(step.target) is step:
                builder.store(value, place(scratch, step.target), align=8)
    builder.ret_void()


def _constant(word: int) -> Any:
    return ir.Constant(_VECTOR, [ir.DoubleType()(float(np.int64(word).view(np.float64)))] * REGISTER)
