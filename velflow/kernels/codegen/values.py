"""The scalars and SIMD vectors of a staged kernel. Arithmetic on them emits LLVM code.

A vector's elements are its *lanes*. As in NumPy, a scalar that is combined with a vector is
broadcast, and takes the vector's element type. Every operation rounds as IEEE 754 says and none is
reordered, so the same formula gives the same bits wherever it is emitted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

import numba  # noqa: F401  (first, to wait for any other thread that is importing it)
from llvmlite import ir
from numba.core import cgutils

FLOAT32, FLOAT64 = ir.FloatType(), ir.DoubleType()
INT32, INT64 = ir.IntType(32), ir.IntType(64)
_AVX512_FLOATS = ir.VectorType(FLOAT32, 16)

builder: ContextVar[ir.IRBuilder] = ContextVar("builder")

Operand: TypeAlias = "Value | float"


def _arithmetic(of_integers: str, of_floats: str = "", *, swap: bool = False) -> Callable[..., Any]:
    def operate(self: Value, other: Operand) -> Value:
        left, right = _broadcast(other, self) if swap else _broadcast(self, other)
        emit = getattr(builder.get(), of_integers if left.is_integer else of_floats)
        return Value(emit(left.code, right.code))

    return operate


def _comparison(symbol: str) -> Callable[..., Any]:
    def compare(self: Value, other: Operand) -> Value:
        left, right = _broadcast(self, other)
        emit = builder.get().icmp_signed if left.is_integer else builder.get().fcmp_ordered
        return Value(emit(symbol, left.code, right.code))

    return compare


class Value:
    """A number, a boolean or a vector of either, known only when the kernel runs."""

    def __init__(self, code: ir.Value) -> None:
        self.code = code
        self.lanes: int = getattr(code.type, "count", 0)
        self.element: ir.Type = getattr(code.type, "element", code.type)
        self.is_integer = isinstance(self.element, ir.IntType)

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("", "fdiv"), _arithmetic("", "fdiv", swap=True)
    __floordiv__ = _arithmetic("sdiv")  # Right only for non-negative numbers.
    __and__, __or__, __rshift__ = _arithmetic("and_"), _arithmetic("or_"), _arithmetic("ashr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Value:
        return 0 - self if self.is_integer else Value(builder.get().fneg(self.code))

    def __abs__(self) -> Value:
        return _overloaded("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("This is known only when the kernel runs: use `when` or `where`.")

    def __getitem__(self, lane: int) -> Value:
        return Value(builder.get().extract_element(self.code, INT32(lane)))

    def is_index_of(self, length: Operand) -> Value:
        """`0 ≤ self < length`, for integers, in one comparison."""
        left, right = _broadcast(self, length)
        return Value(builder.get().icmp_unsigned("<", left.code, right.code))

    def to(self, element: ir.Type) -> Value:
        """Converted to another element type. A float must lie within an integer's range."""
        if element == self.element:
            return self
        emit = builder.get()
        if isinstance(element, ir.IntType) and self.is_integer:
            convert = emit.sext if element.width > self.element.width else emit.trunc
        elif isinstance(element, ir.IntType):
            convert = emit.fptosi
        elif self.is_integer:
            convert = emit.sitofp
        else:
            convert = emit.fpext if element == FLOAT64 else emit.fptrunc
        return Value(convert(self.code, type_of(element, self.lanes)))


def type_of(element: ir.Type, lanes: int) -> ir.Type:
    return ir.VectorType(element, lanes) if lanes else element


def full(value: Operand, element: ir.Type, lanes: int = 0) -> Value:
    """`value` as an `element`, in every lane."""
    if not isinstance(value, Value):
        value = Value(element(value if isinstance(element, ir.IntType) else float(value)))
    value = value.to(element)
    return value if value.lanes == lanes else shuffle([0] * lanes, vector([value]))


def lane_numbers(element: ir.Type, lanes: int) -> Value:
    return Value(ir.VectorType(INT32, lanes)(list(range(lanes)))).to(element)


def vector(scalars: Sequence[Value]) -> Value:
    code = ir.VectorType(scalars[0].element, len(scalars))(ir.Undefined)
    for lane, scalar in enumerate(scalars):
        code = builder.get().insert_element(code, scalar.code, INT32(lane))
    return Value(code)


def shuffle(lanes: Sequence[int], first: Value, second: Value | None = None) -> Value:
    """The given lanes of two vectors laid end to end."""
    other = first if second is None else second
    choice = ir.VectorType(INT32, len(lanes))(list(lanes))
    return Value(builder.get().shuffle_vector(first.code, other.code, choice))


def delayed(pair: Sequence[Value], samples: int) -> Value:
    """The second of two consecutive vectors of a series, with the series delayed by `samples`."""
    lanes = pair[0].lanes
    return shuffle(range(lanes - samples, 2 * lanes - samples), *pair)


