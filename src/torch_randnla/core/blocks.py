"""The sizes, in entries, of the blocks into which work on a large array is cut."""

import torch
from torch import Tensor

from torch_randnla.core.precision import Typed

#: Fits one core's second-level cache, for a block that elementwise work reads several times.
CORE_CACHE = 1 << 18
#: Fits the cache that the cores share, for a block that is made and then multiplied at once.
SHARED_CACHE = 1 << 20
#: A temporary that is small beside any matrix worth cutting, yet hides the cost of a call.
TEMPORARY = 1 << 22
#: For blocks that each cost a pass over a matrix, and for a GPU, which small ones leave idle.
LARGE_TEMPORARY = 1 << 24
#: The most that a default choice, such as an adaptive rank, may keep: 512 MiB in float64.
MOST_KEPT = 1 << 26
#: An accelerator gets at most this many blocks, so that its launches do not grow with the array.
MOST_DEVICE_BLOCKS = 16


def block_length(entries: int, width: int, least: int = 1) -> int:
    """How many rows of this width make a block of so many entries."""
    return max(least, entries // max(width, 1))


def block_step(rows: int, entries: int, width: int, device: torch.device, least: int = 1) -> int:
    """`block_length` on a CPU. An accelerator takes an array of ``rows`` in a few large blocks."""
    if device.type == "cpu":
        return block_length(entries, width, least)
    fewest_rows = max(least, -(-rows // MOST_DEVICE_BLOCKS))
    return block_length(max(entries, LARGE_TEMPORARY), width, fewest_rows)


def identity_columns(n: int, first: int, count: int, like: Typed) -> Tensor:
    """Up to ``count`` columns of the n×n identity, from column ``first`` on."""
    block = torch.zeros(n, min(count, n - first), dtype=like.dtype, device=like.device)
    block.diagonal(-first).fill_(1)
    return block
