"""An orthonormal basis that grows by blocks."""

import torch
from torch import Tensor

from torch_randnla.backends.storage import large_empty
from torch_randnla.core.long_sums import inner, is_long
from torch_randnla.core.precision import cast_like, eps, in_double
from torch_randnla.core.random import Stream
from torch_randnla.linalg.basis import orthogonal_part, project_out
from torch_randnla.linalg.tsqr import householder_qr
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.operators.stored import DenseOperator

# Up to this many rows times columns squared, LAPACK's QR is done before a few sweeps have started.
_MOST_HOUSEHOLDER_WORK = 4_000_000
_MOST_SWEEPS = 12  # Twice what the range of float32 can need.


class GrowingBasis:
    """Orthonormal vectors on one side of a matrix: of length m if ``left``, and otherwise n."""

    def __init__(self, target: MatrixAccess, left: bool, capacity: int = 0) -> None:
        self.target, self.left = target, left
        self.dimension = target.shape[0 if left else 1]
        self.size = 0
        # The entries of each vector that this process holds.
        self._first, self._length = (
            target.rows.start if left else 0,
            target.A.shape[0 if left else 1],
        )
        # One vector a row, so that the part which is never used is never paged in.
        shape = (min(capacity, self.dimension), self._length)
        self._rows = large_empty(shape, target.dtype, target.device)

    @property
    def vectors(self) -> Tensor:
        return self._rows[: self.size].T

    def _inner(self, X: Tensor, Y: Tensor) -> Tensor:
        return self.target.sum_over_rows(inner(X, Y)) if self.left else inner(X, Y)

    def _random(self, count: int) -> Tensor:
        block = self.target.rng.normal((self._length, count), self.target, self._first)
        return block / self.dimension**0.5

    def _append(self, count: int) -> Tensor:
        start, self.size = self.size, self.size + count
        if self.size > len(self._rows):
            capacity = min(self.dimension, self.size + start)
            self.target.check_fits(capacity)
            old, self._rows = (
                self._rows[:start],
                large_empty((capacity, self._length), self.target.dtype, self.target.device),
            )
            self._rows[:start] = old
        return self._rows[start : self.size]

    def _gram(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """X, rescaled if its squares are out of range, and X*X."""
        gram, limits = self._inner(X, X), torch.finfo(X.dtype)
        if not limits.tiny**0.5 < float(gram.diagonal().real.max()) < limits.max**0.5:
            largest = X.abs().max() if len(X) else X.real.sum()
            largest = self.target.sum_over_rows(largest) if self.left else largest
            X = X / self.target.check(largest).clamp_min(limits.tiny)
            gram = self._inner(X, X)
        return X, in_double(gram)

    def _fitted(self, X: Tensor, count: int) -> Tensor:
        """A block of ``count`` columns that spans at least as much outside the basis as X."""
        if X.shape[1] > count:
            # Only ``count`` dimensions are left, and random vectors span them all.
            self.target.check(X)
            return self._random(count)
        return X if X.shape[1] == count else torch.cat((X, self._random(count - X.shape[1])), 1)

    def _by_householder(self, X: Tensor) -> Tensor | None:
        """The new vectors for a small block of full rank, or else None."""
        # Ranks sweep on both sides, so that an eigensolver that differs among them shows in Vh.
        whole = len(self.target.rows.counts) == 1
        if not whole or X.numel() * X.shape[1] > _MOST_HOUSEHOLDER_WORK or is_long(X):
            return None
        known, precision = self.vectors, eps(X.dtype)
        Q, R = torch.linalg.qr(torch.addmm(X, known, known.mH @ X, alpha=-1) if self.size else X)
        overlap = known.mH @ Q
        measures = *R.diagonal().abs().aminmax(), torch.linalg.vector_norm(overlap)
        least, largest, leak = torch.stack(measures).tolist()
        if not (4 * precision * largest < least and leak < 0.5):
            return None
        if self.size:
            Q = torch.addmm(Q, known, overlap, alpha=-1)
        # The second projection has shortened the vectors by about the square of the leak.
        return Q if leak**2 < precision else torch.linalg.qr(Q)[0]

    def extend(self, X: Tensor, recent: int = 0, count: int | None = None) -> Tensor:
        """Add vectors so that the span contains X, and return them.

        One is added for each column, or ``count`` in all, until the space is full; random ones
        stand in where X has lost rank. X should lie near the vectors from position ``recent`` on.

        Each sweep projects and then whitens by the eigenvectors of the Gram matrix (Stathopoulos
        and Wu, 2002). Two are the rule, and one more for each factor 1/√ε of condition number.
        """
        count = min(count or X.shape[1], self.dimension - self.size)
        if count == 0:
            return self.target.check(X)[:, :0]
        X, precision = self._fitted(X, count), eps(X.dtype)
        if (Q := self._by_householder(X)) is not None:
            return self._append(count).copy_(Q.T).T
        # The block that came in is X·weights, up to its scale.
        weights = identity = in_double(torch.eye(count, dtype=X.dtype, device=X.device))
        for sweep in range(_MOST_SWEEPS):
            known = self.vectors[:, 0 if sweep else recent :]
            if known.shape[1]:
                X = torch.addmm(X, known, self._inner(known, X), alpha=-1, out=X if sweep else None)
            # Later sweeps start from unit vectors, and must see how much of them is left.
            X, gram = (X, in_double(self._inner(X, X))) if sweep else self._gram(X)
            values, rotation = torch.linalg.eigh(gram)
            size = 1.0 if sweep else float(values[-1]) or 1.0
            roots = values.clamp_min(precision * size).sqrt()
            whitening = cast_like(rotation / roots, X)
            if sweep and values[0] > 0.25 and values[-1] < 4:
                return torch.mm(whitening.T, X.T, out=self._append(count)).T
            X, weights = X @ whitening, (rotation * (roots / size**0.5)).mH @ weights
            lost = (torch.linalg.vector_norm(weights, dim=1) < 4 * precision) & (values < 0.25)
            if lost.any():
                X[:, lost], weights = self._random(int(lost.sum())), identity
        raise RuntimeError(f"A basis could not be orthogonalized in {X.dtype}. Use float64.")

    def compress(self, combinations: Tensor) -> None:
        """Replace the first vectors by orthonormal combinations of them, and keep the others."""
        used, kept = combinations.shape
        others = self._rows[used : self.size].clone()
        self._rows[:kept] = cast_like(combinations, self._rows).T @ self._rows[:used]
        self.size = kept
        self._append(len(others)).copy_(others)


def basis_of(X: Tensor) -> Tensor:
    """Orthonormal columns whose span contains that of X, several times faster than from QR."""
    return GrowingBasis(MatrixAccess(DenseOperator(X), Stream(0)), True, X.shape[1]).extend(X)


class TrackedBasis(GrowingBasis):
    """The same span from Householder QR, through which autograd can differentiate."""

    def extend(self, X: Tensor, recent: int = 0, count: int | None = None) -> Tensor:
        count = min(count or X.shape[1], self.dimension - self.size)
        if count == 0:
            return X[:, :0]
        X = self._fitted(self.target.check(X), count)
        Q, R = householder_qr(project_out(self.vectors, X))
        noise = 10 * eps(X.dtype) * X.detach().abs().max() * len(X) ** 0.5
        if R.detach().diagonal().abs().min() <= noise:
            raise RuntimeError(
                "A has lower numerical rank than its sketch, so the steps of this method have no "
                'derivative. Use method="auto" without iterations=, or detach A.'
            )
        if self.size:
            Q = orthogonal_part(self.vectors, Q)
        self._rows, self.size = torch.cat((self._rows[: self.size], Q.T)), self.size + count
        return Q
