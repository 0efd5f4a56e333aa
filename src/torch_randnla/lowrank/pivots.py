"""Choosing pivots, for the Cholesky factorization of A and the QR factorization of its root."""

from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like, in_double
from torch_randnla.core.random import Stream

PivotMethod = Literal["accelerated", "random", "greedy", "uniform"]
METHODS = get_args(PivotMethod)

# Enough proposals for the block products to run at full speed, and few enough to thin quickly.
_FEWEST_PROPOSALS, _MOST_PROPOSALS = 16, 256


def default_block_size(rank: int, found: int, open_ended: bool) -> int:
    """How many pivots to propose, when ``found`` are known of at most ``rank``."""
    wanted = min(2 * (rank - found), max(found, 32) if open_ended else rank)
    return max(_FEWEST_PROPOSALS, min(_MOST_PROPOSALS, wanted))


def propose(method: str, weights: Tensor, count: int, rng: Stream) -> tuple[Tensor, Tensor]:
    """Candidate pivots, and the share of its weight that each must still have at its turn.

    With uniform shares this is rejection sampling, and the candidates that pass have the law of
    drawing one at a time (Epperly, Tropp and Webber, 2024).
    """
    if method == "greedy":
        return weights.argmax()[None], weights.new_zeros(1)
    if method == "random":
        return rng.choice(weights, 1), weights.new_zeros(1)
    if method == "uniform":
        return rng.choice(weights > 0, count), weights.new_zeros(count)
    return rng.choice(weights, count), rng.uniform((count,), weights.device)


def thin(H: Tensor, shares: Tensor, floors: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Eliminate in order the candidates of the residual block H that keep their share.

    A candidate whose residual has fallen to its floor is rounding noise, and is passed over.
    Returns the positions of at most ``most`` and the Cholesky factor of their submatrix.
    """
    # Hundreds of dependent steps on short vectors: NumPy's overhead per step is a fifth of torch's.
    block = in_double(H.cpu()).numpy(force=True)
    left = block.diagonal().real.copy()
    bars = np.maximum(shares.numpy(force=True) * left, floors.numpy(force=True))
    factor = np.zeros((len(block), min(most, len(block))), dtype=block.dtype)
    accepted: list[int] = []
    for j in range(len(block)):
        t = len(accepted)
        if t == most:
            break
        if left[j] > bars[j]:
            # einsum keeps this off NumPy's BLAS threads, which would compete with torch's.
            column = block[j:, j] - np.einsum("ij,j->i", factor[j:, :t], factor[j, :t].conj())
            column[0] = left[j]
            factor[j:, t] = column / left[j] ** 0.5
            left[j:] -= np.abs(factor[j:, t]) ** 2
            accepted.append(j)
    triangle = cast_like(torch.from_numpy(factor[accepted, : len(accepted)]), H)
    return torch.tensor(accepted, dtype=torch.int64, device=H.device), triangle
