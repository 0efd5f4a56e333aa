"""The trace of a matrix that can only be multiplied."""

import math
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_real
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import full_precision, in_double, wide
from torch_randnla.core.random import DISTRIBUTIONS, Seed, Stream
from torch_randnla.estimators.sampling import (
    Estimator,
    RunningEstimate,
    Tolerance,
    identity_blocks,
    refine,
)
from torch_randnla.estimators.trace.batches import OperatorBatch, diagonals, no_columns
from torch_randnla.estimators.trace.hutchinson import (
    AdaptiveHutchPlusPlus,
    HutchPlusPlus,
    PlainHutchinson,
)
from torch_randnla.estimators.trace.nystrom_trace import NystromPlusPlus, XNysTrace
from torch_randnla.estimators.trace.xtrace import XTrace
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.operators.shards import is_dtensor

_METHODS: dict[str, type[Estimator]] = {
    "hutchinson": PlainHutchinson,
    "hutch++": HutchPlusPlus,
    "nystrom++": NystromPlusPlus,
    "xtrace": XTrace,
    "xnystrace": XNysTrace,
}
#: The methods that run on a whole batch at once.
BATCHED_METHODS = ("hutchinson", "hutch++", "xtrace")


def exact_diagonal(A: CountedOperator) -> Tensor:
    """The diagonal in double precision, from one product per column."""
    # Copies, because a view would keep each whole product alive.
    parts = [
        A.attached(block).diagonal(-start, -2, -1).clone() for start, block in identity_blocks(A)
    ]
    return in_double(torch.cat(parts, dim=-1) if parts else no_columns(A).sum(dim=-1))


def estimate_trace(
    A: CountedOperator,
    method: str,
    matvecs: int | None,
    tolerance: Tolerance | None,
    distribution: str | None,
    rng: Stream,
    progress: bool | None,
) -> tuple[RunningEstimate, bool]:
    """The trace of a matrix, or without a tolerance of each in a batch, and whether it met that."""
    if distribution is None:
        distribution = "signs" if method == "hutchinson" else "sphere"
    check_choice("distribution", distribution, DISTRIBUTIONS)
    kind = AdaptiveHutchPlusPlus if tolerance and method == "hutch++" else _METHODS[method]
    with A.showing(progress):
        estimator = kind(A, rng, distribution)
        return refine(estimator, lambda: exact_diagonal(A).sum(dim=-1), matvecs, tolerance)


def _as_batch(A: MatrixLike) -> Tensor | None:
    """A dense tensor of square matrices with leading axes, or None for any other matrix."""
    if getattr(A, "ndim", 2) <= 2 or (tensor := as_tensor(A)) is None or is_dtensor(tensor):
        return None
    if tensor.layout != torch.strided or tensor.shape[-2] != tensor.shape[-1]:
        raise ValueError(
            "trace needs a square matrix or a dense batch of them, but A has shape "
            f"{tuple(tensor.shape)} and layout {tensor.layout}."
        )
    return wide(tensor)


def _stacked(estimates: list[Estimate], batch: torch.Size) -> Estimate:
    """One estimate with an entry for each, and the work of the costliest."""
    return Estimate(
        torch.stack([estimate.value for estimate in estimates]).view(batch),
        torch.stack([estimate.stderr for estimate in estimates]).view(batch),
        max(estimate.matvecs for estimate in estimates),
        all(estimate.converged for estimate in estimates),
        dof=min(estimate.dof for estimate in estimates),
    )


