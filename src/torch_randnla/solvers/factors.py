"""The preconditioner of least squares: P such that M P has orthonormal columns.

M is a sketch of a tall matrix, or the matrix itself. Its columns are first scaled to unit length,
so neither the rank nor the error depends on the units of a feature. Norms and singular values
here are those of the scaled matrix.
"""

import functools
import math

import torch
from torch import Tensor

from torch_randnla.core.precision import Typed, cast_like, eps, has_float64, to_device
from torch_randnla.linalg.basis import project_out
from torch_randnla.linalg.cholesky import upper_cholesky
from torch_randnla.linalg.conditioning import largest_singular_value, least_singular_value
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.solvers.tall import check_entries

# Singular values below this many epsilons of the largest are rounding noise.
NOISE = 30.0
# A Cholesky factor serves while rounding moves no eigenvalue of the Gram matrix by more than 1%.
_GRAM_MARGIN = 100.0


def noise_level(dtype: torch.dtype, rows: int, sketch_size: float = math.inf) -> float:
    """The same for a matrix with many rows, after a sketch or Householder QR has summed them."""
    terms = rows / 16 if sketch_size == math.inf else 8 * rows / sketch_size
    return eps(dtype) * (NOISE + terms**0.5)


def worst_noise(dtype: torch.dtype, rows: int) -> float:
    """What one Householder QR may leave of repeated columns, whose rounding errors all add up."""
    return eps(dtype) * min(rows, 2048 + rows / 20) / 2


class Factor:
    """M P has ``rank`` orthonormal columns.

    Attributes:
        lengths: The n×1 lengths of the columns of M.
        norm: The Frobenius norm.
        least: About the least singular value that is kept.
        null: An orthonormal basis of the null space of M, unless that is empty.
    """

    lengths: Tensor
    rank: int
    norm: float
    least: float
    null: Tensor | None = None

    @property
    def largest(self) -> float:
        """About the largest singular value."""
        raise NotImplementedError

    def apply(self, Y: Tensor) -> Tensor:
        """P Y."""
        raise NotImplementedError

    def adjoint(self, G: Tensor) -> Tensor:
        """P* G."""
        raise NotImplementedError

    def restore(self, C: Tensor) -> Tensor:
        """The lengths of the scaled columns of G, from C = P* G."""
        raise NotImplementedError

    def damped(self, C: Tensor, damping: Tensor, enough: Tensor) -> Tensor:
        """‖(M*M + damping²)^(-1/2) g‖ from c = P* g, or an upper bound that is below ``enough``."""
        raise NotImplementedError

    def to_dense(self, dtype: torch.dtype) -> Tensor:
        return self.apply(torch.eye(self.rank, dtype=dtype, device=self.lengths.device))

    def scaled_norms(self, X: Tensor) -> Tensor:
        return column_norms(X * self.lengths)

    def least_norm(self, X: Tensor) -> Tensor:
        """X without its part in the null space."""
        if self.null is None:
            return X
        least = project_out(self.null, X)
        # Among columns of wildly different lengths, rounding alone sets the least solution.
        # Moving there can take terms so large that they cancel away the fit.
        safe = self.scaled_norms(least) * eps(X.dtype) ** 0.5 <= self.scaled_norms(X)
        return torch.where(safe, least, X)


class TriangularFactor(Factor):
    """P = diag(lengths)⁻¹ R⁻¹, for full rank. ``gram`` is R* R, if R came from it."""

    def __init__(self, R: Tensor, lengths: Tensor, gram: Tensor | None = None) -> None:
        self.R, self.lengths, self.gram = R, lengths, gram
        self.rank, self.norm, self.least = len(R), len(R) ** 0.5, least_singular_value(R)

    @functools.cached_property
    def largest(self) -> float:
        return largest_singular_value(self.R)

    def resolves(self, cutoff: float) -> bool:
        """Whether all singular values exceed ``cutoff`` times the largest."""
        return self.least > cutoff * self.norm or self.least > cutoff * self.largest

    def apply(self, Y: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.R, Y, upper=True) / self.lengths

    def adjoint(self, G: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.R.mH, G / self.lengths, upper=False)

    def restore(self, C: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self.R.mH @ C, dim=0)

    def _damped_triangle(self, damping: float) -> Tensor:
        if self.gram is not None:
            shifted = self.gram.clone()
            shifted.diagonal().add_(damping**2)
            if (R := upper_cholesky(shifted)) is not None:
                return R.to(self.R.dtype)
        identity = torch.eye(self.rank, dtype=self.R.dtype, device=self.R.device)
        return torch.linalg.qr(torch.cat((self.R, damping * identity)), mode="r")[1]

    def damped(self, C: Tensor, damping: Tensor, enough: Tensor) -> Tensor:
        bound = torch.fmin(torch.linalg.vector_norm(C, dim=0), self.restore(C) / damping)
        loose = (bound > enough) & (damping > self.least)
        if not bool(loose.any()):
            return bound
        # Columns share a factorization, which moves each result by a factor of two at most.
        levels = (damping.log2() / 2).round()
        for level in levels[loose].unique().tolist():
            group, R = loose & (levels == level), self._damped_triangle(4.0**level)
            Z = torch.linalg.solve_triangular(R.mH, self.R.mH @ C[:, group], upper=False)
            bound[group] = torch.minimum(bound[group], torch.linalg.vector_norm(Z, dim=0))
        return bound


