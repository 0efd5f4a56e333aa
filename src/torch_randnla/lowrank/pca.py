"""Principal components, with the mean removed inside the products."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.blocks import CORE_CACHE, block_step
from torch_randnla.core.checks import check_finite
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import RunningSum, cast_like, eps, full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.norms import length, squares
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget
from torch_randnla.lowrank.results import PCAResult
from torch_randnla.lowrank.start import starts_for
from torch_randnla.lowrank.svd import assemble, checked_settings, decompose_all
from torch_randnla.lowrank.svd_methods import prefers_direct
from torch_randnla.lowrank.triplets import is_tracked
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.stored import DenseOperator, SparseOperator

# Subtracting the mean after a product loses as many digits as the data exceed their spread.
_LARGEST_OFFSET = 8
# An operator cannot be centred beforehand. Its result is doubted once rounding is this share.
_LARGEST_NOISE = 1e-4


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


def _mean(data: MatrixAccess) -> Tensor:
    mean = cast_like(column_sums(data.A) / data.shape[0], data)
    check_finite("X", mean)
    return mean


def _implicitly_centred(data: MatrixAccess, mean: Tensor) -> tuple[MatrixAccess, float]:
    """The data less their mean, and how many times the mean exceeds their spread."""
    implicit = MatrixAccess(_Centred(data.A, mean.detach()), data.rng, "X")
    with torch.no_grad():
        if data.stored:
            implicit.column_norms = _centred_norms(data, mean)
        spread = length(implicit.column_norms)
    size = length(mean) * data.shape[0] ** 0.5
    implicit.norm = spread if data.stored else None
    implicit.precision *= 1 + (size / spread if spread else 0)
    return implicit, size / spread if spread else math.inf if size else 0.0


def _less_offsets(X: SparseOperator, offsets: Tensor) -> SparseOperator:
    """X less a row vector, whose nonzeros fill their columns."""
    stored, filled = X.tensor.detach().to_sparse_coo().coalesce(), offsets.nonzero()[:, 0]
    rows = torch.arange(X.shape[0], device=X.device)
    index = torch.cat((stored.indices(), torch.cartesian_prod(rows, filled).T), dim=1)
    values = torch.cat((stored.values(), -offsets[filled].repeat(len(rows))))
    whole = torch.sparse_coo_tensor(index, values, X.shape, check_invariants=False)
    return SparseOperator(whole.coalesce())


def _centred(data: MatrixAccess, direct: bool) -> tuple[MatrixAccess, Tensor, float]:
    """The centred data, the mean, and how far what products still subtract exceeds the spread."""
    (m, n), dense, tracked = data.shape, data.dense, is_tracked(data.dense)
    with torch.set_grad_enabled(tracked):
        mean = _mean(data)
    implicit, offset = _implicitly_centred(data, mean)
    if dense is not None and (direct or tracked or offset > _LARGEST_OFFSET):
        check_fits("A centred copy of X", (m, n), data.dtype, data.device, "Centre X in place.")
        with torch.set_grad_enabled(tracked):
            copy = dense - mean
            # Twice: the rounding error of a large mean can exceed the spread.
            rest = _mean(MatrixAccess(as_operator(copy), data.rng, "X"))
            return MatrixAccess(as_operator(copy.sub_(rest)), data.rng, "X"), mean + rest, 0.0
    if isinstance(data.A, SparseOperator) and offset > _LARGEST_OFFSET:
        # A column whose mean exceeds its standard deviation is more than half full already.
        offsets = mean * (mean.abs() * m**0.5 > implicit.column_norms.to(mean.real))
        data = MatrixAccess(_less_offsets(data.A, offsets), data.rng, "X")
        return _implicitly_centred(data, _mean(data))[0], mean, 0.0
    return implicit, mean, offset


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

    The mean is subtracted inside the products (Halko, Martinsson, Shkolnisky and Tygert, 2011), so
    sparse data stay sparse. If it so exceeds the spread that this would cost accuracy, it is first
    taken from a copy of dense data, or from the columns of sparse data that are mostly full. Dense
    data are also copied for a gradient and for a full SVD.

    Args:
        X: Any kind of matrix, with one sample a row.
        rank: The number of components; with ``tol``, the most that are allowed. One of the two must
            be given. Default: None.
        tol: The relative Frobenius error to reach: tol² is the share of variance left unexplained.
            Default: none, so that ``rank`` decides.
        center: Whether to remove the mean. Default: True.
        seed: The source of randomness. Default: drawn from torch's global generator.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.
        **options: ``method``, ``rtol`` and the other arguments of `svd`, with its defaults.

    Returns:
        ``(U, S, Vh)``, with ``.mean``, ``.explained_variance``, ``.transform`` and more.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> X = torch.tensor([[1.0, 7.0], [2.0, 7.0], [3.0, 7.0]])
        >>> round(rla.pca(X, 1, seed=0).explained_variance.item(), 4)
        1.0
    """
    target = MatrixAccess(as_operator(X), Stream(seed), "X")
    budget = Budget.of("pca", target.shape, rank, tol)
    tracked = target.dtype if is_tracked(target.dense) else None
    start = options.pop("start", None)
    settings = checked_settings(budget, target.shape[1], tracked, **options)
    mean = torch.zeros(target.shape[1], dtype=target.dtype, device=target.device)
    offset = 0.0
    if center:
        target, mean, offset = _centred(target, prefers_direct(target.shape, budget, settings))
    outcomes = decompose_all([target], budget, settings, progress, starts_for([target], start))
    found = assemble(outcomes, (), budget, settings)
    if offset * eps(target.dtype) > _LARGEST_NOISE:
        warn_unconverged(
            f"The mean of X is {offset:.2g} times its spread, which products in {target.dtype} "
            "cannot resolve. Subtract a rough mean inside the operator, or use float64."
        )
        found = dataclasses.replace(found, converged=False)
    return PCAResult(**vars(found), mean=mean)
