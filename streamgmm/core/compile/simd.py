"""Explicit vectors for numba, so that kernels choose their own register blocking.

``LANES`` doubles fill one register. A *strip* is ``STRIP`` doubles, a few registers that
are used together. All vectors have ``+``, ``-``, ``*`` and ``/``. LLVM compiles them for any CPU.
A ``builder`` is LLVM's writer of instructions, so a function that takes one runs at compile time.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import chebyshev

from streamgmm.core.compile.cache import cpu_features

MANY_REGISTERS = "+avx512f" in cpu_features()
LANES = 8 if MANY_REGISTERS else 4
STRIP = 32 if MANY_REGISTERS else 8
BAND = 32  # Short loops with one sum take this many rows at once, to keep the CPU busy.
TEAM = 8  # The E-step for missing values evaluates this many components at once for one row.

_DOUBLE, _I32, _I64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_POINTER = types.CPointer(types.float64)
# ln 2 is split into two terms, so that multiples of the first are exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # Adding this leaves the nearest integer in the low bits.
_ATANH_SERIES = [2 / (2 * power + 1) for power in range(10)]
_EXP_UNDERFLOW = -700.0  # Below this, exp() gives zero and not slow subnormal numbers.


def _exp_series() -> list[float]:
    """Return the coefficients of a polynomial for exp on ±ln(2)/2, by Chebyshev economization."""
    reach = math.log(2) / 2
    higher = [0.0] * 12 + [reach**power / math.factorial(power) for power in range(12, 16)]
    folded = chebyshev.cheb2poly(chebyshev.poly2cheb(higher)[:12])
    return [1.0] + [1 / math.factorial(p) + float(folded[p]) / reach**p for p in range(1, 12)]


_EXP_SERIES = _exp_series()


class _Vector(types.Type):
    """Numba's type for a vector of ``width`` doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float64x{width}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to store a ``_Vector`` as an LLVM vector."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_DOUBLE, vector.width))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator work on two vectors, by this LLVM ``instruction``."""

    @type_callable(function)
    def _type(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, _Vector) and a == b else None

    @lower_builtin(function, _Vector, _Vector)
    def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _emit(signature: Any, build: Callable[..., Any]) -> tuple[Any, Any]:
    """Return what a numba intrinsic must: its signature, and a function that calls ``build``."""
    return signature, lambda context, builder, _, arguments: build(builder, *arguments)


def _constant(like: Any, value: float, element: Any = _DOUBLE) -> Any:
    """Return a vector as wide as ``like``, with ``value`` in every lane."""
    return ir.Constant(ir.VectorType(element, like.type.count), [value] * like.type.count)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """Return a vector of these ``lanes``, which count through ``a`` and then through ``b``."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _vector_pointer(builder: Any, pointer: Any, index: Any, width: int) -> Any:
    """Return the address of ``pointer[index]``, as a pointer to a vector of this width."""
    address = builder.gep(pointer, [index], inbounds=True)
    return builder.bitcast(address, ir.VectorType(_DOUBLE, width).as_pointer())


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = ir.FunctionType(a.type, [a.type] * 3)
    name = f"llvm.fmuladd.v{a.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Evaluate a polynomial, given an even number of coefficients from the constant term up.

    Horner's rule is applied in x², which halves the chain of dependent operations.
    """
    square, value = builder.fmul(x, x), None
    for even, odd in reversed(list(zip(coefficients[::2], coefficients[1::2], strict=True))):
        pair = _multiply_add(builder, x, _constant(x, odd), _constant(x, even))
        value = pair if value is None else _multiply_add(builder, value, square, pair)
    return value


def _add_halves(builder: Any, vector: Any) -> Any:
    """Return the sum of the lower and the upper half of a vector, which is half as wide."""
    half = vector.type.count // 2
    low, high = (_shuffle(builder, vector, vector, [*range(at, at + half)]) for at in (0, half))
    return builder.fadd(low, high)


def _add_neighbours(builder: Any, a: Any, b: Any, step: int) -> Any:
    """Add lanes ``step`` apart; the sums of ``a`` and of ``b`` alternate in runs of ``step``."""
    width = a.type.count
    low = [lane - step + width if lane & step else lane for lane in range(width)]
    high = [lane + step for lane in low]
    return builder.fadd(_shuffle(builder, a, b, low), _shuffle(builder, a, b, high))


def _makers(width: int) -> tuple[Any, Any]:
    """Return two functions: one loads a vector of this width, and one fills it with a value."""

    def load(context: Any, pointer: Any, index: Any) -> Any:
        def build(builder: Any, pointer: Any, index: Any) -> Any:
            return builder.load(_vector_pointer(builder, pointer, index, width), align=8)

        return _emit(_Vector(width)(_POINTER, types.intp), build)

    def fill(context: Any, value: Any) -> Any:
        def build(builder: Any, value: Any) -> Any:
            empty = ir.Constant(ir.VectorType(_DOUBLE, width), ir.Undefined)
            first = builder.insert_element(empty, value, _I32(0))
            return _shuffle(builder, first, empty, [0] * width)

        return _emit(_Vector(width)(types.float64), build)

    return intrinsic(load), intrinsic(fill)


load, fill = _makers(LANES)
load_strip, fill_strip = _makers(STRIP)
load_band, fill_band = _makers(BAND)
load_team, fill_team = _makers(TEAM)
# Kernels call the functions below without the first argument, ``context``, which numba supplies.
_operation: Callable[[Callable[..., Any]], Any] = intrinsic


