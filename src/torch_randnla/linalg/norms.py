"""Inner products and lengths, at any scale of the entries."""

import math

import torch
from torch import Tensor

from torch_randnla.core.precision import in_double


def squares(X: Tensor) -> Tensor:
    return X.real.square() + X.imag.square() if X.is_complex() else X.square()


def column_dots(X: Tensor, Y: Tensor) -> Tensor:
    """x* y for each pair of columns."""
    return torch.linalg.vecdot(X, Y, dim=-2)


def column_norms(X: Tensor) -> Tensor:
    """The length of each column of a matrix, even where its square would overflow or vanish."""
    if X.numel() == 0:
        return column_dots(X, X).real
    limits = torch.finfo(X.dtype)
    # An accelerator makes the two further passes sooner than it answers whether they are needed.
    if X.is_cpu:
        norms = column_dots(X, X).real.sqrt()
        least, most = norms.aminmax()
        if least.item() > limits.tiny**0.5 / limits.eps and most.item() < math.inf:
            return norms
    largest = X.detach().abs().amax(dim=0).clamp_min(limits.tiny)
    scaled = X / largest
    return column_dots(scaled, scaled).real.sqrt() * largest


def nonzero_or_one(x: Tensor) -> Tensor:
    """``x`` as a divisor of something that is zero wherever ``x`` is."""
    return torch.where(x == 0, 1, x)


def length(x: Tensor) -> float:
    """The Frobenius norm of a small tensor, at any scale."""
    return float(column_norms(in_double(x.detach()).reshape(-1, 1)))
