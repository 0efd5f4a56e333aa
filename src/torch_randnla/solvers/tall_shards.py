"""The matrix of a least-squares problem whose rows are spread over ranks."""

import torch
from torch import Tensor

from torch_randnla.linalg.norms import column_norms
from torch_randnla.linalg.tsqr import TSQR
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.shards import RowRange
from torch_randnla.operators.stored import DenseOperator
from torch_randnla.sketch.base import Sketch
from torch_randnla.solvers.tall import TallMatrix, pad_rows


class TallShard(TallMatrix):
    """One rank's rows of T, where every sum over rows is one over all ranks.

    Each rank has ridge rows of its own, with an equal share of the penalty.
    """

    def __init__(self, A: LinearOperator, ridge: float, rows: RowRange) -> None:
        super().__init__(A, ridge / len(rows.counts))
        self.rows, self.height, self._ridge = rows, rows.total, ridge

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return self.rows.sum(super()._rmatmat(Y))

    def norms(self, Y: Tensor) -> Tensor:
        return self.rows.hypot(column_norms(Y))

    def normal_residual(self, X: Tensor, B: Tensor | None = None) -> tuple[Tensor, Tensor]:
        G, lengths = super().normal_residual(X, B)
        total = self.rows.sum(torch.cat((G, lengths.square()[None])))
        return total[:-1], total[-1].real.sqrt()

    def gram(self, P: Tensor | None = None) -> Tensor:
        return self.rows.sum(super().gram(P))

    def _sketch(self, S: Sketch | None, A: LinearOperator) -> Tensor:
        if S is None:
            return self.rows.stack(A.to_dense(), self.rows.counts)
        return self.rows.sum(S.columns(self.rows.start, self.rows.stop) @ A)

    def sketched(self, S: Sketch | None) -> Tensor:
        self._check_fits(S)
        top = self._sketch(S, self.A)
        return torch.cat((top, self._ridge**0.5 * self._identity())) if self.root else top

    def sketched_block(self, S: Sketch | None, B: Tensor) -> Tensor:
        top, bottom = self._split(B)
        top = self._sketch(S, DenseOperator(top))
        if not self.root:
            return top
        return torch.cat((top, self.rows.sum(bottom) / len(self.rows.counts) ** 0.5))

    def reduced(self, B: Tensor) -> tuple[TallMatrix, Tensor]:
        """A small problem, the same on all ranks, in which every X has the same residual."""
        M, n = self._stacked(self.A.to_dense()), self.shape[1]
        rows = max(len(M), n + 1)
        Q = TSQR(pad_rows(M, rows))
        rotated = Q.adjoint(pad_rows(B, rows))
        # Of what lies outside the range of these rows, only the length matters.
        C = torch.cat((rotated[:n], column_norms(rotated[n:])[None]))
        block = torch.cat((pad_rows(Q.R, n + 1), C), dim=1)
        R = self.rows.stack(block, [n + 1] * len(self.rows.counts))
        small = TallMatrix(DenseOperator(R[:, :n]))
        # The rounding errors, which decide the rank, are those of all the rows.
        small.height = self.height
        return small, R[:, n:]
