"""The truncated SVD through the smaller Gram matrix, A*A or AA*.

Its leading eigenvectors come from a dense factorization if it is small, and otherwise from block
Lanczos. That spans the same Krylov space as `BlockKrylov`, but keeps no basis on the long side of
A, and so costs little beyond its products. Squaring loses the singular values far below the
largest, so A itself is projected on those vectors at the end, and the values are compared.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.blocks import LARGE_TEMPORARY
from torch_randnla.core.checks import is_finite
from torch_randnla.core.long_sums import inner, is_long
from torch_randnla.core.precision import cast_like, eps, in_double
from torch_randnla.linalg.cholesky import whiten
from torch_randnla.linalg.gram import add_gram, gram
from torch_randnla.linalg.norms import column_dots
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.growing_basis import GrowingBasis
from torch_randnla.lowrank.stopping import may_hide_copies, ritz_error
from torch_randnla.lowrank.triplets import Triplets

# A value that stands above a flat spectrum leaves no trace in the residuals of fewer blocks.
_FEWEST_BLOCKS = 3
# The Lanczos basis is graded, so rounding moves the k-th eigenvalue by far less than ε times the
# first. Beyond this multiple of rtol, that product is taken as the sign to give up.
_MOST_NOISE = 30
# A dense eigensolver beats Lanczos up to this side, and up to this multiple of the rank.
_DENSE_SIDE, _DENSE_RANKS = 160, 8
_MOST_DENSE_NOISE = 4  # Like _MOST_NOISE. Its rounding is not graded.
# The values of a projection show only a sample of the rounding, so they get a part of rtol.
_MISMATCH_SHARE = 0.25


class Subspace(NamedTuple):
    """Singular vectors on the short side, their values, and the values' largest relative error."""

    vectors: Tensor
    values: Tensor
    error: float
    steps: int


