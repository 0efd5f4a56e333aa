"""The sketches of gradients that are held as sums of outer products."""

import torch
from torch import Tensor

from torch_randnla.backends.reference import convolution as _reference
from torch_randnla.backends.registry import ByDevice
from torch_randnla.compat import is_plain

_kernel = ByDevice(_reference.add_convolved, cpu="convolution:add_convolved")
# Smaller transforms cost too little to be worth the kernel's compilation.
_LEAST_COMPILED = 512


def is_compiled(size: int, device: torch.device) -> bool:
    """Whether sketches of this size have a kernel, which takes powers of two on a CPU."""
    return device.type == "cpu" and size >= _LEAST_COMPILED and size & (size - 1) == 0


def add_convolved(
    sums: Tensor,
    left: Tensor,
    right: Tensor,
    rows: tuple[Tensor, Tensor],
    columns: tuple[Tensor, Tensor],
) -> None:
    """Add to ``sums[e]`` the circular convolutions of the CountSketches of example e's factors.

    ``left`` and ``right`` have the shape (examples, groups, positions, ·). ``rows`` and ``columns``
    are their ``(buckets, signs)``, and ``rows`` has those of one group after another. All buckets
    must be below the length of the sums. That is not checked, since it would wait for the device.
    """
    tensors = (sums, left, right, *rows, *columns)
    if not (
        left.ndim == right.ndim == 4
        and left.shape[:3] == right.shape[:3]
        and sums.shape[:-1] == left.shape[:1]
        and rows[0].shape == rows[1].shape == (left.shape[1] * left.shape[3],)
        and columns[0].shape == columns[1].shape == right.shape[3:]
    ):
        given = ", ".join(str(tuple(x.shape)) for x in tensors)
        raise ValueError(f"add_convolved cannot take sums, factors and hashes of shapes {given}.")
    if not (left.numel() and right.numel()):
        return
    compiled = (
        all(is_compiled(sums.shape[1], x.device) and is_plain(x) for x in tensors)
        and sums.stride(1) == 1
        and sums.dtype in (torch.float32, torch.float64)
        and rows[0].dtype == columns[0].dtype == torch.int64
    )
    (_kernel if compiled else _kernel.reference)(
        sums, left.to(sums.dtype), right.to(sums.dtype), *rows, *columns
    )
