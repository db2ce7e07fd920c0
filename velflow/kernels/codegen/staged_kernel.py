"""Staged kernels: Python functions that run once, at compile time, and emit LLVM code.

The arguments of a `staged` function are `Value`s and `Array`s, and each operation on them emits an
instruction. Python's own `for`, `if` and calls run at compile time, so they unroll, select and
inline. `loop`, `when` and `Variable` emit the loops, branches and variables of the running kernel.
So a kernel is built from ordinary functions, and still keeps its sums in registers:

    @staged
    def double(lanes, values):
        for start in loop(0, values.shape[0], lanes):
            values[start] = values.load(start, lanes) * 2
"""

from __future__ import annotations

import contextlib
import functools
import platform
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numba  # noqa: F401  (first, to wait for any other thread that is importing it)
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from velflow.kernels.codegen.cache import numba_config
from velflow.kernels.codegen.compiler import compile_cached
from velflow.kernels.codegen.values import (
    INT32,
    INT64,
    Operand,
    Value,
    builder,
    call,
    delayed,
    full,
    minimum,
    type_of,
)

#: For `staged_portably`. LLVM splits a vector that is longer than the processor's.
LANES = 16

_FLUSH_DENORMALS = 0x8040  # The FTZ and DAZ bits of x86's MXCSR register.


def staged(emit_body: Callable[..., None], *, flushes: bool = True) -> Callable[..., None]:
    """Make a kernel of `emit_body(variant, *arguments)`, compiled once for each `variant`.

    The variant is a compile-time constant. The other arguments may be numbers, C-contiguous arrays
    and named tuples of them. If it `flushes`, numbers under 1e-38 count as zero.
    """

    @functools.cache
    def compiled(variant: Hashable) -> Any:
        @intrinsic
        def body(typing_context: Any, arguments: Any) -> Any:
            def generate(context: Any, emit: ir.IRBuilder, signature: Any, codes: Any) -> Any:
                builder.set(emit)
                # The code is vectorised and unrolled already: LLVM would take seconds to try again.
                emit.function.attributes.add("optsize")
                emit.function.attributes.add("noinline")
                with _denormals_flushed() if flushes else contextlib.nullcontext():
                    emit_body(variant, *_wrap_argument(context, arguments, codes[0]))
                return context.get_dummy_value()

            return types.none(arguments), generate

        def run(arguments: tuple[Any, ...]) -> None:
            body(arguments)  # type: ignore[call-arg]

        return compile_cached(run, origin=emit_body, variant=variant)

    @functools.wraps(emit_body)
    def launch(variant: Hashable, *arguments: Any) -> None:
        compiled(variant)(arguments)

    return launch


def staged_portably(emit_body: Callable[..., None]) -> Callable[..., None]:
    """`staged` with no variant, for a kernel whose vectors are `LANES` long on any processor.

    It flushes nothing, so a tiny sample is not taken for a muted one.
    """

    @functools.wraps(emit_body)
    def emit(_: None, *arguments: Any) -> None:
        emit_body(*arguments)

    return functools.partial(staged(emit, flushes=False), None)


def loop(start: Operand, stop: Operand, step: int = 1) -> Iterator[Value]:
    """`range`, run by the kernel: the body of the `for` statement is emitted once."""
    limits = [full(limit, INT64).code for limit in (start, stop, step)]
    with cgutils.for_range_slice(builder.get(), *limits) as (index, _):
        yield Value(index)


def while_(condition: Callable[[], Value]) -> Iterator[None]:
    """`while`, run by the kernel: `for _ in while_(lambda: ...)`."""
    emit = builder.get()
    test = emit.append_basic_block()
    emit.branch(test)
    emit.position_at_end(test)
    with when(condition()):
        yield
        emit.branch(test)


def pipeline(start: Value, stop: Value, *stages: Callable[[Any], Any]) -> Iterator[Any]:
    """Pass each of `loop(start, stop)`, which may not be empty, through the `stages` in turn.

    This is software pipelining: each stage works one iteration ahead of the next, so instructions
    find their operands ready and do not stall the processor. Stages return tuples of `Value`s,
    which may be nested.
    """

    def result(index: Value, depth: int) -> Any:
        item = minimum(index, stop - 1)
        for stage in stages[:depth]:
            item = stage(item)
        return item

    count = len(stages)
    held = [_map_values(Variable, result(start + count - n, n)) for n in range(1, count + 1)]
    for index in loop(start, stop):
        items = [_map_values(lambda variable: variable.value, each) for each in held]
        for stage, variables, item in zip(
            stages, held, [result(index + count, 0), *items], strict=False
        ):
            _map_values(Variable.set, variables, stage(item))
        yield items[-1]


