"""SIMD values for Numba, so that code written for one walker moves a whole tile of them.

A `Lanes` value holds one number per walker of a tile and supports Python's arithmetic. It maps straight
to an LLVM vector, so no loop depends on the mood of an auto-vectoriser, and LLVM splits it to fit whichever
registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, njit, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model

Lanes: TypeAlias = Any


def target_features() -> str:
    """Return the processor features that Numba compiles for, which leave out AVX if it is told to."""
    return get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


HAS_AVX512 = "+avx512f" in target_features()
REGISTER = 8 if HAS_AVX512 else 4
TILE = 4 * REGISTER  # four independent registers hide the latency of each instruction

# No reference counting, no Python exceptions on division, and no fastmath, which would delete NaN checks.
OPTIONS = {"_nrt": False, "error_model": "numpy"}
inlined = register_jitable(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)
outlined = register_jitable(no_cfunc_wrapper=True, **OPTIONS)  # for long loops, which compile sooner apart
# Numba compiles an `inlined` function on its own too, which is slow for one that holds the whole step.
pasted = njit(inline="always", **OPTIONS)


class LanesType(types.Type):
    """Numba's type for a vector of `width` numbers."""

    def __init__(self, dtype: Any, width: int = TILE) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: LanesType) -> Any:
    """Return `value` as the LLVM vector of type `wanted`, repeating a scalar in every lane."""
    if isinstance(given, LanesType):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(
        empty, context.cast(builder, value, given, wanted.dtype), cgutils.int32_t(0)
    )
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, wanted.width), None)
    )


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call to the LLVM function `name`, declaring it if need be."""
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


def llvm_maths(name: str) -> Callable[..., Any]:
    """Return an emitter for the LLVM intrinsic `name` on vectors."""

    def emit(builder: Any, *args: Any) -> Any:
        vector = args[0].type
        return call_llvm(
            builder, f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}", vector, *args
        )

    return emit


def _common_type(args: tuple[Any, ...]) -> LanesType | None:
    vectors = {arg for arg in args if not isinstance(arg, types.Number | types.Boolean)}
    only = vectors.pop() if len(vectors) == 1 else None
    return only if isinstance(only, LanesType) else None


def _define(function: Any, arity: int, emit: Callable[..., Any], compares: bool = False) -> None:
    """Teach Numba `function` on lanes; `emit(builder, dtype, *vectors)` writes the instruction."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: tuple[Any, ...], keywords: Any) -> Any:
            lanes = _common_type(args)
            if lanes is None or len(args) != arity:
                return None
            return signature(LanesType(types.boolean, lanes.width) if compares else lanes, *args)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        lanes = next(arg for arg in call.args if isinstance(arg, LanesType))
        vectors = [broadcast(context, builder, *pair, lanes) for pair in zip(values, call.args, strict=True)]
        return emit(builder, lanes.dtype, *vectors)

    lower_builtin(function, *[LanesType] * arity)(lower)
    if arity == 2:
        lower_builtin(function, LanesType, types.Number)(lower)
        lower_builtin(function, types.Number, LanesType)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if isinstance(dtype, types.Float):
            return getattr(builder, f"f{name}")(a, b, flags=["contract"])
        if name == "shift":
            return builder.ashr(a, b) if dtype.signed else builder.lshr(a, b)
        return getattr(builder, name)(a, b)

    return emit


def _comparison(mark: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if isinstance(dtype, types.Float):
            return (builder.fcmp_unordered if mark == "!=" else builder.fcmp_ordered)(mark, a, b)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(mark, a, b)

    return emit


_INSTRUCTIONS = {
    "add": "add",
    "sub": "sub",
    "mul": "mul",
    "truediv": "div",
    "lshift": "shl",
    "rshift": "shift",
}
for _name, _instruction in (_INSTRUCTIONS | {"and": "and_", "or": "or_", "xor": "xor"}).items():
    _define(getattr(operator, f"__{_name}__"), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"__i{_name}__"), 2, _arithmetic(_instruction))
for _name, _mark in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), 2, _comparison(_mark), compares=True)
_define(operator.neg, 1, lambda builder, dtype, x: builder.fneg(x))
_define(abs, 1, lambda builder, dtype, x: llvm_maths("fabs")(builder, x))


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return x(x), lambda context, builder, call, values: llvm_maths("sqrt")(builder, *values)


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c, rounded once wherever the processor can, whatever LLVM's optimiser thinks."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        vectors = [broadcast(context, builder, *pair, c) for pair in zip(values, call.args, strict=True)]
        return llvm_maths("fmuladd")(builder, *vectors)

    return c(a, b, c), lower


