"""The Frobenius, Schatten-4 and spectral norms of a matrix that can only be multiplied."""

from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.estimators.sampling import (
    Estimator,
    RunningEstimate,
    Tolerance,
    average,
    exactly,
    identity_blocks,
    refine,
    rounding,
)
from torch_randnla.estimators.spectral.eigsh import find_eigenpairs
from torch_randnla.estimators.trace.hutchinson import Hutchinson
from torch_randnla.estimators.trace.nystrom_trace import XNysTrace
from torch_randnla.estimators.trace.xtrace import append
from torch_randnla.krylov.functions import relative_tolerance
from torch_randnla.krylov.products import CountedOperator, unchecked
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_operator


class _Normalized(LinearOperator):
    """A / scale, with the scale taken from the first product so that powers cannot overflow."""

    def __init__(self, A: CountedOperator) -> None:
        super().__init__(A.shape, A.dtype, A.device, A.hermitian)
        self.A, self.scale = A, 0.0

    def _matmat(self, X: Tensor) -> Tensor:
        Y = self.A @ X
        self.scale = self.scale or float(column_norms(Y).max() / column_norms(X).max()) or 1.0
        return Y / self.scale

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return (self.A.H @ Y) / self.scale


class _SquaredLengths(Hutchinson):
    """|A|² in the Frobenius norm, as the mean of |Aω|²."""

    def measure(self, probes: Tensor, products: Tensor) -> Tensor:
        return in_double(column_norms(products)) ** 2


class _SquaredOverlaps(Estimator):
    """|A|⁴ in the Schatten-4 norm, as the mean of |(Aωᵢ)*(Aωⱼ)|² over pairs of probes."""

    minimum, held = 3, 2.0

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.Y = torch.empty(A.shape[0], 0, dtype=A.dtype, device=A.device)

    def spend(self, matvecs: int) -> None:
        self.Y, self.spent = append(self.Y, self.A @ self.draw(matvecs - self.spent)), matvecs

    def summary(self) -> RunningEstimate:
        k = self.spent
        means = gram(self.Y, self.Y).abs().square().fill_diagonal_(0).sum(dim=1) / (k - 1)
        # The jackknife's pseudo-values, which scatter like independent samples.
        return average(means.mean() + (means - means.mean()) * (2 * (k - 1) / (k - 2)))


