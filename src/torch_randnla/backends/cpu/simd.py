"""Vector instructions for Numba, which cannot vectorize scatters or butterflies by itself.

They are written in LLVM's portable vector types, one register wide, so they compile for any CPU.
Pointers are raw: nothing checks an index, and offsets count elements in 64 bits.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

Pointer: TypeAlias = Any
Value: TypeAlias = Any

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
LINE_BYTES = 64

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
# Fusing a product with a sum is the only liberty taken with rounding.
_FUSE = ("contract",)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, _vector_of(element))


def instruction(returns: Callable[[Any], Any]) -> Callable[[Callable[..., Value]], Any]:
    """Make ``emit(builder, *values)`` callable in kernels.

    ``returns`` maps the type of the first argument to that of the result.
    """

    def decorate(emit: Callable[..., Value]) -> Any:
        @functools.wraps(emit)
        def typer(typing_context: Any, *arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
                result = emit(builder, *values)
                return context.get_dummy_value() if result is None else result

            return returns(arguments[0])(*arguments), generate

        return intrinsic(typer)

    return decorate


procedure = instruction(lambda first: types.none)
_gives_same = instruction(lambda first: first)
_gives_vector = instruction(lambda pointer: _Vector(pointer.dtype))
_gives_integer = instruction(lambda first: types.int64)


def _size_of(element: Any) -> int:
    return 4 if isinstance(element, ir.FloatType) else 8


def _vector_of(element: Any) -> Any:
    return ir.VectorType(element, VECTOR_BYTES // _size_of(element))


def vector_type(pointer: Value) -> Any:
    return _vector_of(pointer.type.pointee)


def _call(builder: Any, name: str, returns: Any, *arguments: Value) -> Value:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def emit_shuffle(builder: Any, a: Value, b: Value, order: list[int]) -> Value:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(order))(order))


def emit_splat(builder: Any, kind: Any, scalar: Value) -> Value:
    if scalar.type != kind.element:
        narrow = isinstance(kind.element, ir.FloatType)
        scalar = (builder.fptrunc if narrow else builder.fpext)(scalar, kind.element)
    first = builder.insert_element(kind(ir.Undefined), scalar, _I32(0))
    return emit_shuffle(builder, first, first, [0] * kind.count)


def _address(builder: Any, pointer: Value, offset: Value) -> Value:
    return builder.bitcast(builder.gep(pointer, [offset]), vector_type(pointer).as_pointer())


def _masked(builder: Any, verb: str, kind: Any, count: Value) -> tuple[str, Value]:
    lane = ir.VectorType(_I32, kind.count)
    limit = emit_splat(builder, lane, builder.trunc(count, _I32))
    mask = builder.icmp_signed("<", lane(list(range(kind.count))), limit)
    return f"llvm.masked.{verb}.v{kind.count}f{8 * _size_of(kind.element)}.p0", mask


def emit_load(builder: Any, pointer: Value, offset: Value, count: Value = None) -> Value:
    address, kind = _address(builder, pointer, offset), vector_type(pointer)
    if count is None:
        return builder.load(address, align=1)
    name, mask = _masked(builder, "load", kind, count)
    return _call(builder, name, kind, address, _I32(1), mask, kind(None))


def emit_store(
    builder: Any, pointer: Value, offset: Value, vector: Value, count: Value = None
) -> None:
    address = _address(builder, pointer, offset)
    if count is None:
        builder.store(vector, address, align=1)
    else:
        name, mask = _masked(builder, "store", vector.type, count)
        _call(builder, name, ir.VoidType(), vector, address, _I32(1), mask)


def emit_multiply_add(builder: Any, a: Value, b: Value, c: Value) -> Value:
    return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)


def emit_flip_signs(builder: Any, vector: Value, words: Value, bits: list[int]) -> Value:
    """Negate lane i where bit ``bits[i]`` of lane i of the integer vector ``words`` is set."""
    width = 8 * _size_of(vector.type.element)
    kind = ir.VectorType(ir.IntType(width), vector.type.count)
    words = words if words.type == kind else builder.zext(words, kind)
    flips = builder.shl(words, kind([width - 1 - bit for bit in bits]))
    flips = builder.and_(flips, kind([-(1 << width - 1)] * kind.count))
    return builder.bitcast(builder.xor(builder.bitcast(vector, kind), flips), vector.type)


def emit_signed(builder: Any, vector: Value, signs: Value, first: int) -> Value:
    """Negate lane i where bit ``first + i`` of the 64-bit ``signs`` is set."""
    count, width = vector.type.count, 8 * _size_of(vector.type.element)
    if VECTOR_BYTES == 64:
        # AVX-512 takes the bits as they are, for a mask.
        bits = builder.trunc(builder.lshr(signs, _I64(first)), ir.IntType(count))
        negative = builder.bitcast(bits, ir.VectorType(_I1, count))
        return builder.select(negative, builder.fneg(vector), vector)
    part = builder.trunc(builder.lshr(signs, _I64(first - first % width)), ir.IntType(width))
    words = emit_splat(builder, ir.VectorType(part.type, count), part)
    return emit_flip_signs(builder, vector, words, [first % width + i for i in range(count)])


@_gives_integer
def lanes(builder: Any, pointer: Value) -> Value:
    """How many of the pointer's elements a vector holds."""
    return _I64(vector_type(pointer).count)


