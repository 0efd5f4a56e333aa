"""The diagonal of a matrix that can only be multiplied."""

import math
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import cast_like, full_precision, in_double
from torch_randnla.core.random import DISTRIBUTIONS, Seed, Stream
from torch_randnla.estimators.sampling import (
    Estimator,
    RunningEstimate,
    Tolerance,
    average,
    pooled_with_witness,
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

_JITTER = 0.2  # Sizes within this share of 1 add under 6% to the variance.


class HutchinsonDiagonal(Estimator):
    """The mean of conj(ω) ∘ Aω (Bekas, Kokiopoulou and Saad, 2007), as a running sum."""

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.mean = in_double(torch.zeros(A.shape[0], dtype=A.dtype, device=A.device))
        self.spread = torch.zeros_like(self.mean.real)  # The root of the squared deviations' sum.
        self.residual: Tensor | None = None
        self.few += math.log2(max(A.shape[0], 1))  # Every entry is a chance to agree.

    def _absorb(self, samples: Tensor, before: int) -> None:
        mean, count = samples.mean(dim=0), len(samples)
        step, total = in_double(mean) - self.mean, before + count
        between = step.abs() * (before * count / total) ** 0.5
        self.spread = self.spread.hypot(between).hypot(in_double(column_norms(samples - mean)))
        self.mean = self.mean + step * (count / total)

    def spend(self, matvecs: int) -> None:
        for probes in self.blocks(matvecs):
            products, plain = self.A @ probes, probes.shape[1] - self.witnessed
            if plain:
                self._absorb((probes.conj() * products)[:, :plain].T, self.spent)
            if self.witnessed:
                # As in `PlainHutchinson`, the witness measures what the signs' diagonal leaves.
                diagonal = cast_like(self.mean, probes)
                residual = products[:, -1] - diagonal * probes[:, -1]
                self._absorb((diagonal + probes[:, -1] * residual)[None], self.spent + plain)
                self.residual = in_double(residual.abs())

    def summary(self) -> RunningEstimate:
        k = self.spent
        stderr = self.spread / (k * (k - 1)) ** 0.5 if k > 1 else self.spread + math.inf
        summary = RunningEstimate(self.mean, stderr, skewed_dof(k))
        if self.residual is not None:
            summary = pooled_with_witness(summary, self.residual, k)
        return summary.widened(rounding(self.A, self.mean.abs()))


class XDiag(RangeEstimator):
    """dᵢ = diag PᵢA + conj(ωᵢ) ∘ (I - Pᵢ)Aωᵢ, with Pᵢ as in `XTrace`."""

    def draw(self, count: int, more: bool = False) -> Tensor:
        """A few signs get random sizes, so that no direction of A is orthogonal to them all.

        A witness from the sphere would add the diagonal itself to the noise. Dividing by these
        probes, in place of multiplying, does not.
        """
        probes = self.probes(count, self.distribution)
        if self.spent or not self.may_agree(count):
            return probes
        sizes = 1 + _JITTER * (2 * self.rng.uniform(probes.T.shape, self.A.device) - 1)
        return probes * cast_like(sizes, probes).T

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
            Omega = in_double(self.Omega[rows])
            weights = Omega.reciprocal() if self.distribution == "signs" else Omega.conj()
            rest = (Q @ S) * (missed * weights - (Z @ S).conj())
            part = average(terms.sum(dim=1) + rest.T)._replace(samples=None)
            parts.append(part.widened(rounding(self.A, 4 * terms.abs().sum(dim=1))))
        values, errors, dofs, _ = zip(*parts, strict=True)
        return RunningEstimate(torch.cat(values), torch.cat(errors), dofs[0])


@full_precision
def diagonal(
    A: MatrixLike,
    method: Literal["xdiag", "hutchinson"] = "xdiag",
    matvecs: int | None = None,
    seed: Seed = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float | None = None,
    distribution: Literal["signs", "sphere", "gaussian"] = "signs",
    progress: bool | None = None,
) -> Estimate:
    """Estimate the diagonal of a square matrix, with an error for each entry.

    Args:
        A: A square matrix.
        method: ``"xdiag"`` (Epperly, Tropp and Webber, 2024) is far better when the singular values
            decay, and needs an adjoint or a Hermitian matrix. ``"hutchinson"`` (Bekas, Kokiopoulou
            and Saad, 2007) keeps no vectors, and is better where the diagonal dominates. Default:
            ``"xdiag"``.
        matvecs: The number of products, 100 by default; with a tolerance the most, 4096 by default.
            The answer is exact with one for each column.
        seed: The seed of the probes. Default: drawn from torch's global generator.
        rtol: Go on until |stderr| ≤ ``atol + rtol * |value|``, in the Euclidean norm. Default: no
            tolerance.
        atol: The absolute part of that tolerance. Default: 0 beside ``rtol``.
        confidence: A probability. The tolerance then bounds half the width of
            ``interval(confidence)``, in place of the standard error. Default: the standard error is
            bounded.
        distribution: ``"signs"``, ``"sphere"`` or ``"gaussian"``. Default: ``"signs"``.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        An unbiased `Estimate` of a vector, not differentiable.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(torch.arange(500.0))
        >>> rla.diagonal(A, "hutchinson", 4, seed=0).value[:4].round()
        tensor([0., 1., 2., 3.])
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