def interleave(vectors: Sequence[Value]) -> list[Value]:
    """Lane 0 of each of 2ⁿ vectors, then lane 1 of each, and so on, cut into vectors again."""
    lanes, half = vectors[0].lanes, len(vectors) // 2
    order = [lane + side for lane in range(lanes) for side in (0, lanes)]
    for _ in range(half.bit_length()):
        pairs = zip(vectors[:half], vectors[half:], strict=True)
        vectors = [
            shuffle(part, *pair) for pair in pairs for part in (order[:lanes], order[lanes:])
        ]
    return list(vectors)


def deinterleave(vectors: Sequence[Value]) -> list[Value]:
    """The inverse of `interleave`."""
    lanes = vectors[0].lanes
    for _ in range(len(vectors).bit_length() - 1):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        vectors = [shuffle(range(odd, 2 * lanes, 2), *pair) for odd in (0, 1) for pair in pairs]
    return list(vectors)


def across_lanes(combine: Callable[[Value, Value], Value], value: Value) -> Value:
    """The lanes combined into one scalar, by halves: their sum, say, or their `maximum`."""
    while (half := value.lanes // 2) > 0:
        value = combine(shuffle(range(half), value), shuffle(range(half, 2 * half), value))
    return value[0]


def compress(value: Value, chosen: Value) -> Value:
    """AVX-512: the `chosen` lanes moved together at the start, and zeros after them."""
    kind = value.code.type
    return Value(call("x86.avx512.mask.compress.v16f32", kind, value.code, kind(None), chosen.code))


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    left, right = _broadcast(chosen, otherwise, lanes=condition.lanes)
    return Value(builder.get().select(condition.code, left.code, right.code))


def minimum(value: Value, limit: Operand) -> Value:
    """The lesser of the two; `limit` where `value` is NaN."""
    return where(value < limit, value, limit)


def maximum(value: Value, limit: Operand) -> Value:
    """The greater of the two; `limit` where `value` is NaN."""
    return where(value > limit, value, limit)


def multiply_add(left: Operand, right: Operand, addend: Operand) -> Value:
    """`left·right + addend`, rounded once where the processor can."""
    return _overloaded("fmuladd", *_broadcast(left, right, addend))


def sqrt(value: Value) -> Value:
    return _overloaded("sqrt", value)


def rough_reciprocal(value: Value) -> Value:
    """`1/value`, to 14 bits at least."""
    return _estimate("rcp14", value) if value.code.type == _AVX512_FLOATS else 1 / value


def quotient(dividend: Value, divisor: Value) -> Value:
    """Division, good to about the last bit. It leaves AVX-512's divider free for square roots."""
    if divisor.code.type != _AVX512_FLOATS:
        return dividend / divisor
    reciprocal = rough_reciprocal(divisor)
    rough = dividend * reciprocal
    return multiply_add(multiply_add(-rough, divisor, dividend), reciprocal, rough)


def rough_reciprocal_sqrt(value: Value) -> Value:
    """`1/√value`, to 14 bits at least."""
    return _estimate("rsqrt14", value) if value.code.type == _AVX512_FLOATS else 1 / sqrt(value)


def floor(value: Value) -> Value:
    return _overloaded("floor", value)


def rint(value: Value) -> Value:
    return _overloaded("rint", value)


def ceil(value: Value) -> Value:
    return _overloaded("ceil", value)


def every(condition: Value) -> Value:
    """Whether `condition` holds in all lanes."""
    return as_bits(condition).equals((1 << condition.lanes) - 1)


def as_bits(condition: Value) -> Value:
    """An integer whose bit `n` is set if `condition` holds in lane `n`."""
    emit = builder.get()
    return Value(emit.zext(emit.bitcast(condition.code, ir.IntType(condition.lanes)), INT32))


def bit_length(bits: Value) -> Value:
    """As Python's, for the result of `as_bits`."""
    return 32 - Value(call("ctlz.i32", INT32, bits.code, ir.IntType(1)(0)))


def as_lanes(bits: Value, lanes: int) -> Value:
    """The inverse of `as_bits`."""
    booleans = ir.VectorType(ir.IntType(1), lanes)
    return Value(builder.get().bitcast(bits.to(ir.IntType(lanes)).code, booleans))


def call(name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Call one of LLVM's intrinsic functions."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.get().module, signature, f"llvm.{name}")
    return builder.get().call(function, arguments)


def _estimate(name: str, value: Value) -> Value:
    code, all_lanes = value.code, ir.IntType(value.lanes)(-1)
    return Value(call(f"x86.avx512.{name}.ps.512", code.type, code, code, all_lanes))


def _overloaded(name: str, *arguments: Value) -> Value:
    model = arguments[0]
    suffix = (f"v{model.lanes}" if model.lanes else "") + model.element.intrinsic_name
    return Value(call(f"{name}.{suffix}", model.code.type, *(each.code for each in arguments)))


def _broadcast(*operands: Operand, lanes: int = 0) -> list[Value]:
    values = [operand for operand in operands if isinstance(operand, Value)]
    model = max(values, key=lambda value: (value.lanes, not value.is_integer))
    return [full(operand, model.element, max(lanes, model.lanes)) for operand in operands]
