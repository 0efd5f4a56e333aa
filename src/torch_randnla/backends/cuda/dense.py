"""Gaussian and Rademacher matrices: their entries, and products that never store them.

The product makes each tile of the matrix in registers and multiplies it at once. The long axis is
cut into shares that torch adds up, so nothing is atomic and results always repeat.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_randnla.backends.cuda.counter import over_root, span, word
from torch_randnla.backends.cuda.launch import ceil_divide, launch, power_of_two_from
from torch_randnla.backends.reference import dense as reference
from torch_randnla.backends.window import Window

_PAIRS = 512  # Four for each thread of a block of four warps.
_RADIANS = tl.constexpr(2 * math.pi * 2.0**-32)
_ROWS = tl.constexpr(64)  # The signs of so many rows of a column lie in two words.
_COLUMNS = 32  # With more, a block's entries and sums would not fit its registers.
_FEWEST_LANES, _MOST_LANES = 16, 64  # A matrix product takes no fewer.
# Each panel of vectors makes the entries again. For more vectors it is cheaper to store a block.
_MOST_VECTORS = 256
_PROGRAMS = 2048  # The sum is cut into shares until there are this many programs.


@triton.jit
def _double_normals(bits: tl.tensor) -> tl.tensor:
    """`counter.normal_pairs`, as two tensors."""
    uniform = (((bits >> 32) & 0xFFFFFFFF).to(tl.float64) + 0.5) * 2.0**-32
    radius = tl.sqrt(-2.0 * tl.log(uniform))
    angle = (bits & 0xFFFFFFFF).to(tl.float64) * tl.full((), _RADIANS, tl.float64)
    return radius * tl.cos(angle), radius * tl.sin(angle)


@triton.jit
def _single_normals(bits: tl.tensor) -> tl.tensor:
    """The same to float32's rounding. Most GPUs are many times slower in float64."""
    high = (bits >> 32).to(tl.uint32)
    uniform = (high.to(tl.float32) + 0.5) * 2.0**-32
    distance = ((high ^ tl.full((), 0xFFFFFFFF, tl.uint32)).to(tl.float32) + 0.5) * 2.0**-32
    # Near 1, the ratio of the true distance to the rounded one corrects the logarithm.
    near, rounded = distance < 0.5, 1.0 - uniform
    ratio = tl.where(near, distance / tl.maximum(rounded, 2.0**-25), 1.0)
    radius = tl.sqrt(2.0 * tl.where(rounded == 0, distance, -tl.log(uniform) * ratio))
    # The nearest quarter turn is exact in integers, and leaves a short series.
    low = bits.to(tl.int32)
    x = ((low << 2) >> 2).to(tl.float32) * _RADIANS
    quarter, xx = ((low >> 29) + 1) >> 1, x * x
    sine = x + x * xx * (-1 / 6 + xx * (1 / 120 + xx * (-1 / 5040 + xx * (1 / 362880))))
    cosine = 1 + xx * (-1 / 2 + xx * (1 / 24 + xx * (-1 / 720 + xx * (1 / 40320))))
    odd, radius = (quarter & 1) != 0, tl.where((quarter & 2) != 0, -radius, radius)
    return radius * tl.where(odd, -sine, cosine), radius * tl.where(odd, cosine, sine)


@triton.jit(do_not_specialize=["key", "first_pair", "pairs", "rows"])
def _fill(
    out: tl.tensor,
    key: tl.int64,
    first_pair: tl.int64,
    pairs: tl.int64,
    rows: tl.int64,
    GAUSSIAN: tl.constexpr,
    PAIRS: tl.constexpr,
) -> None:
    i, half = span(tl.program_id(0), PAIRS), tl.arange(0, 2)
    if GAUSSIAN:
        if out.dtype.element_ty == tl.float64:
            even, odd = _double_normals(word(key, first_pair + i))
        else:
            even, odd = _single_normals(word(key, first_pair + i))
        values = tl.join(even, odd)
    else:
        position = 2 * (first_pair + i)
        bits = word(key, position >> 6) >> (position & 63)
        values = (1 - 2 * ((bits[:, None] >> half[None, :]) & 1)).to(out.dtype.element_ty)
    tl.store(out + 2 * i[:, None] + half[None, :], over_root(values, rows), (i < pairs)[:, None])


