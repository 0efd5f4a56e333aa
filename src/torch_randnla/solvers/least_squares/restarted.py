"""LSQR on the matrix as it is, restarted from the true residual."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.core.random import Stream
from torch_randnla.krylov.lsqr import bidiagonal_least_squares
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.solvers.factors import NOISE
from torch_randnla.solvers.least_squares.settings import Outcome, Settings, backward_bound
from torch_randnla.solvers.tall import TallMatrix

_MAX_PASSES = 8  # Restarts stop gaining well before.
# The least rounding error of A* r, in epsilons of ‖A‖_F‖r‖. Long sums of sorted data have more.
_NOISE = 2.0


class RestartedLSQR:
    """Needs only products, and memory for a few vectors. T may have any shape.

    ``preconditioner`` is an n×n operator P that makes T P better conditioned than T.
    """

    name = "lsqr"

    def __init__(self, T: TallMatrix, preconditioner: LinearOperator | None = None) -> None:
        self.T, self.preconditioner = T, preconditioner
        self.rank: int | None = None

    def _preconditioned_norm(self, right: Callable[[Tensor], Tensor]) -> Tensor:
        probes = Stream(0).signs((self.T.shape[1], 4), self.T)
        return self.T.norms(self.T @ right(probes)).mean()

    def solve(
        self, B: Tensor, adjoint: bool, settings: Settings, start: Tensor | None = None
    ) -> Outcome:
        # On the other side, P would change which residual is least.
        A, P = (self.T.H, None) if adjoint else (self.T, self.preconditioner)
        right = _product(P)
        left = _product(None if P is None else P.H)
        aim, accepted = settings.aim(B.dtype), settings.accepted(B.dtype)
        n = self.T.shape[1]
        rank = n if self.T.root else min(self.T.height, n)
        limit = settings.max_iterations or min(max(20 * rank, 200), 20_000)
        norms = column_norms if adjoint else self.T.norms
        norm, whole = nonzero_or_one(self.T.norm), norms(B)
        unit = eps(B.dtype) * (norm if P is None else self._preconditioned_norm(right))
        noise = _NOISE * unit, (NOISE + max(self.T.height, n) ** 0.5) * unit

        def size(X: Tensor) -> Tensor:
            return torch.hypot(whole, norm * column_norms(X))

        def measure(X: Tensor, R: Tensor, nearby: Tensor) -> Tensor:
            normal, gap = column_norms(A.H @ nearby), norms(R - nearby)
            return backward_bound(norms(nearby), normal, norm, size(X), gap)

        X = B.new_zeros(A.shape[1], B.shape[1]) if start is None else start
        R = B if start is None else B - A @ X
        error, iterations, rtol = measure(X, R, R), 0, max(aim, eps(B.dtype))
        unfinished = error > aim
        for _ in range(settings.passes or _MAX_PASSES):
            if iterations >= limit or not bool(unfinished.any()):
                break

            def show(Y: Tensor, _: Tensor, X: Tensor = X) -> None:
                settings.watch(1, lambda: X + right(Y))

            run = bidiagonal_least_squares(
                lambda Y: A @ right(Y),
                lambda U: left(A.H @ U),
                R * unfinished,
                max_iterations=limit - iterations,
                rtol=rtol,
                residual_atol=max(aim, eps(B.dtype)) / 4 * size(X),
                noise=noise,
                monitor=show,
                norms=norms,
            )
            X, iterations = X + right(run.solution), iterations + run.iterations
            R, previous = B - A @ X, error
            error = torch.where(unfinished, measure(X, R, run.residual), error)
            unfinished &= (error > aim) & ((error > accepted) | (error < previous / 2))
            # LSQR's own test is in the preconditioned variables, and can be the looser one.
            rtol = max(rtol / 10, eps(B.dtype))
        return Outcome(X, iterations, bool((error <= accepted).all()), error, norms(R))


def _product(P: LinearOperator | None) -> Callable[[Tensor], Tensor]:
    return (lambda Y: Y) if P is None else lambda Y: (P @ Y).detach().to(Y.dtype)
