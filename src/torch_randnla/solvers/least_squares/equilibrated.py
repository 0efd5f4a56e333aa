"""LSQR on columns of equal length, so that their units do not matter (van der Sluis, 1969).

Scaling the columns changes which of several solutions is the shortest. So the null space is
probed first. A small one is projected out of the solution. With a large one the iteration keeps to
the row space of the matrix as it is, and the scaled one only finishes what that leaves.
"""

import dataclasses

import torch
from torch import Tensor

from torch_randnla.core.convergence import warn_at_call
from torch_randnla.core.random import Stream
from torch_randnla.linalg.basis import orthonormalize, project_out
from torch_randnla.linalg.norms import column_norms
from torch_randnla.linalg.tsqr import thin_svd
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.diagonal import DiagonalOperator
from torch_randnla.solvers.least_squares.restarted import RestartedLSQR
from torch_randnla.solvers.least_squares.settings import Outcome, Pseudoinverse, Settings
from torch_randnla.solvers.tall import TallMatrix

# Lengths within this factor are left alone. Estimates of equal lengths spread less.
_EVEN = 16.0
# The largest null space that is found whole, and the further probes that show the noise.
_MOST_NULL, _SPARE_PROBES = 8, 4
# What a null direction leaves of Gaussian probes is of size one. Rounding leaves far less.
_NULL_LEVEL, _SUSPECT_LEVEL = 0.1, 1e-3
# A larger correction to the solution, outside the row space, is worth a warning.
_NEGLIGIBLE_CORRECTION = 0.01


class _UnitColumns(TallMatrix):
    """T with each column divided by its length, for products and norms only."""

    def __init__(self, T: TallMatrix, lengths: Tensor) -> None:
        LinearOperator.__init__(self, T.shape, T.dtype, T.device)
        self.unscaled, self.lengths, self.root, self.height = T, lengths, T.root, T.height
        self.norm = column_norms(T.column_lengths[:, None] / lengths)[0]

    def _matmat(self, X: Tensor) -> Tensor:
        return self.unscaled @ (X / self.lengths)

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return (self.unscaled.H @ Y) / self.lengths

    def norms(self, Y: Tensor) -> Tensor:
        return self.unscaled.norms(Y)


class EquilibratedLSQR:
    """`RestartedLSQR`, whose backward error is that of the matrix with unit columns.

    Attributes:
        shortest: False once a solution may have left the row space.
    """

    name = "lsqr"

    def __init__(self, T: TallMatrix, preconditioner: LinearOperator | None) -> None:
        self.T, self.preconditioner = T, preconditioner
        self.rank: int | None = None
        self.shortest = True
        self.present = T.column_lengths[:, None] > 0
        self.lengths = torch.where(self.present, T.column_lengths[:, None], T.column_lengths.max())
        unit, undo = _UnitColumns(T, self.lengths), DiagonalOperator(self.lengths[:, 0])
        self.scaled = RestartedLSQR(unit)
        # The iterates of T itself, in the scaled variables and judged in them.
        self.unscaled = RestartedLSQR(
            unit, undo if preconditioner is None else undo @ preconditioner
        )
        self._null: Tensor | None = None
        self._probed = preconditioner is not None

    def _unseen(self, count: int, settings: Settings) -> Tensor | None:
        """The part of random vectors in the scaled null space; None if LSQR cannot tell."""
        probes = Stream(count).normal((self.T.shape[1], count), self.T) * self.present
        quiet = Settings(settings.rtol, settings.max_iterations)
        seen = self.scaled.solve(self.scaled.T @ probes, False, quiet)
        return probes - seen.solution if seen.converged else None

    def _find_null_space(self, settings: Settings) -> Tensor | None:
        if not self.T.root and int(self.present.sum()) > self.T.height + _MOST_NULL:
            return None
        if (unseen := self._unseen(2, settings)) is None:
            return None
        if column_norms(unseen).max() < _SUSPECT_LEVEL:
            return unseen[:, :0]
        if (unseen := self._unseen(_MOST_NULL + _SPARE_PROBES, settings)) is None:
            return None
        U, sigma, _ = thin_svd(unseen)
        if (size := int((sigma > _NULL_LEVEL).sum())) > _MOST_NULL:
            return None
        # A short column would magnify the noise in its row beyond the true entries.
        rows = (U * sigma).abs()
        noise = 10 * rows[:, size:].max() if size < len(sigma) else 0.0
        involved = (rows[:, :size] > noise).any(dim=1, keepdim=True)
        return orthonormalize(U[:, :size] * involved / self.lengths) if size else U[:, :0]

    def null_space(self, settings: Settings) -> Tensor | None:
        """An orthonormal basis of the null space, zero columns aside; None if it is not known."""
        if not self._probed:
            self._null, self._probed = self._find_null_space(settings), True
        return self._null

    def _iterate(
        self, method: RestartedLSQR, B: Tensor, settings: Settings, start: Tensor | None
    ) -> Outcome:
        watched = dataclasses.replace(
            settings, watch=lambda count, Y: settings.watch(count, lambda: Y() / self.lengths)
        )
        outcome = method.solve(B, False, watched, None if start is None else start * self.lengths)
        return dataclasses.replace(outcome, solution=outcome.solution / self.lengths)

    def _finished(self, B: Tensor, settings: Settings, first: Outcome, X: Tensor) -> Outcome:
        """Continue from X on the scaled columns, which corrects its residual."""
        if settings.max_iterations is not None:
            if (left := settings.max_iterations - first.iterations) <= 0:
                return first
            settings = dataclasses.replace(settings, max_iterations=left)
        last = self._iterate(self.scaled, B, settings, X)
        moved = column_norms(last.solution - X) > _NEGLIGIBLE_CORRECTION * column_norms(X)
        if not self.T.root and bool(moved.any()):
            self.shortest = False
            if last.converged and self.preconditioner is None:
                warn_at_call(
                    "The columns of A differ so much in length that lsqr found a least-squares "
                    "solution which may not be the shortest. Scale the columns, or use "
                    'lstsq(method="spir").',
                    UserWarning,
                )
        return dataclasses.replace(last, iterations=first.iterations + last.iterations)

    def solve(
        self, B: Tensor, adjoint: bool, settings: Settings, start: Tensor | None = None
    ) -> Outcome:
        null = self.null_space(settings)
        if adjoint and null is None:
            return RestartedLSQR(self.T).solve(B, True, settings, start)
        if null is None:
            first = self._iterate(self.unscaled, B, settings, start)
            return first if first.converged else self._finished(B, settings, first, first.solution)
        if adjoint:
            # What is left can be matched exactly, so scaling the equations changes nothing.
            matched = project_out(null, B * self.present) / self.lengths
            return self.scaled.solve(matched, True, settings, start)
        first = self._iterate(self.scaled, B, settings, start)
        if not null.shape[1]:
            return first
        origin = 0 if start is None else start
        shortest = origin + project_out(null, first.solution - origin)
        return self._finished(B, settings, first, shortest)


def lsqr_for(T: TallMatrix, preconditioner: LinearOperator | None) -> Pseudoinverse:
    """LSQR, with the columns of T equilibrated if their lengths differ much."""
    lengths = T.column_lengths
    if bool(((lengths == 0) | (_EVEN * lengths >= lengths.max())).all()):
        return RestartedLSQR(T, preconditioner)
    return EquilibratedLSQR(T, preconditioner)
