"""The two preconditioned problems of a tall matrix T and its factor P.

A correction to either one solves P* T* T P y = c, whose matrix is close to the identity whatever
the conditioning of T. They differ in how c comes from an iterate, and a step from y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.krylov.lsqr import bidiagonal_least_squares
from torch_randnla.linalg.basis import project_out
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.solvers.factors import Factor
from torch_randnla.solvers.tall import TallMatrix, check_entries


@dataclass(frozen=True)
class Defect:
    """What is wrong with an iterate, with a column or an entry per right-hand side.

    Attributes:
        C: The right-hand side of the correction.
        length: Its length.
        residual: ‖b - Ax‖, if that is known.
        size: √(‖b‖² + ‖A‖_F²‖x‖²), for the scaled A.
        backward_scale: The backward error is at most length/backward_scale.
        forward_scale: Rounding keeps the length near ε·forward_scale.
    """

    C: Tensor
    length: Tensor
    residual: Tensor | None
    size: Tensor
    backward_scale: Tensor
    forward_scale: Tensor


class System:
    def __init__(self, T: TallMatrix, factor: Factor, B: Tensor) -> None:
        self.T, self.factor, self.B = T, factor, B

    def normal(self, Y: Tensor) -> Tensor:
        """P* T* T P Y. The factors are applied one by one, which is what keeps it stable."""
        return self.factor.adjoint(self.T.normal_residual(self.factor.apply(-Y))[0])

    def _whitened(self, Y: Tensor) -> Tensor:
        return self.T @ self.factor.apply(Y)

    def _whitened_adjoint(self, U: Tensor) -> Tensor:
        return self.factor.adjoint(self.T.H @ U)

    def zeros(self) -> Tensor:
        raise NotImplementedError

    def examine(self, X: Tensor) -> Defect:
        raise NotImplementedError

    def backward_error(self, defect: Defect) -> Tensor:
        raise NotImplementedError

    def lift(self, Y: Tensor) -> Tensor:
        """The step that a correction stands for."""
        raise NotImplementedError

    def settle(self, X: Tensor) -> Tensor:
        """The least of the iterates that fit as well as X."""
        return X

    def by_lsqr(
        self, X: Tensor, C: Tensor, tolerance: Tensor, limit: int, watch: Callable[..., Any]
    ) -> tuple[Tensor, int]:
        """The next iterate, from LSQR on the rectangular form of the correction."""
        raise NotImplementedError


class Overdetermined(System):
    """The least X that minimizes ‖T X - B‖."""

    def __init__(self, T: TallMatrix, factor: Factor, B: Tensor) -> None:
        super().__init__(T, factor, B)
        self._norms = nonzero_or_one(T.norms(B))

    def zeros(self) -> Tensor:
        return self.B.new_zeros(self.T.shape[1], self.B.shape[1])

    def examine(self, X: Tensor) -> Defect:
        G, residual = self.T.normal_residual(X, self.B)
        C = self.factor.adjoint(G)
        length = torch.linalg.vector_norm(C, dim=0)
        check_entries(length + residual)
        size = torch.hypot(self._norms, self.factor.norm * self.factor.scaled_norms(X))
        return Defect(C, length, residual, size, size, size + residual / self.factor.least)

    def backward_error(self, defect: Defect) -> Tensor:
        """Karlson and Waldén's (1997) estimate, with the sketch in place of T."""
        assert defect.residual is not None
        damping = self.factor.norm * defect.residual / defect.size
        return self.factor.damped(defect.C, damping, eps(self.T.dtype) * defect.size) / defect.size

    def lift(self, Y: Tensor) -> Tensor:
        return self.factor.apply(Y)

    def settle(self, X: Tensor) -> Tensor:
        return self.factor.least_norm(X)

    def by_lsqr(
        self, X: Tensor, C: Tensor, tolerance: Tensor, limit: int, watch: Callable[..., Any]
    ) -> tuple[Tensor, int]:
        run = bidiagonal_least_squares(
            self._whitened,
            self._whitened_adjoint,
            self.B - self.T @ X,
            max_iterations=limit,
            normal_atol=tolerance,
            monitor=lambda Y, _: watch(1, lambda: X + self.lift(Y)),
            norms=self.T.norms,
        )
        return X + self.lift(run.solution), run.iterations


class Underdetermined(System):
    """The least X that minimizes ‖T* X - B‖."""

    def __init__(self, T: TallMatrix, factor: Factor, B: Tensor) -> None:
        self._norms = nonzero_or_one(column_norms(B / factor.lengths))
        # What is left can be matched exactly, so scaling the equations changes nothing.
        super().__init__(T, factor, B if factor.null is None else project_out(factor.null, B))
        self._X: Tensor | None = None
        self._R, self._recurred = self.B, False

    def zeros(self) -> Tensor:
        return self.B.new_zeros(self.T.shape[0], self.B.shape[1])

    def examine(self, X: Tensor) -> Defect:
        # A residual is updated, not recomputed. New rounding errors in it would ask for a step of
        # εκ each time, and the errors of that step would hold the residual at (εκ)².
        if self._X is not None:
            self._R, self._recurred = self._R - self.T.H @ (X - self._X), True
        elif bool(X.any()):
            self._R = self.B - self.T.H @ X
        self._X, factor = X, self.factor
        C = factor.adjoint(self._R)
        length = column_norms(C)
        check_entries(length)
        size = torch.hypot(self._norms, factor.norm * self.T.norms(X))
        return Defect(C, length, None, size, size / factor.largest, size / factor.least)

    def backward_error(self, defect: Defect) -> Tensor:
        """That of Rigal and Gaches (1967), from the true residual of the latest iterate."""
        assert self._X is not None
        C = self.factor.adjoint(self.B - self.T.H @ self._X) if self._recurred else defect.C
        return self.factor.restore(C / defect.size)

    def normal(self, Y: Tensor) -> Tensor:
        return _on_unit_columns(super().normal, Y)

    def lift(self, Y: Tensor) -> Tensor:
        return _on_unit_columns(self._whitened, Y)

    def by_lsqr(
        self, X: Tensor, C: Tensor, tolerance: Tensor, limit: int, watch: Callable[..., Any]
    ) -> tuple[Tensor, int]:
        run = bidiagonal_least_squares(
            self._whitened_adjoint,
            self._whitened,
            C,
            max_iterations=limit,
            residual_atol=tolerance,
            monitor=lambda step, _: watch(1, lambda: X + step),
        )
        return X + run.solution, run.iterations


def _on_unit_columns(linear: Callable[[Tensor], Tensor], Y: Tensor) -> Tensor:
    # P Y scales like the inverse square of T, which can leave the range of floating point.
    norms = nonzero_or_one(column_norms(Y))
    return linear(Y / norms) * norms


def system_of(T: TallMatrix, factor: Factor, B: Tensor, adjoint: bool) -> System:
    return (Underdetermined if adjoint else Overdetermined)(T, factor, B)