@_gives_integer
def itemsize(builder: Any, pointer: Value) -> Value:
    return _I64(_size_of(pointer.type.pointee))


@_gives_integer
def parity(builder: Any, bits: Value) -> Value:
    return builder.and_(builder.ctpop(bits), _I64(1))


@_gives_integer
def log2(builder: Any, power_of_two: Value) -> Value:
    return builder.cttz(power_of_two, _I1(0))


@_gives_same
def at(builder: Any, pointer: Value, offset: Value) -> Value:
    return builder.gep(pointer, [offset])


@instruction(lambda pointer: types.CPointer(types.int32))
def as_int32s(builder: Any, pointer: Value) -> Value:
    return builder.bitcast(pointer, _I32.as_pointer())


@instruction(lambda pointer: types.CPointer(types.int64))
def as_int64s(builder: Any, pointer: Value) -> Value:
    return builder.bitcast(pointer, _I64.as_pointer())


@procedure
def prefetch(builder: Any, pointer: Value, offset: Value) -> None:
    """Start fetching a line into the second-level cache. Any address is allowed."""
    address = builder.bitcast(builder.gep(pointer, [offset]), _I8.as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))


@_gives_vector
def zeros(builder: Any, pointer: Value) -> Value:
    return vector_type(pointer)(None)


@_gives_vector
def load(builder: Any, pointer: Value, offset: Value) -> Value:
    return emit_load(builder, pointer, offset)


@_gives_vector
def load_first(builder: Any, pointer: Value, offset: Value, count: Value) -> Value:
    """``count`` elements, then zeros. The memory beyond them is not touched."""
    return emit_load(builder, pointer, offset, count)


@procedure
def store(builder: Any, pointer: Value, offset: Value, vector: Value) -> None:
    emit_store(builder, pointer, offset, vector)


@procedure
def store_first(builder: Any, pointer: Value, offset: Value, vector: Value, count: Value) -> None:
    emit_store(builder, pointer, offset, vector, count)


@_gives_same
def scaled(builder: Any, vector: Value, factor: Value) -> Value:
    return builder.fmul(vector, emit_splat(builder, vector.type, factor))


@_gives_same
def plus_scaled(builder: Any, total: Value, vector: Value, factor: Value) -> Value:
    return emit_multiply_add(builder, vector, emit_splat(builder, vector.type, factor), total)


@procedure
def accumulate(builder: Any, pointer: Value, offset: Value, vector: Value, factor: Value) -> None:
    """Add a multiple of a vector to memory."""
    factors, total = emit_splat(builder, vector.type, factor), emit_load(builder, pointer, offset)
    emit_store(builder, pointer, offset, emit_multiply_add(builder, vector, factors, total))


def _emit_transpose(builder: Any, rows: list[Value], scale: Value) -> list[Value]:
    n, half = len(rows), len(rows) // 2
    # Each round of perfect shuffles rotates the bits of (row, column) by one place.
    orders = [[start + i // 2 + n * (i % 2) for i in range(n)] for start in (0, half)]
    for _ in range(n.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [emit_shuffle(builder, a, b, order) for a, b in pairs for order in orders]
    factor = emit_splat(builder, rows[0].type, scale)
    return [builder.fmul(row, factor) for row in rows]


@procedure
def transpose_square(
    builder: Any, target: Value, target_step: Value, source: Value, source_step: Value, scale: Value
) -> None:
    """Write a multiple of the transpose of a square block whose rows are one vector each."""
    order = [_I64(i) for i in range(vector_type(source).count)]
    rows = [emit_load(builder, source, builder.mul(source_step, i)) for i in order]
    for i, row in zip(order, _emit_transpose(builder, rows, scale), strict=True):
        emit_store(builder, target, builder.mul(target_step, i), row)


@procedure
def transpose_corner(
    builder: Any,
    target: Value,
    target_step: Value,
    source: Value,
    source_step: Value,
    scale: Value,
    height: Value,
    width: Value,
) -> None:
    """Like `transpose_square`, for a target of at most that size."""

    def clamped(i: Value, count: Value) -> Value:
        """A row past the end is the last one again. Masking it out could cost a page walk."""
        return builder.select(builder.icmp_signed("<", i, count), i, builder.sub(count, _I64(1)))

    order = [_I64(i) for i in range(vector_type(source).count)]
    offsets = [builder.mul(source_step, clamped(i, width)) for i in order]
    rows = _emit_transpose(builder, [emit_load(builder, source, o, height) for o in offsets], scale)
    # Backwards, so that the true last row is written after its stand-ins.
    for i, row in zip(order[::-1], rows[::-1], strict=True):
        emit_store(builder, target, builder.mul(target_step, clamped(i, height)), row, width)
