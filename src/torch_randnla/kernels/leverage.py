"""Ridge leverage scores: how much each point matters to a regularized kernel method."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_finite, check_int, check_real
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import (
    cast_like,
    double_device,
    eps,
    full_precision,
    in_double,
    to_device,
)
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, Stream
from torch_randnla.kernels.dense import kernel_cholesky
from torch_randnla.kernels.matrix import check_symmetric
from torch_randnla.kernels.points import block_rows
from torch_randnla.linalg.cholesky import whiten
from torch_randnla.lowrank.nystrom import checked_diagonal
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.operators.entries import EntryOperator, entries_of

_CALLER = "ridge_leverage_scores"
_EXACT_UP_TO = 2048  # Up to here, one Cholesky factor is cheaper than the recursion.
_FIRST_LEVEL = 128  # So few points are taken whole.
# With fewer samples than this for each effective dimension, the scores come out too high.
_LEAST_OVERSAMPLING = 2.0


def _factor(K: EntryOperator, index: Tensor, shifts: Tensor | float) -> Tensor:
    """The Cholesky factor of K[index, index] + diag(shifts)."""
    remedy = 'Use method="recursive", with a lower max_samples.'
    check_fits(_CALLER, (3, len(index), len(index)), torch.float64, K.device, remedy)
    block = K.entries(index, index).to(double_device(K.device), copy=True).double()
    check_finite("K", block)
    check_symmetric("K", block)
    block.diagonal().add_(shifts)
    return kernel_cholesky(block, eps(torch.float64))


def _inverse_diagonal(L: Tensor) -> Tensor:
    return torch.cholesky_inverse(L).diagonal()


def _exact(K: EntryOperator, index: Tensor, ridge: float) -> Tensor:
    return (1 - ridge * _inverse_diagonal(_factor(K, index, ridge))).clamp_(0, 1)


def _estimate(
    K: EntryOperator, diagonal: Tensor, index: Tensor, sample: Tensor, chances: Tensor, ridge: float
) -> Tensor:
    """The scores of the points ``index``, from those at the positions ``sample`` among them.

    A score is t/(1 + t), where t = φ'(C + ridge·I)⁻¹φ for the point's feature vector φ and the
    covariance C of all other points. The sample, weighted by 1/``chances``, stands in for C.
    """
    chosen, shifts = index[to_device(sample, K.device)], ridge * chances
    L = _factor(K, chosen, shifts)
    left = in_double(diagonal[index])
    step = block_rows(len(chosen))
    for rows, part in zip(index.split(step), left.split(step), strict=True):
        features = whiten(in_double(K.entries(rows, chosen)), L)
        part -= torch.linalg.vecdot(features, features)
    # A sampled point is left out of its own estimate, where its weight would count against it.
    left[sample] = 1 / _inverse_diagonal(L) - shifts
    check_finite("K", left)
    return left.clamp_(min=0) / (left + ridge)


def recursive_scores(
    K: EntryOperator,
    ridge: float,
    oversampling: float,
    max_samples: int,
    rng: Stream,
    advance: Callable[[int], object] = lambda _: None,
) -> Tensor:
    """Estimate the scores of a random half, sample by them, and so estimate those of the whole."""
    n, diagonal = K.shape[0], checked_diagonal(_CALLER, K.diagonal(), eps(K.dtype))
    order, sizes = rng.permutation(n, K.device), [n]
    while sizes[0] > min(_FIRST_LEVEL, max_samples):
        sizes.insert(0, (sizes[0] + 1) // 2)
    scores = _exact(K, order[: sizes[0]], ridge)
    # The last round draws from all the points, so that it estimates their covariance, not half's.
    for size in [*sizes[1:], n]:
        chances = _chances(scores, oversampling, max_samples)
        kept = rng.uniform(chances.shape, K.device) < chances
        if not kept.any():
            kept[0], chances[0] = True, 1.0
        sample = kept.nonzero()[:, 0]
        scores = _estimate(K, diagonal, order[:size], sample, chances[sample], ridge)
        advance(1)
    return scores[order.argsort().to(scores.device)]


def _chances(scores: Tensor, oversampling: float, max_samples: int) -> Tensor:
    # A few samples for each dimension are too few when there are only a few dimensions.
    total = max(float(scores.sum()), torch.finfo(torch.float32).tiny)
    chances = (scores * max(oversampling, _FIRST_LEVEL / total)).clamp_(max=1)
    return chances * min(1.0, max_samples / max(float(chances.sum()), 1.0))


@full_precision
@torch.no_grad()
def ridge_leverage_scores(
    K: MatrixLike,
    ridge: float,
    method: Literal["auto", "exact", "recursive"] = "auto",
    *,
    oversampling: float = 8.0,
    max_samples: int = 4096,
    seed: Seed = None,
    progress: bool | None = None,
) -> Tensor:
    """The diagonal of K (K + ridge·I)⁻¹ (Alaoui and Mahoney, 2015). Not differentiable.

    The scores lie between 0 and 1, and their sum is the effective dimension of K at this ridge.

    Args:
        K: A real positive semidefinite matrix whose entries can be read, such as a `KernelMatrix`.
        ridge: A positive number.
        method: "exact" factors the whole matrix. "recursive" estimates each score to a small factor
            from a sample of columns, found by halving (Musco and Musco, 2017), in time linear in
            the number of points. "auto" is exact up to 2,048 points. Default: ``"auto"``.
        oversampling: How many columns "recursive" samples for each effective dimension. Default:
            8.0.
        max_samples: The most columns that it samples, on average. If that leaves fewer than two for
            each effective dimension, the scores are too high, and a warning says so. Default: 4096.
        seed: The source of randomness. Default: drawn from torch's global generator.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        A tensor with a score for each point.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rla.kernels.ridge_leverage_scores(3 * torch.eye(2), ridge=1.0).tolist()
        [0.75, 0.75]
    """
    entries = entries_of(as_square(K, _CALLER))
    if entries is None or entries.dtype.is_complex:
        raise TypeError("K must be a real matrix whose entries can be read, like a KernelMatrix.")
    n = check_int("The size of K", entries.shape[0])
    ridge = check_real("ridge", ridge, strict=True)
    check_choice("method", method, ("auto", "exact", "recursive"))
    oversampling = check_real("oversampling", oversampling, 1)
    max_samples = check_int("max_samples", max_samples)
    if method == "exact" or (method == "auto" and n <= _EXACT_UP_TO):
        scores = _exact(entries, torch.arange(n, device=entries.device), ridge)
    else:
        with progress_bar(progress, _CALLER, unit="level") as advance:
            rng = Stream(seed)
            scores = recursive_scores(entries, ridge, oversampling, max_samples, rng, advance)
        if max_samples < float((_LEAST_OVERSAMPLING * scores).clamp(max=1).sum()):
            warn_unconverged(
                f"The scores add up to {float(scores.sum()):.0f}, too many dimensions for "
                f"max_samples={max_samples}, so they are overestimates. Raise that or the ridge."
            )
    noise = eps(entries.dtype) * float(entries.diagonal().max())
    if ridge < 10 * noise:
        warn_unconverged(
            f"ridge={ridge:.2g} is lost in the rounding errors of K's entries, about {noise:.1g}, "
            "which then decide the scores. Raise it, or use float64."
        )
    return cast_like(scores, entries)
