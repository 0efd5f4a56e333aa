"""The inverse square root of a low-rank matrix plus a positive diagonal."""

from typing import Self

import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like, in_double
from torch_randnla.linalg.gram import gram


class Whitening:
    """A matrix W with W*(FF* + D)W = I, for an n×r factor F and a positive diagonal D.

    W = D^(-1/2) (I + GG*)^(-1/2) with G = D^(-1/2) F, and that root is I - G C G* for a small C.

    Attributes:
        scale: D^(-1/2), as a column.
        G: The scaled factor.
        V: The eigenvectors of G*G, in double precision.
        roots: The square roots of one plus its eigenvalues.
    """

    def __init__(self, F: Tensor, diagonal: Tensor) -> None:
        self.scale = diagonal.rsqrt()[:, None]
        self.G = F * self.scale
        squares, self.V = torch.linalg.eigh(gram(self.G, self.G, exact=True))
        self.roots = (1 + squares.clamp_min(0)).sqrt()

    @classmethod
    def of_nystrom(cls, U: Tensor, values: Tensor, shift: Tensor, floor: float) -> Self:
        """For A + diag(shift), where A ≈ U diag(values) U* and the values descend.

        The last value stands in for the rest of the spectrum. D is at least ``floor``.
        """
        rest = values[-1] if len(values) else 0.0
        return cls(U * (values - rest).sqrt(), (shift + rest).clamp_min(floor))

    def logdet(self) -> float:
        """log det(FF* + D)."""
        return 2 * (float(self.roots.log().sum()) - float(in_double(self.scale).log().sum()))

    def _root(self, X: Tensor) -> Tensor:
        if not self.G.shape[1]:
            return X
        # In double: C is as ill conditioned as the matrix.
        weights = 1 / (self.roots * (1 + self.roots))
        inner = self.V @ (weights[:, None] * (self.V.mH @ gram(self.G, X)))
        return torch.addmm(X, self.G, cast_like(inner, X), alpha=-1)

    def apply(self, X: Tensor) -> Tensor:
        """W X."""
        return self.scale * self._root(X)

    def adjoint(self, X: Tensor) -> Tensor:
        """W* X."""
        return self._root(self.scale * X)

    def solve(self, X: Tensor) -> Tensor:
        """(FF* + D)⁻¹X, as WW*X, which rounding leaves positive definite."""
        if X.is_complex() and not self.G.is_complex():
            return torch.complex(self.solve(X.real), self.solve(X.imag))
        return self.apply(self.adjoint(X.to(self.G.dtype))).to(X.dtype)
