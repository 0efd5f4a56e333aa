"""A function of a Hermitian matrix, applied to vectors."""

from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_real, is_finite
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.precision import eps, full_precision
from torch_randnla.krylov.chebyshev import ChebyshevExpansion, check_bounds
from torch_randnla.krylov.expansion import (
    Elementwise,
    Expansion,
    ScalarFunction,
    checkpoints,
    vector_change,
)
from torch_randnla.krylov.gauss import LanczosExpansion
from torch_randnla.krylov.products import CountedOperator, as_block
from torch_randnla.krylov.radau import unseen_by_vectors
from torch_randnla.linalg.norms import nonzero_or_one
from torch_randnla.operators.convert import MatrixLike, as_square

_DEFAULT_RTOL = {torch.float32: 1e-4, torch.float64: 1e-8}


def relative_tolerance(rtol: float | None, dtype: torch.dtype) -> float:
    """``rtol``, or the default of the deterministic iterations."""
    return _DEFAULT_RTOL[dtype.to_real()] if rtol is None else check_real("rtol", rtol)


@torch.no_grad()
def _bound_on_forms(run: Expansion, f: ScalarFunction) -> float:
    rule = run.rule(run.steps)
    return float((run.error_bound(f) / nonzero_or_one(run.term_sizes(rule, rule.values(f)))).max())


def _error(run: Expansion, f: ScalarFunction, rtol: float) -> float:
    """The last change in f(A)v or, once that is small, the bound on v*f(A)v that sees a plateau."""
    if (change := vector_change(run, f)) > rtol:
        return change
    # Below this the bound is the rounding of the rules themselves.
    return (
        bound if (bound := _bound_on_forms(run, f)) > max(rtol, 30 * eps(run.A.dtype)) else change
    )


@full_precision
def apply_function(
    A: MatrixLike,
    f: Elementwise,
    v: Any,
    *,
    method: Literal["lanczos", "chebyshev"] = "lanczos",
    steps: int | None = None,
    rtol: float | None = None,
    max_steps: int = 1000,
    bounds: tuple[float, float] | None = None,
    progress: bool | None = None,
) -> Tensor:
    """f(A)v for a Hermitian matrix, from products with it. Not differentiable.

    The methods are those of Druskin and Knizhnerman (1989).

    Args:
        A: A Hermitian matrix.
        f: A function of each entry of a float64 tensor, such as ``torch.exp``. It may be complex.
        v: A vector, or a block of columns.
        method: ``"lanczos"`` adapts to the spectrum. It keeps its basis while that is small, and
            otherwise makes every product twice. ``"chebyshev"`` holds four vectors per column and
            multiplies twice per step. Default: ``"lanczos"``.
        steps: A fixed number of steps, instead of a tolerance. Default: as many as ``rtol`` needs.
        rtol: Stop once each column changes by less than this share of its length (of max |f| · |v|
            for ``"chebyshev"``), and for ``"lanczos"`` once a Gauss-Radau bound on v*f(A)v agrees.
            Default: 1e-4 in single precision and 1e-8 in double.
        max_steps: The steps after which to give up with a `ConvergenceWarning`. Default: 1000.
        bounds: An interval that holds the spectrum. ``"chebyshev"`` interpolates on it, and it
            tightens the bound of ``"lanczos"``. Default: estimated.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        f(A)v, shaped like ``v``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> rla.apply_function(A, torch.square, torch.tensor([1.0, 0.0])).round(decimals=3)
        tensor([5., 4.])
    """
    check_choice("method", method, ("lanczos", "chebyshev"))
    operator = CountedOperator(as_square(A, "apply_function"), "apply_function")
    X, function = as_block(operator, "v", v), ScalarFunction(f, operator)
    rtol, bounds = relative_tolerance(rtol, operator.dtype), check_bounds(bounds)
    ladder = list(checkpoints(steps, max_steps))
    operator.require_hermitian()
    if not bool(X.any()):
        return torch.zeros_like(X).reshape(v.shape)
    unseen = unseen_by_vectors(X.shape[1], len(X), rtol)
    with operator.showing(progress):
        run: Expansion = (
            LanczosExpansion(operator, X, keep=True, unseen=unseen, known=bounds)
            if method == "lanczos"
            else ChebyshevExpansion(operator, X, bounds, function.avoids_zero)
        )
        restarts = -1
        while restarts != run.restarts:
            restarts = run.restarts
            for k in ladder:
                run.advance(k)
                if (change := _error(run, function, rtol) if steps is None else 0.0) <= rtol:
                    break
            result = run.apply(function)
    if not is_finite(result):
        raise ValueError(f"The result of apply_function overflows {result.dtype}. Scale f down.")
    if change > rtol:
        warn_unconverged(
            f"apply_function may still be off by {change:.2g} after {run.steps} steps. Raise "
            "max_steps or rtol."
        )
    return result.reshape(v.shape)
