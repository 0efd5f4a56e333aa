"""The SRHT, pruned to the sampled rows and with no copy of the input.

Write row r and column j as (high, low), split at a block length B. Then H[r, j] is
``(-1)**popcount(r_high & j_high) * H_B[r_low, j_low]``. So each block of the input is signed and
transformed in cache, and its sampled rows are added to the result, each with a sign. That costs
``log2(B) + rows / B`` additions for each entry, and nothing for the padding. These kernels take a
panel of vectors at a time, and those of `srht_vector` a single one.
"""

import numpy as np
from torch import Tensor

from torch_randnla.backends.cpu import machine, srht_vector
from torch_randnla.backends.cpu.butterflies import (
    GROUP,
    do_levels,
    join_finished,
    leaf_length,
    transform_block,
)
from torch_randnla.backends.cpu.counter import derive_key, sign
from torch_randnla.backends.cpu.launch import Kernel, device_function, inlined
from torch_randnla.backends.cpu.simd import (
    Pointer,
    accumulate,
    as_int64s,
    at,
    lanes,
    load,
    log2,
    parity,
    prefetch,
)
from torch_randnla.backends.cpu.srht_vector import draw_sample
from torch_randnla.backends.cpu.tiles import (
    Call,
    Plan,
    Product,
    Steps,
    clear,
    copy_row,
    copy_tile,
    even_panel,
    kernel_and_planner,
    lanes_are_outer,
    locate,
    plan_tasks,
    power_of_two_from,
    whole_vectors,
)
from torch_randnla.backends.window import Window

_FEW_VECTORS = 3  # So few would leave most lanes of a panel empty.
_NARROWEST_BYTES = 128  # The pair of cache lines that a processor fetches together.
_WIDEST_BYTES = 1024  # A wider panel leaves too few rows in cache.
_PREFETCH_ROWS = 16  # Enough work to hide one read from memory.


@device_function
def _carve(
    scratch: Pointer, plan: Plan, key: int, padded: int, block: int
) -> tuple[Pointer, Pointer, Pointer]:
    """Room for a block and for a panel of the short side, and the reference's `sampled_rows`."""
    short = at(scratch, block * plan.panel)
    sample = as_int64s(at(short, whole_vectors(short, plan.rows * plan.panel)))
    draw_sample(sample, key, plan.rows, padded)
    return scratch, short, sample


@inlined
def _outer_sign(row: int, column: int) -> float:
    """The sign that the block starting at ``column`` has in a row."""
    return 1.0 - 2.0 * parity(row & column)


@inlined
def _add_vectors(target: Pointer, source: Pointer, count: int, factor: float) -> None:
    for i in range(0, count, lanes(target)):
        accumulate(target, i, load(source, i), factor)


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
    tile, sums, sample = _carve(scratch, plan, derive_key(call.seed, 1), padded, block)
    sign_key = derive_key(call.seed, 0)
    scale = 1 / np.sqrt(plan.rows)
    for task in range(first, last):
        source, target, width, begin, end = locate(task, call, x, out, plan)
        pitch = whole_vectors(tile, width)
        leaf = leaf_length(tile, block, pitch)
        size, direct = leaf * pitch, x.inner_step == 1
        clear(sums, plan.rows * pitch)
        if pitch != width:
            clear(tile, block * pitch)
        for corner in range(begin & -block, end, block):
            for index in range(block >> log2(leaf)):
                column, work = corner + index * leaf, at(tile, index * size)
                low, high = max(column, begin), min(column + leaf, end)
                data, step = at(source, (low - plan.start) * x.step), x.step
                if high - low < leaf:
                    clear(work, size)
                if high > low:
                    if high - low < leaf or not direct:
                        inside = at(work, (low - column) * pitch)
                        copy_tile(
                            inside, pitch, 1, data, step, x.inner_step, high - low, width, 1.0
                        )
                        data, step = work, pitch
                    _sign_rows(work, pitch, data, step, leaf, width, sign_key, column)
                    do_levels(work, size, pitch, size)
                join_finished(tile, index + 1, size)
            for t in range(plan.rows):
                row = at(tile, (sample[t] & (block - 1)) * pitch)
                _add_vectors(at(sums, t * pitch), row, pitch, _outer_sign(sample[t], corner))
        copy_tile(target, out.step, out.inner_step, sums, pitch, 1, plan.rows, width, scale)


@device_function
def _sign_rows(
    target: Pointer,
    target_step: int,
    source: Pointer,
    source_step: int,
    count: int,
    width: int,
    key: int,
    column: int,
) -> None:
    for j in range(count):
        row = at(source, j * source_step)
        for i in range(0, width, lanes(row)):
            prefetch(row, _PREFETCH_ROWS * source_step + i)
        copy_row(at(target, j * target_step), row, width, sign(key, column + j))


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
    tile, packed, sample = _carve(scratch, plan, derive_key(call.seed, 1), padded, block)
    sign_key = derive_key(call.seed, 0)
    scale = 1 / np.sqrt(plan.rows)
    for task in range(first, last):
        source, target, width, begin, end = locate(task, call, x, out, plan)
        pitch = whole_vectors(tile, width)
        clear(packed, plan.rows * pitch)
        copy_tile(packed, pitch, 1, source, x.step, x.inner_step, plan.rows, width, scale)
        for corner in range(begin & -block, end, block):
            clear(tile, block * pitch)
            for t in range(plan.rows):
                row = at(tile, (sample[t] & (block - 1)) * pitch)
                _add_vectors(row, at(packed, t * pitch), pitch, _outer_sign(sample[t], corner))
            transform_block(tile, tile, block, pitch, 1.0)
            low, high = max(corner, begin), min(corner + block, end)
            inside = at(tile, (low - corner) * pitch)
            _sign_rows(inside, pitch, inside, pitch, high - low, width, sign_key, low)
            to = at(target, (low - plan.start) * out.step)
            copy_tile(to, out.step, out.inner_step, inside, pitch, 1, high - low, width, 1.0)


def _plan(x: Tensor, window: Window, shape: tuple[int, ...], padded: int) -> Product:
    axis, rows = 0 if lanes_are_outer(x) else 2, window.rows
    vectors, fitting = x.shape[axis], machine.cache_bytes() // 2 // x.itemsize
    long_side_is_contiguous = x.shape[2] == 1 if window.transposed else x.stride(1) == 1
    if vectors <= _FEW_VECTORS or (long_side_is_contiguous and window.width >= GROUP):
        return srht_vector.plan(x, window, shape, padded)
    narrowest, widest = _NARROWEST_BYTES // x.itemsize, _WIDEST_BYTES // x.itemsize
    panel = even_panel(vectors, min(max(fitting // (2 * rows), narrowest), widest), x)
    block = max(min(4 * rows, fitting // (2 * panel)), rows // 2, 1)
    block = min(power_of_two_from(block), power_of_two_from(window.width))
    scratch_size = (block + rows) * panel + 2 * rows + GROUP
    kernel = _adjoint if window.transposed else _forward
    return plan_tasks(kernel, x, window, shape, panel, block, 4, scratch_size, padded, block)


product, prepare = kernel_and_planner(_plan)
