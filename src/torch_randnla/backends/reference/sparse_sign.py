"""The sparse sign matrix.

Its rows are cut into ``nnz`` blocks, block b starting at row ``b * rows // nnz``, and each column
has one nonzero in each block. Column j takes ``ceil(nnz / 2)`` consecutive words, and nonzero b
takes 32 bits h of them, low half first. The lowest bit of h set means minus, and the row within a
block of ``size`` rows is ``(h >> 1) * size >> 31``.
"""

import torch
from torch import Tensor

from torch_randnla.backends.window import Window, widened_in_parts
from torch_randnla.core import counter
from torch_randnla.core.blocks import SHARED_CACHE, block_step


def nonzeros(key: int, rows: int, nnz: int, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and the signs of the nonzeros of ``columns``: int64, shaped (nnz, columns)."""
    pairs = (nnz + 1) // 2
    words = counter.words(
        key, columns * pairs + torch.arange(pairs, device=columns.device)[:, None]
    )
    halves = torch.stack((words & 0xFFFFFFFF, counter.shift_right(words, 32)), 1).flatten(0, 1)[
        :nnz
    ]
    edges = torch.arange(nnz + 1, device=columns.device)[:, None] * rows // nnz
    return edges[:-1] + ((halves >> 1) * edges.diff(dim=0) >> 31), 1 - 2 * (halves & 1)


@widened_in_parts
def product(x: Tensor, window: Window, nnz: int) -> Tensor:
    outer, _, inner = x.shape
    out = x.new_zeros(outer, window.out_length, inner)
    step = block_step(window.width, SHARED_CACHE, max(outer * inner, nnz), x.device, 64)
    for begin in range(0, window.width, step):
        end = min(begin + step, window.width)
        columns = torch.arange(window.start + begin, window.start + end, device=x.device)
        rows, signs = nonzeros(window.key(), window.rows, nnz, columns)
        for row, sign in zip(rows, signs.to(x.dtype)[:, :, None], strict=True):
            if window.transposed:
                out[:, begin:end].addcmul_(x.index_select(1, row), sign)
            else:
                out.index_add_(1, row, x[:, begin:end] * sign)
    return out.mul_(nnz**-0.5)
