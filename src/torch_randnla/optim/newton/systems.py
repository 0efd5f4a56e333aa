"""Solving with a damped Gauss-Newton matrix, by factorization."""

import functools

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.linalg.cholesky import cholesky_solve, jittered_cholesky
from torch_randnla.linalg.gram import lower_gram
from torch_randnla.optim.step.layout import Map


def cholesky_solver(lower: Tensor, shift: Tensor | float, factor: float = 1.0) -> Map:
    """Applies the inverse of factor·A + diag(shift), given the lower triangle of A ≽ 0."""
    matrix = lower * factor
    matrix.diagonal().add_(shift).clamp_min_(torch.finfo(lower.dtype).tiny / eps(lower.dtype))
    if (L := jittered_cholesky(matrix, 4 * eps(lower.dtype), 10)) is None:
        raise ValueError("The curvature of the loss overflowed. Rescale the data or the loss.")
    return lambda V: cholesky_solve(L, V.reshape(len(V), -1)).reshape(V.shape)


class GramSystem:
    """The matrices γY'Y + D for one Y and any diagonal D, factored on the smaller side of Y."""

    def __init__(self, Y: Tensor) -> None:
        self.Y, self.dual = Y, len(Y) < Y.shape[1]
        self.diagonal = torch.linalg.vecdot(Y, Y, dim=0)
        self.trace = float(self.diagonal.sum())
        self._kernel: tuple[Tensor, Tensor] | None = None

    @functools.cached_property
    def _gram(self) -> Tensor:
        return lower_gram(self.Y if self.dual else self.Y.T)

    def _kernel_at(self, shift: Tensor) -> Tensor:
        """The lower triangle of YD⁻¹Y'."""
        if shift.ndim == 0:
            return self._gram / shift
        if self._kernel is None or not torch.equal(self._kernel[0], shift):
            self._kernel = shift, lower_gram(self.Y * shift.rsqrt())
        return self._kernel[1]

    def inverse(self, shift: Tensor, gamma: float = 1.0) -> Map:
        """Applies the inverse to a block. ``shift`` is the diagonal of D, or one number."""
        if not self.dual:
            return cholesky_solver(self._gram, shift, gamma)
        Y, D = self.Y, shift.reshape(-1, 1)
        solve = cholesky_solver(self._kernel_at(shift), 1 / gamma)
        return lambda V: (V - Y.T @ solve(Y @ (V / D))) / D
