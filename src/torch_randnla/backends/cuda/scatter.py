"""Adding matrices to hashed buckets, with each entry's bucket and sign made in registers."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_randnla.backends.cuda.counter import span
from torch_randnla.backends.cuda.launch import ceil_divide, launch, power_of_two_from
from torch_randnla.backends.reference import scatter as reference

_TILE = 1024  # Entries per block, which also holds their buckets.
_WIDEST = 64  # Enough adjacent entries for whole memory transactions.


@triton.jit(do_not_specialize=["height"])
def _add_hashed(
    sums: tl.tensor,
    matrices: tl.tensor,
    row_buckets: tl.tensor,
    row_signs: tl.tensor,
    column_buckets: tl.tensor,
    column_signs: tl.tensor,
    sums_step: tl.tensor,
    matrix_step: tl.tensor,
    row_step: tl.tensor,
    column_step: tl.tensor,
    hash_step: tl.tensor,
    height: tl.int64,
    width: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    across, down = (width - 1) // COLUMNS + 1, (height - 1) // ROWS + 1
    j, rest = span(tl.program_id(0) % across, COLUMNS), tl.program_id(0) // across
    i, example = span(rest % down, ROWS), (rest // down).to(tl.int64)
    own, mask = example * hash_step + i, (i < height)[:, None] & (j < width)[None, :]
    source = matrices + example * matrix_step + i[:, None] * row_step + j[None, :] * column_step
    signs = tl.load(row_signs + own, i < height)[:, None] * tl.load(column_signs + j, j < width)
    buckets = tl.load(row_buckets + own, i < height)[:, None]
    buckets += tl.load(column_buckets + j, j < width)[None, :]
    values = tl.load(source, mask).to(sums.dtype.element_ty) * signs
    tl.atomic_add(sums + example * sums_step + buckets, values, mask, sem="relaxed")


def add_hashed(sums: Tensor, matrices: Tensor, *hashes: Tensor) -> None:
    if torch.are_deterministic_algorithms_enabled() or sums.stride(1) != 1:
        reference.add_hashed(sums, matrices, *hashes)
        return
    count, height, width = matrices.shape
    across = min(power_of_two_from(width), _WIDEST)
    programs = count * ceil_divide(height, _TILE // across) * ceil_divide(width, across)
    steps = (sums.stride(0), *matrices.stride(), height if hashes[0].ndim == 2 else 0)
    tables = [table.contiguous() for table in hashes]
    sizes = (*steps, height, width, _TILE // across, across)
    launch(_add_hashed, programs, sums, matrices, *tables, *sizes)
