"""Leverage scores: the diagonal of the projector onto the range of a matrix."""

import math
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.precision import cast_like, full_precision
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.cholesky import upper_cholesky
from torch_randnla.linalg.norms import column_dots
from torch_randnla.linalg.tsqr import thin_svd
from torch_randnla.lowrank.svd import svd
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.sketch.base import Sketch
from torch_randnla.solvers.householder import Householder
from torch_randnla.solvers.sketching import (
    Sketcher,
    checked_size,
    leverage_estimates,
    noise_cutoff,
    safe_size,
)
from torch_randnla.solvers.tall import TallMatrix, check_entries

_PROBES = 32  # Each score is then off by about a quarter.


def _row_squares(U: Tensor) -> Tensor:
    return column_dots(U.T, U.T).real


def _orthogonalizer(T: TallMatrix, stream: Stream) -> tuple[Tensor, Tensor | None]:
    """P such that T P is an orthonormal basis of the range of T, and a basis of its null space."""
    factor = Sketcher(T, "sparse_sign", safe_size(T.shape[1], 4), stream).factored().factor
    P = factor.to_dense(T.dtype)
    if factor.rank and (R := upper_cholesky(T.gram(P))) is not None:
        return torch.linalg.solve_triangular(
            cast_like(R, P), P, upper=True, left=False
        ), factor.null
    factor = Householder(T.sketched(None), noise_cutoff(T)).factor if factor.rank else factor
    return factor.to_dense(T.dtype), factor.null


def _exact(A: LinearOperator, ridge: float, stream: Stream) -> Tensor:
    m, n = A.shape
    T = TallMatrix(A, ridge, transpose=m < n)
    P, null = _orthogonalizer(T, stream)
    if P.shape[1] == 0:
        return P.real.new_zeros(m)
    if m >= n:
        return T.row_lengths(P)[:m].square()
    # A A*(A A* + λ)⁻¹ = I - λ(A A* + λ)⁻¹, less the projector onto what A cannot reach.
    scores = 1 - _row_squares(T.root * P)
    return scores if null is None else scores - _row_squares(null)


def _leading(A: LinearOperator, rank: int, exact: bool, stream: Stream) -> Tensor:
    if exact:
        dense = TallMatrix(A).sketched(None)
        check_entries(dense)
        U, sigma, _ = thin_svd(dense)
    else:
        U, sigma, _ = svd(A, rank, seed=stream.next_seed())
    kept = sigma[:rank] > noise_cutoff(TallMatrix(A)) * sigma[0]
    return _row_squares(U[:, :rank].detach() * kept)


@full_precision
@torch.no_grad()
def leverage_scores(
    A: MatrixLike,
    method: Literal["exact", "fast"] = "exact",
    *,
    rank: int | None = None,
    ridge: float = 0.0,
    sketch: str | Sketch | None = None,
    sketch_size: int | None = None,
    probes: int | None = None,
    seed: Seed = None,
) -> Tensor:
    """The squared row lengths of an orthonormal basis of the range of A.

    They lie in [0, 1] and add up to the rank. For those of the columns, pass ``A.T``. They carry
    no gradient.

    Args:
        A: An m×n matrix or operator, of any rank.
        method: "exact", or "fast" (Drineas, Magdon-Ismail, Mahoney and Woodruff, 2012), which takes
            two passes over A and has a relative error of about √(2/probes) in each score. Default:
            ``"exact"``.
        rank: Take only the range of this many leading singular vectors, from a dense SVD for
            "exact" and from `svd` for "fast". Default: the whole range.
        ridge: Gives the diagonal of A (A*A + ridge·I)⁻¹ A*. Default: 0.0.
        sketch: For "fast": a family's name or an instance. Default: ``"sparse_sign"``.
        sketch_size: For "fast": its number of rows. Default: about 8n.
        probes: For "fast": the number of random directions, 32 by default.
        seed: The source of randomness. For "exact" it affects only the rounding errors. Default:
            drawn from torch's global generator.

    Returns:
        A tensor of m scores.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]])
        >>> rla.leverage_scores(A, seed=0).round(decimals=3).tolist()
        [1.0, 0.5, 0.5]
    """
    check_choice("method", method, ("exact", "fast"))
    operator, ridge, stream = as_operator(A), check_real("ridge", ridge), Stream(seed)
    m, n = operator.shape
    if (method == "exact" or rank is not None) and (sketch, sketch_size, probes) != (None,) * 3:
        raise ValueError('sketch, sketch_size and probes go with method="fast" and no rank.')
    if rank is not None:
        if ridge:
            raise ValueError("rank and ridge are two ways to damp the scores. Pass one of them.")
        rank = check_int("rank", rank, 1, min(m, n))
        return _leading(operator, rank, method == "exact", stream).clamp_(0, 1)
    if 0 in (m, n):
        return torch.zeros(m, dtype=operator.dtype.to_real(), device=operator.device)
    if method == "exact" or m < n:
        return _exact(operator, ridge, stream).clamp_(0, 1)
    T, family = TallMatrix(operator, ridge), "sparse_sign" if sketch is None else sketch
    size = checked_size(T, family, sketch_size, safe_size(n, 8))
    sketched = Sketcher(T, family, size, stream).factored()
    count = _PROBES if probes is None else check_int("probes", probes)
    scores = leverage_estimates(T, sketched, count, stream)
    if sketched.size < math.inf and sketched.factor.rank:
        # The inverse of a sketch is too large. The known total corrects it, for any family.
        scores *= sketched.factor.rank / scores.sum()
    return scores[:m].clamp_(0, 1)


def coherence(
    A: MatrixLike,
    method: Literal["exact", "fast"] = "exact",
    *,
    rank: int | None = None,
    seed: Seed = None,
) -> Tensor:
    """The largest of the `leverage_scores`, between rank/m and 1.

    Uniform sampling needs about m times this many rows, and a logarithm more, to keep the rank.
    "fast" takes the largest of noisy scores, so it tends to be too large.

    Args:
        A: An m×n matrix or operator.
        method: "exact", or "fast" (Drineas, Magdon-Ismail, Mahoney and Woodruff, 2012). Default:
            ``"exact"``.
        rank: Take only the range of this many leading singular vectors. Default: the whole range.
        seed: The source of randomness. Default: drawn from torch's global generator.

    Returns:
        A scalar tensor.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.0, 1.0]])
        >>> round(float(rla.coherence(A, seed=0)), 3)
        1.0
    """
    scores = leverage_scores(A, method, rank=rank, seed=seed)
    return scores.max() if len(scores) else scores.sum()
