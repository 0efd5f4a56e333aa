"""The leading eigenpairs of a curvature matrix that is known by its products."""

import torch
from torch import Tensor

from torch_randnla.core.memory import check_fits, suppress_unless_out_of_memory
from torch_randnla.core.random import Stream
from torch_randnla.krylov.lanczos import Lanczos
from torch_randnla.linalg.basis import orthonormalize
from torch_randnla.linalg.tsqr import thin_svd
from torch_randnla.lowrank.nystrom import nystrom_from_sketch
from torch_randnla.operators.base import LinearOperator
from torch_randnla.optim.step.layout import FlatParameters, Map

_STIR = 0.1  # Small enough to keep most of what the last basis found.


class FlatOperator(LinearOperator):
    """A symmetric matrix on the flat parameters, given by its product with one vector."""

    def __init__(self, product: Map, layout: FlatParameters) -> None:
        super().__init__((layout.size, layout.size), layout.dtype, layout.device, hermitian=True)
        self.product = product

    def _matmat(self, X: Tensor) -> Tensor:
        return torch.stack([self.product(v.contiguous()) for v in X.T]).T


def low_rank_model(
    A: FlatOperator, rank: int, previous: Tensor | None, stream: Stream, definite: bool
) -> tuple[Tensor, Tensor]:
    """An orthonormal U and descending λ ≥ 0 such that U diag(λ) U' approximates |A| from below.

    This is the Nyström approximation, which can overshoot without bound unless A is ``definite``.
    Where it does, the singular value decomposition of AQ takes its place: AQQ'A ≼ A², and square
    roots keep that order. The ``previous`` basis gives a step of subspace iteration for free.
    """
    size = A.shape[0]
    rank = min(rank, size)
    check_fits("The curvature model", (5, size, rank), A.dtype, A.device, "Lower rank.")
    Q = stream.signs((rank, size), A).T / size**0.5
    if rank == size:
        Q = torch.eye(size, dtype=A.dtype, device=A.device)
    else:
        if previous is not None:
            # A little noise keeps the basis from being caught in an invariant subspace.
            kept = min(rank, previous.shape[1])
            Q[:, :kept] = previous[:, :kept] + _STIR * Q[:, :kept]
        Q = orthonormalize(Q)
        if previous is None or not definite:
            Q = orthonormalize(A @ Q)
    Y = A @ Q
    nystrom = None
    with suppress_unless_out_of_memory(ValueError):
        nystrom = nystrom_from_sketch(Q, Y)
    if nystrom and definite:
        return nystrom
    U, values, _ = thin_svd(Y)
    return nystrom if nystrom and bool((nystrom[1] <= 2 * values).all()) else (U, values)


def ritz_pairs(A: FlatOperator, steps: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """Ascending Ritz values of a short Lanczos run, and the vector of the lowest."""
    start = stream.normal((A.shape[0], 1), A)
    run = Lanczos(A, start, reorthogonalize=True)
    run.advance(steps)
    values, vectors, _ = next(run.ritz_pairs(run.steps))
    return values, run.combine(start, vectors[:, :1].T)[:, 0]
