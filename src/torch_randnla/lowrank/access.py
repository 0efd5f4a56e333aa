"""The matrix that is being approximated, and the measurement of what an approximation misses."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.backends.storage import large_empty
from torch_randnla.compat import is_transformed
from torch_randnla.core.blocks import CORE_CACHE, block_step
from torch_randnla.core.checks import check_finite
from torch_randnla.core.long_sums import inner, is_long
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import RunningSum, eps, in_double, sum_in_double
from torch_randnla.core.random import Stream
from torch_randnla.linalg.norms import column_norms, length, squares
from torch_randnla.lowrank.budget import Budget, tail_sums
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import check_vectors_fit
from torch_randnla.operators.entries import EntryOperator
from torch_randnla.operators.shards import RowRange
from torch_randnla.operators.stored import DenseOperator, SparseOperator
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import as_sketch

_PROBES = 32  # A norm from so many is off by about an eighth at worst.
# ‖A‖² - ‖Â‖² is good to a percent while it is this many rounding errors of ‖A‖².
_SAFE_DIFFERENCE = 1000
_SHORT_SUM = 256  # Torch's norm keeps running sums, which over this many entries lose nothing.

Block = Callable[[slice, slice], Tensor]


class MatrixAccess:
    """An m×n matrix, with what the low-rank methods ask of it.

    Whatever the SVD adds up over the m rows passes through `sum_over_rows`.

    Attributes:
        rows: Which of the rows A holds. Other ranks have the rest.
        dense: The tensor, if the matrix is stored as a dense one.
        precision: The rounding error of a product, relative to ‖A‖.
    """

    def __init__(
        self, A: LinearOperator, rng: Stream, name: str = "A", rows: RowRange | None = None
    ) -> None:
        check_vectors_fit("The factorization", A)
        self.rows = rows or RowRange(A.shape[0])
        self.A, self.rng, self.name = A, rng, name
        self.shape, self.dtype, self.device = (self.rows.total, A.shape[1]), A.dtype, A.device
        self.dense = A.tensor if isinstance(A, DenseOperator) else None
        self.stored = isinstance(A, DenseOperator | SparseOperator)
        self.precision = eps(A.dtype)

    @property
    def T(self) -> "MatrixAccess":
        A = self.A
        transposed = type(A)(A.tensor.t()) if isinstance(A, DenseOperator | SparseOperator) else A.T
        return MatrixAccess(transposed, self.rng, self.name)

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        """The total of a sum over the rows that this process holds."""
        return self.rows.sum(partial)

    def times(self, X: Tensor) -> Tensor:
        if self.dense is not None and self.dense.dtype == X.dtype and not is_long(X):
            if torch.is_grad_enabled() or is_transformed():
                return self.dense @ X
            out = large_empty((len(self.dense), X.shape[1]), X.dtype, X.device)
            return torch.mm(self.dense, X, out=out)
        return self.A @ X

    def adjoint_times(self, Y: Tensor) -> Tensor:
        if self.dense is not None and self.dense.dtype == Y.dtype:
            if not (Y.is_complex() or is_long(Y)):
                return self.sum_over_rows(self.dense.T @ Y)
            if self.dense.is_contiguous():
                return self.sum_over_rows(inner(Y, self.dense).mH.resolve_conj())
        return self.sum_over_rows(self.A.H @ Y)

    def check(self, product: Tensor) -> Tensor:
        check_finite(f"{self.name}, or its product with a block of vectors,", product)
        return product

    def check_fits(self, columns: int) -> None:
        """Refuse to hold this many vectors on each side of the matrix, if memory cannot."""
        shape, remedy = (sum(self.A.shape), columns), "Lower the rank, or raise tol."
        check_fits(f"A basis of {columns} vectors", shape, self.dtype, self.device, remedy)

    def sample_range(self, size: int, sketch: str | Sketch) -> Tensor:
        """AΩ, for a random Ω of ``size`` columns."""
        n = self.shape[1]
        self.check_fits(2 * size)
        if sketch == "gaussian" and size < n:
            return self.times(self.rng.normal((n, size), self))
        S = as_sketch(sketch, n, min(size, n), self.rng.next_seed())
        if size >= n and S is not sketch:
            # A square sketch saves nothing, and may be singular.
            return self.columns(torch.arange(n, device=self.device))
        if self.stored:
            return self.A @ S.T  # type: ignore[call-overload]
        return self.times(S.T.to_dense(self.dtype, device=self.device))

    def columns(self, index: Tensor) -> Tensor:
        """A[:, index], dense."""
        if self.dense is not None:
            return self.dense[:, index].to(self.dtype)
        if isinstance(self.A, EntryOperator):
            return self.A.columns(index).to(self.dtype)
        units = torch.zeros(self.shape[1], len(index), dtype=self.dtype, device=self.device)
        return self.times(units.scatter_(0, index[None], 1))

    def _norms_by_blocks(self, block: Block) -> Tensor:
        """The column norms of a matrix laid out like the dense A, read in cache-sized blocks."""
        assert self.dense is not None
        (m, n), every = self.A.shape, slice(None)
        entries = block_step(m * n, CORE_CACHE, 1, self.device)
        if self.dense.stride(0) >= self.dense.stride(1):
            height = max(min(m, 128), entries // max(n, 1))
            width = max(1, entries // height)
        else:
            width = max(min(n, 128), entries // max(m, 1))
            height = max(1, entries // width)
        bands = [slice(i, i + height) for i in range(0, max(m, 1), height)]
        strips = [slice(j, j + width) for j in range(0, n, width)] if width < n else [every]

        def sums(prepare: Callable[[Tensor], Tensor]) -> Tensor:
            totals = []
            for columns in strips:
                parts = (squares(prepare(block(rows, columns))).sum(0) for rows in bands)
                totals.append(RunningSum.of(parts))
            return self.sum_over_rows(torch.cat(totals))

        total = sums(lambda X: X)
        if self._is_in_range(float(total.sum())):
            return total.sqrt()
        # The squares overflowed or vanished, or A is not finite.
        blocks = (block(rows, columns) for rows in bands for columns in strips)
        peaks = total.new_tensor([0, *(float(X.abs().max()) for X in blocks if X.numel())])
        scale = self.sum_over_rows(peaks.max())
        check_finite(self.name, scale)
        return sums(lambda X: in_double(X) / scale).sqrt() * scale if scale else total

    @functools.cached_property
    @torch.no_grad()
    def column_norms(self) -> Tensor:
        """The length of each column in float64: estimated if A is known only by its products."""
        if (dense := self.dense) is not None:
            return self._norms_by_blocks(lambda i, j: dense[i, j].to(self.dtype))
        if isinstance(self.A, SparseOperator):
            index, values = self.A.tensor.col_indices(), in_double(self.A.tensor.values().abs())
            check_finite(self.name, values)
            scale = length(values) or 1.0
            total = values.new_zeros(self.shape[1]).index_add_(0, index, (values / scale).square())
            return total.sqrt() * scale
        return self.residual_column_norms(None)

    @functools.cached_property
    def norm(self) -> float | None:
        """‖A‖_F, if the entries are stored."""
        if self.dense is not None and (quick := self._norm_in_one_read(self.dense.detach())):
            return quick
        return length(self.column_norms) if self.stored else None

    def _norm_in_one_read(self, dense: Tensor) -> float | None:
        """‖A‖_F of a contiguous matrix whose squares are safely in range, or else None."""
        dense = dense if dense.is_contiguous() else dense.T
        if not dense.is_contiguous() or dense.dtype != self.dtype or len(self.rows.counts) > 1:
            return None
        flat, cut = dense.view(-1), dense.numel() % _SHORT_SUM
        parts = (flat[None, :cut], flat[cut:].view(-1, _SHORT_SUM))
        lengths = torch.cat([torch.linalg.vector_norm(part, dim=1) for part in parts])
        total = float(sum_in_double(lengths.square()))
        return total**0.5 if self._is_in_range(total) else None

    def _is_in_range(self, sum_of_squares: float) -> bool:
        limits = torch.finfo(self.dtype)
        return limits.tiny / limits.eps**2 * math.prod(self.shape) < sum_of_squares < math.inf

    def residual_column_norms(self, factors: tuple[Tensor, Tensor] | None) -> Tensor:
        """The column norms of A - left·right: exact for a dense A, and otherwise estimated."""
        if (dense := self.dense) is not None and factors is not None:
            left, right = factors
            return self._norms_by_blocks(
                lambda i, j: torch.addmm(dense[i, j].to(self.dtype), left[i], right[:, j], alpha=-1)
            )
        G = self.rng.normal((self.shape[0], _PROBES), self)
        sample = self.check(self.adjoint_times(G)).mH
        if factors is not None:
            sample = sample - self.sum_over_rows(G.mH @ factors[0]) @ factors[1]
        return in_double(column_norms(sample)) / _PROBES**0.5

    @functools.cached_property
    def _probed(self) -> tuple[Tensor, Tensor]:
        G = self.rng.normal((self.shape[1], _PROBES), self) / _PROBES**0.5
        return G, self.check(self.times(G))

    def _missed(self, U: Tensor, core: Tensor, V: Tensor | None, precise: bool) -> float:
        if precise and self.dense is not None:
            return length(self.residual_column_norms((U, core if V is None else core @ V.mH)))
        G, AG = self._probed
        scale = length(core) or 1.0
        residual = (AG - U @ (core @ (G if V is None else V.mH @ G))) / scale
        return scale * math.sqrt(self.sum_over_rows(in_double(squares(residual).sum(0)).sum()))

    @torch.no_grad()
    def errors(
        self,
        budget: Budget,
        gains: Tensor,
        U: Tensor,
        core: Tensor,
        V: Tensor | None = None,
        precise: bool = True,
    ) -> Tensor:
        """The relative Frobenius error that is left after each term of a projection of A.

        The projection is U·core·V*, or U·core, a sum of orthogonal terms of norms ``gains``. Its
        error follows from ‖A‖ unless that is unknown or cancellation would spoil the error at the
        rank that ``budget`` picks. Then it is measured: entry by entry if A is dense and
        ``precise`` is set, and otherwise on random vectors.
        """
        gains = in_double(gains.detach())
        if self.norm == 0:
            return torch.zeros_like(gains)
        if self.norm is not None:
            shares = (gains / self.norm).square()
            errors = tail_sums(shares, 1 - float(shares.sum())).sqrt()
            if errors[budget.cut(errors) - 1] ** 2 > _SAFE_DIFFERENCE * self.precision:
                return errors
        missed = self._missed(U, core, V, precise)
        norm = self.norm or math.hypot(length(gains), missed) or 1.0
        return tail_sums((gains / norm).square(), (missed / norm) ** 2).sqrt()
