"""The heavy-ball iteration (Polyak, 1964), which needs no inner products."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.krylov.cg import Monitor

# Momentum lets the error of a converging run rise for a while, but not this far or this long.
_MOST_GROWTH = 100.0
_PATIENCE = 8  # Momentum lets the error rise for a few steps.


@dataclass(frozen=True)
class HeavyBallResult:
    """The best iterate of each column, the error that was measured there, and the steps taken."""

    solution: Tensor
    error: Tensor
    iterations: int


def tuned(distortion: float, momentum: bool = True) -> tuple[float, float]:
    """The best step and momentum for eigenvalues between (1 + ε)⁻² and (1 - ε)⁻².

    The error then shrinks by ε a step, or by 2ε/(1 + ε²) without momentum.
    """
    square = distortion**2
    return ((1 - square) ** 2, square) if momentum else ((1 - square) ** 2 / (1 + square), 0.0)


@torch.no_grad()
def heavy_ball(
    descent: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    *,
    step: float,
    momentum: float,
    max_iterations: int,
    tolerance: float | Tensor = 0.0,
    monitor: Monitor | None = None,
) -> HeavyBallResult:
    """Iterate x ← x + step·d(x) + momentum·(x - previous x), each column on its own.

    ``descent`` returns d(X) and a measure of each column's error. A column stops when that meets
    the tolerance, grows, or stalls. Its best iterate is returned, so a step that is too long for
    the spectrum costs time but does no harm. ``monitor`` only watches.
    """
    X, move = start, torch.zeros_like(start)
    direction, least = descent(X)
    best, active, waited = X, least > tolerance, torch.zeros_like(least)
    iterations = 0
    while iterations < max_iterations and bool(active.any()):
        move = torch.where(active, step * direction + momentum * move, 0)
        X = X + move
        direction, error = descent(X)
        iterations += 1
        if monitor is not None:
            monitor(X, move)
        waited = torch.where(error < 0.98 * least, 0, waited + 1)
        best, least = torch.where(error < least, X, best), torch.fmin(error, least)
        active = active & (least > tolerance) & (error < _MOST_GROWTH * least)
        active &= waited < _PATIENCE
    return HeavyBallResult(best, least, iterations)