@_operation
def address(context: Any, array: Any) -> Any:
    """Return a pointer to a float64 array's data. The array must be an argument of the kernel."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return _POINTER(array), lower


@_operation
def advance(context: Any, pointer: Any, count: Any) -> Any:
    """Return the pointer moved forward by ``count`` doubles."""
    return _emit(_POINTER(_POINTER, types.intp), lambda b, p, i: b.gep(p, [i], inbounds=True))


@_operation
def matrix_at(context: Any, pointer: Any, n_rows: Any, n_columns: Any) -> Any:
    """View the doubles at a pointer as a matrix. Numba's ``carray`` needs reference counts."""
    kind = types.Array(types.float64, 2, "C")

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (data, *shape), matrix = arguments, context.make_array(kind)(context, builder)
        strides = builder.mul(shape[1], _I64(8)), _I64(8)
        context.populate_array(
            matrix, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None
        )
        return matrix._getvalue()

    return kind(_POINTER, types.intp, types.intp), lower


@_operation
def load_column(context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Load ``LANES`` values down a column of a float32 or float64 matrix of any layout."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(matrix)(context, builder, arguments[0])
        first, j = arguments[1:]
        element = context.get_value_type(matrix.dtype)
        values = ir.Constant(ir.VectorType(element, LANES), ir.Undefined)
        for lane in range(LANES):
            index = [builder.add(first, _I64(lane)), j]
            value = builder.load(cgutils.get_item_pointer(context, builder, matrix, array, index))
            values = builder.insert_element(values, value, _I32(lane))
        if matrix.dtype == types.float64:
            return values
        return builder.fpext(values, ir.VectorType(_DOUBLE, LANES))

    return _Vector(LANES)(matrix, types.intp, types.intp), lower


@_operation
def store(context: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write a vector at ``pointer[index]``."""

    def build(builder: Any, pointer: Any, index: Any, value: Any) -> None:
        builder.store(value, _vector_pointer(builder, pointer, index, vector.width), align=8)

    return _emit(types.void(_POINTER, types.intp, vector), build)


@_operation
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, as one operation where the CPU has it."""
    return _emit(a(a, a, a), _multiply_add)


@_operation
def where_greater(context: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """Return ``yes`` in the lanes where ``a > b``, and ``no`` in the others, NaN included."""

    def build(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _emit(a(a, a, a, a), build)


@_operation
def lanes_greater(context: Any, a: Any, b: Any) -> Any:
    """Return an integer with a bit set for each lane in which ``a > b``."""

    def build(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, y), ir.IntType(a.width))
        return builder.zext(bits, _I64)

    return _emit(types.int64(a, a), build)


@_operation
def count_bits(context: Any, bits: Any) -> Any:
    """Return the number of bits that are set."""
    return _emit(types.int64(types.int64), lambda builder, bits: builder.ctpop(bits))


@_operation
def total(context: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def build(builder: Any, value: Any) -> Any:
        while value.type.count > 1:
            value = _add_halves(builder, value)
        return builder.extract_element(value, _I32(0))

    return _emit(types.float64(vector), build)


@_operation
def add_totals(context: Any, pointer: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Add the lane sums of four vectors to four consecutive doubles."""

    def build(builder: Any, pointer: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> None:
        pairs = _add_neighbours(builder, a, b, 1), _add_neighbours(builder, c, d, 1)
        sums = _add_neighbours(builder, *pairs, 2)
        while sums.type.count > 4:
            sums = _add_halves(builder, sums)
        slot = _vector_pointer(builder, pointer, index, 4)
        builder.store(builder.fadd(builder.load(slot, align=8), sums), slot, align=8)

    return _emit(types.void(_POINTER, types.intp, a, a, a, a), build)


@_operation
def exp(context: Any, vector: Any) -> Any:
    """Return exp(x) for x ≤ 0. The error is at most two units in the last place."""

    def build(builder: Any, x: Any) -> Any:
        rounder = _constant(x, _ROUNDER)
        shifted = _multiply_add(builder, x, _constant(x, 1 / math.log(2)), rounder)
        octaves = builder.fsub(shifted, rounder)
        rest = _multiply_add(builder, octaves, _constant(x, -_LN2_HIGH), x)
        rest = _multiply_add(builder, octaves, _constant(x, -_LN2_LOW), rest)
        integers = ir.VectorType(_I64, vector.width)
        bits = builder.add(
            builder.bitcast(_polynomial(builder, rest, _EXP_SERIES), integers),
            builder.shl(builder.bitcast(shifted, integers), _constant(x, 52, _I64)),
        )
        in_range = builder.fcmp_ordered(">", x, _constant(x, _EXP_UNDERFLOW))
        return builder.select(in_range, builder.bitcast(bits, x.type), _constant(x, 0.0))

    return _emit(vector(vector), build)


@_operation
def log(context: Any, vector: Any) -> Any:
    """Return log(x) for finite x ≥ 1. The error is at most four units in the last place."""

    def build(builder: Any, x: Any) -> Any:
        integers = ir.VectorType(_I64, vector.width)
        bits, mantissa_bits = builder.bitcast(x, integers), _constant(x, 52, _I64)
        root_half = _constant(x, 0x3FE6A09E667F3BCD, _I64)  # These are the bits of √½.
        octaves = builder.lshr(builder.sub(bits, root_half), mantissa_bits)
        near_one = builder.bitcast(builder.sub(bits, builder.shl(octaves, mantissa_bits)), x.type)
        one = _constant(x, 1.0)
        ratio = builder.fdiv(builder.fsub(near_one, one), builder.fadd(near_one, one))
        series = _polynomial(builder, builder.fmul(ratio, ratio), _ATANH_SERIES)
        whole = builder.sitofp(builder.trunc(octaves, ir.VectorType(_I32, vector.width)), x.type)
        return _multiply_add(builder, whole, _constant(x, math.log(2)), builder.fmul(ratio, series))

    return _emit(vector(vector), build)
