"""Partial QR factorization with random or greedy column pivots."""

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.precision import cast_like, eps, full_precision, in_double
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.basis import orthogonal_part, orthonormalize, project_out
from torch_randnla.linalg.norms import column_norms, length, squares
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget
from torch_randnla.lowrank.pivots import METHODS, PivotMethod, default_block_size, propose, thin
from torch_randnla.lowrank.results import PivotedQRResult
from torch_randnla.operators.convert import MatrixLike, as_operator


class ColumnElimination:
    """A ≈ QR on some of its columns, and ``weights``: what each column leaves of ‖A‖_F² = 1."""

    def __init__(self, target: MatrixAccess) -> None:
        self.target, (m, n) = target, target.shape
        self.scale = length(target.column_norms) or 1.0
        self._original = (target.column_norms / self.scale).square()
        self.weights = self._original.clone()
        self._measured = float(self.weights.sum())
        self._exact = target.stored
        self._spent = torch.zeros(n, dtype=torch.bool, device=self.weights.device)
        # Q is held as Qᵀ, so that both factors grow by rows.
        self._Qt = torch.empty(0, m, dtype=target.dtype, device=target.device)
        self._R = self._Qt.new_empty(0, n)
        self.pivots = torch.empty(0, dtype=torch.int64, device=target.device)

    @property
    def Q(self) -> Tensor:
        return self._Qt[: len(self.pivots)].T

    @property
    def R(self) -> Tensor:
        return self._R[: len(self.pivots)]

    @property
    def _noise(self) -> float:
        """The rounding error of a column's squared residual, relative to its squared length."""
        return (self.target.precision * (8 + len(self.pivots) ** 0.5)) ** 2

    def _reserve(self, count: int, most: int) -> slice:
        k = len(self.pivots)
        if k + count > len(self._R):
            size = min(most, max(128, 2 * (k + count)))
            self.target.check_fits(size)
            old = self._Qt[:k], self._R[:k]
            self._Qt, self._R = (x.new_empty(size, x.shape[1]) for x in old)
            self._Qt[:k], self._R[:k] = old
        return slice(k, k + count)

    def eliminate(self, index: Tensor, shares: Tensor, most: int) -> None:
        """Take in turn the candidates that keep their share, up to ``most`` pivots in all."""
        # The index is beside the weights, which are on the host if the device has no float64.
        columns = self.target.columns(index.to(self.target.device))
        C = project_out(self.Q, self.target.check(columns) / self.scale)
        wide = in_double(C)
        H = wide.mH @ wide
        residuals, floors = H.diagonal().real, self._noise * self._original[index]
        self._spent[index[residuals <= floors]] = True
        floors = torch.maximum(floors, 1e3 * eps(torch.float64) * residuals)
        accepted, _ = thin(H, shares, floors, most - len(self.pivots))
        if len(accepted):
            new = C[:, accepted] / cast_like(residuals[accepted].sqrt(), C)
            if len(accepted) > 1:
                new = orthogonal_part(self.Q, orthonormalize(new))
            rows = self.target.adjoint_times(new).mH
            place = self._reserve(len(accepted), most)
            self._Qt[place], self._R[place] = new.T, rows
            self.pivots = torch.cat((self.pivots, index[accepted].to(C.device)))
            self._spent[index[accepted]] = True
            self.weights -= squares(in_double(rows) / self.scale).sum(0)
        self.weights.clamp_min_(0).masked_fill_(self._spent, 0)
        # Subtraction leaves an error of ε‖A‖ times the residual that was last measured.
        stale = min(0.1 * self._measured, 1e3 * self.target.precision * self._measured**0.5)
        if not self._exact or self.weights.sum() < stale:
            self._measure()

    def _measure(self) -> None:
        weights = (self.target.residual_column_norms((self.Q, self.R)) / self.scale).square()
        self.weights = weights.masked_fill(
            self._spent | (weights <= self._noise * self._original), 0
        )
        self._measured, self._exact = float(self.weights.sum()), self.target.dense is not None


def factor(
    target: MatrixAccess,
    budget: Budget,
    method: str,
    block_size: int | None = None,
    progress: bool | None = False,
) -> ColumnElimination:
    """Eliminate until the budget is spent or only rounding noise is left."""
    state, open_ended = ColumnElimination(target), budget.tol is not None
    total = None if open_ended else budget.rank
    # Estimated weights need a margin, or the error that is reported would often miss tol.
    margin = 1.0 if target.dense is not None else 1.2
    with progress_bar(progress, budget.caller, total, "pivot") as advance:
        while (k := len(state.pivots)) < budget.rank and (left := float(state.weights.sum())):
            if k and budget.met(margin * left**0.5):
                break
            count = block_size or default_block_size(budget.rank, k, open_ended)
            state.eliminate(*propose(method, state.weights, count, target.rng), budget.rank)
            advance(len(state.pivots) - k)
    return state


def greedy_qr(A: Tensor, rank: int) -> ColumnElimination:
    """At most ``rank`` steps of the classical pivoted QR (Businger and Golub, 1965)."""
    budget = Budget("pivoted_qr", min(rank, *A.shape))
    return factor(MatrixAccess(as_operator(A), Stream(0)), budget, "greedy")


@full_precision
@torch.no_grad()
def pivoted_qr(
    A: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    method: PivotMethod = "accelerated",
    block_size: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> PivotedQRResult:
    """Project a matrix on a few of its columns, each drawn by what the others leave of it.

    The pivots have the law of `pivoted_cholesky` on A*A (Deshpande, Rademacher, Vempala and Wang,
    2006). For an operator the residual norms are estimated, at 32 more products a round. Not
    differentiable.

    Args:
        A: Any kind of matrix.
        rank: The number of pivots. Fewer are returned if they leave only rounding noise, or meet
            ``tol``. With ``tol`` there is no limit by default.
        tol: The relative Frobenius error to reach. By default there is none, and ``rank`` is
            needed.
        method: "random" draws each pivot in proportion to its squared residual length.
            "accelerated", the default, draws from the same law in blocks. "greedy" takes the
            longest residual (Businger and Golub, 1965), and "uniform" ignores the lengths.
        block_size: How many pivots "accelerated" and "uniform" propose at a time; by default
            between 16 and 256, according to the rank.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.
        progress: Whether to show a bar; by default on a terminal, after two seconds.

    Returns:
        ``(Q, R, pivots)`` with A ≈ QR, where ``R[:, pivots]`` is upper triangular.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> Q, R, pivots = rla.pivoted_qr(A, 3, method="greedy")
        >>> pivots.tolist(), tuple(Q.shape), tuple(R.shape)
        ([0, 1, 2], (100, 3), (3, 100))
    """
    target = MatrixAccess(as_operator(A), Stream(seed))
    budget = Budget.of("pivoted_qr", target.shape, rank, tol)
    check_choice("method", method, METHODS)
    if block_size is not None:
        check_int("block_size", block_size)
    state = factor(target, budget, method, block_size, progress)
    k, error = 0, 0.0
    if len(state.pivots):
        errors = target.errors(budget, column_norms(state.R.T), state.Q, state.R)
        k = budget.cut(errors)
        error = float(errors[k - 1])
    Q, R, pivots = state.Q[:, :k].clone(), state.R[:k].clone(), state.pivots[:k]
    R[:, pivots] = R[:, pivots].triu()
    converged = budget.verdict(error, k)
    return PivotedQRResult(Q, R, pivots, error=R.real.new_tensor(error), converged=converged)
