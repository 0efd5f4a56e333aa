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
from torch_randnla.core.precision import full_precision
from torch_randnla.core.unpacking import Unpacks
from torch_randnla.krylov.arnoldi import multiply_active, orthogonalize_each
from torch_randnla.krylov.products import CountedOperator, as_block
from torch_randnla.linalg.basis import BREAKDOWN, new_directions
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_dots, column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square


class Lanczos:
    """Independent three-term recurrences from the columns of ``start``, sharing each product.

    Two vectors per column are held, and the basis for as long as it has at most ``keep`` steps.

    Attributes:
        norms: The lengths of the start vectors.
        lengths: The steps that each column took before its subspace became invariant.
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
        self.norms = column_norms(start)
        self.current = start / nonzero_or_one(self.norms)
        self.previous = torch.zeros_like(self.current)
        self.active = self.norms > 0
        self.lengths = torch.zeros_like(self.norms, dtype=torch.int64)
        self.scale = torch.zeros_like(self.norms)
        self.alphas: list[Tensor] = []
        self.betas: list[Tensor] = []
        self.bases = start.new_empty(count, 0, n) if self.keep else None

    @property
    def steps(self) -> int:
        return len(self.alphas)

    @property
    def exhausted(self) -> bool:
        """Whether every subspace is invariant, so that the quadrature is exact."""
        return not bool(self.active.any())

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
        while self.steps < steps and not self.exhausted:
            self._step()

    def _step(self) -> None:
        Q, W, j = self.current, self.previous, self.steps
        if j:
            W *= -self.betas[-1]
        W += multiply_active(self.A, Q, self.active)
        alpha = column_dots(Q, W).real
        W.addcmul_(Q, alpha, value=-1)
        if self.bases is not None:
            self.bases[:, j] = Q.T
            if self.reorthogonalize:
                orthogonalize_each(self.bases[:, : j + 1], W)
        beta = column_norms(W)
        self.lengths += self.active
        self.scale = torch.maximum(self.scale, torch.maximum(alpha.abs(), beta))
        self.active = self.active & (beta > BREAKDOWN[beta.dtype] * self.scale)
        if self.reorthogonalize and j + 1 == len(Q):
            self.active = torch.zeros_like(self.active)
        W /= torch.where(self.active, beta, math.inf)
        self.alphas.append(alpha)
        self.betas.append(beta * self.active)
        self.previous, self.current = Q, W

    def ritz_pairs(self, steps: int) -> Iterator[tuple[Tensor, Tensor, float]]:
        """For each column: the eigenvalues and eigenvectors of T after ``steps``, and the next β.

        They are float64 tensors on the CPU, and empty for a start vector of zero.
        """
        from scipy.linalg import eigh_tridiagonal

        a, b = (np.array([row.tolist() for row in rows]) for rows in (self.alphas, self.betas))
        for i, length in enumerate(self.lengths.clamp_max(steps).tolist()):
            if length == 0:
                yield torch.from_numpy(np.empty(0)), torch.from_numpy(np.empty((0, 0))), 0.0
                continue
            values, vectors = eigh_tridiagonal(
                a[:length, i], b[: length - 1, i], check_finite=False
            )
            yield torch.from_numpy(values), torch.from_numpy(vectors), float(b[length - 1, i])

    def combine(self, start: Tensor, coefficients: Tensor) -> Tensor:
        """Σⱼ coefficients[i, j] qⱼ for each column i, by a second run if the basis was not kept."""
        dtype = start.dtype.to_complex() if coefficients.is_complex() else start.dtype
        coefficients = coefficients.to(start.device, dtype)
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
        self.ends, self.scale = [0, len(self._rows)], 0.0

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
        while self.steps < steps and not self.exhausted:
            self._step()

    def _step(self) -> None:
        Q, (begin, end) = self.Q, self.ends[-2:]
        before = self.ends[max(len(self.ends) - 3, 0)]
        W = self.A @ Q[:, begin:]
        self.scale = max(self.scale, float(column_norms(W).max()))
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
        block: Make one run on the span of all the columns (Golub and Underwood, 1977), which
            finds up to s copies of a repeated eigenvalue. Dependent columns are dropped.
        reorthogonalize: Keep ``Q`` orthonormal to rounding. Without it the extreme eigenvalues
            of ``T`` and its quadrature rule stay accurate, but spurious copies appear.
        keep_basis: Return ``Q``. Independent runs with neither this nor ``reorthogonalize`` hold
            only a few vectors each.
        progress: Whether to show a progress bar.

    Returns:
        ``Q`` of shape (n, k) and ``T`` of shape (k, k), with a leading axis of length s for
        independent runs. A run ends when its subspace is invariant: its later columns are zero,
        and k is the length of the longest run. Not differentiable.
    """
    operator = CountedOperator(as_square(A, "lanczos"), "lanczos")
    X = as_block(operator, "v", v)
    steps = check_int("steps", steps)
    operator.require_hermitian()
    with operator.showing(progress, steps * X.shape[1]):
        if block:
            joint = BlockLanczos(operator, X, reorthogonalize=reorthogonalize)
            joint.advance(steps)
            begin, end = joint.ends[max(joint.steps - 1, 0)], joint.ends[-2]
            T = joint.T.to(X.dtype)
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
    return LanczosResult(Q, T[which], run.current[:, which], run.lengths[which], operator.matvecs)
