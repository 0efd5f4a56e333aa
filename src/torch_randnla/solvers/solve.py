"""Positive definite systems, by preconditioned conjugate gradients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_finite, check_int, check_real, is_finite
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, full_precision
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, Stream
from torch_randnla.krylov.cg import BlockMap, conjugate_gradients
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.operators.stored import SparseOperator
from torch_randnla.solvers.arguments import as_block, as_inverse, as_start, as_vectors
from torch_randnla.solvers.implicit import implicit_term, is_tracked
from torch_randnla.solvers.nystrom_preconditioner import (
    NystromPreconditioner,
    adaptive_nystrom,
    default_max_rank,
)
from torch_randnla.solvers.results import Solution
from torch_randnla.solvers.shifts import BLOCKS_HELD, as_shifts


@dataclass(frozen=True)
class _System:
    """A + shift·I, with a shift for each column or each row, and how well to invert it."""

    A: LinearOperator
    shifts: Tensor
    preconditioner: BlockMap | None
    rtol: float
    # The residual that counts as converged once rounding stops all progress.
    stalled_rtol: float
    max_iterations: int
    progress: bool | None

    def residual(self, B: Tensor, X: Tensor) -> Tensor:
        return B - self.A @ X - self.shifts * X

    def invert(self, B: Tensor, start: Tensor | None = None) -> tuple[Solution, Tensor]:
        """The solution, and its residual with whatever graph the product with A has."""
        X = torch.zeros_like(B).detach() if start is None else start
        R = B if start is None else self.residual(B, X)
        scale = nonzero_or_one(column_norms(B.detach()))
        error, iterations, stalled = column_norms(R.detach()) / scale, 0, False
        with progress_bar(self.progress, "solve") as advance:

            def tick(*_: Tensor) -> None:
                advance(1)

            # The recurrence's residual drifts from the true one, so restart from that.
            while True:
                run = conjugate_gradients(
                    lambda V: (self.A @ V).detach(),
                    R.detach(),
                    atol=max(self.rtol, eps(B.dtype) / 4) * scale,
                    shift=self.shifts.detach(),
                    preconditioner=self.preconditioner,
                    max_iterations=self.max_iterations - iterations,
                    monitor=tick,
                )
                if bool(run.negative_curvature.any()):
                    raise ValueError(
                        "A + shift·I must be positive definite, but has a direction of curvature "
                        f"{float(run.curvature[run.negative_curvature].min()):.3g}. Raise shift, "
                        "use rla.GaussNewton in place of a Hessian, or call rla.lstsq."
                    )
                X, iterations = X + run.solution.detach(), iterations + run.iterations
                R = self.residual(B, X)
                previous, error = error, column_norms(R.detach()) / scale
                missed = error > self.rtol
                if not bool(missed.any()) or not bool(run.converged.all()):
                    break
                if stalled := not bool((missed & (error < previous / 2)).any()):
                    break
        check_finite("The solution", error, "A + shift·I is singular; raise shift.")
        converged = bool((error <= (self.stalled_rtol if stalled else self.rtol)).all())
        if not converged:
            self._warn(float(error.max()), iterations, stalled)
        return Solution(X, iterations, converged, error), R

    @full_precision
    def response(self, G: Tensor) -> Tensor:
        """The solve of the backward pass."""
        # Loss scalers look for NaN in the gradient, and must not get an exception.
        return self.invert(G)[0].solution if is_finite(G) else torch.full_like(G, torch.nan)

    def _warn(self, error: float, iterations: int, stalled: bool) -> None:
        if stalled:
            advice = "Rounding allows no better: raise shift or rtol, or work in float64."
        elif iterations < self.max_iterations:
            advice = "The preconditioner is not positive definite."
        else:
            advice = "Raise max_iterations or shift, or use a preconditioner of higher rank."
        warn_unconverged(
            f"Conjugate gradients stopped after {iterations} iterations at a relative residual of "
            f"{error:.2g}, above rtol={self.rtol:.2g}. {advice}"
        )


@torch.no_grad()
def _check_hermitian(A: LinearOperator) -> None:
    """Compare u*Av with (Au)*v. Conjugate gradients and the gradient both rely on it."""
    V = Stream(0).normal((A.shape[0], 4), A)
    Y = (A @ V).detach()
    check_finite("The product with A", Y, "Check A for such entries.")
    core = V.mH @ (Y / nonzero_or_one(column_norms(Y).max()))
    if (defect := float((core - core.mH).abs().max())) > 100 * eps(A.dtype) ** 0.5:
        raise ValueError(
            f"A must be Hermitian, but differs from its adjoint by about {defect / 3:.2g} of its "
            "norm. Call rla.lstsq; if that is only noise, pass as_operator(A, hermitian=True)."
        )


def _nystrom(
    A: LinearOperator, shifts: Tensor, width: int, rtol: float, seed: Seed, progress: bool | None
) -> NystromPreconditioner | None:
    """A preconditioner that is no larger than the iterations it saves."""
    n = A.shape[0]
    cap = default_max_rank(n)
    if isinstance(A, SparseOperator):
        # Applying it should not cost many times as much as a product.
        cap = min(cap, max(8 * A.tensor.values().numel() // n, 20))
    # Conjugate gradients takes up to this many products for each unit of √condition.
    products = width * math.log(2 / max(rtol, eps(A.dtype))) / 2

    def condition(rank: int) -> float:
        return max(30.0, (3 * rank / products) ** 2)

    U, values = adaptive_nystrom(A, float(shifts.min()), condition, cap, Stream(seed), progress)
    if len(shifts) == 1 and values[0] + shifts.min() <= 2 * (values[-1] + shifts.min()):
        return None
    return NystromPreconditioner.from_factors(U, values)


def _as_map(preconditioner: LinearOperator | None, shifts: Tensor) -> BlockMap | None:
    if isinstance(preconditioner, NystromPreconditioner):
        if len(shifts) > 1:
            return preconditioner.at_diagonal(shifts[:, 0])
        return preconditioner.at_shifts(shifts[0])
    return None if preconditioner is None else lambda V: (preconditioner @ V).detach().to(V.dtype)


@full_precision
def solve(
    A: MatrixLike,
    b: Any,
    shift: float | Sequence[float] | Tensor | LinearOperator = 0.0,
    rtol: float | None = None,
    preconditioner: Literal["nystrom"] | MatrixLike | Callable[[Tensor], Tensor] | None = "nystrom",
    *,
    x0: Any = None,
    max_iterations: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> Solution:
    """Solve (A + shift·I) x = b for a Hermitian positive semidefinite A.

    This is conjugate gradients with a randomized Nyström preconditioner (Frangella, Tropp and
    Udell, 2023). All right-hand sides and shifts share each product with A. The solution is
    differentiable once in b, in shift and in whatever the products with A are differentiable in;
    the backward pass is one more solve with the same preconditioner.

    Args:
        A: An n×n matrix or operator. Its dtype sets the precision.
        b: A vector of length n, or an n×k block.
        shift: A nonnegative number, or ``as_operator(d, diagonal=True)`` to solve with A + diag(d).
            A list or a 1-D tensor of s numbers asks for s systems, and the solution and the
            residual then get a leading axis of length s. A tensor of n numbers is taken for d only
            where n systems cannot be meant: with a diagonal or Kronecker-factored preconditioner,
            or if they would not fit in memory. Default: 0.
        rtol: The aim for ‖b - (A + shift·I)x‖/‖b‖, for each column. Default: 4e-11 in double and
            2e-5 in single precision; where rounding then stops all progress, 1e-7 and 3e-3 still
            count as converged.
        preconditioner: ``"nystrom"``, the default, builds one of adaptive rank. A
            `NystromPreconditioner` is reused, at this call's shifts. Any other matrix, operator or
            function of a block applies a positive definite approximate inverse of the shifted
            matrix. None is plain conjugate gradients.
        x0: A first iterate, shaped like b. Default: zero.
        max_iterations: The most iterations. Default: 10n, but between 100 and 10,000.
        seed: The seed of the preconditioner. Default: drawn from torch's global generator.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        A `Solution`, with ``.solution``, ``.residual``, ``.iterations`` and ``.converged``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A, b = torch.ones(3, 3), torch.tensor([4.0, 5.0, 6.0])
        >>> prior = rla.as_operator(torch.tensor([1.0, 2.0, 3.0]), diagonal=True)
        >>> rla.solve(A, b, prior, seed=0).solution.round(decimals=3)
        tensor([1., 1., 1.])
    """
    operator = as_square(A, "solve")
    n = operator.shape[0]
    b = as_vectors("b", b, n, operator)
    added, start = as_shifts(shift, operator, preconditioner), as_start(x0, b, operator)
    aim = eps(b.dtype) ** (2 / 3) if rtol is None else check_real("rtol", rtol, 0, 1)
    if max_iterations is None:
        max_iterations = min(max(10 * n, 100), 10_000)
    max_iterations = check_int("max_iterations", max_iterations)
    if isinstance(preconditioner, str):
        check_choice("preconditioner", preconditioner, ("nystrom",))
    elif preconditioner is not None:
        preconditioner = as_inverse(preconditioner, operator)

    count, width = math.prod(added.axis), as_block(b).shape[1]
    remedy = "Solve for fewer right-hand sides or shifts at a time."
    check_fits("solve", (BLOCKS_HELD, n, count * width), b.dtype, b.device, remedy)
    B, shifts = as_block(b).repeat(1, count), added.for_block(width)
    if start is not None:
        start = start.repeat(1, count)
    if B.numel() and not operator.hermitian:
        _check_hermitian(operator)
    if not B.numel():
        preconditioner = None
    elif isinstance(preconditioner, str):
        preconditioner = _nystrom(operator, shifts.detach(), B.shape[1], aim, seed, progress)
    preconditioner = _as_map(preconditioner, shifts.detach())

    accepted = 10 * eps(b.dtype) ** 0.5 if rtol is None else aim
    system = _System(operator, shifts, preconditioner, aim, accepted, max_iterations, progress)
    result, defect = system.invert(B, start)
    X = result.solution
    if is_tracked(defect):
        X = X + implicit_term(defect, system.response, system.response, n)
    X = X.reshape(n, count, width).movedim(1, 0).reshape(added.axis + b.shape)
    residual = result.residual.reshape(added.axis + b.shape[1:])
    return Solution(X, result.iterations, result.converged, residual)


def cg(
    A: MatrixLike,
    b: Any,
    *,
    shift: float | Sequence[float] | Tensor | LinearOperator = 0.0,
    rtol: float | None = None,
    preconditioner: MatrixLike | Callable[[Tensor], Tensor] | None = None,
    x0: Any = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Conjugate gradients (Hestenes and Stiefel, 1952): `solve` with nothing randomized.

    Args:
        A: An n×n Hermitian positive semidefinite matrix or operator.
        b: A vector of length n, or an n×k block.
        shift: A nonnegative number, or ``as_operator(d, diagonal=True)``, to add to A. A list or a
            1-D tensor of numbers asks for a system with each, on a leading axis. Default: 0.0.
        rtol: The aim for the relative residual. Default: 4e-11 in double and 2e-5 in single
            precision.
        preconditioner: A matrix, an operator or a function of a block that applies a positive
            definite approximate inverse. Default: none.
        x0: A first iterate, shaped like b. Default: zero.
        max_iterations: The most iterations. Default: 10n, but between 100 and 10,000.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        A `Solution`, with ``.solution``, ``.residual``, ``.iterations`` and ``.converged``. It is
        differentiable once in A, b and shift.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> rla.cg(A, torch.tensor([4.0, 5.0])).solution.round(decimals=3)
        tensor([1., 2.])
    """
    return solve(
        A, b, shift, rtol, preconditioner, x0=x0, max_iterations=max_iterations, progress=progress
    )