@full_precision
def trace(
    A: MatrixLike,
    method: Literal["xtrace", "xnystrace", "hutchinson", "hutch++", "nystrom++"] = "xtrace",
    matvecs: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: Seed = None,
    *,
    distribution: Literal["signs", "sphere", "gaussian"] | None = None,
    confidence: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the trace of a square matrix from its products with random vectors.

    The methods are those of Hutchinson (1990); Meyer, Musco, Musco and Woodruff (2021) for Hutch++;
    Persson, Cortinovis and Kressner (2022) for Nyström++; and Epperly, Tropp and Webber (2024) for
    XTrace and XNysTrace.

    Args:
        A: A square matrix, or a dense tensor of shape (..., n, n), whose matrices each get their
            own probes and their own entry of the result.
        method: ``"xtrace"`` suits any matrix. ``"xnystrace"`` is the most accurate for a positive
            semidefinite one, and multiplies only once. ``"hutchinson"`` keeps no vectors, and is
            best where the diagonal dominates. ``"hutch++"`` and ``"nystrom++"`` are the forerunners
            of the first two, with independent samples. Default: ``"xtrace"``.
        matvecs: The number of products, 100 by default; with a tolerance, the most to make, 4096 by
            default. Both defaults shrink to keep a method's vectors within 4 GiB. The answer is
            exact if there is a product for each column.
        rtol: Go on until the standard error is at most ``atol + rtol * |trace|``. Default: no
            tolerance.
        atol: The absolute part of that tolerance. Set it for a trace near zero. Default: 0 beside
            ``rtol``.
        seed: The seed of the probes. Default: drawn from torch's global generator.
        distribution: ``"signs"``, ``"sphere"`` or ``"gaussian"``. The probes are complex if ``A``
            is, and signs are then phases. Among fewer than 30 signs the last probe is from the
            sphere, so that the samples cannot all agree by chance. Default: signs for
            ``"hutchinson"``, and otherwise the sphere.
        confidence: A probability. The tolerance then bounds half the width of
            ``interval(confidence)``, in place of the standard error. Default: the standard error is
            bounded.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        An unbiased `Estimate`, which is real if ``A`` is real or known to be Hermitian. Its
        derivatives in the tensors that define ``A`` are unbiased estimates too.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> F = torch.ones(500, 2, dtype=torch.float64)
        >>> estimate = rla.trace(F @ F.T, matvecs=10, seed=0)
        >>> round(float(estimate), 6), estimate.matvecs
        (1000.0, 10)
    """
    check_choice("method", method, _METHODS)
    tolerance, rng = Tolerance.parse(rtol, atol, confidence), Stream(seed)

    def of(operator: CountedOperator) -> Estimate:
        summary, met = estimate_trace(
            operator, method, matvecs, tolerance, distribution, rng, progress
        )
        if operator.hermitian:
            samples = None if summary.samples is None else summary.samples.real
            summary = summary._replace(value=summary.value.real, samples=samples)
        if tolerance and not met:
            tolerance.warn(operator, summary, "Raise matvecs")
        return summary.finish(operator, met)

    if (matrices := _as_batch(A)) is None:
        return of(CountedOperator(as_square(A, "trace"), "trace"))
    batch, n = matrices.shape[:-2], matrices.shape[-1]
    if matrices.numel() == 0:
        zeros = diagonals(matrices).sum(dim=-1)
        return Estimate(zeros, torch.zeros_like(zeros.real.detach()), 0)
    if tolerance is None and method in BATCHED_METHODS:
        return of(OperatorBatch(matrices.matmul, tuple(batch), n, matrices, "trace"))
    each = [of(CountedOperator(as_square(M, "trace"), "trace")) for M in matrices.flatten(0, -3)]
    return _stacked(each, batch)


def matvecs_needed(
    rtol: float,
    *,
    confidence: float = 0.95,
    method: Literal["hutchinson", "hutch++"] = "hutchinson",
    intrinsic_dimension: float = 1.0,
) -> int:
    """A budget that guarantees a relative error in the trace of a positive semidefinite matrix.

    The bounds hold for the worst matrix, with Gaussian or sphere probes. Passing ``rtol`` to
    `trace` adapts to the matrix at hand, and is usually far cheaper.

    Args:
        rtol: The relative error.
        confidence: The least probability of staying within it. Default: 0.95.
        method: ``"hutchinson"``, by the tail bounds of Laurent and Massart (2000), or
            ``"hutch++"``, by Chebyshev's inequality. Default: ``"hutchinson"``.
        intrinsic_dimension: A lower bound on tr A / |A|, which only ``"hutchinson"`` gains from.
            Default: 1.0.

    Returns:
        The number of products, to pass to `trace` as ``matvecs``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rla.matvecs_needed(0.1, method="hutch++")
        195
    """
    rtol = check_real("rtol", rtol, strict=True)
    failure = 1 - check_real("confidence", confidence, 0, 1, strict=True)
    dimension = check_real("intrinsic_dimension", intrinsic_dimension, 1)
    check_choice("method", method, ("hutchinson", "hutch++"))
    if method == "hutch++":
        # The variance is at most 2 (tr A)² / (k - 1)² at an odd rank k = matvecs / 3.
        return 3 * (max(3, 1 + math.ceil((2 / failure) ** 0.5 / rtol)) | 1)
    # The exponent of the upper tail, which is the heavier one.
    rate = dimension * (rtol / (1 + (1 + 2 * rtol) ** 0.5)) ** 2
    return math.ceil(math.log(2 / failure) / rate)
