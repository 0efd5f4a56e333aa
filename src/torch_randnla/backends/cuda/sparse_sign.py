"""The sparse sign product.

Kernels see a tensor as (groups, length, lanes), where the lanes are whichever batch axis is worth
making contiguous on the short side of the product. A single vector is one lane.

The forward product reads its input once and adds it atomically, so its last bits vary between runs.
In deterministic mode the nonzeros are sorted by row instead, and each row gathers its own.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_randnla.backends.cuda.counter import over_root, span, widen, word
from torch_randnla.backends.cuda.launch import ceil_divide, launch, power_of_two_from
from torch_randnla.backends.window import Window
from torch_randnla.core.precision import working_dtype

_TILE = 2048  # Entries per block, which also holds their targets and signs.
_WIDEST = 64  # Enough adjacent entries for whole memory transactions.
# Atomic additions to one address queue up, so a small output is kept in several copies.
_COPIED_ENTRIES = 1 << 20
_MOST_COPIES = 64  # The copies have to be summed afterwards.
# What the sorted product holds at a time: nonzeros, and entries of the input.
_SORTED_NONZEROS = 1 << 23
_SORTED_ENTRIES = 1 << 25  # Bounds the temporary of one sorted step.
_RUN_TIME = ["key", "start", "rows"]


@triton.jit
def _nonzero(
    key: tl.tensor, columns: tl.tensor, b: tl.tensor, rows: tl.tensor, NNZ: tl.constexpr
) -> tl.tensor:
    """The row of nonzero ``b`` in each column, and whether it is negative."""
    block = tl.cast(b, tl.int64)
    half = word(key, columns * ((NNZ + 1) // 2) + (block >> 1)) >> (32 * (block & 1))
    low, high = block * rows // NNZ, (block + 1) * rows // NNZ
    return low + ((((half >> 1) & 0x7FFFFFFF) * (high - low)) >> 31), (half & 1) != 0


@triton.jit
def _place(count: tl.tensor, lanes: tl.tensor, LANES: tl.constexpr) -> tl.tensor:
    """This program's group, its index among ``count``, and its lanes."""
    program, panels = tl.program_id(0), (lanes + LANES - 1) // LANES
    rest = program // panels
    return (rest // count).to(tl.int64), rest % count, span(program % panels, LANES)


@triton.jit(do_not_specialize=[*_RUN_TIME, "copies"])
def _scatter(
    x: tl.tensor,
    sums: tl.tensor,
    group_step: tl.tensor,
    step: tl.tensor,
    lane_step: tl.tensor,
    width: tl.tensor,
    lanes: tl.tensor,
    key: tl.int64,
    start: tl.int64,
    rows: tl.int64,
    copies: tl.int32,
    NNZ: tl.constexpr,
    COLUMNS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Add to ``sums``, shaped (groups, copies, rows, lanes)."""
    group, chunk, lane = _place((width - 1) // COLUMNS + 1, lanes, LANES)
    j = span(chunk, COLUMNS)
    mask = (j < width)[:, None] & (lane < lanes)[None, :]
    source = x + group * group_step + j[:, None] * step + lane[None, :] * lane_step
    values = over_root(widen(tl.load(source, mask, other=0.0)), NNZ)
    target = sums + (group * copies + chunk % copies) * rows * lanes + lane[None, :]
    for b in range(NNZ):
        row, negative = _nonzero(key, start + j, b, rows, NNZ)
        signed = tl.where(negative[:, None], -values, values)
        tl.atomic_add(target + row[:, None] * lanes, signed, mask, sem="relaxed")


@triton.jit(do_not_specialize=_RUN_TIME)
def _gather(
    y: tl.tensor,
    out: tl.tensor,
    group_step: tl.tensor,
    step: tl.tensor,
    lane_step: tl.tensor,
    width: tl.tensor,
    lanes: tl.tensor,
    key: tl.int64,
    start: tl.int64,
    rows: tl.int64,
    NNZ: tl.constexpr,
    COLUMNS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The transposed product, of a contiguous ``y``. The strides are those of ``out``."""
    group, chunk, lane = _place((width - 1) // COLUMNS + 1, lanes, LANES)
    j = span(chunk, COLUMNS)
    mask = (j < width)[:, None] & (lane < lanes)[None, :]
    source = y + group * rows * lanes + lane[None, :]
    total = widen(tl.zeros((COLUMNS, LANES), y.dtype.element_ty))
    for b in range(NNZ):
        row, negative = _nonzero(key, start + j, b, rows, NNZ)
        values = widen(tl.load(source + row[:, None] * lanes, mask, other=0.0))
        total += tl.where(negative[:, None], -values, values)
    target = out + group * group_step + j[:, None] * step + lane[None, :] * lane_step
    tl.store(target, over_root(total, NNZ), mask)


@triton.jit(do_not_specialize=_RUN_TIME)
def _list_nonzeros(
    codes: tl.tensor,
    width: tl.tensor,
    key: tl.int64,
    start: tl.int64,
    rows: tl.int64,
    NNZ: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Write ``2 * row + negative`` for each nonzero, shaped (width, nnz)."""
    j = span(tl.program_id(0), COLUMNS)
    for b in range(NNZ):
        row, negative = _nonzero(key, start + j, b, rows, NNZ)
        tl.store(codes + j * NNZ + b, 2 * row + negative.to(tl.int64), j < width)


@triton.jit(do_not_specialize=["rows"])
def _sum_sorted(
    x: tl.tensor,
    sums: tl.tensor,
    order: tl.tensor,
    edges: tl.tensor,
    group_step: tl.tensor,
    step: tl.tensor,
    lanes: tl.tensor,
    rows: tl.int64,
    NNZ: tl.constexpr,
    TERMS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Add to one row its terms: positive ones from ``edges[2 * row]`` on, then negative ones."""
    group, row, lane = _place(rows, lanes, LANES)
    first, middle = tl.load(edges + 2 * row), tl.load(edges + 2 * row + 1)
    last = tl.load(edges + 2 * row + 2)
    total = tl.zeros((TERMS, LANES), sums.dtype.element_ty)
    while first < last:
        term = first + tl.arange(0, TERMS)
        j = tl.load(order + term, term < last, other=0) // NNZ
        mask = (term < last)[:, None] & (lane < lanes)[None, :]
        source = x + group * group_step + j[:, None] * step + lane[None, :]
        values = widen(tl.load(source, mask, other=0.0))
        total += tl.where((term < middle)[:, None], values, -values)
        first += TERMS
    target = sums + (group * rows + row) * lanes + lane
    before = tl.load(target, lane < lanes)
    tl.store(target, before + over_root(tl.sum(total, 0), NNZ), lane < lanes)


def _tile(lanes: int) -> tuple[int, int]:
    across = min(power_of_two_from(lanes), _WIDEST)
    return min(_TILE // across, 512), across


def _launch_on_long_side(
    kernel: Any, first: Tensor, second: Tensor, long: Tensor, window: Window, *rest: int
) -> None:
    groups, width, lanes = long.shape
    down, across = _tile(lanes)
    programs = groups * ceil_divide(width, down) * ceil_divide(lanes, across)
    sizes = (*long.stride(), width, lanes, window.key(), window.start, window.rows)
    launch(kernel, programs, first, second, *sizes, *rest, down, across)


def _atomic_product(x: Tensor, window: Window, nnz: int) -> Tensor:
    (groups, width, lanes), rows = x.shape, window.rows
    copies = min(_COPIED_ENTRIES // (groups * rows * lanes), width // (4 * rows), _MOST_COPIES) or 1
    sums = x.new_zeros(groups, copies, rows, lanes, dtype=working_dtype(x.dtype))
    _launch_on_long_side(_scatter, x, sums, x, window, copies, nnz)
    return sums.sum(1) if copies > 1 else sums[:, 0]


def _sorted_product(x: Tensor, window: Window, nnz: int) -> Tensor:
    (groups, width, lanes), rows = x.shape, window.rows
    sums = x.new_zeros(groups, rows, lanes, dtype=working_dtype(x.dtype))
    code_dtype = torch.int32 if rows < 2**30 else torch.int64
    every_code = torch.arange(2 * rows + 1, dtype=code_dtype, device=x.device)
    step = max(1, min(_SORTED_NONZEROS // nnz, max(_SORTED_ENTRIES // (groups * lanes), rows)))
    down, across = _tile(lanes)
    for begin in range(0, width, step):
        part = x[:, begin : begin + step]
        part = part if lanes == 1 or part.stride(2) == 1 else part.contiguous()
        count = part.shape[1]
        codes = every_code.new_empty(count * nnz)
        sizes = (count, window.key(), window.start + begin, rows, nnz, 512)
        launch(_list_nonzeros, ceil_divide(count, 512), codes, *sizes)
        codes, order = codes.sort(stable=True)
        tensors = (part, sums, order, torch.searchsorted(codes, every_code))
        programs = groups * rows * ceil_divide(lanes, across)
        launch(_sum_sorted, programs, *tensors, *part.stride()[:2], lanes, rows, nnz, down, across)
    return sums


def product(x: Tensor, window: Window, nnz: int) -> Tensor:
    outer, _, inner = x.shape
    out = x.new_empty(outer, window.out_length, inner)
    source, target = x, out
    if inner < min(outer, 16):
        source, target = x.transpose(0, 2), out.transpose(0, 2)
    if window.transposed:
        _launch_on_long_side(_gather, source.contiguous(), target, target, window, nnz)
    elif torch.are_deterministic_algorithms_enabled():
        target.copy_(_sorted_product(source, window, nnz))
    else:
        target.copy_(_atomic_product(source, window, nnz))
    return out
