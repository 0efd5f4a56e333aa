"""Orthonormal bases of a stack of tall matrices, with no branch on their values.

This is shifted Cholesky QR (Fukaya et al., 2020). Unlike Householder QR it is made of batched
operations on every device, and unlike `cholesky_qr` it never waits for one.
"""

import torch
from torch import Tensor

# The shift in units of eps·columns, the size of the rounding errors of a Gram matrix whose diagonal
# is one.
_SHIFT = 2.0
_PASSES = 2  # Each divides the condition number by about shift^(-1/2), which is 200 in float32.


def batched_basis(Y: Tensor) -> Tensor:
    """The Q of Y = QR, for Y of shape (matrices, rows, columns) with no zero column.

    Q is orthonormal up to the shift if Y, with its columns scaled to one length, has a condition
    number of some tens in float32. Directions that are weaker than that come out too short, which
    suits a subspace iteration: its next step goes on from there. A matrix whose factorization fails
    comes out as NaN.
    """
    shift = _SHIFT * torch.finfo(Y.dtype).eps * Y.shape[2]
    for _ in range(_PASSES):
        gram = Y.mT.bmm(Y)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + shift)
        L, failed = torch.linalg.cholesky_ex(gram)
        L.masked_fill_(failed.bool()[:, None, None], torch.nan)
        Y = torch.linalg.solve_triangular(L, Y.mT, upper=False).mT
    return Y
