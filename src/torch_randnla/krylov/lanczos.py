"""The Lanczos process, for many independent vectors at once or for one block."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.checks import check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, full_precision, to_device
from torch_randnla.core.unpacking import Unpacks
from torch_randnla.krylov.arnoldi import orthogonalize_each
from torch_randnla.krylov.directions import new_directions
from torch_randnla.krylov.host import multiply_active, on_host
from torch_randnla.krylov.products import CountedOperator, as_block, unchecked
from torch_randnla.linalg.basis import BREAKDOWN
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_dots, column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square

# On an accelerator the steps between two reads double up to this. A run that ends in between
# multiplies zeros until the next read.
_LONGEST_BURST = 32


class Lanczos:
    """Independent three-term recurrences from the columns of ``start``, sharing each product.

    Two vectors per column are held, and the basis for as long as it has at most ``keep`` steps.

    Attributes:
        norms: The lengths of the start vectors, on the host.
        running: Which subspaces are not yet invariant, on the host.
        bases: None, or the vectors of column i as the leading rows of ``bases[i]``.
    """

    def __init__(
        self,
        A: LinearOperator,
        start: Tensor,
        *,
        keep: float = 0,
        reorthogonalize: bool = False,
    ) -> None:
        n, count = start.shape
        self.A, self.reorthogonalize = A, reorthogonalize
        self.keep = math.inf if reorthogonalize else keep
        norms = column_norms(start)
        self.current = start / nonzero_or_one(norms)
        self.previous = torch.zeros_like(self.current)
        self.active = norms > 0
        self.scale = torch.zeros_like(norms)
        self.norms = on_host(norms)
        self.running = self.norms > 0
        self._count = int(self.running.sum())
        self._read: list[Tensor] = []  # Blocks of rows [α, β], as they came to the host.
        self.alphas: list[Tensor] = []
        self.betas: list[Tensor] = []
        self.bases = start.new_empty(count, 0, n) if self.keep else None

    @property
    def steps(self) -> int:
        return len(self.alphas)

    @property
    def exhausted(self) -> bool:
        """Whether every subspace is invariant, so that the quadrature is exact."""
        return not self._count

    def _coefficients(self) -> tuple[Tensor, Tensor]:
        """α and β on the host, with a row for each step."""
        rows = torch.cat(self._read) if self._read else self.norms.new_empty(0, 2, len(self.norms))
        return rows[:, 0], rows[:, 1]

    @property
    def lengths(self) -> Tensor:
        """The steps that each column took before its subspace became invariant, on the host."""
        couplings = (self._coefficients()[1] > 0).sum(dim=0)
        return (couplings + (self.norms > 0)).clamp_max(self.steps)

    def _reserve(self, steps: int) -> None:
        if self.bases is None or steps <= self.bases.shape[1]:
            return
        if steps > self.keep:
            self.bases = None
            return
        count, capacity, n = self.bases.shape
        shape = (count, int(min(max(steps, 2 * capacity), self.keep)), n)
        remedy = "Take fewer steps or vectors, or do without the basis and reorthogonalization."
        check_fits("The Lanczos basis", shape, self.bases.dtype, self.bases.device, remedy)
        grown = self.bases.new_empty(shape)
        grown[:, : self.steps] = self.bases[:, : self.steps]
        self.bases = grown

    def advance(self, steps: int) -> None:
        """Continue until ``steps`` steps have been taken in all."""
        if self.reorthogonalize:
            steps = min(steps, self.A.shape[0])
        self._reserve(steps)
        with unchecked(self.A):
            while self.steps < steps and not self.exhausted:
                first = self.steps
                burst = 1 if self.current.is_cpu else min(max(first, 1), _LONGEST_BURST)
                for _ in range(min(burst, steps - first)):
                    self._step()
                self._read_from(first)

    def _read_from(self, first: int) -> None:
        """Bring the new coefficients to the host, and learn from them which runs go on."""
        new = torch.stack(self.alphas[first:] + self.betas[first:])
        rows = on_host(new).view(2, -1, len(self.norms)).transpose(0, 1)
        if isinstance(self.A, CountedOperator):
            self.A.refuse_nonfinite(rows)
        self.running = rows[-1, 1] > 0
        self._count = int(self.running.sum())
        if self.exhausted:
            rows = rows[: 1 + int((rows[:, 1] > 0).any(dim=1).sum())]
            del self.alphas[first + len(rows) :], self.betas[first + len(rows) :]
        self._read.append(rows)

    def _step(self) -> None:
        Q, W, j = self.current, self.previous, self.steps
        if j:
            W *= -self.betas[-1]
        W += multiply_active(self.A.__matmul__, Q, self.active, self._count)
        alpha = column_dots(Q, W).real
        W.addcmul_(Q, alpha, value=-1)
        if self.bases is not None:
            self.bases[:, j] = Q.T
            if self.reorthogonalize:
                orthogonalize_each(self.bases[:, : j + 1], W)
        beta = column_norms(W)
        self.scale = torch.maximum(self.scale, torch.maximum(alpha.abs(), beta))
        self.active = self.active & (beta > BREAKDOWN[beta.dtype] * self.scale)
        if self.reorthogonalize and j + 1 == len(Q):
            self.active = torch.zeros_like(self.active)
        # A complex number over infinity would be NaN on an older torch.
        W.div_(torch.where(self.active, beta, 1)).mul_(self.active)
        self.alphas.append(alpha)
        self.betas.append(beta * self.active)
        self.previous, self.current = Q, W

    def tridiagonals(self, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each column: α and β after ``steps``, where the last β lies outside T."""
        a, b = (rows.numpy() for rows in self._coefficients())
        for i, length in enumerate(self.lengths.clamp_max(steps).tolist()):
            yield a[:length, i], b[:length, i]

    def ritz_pairs(self, steps: int) -> Iterator[tuple[Tensor, Tensor, float]]:
        """For each column: the eigenvalues and eigenvectors of T after ``steps``, and the next β.

        They are float64 tensors on the CPU, and empty for a start vector of zero.
        """
        from scipy.linalg import eigh_tridiagonal

        for alphas, betas in self.tridiagonals(steps):
            if len(alphas) == 0:
                yield torch.from_numpy(np.empty(0)), torch.from_numpy(np.empty((0, 0))), 0.0
                continue
            values, vectors = eigh_tridiagonal(alphas, betas[:-1], check_finite=False)
            yield torch.from_numpy(values), torch.from_numpy(vectors), float(betas[-1])

    def combine(self, start: Tensor, coefficients: Tensor) -> Tensor:
        """Σⱼ coefficients[i, j] qⱼ for each column i, by a second run if the basis was not kept."""
        dtype = start.dtype.to_complex() if coefficients.is_complex() else start.dtype
        coefficients = to_device(coefficients.to(dtype), start.device)
        if self.bases is not None:
            return (coefficients[:, None] @ self.bases[:, : self.steps].to(dtype))[:, 0].T
        again = Lanczos(self.A, start)
        total = torch.zeros_like(start, dtype=dtype)
        for j in range(self.steps):
            again.advance(j)
            total.addcmul_(again.current, coefficients[:, j])
        return total


