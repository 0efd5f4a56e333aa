"""A*(B - A X) in plain torch, a block of rows at a time."""

import torch
from torch import Tensor

from torch_randnla.core.precision import RunningSum, cast_like, working_dtype

# On a CPU, a block this large is still in cache for its second product.
_CPU_BLOCK_BYTES = 1 << 22
_BLOCK_BYTES = 1 << 30  # An accelerator gains more from few calls than from its cache.
_LEAST_ROWS = 256  # BLAS loses speed on shorter sums.


def _block(A: Tensor, X: Tensor, B: Tensor | None) -> tuple[Tensor, Tensor]:
    A = A.to(working_dtype(A.dtype))
    R = A @ -X if B is None else torch.addmm(B, A, X, alpha=-1)
    return (R.mH @ A).mH, torch.linalg.vecdot(R, R, dim=0).real


def normal_residual(A: Tensor, X: Tensor, B: Tensor | None) -> tuple[Tensor, Tensor]:
    size = _CPU_BLOCK_BYTES if A.is_cpu else _BLOCK_BYTES
    rows = max(_LEAST_ROWS, size // (max(sum(X.shape), 1) * X.element_size()))
    if len(A) <= rows:
        G, squares = _block(A, X, B)
        return G.resolve_conj().contiguous(), squares.contiguous()
    # Thousands of partial sums would cost single precision a digit.
    total, lengths = RunningSum(X.new_zeros(X.shape)), RunningSum(X.real.new_zeros(X.shape[1]))
    for i in range(0, len(A), rows):
        G, squares = _block(A[i : i + rows], X, None if B is None else B[i : i + rows])
        total.add(G)
        lengths.add(squares)
    return cast_like(total.total(), X).contiguous(), cast_like(lengths.total(), X.real)
