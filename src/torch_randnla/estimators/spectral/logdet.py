"""The log-determinant of a positive definite matrix."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import cast_like, eps, full_precision, in_double, sum_in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.estimators.sampling import Tolerance
from torch_randnla.estimators.spectral.quadrature import StochasticQuadrature
from torch_randnla.estimators.spectral.trace_control import TraceControl
from torch_randnla.estimators.spectral.trace_function import is_small, make_plan
from torch_randnla.krylov.expansion import Expansion, ScalarFunction
from torch_randnla.krylov.gauss import DenseExpansion, LanczosExpansion
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.krylov.radau import unseen_by_probes
from torch_randnla.lowrank.cholesky import pivoted_cholesky
from torch_randnla.lowrank.nystrom import nystrom
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.operators.diagonal import diagonal_entries
from torch_randnla.operators.entries import entries_of
from torch_randnla.solvers.whitening import Whitening

_LEVEL_PROBES = 2  # The mean eigenvalue is needed only to within a factor.


class _Whitened(LinearOperator):
    """W*AW for a `Whitening` W, so that it is near I if A is near FF* + D.

    log det A = log det W*AW + ``W.logdet()`` whatever F and D are, so they need no gradient.
    """

    def __init__(self, A: LinearOperator, W: Whitening) -> None:
        super().__init__(A.shape, A.dtype, A.device, hermitian=True)
        self.A, self.W = A, W

    def _matmat(self, X: Tensor) -> Tensor:
        return self.W.adjoint(self.A @ self.W.apply(X))

    def control(self, diagonal: Tensor, counted: CountedOperator, probes: int) -> TraceControl:
        """From the diagonal of A: tr W*AW = tr D⁻¹A - tr X*AX, for WW* = D⁻¹ - XX*."""
        W = self.W
        whole = float((in_double(diagonal.detach()).real * in_double(W.scale[:, 0]) ** 2).sum())

        def trace() -> float:
            total = whole
            for block in (W.V / W.roots).split(counted.block_width, dim=1):
                X = W.scale * (W.G @ cast_like(block, self))
                total -= float(sum_in_double(X.conj() * (self.A @ X).detach()).real)
                counted.matvecs += X.shape[1]
            return total

        return TraceControl(trace, W.G.shape[1], whole, probes)


def _low_rank_whitening(
    counted: CountedOperator, shift: Tensor, rank: int, method: str, seed: int
) -> Whitening:
    """For a factor F and a positive diagonal D with FF* + D ≈ A + diag(shift)."""
    if method == "cholesky":
        result = pivoted_cholesky(counted.A, rank, seed=seed, progress=False)
        F, rest = result.factor.detach(), result.residual_diagonal.detach()
        largest = rest.max() + F.abs().square().sum(dim=1).max()
        # The residual vanishes on the pivots, where a tenth of its usual size stands in.
        diagonal = (rest + shift).clamp_min(rest.mean() / 10)
    else:
        values, vectors = nystrom(counted, rank, oversample=0, seed=seed)
        F, largest = vectors * (values - values[-1]).sqrt(), values[0]
        diagonal = values[-1] + shift
    if not diagonal.min() > eps(counted.dtype) * largest:
        raise ValueError(
            f"logdet found that A + shift·I is singular in {counted.dtype}. Raise shift, or use a "
            "wider dtype."
        )
    return Whitening(F, diagonal)


def _diagonal_whitening(counted: CountedOperator, shift: Tensor, rng: Stream) -> Whitening | None:
    """For diag(shift) plus the mean eigenvalue of A, which takes the shift's spread away."""
    probes = rng.probes(len(shift), _LEVEL_PROBES, counted)
    level = (probes.conj() * (counted @ probes)).real.mean().clamp_min(0)
    diagonal = shift + level
    return Whitening(probes[:, :0], diagonal) if diagonal.min() > 0 else None


def _shifted(A: LinearOperator, shift: Any) -> tuple[LinearOperator, Tensor, bool]:
    """A + diag(shift), the detached shift of each row, and whether it was given for each row."""
    if (diagonal := diagonal_entries("shift", shift, A)) is not None:
        return A.shifted(diagonal), diagonal.detach(), True
    amount = check_real("shift", shift, -math.inf)
    each = torch.full((1,), amount, dtype=A.dtype.to_real(), device=A.device).expand(A.shape[0])
    return A.shifted(shift) if isinstance(shift, Tensor) or amount else A, each, False