class _Root(Estimator):
    """The norm, from an estimator of its power whose products take ``cost`` products with A."""

    def __init__(self, inner: Estimator, B: _Normalized, power: int, cost: int) -> None:
        super().__init__(B.A, inner.rng, inner.distribution)
        self.inner, self.B, self.power, self.cost = inner, B, power, cost
        self.minimum, self.pilot = cost * inner.minimum, cost * inner.pilot
        self.held = inner.held / cost

    def spend(self, matvecs: int) -> None:
        if matvecs // self.cost > self.inner.spent:
            self.inner.spend(matvecs // self.cost)
        self.spent = self.cost * self.inner.spent

    def summary(self) -> RunningEstimate:
        raised, stderr, dof, samples = self.inner.summary()
        value = self.B.scale * raised.clamp_min(0) ** (1 / self.power)
        slope = value / (self.power * nonzero_or_one(raised.abs()))
        samples = None if samples is None else value + slope * (samples - raised)
        stderr = torch.where(slope > 0, slope * stderr, 0)
        return RunningEstimate(value, stderr, dof, samples).widened(rounding(self.A, value))


def _exact(A: CountedOperator, power: int) -> Tensor:
    if power == 2:
        lengths = torch.cat([column_norms(A @ block) for _, block in identity_blocks(A)])
        return column_norms(in_double(lengths)[:, None])[0]
    M = A.to_dense()
    scale = nonzero_or_one(M.abs().max())
    return (
        in_double(scale) * torch.linalg.matrix_norm(gram(M / scale, M / scale, exact=True)).sqrt()
    )


def _spectral(
    A: CountedOperator, matvecs: int | None, tolerance: Tolerance | None, rng: Stream
) -> tuple[RunningEstimate, bool]:
    B = _Normalized(A)
    power = 1 if A.hermitian else 2
    # Either way each iteration multiplies by A at most three or four times.
    iterations = 1000 if matvecs is None else check_int("matvecs", matvecs, 4) // (2 + power)
    with unchecked(A):
        found = find_eigenpairs(
            CountedOperator(A if A.hermitian else B.H @ B, A.caller),
            1,
            "magnitude" if A.hermitian else "largest",
            rng,
            # An absolute tolerance has no equivalent for A*A, so it gets the default relative one.
            rtol=tolerance.rtol / 3 if tolerance and tolerance.rtol else None,
            max_iterations=iterations,
            progress=False,
        )
    top, residual = in_double(found.eigenvalues[0].abs()), in_double(found.residuals[0])
    scale = 1.0 if power == 1 else B.scale
    value = scale * top ** (1 / power)
    summary = RunningEstimate(value, scale * (top + residual) ** (1 / power) - value)
    summary = summary.widened(rounding(A, value))
    if tolerance is not None:
        return summary, found.converged and tolerance.excess(summary) <= 1
    return summary, found.converged or matvecs is not None


@full_precision
def norm(
    A: MatrixLike,
    ord: Literal["fro", "schatten4", 2] = "fro",
    *,
    method: Literal["auto", "xnystrace", "hutchinson"] = "auto",
    matvecs: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate a norm of a matrix of any shape.

    The first two are roots of traces, by the method of Hutchinson (1990) or by XNysTrace (Epperly,
    Tropp and Webber, 2024). The spectral norm comes from the iteration of `eigsh`.

    Args:
        A: A matrix.
        ord: ``"fro"``, ``"schatten4"`` or ``2``: the 2-norm, the 4-norm or the largest of the
            singular values. The last needs an adjoint or a Hermitian matrix. Default: ``"fro"``.
        method: For the first two. ``"xnystrace"`` takes the trace of a power of A*A, and is far
            better when the singular values decay. ``"hutchinson"`` needs no adjoint. ``"auto"``
            takes the first if it can. Default: ``"auto"``.
        matvecs: The number of products, 100 by default; with a tolerance the most, 4096 by default.
            Finding out whether there is an adjoint takes up to four more. ``ord=2`` stops once it
            converges.
        rtol: Go on until the standard error is at most ``atol + rtol * value``. Default: no
            tolerance.
        atol: The absolute part of that tolerance. Default: 0 beside ``rtol``.
        confidence: A probability. The tolerance then bounds half the width of
            ``interval(confidence)``, in place of the standard error. Default: the standard error is
            bounded.
        seed: The seed of the probes. Default: drawn from torch's global generator.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        An `Estimate`, not differentiable. Its square, or its fourth power, is unbiased. For
        ``ord=2`` it is a lower bound, and ``stderr`` bounds its distance from a singular value.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> round(float(rla.norm(torch.ones(400, 100), 2, seed=0)), 2)
        200.0
    """
    check_choice("ord", ord, ("fro", "schatten4", 2))
    check_choice("method", method, ("auto", "xnystrace", "hutchinson"))
    tolerance, rng = Tolerance.parse(rtol, atol, confidence), Stream(seed)
    operator = CountedOperator(as_operator(A), "norm")
    if 0 in operator.shape:
        return exactly(torch.zeros(())).finish(operator)
    if method == "auto" and ord != 2:
        method = "xnystrace" if operator.has_adjoint() else "hutchinson"
    if (ord == 2 or method == "xnystrace") and operator.shape[0] < operator.shape[1]:
        operator = CountedOperator(operator.H, "norm")
    with operator.showing(progress):
        if ord == 2:
            summary, met = _spectral(operator, matvecs, tolerance, rng)
        else:
            power, B = 2 if ord == "fro" else 4, _Normalized(operator)
            if method == "xnystrace":
                G = B.H @ B
                inner = XNysTrace(
                    CountedOperator(G if power == 2 else G @ G, "norm"), rng, "sphere"
                )
                estimator = _Root(inner, B, power, cost=power)
            else:
                kind = _SquaredLengths if power == 2 else _SquaredOverlaps
                estimator = _Root(kind(CountedOperator(B, "norm"), rng, "signs"), B, power, cost=1)
            summary, met = refine(estimator, lambda: _exact(operator, power), matvecs, tolerance)
    if not met:
        wanted = tolerance or Tolerance(relative_tolerance(None, operator.dtype), 0.0)
        wanted.warn(operator, summary, "Raise matvecs")
    return summary.finish(operator, met)
