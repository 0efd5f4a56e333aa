"""The sparse sign product. The matrix is never stored: each task makes it a chunk at a time.

The input is read once, and added into a panel of the output that is narrow enough to stay in cache.
Sorting the nonzeros by row, to sum each row in registers, is no faster, whether the input is packed
or read where it lies: its reads in random order cost what the saved writes gain.
"""

import numpy as np
from torch import Tensor

from torch_randnla.backends.cpu import machine
from torch_randnla.backends.cpu.counter import derive_key, state
from torch_randnla.backends.cpu.launch import Kernel, inlined
from torch_randnla.backends.cpu.simd import (
    VECTOR_BYTES,
    Pointer,
    accumulate,
    at,
    lanes,
    load,
    load_first,
    plus_scaled,
    prefetch,
    store,
    store_first,
    zeros,
)
from torch_randnla.backends.cpu.sparse_entries import (
    OCTET,
    add_octet,
    carve,
    carved_size,
    draw,
    draw_octet,
)
from torch_randnla.backends.cpu.tiles import (
    Call,
    Plan,
    Product,
    Steps,
    clear,
    copy_tile,
    even_panel,
    kernel_and_planner,
    lanes_are_outer,
    locate,
    plan_tasks,
    whole_vectors,
)
from torch_randnla.backends.window import Window

_PANEL_CHUNK = 64  # Columns whose entries and packed rows fit the first-level cache.
_VECTOR_CHUNK = 128  # Twice as many, since a vector packs no rows.
# Up to this many vectors are faster one at a time than in the lanes of a panel.
_FEW_VECTORS = 2
# Memory is slow to read in shorter pieces than this.
_NARROWEST_BYTES = 256
_WIDEST_BYTES = 4096  # A page. Wider panels read no faster.
# A second-level cache this small holds only panels so narrow that reading the input in such pieces
# costs more than keeping the sums of whole rows in the shared cache.
_SMALL_CACHE = 1 << 19
_SHARED_SUMS_BYTES = 24 << 20  # Three quarters of the cache that up to eight cores of a Zen share.
_WIDEST_TRANSPOSED_BYTES = 640  # A wider chunk leaves the first-level cache as it is transposed.
_LAG = 4  # Columns between drawing a nonzero and adding it, which hide the generator's latency.
_PREFETCH_ROWS = 8  # Enough work to hide one read from memory.


@inlined
def _scatter_octets(
    sums: Pointer,
    values: Pointer,
    step: int,
    targets: Pointer,
    signed: Pointer,
    edges: Pointer,
    key: int,
    nnz: int,
    begin: int,
    count: int,
) -> None:
    """One loop draws on the vector units, and adds what it drew earlier on the scalar ones."""
    pairs = nnz >> 1
    stride = state(0, pairs - 1)
    for block in range(0, nnz, OCTET):
        z, own = state(key, begin * pairs + (block >> 1)), at(edges, block)
        for j in range(count + _LAG):
            if j < count:
                draw_octet(at(targets, j * OCTET), at(signed, j * OCTET), values[j * step], own, z)
                z += stride
            if j >= _LAG:
                add_octet(sums, at(targets, (j - _LAG) * OCTET), at(signed, (j - _LAG) * OCTET))


@Kernel
def _scatter_vectors(
    first: int,
    last: int,
    scratch: Pointer,
    call: Call,
    x: Steps,
    out: Steps,
    plan: Plan,
    nnz: int,
) -> None:
    targets, signed, values, edges, sums = carve(scratch, _VECTOR_CHUNK, plan.rows, nnz)
    key = derive_key(call.seed, 0)
    for task in range(first, last):
        source, target, _, begin, end = locate(task, call, x, out, plan)
        clear(sums, plan.rows)
        for column in range(begin, end, _VECTOR_CHUNK):
            count = min(_VECTOR_CHUNK, end - column)
            chunk = at(source, (column - plan.start) * x.step)
            if nnz % OCTET == 0:
                _scatter_octets(
                    sums, chunk, x.step, targets, signed, edges, key, nnz, column, count
                )
                continue
            for j in range(count):
                values[j] = chunk[j * x.step]
            draw(targets, signed, values, edges, key, nnz, column, count)
            for entry in range(nnz * count):
                sums[targets[entry]] += signed[entry]
        scale = 1 / np.sqrt(nnz)
        for row in range(plan.rows):
            target[row * out.step] = scale * sums[row]