@full_precision
def logdet(
    A: MatrixLike,
    probes: int | None = None,
    steps: int | None = None,
    seed: Seed = None,
    *,
    shift: float | Tensor | LinearOperator = 0.0,
    rank: int = 0,
    preconditioner: Literal["auto", "cholesky", "nystrom"] = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> Estimate:
    """Estimate log det(A + shift·I) of a positive definite matrix, by Lanczos quadrature.

    The method is that of Ubaru, Chen and Saad (2017), and its preconditioning that of Wenger,
    Pleiss, Hennig, Cunningham and Gardner (2022). Steps are added until a Gauss-Radau bound on the
    bias is a quarter of the standard error.

    Args:
        A: A Hermitian matrix; positive semidefinite if ``rank`` is set.
        probes: The number of probes, 30 by default; with a tolerance the most, 1000 by default. The
            answer is exact with a probe for each row, and by default up to 256 rows.
        steps: The products per probe; by default enough to make the bias negligible.
        seed: The seed of the probes and the preconditioner. Default: drawn from torch's global
            generator.
        shift: A number, such as a Gaussian process's noise variance; or a vector or a diagonal
            operator, such as a prior's precisions, for A + diag(shift). The estimate is better when
            this is passed here than when it is added to ``A``. Default: 0.
        rank: The rank of a preconditioner, whose determinant is known, so that only the rest is
            estimated. On a kernel matrix a few hundred cut both the steps and the variance. Where
            the diagonal can be read, ``rank`` more products give the preconditioned matrix's trace,
            which serves as a control variate if that pays. Default: 0, for none.
        preconditioner: ``"cholesky"`` reads columns of ``A`` and is the cheaper; ``"nystrom"`` only
            multiplies. ``"auto"`` takes the first where entries can be read. Default: ``"auto"``.
        rtol: Add probes until the standard error is at most ``atol + rtol * |value|``. Default: no
            tolerance.
        atol: The absolute part of that tolerance. Default: 0 beside ``rtol``.
        confidence: A probability. The tolerance then bounds half the width of
            ``interval(confidence)``, in place of the standard error. Default: the standard error is
            bounded.
        max_steps: The steps after which to give up with a `ConvergenceWarning`. Default: 1000.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        An `Estimate`, differentiable once in ``shift`` and the tensors that define ``A``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> prior = torch.full((500,), 2.0, requires_grad=True)
        >>> estimate = rla.logdet(torch.eye(500), shift=prior, seed=0)
        >>> estimate.value.backward()
        >>> round(float(estimate), 1), round(float(prior.grad[0]), 3)
        (549.3, 0.333)
    """
    matrix = as_square(A, "logdet")
    n, (shifted, added, by_row) = matrix.shape[0], _shifted(matrix, shift)
    check_choice("preconditioner", preconditioner, ("auto", "cholesky", "nystrom"))
    entries = entries_of(matrix) if rank else None
    if preconditioner == "auto":
        preconditioner = "nystrom" if entries is None else "cholesky"
    plan = make_plan(probes, steps, max_steps, Tolerance.parse(rtol, atol, confidence))
    rng, counted = Stream(seed), CountedOperator(matrix, "logdet")
    counted.require_hermitian()
    if (rank := min(check_int("rank", rank, 0), n)) and (least := float(added.min())) < 0:
        raise ValueError(f"rank needs a shift of at least 0, but got {least:g}. Leave rank out.")
    small, W = is_small(counted, probes, steps), None
    if rank and not small:
        W = _low_rank_whitening(counted, added, rank, preconditioner, rng.next_seed())
    elif by_row and n:
        W = _diagonal_whitening(counted, added, rng)
    whitened = None if W is None else _Whitened(shifted, W)
    operator = CountedOperator(whitened or shifted, "logdet")
    operator.matvecs = counted.matvecs
    offset, control = 0.0 if W is None else W.logdet(), None
    if whitened is not None and entries is not None and not small:
        control = whitened.control(
            in_double(entries.diagonal()) + in_double(added), operator, plan.probes
        )

    def lanczos(count: int) -> Expansion:
        # If A is semidefinite, as the nodes will show, the shift bounds the spectrum from below.
        least = float((added if W is None else added * W.scale[:, 0].square()).min())
        start, unseen = rng.probes(n, count, operator), unseen_by_probes(count, n)
        return LanczosExpansion(operator, start, unseen=unseen, known=(least, None))

    log = ScalarFunction(torch.log, operator)
    estimator = StochasticQuadrature(operator, [log], plan, offset, control)
    with operator.showing(progress):
        if small:
            return estimator.estimate(None, DenseExpansion(operator))[0]
        return estimator.estimate(lanczos)[0]