@triton.jit
def _tile(
    key: tl.tensor, first: tl.tensor, GAUSSIAN: tl.constexpr, PAIRED: tl.constexpr
) -> tl.tensor:
    """The 64 numbers from each position in ``first`` on. ``PAIRED`` says that those are even."""
    if GAUSSIAN:
        if PAIRED:
            pairs = (first >> 1)[:, None] + tl.arange(0, _ROWS // 2)[None, :]
            even, odd = _single_normals(word(key, pairs))
            values = tl.interleave(even, odd)
        else:
            position = first[:, None] + tl.arange(0, _ROWS)[None, :]
            even, odd = _single_normals(word(key, position >> 1))
            values = tl.where((position & 1) == 0, even, odd)
    else:
        offset = (first & 63)[:, None] + tl.arange(0, _ROWS)[None, :]
        low, high = word(key, first >> 6)[:, None], word(key, (first >> 6) + 1)[:, None]
        negative = ((tl.where(offset < 64, low, high) >> (offset & 63)) & 1) != 0
        values = tl.where(negative, -1.0, 1.0)
    return values


@triton.jit(do_not_specialize=["key", "start", "width", "rows", "shares"])
def _multiply(
    x: tl.tensor,
    sums: tl.tensor,
    outer_step: tl.tensor,
    step: tl.tensor,
    inner_step: tl.tensor,
    inner: tl.tensor,
    vectors: tl.tensor,
    key: tl.int64,
    start: tl.int64,
    width: tl.int64,
    rows: tl.int64,
    shares: tl.int32,
    GAUSSIAN: tl.constexpr,
    PAIRED: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    COLUMNS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Write one tile of one share of the product to ``sums``: (shares, outer, length, inner)."""
    WRITTEN: tl.constexpr = COLUMNS if TRANSPOSED else _ROWS
    READ: tl.constexpr = _ROWS if TRANSPOSED else COLUMNS
    length, summed = (width if TRANSPOSED else rows), (rows if TRANSPOSED else width)
    panels, tiles = (vectors - 1) // LANES + 1, (length - 1) // WRITTEN + 1
    vector, rest = span(tl.program_id(0) % panels, LANES), tl.program_id(0) // panels
    tile, share = (rest % tiles).to(tl.int64), (rest // tiles).to(tl.int64)
    source = x + vector // inner * outer_step + vector % inner * inner_step
    total, index = tl.zeros((WRITTEN, LANES), tl.float32), share
    while index * READ < summed:
        j = span(index, READ)
        mask = (j < summed)[:, None] & (vector < vectors)[None, :]
        values = tl.load(source[None, :] + j[:, None] * step, mask, other=0.0)
        if TRANSPOSED:
            first = (start + span(tile, COLUMNS)) * rows + index * _ROWS
            entries = _tile(key, first, GAUSSIAN, PAIRED)
        else:
            entries = tl.trans(_tile(key, (start + j) * rows + tile * _ROWS, GAUSSIAN, PAIRED))
        total = tl.dot(entries, values, total, input_precision="ieee")
        index += shares
    i = span(tile, WRITTEN)
    target = sums + share * vectors * length + vector // inner * length * inner + vector % inner
    mask = (i < length)[:, None] & (vector < vectors)[None, :]
    tl.store(target[None, :] + i[:, None] * inner, over_root(total, rows), mask)


def entries(like: Tensor, key: int, start: int, stop: int, gaussian: bool, rows: int) -> Tensor:
    first, skipped = divmod(start, 2)
    pairs = ceil_divide(stop, 2) - first
    out = like.new_empty(2 * pairs)
    if pairs:
        launch(_fill, ceil_divide(pairs, _PAIRS), out, key, first, pairs, rows, gaussian, _PAIRS)
    return out[skipped : skipped + stop - start]


def streamed_product(x: Tensor, window: Window, gaussian: bool) -> Tensor:
    outer, summed, inner = x.shape
    vectors, length = outer * inner, window.out_length
    if x.dtype != torch.float32 or vectors > _MOST_VECTORS:
        return reference.product_through_memory(x, window, gaussian)
    lanes = min(max(power_of_two_from(vectors), _FEWEST_LANES), _MOST_LANES)
    written, read = (_COLUMNS, _ROWS.value) if window.transposed else (_ROWS.value, _COLUMNS)
    programs = ceil_divide(vectors, lanes) * ceil_divide(length, written)
    shares = max(1, min(_PROGRAMS // programs, summed // (8 * read)))
    sums = x.new_empty(shares, outer, length, inner)
    sizes = (*x.stride(), inner, vectors, window.key(), window.start, window.width, window.rows)
    shape = (gaussian, gaussian and window.rows % 2 == 0, window.transposed, _COLUMNS, lanes)
    launch(_multiply, programs * shares, x, sums, *sizes, shares, *shape, num_warps=8)
    return sums.sum(0) if shares > 1 else sums[0]
