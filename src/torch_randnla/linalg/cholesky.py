"""Cholesky factors, also of matrices that rounding has made slightly indefinite."""

import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like


def upper_cholesky(G: Tensor) -> Tensor | None:
    """R with R* R = G from the upper triangle of G, or None unless G is positive definite."""
    L, failed = torch.linalg.cholesky_ex(G.mH)
    return L.mH if (failed == 0) & L.diagonal().sum().isfinite() else None


def jittered_cholesky(A: Tensor, jitter: float, most: float) -> Tensor | None:
    """The Cholesky factor from the lower triangle of A, whose diagonal it overwrites.

    The diagonal grows by the fraction ``jitter``, or by as much more as rounding makes necessary,
    so rescaling the unknowns changes nothing. The result is None if ``most`` is not enough.
    """
    diagonal = A.diagonal().clone()
    while jitter <= most:
        A.diagonal().copy_(diagonal * (1 + jitter))
        L, failed = torch.linalg.cholesky_ex(A)
        if not failed:
            return L
        jitter *= 10
    return None


def whiten(values: Tensor, L: Tensor) -> Tensor:
    """values · L⁻ᵀ, for a lower triangular L."""
    return torch.linalg.solve_triangular(cast_like(L, values).T, values, upper=True, left=False)


def cholesky_solve(L: Tensor, B: Tensor) -> Tensor:
    """(LL')⁻¹B, without the copy of L that torch's own function makes."""
    half = torch.linalg.solve_triangular(L, cast_like(B, L), upper=False)
    return cast_like(torch.linalg.solve_triangular(L.T, half, upper=True), B)
