"""Making an orthonormal basis, projecting on it and extending it."""

import torch
from torch import Tensor

from torch_randnla.compat import is_followed
from torch_randnla.core.long_sums import inner
from torch_randnla.linalg.cholesky_qr import is_worthwhile, randomized_qr
from torch_randnla.linalg.tsqr import householder_qr
from torch_randnla.operators.shards import RowRange

# A new direction this small, relative to the matrix, is rounding: the subspace is invariant.
BREAKDOWN = {torch.float32: 5e-7, torch.float64: 1e-13}


def project_out(Q: Tensor, X: Tensor) -> Tensor:
    """The part of X that is orthogonal to the orthonormal columns of Q."""
    # Twice: one pass loses orthogonality once the residual is small.
    X = X - Q @ inner(Q, X)
    return X - Q @ inner(Q, X)


def thin_qr(X: Tensor) -> tuple[Tensor, Tensor]:
    """X = QR, where Q has min(m, n) orthonormal columns even if X has lost rank."""
    # One fixed sketch serves: it decides only the rounding, and its result is checked.
    fast = X.ndim == 2 and not is_followed(X) and is_worthwhile(*X.shape)
    if fast and (factors := randomized_qr(X, RowRange(len(X)), seed=0)) is not None:
        return factors
    return householder_qr(X)


def orthonormalize(X: Tensor) -> Tensor:
    """Orthonormal columns whose span contains that of X."""
    return thin_qr(X)[0]


def orthogonal_part(Q: Tensor, X: Tensor) -> Tensor:
    """An orthonormal basis of the part of X outside the span of Q, which must have full rank."""
    return orthonormalize(project_out(Q, X))


def extend_basis(Q: Tensor, X: Tensor) -> Tensor:
    """As many new orthonormal columns as X has, which with Q span X even if it has lost rank."""
    return thin_qr(torch.cat((Q, X), dim=1) if Q.shape[1] else X)[0][:, Q.shape[1] :]


def remove_span(Q: Tensor, X: Tensor) -> Tensor:
    """One pass of Gram-Schmidt against the orthonormal columns of Q."""
    return torch.addmm(X, Q, inner(Q, X), alpha=-1) if Q.shape[1] else X
