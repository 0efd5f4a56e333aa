"""The matrix of a least-squares problem, and every sum over its rows."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_randnla.backends.normal import normal_residual
from torch_randnla.core.blocks import TEMPORARY
from torch_randnla.core.checks import check_finite
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import double_device, in_double
from torch_randnla.core.random import Stream
from torch_randnla.linalg.gram import add_gram, block_rows
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import check_vectors_fit
from torch_randnla.operators.stored import DenseOperator, SparseOperator
from torch_randnla.sketch.base import Sketch

_NORM_PROBES = 16  # The norm only scales a tolerance.
_PROBED_SPREAD = 3.0  # So many probes find a length to within this factor.


def check_entries(derived: Tensor) -> None:
    """Any sum over the entries of A reveals NaN or Inf in it, which saves a pass."""
    check_finite("A", derived, "Remove those entries, or scale A down if its sums overflow.")


def pad_rows(X: Tensor, rows: int) -> Tensor:
    return X if len(X) == rows else torch.cat((X, X.new_zeros(rows - len(X), X.shape[1])))


class TallMatrix(LinearOperator):
    """T = [A; √ridge·I], or the same of Aᵀ, outside autograd and without a copy of a dense A.

    Attributes:
        A: The upper block.
        dense: Its entries, if it is a dense tensor.
        height: Its number of rows, with those that other ranks hold.
    """

    def __init__(self, A: LinearOperator, ridge: float = 0.0, transpose: bool = False) -> None:
        check_vectors_fit("The solver", A)
        self.dense: Tensor | None = None
        if isinstance(A, DenseOperator):
            tensor = A.tensor.detach().resolve_conj()
            self.dense = tensor.T if transpose else tensor
            A = DenseOperator(self.dense)
        elif isinstance(A, SparseOperator):
            A = SparseOperator(A.tensor.detach().t() if transpose else A.tensor.detach())
        elif transpose:
            A = A.T
        m, n = A.shape
        super().__init__((m + n if ridge else m, n), A.dtype, A.device)
        self.A, self.root, self.height = A, ridge**0.5, m

    def _split(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        return Y[: self.A.shape[0]], Y[self.A.shape[0] :]

    def _identity(self) -> Tensor:
        return torch.eye(self.shape[1], dtype=self.dtype, device=self.device)

    def _stacked(self, top: Tensor) -> Tensor:
        return torch.cat((top, self.root * self._identity())) if self.root else top

    def _matmat(self, X: Tensor) -> Tensor:
        top = self.A._matmat(X).detach()
        return torch.cat((top, self.root * X)) if self.root else top

    def _rmatmat(self, Y: Tensor) -> Tensor:
        if not self.root:
            return self.A._rmatmat(Y).detach()
        top, bottom = self._split(Y)
        return self.A._rmatmat(top).detach() + self.root * bottom

    def norms(self, Y: Tensor) -> Tensor:
        """The length of each column of a block that has the rows of T."""
        return column_norms(Y)

    def normal_residual(self, X: Tensor, B: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """T* R and the lengths of the columns of R = B - T X, in one read of a dense A."""
        if self.dense is None:
            R = -self._matmat(X) if B is None else B - self._matmat(X)
            return self._rmatmat(R), self.norms(R)
        if not self.root:
            G, squares = normal_residual(self.dense, X, B)
            return G, squares.sqrt()
        top, bottom = (None, 0) if B is None else self._split(B)
        G, squares = normal_residual(self.dense, X, top)
        R = bottom - self.root * X
        return G + self.root * R, torch.hypot(squares.sqrt(), column_norms(R))

    def _check_fits(self, S: Sketch | None) -> None:
        rows = self.height if S is None else S.out_features
        shape = (2, rows + self.shape[0] - self.A.shape[0], self.shape[1])
        check_fits("The factorization", shape, self.dtype, self.device, "Use rla.lsqr.")

    def sketched(self, S: Sketch | None) -> Tensor:
        """[S A; √ridge·I], where None is the identity. It may share the memory of A."""
        self._check_fits(S)
        if S is not None:
            top = S @ self.A
        else:
            top = self.A.to_dense() if self.dense is None else self.dense.to(self.dtype)
        return self._stacked(top.detach())

    def sketched_block(self, S: Sketch | None, B: Tensor) -> Tensor:
        """The same map, applied to right-hand sides."""
        if S is None:
            return B
        top, bottom = self._split(B)
        return torch.cat((S @ top, bottom))

    def _column_blocks(self, P: Tensor) -> tuple[Tensor, ...]:
        return P.split(max(1, TEMPORARY // max(self.shape)), dim=1)

    def _row_blocks(self, dense: Tensor, P: Tensor | None) -> Iterator[Tensor]:
        for rows in dense.split(block_rows(dense)):
            yield rows if P is None else rows.to(self.dtype) @ P

    def gram(self, P: Tensor | None = None) -> Tensor:
        """The upper triangle of (T P)* T P. That of a dense A is summed in double precision."""
        wide = torch.promote_types(self.dtype, torch.float64)
        if self.dense is None:
            P = self._identity() if P is None else P
            products = [self.normal_residual(part)[0] for part in self._column_blocks(P)]
            return -in_double(P.mH @ torch.cat(products, dim=1))
        n = self.shape[1] if P is None else P.shape[1]
        check_fits("The Gram matrix", (3, n, n), wide, self.device, "Use rla.lsqr.")
        G = torch.zeros(n, n, dtype=wide, device=double_device(self.device))
        for rows in self._row_blocks(self.dense, P):
            add_gram(G, in_double(rows).to(wide))
        if self.root and P is not None:
            add_gram(G, in_double(self.root * P))
        elif self.root:
            G.diagonal().add_(self.root**2)
        return G

    def row_lengths(self, P: Tensor | None = None) -> Tensor:
        """The length of each row of T P."""
        m, n = self.A.shape
        if self.dense is not None:
            blocks = self._row_blocks(self.dense, P)
            top = torch.cat([column_norms(rows.to(self.dtype).T) for rows in blocks])
        elif P is None and isinstance(self.A, SparseOperator):
            sizes, counts = self.A.tensor.values().abs(), self.A.tensor.crow_indices().diff()
            unit = nonzero_or_one(sizes.max()) if len(sizes) else 1.0
            row, squares = torch.repeat_interleave(counts), (sizes / unit).square()
            top = sizes.new_zeros(m).index_add_(0, row, squares).sqrt() * unit
        else:
            parts = self._column_blocks(self._identity() if P is None else P)
            lengths = (column_norms((self.A @ part).detach().T) for part in parts)
            top = functools.reduce(torch.hypot, lengths)
        check_entries(top)
        if not self.root:
            return top
        return torch.cat((top, self.root * (top.new_ones(n) if P is None else column_norms(P.T))))

    @functools.cached_property
    def norm(self) -> Tensor:
        """The Frobenius norm, which for an operator is an estimate."""
        if isinstance(self.A, DenseOperator | SparseOperator):
            return self.norms(self.row_lengths()[:, None])[0]
        probes = Stream(0).signs((self.shape[1], _NORM_PROBES), self) / _NORM_PROBES**0.5
        lengths = torch.cat([self.norms(self @ part) for part in self._column_blocks(probes)])
        check_entries(lengths)
        return column_norms(lengths[:, None])[0]

    def _stored_column_lengths(self) -> Tensor:
        """Those of the stored rows of A, summed at any scale of each column."""
        zeros = torch.zeros(self.shape[1], dtype=self.dtype.to_real(), device=self.device)
        if self.dense is not None:
            blocks = self._row_blocks(self.dense, None)
            lengths = (column_norms(rows.to(self.dtype)) for rows in blocks)
            return functools.reduce(torch.hypot, lengths, zeros)
        assert isinstance(self.A, SparseOperator)
        sizes, column = self.A.tensor.values().abs(), self.A.tensor.col_indices().long()
        largest = nonzero_or_one(zeros.scatter_reduce(0, column, sizes, "amax"))
        return zeros.index_add(0, column, (sizes / largest[column]).square()).sqrt() * largest

    def _probed_column_lengths(self) -> Tensor:
        probes = Stream(1).normal((self.shape[0], _NORM_PROBES), self) / _NORM_PROBES**0.5
        lengths = column_norms(torch.cat([self.H @ Y for Y in self._column_blocks(probes)], 1).T)
        # Dividing equal columns by noisy lengths would spoil their conditioning.
        typical = lengths.median()
        alike = (lengths < _PROBED_SPREAD * typical) & (_PROBED_SPREAD * lengths > typical)
        return torch.where(alike, typical, lengths)

    @functools.cached_property
    def column_lengths(self) -> Tensor:
        """The length of each column of T, which for an operator is an estimate."""
        if isinstance(self.A, DenseOperator | SparseOperator):
            top = self._stored_column_lengths()
            lengths = self.norms(torch.stack((top, torch.full_like(top, self.root))))
        else:
            lengths = self._probed_column_lengths()
        check_entries(lengths)
        return lengths

    def take(self, index: Tensor) -> Tensor:
        """Some rows of T, as a dense block."""
        m, n = self.A.shape
        upper = index.clamp_max(m - 1) if self.root else index
        if self.dense is not None:
            rows = self.dense[upper].to(self.dtype)
        elif isinstance(self.A, SparseOperator):
            rows = _sparse_rows(self.A.tensor, upper)
        else:
            units = torch.zeros(m, len(index), dtype=self.dtype, device=self.device)
            rows = self.A._rmatmat(units.scatter_(0, upper[None], 1)).detach().mH.resolve_conj()
        if not self.root:
            return rows
        lower = index[:, None] - m == torch.arange(n, device=self.device)
        return torch.where(index[:, None] < m, rows, lower.to(self.dtype) * self.root)


def _sparse_rows(csr: Tensor, index: Tensor) -> Tensor:
    first = csr.crow_indices()[index]
    counts = csr.crow_indices()[index + 1] - first
    row = torch.repeat_interleave(counts)
    stored = torch.arange(len(row), device=row.device) + (first - counts.cumsum(0) + counts)[row]
    rows = csr.values().new_zeros(len(index), csr.shape[1])
    rows[row, csr.col_indices()[stored]] = csr.values()[stored]
    return rows
