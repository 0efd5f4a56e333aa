"""One matrix and a block of right-hand sides: orientation, scaling, warnings and derivatives."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.core.checks import is_finite
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.precision import cast_like, eps, full_precision, in_double
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.shards import RowRange
from torch_randnla.operators.stored import DenseOperator, SparseOperator
from torch_randnla.solvers.implicit import implicit_term, is_tracked
from torch_randnla.solvers.least_squares import methods
from torch_randnla.solvers.least_squares.settings import Outcome, Pseudoinverse, Settings
from torch_randnla.solvers.results import LeastSquaresSolution
from torch_randnla.solvers.tall import TallMatrix, pad_rows
from torch_randnla.solvers.tall_shards import TallShard


def _unit_columns(B: Tensor, norms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """B over powers of two that bring its columns near unit length, those, and the new lengths.

    The division is exact, and no square of a residual can then overflow or vanish.
    """
    norms = nonzero_or_one(norms)
    lengths = cast_like(2 * torch.frexp(in_double(norms)).mantissa, norms)
    scale = norms / lengths
    return B / scale, scale, lengths


def _warn(method: str, outcome: Outcome) -> None:
    advice = "Raise max_iterations, passes or sketch_size."
    error = float(outcome.backward_error.max())
    if error <= Settings().accepted(outcome.solution.dtype):
        advice = "Rounding allows little better: raise rtol, or leave it out."
    elif method in methods.ROUGH:
        advice = 'This method is of low accuracy: raise rtol, or use method="auto".'
    elif method == "lsqr":
        advice = 'Raise max_iterations, pass a preconditioner, or use lstsq(method="spir").'
    warn_unconverged(
        f"{method} missed its tolerance: it stopped after {outcome.iterations} iterations at a "
        f"backward error of {error:.2g}. {advice}"
    )


class Problem:
    """min ‖A X - B‖² + ridge·‖X‖², as the pseudoinverse of an augmented matrix Â.

    Â is T = [A; √ridge·I] for a tall A. For a wide one it is Tᵀ = [A, √ridge·I], the dual form,
    whose further unknowns are dropped. With ``rows``, A and B are shards.
    """

    def __init__(
        self,
        A: LinearOperator,
        ridge: float,
        method: str,
        settings: Settings,
        seed: Seed,
        rows: RowRange | None = None,
    ) -> None:
        if method == "auto":
            method = methods.choose(A, isinstance(A, DenseOperator), settings)
        self.A, self.method, self.settings, self.seed = A, method, settings, seed
        self.wide = rows is None and A.shape[0] < A.shape[1] and method not in methods.ANY_SHAPE
        if self.wide and method == "weighted_sgd":
            raise ValueError(
                f"weighted_sgd samples the rows of a tall matrix, but A has shape {A.shape}. "
                'Use method="kaczmarz" or "auto".'
            )
        self.T = TallMatrix(A, ridge, self.wide) if rows is None else TallShard(A, ridge, rows)
        self.shape = self.T.shape[::-1] if self.wide else self.T.shape

    def _oriented(self, X: Tensor) -> Tensor:
        # Tᵀ x = b is T* x̄ = b̄. Conjugating the vectors saves a conjugate copy of A.
        return X.conj_physical() if self.wide else X

    def solve(
        self,
        B: Tensor,
        ridge: float | Tensor,
        start: Tensor | None,
        callback: Callable[[Tensor], object] | None,
        progress: bool | None,
        preconditioner: LinearOperator | None = None,
    ) -> LeastSquaresSolution:
        n, T = self.A.shape[1], self.T
        if start is not None and self.wide:
            raise ValueError(
                "From x0, the solution of a wide system would not be the least. Leave x0 out, or "
                "call rla.lsqr for the solution that is nearest to it."
            )
        unit, scale, lengths = _unit_columns(B.detach(), T.norms(B.detach()))
        with progress_bar(progress, "lstsq") as advance, torch.no_grad():

            def watch(count: int, iterate: Callable[[], Tensor]) -> None:
                advance(count)
                if callback is not None:
                    callback(self._oriented(iterate()[:n]) * scale)

            answer = methods.run(
                self.method,
                T,
                self._oriented(pad_rows(unit, self.shape[0])),
                self.wide,
                None if start is None else start / scale,
                dataclasses.replace(self.settings, watch=watch),
                self.seed,
                preconditioner,
            )
            outcome = answer.outcome
            full, residual = self._oriented(outcome.solution), outcome.residual
            if residual is None or T.root:
                residual = T.norms(unit - (self.A @ full[:n]).detach())
            full = full * scale
        if not is_finite(full):
            raise ValueError(f"The solution overflows {full.dtype}. Scale b down, or A up.")
        if not outcome.converged:
            _warn(answer.method, outcome)
        X = full[:n]
        if answer.inverse is not None and (torch.is_grad_enabled() or is_tracked(B)):
            assured = start is None and preconditioner is None
            assured &= getattr(answer.inverse, "shortest", True)
            X = self._differentiable(answer.inverse, full, B, ridge, assured)
        return LeastSquaresSolution(
            X,
            outcome.iterations,
            outcome.converged,
            residual / lengths,
            outcome.backward_error,
            answer.rank,
            answer.method,
        )

    def _pseudoinverse(self, inverse: Pseudoinverse, adjoint: bool) -> Callable[[Tensor], Tensor]:
        """The product with Â⁺, or with its adjoint."""
        settings = Settings(self.settings.rtol, self.settings.max_iterations)

        @full_precision
        @torch.no_grad()
        def apply(B: Tensor) -> Tensor:
            if not is_finite(B):
                # Loss scalers look for this in the gradient, and must not get an exception.
                return B.new_full((self.shape[0 if adjoint else 1], B.shape[1]), torch.nan)
            unit, scale, _ = _unit_columns(self._oriented(B), column_norms(B))
            outcome = inverse.solve(unit, adjoint != self.wide, settings)
            if not outcome.converged:
                _warn(f"For the gradient, {inverse.name}", outcome)
            return self._oriented(outcome.solution) * scale

        return apply

    def _differentiable(
        self, inverse: Pseudoinverse, full: Tensor, B: Tensor, ridge: float | Tensor, assured: bool
    ) -> Tensor:
        """x, with the derivative of Â⁺ b at constant rank (Golub and Pereyra, 1973).

        With r = b - A x and y = Â⁺* x, that is t + Â⁺(db - dA x + Â⁺* dA* r - A t - dλ y), where
        t = dA* y. The terms in t cancel at full column rank, and that in r at full row rank.
        """
        A, (rows, columns) = self.A, self.shape
        (m, n), X = A.shape, full[: A.shape[1]]
        stored = isinstance(A, DenseOperator | SparseOperator)
        moves = is_tracked(A.tensor if stored else A @ X)  # type: ignore[attr-defined]
        tuned = isinstance(ridge, Tensor) and is_tracked(ridge)
        if not (moves or tuned or is_tracked(B)):
            return X
        forward, backward = (self._pseudoinverse(inverse, adjoint) for adjoint in (False, True))
        R = B - A @ X if moves else B
        defect = pad_rows(R, rows)
        if moves and inverse.rank != rows:
            normal = pad_rows(A.H @ R.detach(), columns)
            defect = defect + implicit_term(normal, backward, forward, rows)
        deficient = moves and inverse.rank != columns and (self.wide or not self.T.root)
        if deficient or tuned:
            Y = backward(full)
            if tuned:
                defect = defect - ridge * Y
            if deficient:
                spanned = A.H @ Y[:m]
                if not assured:
                    _check_least(spanned.detach(), X)
                t = spanned - spanned.detach()
                X, defect = X + t, defect - pad_rows(A @ t, rows)
        return X + implicit_term(defect, forward, backward, columns)[:n]


def _check_least(spanned: Tensor, X: Tensor) -> None:
    if bool((column_norms(spanned - X) > eps(X.dtype) ** (1 / 3) * column_norms(X)).any()):
        raise RuntimeError(
            "A has a null space, and x0, the preconditioner or the columns' units led to a "
            "solution that is not the least, so its gradient in A is unknown. Leave the first two "
            "out and scale the columns, or detach A."
        )