def _map_values(function: Callable[..., Any], *trees: Any) -> Any:
    tree = trees[0]
    if not isinstance(tree, tuple):
        return function(*trees) if isinstance(tree, Value | Variable) else tree
    parts = [_map_values(function, *each) for each in zip(*trees, strict=True)]
    return getattr(tree, "_make", tuple)(parts)


def when(condition: Value) -> Any:
    """`if`, run by the kernel: `with when(condition): ...`."""
    return builder.get().if_then(condition.code)


def usually(condition: Value) -> Any:
    """`if` and `else` of a likely condition: `with usually(condition) as (then, otherwise)`."""
    return builder.get().if_else(condition.code, likely=True)


def either(
    condition: Value | bool, usual: Callable[[], list[Value]], rare: Callable[[], list[Value]]
) -> list[Value]:
    """`usual() if condition else rare()`, decided at compile time if `condition` is a bool."""
    if isinstance(condition, bool):
        return usual() if condition else rare()
    with usually(condition) as (then, otherwise):
        with then:
            results = [Variable(value) for value in usual()]
        with otherwise:
            for result, value in zip(results, rare(), strict=True):
                result.set(value)
    return [result.value for result in results]


class Variable:
    """A value that changes as the kernel runs. It lives in a register if one is free."""

    def __init__(self, initial: Value) -> None:
        self._slot = cgutils.alloca_once(builder.get(), initial.code.type)
        self.set(initial)

    @property
    def value(self) -> Value:
        return Value(builder.get().load(self._slot))

    def set(self, value: Value) -> None:
        builder.get().store(value.code, self._slot)

    def add(self, value: Operand) -> None:
        self.set(self.value + value)


def running_sum(values: Value, so_far: Variable) -> Value:
    """One vector of a running sum, which `so_far` carries to the next."""
    for power in range(values.lanes.bit_length() - 1):
        values += delayed((full(0, values.element, values.lanes), values), 1 << power)
    before = so_far.value
    so_far.add(values[values.lanes - 1])
    return before + values


