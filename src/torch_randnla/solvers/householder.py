"""The pseudoinverse of a tall dense matrix of any rank, by Householder QR."""

import torch
from torch import Tensor

from torch_randnla.linalg.basis import project_out
from torch_randnla.linalg.conditioning import inverse_iteration
from torch_randnla.linalg.norms import column_norms
from torch_randnla.linalg.tsqr import TSQR
from torch_randnla.solvers.factors import (
    SpectralFactor,
    TriangularFactor,
    from_triangle,
    truncated,
    worst_noise,
)
from torch_randnla.solvers.tall import pad_rows


class Householder:
    """M = Q R, and an SVD of R only if that is nearly singular or ``scaled`` is False."""

    def __init__(self, M: Tensor, cutoff: float, scaled: bool = True) -> None:
        self.M, self.n, self.Q = M, M.shape[1], TSQR(M)
        self.factor = (from_triangle if scaled else truncated)(self.Q.R, cutoff)
        if scaled:
            self._drop_noise(cutoff)

    def _are_real(self, U: Tensor, P: Tensor) -> Tensor:
        """Whether M takes each column of P to that of Q U, as R claims."""
        overlaps = torch.linalg.vecdot(U, self.Q.adjoint(self.M @ P)[: self.n], dim=0)
        return (overlaps - 1).abs() < 0.5

    def _drop_noise(self, cutoff: float) -> None:
        """Check on M itself those singular values that rounding could have made, at its worst."""
        factor, doubt = self.factor, 4 * worst_noise(self.M.dtype, self.Q.height)
        if isinstance(factor, TriangularFactor):
            if factor.resolves(doubt):
                return
            U = inverse_iteration(factor.R)[1]
            U = U / column_norms(U)
            if bool(self._are_real(U, factor.apply(U)).all()):
                return
            self.factor = factor = SpectralFactor(factor.R, factor.lengths, cutoff)
        assert isinstance(factor, SpectralFactor)
        sure = int((factor.sigma > doubt * factor.largest).sum())
        if sure < factor.rank:
            P = factor.V[:, sure:] / factor.sigma[sure:].T / factor.lengths
            factor.keep(sure + int(self._are_real(factor.U[:, sure:], P).cumprod(0).sum()))

    def _fit(self, B: Tensor) -> tuple[Tensor, Tensor]:
        rest = self.Q.adjoint(B)
        factor, top = self.factor, rest[: self.n]
        if isinstance(factor, SpectralFactor):
            X = factor.apply(factor.U.mH @ top)
            top.copy_(project_out(factor.U, top))
        else:
            X = factor.apply(top)
            top.zero_()
        return X, rest

    def fit(self, B: Tensor) -> tuple[Tensor, Tensor]:
        """M⁺ B, and the coordinates of the part of B that is outside the range of M."""
        X, rest = self._fit(B)
        if self.factor.null is not None:
            # Removing a large part along the null space cancels digits, which this step restores.
            X = self.factor.least_norm(X)
            X = self.factor.least_norm(X + self._fit(B - self.M @ X)[0])
        return X, rest

    def outside(self, rest: Tensor) -> Tensor:
        """That part of B itself. Unlike B - M X, it is orthogonal to M however small it is."""
        return rest if self.factor.rank == len(rest) else self.Q.apply(rest)

    def span(self, B: Tensor) -> Tensor:
        """The least X with M* X = B, for B orthogonal to the null space of M."""
        C = self.factor.adjoint(B)
        if isinstance(self.factor, SpectralFactor):
            C = self.factor.U @ C
        return self.Q.apply(pad_rows(C, len(self.M)))
