"""The SRHT, pruned to the sampled rows.

Blocks of the input are transformed, with the signs and the padding fused into the first load. Row r
of the whole transform is then the sum over blocks of their entry ``r % block``, negated where r and
the block's first column share an odd number of bits. Nothing is atomic, so results always repeat.
"""

from collections.abc import Iterator

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_randnla.backends.cuda.counter import span, widen, word
from torch_randnla.backends.cuda.hadamard import finish, longest_run, run_pass
from torch_randnla.backends.cuda.launch import ceil_divide, launch, power_of_two_from
from torch_randnla.backends.window import Window
from torch_randnla.core.precision import working_dtype

_TILE = 512  # Four for each thread of a block of four warps.
# The entries that are transformed at a time.
_WORK_ENTRIES = 1 << 25
# The sum over blocks is cut into shares until there are this many programs.
_PROGRAMS = 2048


@triton.jit(do_not_specialize=["key", "rows", "padded"])
def _sample_rows(
    sample: tl.tensor,
    key: tl.int64,
    rows: tl.int64,
    padded: tl.int64,
    ROWS: tl.constexpr,
) -> None:
    """The reference's `sampled_rows`. Each row follows its own chain of parents."""
    t = span(tl.program_id(0), ROWS)
    row, half = word(key, t * 0), tl.full((), 1, tl.int64)
    while half < rows:
        shared = 2 * half - 1
        child = (word(key, t & shared) & (-2 * half)) | ((row ^ half) & shared)
        row = tl.where((t & half) != 0, child, row)
        half *= 2
    tl.store(sample + t, row & (padded - 1), t < rows)


@triton.jit
def _is_odd(bits: tl.tensor) -> tl.tensor:
    folded = (bits ^ (bits >> 32)).to(tl.int32)
    for i in tl.static_range(5):
        folded ^= folded >> (16 >> i)
    return (folded & 1) != 0


@triton.jit(do_not_specialize=["origin", "blocks", "shares"])
def _exchange_rows(
    work: tl.tensor,
    short: tl.tensor,
    sample: tl.tensor,
    rows: tl.tensor,
    inner: tl.tensor,
    block: tl.tensor,
    origin: tl.int64,
    blocks: tl.int64,
    shares: tl.int32,
    SPREAD: tl.constexpr,
    ROWS: tl.constexpr,
    ACROSS: tl.constexpr,
) -> None:
    """Add the sampled rows of ``work`` to ``short``, shaped (outer, shares, rows, inner).

    With ``SPREAD``, write them to ``work`` from a ``short`` shaped (outer, rows, inner). No two
    sampled rows agree modulo a power of two from ``rows`` on, so the writes never collide.
    """
    panels, tiles = (inner - 1) // ACROSS + 1, (rows - 1) // ROWS + 1
    lane, rest = span(tl.program_id(0) % panels, ACROSS), tl.program_id(0) // panels
    t, vector_share = span(rest % tiles, ROWS), (rest // tiles).to(tl.int64)
    vector, index = vector_share // shares, vector_share % shares
    mask = (t < rows)[:, None] & (lane < inner)[None, :]
    row = tl.load(sample + t, t < rows, other=0)
    mine = (
        short + ((vector if SPREAD else vector_share) * rows + t[:, None]) * inner + lane[None, :]
    )
    total = widen(tl.load(mine, mask, other=0.0))
    while index < blocks:
        position = (vector * blocks + index) * block + (row & (block - 1))
        entries = work + position[:, None] * inner + lane[None, :]
        negative = _is_odd(row & (origin + index * block))[:, None]
        if SPREAD:
            tl.store(entries, tl.where(negative, -total, total), mask)
        else:
            values = tl.load(entries, mask, other=0.0)
            total += tl.where(negative, -values, values)
        index += shares
    if not SPREAD:
        tl.store(mine, total, mask)


class _Product:
    """The steps of one product, on a part of the outer axis."""

    def __init__(self, x: Tensor, window: Window, padded: int) -> None:
        rows, inner = window.rows, x.shape[2]
        self.window = window
        self.sample = torch.empty(rows, dtype=torch.int64, device=x.device)
        sizes = (window.key(1), rows, padded, _TILE)
        launch(_sample_rows, ceil_divide(rows, _TILE), self.sample, *sizes)
        # The levels of the first pass cost nothing, so a block is at least that long.
        self.run = min(longest_run(inner), padded)
        self.block = max(self.run, power_of_two_from(rows))
        self.origin = window.start - window.start % self.block
        blocks = ceil_divide(window.stop - self.origin, self.block)
        self.blocks_at_once = max(1, min(blocks, _WORK_ENTRIES // (self.block * inner)))
        self.outer_at_once = max(1, _WORK_ENTRIES // (self.blocks_at_once * self.block * inner))
        self.across = min(power_of_two_from(inner), 32)
        self.tiles = ceil_divide(rows, _TILE // self.across) * ceil_divide(inner, self.across)

    def _shares(self, outer: int) -> int:
        return max(1, min(_PROGRAMS // (outer * self.tiles), self.blocks_at_once // 4))

    def _stretches(self, like: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Each stretch of blocks: its first column, and empty room for it."""
        step, dtype = self.blocks_at_once * self.block, working_dtype(like.dtype)
        for origin in range(self.origin, self.window.stop, step):
            length = min(step, ceil_divide(self.window.stop - origin, self.block) * self.block)
            yield origin, like.new_empty(len(like), length, like.shape[2], dtype=dtype)

    def _exchange(self, work: Tensor, short: Tensor, origin: int) -> None:
        outer, length, inner = work.shape
        shares = self._shares(outer)
        sizes = (self.window.rows, inner, self.block, origin, length // self.block, shares)
        shape = (self.window.transposed, _TILE // self.across, self.across)
        launch(
            _exchange_rows, outer * shares * self.tiles, work, short, self.sample, *sizes, *shape
        )

    def _signed_pass(self, long: Tensor, work: Tensor, origin: int) -> None:
        _, outward, rows, start, _ = self.window
        key = self.window.key(0)
        run_pass(long, work, self.run, rows, key=key, origin=origin, start=start, outward=outward)

    def forward(self, x: Tensor, out: Tensor) -> None:
        outer, rows, inner = out.shape
        sums = x.new_zeros(outer, self._shares(outer), rows, inner, dtype=working_dtype(x.dtype))
        for origin, work in self._stretches(x):
            self._signed_pass(x, work, origin)
            finish(work, self.run, self.block, work)
            self._exchange(work, sums, origin)
        out.copy_(sums.sum(1))

    def adjoint(self, y: Tensor, out: Tensor) -> None:
        y = y.contiguous()
        for origin, work in self._stretches(y):
            self._exchange(work.zero_(), y, origin)
            finish(work, self.run, self.block, work)
            self._signed_pass(out, work, origin)


def product(x: Tensor, window: Window, padded: int) -> Tensor:
    steps = _Product(x, window, padded)
    apply, count = steps.adjoint if window.transposed else steps.forward, steps.outer_at_once
    out = x.new_empty(x.shape[0], window.out_length, x.shape[2])
    for source, target in zip(x.split(count), out.split(count), strict=True):
        apply(source, target)
    return out
