"""Extending an orthonormal basis by a block, with the small factorizations on the host."""

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite
from torch_randnla.core.long_sums import inner
from torch_randnla.core.precision import cast_like, eps
from torch_randnla.krylov.host import on_host
from torch_randnla.linalg.basis import remove_span, thin_qr
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.linalg.tsqr import householder_qr

# A direction that shrank below this is partly rounding error, and needs another pass.
_SHRUNK = 0.5
# What is left of a unit direction after that pass, if it was nothing but rounding error.
_VANISHED = 0.01
# A Gram matrix resolves the eigenvalues that are above this many epsilons.
_RESOLVED = 1000


def qr_without_reads(X: Tensor) -> tuple[Tensor, Tensor]:
    """`thin_qr`, whose faster method checks its result on the host and so serves only a CPU."""
    return thin_qr(X) if X.is_cpu else householder_qr(X)


def new_directions(Q: Tensor, X: Tensor, floor: float | Tensor) -> Tensor:
    """An orthonormal basis of what X adds to the span of Q, without directions below ``floor``."""
    if X.numel() == 0:
        return X[:, :0]
    size = nonzero_or_one(column_norms(X).max())
    W, R = qr_without_reads(remove_span(Q, X / size))
    small = on_host(torch.cat((R, (floor / size).expand(1, R.shape[1]))))
    check_finite("A product with A", small[:-1], "Check the entries of A, or its function.")
    U, sigma, _ = torch.linalg.svd(small[:-1], full_matrices=False)
    kept = sigma > small[-1, 0].real
    W = W @ cast_like(U[:, kept], W)
    while W.shape[1] and Q.shape[1] and sigma[kept].min() < _SHRUNK:
        W = remove_span(Q, W)
        squares, U = torch.linalg.eigh(on_host(inner(W, W)))
        sigma = squares.clamp_min(0).sqrt()
        kept = sigma > _VANISHED
        W = W @ cast_like(U[:, kept] / sigma[kept], W)
    return W


def directions_from_grams(Q: Tensor, X: Tensor, QX: Tensor, XX: Tensor) -> Tensor:
    """The same for unit columns, given Q*X and X*X on the host, and with no further read.

    It keeps only the directions that a Gram matrix resolves (Stathopoulos and Wu, 2002).
    """
    squares, U = torch.linalg.eigh(XX - QX.mH @ QX)
    kept = squares > _RESOLVED * eps(X.dtype)
    C = U[:, kept] / squares[kept].sqrt()
    W = (X @ cast_like(C, X)).addmm_(Q, cast_like(QX @ C, X), alpha=-1)
    if not W.shape[1] or squares[kept].min() > _SHRUNK**2:
        return W
    W = remove_span(Q, W)
    L = torch.linalg.cholesky_ex(gram(W, W)).L
    identity = torch.eye(len(L), dtype=L.dtype, device=L.device)
    return W @ cast_like(torch.linalg.solve_triangular(L.mH, identity, upper=True), W)
