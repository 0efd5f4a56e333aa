"""An unbiased estimate of a matrix product from a sample of its terms."""

import math
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, full_precision, to_device
from torch_randnla.core.random import Seed, Stream
from torch_randnla.estimators.sampled.sample_counts import bernstein_samples
from torch_randnla.estimators.sampled.sampled_matrix import (
    SampledMatrix,
    checked_budget,
    sampled,
    spectral_norm,
    stored_matrix,
    tensor_of,
)
from torch_randnla.linalg.norms import length, nonzero_or_one
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.convert import MatrixLike
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import Rademacher, SparseSign, as_sketch


def _product_samples(
    A: MatrixAccess, Bt: MatrixAccess, p: Tensor, rtol: float, failure: float
) -> int:
    """Bernstein's count for the terms aⱼbⱼ/pⱼ, with both factors scaled to unit norm."""
    norms = spectral_norm(A), spectral_norm(Bt)
    a, b = A.column_norms / norms[0], Bt.column_norms / norms[1]
    inverse = torch.where(p > 0, 1 / p, 0)
    left = spectral_norm(A, b * inverse.sqrt()) / norms[0]
    right = spectral_norm(Bt, a * inverse.sqrt()) / norms[1]
    shape, bound = (A.shape[0], Bt.shape[0]), float((a * b * inverse).max())
    return bernstein_samples(shape, max(left, right) ** 2, bound, rtol, failure=failure)


def _sum_of_terms(A: MatrixAccess, Bt: MatrixAccess, index: Tensor, weights: Tensor) -> Tensor:
    """Σ weightsⱼ·A[:, j]·B[j], in which a sparse factor stays sparse."""
    index = to_device(index, A.device)
    C, Rt = (tensor_of(X).index_select(1, index).to(X.dtype) for X in (A, Bt))
    return ((C * cast_like(weights, A)) @ Rt.t()).to_dense()


@full_precision
@torch.no_grad()
def sampled_matmul(
    A: MatrixLike,
    B: MatrixLike,
    samples: int | None = None,
    *,
    rtol: float | None = None,
    failure: float = 0.05,
    method: Literal["optimal", "uniform", "sketch"] = "optimal",
    sketch: str | Sketch = "sparse_sign",
    seed: Seed = None,
) -> SampledMatrix:
    """Estimate AB from a few of the terms A[:, j]·B[j] (Drineas, Kannan and Mahoney, 2006).

    The error is about ‖A‖_F‖B‖_F/√samples, so a product that cancels gets no relative accuracy.
    Not differentiable.

    Args:
        A: A dense or sparse m×d matrix.
        B: A d×n matrix, or a vector.
        samples: The inner dimension of the product that is computed. From d on, it is exact.
            Default: as many as ``rtol`` needs.
        rtol: In place of ``samples``, take as many as the matrix Bernstein inequality needs for a
            spectral error of at most rtol·‖A‖‖B‖. Finding the count costs a few dozen thin products
            with A and B, so reuse ``.samples`` for similar matrices. Default: 0.1.
        failure: The accepted chance of missing ``rtol``. Default: 0.05.
        method: "optimal" draws in proportion to ‖A[:, j]‖‖B[j]‖, which has the least variance.
            "uniform" draws blindly. "sketch" computes (AS*)(SB), and needs ``samples``. Default:
            ``"optimal"``.
        sketch: The family of S, or an instance, which then sets ``samples``. Default:
            ``"sparse_sign"``.
        seed: The source of randomness. Default: drawn from torch's global generator.

    Returns:
        The estimate, with an ``.error`` whose square is unbiased. For "sketch" that holds for real
        data and the Gaussian and sign families, and roughly otherwise.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.ones(1, 1000)
        >>> round(rla.sampled_matmul(A, A.T, 10, seed=0).value.item())
        1000
    """
    check_choice("method", method, ("optimal", "uniform", "sketch"))
    samples, rtol, failure = checked_budget("samples", samples, rtol, failure)
    if (vector := as_tensor(B)) is not None and vector.ndim == 1:
        B = vector.to_dense()[:, None]
    rng = Stream(seed)
    dtype = torch.promote_types(stored_matrix("A", A, rng).dtype, stored_matrix("B", B, rng).dtype)
    left, right = stored_matrix("A", A, rng, dtype), stored_matrix("B", B, rng, dtype)
    if left.shape[1] != right.shape[0]:
        raise ValueError(f"Cannot multiply A of shape {left.shape} by B of shape {right.shape}.")
    shape = (left.shape[0], right.shape[1])
    check_fits("The product", shape, dtype, left.device, "Multiply by fewer columns at a time.")
    if method == "sketch":
        value, error, samples = _by_sketching(left, right, samples, sketch)
    else:
        value, error, samples = _by_sampling(left, right.T, method, samples, rtol, failure)
    if not math.isfinite(error + length(value)):
        raise ValueError(f"The product of A and B overflows {dtype}. Scale them down.")
    return sampled(
        value[:, 0] if vector is not None and vector.ndim == 1 else value, error, samples
    )


def _by_sampling(
    A: MatrixAccess, Bt: MatrixAccess, method: str, samples: int | None, rtol: float, failure: float
) -> tuple[Tensor, float, int]:
    d, sizes = A.shape[1], A.column_norms * Bt.column_norms
    p = (
        sizes / nonzero_or_one(sizes.sum())
        if method == "optimal"
        else torch.full_like(sizes, 1 / d)
    )
    if samples is None and sizes.any():
        samples = _product_samples(A, Bt, p, rtol, failure)
    if samples is None or samples >= d or not sizes.any():
        return (tensor_of(A).to(A.dtype) @ tensor_of(Bt).to(A.dtype).t()).to_dense(), 0.0, d
    index, counts = A.rng.choice(p, samples).unique(return_counts=True)
    value = _sum_of_terms(A, Bt, index, counts / (samples * p[index]))
    # The mean squared error is (E‖term‖² - ‖AB‖²)/samples, and ‖value‖² exceeds ‖AB‖² by just that.
    moment = length(torch.where(p > 0, sizes / p.sqrt(), 0))
    share = 1.0 if samples == 1 else max(0.0, 1 - (length(value) / moment) ** 2) / (samples - 1)
    return value, moment * share**0.5, samples


def _by_sketching(
    A: MatrixAccess, B: MatrixAccess, samples: int | None, sketch: str | Sketch
) -> tuple[Tensor, float, int]:
    if isinstance(sketch, Sketch):
        samples = sketch.out_features
    elif samples is None:
        raise ValueError('method="sketch" needs samples=. Use method="optimal" with rtol.')
    elif samples >= A.shape[1]:
        return _by_sampling(A, B.T, "uniform", samples, 0.0, 0.0)
    S = as_sketch(sketch, A.shape[1], samples, A.rng.next_seed())
    a, b = A.column_norms, B.T.column_norms
    value, whole = S.H.__rmatmul__(A.A) @ (S @ B.A), length(a) * length(b)
    if whole == 0:
        return value, 0.0, samples
    # Columns of unit length reproduce each term's own square without error.
    own = 2 * (length(a * b) / whole) ** 2 if isinstance(S, SparseSign | Rademacher) else 0.0
    share = max(0.0, 1 + (length(value) / whole) ** 2 - own) / (samples + 1)
    return value, whole * share**0.5, samples
