"""Matrix products over a long dimension, with rounding errors that do not grow with it.

Some BLAS libraries keep one running sum. In float32, a sum of ten million terms is then wrong in
the third digit.
"""

import torch
from torch import Tensor

_FEWEST_SLABS, _FEWEST_SLAB_ROWS, _MOST_SLAB_ROWS = 8, 2048, 4096
_LONG = 1 << 16  # Up to here, one running sum keeps about five digits.


def is_long(X: Tensor) -> bool:
    """Whether X is a matrix whose columns are too long for one running sum in its dtype."""
    return X.ndim == 2 and X.dtype in (torch.float32, torch.complex64) and X.shape[0] > _LONG


def inner(X: Tensor, Y: Tensor) -> Tensor:
    """X*Y. Tall blocks are cut into slabs, which threads also share better than one long sum."""
    if X.ndim != 2 or Y.ndim != 2 or (X.is_complex() and not is_long(X)):
        return X.mH @ Y
    width = max(X.shape[1], Y.shape[1])
    if len(X) // _FEWEST_SLABS < max(_FEWEST_SLAB_ROWS, 4 * width):
        return X.mH @ Y
    slabs = max(_FEWEST_SLABS, len(X) // max(_MOST_SLAB_ROWS, 16 * width))
    rows = len(X) // slabs
    end = rows * slabs
    left, right = (Z[:end].unflatten(0, (slabs, rows)) for Z in (X, Y))
    return torch.addmm(torch.bmm(left.mH, right).sum(0), X[end:].mH, Y[end:])