class _Lanczos:
    """An orthonormal basis V, and V*GV in float64, for the Gram matrix G of A / ‖A‖_F."""

    def __init__(self, target: MatrixAccess, first: Tensor, capacity: int) -> None:
        self.target, self.scale = target, target.norm or 1.0
        self.basis = GrowingBasis(target, is_wide(target), capacity)
        self._remainder = first
        self._projected = in_double(first.new_zeros(0, 0))

    def step(self) -> None:
        known = self.basis.size
        block = self.basis.extend(self._remainder)
        inward, outward = self.target.times, self.target.adjoint_times
        if self.basis.left:
            inward, outward = outward, inward
        product = outward(inward(block / self.scale)) / self.scale
        V = self.basis.vectors
        coefficients = inner(V, product)
        self._remainder = torch.addmm(product, V, coefficients, alpha=-1)
        # Only the upper triangle is kept.
        added = block.shape[1]
        self._projected = torch.nn.functional.pad(self._projected, (0, added, 0, added))
        self._projected[:, known:] = in_double(coefficients)

    def ritz_pairs(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """All Ritz values, descending, their vectors in the basis, and ``count`` residual norms."""
        values, vectors = torch.linalg.eigh(self._projected, UPLO="U")
        values, vectors = values.flip(0), vectors.flip(1)
        newest = vectors[len(vectors) - self._remainder.shape[1] :, :count]
        residuals = self._remainder @ cast_like(newest, self._remainder)
        return values, vectors, column_dots(residuals, residuals).real.sqrt()

    def restart(self, values: Tensor, vectors: Tensor) -> None:
        """Keep only these Ritz pairs (Wu and Simon, 2000)."""
        self.basis.compress(vectors)
        self._projected = values.diag().to(vectors.dtype)


def is_wide(target: MatrixAccess) -> bool:
    return target.shape[0] < target.shape[1]


def by_lanczos(
    target: MatrixAccess,
    first: Tensor,
    k: int,
    rtol: float,
    max_steps: int,
    advance: Callable[[int], object],
    warm: bool,
) -> Subspace | None:
    """Iterate from the block ``first`` on the short side. None means that this method is unfit."""
    width, side = first.shape[1], min(target.shape)
    most = 2 * k + 9 * width
    lanczos, steps = _Lanczos(target, first, most + width), 0
    # The first k values are not right before the basis is half as large again.
    first_check = min(k + max(k // 2, 1), side)
    while True:
        lanczos.step()
        advance(steps > 0)
        steps, size = steps + 1, lanczos.basis.size
        if size < side and (size < first_check or steps < _FEWEST_BLOCKS):
            continue
        values, vectors, residuals = lanczos.ritz_pairs(k + warm)
        squares = values.numpy(force=True)
        if not target.precision * squares[0] < _MOST_NOISE * rtol * squares[k - 1]:
            return None
        error = 0.0 if size == side else ritz_error(squares, residuals.numpy(force=True), k, width)
        if error <= rtol or steps > max_steps:
            roots = torch.from_numpy(np.sqrt(squares[:k]))
            if size < side and may_hide_copies(roots, width, rtol, 0.0):
                return None
            found = lanczos.basis.vectors @ cast_like(vectors[:, :k], first)
            return Subspace(found, roots * lanczos.scale, error, steps - 1)
        if size > most:
            kept = k + k // 2 + 3 * width
            lanczos.restart(values[:kept], vectors[:, :kept])


def is_small(target: MatrixAccess, k: int) -> bool:
    """Whether `by_eigh` is the faster way."""
    if (dense := target.dense) is None:
        return False
    affordable = dense.dtype == target.dtype or dense.numel() <= LARGE_TEMPORARY
    return affordable and min(target.shape) <= max(_DENSE_SIDE, _DENSE_RANKS * k)


def _gram_matrices(X: Tensor) -> Iterator[Tensor]:
    """The upper triangle of X*X, first in single precision if that may do."""
    if eps(X.dtype) > eps(torch.float64) and not is_long(X):
        yield add_gram(X.new_zeros(X.shape[1], X.shape[1]), X)
    yield gram(X, X, exact=True)


def by_eigh(target: MatrixAccess, k: int, rtol: float) -> Iterator[Subspace]:
    """Factor the whole Gram matrix, and again in double precision if asked for another try."""
    assert target.dense is not None
    X, limits = target.dense.to(target.dtype), torch.finfo(target.dtype)
    if not limits.tiny**0.25 < (target.norm or 0.0) < limits.max**0.25:
        return
    for G in _gram_matrices(X.mH if is_wide(target) else X):
        squares, vectors = torch.linalg.eigh(G, UPLO="U")
        leading = in_double(squares[-k:].flip(0).cpu())
        if eps(G.dtype) * leading[0] < _MOST_DENSE_NOISE * rtol * leading[-1]:
            yield Subspace(cast_like(vectors[:, -k:].flip(1), X), leading.sqrt(), 0.0, 0)


def project(target: MatrixAccess, found: Subspace, rtol: float) -> tuple[Triplets, float] | None:
    """The SVD of UU*A for the U of a subspace, and its values' error. None if they differ."""
    U, scale = found.vectors, float(found.values[0])
    if not found.values[-1] * rtol > scale * target.precision:
        return None
    if not is_wide(target):
        # These columns are nearly orthonormal, so one Cholesky QR finishes them.
        U = target.times(U / cast_like(found.values, U))
        U = whiten(U, torch.linalg.cholesky_ex(gram(U, U))[0].conj())
    B = in_double(target.adjoint_times(U)) / scale
    if not is_finite(B):
        return None
    squares, rotation = torch.linalg.eigh(B.mH @ B)
    values, rotation = squares.flip(0).sqrt(), rotation.flip(1)
    mismatch = float((scale * values.cpu() / found.values - 1).abs().max())
    if not mismatch <= max(_MISMATCH_SHARE * rtol, found.error):
        return None
    Vh = cast_like((B @ (rotation / values)).mH, U).resolve_conj()
    triplets = U @ cast_like(rotation, U), cast_like(scale * values, U.real), Vh
    return triplets, max(mismatch, found.error)
