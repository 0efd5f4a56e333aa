"""Principal components, with the mean removed inside the products."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.blocks import CORE_CACHE, block_step
from torch_randnla.core.checks import check_finite
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import RunningSum, cast_like, full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.norms import length, squares
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget
from torch_randnla.lowrank.results import PCAResult
from torch_randnla.lowrank.svd import assemble, checked_settings, decompose_all
from torch_randnla.lowrank.svd_methods import prefers_direct
from torch_randnla.lowrank.triplets import is_tracked
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.stored import DenseOperator, SparseOperator

# Subtracting the mean after a product loses as many digits as the data exceed their spread.
_LARGEST_OFFSET = 8


class _Centred(LinearOperator):
    def __init__(self, X: LinearOperator, mean: Tensor) -> None:
        super().__init__(X.shape, X.dtype, X.device)
        self.X, self.mean = X, mean

    def _matmat(self, V: Tensor) -> Tensor:
        return self.X @ V - self.mean @ V

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return self.X.H @ Y - torch.outer(self.mean.conj(), Y.sum(0))


def column_sums(X: LinearOperator) -> Tensor:
    """The sum of each column, in double precision."""
    if isinstance(X, DenseOperator):
        blocks = X.tensor.split(block_step(X.shape[0], CORE_CACHE, X.shape[1], X.device))
        return RunningSum.of(rows.sum(0, dtype=X.dtype) for rows in blocks)
    if isinstance(X, SparseOperator):
        values = in_double(X.tensor.values())
        return values.new_zeros(X.shape[1]).index_add_(0, X.tensor.col_indices(), values)
    return in_double(X.T @ torch.ones(X.shape[0], dtype=X.dtype, device=X.device))


def _centred_norms(data: MatrixAccess, mean: Tensor) -> Tensor:
    """The column norms of stored data less their mean, from sums that cannot cancel."""
    if isinstance(X := data.A, SparseOperator):
        scale, index = data.norm or 1.0, X.tensor.col_indices()
        centre = in_double(mean) / scale
        zeros = X.shape[0] - torch.bincount(index, minlength=X.shape[1])
        deviations = squares(in_double(X.tensor.values()) / scale - centre[index])
        return (zeros * squares(centre)).index_add_(0, index, deviations).sqrt() * scale
    return data.residual_column_norms((mean.new_ones(data.shape[0], 1), mean[None]))


def _centred(data: MatrixAccess, direct: bool) -> tuple[MatrixAccess, Tensor]:
    (m, n), dense, tracked = data.shape, data.dense, is_tracked(data.dense)
    with torch.set_grad_enabled(tracked):
        mean = cast_like(column_sums(data.A) / m, data)
    check_finite("X", mean)
    implicit = MatrixAccess(_Centred(data.A, mean.detach()), data.rng, "X")
    with torch.no_grad():
        if data.stored:
            implicit.column_norms = _centred_norms(data, mean)
        spread = length(implicit.column_norms)
    offset = length(mean) * m**0.5 / spread if spread else torch.inf
    if dense is not None and (direct or tracked or offset > _LARGEST_OFFSET):
        check_fits("A centred copy of X", (m, n), data.dtype, data.device, "Centre X in place.")
        with torch.set_grad_enabled(tracked):
            return MatrixAccess(as_operator(dense - mean), data.rng, "X"), mean
    implicit.norm = spread if data.stored else None
    implicit.precision *= 1 + (offset if spread else 0)
    return implicit, mean


@full_precision
def pca(
    X: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    center: bool = True,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> PCAResult:
    """The principal components of the rows of X: the SVD of X less its column means.

    Sparse data stay sparse. Dense data are copied only for a gradient, for a full SVD, or if the
    mean so exceeds the spread that subtracting it afterwards would cost accuracy.

    Args:
        X: Any kind of matrix, with one sample a row.
        rank: The number of components; with ``tol``, the most that are allowed.
        tol: The relative Frobenius error to reach: tol² is the share of variance left unexplained.
        center: Whether to remove the mean.
        seed: The source of randomness.
        progress: Whether to show a bar; by default on a terminal, after two seconds.
        options: ``method``, ``rtol`` and the other arguments of `svd`.

    Returns:
        ``(U, S, Vh)``, with ``.mean``, ``.explained_variance``, ``.transform`` and more.
    """
    target = MatrixAccess(as_operator(X), Stream(seed), "X")
    budget = Budget.of("pca", target.shape, rank, tol)
    tracked = target.dtype if is_tracked(target.dense) else None
    settings = checked_settings(budget, target.shape[1], tracked, **options)
    mean = torch.zeros(target.shape[1], dtype=target.dtype, device=target.device)
    if center:
        target, mean = _centred(target, prefers_direct(target.shape, budget, settings))
    found = assemble(decompose_all([target], budget, settings, progress), (), budget, settings)
    return PCAResult(**vars(found), mean=mean)
