"""What the low-rank factorizations return."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import full_precision
from torch_randnla.core.unpacking import Unpacks
from torch_randnla.lowrank.budget import tail_sums
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.shards import whole
from torch_randnla.operators.stored import DenseOperator


@dataclass(frozen=True, eq=False, repr=False)
class Factorization(Unpacks):
    """Factors that unpack like a tuple, with the error of the approximation they stand for.

    Attributes:
        error: ‖A - Â‖_F / ‖A‖_F, or tr(A - Â) / tr A from the methods for positive semidefinite
            matrices. It is 0 for the zero matrix.
        converged: False if a tolerance was missed.
    """

    error: Tensor = field(kw_only=True)
    converged: bool = field(default=True, kw_only=True)

    def _halves(self) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the approximation."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """The inner dimension of the factors."""
        raise NotImplementedError

    @full_precision
    def to_dense(self) -> Tensor:
        """The approximation itself."""
        left, right = (x if x.layout == torch.strided else x.to_dense() for x in self._halves())
        shape = (*left.shape[:-1], right.shape[-1])
        remedy = "Work with its factors instead."
        check_fits("The dense approximation", shape, left.dtype, left.device, remedy)
        return left @ right

    def __repr__(self) -> str:
        factors = ", ".join(
            f"{name}={tuple(factor.shape)}"
            for name, factor in zip(self._unpacks_to, self, strict=True)
        )
        error = float(self.error.max()) if self.error.numel() else 0.0
        missed = "" if self.converged else ", converged=False"
        return f"{type(self).__name__}({factors}, error={error:.3g}{missed})"


@dataclass(frozen=True, eq=False, repr=False)
class SVDResult(Factorization):
    """A ≈ U diag(S) Vh, with S descending and the largest entry of each row of Vh positive.

    Attributes:
        error: ‖A - Â‖_F / ‖A‖_F. For an operator or a stream it is estimated on random vectors, as
            it is for sparse or centred data when it is below about 30√ε.
        value_error: An estimate of the largest relative error in S, from how S converged. NaN
            from the methods of fixed work, which cannot tell.
        iterations: How many iterations followed the first product with A and A*.
    """

    _unpacks_to = ("U", "S", "Vh")

    U: Tensor
    S: Tensor
    Vh: Tensor
    value_error: Tensor = field(kw_only=True)
    iterations: int = field(default=0, kw_only=True)

    @property
    def rank(self) -> int:
        return self.S.shape[-1]

    def _halves(self) -> tuple[Tensor, Tensor]:
        return self.U * self.S[..., None, :], self.Vh

    def _shares(self) -> Tensor:
        """Each triplet's share of ‖A‖_F²."""
        S = whole("S", self.S)
        weights = (S / S[..., :1].clamp_min(torch.finfo(S.dtype).tiny)).square()
        captured = (1 - self.error[..., None].square()).clamp_min(0)
        return captured * weights / weights.sum(-1, keepdim=True).clamp_min(1)

    def plot(self, ax: Any = None) -> Any:
        """Draw the error at each lower rank on ``ax``, by default a new one, and return it."""
        from torch_randnla.plot.scree import scree

        if self.S.ndim > 1:
            raise ValueError("A batch has no single plot. Decompose one of its matrices.")
        errors = (tail_sums(self._shares()) + self.error.square()).sqrt()
        return scree(errors.numpy(force=True), ax=ax)


@dataclass(frozen=True, eq=False, repr=False)
class PCAResult(SVDResult):
    """X ≈ mean + U diag(S) Vh. ``error`` is relative to the centred data."""

    mean: Tensor = field(kw_only=True)

    @property
    def components(self) -> Tensor:
        """The principal axes, one a row."""
        return self.Vh

    @property
    def scores(self) -> Tensor:
        """The coordinates of the data along them."""
        return self.U * self.S

    @property
    def explained_variance(self) -> Tensor:
        return (self.S / max(len(self.U) - 1, 1) ** 0.5).square()

    @property
    def explained_variance_ratio(self) -> Tensor:
        return self._shares()

    @full_precision
    def transform(self, X: MatrixLike) -> Tensor:
        """The coordinates of new rows, which may be sparse.

        Args:
            X: Any kind of matrix with one sample a row, and as many columns as the data had.

        Returns:
            One row of scores for each sample.
        """
        data, axes = as_operator(X), self.Vh.mH
        if data.shape[1] != len(axes):
            raise ValueError(f"X must have {len(axes)} columns, but has shape {data.shape}.")
        if isinstance(data, DenseOperator):
            return as_operator(data.tensor - self.mean) @ axes
        return data @ axes - self.mean @ axes

    @full_precision
    def inverse_transform(self, scores: Tensor) -> Tensor:
        """The rows that have these coordinates.

        Args:
            scores: One row of coordinates along the components for each sample.
        """
        return scores.to(self.Vh.dtype) @ self.Vh + self.mean

    def to_dense(self) -> Tensor:
        return super().to_dense() + self.mean


@dataclass(frozen=True, eq=False, repr=False)
class RangeResult(Factorization):
    """A ≈ QB, where Q has orthonormal columns and B = Q*A."""

    _unpacks_to = ("Q", "B")

    Q: Tensor
    B: Tensor

    @property
    def rank(self) -> int:
        return self.Q.shape[-1]

    def _halves(self) -> tuple[Tensor, Tensor]:
        return self.Q, self.B


@dataclass(frozen=True, eq=False, repr=False)
class NystromResult(Factorization):
    """A ≈ V diag(eigenvalues) V*, with the eigenvalues descending and V = ``eigenvectors``."""

    _unpacks_to = ("eigenvalues", "eigenvectors")

    eigenvalues: Tensor
    eigenvectors: Tensor

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    def _halves(self) -> tuple[Tensor, Tensor]:
        return self.eigenvectors * self.eigenvalues, self.eigenvectors.mH


@dataclass(frozen=True, eq=False, repr=False)
class CholeskyResult(Factorization):
    """A ≈ F F* for F = ``factor``, where ``factor[pivots]`` is lower triangular.

    ``residual_diagonal`` is the diagonal of A - F F*.
    """

    _unpacks_to = ("factor", "pivots")

    factor: Tensor
    pivots: Tensor
    residual_diagonal: Tensor

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def _halves(self) -> tuple[Tensor, Tensor]:
        return self.factor, self.factor.mH


@dataclass(frozen=True, eq=False, repr=False)
class PivotedQRResult(Factorization):
    """A ≈ QR, where Q has orthonormal columns and ``R[:, pivots]`` is upper triangular."""

    _unpacks_to = ("Q", "R", "pivots")

    Q: Tensor
    R: Tensor
    pivots: Tensor

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def _halves(self) -> tuple[Tensor, Tensor]:
        return self.Q, self.R
