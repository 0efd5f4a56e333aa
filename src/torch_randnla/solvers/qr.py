"""The thin QR factorization of a tall matrix."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.compat import is_followed
from torch_randnla.core.checks import check_choice, check_finite, check_real
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, full_precision, working_dtype
from torch_randnla.core.random import Seed, Stream
from torch_randnla.core.unpacking import Unpacks
from torch_randnla.linalg import cholesky_qr
from torch_randnla.linalg.norms import column_norms
from torch_randnla.linalg.tsqr import stacked_qr, stacked_triangle
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.shards import RowRange, check_detached, is_dtensor, shards_of
from torch_randnla.operators.stored import DenseOperator
from torch_randnla.solvers.factors import NOISE, noise_level
from torch_randnla.solvers.implicit import is_tracked

_PROBES = 4  # One vector alone can miss the error.


@dataclass(frozen=True, eq=False, repr=False)
class QRResult(Unpacks):
    """A = Q R. It unpacks as ``Q, R``.

    Attributes:
        Q: Orthonormal columns.
        R: Upper triangular with a nonnegative diagonal; after pivoting, ``R[:, pivots]`` is.
        method: "cholesky" or "householder", whichever produced the factors.
        pivots: After pivoting, the order in which the columns of A were taken.
        rank: After pivoting, the numerical rank, which is the number of columns of Q.
    """

    _unpacks_to = ("Q", "R")

    Q: Tensor
    R: Tensor
    method: str
    pivots: Tensor | None = None
    rank: int | None = None

    def __repr__(self) -> str:
        return f"QRResult(Q={tuple(self.Q.shape)}, R={tuple(self.R.shape)}, method={self.method!r})"


def _householder(A: Tensor, rows: RowRange) -> tuple[Tensor, Tensor]:
    Q, R = stacked_qr(A.to(working_dtype(A.dtype)), rows)
    check_finite("A", R)
    phases = cholesky_qr.diagonal_phases(R.detach())
    return Q * phases if is_tracked(Q) else Q.mul_(phases), R * phases.conj()[:, None]


def _pivoted_triangle(R: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
    """The rows above the cutoff of a pivoted QR factor of a small matrix, and the pivots."""
    import scipy.linalg

    check_finite("A", R)
    triangle, order = scipy.linalg.qr(R.numpy(force=True), mode="r", pivoting=True)
    R = torch.from_numpy(triangle).to(R.device)
    sizes = R.diagonal().abs()
    R = R[: int((sizes > rtol * sizes[0]).sum())]
    pivots = torch.from_numpy(order).to(R.device, torch.int64)
    return R * cholesky_qr.diagonal_phases(R).conj()[:, None], pivots


def _randomized_pivoted(A: Tensor, rows: RowRange, rtol: float, stream: Stream) -> QRResult | None:
    """Pivot and truncate on the sketch (Melnichenko et al., 2025), and check the result on A."""
    R, order = _pivoted_triangle(cholesky_qr.sketched_triangle(A, rows, stream.next_seed()), rtol)
    rank, n = R.shape
    result = cholesky_qr.preconditioned_qr(A, rows, R[:, :rank], order[:rank]) if rank else None
    if result is None:
        return None
    Q, R = result[0], (result[1] @ R)[:, order.argsort()]
    if rank < n:
        probes = stream.normal((n, _PROBES), R)
        missed = rows.hypot(column_norms(DenseOperator(A) @ probes - Q @ (R @ probes)))
        if missed.max() > 10 * (rtol + NOISE * eps(R.dtype)) * n**0.5 * R[0, order[0]].abs():
            return None
    return QRResult(Q, R, "cholesky", order, rank)


def _householder_pivoted(A: Tensor, rows: RowRange, rtol: float) -> QRResult:
    A = A.to(working_dtype(A.dtype))
    R, order = _pivoted_triangle(stacked_triangle(A.detach(), rows), rtol)
    Q, left = _householder(A[:, order[: len(R)]], rows)
    R = torch.cat((left, rows.sum(Q.mH @ A[:, order[len(R) :]])), dim=1)
    return QRResult(Q, R[:, order.argsort()], "householder", order, len(R))


def _qr(
    operator: LinearOperator,
    rows: RowRange,
    method: str,
    pivot: bool,
    rtol: float | None,
    seed: Seed,
) -> QRResult:
    check_choice("method", method, ("auto", "cholesky", "householder"))
    m, n, stream = rows.total, operator.shape[1], Stream(seed)
    if rtol is not None and not pivot:
        raise ValueError("rtol sets where a pivoted factorization stops. Pass pivot=True.")
    shape = (operator.shape[0], min(m, n))
    check_fits("Q", shape, operator.dtype, operator.device, "Factor fewer columns.")
    dense = operator.tensor if isinstance(operator, DenseOperator) else operator.to_dense()
    if not dense.dtype.is_floating_point and not dense.dtype.is_complex:
        dense = dense.to(operator.dtype)
    suited = cholesky_qr.is_worthwhile(m, n) if method == "auto" else method == "cholesky"
    randomized = suited and m >= n > 0 and not is_followed(dense)
    if not pivot:
        factors = cholesky_qr.randomized_qr(dense, rows, stream.next_seed()) if randomized else None
        if factors is None:
            return QRResult(*_householder(dense, rows), "householder")
        return QRResult(*factors, "cholesky")
    noise = noise_level(operator.dtype, m, min(cholesky_qr.sketch_size(n), 128))
    cutoff = noise if rtol is None else check_real("rtol", rtol, 0, 1)
    if 0 in (m, n):
        return QRResult(
            *_householder(dense, rows), "householder", torch.arange(n, device=dense.device), 0
        )
    result = _randomized_pivoted(dense, rows, cutoff, stream) if randomized else None
    return _householder_pivoted(dense, rows, cutoff) if result is None else result


@full_precision
def qr(
    A: MatrixLike,
    *,
    method: Literal["auto", "cholesky", "householder"] = "auto",
    pivot: bool = False,
    rtol: float | None = None,
    seed: Seed = None,
) -> QRResult:
    """The thin QR factorization, by randomized Cholesky QR where that is faster.

    The method (Fan, Guo and Lin, 2021; Balabanov, 2022) checks its own conditioning, and gives way
    to Householder QR unless it is as accurate. So does a matrix that is not tall, or that autograd
    follows: the factors are differentiable like those of `torch.linalg.qr`.

    Args:
        A: An m×n matrix. One that is not dense is made so, as Q is. For a DTensor that is sharded
            by rows, Q is sharded alike and R is replicated.
        method: "auto", "cholesky" to try that method at any size, or "householder". Default:
            ``"auto"``.
        pivot: Reveal the rank, by choosing columns greedily. Q then has only that many columns.
            Default: False.
        rtol: With ``pivot``, the remainder of a column counts as zero below ``rtol`` times the
            longest column. By default that is the level of rounding noise.
        seed: The seed of the sketch. Without pivoting, it affects only the rounding errors.
            Default: drawn from torch's global generator.

    Returns:
        A `QRResult`, which unpacks as ``Q, R``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.randn(1000, 5)
        >>> Q, R = rla.qr(A, seed=0)
        >>> torch.allclose(Q @ R, A, atol=1e-4)
        True
    """
    if not is_dtensor(A):
        operator = as_operator(A)
        return _qr(operator, RowRange(operator.shape[0]), method, pivot, rtol, seed)
    with shards_of("A", A) as shards:
        check_detached("qr", A=A)
        shards.check_same("the arguments of qr", (method, pivot, rtol))
        result = _qr(as_operator(shards.local), shards, method, pivot, rtol, shards.seed(seed))
        return replace(result, Q=shards.sharded(result.Q), R=shards.replicated(result.R)[0])
