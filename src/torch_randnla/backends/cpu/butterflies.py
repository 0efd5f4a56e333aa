"""The steps of a Walsh-Hadamard transform on contiguous memory.

On a flat array of shape (length, inner), level l pairs entries ``inner << l`` apart. Levels
commute, so a *leaf* that fits in the first-level cache gets all of its own first. Whenever eight
equal neighbours are finished, one pass joins them by three more levels. Each pass thus runs in the
smallest cache that holds it, whatever the sizes of the caches.
"""

from typing import Any

from llvmlite import ir

from torch_randnla.backends.cpu.launch import device_function, inlined
from torch_randnla.backends.cpu.simd import (
    Pointer,
    Value,
    at,
    emit_load,
    emit_multiply_add,
    emit_shuffle,
    emit_signed,
    emit_splat,
    emit_store,
    itemsize,
    lanes,
    log2,
    prefetch,
    procedure,
    vector_type,
)
from torch_randnla.backends.cpu.tiles import copy_row

# The entries that are transformed in registers. One random word holds the signs of so many.
GROUP = 64
LEAF_BYTES = 1 << 14  # Stays in the first-level cache through all its stages.
_PREFETCH_BYTES = 1 << 12  # One page, where the hardware's own prefetching stops.
_I64 = ir.IntType(64)


def _emit_level(builder: Any, vectors: list[Value], distance: int) -> list[Value]:
    return [
        builder.fsub(vectors[i ^ distance], v)
        if i & distance
        else builder.fadd(v, vectors[i ^ distance])
        for i, v in enumerate(vectors)
    ]


def _emit_level_in_lanes(builder: Any, vector: Value, distance: int) -> Value:
    order = range(vector.type.count)
    partners = emit_shuffle(builder, vector, vector, [i ^ distance for i in order])
    signs = vector.type([-1.0 if i & distance else 1.0 for i in order])
    return emit_multiply_add(builder, vector, signs, partners)


@procedure
def transform_group(
    builder: Any, target: Value, source: Value, scale: Value, signs: Value, low: Value, high: Value
) -> None:
    """Scale a group, negate where ``signs`` has a bit set, and do the distances in ``low:high``."""
    kind = vector_type(source)
    n, factor = kind.count, emit_splat(builder, kind, scale)
    vectors = []
    for i in range(0, GROUP, n):
        vector = builder.fmul(emit_load(builder, source, _I64(i)), factor)
        vectors.append(emit_signed(builder, vector, signs, i))
    for distance in (1 << level for level in range(GROUP.bit_length() - 1)):
        if distance < n:
            after = [_emit_level_in_lanes(builder, vector, distance) for vector in vectors]
        else:
            after = _emit_level(builder, vectors, distance // n)
        wanted = builder.and_(
            builder.icmp_signed("<=", low, _I64(distance)),
            builder.icmp_signed(">", high, _I64(distance)),
        )
        vectors = [builder.select(wanted, *pair) for pair in zip(after, vectors, strict=True)]
    for i, vector in enumerate(vectors):
        emit_store(builder, target, _I64(i * n), vector)


def _pass(levels: int) -> Any:
    """``join(data, distance, count)``, on ``2**levels`` runs of ``count`` entries."""

    def emit(builder: Any, data: Value, distance: Value, count: Value) -> None:
        offsets = [builder.mul(distance, _I64(i)) for i in range(1 << levels)]
        vectors = [emit_load(builder, data, offset, count) for offset in offsets]
        for level in range(levels):
            vectors = _emit_level(builder, vectors, 1 << level)
        for offset, vector in zip(offsets, vectors, strict=True):
            emit_store(builder, data, offset, vector, count)

    whole_vector = procedure(lambda builder, data, distance: emit(builder, data, distance, None))
    part_vector = procedure(emit)

    def join(data: Pointer, distance: int, count: int) -> None:
        whole = count & -lanes(data)
        for i in range(0, whole, lanes(data)):
            whole_vector(at(data, i), distance)
        if whole < count:
            part_vector(at(data, whole), distance, count - whole)

    # Compiled code is linked by name.
    join.__qualname__ = f"join{1 << levels}"
    return inlined(join)


join2, join4, join8 = _pass(1), _pass(2), _pass(3)


@device_function
def do_levels(data: Pointer, size: int, low: int, high: int) -> None:
    """The levels with distances in ``low:high``, on ``size`` entries."""
    levels = log2(high) - log2(low)
    if levels % 3 == 1:
        for i in range(0, size, 2 * low):
            join2(at(data, i), low, low)
    elif levels % 3 == 2:
        for i in range(0, size, 4 * low):
            join4(at(data, i), low, low)
    low <<= levels % 3
    while low < high:
        for i in range(0, size, 8 * low):
            join8(at(data, i), low, low)
        low *= 8


@inlined
def leaf_length(data: Pointer, length: int, inner: int) -> int:
    """The length over a power of eight that fits a leaf."""
    while length >= 8 and length * inner * itemsize(data) > LEAF_BYTES:
        length >>= 3
    return length


@inlined
def prefetch_group(source: Pointer) -> None:
    for offset in range(0, GROUP * itemsize(source), 64):
        prefetch(source, (offset + _PREFETCH_BYTES) // itemsize(source))


@device_function
def transform_leaf(
    target: Pointer, source: Pointer, size: int, inner: int, span: int, scale: float
) -> None:
    """Transform ``size`` entries, which are whole transforms of ``span`` entries each."""
    low = min(GROUP, span)
    if inner == 1 and span >= GROUP:
        for i in range(0, size, GROUP):
            prefetch_group(at(source, i))
            transform_group(at(target, i), at(source, i), scale, 0, 1, GROUP)
    elif inner < GROUP and inner & (inner - 1) == 0 and size % GROUP == 0:
        for i in range(0, size, GROUP):
            prefetch_group(at(source, i))
            transform_group(at(target, i), at(source, i), scale, 0, inner, span)
    else:
        copy_row(target, source, size, scale)
        low = inner
    do_levels(target, size, low, span)


@device_function
def join_finished(data: Pointer, leaves: int, leaf_size: int) -> None:
    """Do the passes that become possible when the first ``leaves`` leaves are finished."""
    end, distance = at(data, leaves * leaf_size), leaf_size
    while leaves & 7 == 0:
        join8(at(end, -8 * distance), distance, distance)
        leaves, distance = leaves >> 3, 8 * distance


@device_function
def transform_block(
    target: Pointer, source: Pointer, length: int, inner: int, scale: float
) -> None:
    """One whole transform. The two pointers may be equal."""
    leaf = leaf_length(target, length, inner)
    size = leaf * inner
    for i in range(length >> log2(leaf)):
        transform_leaf(at(target, i * size), at(source, i * size), size, inner, size, scale)
        join_finished(target, i + 1, size)
