"""The Arnoldi process."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.checks import check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import full_precision
from torch_randnla.krylov.host import count_each, multiply_active
from torch_randnla.krylov.products import CountedOperator, as_block, unchecked
from torch_randnla.linalg.basis import BREAKDOWN
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.convert import MatrixLike, as_square


class ArnoldiResult(NamedTuple):
    """An orthonormal basis and a Hessenberg matrix with ``A @ Q[:, :-1] = Q @ H``."""

    Q: Tensor
    H: Tensor


def orthogonalize_each(bases: Tensor, W: Tensor) -> Tensor:
    """Clear column i of W, in place, of the rows of ``bases[i]``; return the coefficients."""
    rows = W.T[:, None, :]
    total = W.new_zeros(len(bases), 1, bases.shape[1])
    # Twice: one pass loses orthogonality once the residual is small.
    for _ in range(2):
        coefficients = (rows.conj() @ bases.mT).conj()
        rows -= coefficients @ bases
        total += coefficients
    return total[:, 0]


@full_precision
def arnoldi(A: MatrixLike, v: Any, steps: int, *, progress: bool | None = None) -> ArnoldiResult:
    """An orthonormal basis of span(v, Av, ..., Aᵏv) for any square matrix (Arnoldi, 1951).

    Args:
        A: A square matrix.
        v: The start vector, or an n×s block whose columns start independent runs that share each
            product with ``A``.
        steps: The number k of products, of which at most n are made.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        ``Q`` of shape (n, k + 1) and ``H`` of shape (k + 1, k), with a leading axis of length s
        for a block. A run ends when its subspace is invariant: its later columns are zero, and k
        is the length of the longest run. Not differentiable.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.randn(10, 10)
        >>> Q, H = rla.arnoldi(A, torch.ones(10), 4)
        >>> torch.allclose(A @ Q[:, :-1], Q @ H, atol=1e-5)
        True
    """
    operator = CountedOperator(as_square(A, "arnoldi"), "arnoldi")
    X = as_block(operator, "v", v)
    n, count = X.shape
    steps = min(check_int("steps", steps), n)
    shape = (count, steps + 1, n)
    check_fits("The Arnoldi basis", shape, X.dtype, X.device, "Lower steps.")
    bases, H = X.new_zeros(shape), X.new_zeros(count, steps + 1, steps)
    norms = column_norms(X)
    active, scale, done = norms > 0, torch.zeros_like(norms), 0
    bases[:, 0] = (X / nonzero_or_one(norms)).T
    (running,) = count_each(active)
    with operator.showing(progress, steps * count), unchecked(operator):
        while done < steps and running:
            W = bases[:, done + 1].T
            W.copy_(multiply_active(operator.__matmul__, bases[:, done].T, active, running))
            scale = torch.maximum(scale, column_norms(W))
            H[:, : done + 1, done] = orthogonalize_each(bases[:, : done + 1], W)
            norms = column_norms(W)
            done += 1
            active = (norms > BREAKDOWN[norms.dtype] * scale) & (done < n)
            H[:, done, done - 1] = norms * active
            W.div_(nonzero_or_one(norms)).mul_(active)
            running, broken = count_each(active, ~scale.isfinite())
            if broken:
                operator.refuse_nonfinite(scale)
    Q, H = bases[:, : done + 1].mT, H[:, : done + 1, :done]
    return ArnoldiResult(Q, H) if v.ndim == 2 else ArnoldiResult(Q[0], H[0])
