"""Cheap estimates of the extreme singular values of a triangular factor."""

import math

import torch
from torch import Tensor

_PROBES = 4  # One vector alone can be nearly orthogonal to the one that is sought.


def _probes(R: Tensor) -> Tensor:
    # sin(j²) is as good as random here, and draws nothing from anybody's generator.
    j = torch.arange(1, len(R) * _PROBES + 1, dtype=R.dtype.to_real(), device=R.device)
    return j.square_().sin_().view(-1, _PROBES).to(R.dtype)


def inverse_iteration(R: Tensor) -> tuple[Tensor, Tensor]:
    """Y = R* Z, whose columns lean towards the least right and left singular vectors."""
    Y = torch.linalg.solve_triangular(R, _probes(R), upper=True)
    return Y, torch.linalg.solve_triangular(R.mH, Y, upper=False)


def least_singular_value(R: Tensor) -> float:
    """An estimate from above, for an upper triangle of moderate norm."""
    Y, Z = inverse_iteration(R)
    ratio = float(torch.linalg.vector_norm(Y) / torch.linalg.vector_norm(Z))
    return ratio if math.isfinite(ratio) else 0.0


def largest_singular_value(R: Tensor) -> float:
    """An estimate from below, by the power method, for a nonzero matrix of moderate norm."""
    Y = R @ (R.mH @ (R @ _probes(R)))
    return float(torch.linalg.vector_norm(R.mH @ Y) / torch.linalg.vector_norm(Y))
