"""Householder QR of a tall matrix by blocks of rows, which may be on different ranks (TSQR)."""

import math

import torch
from torch import Tensor

from torch_randnla.compat import is_followed
from torch_randnla.core.blocks import MOST_KEPT
from torch_randnla.core.long_sums import is_long
from torch_randnla.core.precision import cast_like, has_float64, in_double
from torch_randnla.operators.shards import RowRange

_BLOCK_ROWS = 1024  # Sums of this length keep nearly all their digits in any BLAS.


class TSQR:
    """The square Q of M = Q [R; 0], for a tall M.

    Blocks of rows are factored first, and then their triangles (Demmel, Grigori, Hoemmen and
    Langou, 2012). With some BLAS libraries, the error of one factorization grows in proportion to
    the rows, which hides a loss of rank.

    A GPU would factor the blocks one at a time. It takes all rows at once, in float64 if they are
    many and the copy is affordable. A device without float64 leaves the work to the host.
    """

    def __init__(self, M: Tensor) -> None:
        self._like = M.new_empty(0)
        if not has_float64(M.device):
            M = M.cpu()
        elif not M.is_cpu and is_long(M) and M.numel() <= MOST_KEPT:
            M = in_double(M)
        self.n = M.shape[1]
        height = max(_BLOCK_ROWS, 4 * self.n if M.is_cpu else len(M))
        #: The most rows that are factored at once.
        self.height = min(len(M), 2 * height)
        self._blocks = len(M) // height, height
        self._next: TSQR | None = None
        if len(M) < 2 * height:
            self._reflectors = torch.geqrf(M)
            # Transposed twice, which keeps the column-major layout that LAPACK wants.
            self.R: Tensor = cast_like(self._reflectors[0][: self.n].T.tril().T, self._like)
            return
        blocks, rest = self._split(M)
        self._reflectors = torch.geqrf(blocks)
        triangles = self._reflectors[0][:, : self.n].triu()
        self._next = TSQR(torch.cat((triangles.flatten(0, 1), rest)))
        self.R = cast_like(self._next.R, self._like)

    def _split(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        rows = math.prod(self._blocks)
        return Y[:rows].unflatten(0, self._blocks), Y[rows:]

    def _reflect(self, Y: Tensor, adjoint: bool) -> Tensor:
        return torch.ormqr(self._reflectors[0], self._reflectors[1], Y, transpose=adjoint)

    def _beside_reflectors(self, Y: Tensor) -> Tensor:
        return cast_like(Y, self._reflectors[0])

    def columns(self) -> Tensor:
        """The first n columns of Q."""
        own = torch.linalg.householder_product(*self._reflectors)
        if self._next is None:
            return cast_like(own, self._like)
        top, (count, height), n = self._next.columns(), self._blocks, self.n
        Q = own.new_empty(count * height + len(top) - count * n, n)
        blocks, rest = self._split(Q)
        torch.bmm(own, top[: count * n].unflatten(0, (count, n)), out=blocks)
        rest.copy_(top[count * n :])
        return cast_like(Q, self._like)

    def adjoint(self, Y: Tensor) -> Tensor:
        """Q* Y."""
        Y = self._beside_reflectors(Y)
        if self._next is None:
            return cast_like(self._reflect(Y, True), self._like)
        blocks, rest = self._split(Y)
        Z = self._reflect(blocks, True)
        top = self._next.adjoint(torch.cat((Z[:, : self.n].flatten(0, 1), rest)))
        return cast_like(torch.cat((top, Z[:, self.n :].flatten(0, 1))), self._like)

    def apply(self, Y: Tensor) -> Tensor:
        """Q Y."""
        Y = self._beside_reflectors(Y)
        if self._next is None:
            return cast_like(self._reflect(Y, False), self._like)
        (count, height), n = self._blocks, self.n
        passed = len(Y) - count * (height - n)
        top, lower = self._next.apply(Y[:passed]), Y[passed:].unflatten(0, (count, height - n))
        Z = torch.cat((top[: count * n].unflatten(0, (count, n)), lower), dim=1)
        product = torch.cat((self._reflect(Z, False).flatten(0, 1), top[count * n :]))
        return cast_like(product, self._like)


def householder_qr(X: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.qr`, but as accurate on long columns as on short ones."""
    if not is_long(X) or not 0 < X.shape[1] < len(X):
        Q, R = torch.linalg.qr(X)
        return Q, R
    if is_followed(X):
        Q, R = torch.linalg.qr(in_double(X))
        return cast_like(Q, X), cast_like(R, X)
    rotation = TSQR(X)
    return rotation.columns(), rotation.R


def thin_svd(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and Vh, with as many columns in U as there are singular values."""
    if X.shape[-2] < X.shape[-1] and is_long(X.mH):
        V, S, Uh = thin_svd(X.mH)
        return Uh.mH.resolve_conj(), S, V.mH.resolve_conj()
    if not is_long(X):
        return torch.linalg.svd(X, full_matrices=False)
    Q, R = householder_qr(X)
    U, S, Vh = torch.linalg.svd(R)
    return Q @ U, S, Vh


def _heights(A: Tensor, rows: RowRange) -> list[int]:
    return [min(count, A.shape[1]) for count in rows.counts]


def stacked_triangle(A: Tensor, rows: RowRange) -> Tensor:
    """R alone, for a matrix whose rows are in shards. Only triangles are exchanged."""
    R = TSQR(A).R
    return R if len(rows.counts) == 1 else TSQR(rows.stack(R, _heights(A, rows))).R


def stacked_qr(A: Tensor, rows: RowRange) -> tuple[Tensor, Tensor]:
    """These rows of Q, and R."""
    Q, R = householder_qr(A)
    if len(rows.counts) == 1:
        return Q, R
    rotation, R = torch.linalg.qr(rows.stack(R, _heights(A, rows)))
    return Q @ rows.own(rotation, _heights(A, rows)), R


def stacked_svd(A: Tensor, rows: RowRange) -> tuple[Tensor, Tensor, Tensor]:
    """These rows of U, and S and Vh."""
    if len(rows.counts) == 1:
        return thin_svd(A)
    Q, R = stacked_qr(A, rows)
    U, S, Vh = torch.linalg.svd(R, full_matrices=False)
    return Q @ U, S, Vh
