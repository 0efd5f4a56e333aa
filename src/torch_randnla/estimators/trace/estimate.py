"""The trace of a matrix that can only be multiplied."""

import math

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_real
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import full_precision, in_double
from torch_randnla.core.random import DISTRIBUTIONS, Seed, Stream
from torch_randnla.estimators.sampling import Estimator, Tolerance, identity_blocks, refine
from torch_randnla.estimators.trace.hutchinson import (
    AdaptiveHutchPlusPlus,
    Hutchinson,
    HutchPlusPlus,
)
from torch_randnla.estimators.trace.nystrom_trace import NystromPlusPlus, XNysTrace
from torch_randnla.estimators.trace.xtrace import XTrace
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.operators.convert import MatrixLike, as_square

_METHODS: dict[str, type[Estimator]] = {
    "hutchinson": Hutchinson,
    "hutch++": HutchPlusPlus,
    "nystrom++": NystromPlusPlus,
    "xtrace": XTrace,
    "xnystrace": XNysTrace,
}


def exact_diagonal(A: CountedOperator) -> Tensor:
    """The diagonal in double precision, from one product per column."""
    # Copies, because a view would keep each whole product alive.
    parts = [A.attached(block).diagonal(-start).clone() for start, block in identity_blocks(A)]
    return in_double(torch.cat(parts) if parts else torch.zeros(0, dtype=A.dtype, device=A.device))


@full_precision
def trace(
    A: MatrixLike,
    method: str = "xtrace",
    matvecs: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seed: Seed = None,
    *,
    distribution: str | None = None,
    confidence: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the trace of a square matrix from its products with random vectors.

    Args:
        A: A square matrix.
        method: ``"xtrace"`` suits any matrix. ``"xnystrace"`` is the most accurate for a positive
            semidefinite one, and multiplies only once. ``"hutchinson"`` keeps no vectors, and is
            best where the diagonal dominates. ``"hutch++"`` and ``"nystrom++"`` are the
            forerunners of the first two, with independent samples.
        matvecs: The number of products, 100 by default; with a tolerance, the most to make, 4096
            by default. Both defaults shrink to keep a method's vectors within 4 GiB. The answer
            is exact if there is a product for each column.
        rtol: Go on until the standard error is at most ``atol + rtol * |trace|``.
        atol: See ``rtol``. Set it for a trace near zero.
        seed: The seed of the probes.
        distribution: ``"signs"`` (the default of ``"hutchinson"``), ``"sphere"`` (of the others)
            or ``"gaussian"``. The probes are complex if ``A`` is, and signs are then phases.
        confidence: Apply the tolerance to half the width of ``interval(confidence)`` instead.
        progress: Whether to show a progress bar.

    Returns:
        An unbiased `Estimate`, which is real if ``A`` is real or known to be Hermitian. Its
        derivatives in the tensors that define ``A`` are unbiased estimates too.
    """
    check_choice("method", method, _METHODS)
    if distribution is None:
        distribution = "signs" if method == "hutchinson" else "sphere"
    check_choice("distribution", distribution, DISTRIBUTIONS)
    tolerance = Tolerance.parse(rtol, atol, confidence)
    kind = AdaptiveHutchPlusPlus if tolerance and method == "hutch++" else _METHODS[method]
    operator = CountedOperator(as_square(A, "trace"), "trace")
    estimator = kind(operator, Stream(seed), distribution)
    with operator.showing(progress):
        summary, met = refine(estimator, lambda: exact_diagonal(operator).sum(), matvecs, tolerance)
    if operator.hermitian:
        samples = None if summary.samples is None else summary.samples.real
        summary = summary._replace(value=summary.value.real, samples=samples)
    if tolerance and not met:
        tolerance.warn(operator, summary, "Raise matvecs")
    return summary.finish(operator, met)


def matvecs_needed(
    rtol: float,
    *,
    confidence: float = 0.95,
    method: str = "hutchinson",
    intrinsic_dimension: float = 1.0,
) -> int:
    """A budget that guarantees a relative error in the trace of a positive semidefinite matrix.

    The bounds hold for the worst matrix, with Gaussian or sphere probes. Passing ``rtol`` to
    `trace` adapts to the matrix at hand, and is usually far cheaper.

    Args:
        rtol: The relative error.
        confidence: The least probability of staying within it.
        method: ``"hutchinson"``, by the tail bounds of Laurent and Massart (2000), or
            ``"hutch++"``, by Chebyshev's inequality.
        intrinsic_dimension: A lower bound on tr A / |A|, which only ``"hutchinson"`` gains from.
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
