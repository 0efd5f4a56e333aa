"""The shift-invariant kernels as functions of the distance."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like, in_double

MAX_SMOOTHNESS = 30.0


def decay(t: Tensor, rate: float = 1.0) -> Tensor:
    """exp(-rate·t), flushed to zero below the square root of the smallest normal number.

    Subnormal numbers slow the exponential, and every later product, by orders of magnitude.
    It may overwrite ``t``.
    """
    cutoff = -math.log(torch.finfo(t.dtype).tiny) / 2
    floor = math.exp(1 - cutoff)
    if t.requires_grad:
        return torch.threshold((t * -rate).clamp(min=-cutoff).exp(), floor, 0.0)
    return torch.threshold_(t.mul_(-rate).clamp_(-cutoff, 0).exp_(), floor, 0.0)


def safe_sqrt(squares: Tensor) -> Tensor:
    """The square root, with a zero subgradient where two points coincide."""
    if not squares.requires_grad:
        return squares.clamp(min=0).sqrt_()
    apart = squares > 0
    return torch.where(apart, squares, 1.0).sqrt() * apart


def matern(squares: Tensor, nu: float) -> Tensor:
    """The Matérn function of smoothness ``nu`` at these squared distances."""
    if nu == 0.5:
        return decay(safe_sqrt(squares.clamp(max=1e6)))
    # Every profile has vanished long before the upper limit, and no power of it overflows.
    s = (2 * nu * squares).clamp(max=1e6)
    if nu not in (1.5, 2.5):
        return cast_like(_Bessel.apply(in_double(s), nu) / _bessel_limit(nu), squares)
    r = safe_sqrt(s)
    values = (1 + r if nu == 1.5 else 1 + r + s / 3) * decay(r)
    if squares.requires_grad:
        # The Taylor polynomial carries the curvature at zero, which the square root loses.
        return torch.where(s > 0, values, 1 - s / (4 * (nu - 1)))
    return values


def _bessel_limit(nu: float) -> float:
    return float(2 ** (nu - 1) * math.gamma(nu)) if nu > 0 else 0.0


class _Bessel(torch.autograd.Function):
    """g(s, ν) = r^ν K_ν(r) at r = √s, in float64. Its derivative in s is -g(s, ν - 1) / 2."""

    @staticmethod
    def forward(ctx: Any, s: Tensor, nu: float) -> Tensor:
        from scipy.special import kv

        ctx.save_for_backward(s)
        ctx.nu = nu
        r = s.clamp(min=0).sqrt()
        values = r**nu * torch.as_tensor(kv(nu, r.numpy(force=True)), device=s.device)
        return torch.where(values.isfinite(), values, _bessel_limit(nu))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return -0.5 * grad * _Bessel.apply(ctx.saved_tensors[0], ctx.nu - 1), None
