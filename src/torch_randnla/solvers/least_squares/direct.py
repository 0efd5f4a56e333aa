"""Householder QR of the whole matrix, as LAPACK does it, with a rank and a backward error."""

import torch
from torch import Tensor

from torch_randnla.linalg.norms import column_norms
from torch_randnla.solvers.householder import Householder
from torch_randnla.solvers.least_squares.settings import Outcome, Settings, backward_bound
from torch_randnla.solvers.least_squares.systems import Underdetermined
from torch_randnla.solvers.sketching import noise_cutoff
from torch_randnla.solvers.tall import TallMatrix


class Direct:
    name = "direct"

    def __init__(self, T: TallMatrix, rcond: float | None = None) -> None:
        cutoff = noise_cutoff(T) if rcond is None else rcond
        self.T, self.qr = T, Householder(T.sketched(None), cutoff, scaled=rcond is None)
        self.rank: int | None = self.qr.factor.rank

    def solve(
        self, B: Tensor, adjoint: bool, settings: Settings, start: Tensor | None = None
    ) -> Outcome:
        M, factor = self.qr.M, self.qr.factor
        if adjoint:
            system = Underdetermined(self.T, factor, B)
            X = self.qr.span(system.B)
            return Outcome(X, 0, True, system.backward_error(system.examine(X)))
        X, rest = self.qr.fit(B)
        # The estimate of the iterative methods would cost several times the solve itself.
        outside, R = self.qr.outside(rest), torch.addmm(B, M, X, alpha=-1)
        whole, residual, length, gap = column_norms(
            torch.cat((B, R, outside, R - outside), dim=1)
        ).view(4, -1)
        scaled = torch.cat((X * factor.lengths, (outside.mH @ M).mH / factor.lengths), dim=1)
        solution, normal = column_norms(scaled).view(2, -1)
        size = torch.hypot(whole, factor.norm * solution)
        return Outcome(X, 0, True, backward_bound(length, normal, factor.norm, size, gap), residual)