class BlockLanczos:
    """One recurrence on the span of ``start``, which drops columns as they become dependent.

    Attributes:
        Q: The basis, with one more block than has been multiplied.
        T: Q* A Q for the multiplied columns, in double precision, above the next block's rows.
        ends: ``ends[j]`` columns make up the first j blocks.
    """

    def __init__(
        self,
        A: LinearOperator,
        start: Tensor,
        *,
        reorthogonalize: bool = True,
    ) -> None:
        self.A, self.reorthogonalize = A, reorthogonalize
        self.floor = BREAKDOWN[start.dtype.to_real()]
        start = start / nonzero_or_one(column_norms(start))
        self._rows = new_directions(start[:, :0], start, 4 * self.floor).T
        self.T = gram(self._rows.T, start[:, :0])
        self.ends, self.scale = [0, len(self._rows)], start.real.new_zeros(())

    @property
    def Q(self) -> Tensor:
        return self._rows[: self.ends[-1]].T

    @property
    def steps(self) -> int:
        return len(self.ends) - 2

    @property
    def exhausted(self) -> bool:
        return self.ends[-1] == self.ends[-2]

    def advance(self, steps: int) -> None:
        """Continue until ``steps`` blocks have been multiplied in all."""
        n = self.A.shape[0]
        size = self.ends[-1] + (steps - self.steps) * (self.ends[-1] - self.ends[-2])
        shape = (min(size, n) if self.reorthogonalize else size, n)
        if shape[0] > len(self._rows):
            remedy = "Take fewer steps or a smaller block."
            check_fits("The block Lanczos basis", shape, self.Q.dtype, self.Q.device, remedy)
            grown = self._rows.new_empty(shape)
            grown[: self.ends[-1]] = self.Q.T
            self._rows = grown
        with unchecked(self.A):
            while self.steps < steps and not self.exhausted:
                self._step()

    def _step(self) -> None:
        Q, (begin, end) = self.Q, self.ends[-2:]
        before = self.ends[max(len(self.ends) - 3, 0)]
        W = self.A @ Q[:, begin:]
        self.scale = torch.maximum(self.scale, column_norms(W).max())
        known = Q if self.reorthogonalize else Q[:, before:]
        block = new_directions(known, W, self.floor * self.scale)[:, : len(self._rows) - end]
        added = block.shape[1]
        T = torch.nn.functional.pad(self.T, (0, end - begin, 0, added))
        diagonal = gram(Q[:, begin:], W)
        T[before:begin, begin:] = T[begin:end, before:begin].mH
        T[begin:end, begin:] = (diagonal + diagonal.mH) / 2
        T[end:, begin:] = gram(block, W)
        self.T = T
        self._rows[end : end + added] = block.T
        self.ends.append(end + added)


