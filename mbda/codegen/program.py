"""Expression graphs compiled to machine code that the kernel calls once per tile.

No source text is generated: a graph becomes a list of instructions, and each instruction an LLVM vector
operation. Whatever does not vary between walkers is worked out beforehand and passed in as data, so new
parameter values reuse the same code.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from hashlib import sha256
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mbda.arrays import Array
from mbda.codegen.cache import cached
from mbda.codegen.lanes import OPTIONS, REGISTER, TILE, LanesType, broadcast
from mbda.codegen.memory import pointer_in, rows, vector_at
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, cost_of, ordered
from mbda.formula.reference import Reference, Value, Values

_POINTER = types.CPointer(types.float64)
SIGNATURE = types.void(*[_POINTER] * 4)  # inputs, constants, outputs, scratch
_SHORT_PROGRAM = 48  # longer ones run out of registers on a whole tile, and take it in slices


class Program(NamedTuple):
    """What the kernel needs to call compiled formulas."""

    address: int
    constants: Array
    scratch_rows: int = 0


NO_PROGRAM = Program(0, np.zeros(1))


class CompiledGraph:
    """Machine code for `outputs` as a function of the symbols `inputs`, each one row of a tile."""

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[str]) -> None:
        self._constants: list[Expr] = []
        instructions: list[tuple[str, list[int]]] = []
        slots: dict[Expr, int] = {}
        varying: set[Expr] = set()

        def slot(node: Expr) -> int:
            if node not in slots:
                slots[node] = len(instructions)
                instructions.append(("constant", [len(self._constants)]))
                self._constants.append(node)
            return slots[node]

        for node in ordered(outputs):
            if node.name in inputs:
                instruction = ("input", [inputs.index(node.name)])
            elif varying.intersection(node.args):
                instruction = (node.op, [slot(arg) for arg in node.args])
            else:
                continue
            varying.add(node)
            slots[node] = len(instructions)
            instructions.append(instruction)
        results = [slot(output) for output in outputs]
        self.function, self.cost = _compile(json.dumps([instructions, results])), cost_of(outputs)

    def bind(self, parameters: Values) -> Program:
        """Return the program with these values for its parameters."""
        return Program(self.function.address, np.array([*constant_words(self._constants, parameters), 0.0]))

    def bind_each(self, parameters: Mapping[str, Array | Value], count: int) -> Array:
        """Return (count, constants) words, one row for each of the `count` values of some parameters."""
        columns = [*constant_words(self._constants, parameters), np.zeros(count)]
        return np.column_stack(np.broadcast_arrays(*columns))


def constant_words(constants: Sequence[Expr], parameters: Mapping[str, Array | Value]) -> list[Array]:
    """Return the 64 bits of each constant, typed as doubles. Those of a reference are its address."""

    def word(value: Any) -> Array:
        if isinstance(value, Reference) or value.dtype == object:
            addresses = [reference.address for reference in np.ravel(value)]
            return np.array(addresses, np.int64).view(np.float64).reshape(np.shape(value))
        return value

    return list(map(word, evaluate(constants, parameters)))


def evaluate_program(program: Program, points: Array, outputs: int) -> Array:
    """Return a program's (outputs, n) values at (inputs, n) points."""
    return from_tiles(on_tiles(program, as_tiles(points), outputs))[:, : points.shape[1]]


def on_tiles(program: Program, tiles: Array, outputs: int) -> Array:
    """Return a program's (tiles, outputs, lanes) values, from (tiles, inputs, lanes)."""
    results = np.empty((len(tiles), outputs, TILE))
    _tile_loop()(program, tiles, results, aligned_zeros((program.scratch_rows + 1, TILE)))
    return results