@intrinsic
def copysign(typing: Any, size: Any, sign: Any) -> Any:
    lanes: Any = _common_type((size, sign))

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        vectors = [broadcast(context, builder, *pair, lanes) for pair in zip(values, call.args, strict=True)]
        return llvm_maths("copysign")(builder, *vectors)

    return lanes(size, sign), lower


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where `mask` holds, and `no` in the others."""
    lanes = _common_type((yes, no)) or LanesType(types.float64, mask.width)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        choices = [broadcast(context, builder, values[i], call.args[i], lanes) for i in (1, 2)]
        return builder.select(values[0], *choices)

    return lanes(mask, yes, no), lower


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower


@intrinsic
def lane_sum(typing: Any, x: Any) -> Any:
    """Sum over the lanes, pairwise and always in the same order."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) > 0:
            halves = [extract(builder, vector, start, half) for start in (0, half)]
            vector = builder.fadd(*halves)
        return builder.extract_element(vector, cgutils.int32_t(0))

    return x.dtype(x), lower


def extract(builder: Any, vector: Any, start: int, count: int) -> Any:
    """Emit the `count` lanes of an LLVM vector from `start` on."""
    return builder.shuffle_vector(vector, vector, _indices(start, count))


def _indices(start: int, count: int) -> Any:
    return ir.Constant(ir.VectorType(cgutils.int32_t, count), list(range(start, start + count)))


@intrinsic
def convert(typing: Any, x: Any, to: Any) -> Any:
    """Return the same numbers in another type. A scalar fills every lane of a tile."""
    source, target = getattr(x, "dtype", x), to.dtype
    lanes = LanesType(target, getattr(x, "width", TILE))

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        if not isinstance(x, LanesType):
            return broadcast(context, builder, values[0], x, lanes)
        if isinstance(source, types.Float):
            cast = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
        elif isinstance(target, types.Float):
            cast = builder.sitofp if source.signed else builder.uitofp
        else:
            cast = builder.zext if target.bitwidth > source.bitwidth else builder.trunc
        return cast(values[0], context.get_value_type(lanes))

    return lanes(x, to), lower


@intrinsic
def reinterpret(typing: Any, x: Any, to: Any) -> Any:
    """Return the same bits in another type of the same size."""
    lanes = LanesType(to.dtype, x.width)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(lanes))

    return lanes(x, to), lower


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """Return 0, 1, ..., TILE - 1."""
    vector = ir.Constant(ir.VectorType(ir.IntType(64), TILE), list(range(TILE)))
    return LanesType(types.uint64)(), lambda *_: vector


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a polynomial by Horner's rule, unrolled, from a tuple of coefficients in rising order."""

    def horner(builder: Any, variable: Any, terms: list[Any]) -> Any:
        if len(terms) > (12 if x.dtype == types.float64 else 5):
            # The processor can overlap two chains of half the length.
            square = builder.fmul(variable, variable)
            terms = [horner(builder, square, terms[start::2]) for start in (0, 1)]
        result = terms[-1]
        for term in terms[-2::-1]:
            result = builder.fadd(
                builder.fmul(result, variable, flags=["contract"]), term, flags=["contract"]
            )
        return result

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, values[1])
        return horner(
            builder, values[0], [broadcast(context, builder, t, coefficients.dtype, x) for t in terms]
        )

    return x(x, coefficients), lower


@intrinsic
def rough_inverse_sqrt(typing: Any, x: Any) -> Any:
    """Return 1/sqrt(x) to 14 bits, in one instruction of AVX-512."""

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        parts = [extract(builder, values[0], start, REGISTER) for start in range(0, x.width, REGISTER)]
        every_lane = ir.IntType(REGISTER)(-1)
        parts = [
            call_llvm(builder, "llvm.x86.avx512.rsqrt14.pd.512", p.type, p, p, every_lane) for p in parts
        ]
        while len(parts) > 1:
            both = _indices(0, 2 * parts[0].type.count)
            parts = [builder.shuffle_vector(*parts[i : i + 2], both) for i in range(0, len(parts), 2)]
        return parts[0]

    return x(x), lower