@Kernel
def _gather_vectors(
    first: int,
    last: int,
    scratch: Pointer,
    call: Call,
    x: Steps,
    out: Steps,
    plan: Plan,
    nnz: int,
) -> None:
    targets, signs, ones, edges, sums = carve(scratch, _VECTOR_CHUNK, plan.rows, nnz)
    key = derive_key(call.seed, 0)
    scale = 1 / np.sqrt(nnz)
    for task in range(first, last):
        source, target, _, begin, end = locate(task, call, x, out, plan)
        for column in range(begin, end, _VECTOR_CHUNK):
            count = min(_VECTOR_CHUNK, end - column)
            draw(targets, signs, ones, edges, key, nnz, column, count)
            clear(sums, count)
            for entry in range(0, nnz * count, count):
                for j in range(count):
                    sums[j] += signs[entry + j] * source[targets[entry + j] * x.step]
            for j in range(count):
                target[(column - plan.start + j) * out.step] = scale * sums[j]


@inlined
def _add_row(
    sums: Pointer,
    row: Pointer,
    width: int,
    ahead: Pointer,
    ahead_step: int,
    targets: Pointer,
    signs: Pointer,
    count: int,
    nnz: int,
) -> None:
    """Add a row of the input to its rows of the output, four at a time.

    Meanwhile, fetch as many vectors from ``ahead`` on, ``ahead_step`` vectors apart.
    """
    n, pitch = lanes(row), whole_vectors(row, width)
    whole, entry = width & -n, 0
    for _ in range(nnz >> 2):
        a, sign_a = at(sums, targets[entry] * pitch), signs[entry]
        b, sign_b = at(sums, targets[entry + count] * pitch), signs[entry + count]
        c, sign_c = at(sums, targets[entry + 2 * count] * pitch), signs[entry + 2 * count]
        d, sign_d = at(sums, targets[entry + 3 * count] * pitch), signs[entry + 3 * count]
        for i in range(0, width, n):
            prefetch(ahead, i * ahead_step)
            vector = load(row, i) if i < whole else load_first(row, i, width - whole)
            accumulate(a, i, vector, sign_a)
            accumulate(b, i, vector, sign_b)
            accumulate(c, i, vector, sign_c)
            accumulate(d, i, vector, sign_d)
        entry += 4 * count
    for _ in range(nnz & 3):
        a, sign_a = at(sums, targets[entry] * pitch), signs[entry]
        for i in range(0, width, n):
            prefetch(ahead, i * ahead_step)
            vector = load(row, i) if i < whole else load_first(row, i, width - whole)
            accumulate(a, i, vector, sign_a)
        entry += count


@Kernel
def _scatter_panels(
    first: int,
    last: int,
    scratch: Pointer,
    call: Call,
    x: Steps,
    out: Steps,
    plan: Plan,
    nnz: int,
) -> None:
    targets, signs, ones, edges, tile = carve(scratch, _PANEL_CHUNK, plan.rows, nnz)
    key = derive_key(call.seed, 0)
    sums = at(tile, _PANEL_CHUNK * plan.panel)
    for task in range(first, last):
        source, target, width, begin, end = locate(task, call, x, out, plan)
        pitch = whole_vectors(sums, width)
        clear(sums, plan.rows * pitch)
        for column in range(begin, end, _PANEL_CHUNK):
            count = min(_PANEL_CHUNK, end - column)
            draw(targets, signs, ones, edges, key, nnz, column, count)
            chunk, step = at(source, (column - plan.start) * x.step), x.step
            if x.inner_step != 1:
                copy_tile(tile, pitch, 1, chunk, step, x.inner_step, count, width, 1.0)
            for j in range(count):
                if x.inner_step == 1:
                    row, ahead = at(chunk, j * step), at(chunk, (j + _PREFETCH_ROWS) * step)
                else:
                    # Between them, the rows of this chunk fetch all of the next.
                    lane, offset = divmod(j * lanes(tile), _PANEL_CHUNK)
                    row = at(tile, j * pitch)
                    ahead = at(chunk, (_PANEL_CHUNK + offset) * step + lane * x.inner_step)
                _add_row(
                    sums, row, width, ahead, x.inner_step, at(targets, j), at(signs, j), count, nnz
                )
        scale = 1 / np.sqrt(nnz)
        copy_tile(target, out.step, out.inner_step, sums, pitch, 1, plan.rows, width, scale)