def as_tiles(values: Array) -> Array:
    """Rearrange (rows, n) values as (tiles, rows, lanes), filled up with zeros."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % TILE))) if values.shape[1] % TILE else values
    return padded.reshape(len(values), -1, TILE).transpose(1, 0, 2).copy()


def from_tiles(tiles: Array) -> Array:
    """Rearrange (tiles, rows, lanes) values as (rows, tiles * lanes)."""
    return tiles.transpose(1, 0, 2).reshape(tiles.shape[1], -1)


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...]) -> Array:
    return _aligned(np.empty, shape, np.float64)


def _aligned(allocate: Callable[..., Array], shape: tuple[int, ...], dtype: type) -> Array:
    """Allocate an array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = allocate(size + 64, dtype=np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


@intrinsic
def run(typing: Any, program: Any, inputs: Any, outputs: Any, scratch: Any) -> Any:
    """Call a `Program` on one tile."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address, constants, _ = cgutils.unpack_tuple(builder, values[0])
        if isinstance(program[1], types.Array):
            constants = context.make_array(program[1])(context, builder, constants).data
        pointers = [values[1], constants, *values[2:]]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(address, function_type.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(program, inputs, outputs, scratch), lower


def _run_on_tiles(program: Program, inputs: Array, outputs: Array, scratch: Array) -> None:
    for tile in range(len(inputs)):
        run(program, rows(inputs[tile], 0), rows(outputs[tile], 0), rows(scratch, 0))


@cache
def _tile_loop() -> Any:
    tiles = types.float64[:, :, ::1]
    signature = types.none(numba.typeof(NO_PROGRAM), tiles, tiles, types.float64[:, ::1])
    return cached("tiles", lambda use: numba.njit(signature, cache=use, nogil=True, **OPTIONS)(_run_on_tiles))


@cache
def _compile(recipe: str) -> Any:
    def formulas(inputs: Any, constants: Any, outputs: Any, scratch: Any) -> None:
        _emit(recipe, inputs, constants, outputs)

    # Numba names machine code after the function, and two formulas in one process must not clash.
    name = formulas.__qualname__ = f"formulas_{sha256(recipe.encode()).hexdigest()[:24]}"
    return cached(name, lambda use: numba.cfunc(SIGNATURE, cache=use, **OPTIONS)(formulas))


@intrinsic(prefer_literal=True)
def _emit(typing: Any, recipe: Any, inputs: Any, constants: Any, outputs: Any) -> Any:
    from mbda.codegen.functions import VECTOR_OPERATIONS

    instructions, results = json.loads(recipe.literal_value)
    lanes = LanesType(types.float64, TILE if len(instructions) <= _SHORT_PROGRAM else 2 * REGISTER)
    index = cgutils.intp_t

    def lower(context: Any, builder: Any, call: Any, pointers: Any) -> Any:
        @cache
        def implementation(op: str, arity: int) -> Any:
            function = typing.resolve_value_type(VECTOR_OPERATIONS[op])
            return context.get_function(
                function, typing.resolve_function_type(function, (lanes,) * arity, {})
            )

        with cgutils.for_range_slice(builder, index(0), index(TILE), index(lanes.width)) as (lane, _):
            source, target = builder.gep(pointers[1], [lane]), builder.gep(pointers[3], [lane])
            values: list[Any] = []
            for op, args in instructions:
                if op == "input":
                    value = builder.load(vector_at(builder, source, index(args[0]), lanes.width), align=8)
                elif op == "constant":
                    constant = builder.load(builder.gep(pointers[2], [index(args[0])]))
                    value = broadcast(context, builder, constant, types.float64, lanes)
                elif op == "external":
                    value = _call_lane_by_lane(builder, *(values[arg] for arg in args))
                else:
                    value = implementation(op, len(args))(builder, [values[arg] for arg in args])
                values.append(value)
            for row, result in enumerate(results):
                builder.store(values[result], vector_at(builder, target, index(row), lanes.width), align=8)
        return context.get_dummy_value()

    return types.none(recipe, inputs, constants, outputs), lower


def _call_lane_by_lane(builder: Any, address: Any, *coordinates: Any) -> Any:
    """Call a potential that was given as a Python function, and so takes one walker at a time."""
    point = cgutils.alloca_once(builder, ir.DoubleType(), size=len(coordinates))
    function_type = ir.FunctionType(ir.DoubleType(), [point.type])
    function = pointer_in(builder, address, function_type)
    result = address
    for lane in map(cgutils.int32_t, range(address.type.count)):
        for k, coordinate in enumerate(coordinates):
            builder.store(builder.extract_element(coordinate, lane), builder.gep(point, [cgutils.intp_t(k)]))
        result = builder.insert_element(result, builder.call(function, [point]), lane)
    return result
