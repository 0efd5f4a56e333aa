"""The diagonal of a matrix that can only be multiplied."""

import math

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import full_precision, in_double
from torch_randnla.core.random import DISTRIBUTIONS, Seed, Stream
from torch_randnla.estimators.sampling import (
    Estimator,
    RunningEstimate,
    Tolerance,
    average,
    block_sizes,
    refine,
    rounding,
    skewed_dof,
)
from torch_randnla.estimators.trace.estimate import exact_diagonal
from torch_randnla.estimators.trace.xtrace import RangeEstimator
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.gram import row_chunks
from torch_randnla.linalg.norms import column_dots, column_norms
from torch_randnla.operators.convert import MatrixLike, as_square


class HutchinsonDiagonal(Estimator):
    """The mean of conj(ω) ∘ Aω (Bekas, Kokiopoulou and Saad, 2007), as a running sum."""

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.mean = in_double(torch.zeros(A.shape[0], dtype=A.dtype, device=A.device))
        self.spread = torch.zeros_like(self.mean.real)  # The root of the squared deviations' sum.

    def spend(self, matvecs: int) -> None:
        for count in block_sizes(matvecs - self.spent, self.A.block_width):
            probes = self.draw(count)
            samples = (probes.conj() * (self.A @ probes)).T
            mean, total = samples.mean(dim=0), self.spent + count
            step = mean - self.mean
            between = step.abs() * (self.spent * count / total) ** 0.5
            self.spread = self.spread.hypot(between).hypot(column_norms(samples - mean))
            self.mean, self.spent = self.mean + step * (count / total), total

    def summary(self) -> RunningEstimate:
        k = self.spent
        stderr = self.spread / (k * (k - 1)) ** 0.5 if k > 1 else self.spread + math.inf
        return RunningEstimate(self.mean, stderr, skewed_dof(k)).widened(
            rounding(self.A, self.mean.abs())
        )


class XDiag(RangeEstimator):
    """dᵢ = diag PᵢA + conj(ωᵢ) ∘ (I - Pᵢ)Aωᵢ, with Pᵢ as in `XTrace`."""

    def multiply(self, X: Tensor) -> Tensor:
        return self.A @ X

    def multiply_basis(self, Q: Tensor) -> Tensor:
        return self.A.H @ Q

    def summary(self) -> RunningEstimate:
        U, S, R = self.downdates()
        missed, parts = column_dots(S, R), []
        for rows in row_chunks(self.Q):
            Q, Z = in_double(self.Q[rows]) @ U, in_double(self.Z[rows]) @ U
            terms = Q * Z.conj()
            rest = (Q @ S) * (missed * self.Omega[rows].conj() - (Z @ S).conj())
            part = average(terms.sum(dim=1) + rest.T)._replace(samples=None)
            parts.append(part.widened(rounding(self.A, 4 * terms.abs().sum(dim=1))))
        values, errors, dofs, _ = zip(*parts, strict=True)
        return RunningEstimate(torch.cat(values), torch.cat(errors), dofs[0])


@full_precision
def diagonal(
    A: MatrixLike,
    method: str = "xdiag",
    matvecs: int | None = None,
    seed: Seed = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float | None = None,
    distribution: str = "signs",
    progress: bool | None = None,
) -> Estimate:
    """Estimate the diagonal of a square matrix, with an error for each entry.

    Args:
        A: A square matrix.
        method: ``"xdiag"`` (Epperly, Tropp and Webber, 2024) is far better when the singular
            values decay, and needs an adjoint or a Hermitian matrix. ``"hutchinson"`` keeps no
            vectors, and is better where the diagonal dominates.
        matvecs: The number of products, or with a tolerance the most, as in `trace`.
        seed: The seed of the probes.
        rtol: Go on until |stderr| ≤ ``atol + rtol * |value|``, in the Euclidean norm.
        atol: See ``rtol``.
        confidence: Apply the tolerance to half the width of ``interval(confidence)`` instead.
        distribution: ``"signs"``, ``"sphere"`` or ``"gaussian"``.
        progress: Whether to show a progress bar.

    Returns:
        An unbiased `Estimate` of a vector, not differentiable.
    """
    check_choice("method", method, ("xdiag", "hutchinson"))
    check_choice("distribution", distribution, DISTRIBUTIONS)
    tolerance = Tolerance.parse(rtol, atol, confidence)
    operator = CountedOperator(as_square(A, "diagonal"), "diagonal")
    kind = XDiag if method == "xdiag" else HutchinsonDiagonal
    estimator = kind(operator, Stream(seed), distribution)
    with operator.showing(progress):
        summary, met = refine(
            estimator, lambda: exact_diagonal(operator).detach(), matvecs, tolerance
        )
    if operator.hermitian:
        summary = summary._replace(value=summary.value.real)
    if tolerance and not met:
        tolerance.warn(operator, summary, "Raise matvecs")
    return summary.finish(operator, met)
