"""The inverse of A*A from a sketch, without its bias."""

from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.solvers.householder import Householder
from torch_randnla.solvers.sketching import Sketcher, noise_cutoff, safe_size
from torch_randnla.solvers.tall import TallMatrix, check_entries

# The bias of other families depends on the direction, or on the share of the rows that they keep.
_FAMILIES = ("sparse_sign", "gaussian", "rademacher", "less")
_BISECTIONS = 40  # Twelve digits.


def _unshifted(M: Tensor, size: int | None, cutoff: float) -> Tensor:
    factor, n = Householder(M, cutoff).factor, M.shape[1]
    if factor.rank < n:
        raise ValueError(
            f"A*A has no inverse: the numerical rank is {factor.rank} of {n}. Pass ridge=."
        )
    P = factor.to_dense(M.dtype)
    return P @ P.mH * (1 if size is None else (size - n - 1) / size)


def _inflation(squares: Tensor, size: int, ridge: float) -> float:
    """γ = size/(size - d), where d = Σ γσ²/(γσ² + ridge) is the effective dimension."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        inverse = (low + high) / 2
        dimension = float((squares / (squares + inverse * ridge)).sum())
        low, high = (inverse, high) if inverse < 1 - dimension / size else (low, inverse)
    if high * size < 1:
        raise ValueError(
            f"sketch_size={size} is below the effective dimension of A at ridge={ridge:g}, so the "
            "bias cannot be removed. Raise sketch_size or ridge."
        )
    return 1 / high


def _shifted(M: Tensor, size: int | None, ridge: float) -> Tensor:
    n = M.shape[1]
    _, sigma, Vh = torch.linalg.svd(M, full_matrices=len(M) < n)
    squares = torch.nn.functional.pad(in_double(sigma).square(), (0, n - len(sigma)))
    gamma = 1.0 if size is None else _inflation(squares, size, ridge)
    return (Vh.mH / cast_like(gamma * squares + ridge, sigma)) @ Vh


@full_precision
@torch.no_grad()
def sketched_inverse(
    A: MatrixLike,
    sketch_size: int | None = None,
    *,
    ridge: float = 0.0,
    sketch: Literal["sparse_sign", "gaussian", "rademacher", "less"] = "sparse_sign",
    average: int = 1,
    seed: Seed = None,
) -> Tensor:
    """A nearly unbiased estimate of the n×n matrix (A*A + ridge·I)⁻¹, which carries no gradient.

    (SA)*SA is unbiased, but its inverse is too large, and no averaging helps. Scaling it first
    (Dereziński, Liao, Dobriban and Mahoney, 2021) removes the bias: exactly for a Gaussian sketch
    of real data without a ridge, and otherwise nearly. A quadratic form of the estimate has a
    relative standard error of about √(2/((sketch_size - n)·average)).

    Args:
        A: An m×n matrix or operator.
        sketch_size: The rows of a sketch: at least n + 4, or with a ridge, more than the effective
            dimension. By default 12n or so. From m on, the result is exact.
        ridge: The nonnegative shift. Default: 0.0.
        sketch: "sparse_sign", "gaussian", "rademacher" or "less". Default: ``"sparse_sign"``.
        average: Over how many independent sketches to average. Default: 1.
        seed: The source of randomness. Default: drawn from torch's global generator.

    Returns:
        The n×n estimate.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.full((4000, 1), 0.005)  # A'A is 0.1
        >>> round(rla.sketched_inverse(A, 1000, average=20, seed=0).item())
        10
    """
    check_choice("sketch", sketch, _FAMILIES)
    T, ridge = TallMatrix(as_operator(A)), check_real("ridge", ridge)
    (m, n), count = T.shape, check_int("average", average)
    if n == 0 or m < (1 if ridge else n):
        raise ValueError(f"A of shape {T.shape} has too few rows or no columns. Is it transposed?")
    least = 1 if ridge else min(n + 4, m)
    size = safe_size(n) if sketch_size is None else check_int("sketch_size", sketch_size, least)
    sketcher = Sketcher(T, sketch, size, Stream(seed))
    rows, count = (size, count) if size < m else (None, 1)
    check_fits("The inverse", (n, n), T.dtype, T.device, "Use rla.solve for its products.")
    total = torch.zeros(n, n, dtype=T.dtype, device=T.device)
    for _ in range(count):
        check_entries(M := T.sketched(sketcher.draw()))
        total += _shifted(M, rows, ridge) if ridge else _unshifted(M, rows, noise_cutoff(T, size))
    return total / count
