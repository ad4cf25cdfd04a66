"""Expression graphs compiled to machine code that the kernel calls once per tile.

No source text is generated: a graph becomes a list of instructions, and each instruction an LLVM vector
operation. Whatever does not vary between walkers is worked out beforehand and passed in as data, so new
parameter values reuse the same code.
"""

import json
from collections.abc import Mapping, Sequence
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
from mbda.formula.evaluate import evaluate
from mbda.formula.graph import Expr, ordered
from mbda.kernel.cache import cached
from mbda.kernel.lanes import OPTIONS, REGISTER, TILE, LanesType, broadcast, rows, vector_at

_POINTER = types.CPointer(types.float64)
_SHORT_PROGRAM = 48  # longer ones run out of registers on a whole tile, and take it in slices


class Program(NamedTuple):
    """What the kernel needs to call compiled formulas."""

    address: int
    constants: Array


NO_PROGRAM = Program(0, np.zeros(1))


class CompiledGraph:
    """`outputs` as a function of the symbols `inputs`, each of which is one row of a tile."""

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
        self.function = _compile(json.dumps([instructions, results]))

    def bind(self, parameters: Mapping[str, float]) -> Program:
        return Program(self.function.address, np.array([*evaluate(self._constants, parameters), 0.0]))

    def bind_each(self, parameters: Mapping[str, Array | float], count: int) -> Array:
        """(count, constants), where some parameters have `count` values."""
        columns = [*evaluate(self._constants, parameters), np.zeros(count)]
        return np.column_stack(np.broadcast_arrays(*columns))


def evaluate_program(program: Program, points: Array, outputs: int) -> Array:
    """(outputs, n) values at (inputs, n) points."""
    count = points.shape[1]
    tiles = np.pad(points, ((0, 0), (0, -count % TILE))).reshape(len(points), -1, TILE).transpose(1, 0, 2)
    results = np.empty((len(tiles), outputs, TILE))
    _tile_loop()(*program, np.ascontiguousarray(tiles), results)
    return results.transpose(1, 0, 2).reshape(outputs, -1)[:, :count]


@intrinsic
def run(typing: Any, program: Any, inputs: Any, outputs: Any) -> Any:
    """Call a `Program` on one tile."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address, constants = cgutils.unpack_tuple(builder, values[0])
        pointers = [values[1], context.make_array(program[1])(context, builder, constants).data, values[2]]
        function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(address, function_type.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(program, inputs, outputs), lower


def _run_on_tiles(address: int, constants: Array, inputs: Array, outputs: Array) -> None:
    for tile in range(len(inputs)):
        run((address, constants), rows(inputs[tile], 0), rows(outputs[tile], 0))


@cache
def _tile_loop() -> Any:
    tiles = types.float64[:, :, ::1]
    signature = types.none(types.intp, types.float64[::1], tiles, tiles)
    return cached("tiles", lambda use: numba.njit(signature, cache=use, **OPTIONS)(_run_on_tiles))


@cache
def _compile(listing: str) -> Any:
    def formulas(inputs: Any, constants: Any, outputs: Any) -> None:
        _emit(listing, inputs, constants, outputs)

    # Numba names machine code after the function, and two formulas in one process must not clash.
    name = formulas.__qualname__ = f"formulas_{sha256(listing.encode()).hexdigest()[:24]}"
    signature = types.void(_POINTER, _POINTER, _POINTER)
    return cached(name, lambda use: numba.cfunc(signature, cache=use, **OPTIONS)(formulas))


@intrinsic(prefer_literal=True)
def _emit(typing: Any, listing: Any, inputs: Any, constants: Any, outputs: Any) -> Any:
    from mbda.kernel.functions import VECTOR_OPERATIONS

    instructions, results = json.loads(listing.literal_value)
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

    return types.none(listing, inputs, constants, outputs), lower


def _call_lane_by_lane(builder: Any, address: Any, *coordinates: Any) -> Any:
    """Call a potential that was given as a Python function, and so takes one walker at a time."""
    point = cgutils.alloca_once(builder, ir.DoubleType(), size=len(coordinates))
    function_type = ir.FunctionType(ir.DoubleType(), [point.type])
    integer = builder.fptoui(builder.extract_element(address, cgutils.int32_t(0)), cgutils.intp_t)
    function = builder.inttoptr(integer, function_type.as_pointer())
    result = address
    for lane in map(cgutils.int32_t, range(address.type.count)):
        for k, coordinate in enumerate(coordinates):
            builder.store(builder.extract_element(coordinate, lane), builder.gep(point, [cgutils.intp_t(k)]))
        result = builder.insert_element(result, builder.call(function, [point]), lane)
    return result
