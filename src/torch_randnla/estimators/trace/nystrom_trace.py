"""Traces of positive semidefinite matrices, from a single block of products."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.precision import eps, in_double
from torch_randnla.core.random import Stream
from torch_randnla.estimators.sampling import Estimator, RunningEstimate, average, exactly, rounding
from torch_randnla.estimators.trace.xtrace import append, exchangeable_average
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.gram import gram, row_chunks
from torch_randnla.linalg.norms import column_dots, column_norms

_SHIFTS = (1, 10, 100, 1e3, 1e4, 1e5)  # In rounding errors. Needing more means indefinite.


class _Factor(NamedTuple):
    """The Nyström approximation FF* of A/scale + shift·I, in small matrices."""

    L: Tensor  # LL* = Ω*(A/scale + shift·I)Ω + ridge·I
    FF: Tensor  # F*F
    metric: Tensor  # Ω*Ω
    shift: float
    ridge: float


def refuse_indefinite(method: str, quotient: float) -> ValueError:
    return ValueError(
        f"{method} needs a positive semidefinite matrix, but found x'Ax = {quotient:.3g} for a "
        'unit vector x. Use method="xtrace" for an indefinite matrix such as a Hessian.'
    )


class NystromEstimator(Estimator):
    """Probes Ω and their products Y."""

    name: str
    minimum, pilot, held = 2, 20, 3.0

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.Omega = self.Y = torch.empty(A.shape[0], 0, dtype=A.dtype, device=A.device)
        self.forms = in_double(self.Y.new_zeros(0)).real

    def spend(self, matvecs: int) -> None:
        probes = self.draw(matvecs - self.spent)
        products = self.A.attached(probes)
        self.A.require_hermitian(probes, products.detach())
        self.forms = torch.cat((self.forms, in_double(column_dots(probes, products)).real))
        self.Omega, self.Y = append(self.Omega, probes), append(self.Y, products.detach())
        self.spent = matvecs

    def _factor(self, scale: float, rank: int) -> _Factor:
        """Factor the core of all the probes, and approximate from the first ``rank``."""
        n, m = self.Omega.shape
        metric = gram(self.Omega, self.Omega, exact=True)
        plain = gram(self.Omega, self.Y, exact=True) / scale
        plain = (plain + plain.mH) / 2
        for multiple in _SHIFTS:
            shift = multiple * eps(self.A.dtype) * (m / n) ** 0.5
            # Signs can be linearly dependent, which no shift of A repairs.
            ridge = shift * n if self.distribution == "signs" else 0.0
            core = plain + shift * metric
            core.diagonal().add_(ridge)
            L, failed = torch.linalg.cholesky_ex(core)
            if not failed:
                break
        else:
            values, vectors = torch.linalg.eigh(plain)
            length = column_dots(vectors, metric @ vectors)[0].real
            raise refuse_indefinite(self.name, scale * float(values[0] / length))
        FF = core.new_zeros(rank, rank)
        for rows in row_chunks(self.Y):
            block = in_double(self.Y[rows, :rank]) / scale + shift * in_double(
                self.Omega[rows, :rank]
            )
            F = torch.linalg.solve_triangular(L[:rank, :rank].mH, block, upper=True, left=False)
            FF += F.mH @ F
        return _Factor(L, FF, metric, shift, ridge)

    def _rank(self) -> int:
        raise NotImplementedError

    def _average(self, factor: _Factor) -> RunningEstimate:
        raise NotImplementedError

    def summary(self) -> RunningEstimate:
        # Plain averaging supplies the gradient: that of the factors is unstable at low rank.
        plain = self.forms.mean()
        scale = float(column_norms(self.Y).max())
        if scale == 0:
            return exactly(plain)
        factor = self._factor(scale, self._rank())
        value, stderr, dof, samples = self._average(factor)
        assert samples is not None
        offset = len(self.Y) * factor.shift
        value = scale * (value - offset) + (plain - plain.detach())
        summary = RunningEstimate(value, scale * stderr, dof, scale * (samples - offset))
        return summary.widened(rounding(self.A, value.abs() + plain.abs()))


class NystromPlusPlus(NystromEstimator):
    """Trace a Nyström approximation from half the probes, and test it with the other half.

    Persson, Cortinovis and Kressner (2022). As the budget grows, old test probes join the
    approximation.
    """

    name = "nystrom++"

    def _rank(self) -> int:
        return self.spent // 2

    def _average(self, factor: _Factor) -> RunningEstimate:
        n, k = len(self.Y), self._rank()
        # The trailing block of a Cholesky factor is that of the Schur complement Ψ*(A - FF*)Ψ.
        rest = factor.L[k:, k:].abs().square().sum(dim=1) - factor.ridge
        if self.distribution == "sphere":
            outside = torch.linalg.cholesky(factor.metric)[k:, k:].abs().square().sum(dim=1)
            rest = rest * (n - k) / outside
        return average(factor.FF.trace().real + rest)


class XNysTrace(NystromEstimator):
    """tᵢ = tr Âᵢ + vᵢ*(A - Âᵢ)vᵢ, with Âᵢ the Nyström approximation without probe i.

    Epperly, Tropp and Webber (2024). For rotation-invariant probes, vᵢ is ωᵢ projected off the
    others and rescaled to the sphere.
    """

    name = "xnystrace"

    def _rank(self) -> int:
        return self.spent

    def _average(self, factor: _Factor) -> RunningEstimate:
        n, m = self.Omega.shape
        identity = torch.eye(m, dtype=factor.L.dtype, device=factor.L.device)
        B = torch.linalg.solve_triangular(factor.L, identity, upper=False)
        # Leaving out probe i takes Fbᵢ(Fbᵢ)* from the approximation, for unit bᵢ.
        rest = column_norms(B) ** -2
        B = B * rest.sqrt()
        overlap, N = B.mH @ B, B.mH @ factor.FF @ B
        lost, sine = N.diagonal().real, 1 - overlap.abs().square()
        lost_pair = (lost + lost[:, None] - 2 * (overlap.conj() * N).real) / sine
        rest, rest_pair = rest - factor.ridge, rest[:, None] / sine - factor.ridge
        if self.distribution != "signs":
            J = torch.linalg.inv(factor.metric)
            inverse_squares = J.diagonal().real
            rest = rest * (n - m + 1) * inverse_squares
            rest_pair *= (n - m + 2) * (inverse_squares[:, None] - J.abs() ** 2 / inverse_squares)
        changes = rest_pair - lost_pair - (rest - lost)[:, None]
        return exchangeable_average(factor.FF.trace().real + rest - lost, changes)
