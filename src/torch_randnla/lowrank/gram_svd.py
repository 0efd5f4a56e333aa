"""The truncated SVD through the smaller Gram matrix, A*A or AA*.

Its leading eigenvectors come from a dense factorization if it is small, and otherwise from block
Lanczos. That spans the same Krylov space as `BlockKrylov`, but orthogonalizes nothing on the long
side of A, and so costs little beyond its products. Squaring loses the singular values far below the
largest, so each value is checked against the length of its vector's product with A itself.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.blocks import LARGE_TEMPORARY
from torch_randnla.core.checks import is_finite
from torch_randnla.core.long_sums import inner, is_long
from torch_randnla.core.precision import cast_like, eps, in_double
from torch_randnla.linalg.gram import add_gram, gram
from torch_randnla.linalg.norms import column_dots
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.growing_basis import GrowingBasis
from torch_randnla.lowrank.stopping import may_hide_copies, ritz_error
from torch_randnla.lowrank.triplets import Triplets

# A value that stands above a flat spectrum leaves no trace in the residuals of fewer blocks.
# Two are enough where the values fall.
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
    """Nearly the leading right singular vectors V of X, which is A or else A* if that is taller.

    Attributes:
        values: Their singular values, in float64 on the host.
        images: XV / values, which are nearly the left vectors.
        returns: X*XV / values², if the iteration has given it.
        error: An estimate of the largest relative error in the values that `project` will find.
    """

    vectors: Tensor
    values: Tensor
    images: Tensor
    returns: Tensor | None = None
    error: float = 0.0
    steps: int = 0


class _Lanczos:
    """An orthonormal basis V with XV and GV, and V*GV in float64. G is X*X, and ‖X‖_F = 1."""

    def __init__(self, target: MatrixAccess, first: Tensor, capacity: int) -> None:
        self.target, self.scale = target, target.norm or 1.0
        self.basis = GrowingBasis(target, is_wide(target), capacity)
        self._remainder = first
        self._images: list[Tensor] = []
        self._products: list[Tensor] = []
        self._projected = in_double(first.new_zeros(0, 0))

    def step(self) -> None:
        known = self.basis.size
        block = self.basis.extend(self._remainder)
        products: list[Callable[..., Tensor]] = [self.target.times, self.target.adjoint_times]
        inward, outward = reversed(products) if self.basis.left else products
        self._images.append(inward(block / self.scale))
        product = outward(self._images[-1]) / self.scale
        self._products.append(product)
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
        self._images = [_combine(self._images, vectors)]
        self._products = [_combine(self._products, vectors)]
        self._projected = values.diag().to(vectors.dtype)

    def subspace(self, values: Tensor, vectors: Tensor, error: float, steps: int) -> Subspace:
        """That of these Ritz pairs."""
        roots = values.sqrt()
        return Subspace(
            _combine([self.basis.vectors], vectors),
            roots.cpu() * self.scale,
            _combine(self._images, vectors / roots),
            _combine(self._products, vectors / values),
            error,
            steps,
        )


def _combine(blocks: list[Tensor], weights: Tensor) -> Tensor:
    """The blocks side by side, times the weights."""
    parts = cast_like(weights, blocks[0]).split([block.shape[1] for block in blocks])
    total = blocks[0] @ parts[0]
    for block, part in zip(blocks[1:], parts[1:], strict=True):
        total.addmm_(block, part)
    return total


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
        if size < side and (size < first_check or steps < 2):
            continue
        values, vectors, residuals = lanczos.ritz_pairs(k + warm)
        squares = values.numpy(force=True)
        # The early values are too low, so only the third block can show that they are too small.
        settled = steps >= _FEWEST_BLOCKS or size == side
        resolved = target.precision * squares[0] < _MOST_NOISE * rtol * squares[k - 1]
        if not resolved and settled:
            return None
        falling = not warm and 2 * k <= width and squares[width - 1] < squares[k - 1] / 2
        if not (settled or (resolved and falling)):
            continue
        error = 0.0 if size == side else ritz_error(squares, residuals.numpy(force=True), k, width)
        if error <= rtol or steps > max_steps:
            if size < side and may_hide_copies(values[:k].sqrt(), width, rtol, 0.0):
                return None
            return lanczos.subspace(values[:k], vectors[:, :k], error, steps - 1)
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
    if eps(X.dtype) > eps(torch.float64) and X.shape[1] > _DENSE_SIDE and not is_long(X):
        yield add_gram(X.new_zeros(X.shape[1], X.shape[1]), X)
    yield gram(X, X, exact=True)


def by_eigh(target: MatrixAccess, k: int, rtol: float) -> Iterator[Subspace]:
    """Factor the whole Gram matrix, and again in double precision if asked for another try."""
    assert target.dense is not None
    X, limits = target.dense.to(target.dtype), torch.finfo(target.dtype)
    if not limits.tiny**0.25 < (target.norm or 0.0) < limits.max**0.25:
        return
    X = X.mH if is_wide(target) else X
    for G in _gram_matrices(X):
        squares, vectors = torch.linalg.eigh(G, UPLO="U")
        leading = in_double(squares[-k:].flip(0).cpu())
        if eps(G.dtype) * leading[0] < _MOST_DENSE_NOISE * rtol * leading[-1]:
            V, values = cast_like(vectors[:, -k:].flip(1), X), leading.sqrt()
            yield Subspace(V, values, X @ (V / cast_like(values, V)))


def _inverse_factor(G: Tensor) -> Tensor:
    """R⁻¹, which finishes nearly orthonormal columns whose Gram matrix is G = R*R."""
    identity = torch.eye(len(G), dtype=G.dtype, device=G.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(G)[0].mH, identity, upper=True)


def project(target: MatrixAccess, found: Subspace, rtol: float) -> tuple[Triplets, float] | None:
    """The SVD of UU*A for the subspace's U, and its values' error. None if squaring spoiled it."""
    scale, overlaps = float(found.values[0]), gram(found.images, found.images)
    mismatch = float((overlaps.diagonal().real.sqrt() - 1).abs().max())
    if not (
        mismatch <= _MISMATCH_SHARE * rtol and found.values[-1] * rtol > scale * target.precision
    ):
        return None
    # U is `left` times `whitening`, and A*`left` is `right` times the scale.
    left, shares = found.images, cast_like(found.values / scale, overlaps)
    if is_wide(target):
        left = found.vectors if found.returns is None else found.returns
        overlaps = gram(left, left)
    known = found.images if is_wide(target) else found.returns
    if known is None or left is found.returns:
        right = in_double(target.adjoint_times(left)) / scale
    else:
        right = in_double(known) * shares
    whitening = _inverse_factor(overlaps)
    right = right @ whitening
    if not is_finite(right):
        return None
    squares, rotation = torch.linalg.eigh(right.mH @ right)
    values, rotation = squares.flip(0).sqrt(), rotation.flip(1)
    U = left @ cast_like(whitening @ rotation, left)
    Vh = cast_like((right @ (rotation / values)).mH, U).resolve_conj()
    return (U, cast_like(scale * values, U.real), Vh), max(mismatch, found.error)
