"""Estimators in which every probe both builds the approximation and tests it.

Epperly, Tropp and Webber (2024). Sample i uses the approximation from all probes but the i-th.
"""

import math

import torch
from torch import Tensor

from torch_randnla.core.precision import eps, in_double
from torch_randnla.core.random import Stream
from torch_randnla.estimators.sampling import Estimator, RunningEstimate, average, rounding
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.basis import extend_basis
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_dots, column_norms, nonzero_or_one

# The covariance of two samples is held below this many sample variances. At a rank of one less
# than the number of probes the samples are exact, and its estimate is pure noise.
_MAX_COVARIANCE = 4.0
# The covariance comes from the few directions at the edge of the approximation.
_COVARIANCE_DOF = 2.0


def exchangeable_average(samples: Tensor, changes: Tensor) -> RunningEstimate:
    """The mean of leave-one-out samples, with an error that counts their covariance.

    ``changes[i, j]`` is how far sample i moves when probe j is left out as well. A sample's error
    has mean zero given the other probes, so Cov(tᵢ, tⱼ) = E changes[i, j] changes[j, i], and the
    variance of the mean is that plus the usual s²/k, exactly.
    """
    k, plain = len(samples), average(samples)
    if plain.stderr == 0:
        return plain
    changes = (changes.detach() / plain.stderr).nan_to_num(0, 0, 0).fill_diagonal_(0)
    ratio = float((changes * changes.mH).real.sum()) / (k * (k - 1))
    ratio = min(max(ratio, 0.0), _MAX_COVARIANCE * k) if math.isfinite(ratio) else 0.0
    # Satterthwaite's rule for a sum of two variances.
    dof = (1 + ratio) ** 2 / (1 / plain.dof + ratio**2 / _COVARIANCE_DOF)
    return RunningEstimate(
        plain.value, plain.stderr * (1 + ratio) ** 0.5, min(dof, plain.dof), samples
    )


def leave_one_out(R: Tensor, precision: float, discrete: bool) -> tuple[Tensor, Tensor]:
    """U and S such that U(I - sᵢsᵢ*)U* projects on the span of R without its i-th column."""
    U, sigma, Vh = torch.linalg.svd(R.detach())
    sigma = sigma / sigma[0] if sigma[0] > 0 else sigma
    if discrete:
        # Signs lose rank by chance, and then only some of the columns are redundant.
        rank = int((sigma > len(R) * precision).sum())
        needed = Vh[rank:].abs().square().sum(dim=0) <= precision
        U, S = U[:, :rank], Vh[:rank] / sigma[:rank, None] * needed
    else:
        S = Vh * (precision / sigma.clamp_min(precision))[:, None]
    return U, S / nonzero_or_one(column_norms(S))


class RangeEstimator(Estimator):
    """Probes Ω, their products Y, a basis Q of those, and the products Z of Q."""

    minimum, pilot, held = 4, 20, 3.0

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        empty = torch.empty(A.shape[0], 0, dtype=A.dtype, device=A.device)
        self.Omega = self.Y = self.Q = self.Z = empty

    def multiply(self, X: Tensor) -> Tensor:
        return self.A.attached(X)

    def multiply_basis(self, Q: Tensor) -> Tensor:
        return self.A.attached(Q)

    def spend(self, matvecs: int) -> None:
        if (count := (matvecs - self.spent) // 2) == 0:
            return
        self.Omega = append(self.Omega, self.draw(count))
        self.Y = append(self.Y, self.multiply(self.Omega[:, -count:]))
        self.Q = append(self.Q, extend_basis(self.Q, self.Y[:, -count:].detach()))
        self.Z = append(self.Z, self.multiply_basis(self.Q[:, -count:]))
        self.spent += 2 * count

    def downdates(self) -> tuple[Tensor, Tensor, Tensor]:
        """`leave_one_out` for Y, and Y in the coordinates of QU."""
        R = gram(self.Q, self.Y, exact=True)
        U, S = leave_one_out(R, eps(self.A.dtype), self.distribution == "signs")
        return U, S, U.mH @ R


def append(X: Tensor, new: Tensor) -> Tensor:
    return torch.cat((X.T, new.T)).T if X.shape[1] else new


class XTrace(RangeEstimator):
    """tᵢ = tr PᵢA + cᵢ vᵢ*Avᵢ, where Pᵢ projects on AΩ without probe i and vᵢ = (I - Pᵢ)ωᵢ.

    For rotation-invariant probes, cᵢ rescales vᵢ to the sphere of the space that Pᵢ leaves.
    """

    def summary(self) -> RunningEstimate:
        n, k = self.Omega.shape
        U, S, R = self.downdates()
        H = U.mH @ gram(self.Q, self.Z, exact=True) @ U
        W = U.mH @ gram(self.Q, self.Omega, exact=True)
        X = W - S * column_dots(S, W)  # Pᵢωᵢ
        left = (gram(self.Omega, self.Z, exact=True) @ U).mH - H.mH @ X  # Q*A*vᵢ
        right = R - H @ X  # Q*Avᵢ
        whole = in_double(column_dots(self.Omega, self.Y))
        forms = whole - column_dots(X, R) - column_dots(left, X)
        squares = in_double(column_dots(self.Omega, self.Omega)).real - column_dots(X, X).real
        resphere = self.distribution != "signs"
        rest = forms * (n - k + 1) / squares if resphere else forms
        samples = H.trace() - column_dots(S, H @ S) + rest

        # Leaving out j as well removes u = a sⱼ - b sᵢ from Pᵢ, and adds u (u*ωᵢ) to vᵢ.
        overlap, M = S.mH @ S, S.mH @ H.detach() @ S
        a = (1 - overlap.abs().square()).rsqrt()
        b = a * overlap

        def dot_u(V: Tensor) -> Tensor:
            dots = V.detach().mH @ S
            return a * dots - b * dots.diagonal()[:, None]

        own = M.diagonal()
        uHu = a * a * own - a * (b * M.T + b.conj() * M) + b.abs().square() * own[:, None]
        shift = dot_u(W).conj()
        added = shift.abs().square()
        moved = forms[:, None] + shift * dot_u(left) + (shift * dot_u(right)).conj() + added * uHu
        if resphere:
            moved = moved * (n - k + 2) / (squares[:, None] + added)
        summary = exchangeable_average(samples, moved - uHu - rest[:, None])
        return summary.widened(rounding(self.A, H.diagonal().abs().sum() + whole.abs().mean()))
