"""A preconditioner for LSQR that flattens the leading singular values."""

import torch

from torch_randnla.core.checks import check_finite, check_int, check_real
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import full_precision
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.basis import orthonormalize
from torch_randnla.linalg.tsqr import thin_svd
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.solvers.factors import NOISE
from torch_randnla.solvers.nystrom_preconditioner import NystromPreconditioner


@full_precision
@torch.no_grad()
def top_k_preconditioner(
    A: MatrixLike, rank: int, *, ridge: float = 0.0, iterations: int = 1, seed: Seed = None
) -> NystromPreconditioner:
    """P = I + V diag(σ_k/σ_i - 1) V*, for `lsqr`, from the leading singular triplets of A.

    A P has its ``rank`` largest singular values lowered to about σ_k (Gonen, Orabona and
    Shalev-Shwartz, 2016). It serves a matrix of any shape with a few outlying singular values:
    take ``rank`` twice their number. V lies in the row space, so the solution stays the least.

    Args:
        A: An m×n matrix, or an operator with an adjoint.
        rank: How many singular values to lower.
        ridge: The ridge that `lsqr` will be given. Default: 0.0.
        iterations: The number of power steps. Default: 1.
        seed: The source of randomness. Default: drawn from torch's global generator.

    Returns:
        P, as the `NystromPreconditioner` of the square root of A*A + ridge·I. It is saved like one.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(torch.tensor([1000.0, 100.0] + [1.0] * 48))
        >>> P = rla.top_k_preconditioner(A, 4, seed=0)
        >>> round(float(torch.linalg.cond(A @ P.to_dense())), 1)
        1.0
    """
    operator, ridge = as_operator(A), check_real("ridge", ridge)
    (m, n), dtype = operator.shape, operator.dtype
    rank, steps = check_int("rank", rank, 1, min(m, n)), check_int("iterations", iterations, 0)
    check_fits("The preconditioner", (2, m + n, rank), dtype, operator.device, "Lower rank.")
    Y = Stream(seed).normal((m, rank), operator)
    for _ in range(steps + 1):
        V = orthonormalize((operator.H @ orthonormalize(Y)).detach())
        Y = (operator @ V).detach()
        check_finite("A", Y)
    _, sigma, Zh = thin_svd(Y)
    kept = sigma > NOISE * torch.finfo(dtype).eps * sigma[0]
    values = torch.hypot(sigma[kept], sigma.new_tensor(ridge**0.5))
    return NystromPreconditioner.from_factors(V @ Zh[kept].mH, values)
