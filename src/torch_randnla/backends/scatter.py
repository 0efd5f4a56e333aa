"""The scatter behind the sketches of gradients."""

from torch import Tensor

from torch_randnla.backends.reference import scatter as _reference
from torch_randnla.backends.registry import ByDevice
from torch_randnla.compat import is_plain

_kernel = ByDevice(_reference.add_hashed, cuda="scatter:add_hashed")


def add_hashed(
    sums: Tensor, matrices: Tensor, rows: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor]
) -> None:
    """Add each entry of matrix e to ``sums[e]``, at its row's bucket plus its column's.

    The entry is multiplied by the signs of both. ``rows`` and ``columns`` are each ``(buckets,
    signs)``, and the rows' may have a leading axis over the matrices. No two buckets may add up to
    the length of the sums, which is not checked, since that would wait for the device.
    """
    count, height, width = matrices.shape
    tensors = (sums, matrices, *rows, *columns)
    if not (
        sums.shape[:-1] == (count,)
        and rows[0].shape == rows[1].shape
        and rows[0].shape in ((height,), (count, height))
        and columns[0].shape == columns[1].shape == (width,)
        and all(x.device == sums.device for x in tensors)
    ):
        given = ", ".join(f"{tuple(x.shape)} on {x.device}" for x in tensors)
        raise ValueError(f"add_hashed cannot take sums, matrices and hashes of shapes {given}.")
    if matrices.numel():
        (_kernel if all(map(is_plain, tensors)) else _kernel.reference)(*tensors)
