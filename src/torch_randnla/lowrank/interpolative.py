"""The interpolative and CUR decompositions, and the selection of columns."""

from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.precision import cast_like, full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.basis import orthonormalize
from torch_randnla.linalg.norms import column_norms, length, nonzero_or_one, squares
from torch_randnla.linalg.tsqr import thin_svd
from torch_randnla.lowrank import selection
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget, check_rank
from torch_randnla.lowrank.pivoted_qr import greedy_qr
from torch_randnla.lowrank.selection import ColumnFit, draw_distinct, padded
from torch_randnla.lowrank.skeletons import ColumnID, CURResult, RowID, TwoSidedID
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.stored import SparseOperator
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import SketchName


def _stored_like(target: MatrixAccess, part: Tensor) -> Tensor:
    return part.to_sparse() if isinstance(target.A, SparseOperator) else part


def _quality(target: MatrixAccess, budget: Budget, error: float, rank: int) -> dict[str, Any]:
    value = torch.tensor(error, dtype=target.dtype.to_real(), device=target.device)
    return {"error": value, "converged": budget.verdict(error, rank)}


def _column_id(target: MatrixAccess, budget: Budget, fit: ColumnFit) -> ColumnID:
    quality = _quality(target, budget, fit.error, len(fit.index))
    return ColumnID(fit.index, fit.Z, _stored_like(target, fit.C), **quality)


def _interpolate_rows(fit: ColumnFit) -> tuple[Tensor, Tensor]:
    """As many rows as there are columns in C, and X with C = X·C[rows]."""
    (m, k), rows = fit.C.shape, fit.index[:0]
    X = fit.C.new_zeros(m, k)
    if used := fit.Q.shape[1]:
        # Pivoting on the basis, not on C, keeps Q[rows] well conditioned whatever the spectrum.
        rows = greedy_qr(fit.Q.T, used).pivots
        X[:, :used] = torch.linalg.solve(fit.Q[rows], fit.Q, left=False)
    rows = padded(rows, k, m)
    X[rows] = torch.eye(k, dtype=X.dtype, device=X.device)
    return rows, X


@full_precision
@torch.no_grad()
def interpolative(
    A: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    side: Literal["columns", "rows", "both"] = "columns",
    oversample: int | None = None,
    iterations: int = 1,
    sketch: SketchName | Sketch = "sparse_sign",
    seed: Seed = None,
) -> ColumnID | RowID | TwoSidedID:
    """Express a matrix through a few of its own columns, rows, or both.

    They are the pivots of a QR factorization of a small sketch (Liberty, Woolfe, Martinsson,
    Rokhlin and Tygert, 2007). The coefficients are then fitted to A itself, so that they are the
    best for those columns and the error is known. Not differentiable.

    Args:
        A: Any kind of matrix.
        rank: The number of columns or rows to keep. With ``tol`` it is the most that are allowed,
            and by default there is no limit.
        tol: The relative Frobenius error to reach. By default there is none, and ``rank`` is
            needed.
        side: "columns", the default, gives ``(columns, Z)`` with A ≈ A[:, columns] Z. "rows" gives
            ``(rows, X)`` with A ≈ X A[rows]. "both" gives ``(rows, columns, X, Z)`` with ``A ≈ X
            A[rows][:, columns] Z``, and has the error of "columns".
        oversample: The size of the sketch beyond the rank; rank + 10 by default.
        iterations: Krylov steps that sharpen the sketch, each a product with A and with A*. With
            one, the default, the pivots on a fast-falling spectrum are those of A itself; with
            none, the error there can be half as large again.
        sketch: The family of the sketch, "sparse_sign" by default, or an instance, which then sets
            its size.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Returns:
        The indices and coefficients that ``side`` describes. ``.skeleton`` holds the chosen entries
        of A, and ``.error`` the relative Frobenius error.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> columns, Z = rla.interpolative(A, 3, seed=0)
        >>> columns.tolist(), round(float((A - A[:, columns] @ Z).norm() / A.norm()), 3)
        ([0, 1, 2], 0.125)
    """
    target = MatrixAccess(as_operator(A), Stream(seed))
    budget = Budget.of("interpolative", target.shape, rank, tol)
    check_choice("side", side, ("columns", "rows", "both"))
    iterations = check_int("iterations", iterations, 0)
    if oversample is not None:
        oversample = check_int("oversample", oversample, 0)
    oriented = target.T if side == "rows" else target
    fit = selection.by_pivoting(oriented, budget, oversample, sketch, iterations)
    if side == "columns":
        return _column_id(target, budget, fit)
    quality = _quality(target, budget, fit.error, len(fit.index))
    if side == "rows":
        return RowID(fit.index, fit.Z.T, _stored_like(target, fit.C.T), **quality)
    rows, X = _interpolate_rows(fit)
    return TwoSidedID(rows, fit.index, X, fit.Z, fit.C[rows], **quality)


