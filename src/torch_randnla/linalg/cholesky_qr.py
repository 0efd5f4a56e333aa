"""Randomized Cholesky QR (Fan, Guo and Lin, 2021; Balabanov, 2022).

The triangular factor of a sketch makes a tall matrix well conditioned, and then Cholesky QR is as
accurate as Householder QR, while made of large matrix products only.
"""

import torch
from torch import Tensor

from torch_randnla.backends.storage import large_empty
from torch_randnla.core.precision import RunningSum, cast_like, full_precision
from torch_randnla.linalg.cholesky import upper_cholesky
from torch_randnla.linalg.conditioning import largest_singular_value, least_singular_value
from torch_randnla.linalg.gram import add_gram, block_rows
from torch_randnla.operators.shards import RowRange
from torch_randnla.operators.stored import DenseOperator
from torch_randnla.sketch.families import SparseSign

# Orthogonality suffers by the square of this. A sketch of 4n rows leaves about 3.
_MOST_CONDITION = 8.0
_MOST_GROWTH = 10.0  # Beyond this the sketch has failed, and a digit is lost.
_PASSES = 3  # One is the rule, and two mend any factor that exists.


def sketch_size(n: int) -> int:
    return max(4 * n, n + 64)


def is_worthwhile(m: int, n: int) -> bool:
    """Whether it measures faster than Householder QR."""
    return m >= 2 * sketch_size(n) and n >= 12 and m * n**2 >= 1.2e7


def sketched_triangle(A: Tensor, rows: RowRange, seed: int) -> Tensor:
    """The triangular factor of a sparse sign sketch of A, with a nonnegative diagonal."""
    S = SparseSign(rows.total, sketch_size(A.shape[1]), seed=seed).columns(rows.start, rows.stop)
    R = torch.linalg.qr(rows.sum(S @ DenseOperator(A)), mode="r")[1]
    return R * diagonal_phases(R).conj()[:, None]


def diagonal_phases(R: Tensor) -> Tensor:
    diagonal = R.diagonal()
    return torch.where(diagonal == 0, 1, diagonal.sgn())


def _divide(Q: Tensor, R: Tensor) -> None:
    torch.linalg.solve_triangular(R, Q, upper=True, left=False, out=Q)


def _divided_gram(Q: Tensor, R: Tensor, A: Tensor | None, columns: Tensor | None) -> Tensor:
    """Set Q to A R⁻¹, or to Q R⁻¹, and sum its Gram matrix while each block is in cache."""
    G = RunningSum(torch.zeros_like(R))
    part, step = torch.empty_like(R, memory_format=torch.contiguous_format), block_rows(Q)
    for i in range(0, len(Q), step):
        block = Q[i : i + step]
        if A is not None:
            block.copy_(A[i : i + step] if columns is None else A[i : i + step, columns])
        _divide(block, R)
        add_gram(part.zero_(), block)
        G.add(part)
    return G.total()


def preconditioned_qr(
    A: Tensor, rows: RowRange, R: Tensor, columns: Tensor | None = None
) -> tuple[Tensor, Tensor] | None:
    """Q and a triangle C with A[:, columns] = Q C R, or None if R leaves that ill conditioned."""
    Q = large_empty((len(A), len(R)), R.dtype, R.device)
    last, total = R, None
    for _ in range(_PASSES):
        C = upper_cholesky(rows.sum(_divided_gram(Q, last, A if total is None else None, columns)))
        # The rounding error of the division is relative to the length of its result.
        if C is None or not (largest := largest_singular_value(C)) < _MOST_GROWTH:
            return None
        last = cast_like(C, R)
        total = last if total is None else last @ total
        if largest <= _MOST_CONDITION * least_singular_value(C):
            for block in Q.split(block_rows(Q)):
                _divide(block, last)
            return Q, total
    return None


@full_precision
def randomized_qr(A: Tensor, rows: RowRange, seed: int) -> tuple[Tensor, Tensor] | None:
    """A = Q R outside autograd, or None if A is too close to losing rank, or is not finite."""
    R = sketched_triangle(A, rows, seed)
    if not float(R.diagonal().real.min()) > 0:
        return None
    result = preconditioned_qr(A, rows, R)
    return None if result is None else (result[0], result[1] @ R)
