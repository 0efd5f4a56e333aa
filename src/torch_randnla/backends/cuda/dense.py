"""The entries of Gaussian and Rademacher matrices."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torch_randnla.backends.cuda.counter import over_root, span, word
from torch_randnla.backends.cuda.launch import ceil_divide, launch

_PAIRS = 512  # Four for each thread of a block of four warps.
_RADIANS = tl.constexpr(2 * math.pi * 2.0**-32)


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
        bits = word(key, first_pair + i)
        uniform = (((bits >> 32) & 0xFFFFFFFF).to(tl.float64) + 0.5) * 2.0**-32
        radius = tl.sqrt(-2.0 * tl.log(uniform))
        angle = (bits & 0xFFFFFFFF).to(tl.float64) * tl.full((), _RADIANS, tl.float64)
        values = tl.join(radius * tl.cos(angle), radius * tl.sin(angle))
    else:
        position = 2 * (first_pair + i)
        bits = word(key, position >> 6) >> (position & 63)
        values = (1 - 2 * ((bits[:, None] >> half[None, :]) & 1)).to(out.dtype.element_ty)
    tl.store(out + 2 * i[:, None] + half[None, :], over_root(values, rows), (i < pairs)[:, None])


def entries(like: Tensor, key: int, start: int, stop: int, gaussian: bool, rows: int) -> Tensor:
    first, skipped = divmod(start, 2)
    pairs = ceil_divide(stop, 2) - first
    out = like.new_empty(2 * pairs)
    if pairs:
        launch(_fill, ceil_divide(pairs, _PAIRS), out, key, first, pairs, rows, gaussian, _PAIRS)
    return out[skipped : skipped + stop - start]
