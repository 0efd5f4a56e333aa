"""Orthonormal bases of a stack of tall matrices, with no branch on their values.

This is shifted Cholesky QR (Fukaya et al., 2020). Unlike Householder QR it is made of batched
operations on every device, and unlike `cholesky_qr` it never waits for one.
"""

import torch
from torch import Tensor

# The shift in units of eps·columns, the size of the rounding errors of a Gram matrix whose diagonal
# is one.
_SHIFT = 2.0


def batched_basis(Y: Tensor, passes: int = 2) -> Tensor:
    """The Q of Y = QR, for Y of shape (matrices, rows, columns) with no zero column.

    Each pass divides the condition number by up to shift^(-1/2), which is 200 in float32. After
    two, Q is orthonormal up to the shift if Y, with its columns scaled to one length, has a
    condition number of some tens. Directions that are weaker than that come out too short, which
    suits a subspace iteration: its next step goes on from there. A matrix whose factorization
    fails comes out as NaN.
    """
    shift = _SHIFT * torch.finfo(Y.dtype).eps * Y.shape[2]
    identity = torch.eye(Y.shape[2], dtype=Y.dtype, device=Y.device)
    for _ in range(passes):
        gram = Y.mT.bmm(Y)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + shift)
        L, failed = torch.linalg.cholesky_ex(gram)
        L.masked_fill_(failed.bool()[:, None, None], torch.nan)
        # A product with the small inverse is up to three times as fast as a solve with all of Y.
        Y = Y.bmm(torch.linalg.solve_triangular(L, identity, upper=False).mT)
    return Y
