"""Iterative refinement around a preconditioned inner solver (Epperly, Meier and Nakatsukasa, 2024).

One pass of any inner solver is at best forward stable. A second, from the true residual, makes
the solution backward stable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.krylov.cg import conjugate_gradients
from torch_randnla.krylov.heavy_ball import heavy_ball
from torch_randnla.linalg.norms import column_norms
from torch_randnla.solvers.factors import Factor
from torch_randnla.solvers.least_squares.settings import Outcome, Settings, Watch
from torch_randnla.solvers.least_squares.systems import Defect, System, system_of
from torch_randnla.solvers.tall import TallMatrix

MAX_ITERATIONS = 500  # Several times what a sound sketch needs.
_MAX_PASSES = 12  # Two or three are the rule, and each gains digits.
# Any other inner solver that has not finished by then gives way to conjugate gradients.
_PATIENT_PASSES = 6


@dataclass(frozen=True)
class Pass:
    """The task of an inner solver: from X, bring the defect C down to the tolerance."""

    system: System
    X: Tensor
    C: Tensor
    tolerance: Tensor
    max_iterations: int
    watch: Watch

    def show(self, Y: Tensor, _: Tensor) -> None:
        self.watch(1, lambda: self.X + self.system.lift(Y))


# Returns the new iterate, the iterations taken, and whether it deserves another pass.
Inner: TypeAlias = Callable[[Pass], tuple[Tensor, int, bool]]


def _noise(factor: Factor, C: Tensor) -> Tensor:
    """About the rounding error of the preconditioned matrix times C."""
    return eps(C.dtype) * factor.largest / factor.least * column_norms(C)


def by_cg(task: Pass) -> tuple[Tensor, int, bool]:
    """The inner solver of SPIR, which needs to know nothing about the sketch."""
    run = conjugate_gradients(
        task.system.normal,
        task.C,
        atol=task.tolerance,
        max_iterations=task.max_iterations,
        monitor=task.show,
    )
    return task.X + task.system.lift(run.solution), run.iterations, True


def by_lsqr(task: Pass) -> tuple[Tensor, int, bool]:
    """The inner solver of Blendenpik and LSRN."""
    step = task.system.by_lsqr(task.X, task.C, task.tolerance, task.max_iterations, task.watch)
    return *step, True


def by_substitution(task: Pass) -> tuple[Tensor, int, bool]:
    """For a factor of T itself: the corrected seminormal equations (Björck, 1987)."""
    X = task.X + task.system.lift(task.C)
    task.watch(1, lambda: X)
    return X, 1, True


def by_heavy_ball(step: float, momentum: float) -> Inner:
    """The inner solver of FOSSILS."""

    def inner(task: Pass) -> tuple[Tensor, int, bool]:
        origin = torch.zeros_like(task.C)

        def descent(Y: Tensor) -> tuple[Tensor, Tensor]:
            R = task.C if Y is origin else task.C - task.system.normal(Y)
            return R, column_norms(R)

        # Unlike the residual of a recurrence, this one cannot fall below its rounding errors.
        tolerance = torch.maximum(task.tolerance, _noise(task.system.factor, task.C))
        run = heavy_ball(
            descent,
            origin,
            step=step,
            momentum=momentum,
            tolerance=tolerance,
            max_iterations=task.max_iterations,
            monitor=task.show,
        )
        sound = bool((run.error <= 10 * tolerance).all())
        return task.X + task.system.lift(run.solution), run.iterations, sound

    return inner


def by_iterative_sketching(
    step: float, momentum: float, redraw: Callable[[], Factor] | None = None
) -> Inner:
    """Heavy ball on x itself, with the true residual at each step and perhaps a new sketch."""

    def inner(task: Pass) -> tuple[Tensor, int, bool]:
        system = task.system

        def descent(X: Tensor) -> tuple[Tensor, Tensor]:
            if X is task.X:
                return system.lift(task.C), column_norms(task.C)
            current = system if redraw is None else type(system)(system.T, redraw(), system.B)
            defect = current.examine(X)
            return current.lift(defect.C), defect.length

        run = heavy_ball(
            descent,
            task.X,
            step=step,
            momentum=momentum,
            tolerance=task.tolerance,
            max_iterations=task.max_iterations,
            monitor=lambda X, _: task.watch(1, lambda: X),
        )
        return run.solution, run.iterations, bool((run.error <= 1e3 * task.tolerance).all())

    return inner


@dataclass
class Refinement:
    """A pseudoinverse from a factor and an inner solver.

    With ``forward``, it stops at the forward error of a stable solver, not at its backward error.
    """

    name: str
    T: TallMatrix
    factor: Factor
    inner: Inner
    forward: bool = False

    def __post_init__(self) -> None:
        self.rank: int | None = self.factor.rank

    def _scale(self, defect: Defect) -> Tensor:
        return defect.forward_scale if self.forward else defect.backward_scale

    def solve(
        self, B: Tensor, adjoint: bool, settings: Settings, start: Tensor | None = None
    ) -> Outcome:
        system, inner = system_of(self.T, self.factor, B, adjoint), self.inner
        aim, accepted = settings.aim(B.dtype), settings.accepted(B.dtype)
        limit = settings.max_iterations or MAX_ITERATIONS
        X = system.zeros() if start is None else system.settle(start)
        defect, iterations = system.examine(X), 0
        # Until a pass has run, this bound saves the factorization that the estimate may need.
        error, backward = defect.length / self._scale(defect), None
        unfinished = error > aim
        for done in range(settings.passes or _MAX_PASSES):
            if iterations >= limit or not bool(unfinished.any()):
                break
            tolerance = max(aim, eps(B.dtype)) / 4 * self._scale(defect)
            if done == 0 and inner is not by_substitution:
                # The first pass is soon below the rounding errors of its own right-hand side.
                tolerance = torch.maximum(tolerance, _noise(self.factor, defect.C) / 10)
            task = Pass(
                system, X, defect.C * unfinished, tolerance, limit - iterations, settings.watch
            )
            proposal, count, sound = inner(task)
            X, iterations = torch.where(unfinished, system.settle(proposal), X), iterations + count
            defect, previous = system.examine(X), error
            if self.forward:
                error = defect.length / defect.forward_scale
            else:
                error = backward = system.backward_error(defect)
            # The backward error also rises when x shrinks, so only a small one can have stalled.
            unfinished &= (error > aim) & ((error > accepted) | (error < previous / 2))
            if not sound or done + 1 == _PATIENT_PASSES:
                inner = by_cg
        if backward is None:
            backward = system.backward_error(defect)
        return Outcome(X, iterations, bool((error <= accepted).all()), backward, defect.residual)
