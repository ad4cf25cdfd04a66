"""`Rows` are a run of `Lanes` in memory, one after another."""

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from mbda.codegen.lanes import TILE, Lanes, LanesType, broadcast, call_llvm, inlined, reinterpret

Rows: TypeAlias = Any


class RowsType(types.Type):
    """Numba's type for a pointer to rows, each of which holds one number for every lane of a tile."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Rows({dtype})")


@register_model(RowsType)
class _RowsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, rows: RowsType) -> None:
        super().__init__(manager, rows, manager.lookup(rows.dtype).get_value_type().as_pointer())


@intrinsic
def rows(typing: Any, memory: Any, first: Any) -> Any:
    """Return the rows of a contiguous array, a pointer or other rows, from row `first` onwards."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        start = (
            values[0]
            if isinstance(memory, RowsType | types.CPointer)
            else context.make_array(memory)(context, builder, values[0]).data
        )
        return builder.gep(start, [builder.mul(values[1], cgutils.intp_t(TILE))])

    return RowsType(memory.dtype)(memory, types.intp), lower


@intrinsic
def gather(typing: Any, source: Any, places: Any) -> Any:
    """Load into lane i the number that lies `places[i]` numbers on from the start of `source`."""
    lanes = LanesType(source.dtype)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        indices = context.make_array(places)(context, builder, values[1]).data
        result = ir.Constant(context.get_value_type(lanes), ir.Undefined)
        for lane in map(cgutils.int32_t, range(TILE)):
            place = builder.load(builder.gep(indices, [lane]))
            result = builder.insert_element(result, builder.load(builder.gep(values[0], [place])), lane)
        return result

    return lanes(source, places), lower


@intrinsic
def prefetch(typing: Any, source: Any, place: Any) -> Any:
    """Start to bring number `place` of `source` into the cache."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        for_reading, into_level_two, of_data = map(cgutils.int32_t, (0, 2, 1))
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, into_level_two, of_data)
        return context.get_dummy_value()

    return types.none(source, types.intp), lower


@intrinsic
def look_up(typing: Any, address: Any, places: Any) -> Any:
    """Load into lane i number `places[i]` of the doubles at `address`, which is the same in every lane."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        source, result = pointer_in(builder, values[0], ir.DoubleType()), values[0]
        for lane in map(cgutils.int32_t, range(address.width)):
            number = builder.load(builder.gep(source, [builder.extract_element(values[1], lane)]))
            result = builder.insert_element(result, number, lane)
        return result

    return address(address, places), lower


@inlined
def number_at(address: Lanes, places: Lanes) -> Lanes:
    """Do a `look_up` at places that are whole numbers held as floats."""
    return look_up(address, reinterpret(places + 1.5 * 2.0**52, np.int64) & 0xFFFFFFF)


def pointer_in(builder: Any, address: Any, pointee: Any) -> Any:
    """Return the pointer whose bits every lane of `address` holds."""
    word = builder.extract_element(address, cgutils.int32_t(0))
    return builder.inttoptr(builder.bitcast(word, cgutils.intp_t), pointee.as_pointer())


def vector_at(builder: Any, start: Any, row: Any, width: int = TILE) -> Any:
    """Return a pointer to the first `width` lanes of a row."""
    element = builder.gep(start, [builder.mul(row, cgutils.intp_t(TILE))])
    return builder.bitcast(element, ir.VectorType(start.type.pointee, width).as_pointer())


@infer_global(operator.getitem)
class _LoadTyping(AbstractTemplate):
    def generic(self, args: tuple[Any, ...], keywords: Any) -> Any:
        return LanesType(args[0].dtype)(args[0], types.intp) if isinstance(args[0], RowsType) else None


@infer_global(operator.setitem)
class _StoreTyping(AbstractTemplate):
    def generic(self, args: tuple[Any, ...], keywords: Any) -> Any:
        if isinstance(args[0], RowsType) and getattr(args[2], "dtype", args[0].dtype) == args[0].dtype:
            return types.none(args[0], types.intp, args[2])
        return None


@lower_builtin(operator.getitem, RowsType, types.Integer)
def _load(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.load(vector_at(builder, *values), align=4)


@lower_builtin(operator.setitem, RowsType, types.Integer, types.Any)
def _store(context: Any, builder: Any, call: Any, values: Any) -> Any:
    vector = broadcast(context, builder, values[2], call.args[2], LanesType(call.args[0].dtype))
    builder.store(vector, vector_at(builder, *values[:2]), align=4)
    return context.get_dummy_value()