class SpectralFactor(Factor):
    """P = diag(lengths)⁻¹ V Σ⁻¹ from R = U Σ V*, without what lies below ``cutoff``·σ₁."""

    def __init__(self, R: Tensor, lengths: Tensor, cutoff: float) -> None:
        self._svd, self.lengths = torch.linalg.svd(R), lengths
        sigma = self._svd.S
        self.norm = float(torch.linalg.vector_norm(sigma)) or 1.0
        self.keep(int((sigma > cutoff * sigma[0]).sum()))

    def keep(self, r: int) -> None:
        (U, sigma, Vh), self.rank = self._svd, r
        self.U, self.sigma, self.V = U[:, :r], sigma[:r, None], Vh[:r].mH
        self.dropped = Vh[r:].mH / self.lengths
        self.least = float(sigma[r - 1]) or 1.0
        if r < len(Vh):
            self.null = torch.linalg.qr(self.dropped)[0]

    @property
    def largest(self) -> float:
        return float(self.sigma[0]) if self.rank else 1.0

    def apply(self, Y: Tensor) -> Tensor:
        return self.V @ (Y / self.sigma) / self.lengths

    def adjoint(self, G: Tensor) -> Tensor:
        return self.V.mH @ (G / self.lengths) / self.sigma

    def restore(self, C: Tensor) -> Tensor:
        return torch.linalg.vector_norm(C * self.sigma, dim=0)

    def damped(self, C: Tensor, damping: Tensor, enough: Tensor) -> Tensor:
        return torch.linalg.vector_norm(C * self.sigma / torch.hypot(self.sigma, damping), dim=0)


def from_gram(G: Tensor, like: Typed, cutoff: float) -> TriangularFactor | None:
    """The factor from the upper triangle of M* M, which is overwritten; None if it is too singular.

    It costs a fraction of a QR factorization, and serves up to a condition number of about 5e6.
    """
    squares = G.diagonal().real
    least, most = (float(end) for end in squares.aminmax())
    if not 1e-280 < least <= most < 1e300:
        return None
    lengths = squares.sqrt()[:, None]
    R = upper_cholesky(G.div_(lengths).div_(lengths.T))
    if R is None:
        return None
    factor = TriangularFactor(
        cast_like(R, like),
        to_device(lengths.to(like.dtype.to_real()), like.device),
        G if has_float64(like.device) else None,
    )
    limit = max((_GRAM_MARGIN * eps(G.dtype)) ** 0.5, 4 * cutoff)
    return factor if factor.resolves(limit) else None


def from_triangle(R: Tensor, cutoff: float) -> Factor:
    """The factor from M = Q R. The triangle is overwritten."""
    lengths = column_norms(R)
    least, most = (float(end) for end in lengths.aminmax())
    if not most < torch.inf:
        check_entries(lengths)
    if least == 0:
        lengths = torch.where(lengths == 0, most or 1.0, lengths)
        return SpectralFactor(R.div_(lengths), lengths[:, None], cutoff)
    factor = TriangularFactor(R.div_(lengths), lengths[:, None])
    # The margin allows for the error of the estimates.
    return factor if factor.resolves(4 * cutoff) else SpectralFactor(R, factor.lengths, cutoff)


def truncated(R: Tensor, cutoff: float) -> SpectralFactor:
    """The factor of a truncated SVD of M as it is, with no scaling of single columns."""
    check_entries(R)
    unit = nonzero_or_one(R.abs().max())
    return SpectralFactor(R / unit, unit.expand(len(R), 1), cutoff)
