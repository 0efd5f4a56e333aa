"""LSQR (Paige and Saunders, 1982): least squares by Golub-Kahan bidiagonalization."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_randnla.krylov.cg import BlockMap, Monitor, as_function
from torch_randnla.krylov.host import count_each
from torch_randnla.linalg.norms import column_norms, nonzero_or_one

Norms = Callable[[Tensor], Tensor]

_RISE = 30.0  # Well above the jitter of a converged iteration.


@dataclass(frozen=True)
class LSQRResult:
    """Where `bidiagonal_least_squares` stopped, with a column or an entry per system.

    Attributes:
        solution: The last iterate.
        residual: B - A solution, by recurrence.
        iterations: The number of pairs of block products.
        converged: Whether a tolerance was met.
    """

    solution: Tensor
    residual: Tensor
    iterations: int
    converged: Tensor


def _normalized(X: Tensor, measure: Norms = column_norms) -> tuple[Tensor, Tensor]:
    norms = measure(X)
    return X / nonzero_or_one(norms), norms


def _counted(lengths: Tensor, *masks: Tensor) -> list[int]:
    """How many entries are true in each mask, read together with a check of these lengths."""
    broken, *counts = count_each(~lengths.isfinite(), *masks)
    if broken:
        raise ValueError("LSQR met NaN or Inf. Check A and the preconditioner for such entries.")
    return counts


def _where(mask: Tensor, chosen: tuple[Tensor, ...], others: tuple[Tensor, ...]) -> Any:
    return tuple(torch.where(mask, x, y) for x, y in zip(chosen, others, strict=True))


@torch.no_grad()
def bidiagonal_least_squares(
    A: BlockMap,
    adjoint: BlockMap,
    B: Tensor,
    *,
    max_iterations: int,
    rtol: float = 0.0,
    residual_atol: float | Tensor = 0.0,
    normal_atol: float | Tensor = 0.0,
    noise: tuple[Tensor, Tensor] | None = None,
    monitor: Monitor | None = None,
    norms: Norms = column_norms,
) -> LSQRResult:
    """The least X that minimizes ‖A X - B‖, each column on its own, starting from zero.

    A column stops once ‖r‖ ≤ max(residual_atol, rtol·‖A‖‖x‖), which ends a consistent system, or
    ‖A* r‖ ≤ max(normal_atol, rtol·‖A‖‖r‖). Here ‖A‖ is estimated from below on the way. To
    precondition, pass the products with A P and its adjoint. ``monitor`` only watches.
    ``norms`` measures the columns of a block that has the rows of B, which other ranks may share.

    ``noise`` is the least and the most that rounding may add to A* r, for a unit r. If A has a null
    space, steps beyond that divide by singular values that are only rounding errors. So a column
    also stops at the least, and goes back to its best iterate if it diverges from below the most.
    """
    forward, backward = as_function(A), as_function(adjoint)
    U, residual = _normalized(B, norms)
    V, alpha = _normalized(backward(U))
    X, W, R = torch.zeros_like(V), V, B
    # The entry that the next rotation turns onto the diagonal of the bidiagonal's QR factor.
    pending, norm = alpha, alpha
    active = (residual > residual_atol) & (alpha * residual > normal_atol)
    if noise is not None:
        active &= alpha > noise[0]
    best, iterations = (alpha, X, R), 0
    (count,) = _counted(torch.maximum(alpha, residual), active)
    while iterations < max_iterations and count:
        U, beta = _normalized(torch.addcmul(forward(V), U, alpha, value=-1), norms)
        norm = torch.maximum(norm, torch.hypot(alpha, beta))
        V, alpha = _normalized(torch.addcmul(backward(U), V, beta, value=-1))
        iterations += 1

        diagonal = nonzero_or_one(torch.hypot(pending, beta))
        cosine = torch.where(active, pending / diagonal, 0)
        sine = torch.where(active, beta / diagonal, 1)
        step = W * (cosine * residual / diagonal)
        X, residual = X + step, sine * residual
        R = torch.addcmul(R * sine.square(), U, residual * cosine, value=-1)
        W = torch.addcmul(V, W, torch.where(active, sine * alpha / diagonal, 0), value=-1)
        pending = -cosine * alpha

        if monitor is not None:
            monitor(X, step)
        active = active & (residual > (rtol * norm * column_norms(X)).clamp(min=residual_atol))
        active &= pending.abs() * residual > (rtol * norm * residual).clamp(min=normal_atol)
        level = pending.abs()
        near = active if noise is None else torch.minimum(level, best[0]) <= noise[1]
        count, close = _counted(torch.maximum(alpha, beta), active, near)
        if noise is not None and close:
            best = _where(near & (level < best[0]), (level, X, R), best)
            diverged = near & (level > _RISE * best[0])
            _, X, R = _where(diverged, best, (level, X, R))
            active &= (level > noise[0]) & ~diverged
            (count,) = count_each(active)
    return LSQRResult(X, R, iterations, ~active)