@inlined
def _sum_rows(
    row: Pointer,
    packed: Pointer,
    width: int,
    targets: Pointer,
    signs: Pointer,
    count: int,
    nnz: int,
) -> None:
    """Write a row of the transposed product, four vectors at a time."""
    n, pitch = lanes(row), whole_vectors(row, width)
    quads = width & (-4 * n)
    for i in range(0, quads, 4 * n):
        a = b = c = d = zeros(row)
        for k in range(nnz):
            term, sign = at(packed, targets[k * count] * pitch + i), signs[k * count]
            a, b = plus_scaled(a, load(term, 0), sign), plus_scaled(b, load(term, n), sign)
            c, d = plus_scaled(c, load(term, 2 * n), sign), plus_scaled(d, load(term, 3 * n), sign)
        store(row, i, a)
        store(row, i + n, b)
        store(row, i + 2 * n, c)
        store(row, i + 3 * n, d)
    for i in range(quads, width, n):
        a = zeros(row)
        for k in range(nnz):
            a = plus_scaled(a, load(packed, targets[k * count] * pitch + i), signs[k * count])
        if i + n <= width:
            store(row, i, a)
        else:
            store_first(row, i, a, width - i)


@Kernel
def _gather_panels(
    first: int,
    last: int,
    scratch: Pointer,
    call: Call,
    x: Steps,
    out: Steps,
    plan: Plan,
    nnz: int,
) -> None:
    targets, signs, ones, edges, tile = carve(scratch, _PANEL_CHUNK, plan.rows, nnz)
    key = derive_key(call.seed, 0)
    packed = at(tile, _PANEL_CHUNK * plan.panel)
    for task in range(first, last):
        source, target, width, begin, end = locate(task, call, x, out, plan)
        pitch = whole_vectors(tile, width)
        if pitch != width:
            clear(packed, plan.rows * pitch)
        scale = 1 / np.sqrt(nnz)
        copy_tile(packed, pitch, 1, source, x.step, x.inner_step, plan.rows, width, scale)
        for column in range(begin, end, _PANEL_CHUNK):
            count = min(_PANEL_CHUNK, end - column)
            draw(targets, signs, ones, edges, key, nnz, column, count)
            chunk = at(target, (column - plan.start) * out.step)
            for j in range(count):
                row = at(chunk, j * out.step) if out.inner_step == 1 else at(tile, j * pitch)
                _sum_rows(row, packed, width, at(targets, j), at(signs, j), count, nnz)
            if out.inner_step != 1:
                copy_tile(chunk, out.step, out.inner_step, tile, pitch, 1, count, width, 1.0)


def _panel_bytes(x: Tensor, window: Window, vectors: int) -> int:
    """The widest panel whose sums fit the second-level cache, or else the shared one."""
    fitting = machine.cache_bytes() * 5 // 8 // window.rows
    reading_dominates = not window.transposed and window.width >= 4 * window.rows
    if machine.cache_bytes() <= _SMALL_CACHE and reading_dominates:
        threads = machine.threads_for(x.numel())
        shared = max(_SHARED_SUMS_BYTES // max(threads, 4), _SHARED_SUMS_BYTES // 8) // window.rows
        if x.stride(0 if lanes_are_outer(x) else 2) != 1:
            shared = min(shared, _WIDEST_TRANSPOSED_BYTES)
        # Threads that share a panel each need a copy of its sums, so at most two share one.
        fitting = max(fitting, min(shared, -(-2 * vectors // threads) * x.itemsize + VECTOR_BYTES))
    return min(max(fitting, _NARROWEST_BYTES), _WIDEST_BYTES)


def _plan(x: Tensor, window: Window, shape: tuple[int, ...], nnz: int) -> Product:
    vectors = x.shape[0 if lanes_are_outer(x) else 2]
    if vectors <= _FEW_VECTORS:
        kernel = _gather_vectors if window.transposed else _scatter_vectors
        panel, chunk = 1, _VECTOR_CHUNK
    else:
        kernel = _gather_panels if window.transposed else _scatter_panels
        widest = _panel_bytes(x, window, vectors) // x.itemsize
        panel, chunk = even_panel(vectors, widest, x), _PANEL_CHUNK
    scratch_size = carved_size(chunk, nnz) + chunk + (chunk + window.rows) * panel
    return plan_tasks(kernel, x, window, shape, panel, 16, nnz, scratch_size, nnz)


product, prepare = kernel_and_planner(_plan)
