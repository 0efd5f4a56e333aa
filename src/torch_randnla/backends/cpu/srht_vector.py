"""The SRHT of one vector at a time, in blocks that hold each sampled row at a place of its own.

The sampled rows differ in their low bits. So once a block is at least as long as the sample, its
transform can be added to the sums entry by entry, with no index to look up. Only the signs depend
on the block: entry i has ``parity(row & corner)``, where ``row`` is the sampled row that ends in i
and ``corner`` is the block's first column. They are kept as bits, and updated for each bit of the
corner that changes.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from torch import Tensor

from torch_randnla.backends.cpu.butterflies import (
    GROUP,
    do_levels,
    join_finished,
    leaf_length,
    transform_group,
)
from torch_randnla.backends.cpu.counter import derive_key, word
from torch_randnla.backends.cpu.launch import Indices, Kernel, device_function, inlined
from torch_randnla.backends.cpu.simd import (
    LINE_BYTES,
    Pointer,
    Value,
    as_int64s,
    at,
    emit_load,
    emit_signed,
    emit_store,
    itemsize,
    log2,
    prefetch,
    procedure,
    vector_type,
)
from torch_randnla.backends.cpu.tiles import (
    Call,
    Plan,
    Product,
    Steps,
    clear,
    copy_tile,
    locate,
    plan_tasks,
    power_of_two_from,
)
from torch_randnla.backends.window import Window

_SHORTEST_BLOCK = 512  # Three levels beyond a group, which hide the cost of starting a block.
_PREFETCH_ENTRIES = 4096  # Far enough ahead for the next leaf to arrive during this one.


@device_function
def draw_sample(sample: Indices, key: int, rows: int, padded: int) -> None:
    """The reference's `sampled_rows`."""
    sample[0], half = word(key, 0) & (padded - 1), 1
    for t in range(1, rows):
        half = t if t == 2 * half else half
        shared = (sample[t - half] ^ half) & (2 * half - 1)
        sample[t] = (word(key, t) & -2 * half | shared) & (padded - 1)


@device_function
def _carve(
    scratch: Pointer, rows: int, key: int, padded: int, block: int
) -> tuple[Pointer, Pointer, Indices, Indices]:
    """Room for a block and for its sums, the sampled rows, and the signs of corner 0.

    The signs are followed by those of the corners ``block``, ``2 * block``, ``4 * block``, ...
    """
    sample = as_int64s(at(scratch, 2 * block))
    draw_sample(sample, key, rows, padded)
    signs, words = at(sample, rows), block // GROUP
    levels = max(log2(padded) - log2(block), 0)
    for i in range(words * (levels + 1)):
        signs[i] = 0
    for level in range(levels):
        plane, bit = at(signs, words * (level + 1)), log2(block) + level
        for t in range(rows):
            place = sample[t] & (block - 1)
            plane[place >> 6] |= (sample[t] >> bit & 1) << (place & 63)
    return scratch, at(scratch, block), sample, signs


@inlined
def _move_signs(signs: Indices, block: int, old_corner: int, new_corner: int) -> None:
    changed, words = (old_corner ^ new_corner) >> log2(block), block >> 6
    while changed:
        plane = at(signs, words * (log2(changed) + 1))
        for i in range(words):
            signs[i] ^= plane[i]
        changed &= changed - 1


@procedure
def _add_group(builder: Any, target: Value, source: Value, signs: Value) -> None:
    starts = range(0, GROUP, vector_type(source).count)
    offsets = [ir.IntType(64)(i) for i in starts]
    terms = [emit_load(builder, source, offset) for offset in offsets]
    sums = [emit_load(builder, target, offset) for offset in offsets]
    for i, offset, term, total in zip(starts, offsets, terms, sums, strict=True):
        signed = emit_signed(builder, term, signs, i)
        emit_store(builder, target, offset, builder.fadd(total, signed))


