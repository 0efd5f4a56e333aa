"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.iterating import iterating
from torch_randnla.krylov.host import count_each, multiply_active
from torch_randnla.linalg.norms import column_dots, column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator

BlockMap: TypeAlias = LinearOperator | Tensor | Callable[[Tensor], Tensor]
# Sees the iterate and the step that led to it, and may return which columns are finished.
Monitor: TypeAlias = Callable[[Tensor, Tensor], Tensor | bool | None]


def as_function(A: BlockMap | None) -> Callable[[Tensor], Tensor]:
    """The product with ``A``, where None is the identity."""
    if A is None:
        return lambda X: X
    if isinstance(A, LinearOperator | Tensor):
        return lambda X: A @ X
    return A


@dataclass(frozen=True)
class CGResult:
    """Where `conjugate_gradients` stopped. Each tensor has a column or an entry per system.

    Attributes:
        solution: The last iterate.
        residual: B - (A + shift·I) solution, by recurrence. Rounding moves it off the true one.
        iterations: The number of block products, not counting the one for a start vector.
        converged: Whether the tolerance was met, or the monitor called the column finished.
        negative_curvature: Whether it stopped at a direction p with p*(A + shift·I)p ≤ 0.
        direction: That p, which is a descent direction of the quadratic; zero elsewhere.
        curvature: Its Rayleigh quotient, shift included; zero elsewhere.
    """

    solution: Tensor
    residual: Tensor
    iterations: int
    converged: Tensor
    negative_curvature: Tensor
    direction: Tensor
    curvature: Tensor


def _refuse_nonfinite(count: int) -> None:
    if count:
        raise ValueError(
            "Conjugate gradients met NaN or Inf. Check the matrix, the right-hand side and the "
            "preconditioner for such entries."
        )


@torch.no_grad()
def conjugate_gradients(
    A: BlockMap,
    B: Tensor,
    *,
    max_iterations: int,
    rtol: float | Tensor = 0.0,
    atol: float | Tensor = 0.0,
    shift: float | Tensor = 0.0,
    preconditioner: BlockMap | None = None,
    start: Tensor | None = None,
    monitor: Monitor | None = None,
) -> CGResult:
    """Solve (A + shift·I) X = B for Hermitian A, each column of the n×k block on its own.

    The columns share one block product per iteration, which leaves out those that have stopped.
    A column stops once its residual is at most max(rtol·‖b‖, atol), at negative curvature, or
    when the preconditioner proves not to be positive definite. Nothing is warned about: that is
    for the caller. NaN or Inf raises a ValueError. An iteration reads from the device once.

    Args:
        A: An operator, or a function of a block with any number of columns.
        B: The right-hand sides.
        max_iterations: The most block products.
        rtol: A number, or one per column, like ``atol`` and ``shift``.
        atol: The absolute tolerance.
        shift: The multiple of the identity that is added to A.
        preconditioner: Applies an approximate inverse, always to all k columns.
        start: The first iterate, which costs one more product; zero if left out.
        monitor: Called after every iteration.
    """
    multiply, precondition = as_function(A), as_function(preconditioner)
    R = B if start is None else B - multiply(start) - shift * start
    # On residuals of unit length, no inner product can overflow or vanish.
    norms = column_norms(R)
    scale = nonzero_or_one(norms)
    tolerance = (rtol * column_norms(B)).clamp(min=atol) / scale
    R = R / scale
    X = torch.zeros_like(B) if start is None else start.clone()
    shifted, identity = isinstance(shift, Tensor) or shift != 0, object()

    converged = norms / scale <= tolerance
    active, negative = ~converged, torch.zeros_like(converged)
    P, direction = torch.zeros_like(B), torch.zeros_like(B)
    energy, curvature = torch.ones_like(norms), torch.zeros_like(norms)
    iterations, (count, broken) = 0, count_each(active, ~norms.isfinite())
    _refuse_nonfinite(broken)
    while iterations < max_iterations and count:
        Z = precondition(R)
        previous, energy = energy, column_dots(R, Z).real
        active = active & (energy > 0)
        if preconditioner is not None and R.is_cpu:
            # Here a read is free, and may save a product.
            count, broken = count_each(active, ~energy.isfinite())
            _refuse_nonfinite(broken)
            if not count:
                break
        P = torch.addcmul(Z, P, torch.where(active, energy / previous, 0))
        with iterating(identity):
            AP = multiply_active(multiply, P, active, count)
        if shifted:
            AP = AP + shift * P
        iterations += 1

        bend = column_dots(P, AP).real
        turned = active & (bend <= 0)
        active = active & ~turned
        length = torch.where(active, energy / bend, 0)
        step = P * (length * scale)
        X = X + step
        R = torch.addcmul(R, AP, length, value=-1)

        finished = column_dots(R, R).real.sqrt() <= tolerance
        if monitor is not None and (verdict := monitor(X, step)) is not None:
            finished = finished | verdict
        converged, active = converged | (active & finished), active & ~finished
        count, turns, broken = count_each(active, turned, ~(energy.isfinite() & bend.isfinite()))
        _refuse_nonfinite(broken)
        if turns:
            direction = torch.where(turned, P * scale, direction)
            curvature = torch.where(turned, bend / column_dots(P, P).real, curvature)
            negative = negative | turned
    return CGResult(X, R * scale, iterations, converged, negative, direction, curvature)