class Array:
    """A C-contiguous array. Under NUMBA_BOUNDSCHECK=1 every access to it is checked."""

    def __init__(self, pointer: ir.Value, element: ir.Type, shape: Sequence[Operand]) -> None:
        self._pointer = pointer
        self.element = element
        self._alignment = min(getattr(element, "width", 32) // 8, 4)
        self.shape = [full(size, INT64) for size in shape]

    @classmethod
    def on_stack(cls, element: ir.Type, *shape: int) -> Array:
        storage = functools.reduce(ir.ArrayType, shape, element)
        pointer = cgutils.alloca_once(builder.get(), storage)
        pointer.align = 64
        return cls(builder.get().bitcast(pointer, element.as_pointer()), element, shape)

    @classmethod
    def holding(cls, vector: Value) -> Array:
        """A copy of `vector` on the stack, so that a loop can pick its lanes."""
        array = cls.on_stack(vector.element, vector.lanes)
        array[0] = vector
        return array

    def after(self, start: Value) -> Array:
        """`self[start:]`, in one dimension."""
        return Array(self._address([start]), self.element, [self.shape[0] - start])

    def with_shape(self, *lengths: int) -> Array:
        """This array, with its later lengths known at compile time, which speeds up indexing."""
        return Array(self._pointer, self.element, [self.shape[0], *lengths])

    def part(self, *index: Operand) -> Array:
        """The sub-array at the leading indices."""
        return Array(self._address(index), self.element, self.shape[len(index) :])

    def __getitem__(self, index: Any) -> Value:
        return self.load(index, lanes=0)

    def load(self, index: Any, lanes: int) -> Value:
        """A vector of consecutive elements, aligned or not."""
        return Value(builder.get().load(self._typed_address(index, lanes), align=self._alignment))

    def __setitem__(self, index: Any, value: Value) -> None:
        """Store a scalar, or a vector's lanes consecutively."""
        address = self._typed_address(index, value.lanes)
        builder.get().store(value.to(self.element).code, address, align=self._alignment)

    def load_within(self, start: Value, lanes: int) -> Value:
        """In one dimension: a vector from `start` on, with zeros beyond the end."""
        values = Variable(full(0, self.element, lanes))
        with usually(start + lanes <= self.shape[0]) as (then, otherwise):
            with then:
                self._prefetch(start + 2 * lanes)
                values.set(self.load(start, lanes))
            with otherwise:
                buffer = Array.holding(values.value)
                for place in loop(start, self.shape[0]):
                    buffer[place - start] = self[place]
                values.set(buffer.load(0, lanes))
        return values.value

    def store_within(self, start: Value, values: Value, step: Operand = 1) -> None:
        """In one dimension: store the lanes that fit, keeping every `step`-th of the series."""
        step, end = full(step, INT64), start + values.lanes
        with usually(step.equals(1) & (end <= self.shape[0])) as (then, otherwise):
            with then:
                self._prefetch(end + values.lanes)
                self[start] = values
            with otherwise:
                buffer = Array.holding(values)
                first, stop = ((sample + step - 1) // step for sample in (start, end))
                for place in loop(first, minimum(stop, self.shape[0])):
                    self[place] = buffer[place * step - start]

    def _prefetch(self, *index: Operand) -> None:
        """Start bringing an element into the second-level cache. It need not exist."""
        address = builder.get().bitcast(self._address(index, lanes=None), cgutils.voidptr_t)
        for_writing, locality, is_data = INT32(0), INT32(2), INT32(1)
        call("prefetch.p0", ir.VoidType(), address, for_writing, locality, is_data)

    def _typed_address(self, index: Any, lanes: int) -> ir.Value:
        address = self._address(index if isinstance(index, tuple) else (index,), lanes or 1)
        return builder.get().bitcast(address, type_of(self.element, lanes).as_pointer())

    def _address(self, index: Sequence[Operand], lanes: int | None = 1) -> ir.Value:
        positions = [full(position, INT64) for position in index]
        if numba_config.BOUNDSCHECK and lanes:
            inside = positions[-1] + lanes <= self.shape[len(positions) - 1]
            for position, size in zip(positions, self.shape, strict=False):
                inside &= (position >= 0) & (position < size)
            _require(inside)
        offset = full(0, INT64)
        for axis, size in enumerate(self.shape):
            offset = offset * size + (positions[axis] if axis < len(positions) else 0)
        return builder.get().gep(self._pointer, [offset.code])


def _require(condition: Value) -> None:
    with when(condition.equals(0)):
        convention = cpu_target.target_context.call_conv
        convention.return_user_exc(builder.get(), IndexError, ("index is out of bounds",))


def _wrap_argument(context: Any, kind: Any, code: ir.Value) -> Any:
    """An argument of Numba type `kind`, as a `Value`, an `Array` or a tuple of those."""
    emit = builder.get()
    if hasattr(kind, "types"):  # A tuple, named or not.
        parts = [
            _wrap_argument(context, part, emit.extract_value(code, i))
            for i, part in enumerate(kind)
        ]
        return kind.instance_class(*parts) if hasattr(kind, "instance_class") else parts
    if not isinstance(kind, types.Array):
        return Value(code)
    if kind.layout != "C":
        raise TypeError(f"A staged kernel takes C-contiguous arrays, not {kind}.")
    array = context.make_array(kind)(context, emit, code)
    shape = [Value(size) for size in cgutils.unpack_tuple(emit, array.shape)]
    return Array(array.data, context.get_data_type(kind.dtype), shape)


@contextlib.contextmanager
def _denormals_flushed() -> Iterator[None]:
    """Treat numbers under 1e-38 as zero: they fill wavelets' tails, and are very slow on x86."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        yield
        return
    emit = builder.get()
    slot = cgutils.alloca_once(emit, INT32)
    address = emit.bitcast(slot, cgutils.voidptr_t)
    call("x86.sse.stmxcsr", ir.VoidType(), address)
    callers = emit.load(slot)

    def set_control(bits: ir.Value) -> None:
        emit.store(bits, slot)
        call("x86.sse.ldmxcsr", ir.VoidType(), address)

    set_control(emit.or_(callers, INT32(_FLUSH_DENORMALS)))
    yield
    set_control(callers)