@dataclass(frozen=True, eq=False)
class LanczosResult(Unpacks):
    """``A @ Q = Q @ T``, but for ``residual`` in the last columns. It unpacks as ``Q, T``.

    Attributes:
        Q: The basis, or None if it was not kept.
        T: The real tridiagonal, or Hermitian block tridiagonal, matrix.
        residual: The part of the last product that lies outside the basis.
        steps: The steps that each run took.
        matvecs: The number of products with the matrix.
    """

    _unpacks_to = ("Q", "T")

    Q: Tensor | None
    T: Tensor
    residual: Tensor
    steps: Tensor
    matvecs: int


@full_precision
def lanczos(
    A: MatrixLike,
    v: Any,
    steps: int,
    *,
    block: bool = False,
    reorthogonalize: bool = True,
    keep_basis: bool = True,
    progress: bool | None = None,
) -> LanczosResult:
    """Reduce a Hermitian matrix to tridiagonal form on span(v, Av, ..., Aᵏ⁻¹v) (Lanczos, 1950).

    Args:
        A: A Hermitian matrix.
        v: The start vector, or an n×s block whose columns start independent runs that share each
            product with ``A``.
        steps: The number k of steps.
        block: Make one run on the span of all the columns (Golub and Underwood, 1977), which finds
            up to s copies of a repeated eigenvalue. Dependent columns are dropped. Default: False.
        reorthogonalize: Keep ``Q`` orthonormal to rounding. Without it the extreme eigenvalues of
            ``T`` and its quadrature rule stay accurate, but spurious copies appear. Default: True.
        keep_basis: Return ``Q``. Independent runs with neither this nor ``reorthogonalize`` hold
            only a few vectors each. Default: True.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        ``Q`` of shape (n, k) and ``T`` of shape (k, k), with a leading axis of length s for
        independent runs. A run ends when its subspace is invariant: its later columns are zero,
        and k is the length of the longest run. Not differentiable.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> Q, T = rla.lanczos(A, torch.tensor([1.0, 0.0]), 2)
        >>> T.tolist()
        [[2.0, 1.0], [1.0, 2.0]]
    """
    operator = CountedOperator(as_square(A, "lanczos"), "lanczos")
    X = as_block(operator, "v", v)
    steps = check_int("steps", steps)
    if not block and not reorthogonalize:
        check_fits("T", (X.shape[1], steps, steps), X.dtype, X.device, "Take fewer steps.")
    operator.require_hermitian()
    with operator.showing(progress, steps * X.shape[1]):
        if block:
            joint = BlockLanczos(operator, X, reorthogonalize=reorthogonalize)
            joint.advance(steps)
            begin, end = joint.ends[max(joint.steps - 1, 0)], joint.ends[-2]
            T = cast_like(joint.T, X)
            residual = joint.Q[:, end:] @ T[end:, begin:]
            Q = joint.Q[:, :end] if keep_basis else None
            return LanczosResult(Q, T[:end], residual, torch.tensor(joint.steps), operator.matvecs)
        keep = steps if keep_basis else 0
        run = Lanczos(operator, X, keep=keep, reorthogonalize=reorthogonalize)
        run.advance(steps)
    T = X.new_zeros(X.shape[1], run.steps, run.steps)
    if run.steps:
        T.diagonal(0, 1, 2).copy_(torch.stack(run.alphas, dim=1))
        for offset in (-1, 1):
            T.diagonal(offset, 1, 2).copy_(torch.stack(run.betas, dim=1)[:, :-1])
        run.current *= run.betas[-1]
    which = slice(None) if v.ndim == 2 else 0
    Q = run.bases[which, : run.steps].mT if keep_basis and run.bases is not None else None
    lengths = to_device(run.lengths[which], X.device)
    return LanczosResult(Q, T[which], run.current[:, which], lengths, operator.matvecs)
