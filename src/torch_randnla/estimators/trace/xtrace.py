"""Estimators in which every probe both builds the approximation and tests it.

Epperly, Tropp and Webber (2024). Sample i uses the approximation from all probes but the i-th.
"""

import torch
from torch import Tensor

from torch_randnla.core.precision import eps, in_double
from torch_randnla.core.random import Stream
from torch_randnla.estimators.sampling import Estimator, RunningEstimate, average, rounding
from torch_randnla.estimators.trace.batches import (
    diagonals,
    exact_grams,
    extend_bases,
    lengths,
    no_columns,
)
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.norms import column_dots, nonzero_or_one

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
    k, plain = samples.shape[-1], average(samples.movedim(-1, 0))
    changes = (changes.detach() / plain.stderr[..., None, None]).nan_to_num(0, 0, 0)
    diagonals(changes).zero_()
    ratio = (changes * changes.mH).real.sum(dim=(-2, -1)) / (k * (k - 1))
    ratio = ratio.nan_to_num(0, 0, 0).clamp(0, _MAX_COVARIANCE * k)
    # Satterthwaite's rule for a sum of two variances. A batch takes its least.
    dof = float(((1 + ratio) ** 2 / (1 / plain.dof + ratio**2 / _COVARIANCE_DOF)).min())
    return plain._replace(stderr=plain.stderr * (1 + ratio) ** 0.5, dof=min(dof, plain.dof))


def leave_one_out(R: Tensor, precision: float, discrete: bool) -> tuple[Tensor, Tensor]:
    """U and S such that U(I - sᵢsᵢ*)U* projects on the span of R without its i-th column."""
    U, sigma, Vh = torch.linalg.svd(R.detach())
    sigma = (sigma / nonzero_or_one(sigma[..., :1]))[..., None]
    S = Vh * (precision / sigma.clamp_min(precision))
    if discrete:
        # Signs lose rank by chance, and then only some of the columns are redundant.
        kept = sigma > R.shape[-1] * precision
        needed = (Vh * ~kept).abs().square().sum(dim=-2, keepdim=True) <= precision
        U, S = U * kept.mT, S * kept * needed
    return U, S / nonzero_or_one(lengths(S))[..., None, :]


class RangeEstimator(Estimator):
    """Probes Ω, their products Y, a basis Q of those, and the products Z of Q."""

    minimum, pilot, held = 4, 20, 3.0

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        super().__init__(A, rng, distribution)
        self.Omega = self.Y = self.Q = self.Z = no_columns(A)

    def multiply(self, X: Tensor) -> Tensor:
        return self.A.attached(X)

    def multiply_basis(self, Q: Tensor) -> Tensor:
        return self.A.attached(Q)

    def spend(self, matvecs: int) -> None:
        if (count := (matvecs - self.spent) // 2) == 0:
            return
        self.Omega = append(self.Omega, self.draw(count))
        self.Y = append(self.Y, self.multiply(self.Omega[..., -count:]))
        self.Q = append(self.Q, extend_bases(self.Q, self.Y[..., -count:].detach()))
        self.Z = append(self.Z, self.multiply_basis(self.Q[..., -count:]))
        self.spent += 2 * count

    def downdates(self) -> tuple[Tensor, Tensor, Tensor]:
        """`leave_one_out` for Y, and Y in the coordinates of QU."""
        R = exact_grams(self.Q, self.Y)
        U, S = leave_one_out(R, eps(self.A.dtype), self.distribution == "signs")
        return U, S, U.mH @ R


def append(X: Tensor, new: Tensor) -> Tensor:
    return torch.cat((X.mT, new.mT), dim=-2).mT if X.shape[-1] else new


class XTrace(RangeEstimator):
    """tᵢ = tr PᵢA + cᵢ vᵢ*Avᵢ, where Pᵢ projects on AΩ without probe i and vᵢ = (I - Pᵢ)ωᵢ.

    For rotation-invariant probes, cᵢ rescales vᵢ to the sphere of the space that Pᵢ leaves.
    """

    def summary(self) -> RunningEstimate:
        n, k = self.Omega.shape[-2:]
        U, S, R = self.downdates()
        H = U.mH @ exact_grams(self.Q, self.Z) @ U
        W = U.mH @ exact_grams(self.Q, self.Omega)
        X = W - S * column_dots(S, W)[..., None, :]  # Pᵢωᵢ
        left = (exact_grams(self.Omega, self.Z) @ U).mH - H.mH @ X  # Q*A*vᵢ
        right = R - H @ X  # Q*Avᵢ
        whole = in_double(column_dots(self.Omega, self.Y))
        forms = whole - column_dots(X, R) - column_dots(left, X)
        squares = in_double(column_dots(self.Omega, self.Omega)).real - column_dots(X, X).real
        resphere = self.distribution != "signs"
        rest = forms * (n - k + 1) / squares if resphere else forms
        samples = diagonals(H).sum(-1, keepdim=True) - column_dots(S, H @ S) + rest

        # Leaving out j as well removes u = a sⱼ - b sᵢ from Pᵢ, and adds u (u*ωᵢ) to vᵢ.
        overlap, M = S.mH @ S, S.mH @ H.detach() @ S
        a = (1 - overlap.abs().square()).rsqrt()
        b = a * overlap

        def dot_u(V: Tensor) -> Tensor:
            dots = V.detach().mH @ S
            return a * dots - b * diagonals(dots)[..., None]

        own = diagonals(M)[..., None]
        uHu = a * a * own.mT - a * (b * M.mT + b.conj() * M) + b.abs().square() * own
        shift = dot_u(W).conj()
        added = shift.abs().square()
        moved = forms[..., None] + shift * dot_u(left) + (shift * dot_u(right)).conj() + added * uHu
        if resphere:
            moved = moved * (n - k + 2) / (squares[..., None] + added)
        summary = exchangeable_average(samples, moved - uHu - rest[..., None])
        return summary.widened(rounding(self.A, diagonals(H).abs().sum(-1) + whole.abs().mean(-1)))