@full_precision
@torch.no_grad()
def select_columns(
    A: MatrixLike,
    k: int,
    *,
    method: Literal["qr", "leverage", "adaptive", "two_stage"] = "qr",
    rank: int | None = None,
    passes: int = 4,
    seed: Seed = None,
) -> ColumnID:
    """Choose exactly k distinct columns that span as much of a matrix as they can.

    Args:
        A: Any kind of matrix.
        k: The number of columns.
        method: "qr", the default, pivots on a sketch, as `interpolative` does; it is the fastest
            and usually the best. "leverage" draws by leverage scores (Drineas, Mahoney and
            Muthukrishnan, 2008). "adaptive" draws in rounds, by the squared lengths that the
            earlier rounds leave (Deshpande and Vempala, 2006). "two_stage" draws more than k by
            leverage and pivots among them (Boutsidis, Mahoney and Drineas, 2009).
        rank: The rank of the scores of "leverage"; k by default.
        passes: The rounds of "adaptive", or the trials of "two_stage", of which the best is kept; 4
            by default.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Returns:
        ``(columns, Z)``, where A[:, columns] Z is the projection of A on them. Not differentiable.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> rla.select_columns(A, 3, seed=0).columns.tolist()
        [0, 1, 2]
    """
    target = MatrixAccess(as_operator(A), Stream(seed))
    budget = Budget("select_columns", check_rank(k, target.shape, "k"))
    check_choice("method", method, ("qr", "leverage", "adaptive", "two_stage"))
    passes = check_int("passes", passes)
    if rank is not None and method != "leverage":
        raise ValueError(f'rank goes with method="leverage", not "{method}". Leave it out.')
    if method == "qr":
        fit = selection.by_pivoting(target, budget)
    elif method == "leverage":
        rank = budget.rank if rank is None else check_rank(rank, target.shape)
        fit = selection.by_leverage(target, budget, rank)
    elif method == "adaptive":
        fit = selection.by_residuals(target, budget, passes)
    else:
        fit = selection.in_two_stages(target, budget, passes)
    return _column_id(target, budget, fit)


def _pseudoinverse(C: Tensor, cutoff: float) -> tuple[Tensor, Tensor]:
    """An orthonormal Q and a small W with CW = Q, less what lies below ``cutoff``."""
    lengths = nonzero_or_one(column_norms(C))
    Q, S, Vh = thin_svd(C / lengths)
    count = int((cutoff * S[0] < S).sum())
    return Q[:, :count], in_double(Vh[:count].mH) / in_double(S[:count]) / in_double(lengths)[
        :, None
    ]


def _error(target: MatrixAccess, left: Tensor, right: Tensor) -> float:
    """‖A - left·right‖_F / ‖A‖_F."""
    if target.dense is not None:
        return length(target.residual_column_norms((left, right))) / (target.norm or 1.0)
    Q = orthonormalize(left)
    B = target.adjoint_times(Q).mH
    captured = torch.tensor([length(B)], dtype=torch.float64, device="cpu")
    outside = float(target.errors(Budget("cur", 1), captured, Q, B))
    inside = length(B - (Q.mH @ left) @ right) / (length(B) or 1.0)
    return (outside**2 + inside**2 * max(0.0, 1 - outside**2)) ** 0.5


def _link(target: MatrixAccess, C: Tensor, R: Tensor) -> tuple[Tensor, float]:
    """The core C⁺AR⁺, and the error of CUR as its factors are stored.

    The core is as large as the inverse of the smallest singular value that is kept, and so
    magnifies rounding. Dropping those below about √ε balances that against what is dropped.
    """
    cutoff = target.precision**0.5
    (Q, left), (P, right) = _pseudoinverse(C, cutoff), _pseudoinverse(R.mH, cutoff)
    U = cast_like(left @ in_double(Q.mH @ target.times(P)) @ right.mH, C)
    return U, _error(target, C @ U, R)


@full_precision
@torch.no_grad()
def cur(
    A: MatrixLike,
    rank: int,
    *,
    method: Literal["interpolative", "leverage", "length"] = "interpolative",
    oversample: int | None = None,
    seed: Seed = None,
) -> CURResult:
    """Approximate a matrix as CUR, where C holds some of its columns and R some of its rows.

    The core is the best one, C⁺AR⁺. Rounding limits the relative error to about √ε, so prefer
    `interpolative` for high accuracy. Not differentiable.

    Args:
        A: Any kind of matrix. If it is sparse, so are C and R.
        rank: The rank to compete with.
        method: "interpolative", the default, takes the rows and columns of the two-sided
            interpolative decomposition (Voronin and Martinsson, 2017). "leverage" draws them by
            leverage scores (Mahoney and Drineas, 2009), and "length" by squared length (Drineas,
            Kannan and Mahoney, 2006).
        oversample: How many rows and columns to take beyond the rank: by default none for
            "interpolative", and three times the rank for the methods that draw them.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Returns:
        ``(C, U, R)``, with their indices in ``.columns`` and ``.rows``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> C, U, R = found = rla.cur(A, 3, seed=0)
        >>> found.rows.tolist(), found.columns.tolist(), round(float(found.error), 3)
        ([0, 1, 2], [0, 1, 2], 0.125)
    """
    target = MatrixAccess(as_operator(A), Stream(seed))
    rank, transposed = check_rank(rank, target.shape), target.T
    check_choice("method", method, ("interpolative", "leverage", "length"))
    if oversample is None:
        oversample = 0 if method == "interpolative" else 3 * rank
    budget = Budget("cur", min(rank + check_int("oversample", oversample, 0), *target.shape))
    if method == "interpolative":
        fit = selection.by_pivoting(target, budget)
        rows, columns = _interpolate_rows(fit)[0], fit.index
    else:
        if method == "leverage":
            U, Vh = selection.leading_vectors(target, rank)
            weights = [squares(U).sum(1), squares(Vh).sum(0)]
        else:
            norms = (transposed.column_norms, target.column_norms)
            weights = [(x / nonzero_or_one(x.max())).square() for x in norms]
        rows, columns = (draw_distinct(target, w, budget.rank) for w in weights)
    C, R = target.columns(columns), transposed.columns(rows).T
    core, error = _link(target, C, R)
    C, R = _stored_like(target, C), _stored_like(target, R)
    return CURResult(C, core, R, rows, columns, **_quality(target, budget, error, budget.rank))