@inlined
def _prefetch_half(source: Pointer) -> None:
    """Half a group of a later block. Two passes share the work, so memory is busy in both."""
    for offset in range(0, GROUP // 2, LINE_BYTES // itemsize(source)):
        prefetch(source, _PREFETCH_ENTRIES + offset)


@Kernel
def _forward(
    first: int,
    last: int,
    scratch: Pointer,
    call: Call,
    x: Steps,
    out: Steps,
    plan: Plan,
    padded: int,
    block: int,
) -> None:
    tile, sums, sample, signs = _carve(scratch, plan.rows, derive_key(call.seed, 1), padded, block)
    key, scale = derive_key(call.seed, 0), 1 / np.sqrt(plan.rows)
    leaf, previous = leaf_length(tile, block, 1), 0
    for task in range(first, last):
        source, target, _, begin, end = locate(task, call, x, out, plan)
        clear(sums, block)
        for corner in range(begin & -block, end, block):
            data = whole = at(source, (corner - plan.start) * x.step)
            low, high = max(corner, begin), min(corner + block, end)
            if high - low < block or x.step != 1:
                clear(tile, block)
                inside, start = at(tile, low - corner), at(whole, (low - corner) * x.step)
                copy_tile(inside, 1, 1, start, x.step, 1, high - low, 1, 1.0)
                data = tile
            for index in range(block >> log2(leaf)):
                for i in range(index * leaf, (index + 1) * leaf, GROUP):
                    _prefetch_half(at(whole, i >> 1))
                    transform_group(
                        at(tile, i), at(data, i), 1.0, word(key, (corner + i) >> 6), 1, GROUP
                    )
                do_levels(at(tile, index * leaf), leaf, GROUP, leaf)
                join_finished(tile, index + 1, leaf)
            _move_signs(signs, block, previous, corner)
            previous = corner
            for i in range(0, block, GROUP):
                _prefetch_half(at(whole, (block + i) >> 1))
                _add_group(at(sums, i), at(tile, i), signs[i >> 6])
        for t in range(plan.rows):
            target[t * out.step] = scale * sums[sample[t] & (block - 1)]


@Kernel
def _adjoint(
    first: int,
    last: int,
    scratch: Pointer,
    call: Call,
    x: Steps,
    out: Steps,
    plan: Plan,
    padded: int,
    block: int,
) -> None:
    tile, spread, sample, signs = _carve(
        scratch, plan.rows, derive_key(call.seed, 1), padded, block
    )
    key, scale = derive_key(call.seed, 0), 1 / np.sqrt(plan.rows)
    leaf, previous = leaf_length(tile, block, 1), 0
    clear(spread, block)
    for task in range(first, last):
        source, target, _, begin, end = locate(task, call, x, out, plan)
        for t in range(plan.rows):
            spread[sample[t] & (block - 1)] = scale * source[t * x.step]
        for corner in range(begin & -block, end, block):
            _move_signs(signs, block, previous, corner)
            previous = corner
            for index in range(block >> log2(leaf)):
                for i in range(index * leaf, (index + 1) * leaf, GROUP):
                    transform_group(at(tile, i), at(spread, i), 1.0, signs[i >> 6], 1, GROUP)
                do_levels(at(tile, index * leaf), leaf, GROUP, leaf)
                join_finished(tile, index + 1, leaf)
            low, high = max(corner, begin), min(corner + block, end)
            for i in range(0, high - corner, GROUP):
                transform_group(at(tile, i), at(tile, i), 1.0, word(key, (corner + i) >> 6), 0, 0)
            to = at(target, (low - plan.start) * out.step)
            copy_tile(to, out.step, 1, at(tile, low - corner), 1, 1, high - low, 1, 1.0)


def plan(x: Tensor, window: Window, shape: tuple[int, ...], padded: int) -> Product:
    block = power_of_two_from(max(window.rows, min(_SHORTEST_BLOCK, window.width), GROUP))
    words = window.rows + block // GROUP * padded.bit_length()
    kernel = _adjoint if window.transposed else _forward
    return plan_tasks(kernel, x, window, shape, 1, block, 4, 2 * (block + words), padded, block)
