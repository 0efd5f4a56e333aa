"""Partial Cholesky factorization with random pivots, which reads only the columns it keeps."""

import torch
from torch import Tensor

from torch_randnla.backends.storage import large_empty
from torch_randnla.core.blocks import CORE_CACHE
from torch_randnla.core.checks import check_choice, check_finite, check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, full_precision, in_double, sum_in_double
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.norms import squares
from torch_randnla.lowrank.budget import Budget
from torch_randnla.lowrank.nystrom import checked_diagonal, entry_eps, not_semidefinite
from torch_randnla.lowrank.pivots import METHODS, PivotMethod, default_block_size, propose, thin
from torch_randnla.lowrank.results import CholeskyResult
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.operators.entries import EntryOperator, entries_of

_CALLER = "pivoted_cholesky"


class _Elimination:
    """A ≈ FF*, and the diagonal of what is left. F is held as Fᵀ, so that it grows by rows."""

    def __init__(self, A: EntryOperator, budget: Budget, precision: float) -> None:
        self.A, self.budget, self.precision = A, budget, precision
        self.diagonal = checked_diagonal(_CALLER, A.diagonal(), precision).to(A.dtype.to_real())
        self.trace = float(sum_in_double(self.diagonal))
        self.residual = self.diagonal.clone()
        # The residual, but zero where it is no more than rounding noise.
        self.weights = self.diagonal.clone()
        self.rows = torch.empty(0, A.shape[0], dtype=A.dtype, device=A.device)
        self.pivots = torch.empty(0, dtype=torch.int64, device=A.device)

    @property
    def error(self) -> float:
        return float(sum_in_double(self.residual)) / (self.trace or 1.0)

    @property
    def noise(self) -> float:
        """The rounding error in a residual diagonal entry, relative to the original entry."""
        return max(self.precision, eps(self.A.dtype) * (4 + 2 * len(self.pivots) ** 0.5))

    def _reserve(self, count: int) -> Tensor:
        k = len(self.pivots)
        if k + count > len(self.rows):
            size = self.budget.rank
            if self.budget.tol is not None:
                size = min(size, 2 * (k + count))
            shape, remedy = (size, self.A.shape[0]), "Lower rank, or raise tol."
            check_fits("The Cholesky factor", shape, self.A.dtype, self.A.device, remedy)
            old, self.rows = self.rows[:k], large_empty(shape, self.A.dtype, self.A.device)
            self.rows[:k] = old
        return self.rows[k : k + count]

    def residual_block(self, index: Tensor) -> Tensor:
        block = self.A.entries(index, index).to(self.A.dtype)
        check_finite("A", block)
        if (block - block.mH).abs().max() > self.precision**0.5 * self.diagonal[index].max():
            raise not_semidefinite(_CALLER, "A differs from its conjugate transpose")
        known = self.rows[: len(self.pivots), index]
        return block - known.T @ known.conj()

    def eliminate(self, index: Tensor, L: Tensor) -> None:
        """Append the columns ``index``, whose residual submatrix is LL*."""
        old, new = self.rows[: len(self.pivots)], self._reserve(len(index))
        columns = self.A.columns(index).to(self.A.dtype)
        torch.addmm(columns.T, old[:, index].mH, old, alpha=-1, out=new)
        del columns
        removed = torch.empty_like(self.residual)
        step = max(1, CORE_CACHE // len(index)) if new.is_cpu else new.shape[1]
        for part, total in zip(new.split(step, dim=1), removed.split(step), strict=True):
            part.copy_(torch.linalg.solve_triangular(L.mH, part.T, upper=True, left=False).T)
            torch.sum(squares(part), dim=0, out=total)
        check_finite("A", removed)
        self._check_symmetry(index, new[:, self.pivots], L)
        new[:, self.pivots] = 0
        new[:, index] = L.T

        count, broke = self._usable(new, removed)
        if count < len(index):
            removed = squares(new[:count]).sum(0)
        self.pivots = torch.cat((self.pivots, index[:count]))
        self.residual.sub_(removed).clamp_min_(0)[index[:count]] = 0
        if broke and self.error > 10 * self.precision**0.5:
            raise not_semidefinite(_CALLER, "elimination made a diagonal entry negative")
        usable = (self.weights > 0) & (self.residual > self.noise * self.diagonal) & (not broke)
        self.weights = torch.where(usable, self.residual, 0)

    def _check_symmetry(self, index: Tensor, at_pivots: Tensor, L: Tensor) -> None:
        """The rows of earlier pivots were eliminated along with their columns, so must be zero."""
        leftover = (L.conj() @ at_pivots).abs()
        scale = torch.outer(self.diagonal[index].sqrt(), self.diagonal[self.pivots].sqrt())
        if bool((leftover > 10 * self.precision**0.5 * scale).any()):
            raise not_semidefinite(_CALLER, "A differs from its conjugate transpose")

    def _usable(self, new: Tensor, removed: Tensor) -> tuple[int, bool]:
        """How many new columns to keep, and whether the next one would make A - FF* indefinite.

        That happens to an indefinite matrix, and to any once only the noise in its entries is left.
        """
        count, slack = len(new), self.precision**0.5 * self.diagonal.max()
        left = self.residual - removed
        broken = (left < -slack).nonzero()[:, 0]
        if len(broken):
            steps = self.residual[broken] - squares(new[:, broken]).cumsum(0)
            count = min(count - 1, int((steps >= -slack).all(dim=1).sum()))
        if count and self.budget.met(sum_in_double(left) / self.trace):
            gains = in_double(squares(new[:count]).sum(1)).cumsum(0) / self.trace
            if (enough := self.budget.cut(self.error - gains)) < count:
                return enough, False
        return count, len(broken) > 0


@full_precision
@torch.no_grad()
def pivoted_cholesky(
    A: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    method: PivotMethod = "accelerated",
    block_size: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> CholeskyResult:
    """Approximate a positive semidefinite matrix as FF*, from its diagonal and a few columns.

    FF* is the Nyström approximation A[:, J] A[J, J]⁺ A[J, :] for the pivots J. Not differentiable.

    Args:
        A: A dense or sparse matrix, or an `EntryOperator` such as a kernel matrix. Evidence that it
            is not positive semidefinite, among the entries that are read, raises a ValueError.
        rank: The number of pivots. Fewer are returned if they leave only rounding noise, or meet
            ``tol``. With ``tol`` there is no limit by default.
        tol: The relative trace error to reach. By default there is none, and ``rank`` is needed.
        method: "random" draws each pivot in proportion to the residual diagonal (Chen, Epperly,
            Tropp and Webber, 2022). "accelerated", the default, draws from the same law by
            rejection sampling, and so works on blocks (Epperly, Tropp and Webber, 2024). For
            comparison, "greedy" takes the largest entry, which chases outliers, and "uniform"
            ignores the diagonal, which misses small clusters.
        block_size: How many pivots "accelerated" and "uniform" propose at a time; by default
            between 16 and 256, according to the rank.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.
        progress: Whether to show a bar; by default on a terminal, after two seconds.

    Returns:
        ``(factor, pivots)``. ``.error`` is tr(A - FF*) / tr A, exactly.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> K = rla.kernels.KernelMatrix(torch.linspace(0, 1, 500)[:, None])
        >>> F, pivots = found = rla.pivoted_cholesky(K, tol=1e-3, seed=0)
        >>> len(pivots) < 20, bool(found.error <= 1e-3)
        (True, True)
    """
    operator = as_square(A, _CALLER)
    budget = Budget.of(_CALLER, operator.shape, rank, tol)
    check_choice("method", method, METHODS)
    if block_size is not None:
        check_int("block_size", block_size)
    entries = entries_of(operator)
    if entries is None:
        raise TypeError(
            "pivoted_cholesky reads entries, but A is known only by its products. "
            "Use rla.nystrom, or subclass rla.EntryOperator."
        )
    rng, state = Stream(seed), _Elimination(entries, budget, entry_eps(operator))
    with progress_bar(progress, _CALLER, None if tol else budget.rank, "pivot") as advance:
        while (k := len(state.pivots)) < budget.rank and state.weights.any():
            if budget.met(state.error):
                break
            count = block_size or default_block_size(budget.rank, k, tol is not None)
            index, shares = propose(method, state.weights, count, rng)
            H = state.residual_block(index)
            floors = state.noise * state.diagonal[index]
            if method == "uniform":
                # A pivot far below the other residuals would magnify its rounding error in them.
                floors *= (100 * (state.weights / state.diagonal).nan_to_num().max()).clamp_min(1)
            accepted, L = thin(H, shares, floors, budget.rank - k)
            if len(accepted):
                state.eliminate(index[accepted], L)
            state.weights[index[H.diagonal().real <= floors]] = 0
            advance(len(state.pivots) - k)

    k = len(state.pivots)
    rows = state.rows if k == len(state.rows) else state.rows[:k].clone()
    return CholeskyResult(
        rows.T,
        state.pivots,
        state.residual,
        error=state.residual.new_tensor(state.error),
        converged=budget.verdict(state.error, k),
    )
