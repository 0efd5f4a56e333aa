"""The nonzeros of the sparse sign matrix, made inside kernels a chunk of columns at a time."""

import numpy as np
from llvmlite import ir

from torch_randnla.backends.cpu.counter import emit_words, mix, state
from torch_randnla.backends.cpu.launch import device_function, inlined
from torch_randnla.backends.cpu.simd import (
    Pointer,
    Value,
    as_int32s,
    at,
    emit_flip_signs,
    emit_splat,
    procedure,
)
from torch_randnla.backends.cpu.tiles import whole_vectors

#: The nonzeros of one column that `draw_octet` makes in one go, and that `add_octet` adds.
OCTET = 8
_I32, _I64 = ir.IntType(32), ir.IntType(64)


@inlined
def row_in_block(half: int, size: int) -> np.int64:
    """Where 32 random bits put a nonzero, in a block of ``size`` rows."""
    return ((half >> 1) & 0x7FFFFFFF) * np.int64(np.uint32(size)) >> 31


@device_function
def draw(
    targets: Pointer,
    signed: Pointer,
    values: Pointer,
    edges: Pointer,
    key: int,
    nnz: int,
    begin: int,
    count: int,
) -> None:
    """Nonzero b of column ``begin + j``: its row and ``±values[j]``, at ``b * count + j``."""
    pairs = (nnz + 1) >> 1
    stride = state(0, pairs - 1)
    for pair in range(pairs):
        low, middle, high = edges[2 * pair], edges[2 * pair + 1], edges[2 * pair + 2]
        even, odd, z = 2 * pair * count, (2 * pair + 1) * count, state(key, begin * pairs + pair)
        for j in range(count):
            bits, value = mix(z), values[j]
            targets[even + j] = low + row_in_block(bits, middle - low)
            targets[odd + j] = middle + row_in_block(bits >> 32, high - middle)
            signed[even + j] = -value if bits & 1 else value
            signed[odd + j] = -value if bits & (1 << 32) else value
            z += stride


@inlined
def carve(scratch: Pointer, chunk: int, rows: int, nnz: int) -> tuple[Pointer, ...]:
    """`draw`'s four arrays, with ones as the values, and the rest of the scratch."""
    table = chunk * (nnz + 1)
    values, edges = at(scratch, 2 * table), as_int32s(at(scratch, 2 * table + chunk))
    for j in range(chunk):
        values[j] = 1
    for b in range(nnz + 2):
        edges[b] = min(b, nnz) * rows // nnz
    rest = at(values, chunk + whole_vectors(values, nnz + 2))
    return as_int32s(scratch), at(scratch, table), values, edges, rest


def carved_size(chunk: int, nnz: int) -> int:
    """At least as many elements as `carve` takes."""
    return chunk * (2 * nnz + 4) + nnz


def _octet_at(builder: ir.IRBuilder, pointer: Value) -> Value:
    return builder.bitcast(pointer, ir.VectorType(pointer.type.pointee, OCTET).as_pointer())


@procedure
def draw_octet(
    builder: ir.IRBuilder, targets: Value, signed: Value, value: Value, edges: Value, z: Value
) -> None:
    """Eight nonzeros of a column, from the `state` of their first word and their blocks' edges."""
    narrow, wide = ir.VectorType(_I32, OCTET), ir.VectorType(_I64, OCTET)
    halves = builder.bitcast(emit_words(builder, z, OCTET // 2), narrow)
    low, high = (
        builder.load(_octet_at(builder, builder.gep(edges, [_I64(i)])), align=1) for i in (0, 1)
    )
    # This is `row_in_block`, as the high half of a product.
    factors = builder.and_(halves, narrow([-2] * OCTET)), builder.sub(high, low)
    product = builder.mul(*(builder.zext(factor, wide) for factor in factors))
    rows = builder.add(low, builder.trunc(builder.lshr(product, wide([32] * OCTET)), narrow))
    builder.store(rows, _octet_at(builder, targets), align=1)
    values = emit_splat(builder, ir.VectorType(value.type, OCTET), value)
    values = emit_flip_signs(builder, values, halves, [0] * OCTET)
    builder.store(values, _octet_at(builder, signed), align=1)


@procedure
def add_octet(builder: ir.IRBuilder, sums: Value, targets: Value, signed: Value) -> None:
    """Add what `draw_octet` made. The rows differ, so all are read before any is written.

    A processor that is set against speculation holds each load until it knows the addresses of all
    earlier stores.
    """
    order = [[_I64(i)] for i in range(OCTET)]
    rows = [builder.zext(builder.load(builder.gep(targets, i)), _I64) for i in order]
    places = [builder.gep(sums, [row]) for row in rows]
    totals = [
        builder.fadd(builder.load(place), builder.load(builder.gep(signed, i)))
        for place, i in zip(places, order, strict=True)
    ]
    for place, total in zip(places, totals, strict=True):
        builder.store(total, place)
