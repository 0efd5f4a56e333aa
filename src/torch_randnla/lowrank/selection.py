"""Ways to choose columns of a matrix, and the best fit of the matrix by those columns."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.core.precision import in_double
from torch_randnla.linalg.basis import thin_qr
from torch_randnla.linalg.norms import column_norms, nonzero_or_one, squares
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget
from torch_randnla.lowrank.growing_basis import basis_of
from torch_randnla.lowrank.iterations import BlockKrylov
from torch_randnla.lowrank.pivoted_qr import ColumnElimination, greedy_qr
from torch_randnla.lowrank.svd_methods import SVDSettings, decompose
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import as_sketch

_FIRST_RANK = 32  # A narrower block saves no time. It grows as needed.
# Sampling needs its probabilities only roughly.
_ROUGH_SVD = SVDSettings(rtol=0.05, max_iterations=10)


@dataclass(frozen=True)
class ColumnFit:
    """A ≈ C·Z for the columns C = A[:, index]. Q is an orthonormal basis of their span."""

    index: Tensor
    C: Tensor
    Z: Tensor
    Q: Tensor
    error: float


def padded(index: Tensor, count: int, n: int) -> Tensor:
    """``index``, filled up to ``count`` with the lowest of range(n) that it lacks."""
    if len(index) >= count:
        return index
    unused = torch.ones(n, dtype=torch.bool, device=index.device).index_fill_(0, index, False)
    return torch.cat((index, unused.nonzero()[: count - len(index), 0]))


def fit_columns(target: MatrixAccess, index: Tensor, budget: Budget) -> ColumnFit:
    """The least-squares fit by these columns or, with a tolerance, by the first that meet it."""
    C = target.check(target.columns(index))
    lengths = nonzero_or_one(column_norms(C))
    Q, T = thin_qr(C / lengths)
    if T.diagonal().abs().min() < target.precision**0.5:
        # Some columns may depend on the others. Those go last, and stand for themselves alone.
        independent = greedy_qr(T * lengths, len(index))
        order = padded(independent.pivots, len(index), len(index))
        Q, T = Q @ independent.Q, independent.R[:, independent.pivots]
        index, C = index[order], C[:, order]
    else:
        T = T * lengths
    R = target.check(target.adjoint_times(Q)).mH
    gains = torch.nn.functional.pad(column_norms(R.T), (0, len(index) - len(R)))
    errors = target.errors(budget, gains, Q, R)
    k = budget.cut(errors)
    used = min(k, len(R))
    Z = R.new_zeros(k, target.shape[1])
    Z[:used] = torch.linalg.solve_triangular(T[:used, :used], R[:used], upper=True)
    Z[:, index[:k]] = torch.eye(k, dtype=Z.dtype, device=Z.device)
    return ColumnFit(index[:k], C[:, :k], Z, Q[:, :used], float(errors[k - 1]))


def _row_sketch(target: MatrixAccess, size: int, sketch: str | Sketch, iterations: int) -> Tensor:
    """A short matrix whose columns depend on one another about as those of A do."""
    m = target.shape[0]
    target.check_fits(2 * size)
    S = as_sketch(sketch, m, min(size, m), target.rng.next_seed())
    if size >= m and S is not sketch:
        return target.A.to_dense() if target.stored else target.T.sample_range(m, "gaussian").T
    Y = target.check(S @ target.A)
    if iterations == 0:
        return Y
    it = BlockKrylov(target, target.times(basis_of(Y.mH)), min(len(Y), *target.shape))
    while it.steps < iterations - 1 and not it.exact:
        it.step()
    return it.core @ it.right.vectors.mH


def by_pivoting(
    target: MatrixAccess,
    budget: Budget,
    oversample: int | None = None,
    sketch: str | Sketch = "sparse_sign",
    iterations: int = 1,
) -> ColumnFit:
    """Pivot greedily on a sketch of the rows (Liberty et al., 2007), doubled until tol is met."""
    rank = budget.rank if budget.tol is None else min(budget.rank, _FIRST_RANK)
    most = budget.rank
    if isinstance(sketch, Sketch):
        if budget.tol is None and sketch.out_features < rank:
            raise ValueError(
                f"sketch has {sketch.out_features} rows, fewer than rank={rank}. Enlarge it."
            )
        rank = most = min(most, sketch.out_features)
    while True:
        # The last pivot is judged on the rows that the others leave, so they are as many again.
        size = rank + (rank + 10 if oversample is None else oversample)
        pivots = greedy_qr(_row_sketch(target, size, sketch, iterations), rank).pivots
        fit = fit_columns(target, padded(pivots, rank, target.shape[1]), budget)
        if budget.met(fit.error) or rank == most or len(pivots) < rank:
            return fit
        rank = min(most, 2 * rank)


def draw_distinct(target: MatrixAccess, weights: Tensor, count: int) -> Tensor:
    """Indices drawn by weight without replacement (Efraimidis and Spirakis, 2006).

    Those of zero weight come only after all others.
    """
    waits = -torch.log1p(-target.rng.uniform(weights.shape, target.device))
    weights = in_double(weights)
    order = torch.where(weights > 0, waits / weights, torch.inf).argsort(stable=True)
    return order[:count].to(target.device)


def leading_vectors(target: MatrixAccess, rank: int) -> tuple[Tensor, Tensor]:
    """Rough U and Vh, without the directions that are only rounding noise."""
    U, S, Vh = decompose(target, Budget("svd", rank), _ROUGH_SVD).triplets
    count = max(1, int((10 * target.precision * S[0] < S).sum()))
    return U[:, :count], Vh[:count]


def by_leverage(target: MatrixAccess, budget: Budget, rank: int) -> ColumnFit:
    """Draw by the leverage scores of rank ``rank`` (Drineas, Mahoney and Muthukrishnan, 2008)."""
    scores = squares(leading_vectors(target, rank)[1]).sum(0)
    return fit_columns(target, draw_distinct(target, scores, budget.rank), budget)


def by_residuals(target: MatrixAccess, budget: Budget, passes: int) -> ColumnFit:
    """Draw in rounds, by what the earlier rounds leave (Deshpande and Vempala, 2006)."""
    state, k = ColumnElimination(target), budget.rank
    while (missing := k - len(state.pivots)) and (left := int(state.weights.count_nonzero())):
        index = draw_distinct(target, state.weights, min(left, math.ceil(missing / passes)))
        state.eliminate(index.to(state.weights.device), state.weights.new_zeros(len(index)), k)
        passes = max(1, passes - 1)
    return fit_columns(target, padded(state.pivots, k, target.shape[1]), budget)


def in_two_stages(target: MatrixAccess, budget: Budget, trials: int) -> ColumnFit:
    """Draw about k log k columns by leverage and pivot among them; keep the best of some trials.

    After Boutsidis, Mahoney and Drineas (2009).
    """
    k, Vh = budget.rank, leading_vectors(target, budget.rank)[1]
    scores = squares(Vh).sum(0)

    def trial() -> ColumnFit:
        count = math.ceil(k * max(4, 2 * math.log(k)))
        while True:
            drawn, repeats = target.rng.choice(scores, count).unique(return_counts=True)
            pivots = greedy_qr(Vh[:, drawn] * (repeats / scores[drawn]).sqrt(), k).pivots
            if len(pivots) == len(Vh):
                return fit_columns(target, padded(drawn[pivots], k, len(scores)), budget)
            count *= 2

    return min((trial() for _ in range(trials)), key=lambda fit: fit.error)
