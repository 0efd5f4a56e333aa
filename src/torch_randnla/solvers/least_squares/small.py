"""The shortcut for small or nearly square systems of full rank, whose cost is mostly fixed."""

import math
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torch_randnla.backends.small_fit import small_fit
from torch_randnla.compat import is_followed
from torch_randnla.solvers.factors import noise_level, worst_noise
from torch_randnla.solvers.least_squares.methods import suits_householder
from torch_randnla.solvers.results import LeastSquaresSolution

_PLAIN = (Tensor, torch.nn.Parameter)
# Up to this much work, the kernel beats the Gram matrix and its refinement.
_MOST_WORK = 3e7
# The estimate of the condition number can be too low by about this factor.
_MARGIN = 10


def _suits_kernel(x: Any) -> TypeGuard[Tensor]:
    """Whether ``x`` is an ordinary real tensor on the CPU that autograd does not follow."""
    if type(x) not in _PLAIN:
        return False
    return x.is_cpu and x.layout == torch.strided and not x.is_complex() and not is_followed(x)


def solve_small(A: Tensor | None, b: Tensor | None) -> LeastSquaresSolution | None:
    """What "direct" gives for a matrix or a stack of them, or None if a kernel cannot take it."""
    if not (_suits_kernel(A) and _suits_kernel(b) and A.dtype in (torch.float32, torch.float64)):
        return None
    shape, dtype, axes = A.shape, A.dtype, A.ndim
    if axes not in (2, 3) or b.ndim > axes or b.shape[: axes - 1] != shape[:-1]:
        return None
    n, m = sorted(shape[-2:])
    if not (n and b.numel() and (m * n * (n + 30) < _MOST_WORK or suits_householder(m, n))):
        return None
    b = b if b.dtype == dtype else b.to(dtype)
    noise = max(_MARGIN * noise_level(dtype, m), worst_noise(dtype, m))
    X, residual, error = small_fit(A, b, 1 / noise)
    if not math.isfinite((error if error.numel() == 1 else error.sum()).item()):
        return None
    rank = n if axes == 2 else torch.full(shape[:1], n, device=A.device)
    return LeastSquaresSolution(X, 0, True, residual, error, rank, "direct")
