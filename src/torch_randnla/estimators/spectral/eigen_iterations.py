"""The iterations behind `eigsh`. Their small matrices are on the host, at two reads each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.long_sums import inner
from torch_randnla.core.precision import HOST, cast_like, to_device
from torch_randnla.core.random import Stream
from torch_randnla.krylov.directions import directions_from_grams, new_directions, qr_without_reads
from torch_randnla.krylov.host import on_host
from torch_randnla.krylov.products import CountedOperator, unchecked
from torch_randnla.linalg.basis import BREAKDOWN
from torch_randnla.linalg.gram import gram, row_chunks
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator

# A random vector has a tiny residual for a matrix such as I + uu', and so has a stale guess.
# This many products let an eigenvalue that the start barely touches show itself.
_MIN_ITERATIONS = 5
# Residuals cannot be pushed below about this many roundings of |A|.
_ROUNDINGS = 40
# A residual is noise once this share of its length lies in the basis.
_STUCK = 0.99


class RitzPairs(NamedTuple):
    values: Tensor
    vectors: Tensor
    residuals: Tensor
    iterations: int
    converged: bool


@dataclass(frozen=True)
class WantedPairs:
    """Which pairs are wanted, and when they are good enough.

    Beyond the k wanted pairs, the runner-up at each competing end of the spectrum is tracked as a
    guard. Small residuals show that the wanted pairs are eigenpairs; a guard that has settled
    behind them shows that they are the extreme ones.
    """

    k: int
    which: str
    rtol: float
    atol: float
    eps: float
    max_iterations: int

    @property
    def tracked(self) -> int:
        return self.k + (2 if self.which == "magnitude" else 1)

    def merit(self, values: Tensor) -> Tensor:
        if self.which == "magnitude":
            return values.abs()
        return values if self.which == "largest" else -values

    def order(self, values: Tensor) -> Tensor:
        """Indices of the wanted values, then the guards, then the rest."""
        order = self.merit(values).argsort(descending=True, stable=True)
        rest = order[self.k + 1 :]
        if self.which != "magnitude" or len(rest) == 0:
            return order
        other_end = int((values[rest] * values[order[self.k]].sign()).argmin())
        return torch.cat(
            (order[: self.k + 1], rest[: other_end + 1].roll(1), rest[other_end + 1 :])
        )

    def unsettled(self, values: Tensor, residuals: Tensor, scale: float) -> Tensor:
        """Which of the leading pairs, in the order above, need more work."""
        tolerance = (self.atol + self.rtol * values.abs()).clamp_min(_ROUNDINGS * self.eps * scale)
        merit = self.merit(values)
        gap = merit[self.k - 1] - merit[self.k :]
        tolerance[self.k :] = (0.2 * gap).clamp_min(tolerance[self.k - 1])
        return residuals > tolerance


def _start_block(A: LinearOperator, width: int, guess: Tensor | None, rng: Stream) -> Tensor:
    Q = torch.empty(A.shape[0], 0, dtype=A.dtype, device=A.device)
    if guess is not None:
        Q = new_directions(Q, guess / nonzero_or_one(column_norms(guess)), 1e-3)
    while Q.shape[1] < width:
        fresh = rng.probes(A.shape[0], width - Q.shape[1], A, "gaussian")
        Q = torch.cat((Q, new_directions(Q, fresh, 1e-3)), dim=1)
    return Q


def _rotate(V: Tensor, C: Tensor) -> None:
    """Overwrite the leading columns of V with V C."""
    C = cast_like(C, V)
    for rows in row_chunks(V):
        V[rows, : C.shape[1]] = V[rows, : len(C)] @ C


def _residuals(V: Tensor, AV: Tensor, C: Tensor, values: Tensor) -> Tensor:
    # Transposed, so that each residual is contiguous like the columns of V.
    return (cast_like(C.T, V) @ AV.T).addmm_(cast_like((C * values).T, V), V.T, alpha=-1).T


def _projected(A: CountedOperator, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """A X, and V*AX on the host."""
    with unchecked(A):
        Y = A @ X
    A.refuse_nonfinite(small := on_host(inner(V, Y)))
    return Y, small


def _measure(V: Tensor, R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Normalize the columns of R in place; return their lengths, V*R and R*R on the host."""
    lengths = column_norms(R)
    R /= nonzero_or_one(lengths)
    small = on_host(torch.cat((lengths[None], inner(V, R), inner(R, R))))
    return small[0].real, small[1 : 1 + V.shape[1]], small[1 + V.shape[1] :]


def restarted_lanczos(
    A: CountedOperator,
    goal: WantedPairs,
    guess: Tensor | None,
    block: int,
    capacity: int,
    rng: Stream,
) -> RitzPairs:
    """Block Lanczos in Davidson's form: extend the basis by the residuals of unconverged pairs.

    Converged pairs then cost nothing, and residuals are measured, not inferred from a recurrence.
    A restart keeps the best Ritz vectors and those of the iteration before, which loses almost
    none of the convergence (GD+k of Stathopoulos and Saad, 1998).
    """
    n, k, tracked = A.shape[0], goal.k, goal.tracked
    V, AV = (torch.empty(capacity, n, dtype=A.dtype, device=A.device).T for _ in range(2))
    new = _start_block(A, tracked, guess, rng)
    H = on_host(torch.empty(0, 0, dtype=A.dtype, device=HOST))
    size, scale, last = 0, 0.0, H
    for iteration in range(1, goal.max_iterations + 1):
        added = slice(size, size + new.shape[1])
        V[:, added] = new
        del new
        size = added.stop
        H = torch.nn.functional.pad(H, (0, size - len(H), 0, size - len(H)))
        AV[:, added], H[:, added] = _projected(A, V[:, :size], V[:, added])
        values, C = torch.linalg.eigh(H, UPLO="U")
        scale = max(scale, float(values.abs().max()))
        order = goal.order(values)
        values, C = values[order], C[:, order]
        R = _residuals(V[:, :size], AV[:, :size], C[:, :tracked], values[:tracked])
        residuals, VR, RR = _measure(V[:, :size], R)
        active = goal.unsettled(values[:tracked], residuals, scale)
        if iteration < _MIN_ITERATIONS:
            informative = residuals > BREAKDOWN[A.dtype.to_real()] * scale
            active[k:] = informative[k:]
            if not bool(active.any()):
                active = informative
        converged = not bool(active.any())
        if converged or iteration == goal.max_iterations:
            break
        if iteration >= _MIN_ITERATIONS:
            # A true residual is orthogonal to the basis. One that lies in it is noise in the
            # products, which no larger basis removes.
            active &= column_norms(VR) < _STUCK
        chosen = active.nonzero()[:block, 0]
        R = R[:, to_device(chosen, R.device)]
        new = directions_from_grams(V[:, :size], R, VR[:, chosen], RR[chosen][:, chosen])
        del R
        if new.shape[1] == 0:
            converged = not bool(goal.unsettled(values[:tracked], residuals, scale).any())
            break
        previous, last = last, C[:, chosen]
        if size + new.shape[1] > capacity:
            room = capacity - new.shape[1]
            best = max(tracked, min(capacity // 2, room - previous.shape[1]))
            previous = torch.nn.functional.pad(previous, (0, 0, 0, size - len(previous)))
            K = torch.linalg.qr(torch.cat((C[:, :best], previous), dim=1)[:, :room]).Q
            _rotate(V, K)
            _rotate(AV, K)
            H = K.mH @ (C * values) @ C.mH @ K
            size, last = len(H), K.mH @ last
    vectors = V[:, :size] @ cast_like(C[:, :k], A)
    return RitzPairs(values[:k], vectors, residuals[:k], iteration, converged)


def power(
    A: CountedOperator,
    goal: WantedPairs,
    guess: Tensor | None,
    rng: Stream,
) -> RitzPairs:
    """The randomized power method on a block, with Rayleigh-Ritz extraction (Rutishauser, 1970).

    Powers favour large magnitudes, so A is shifted as soon as the unwanted end of the spectrum
    turns out to compete.
    """
    k, width = goal.k, goal.k + 2
    Q = _start_block(A, width, guess, rng)
    sign = {"largest": 1, "smallest": -1, "magnitude": 0}[goal.which]
    # The block holds no pair from the far end to serve as a second guard.
    one_guard = replace(goal, which="largest")
    shift = scale = 0.0
    for iteration in range(1, goal.max_iterations + 1):
        Y, H = _projected(A, Q, Q)
        values, C = torch.linalg.eigh(H)
        scale = max(scale, float(values.abs().max()))
        order = goal.merit(values).argsort(descending=True, stable=True)
        values, C = values[order], C[:, order]
        residuals = on_host(column_norms(_residuals(Q, Y, C, values)))
        merit = goal.merit(values)
        settled = ~one_guard.unsettled(merit, residuals, scale)[: k + 1]
        vectors = Q @ cast_like(C[:, :k], Q)
        # Only a wanted value that outweighs the far end has been amplified by the powers.
        outweighed = bool(sign and merit[-1] + shift < 0)
        converged = iteration >= _MIN_ITERATIONS and not outweighed and bool(settled.all())
        if converged:
            break
        if outweighed:
            shift = float(residuals[-1] - merit[-1])
            Q = _start_block(A, width, vectors[:, : int((merit[:k] > shift).sum())], rng)
        else:
            Q = qr_without_reads(torch.add(Y, Q, alpha=sign * shift))[0]
    return RitzPairs(values[:k], vectors, residuals[:k], iteration, converged)


def _displaced(guess: Tensor | None, found: RitzPairs) -> bool:
    """Whether some direction of the guess is missing from the result."""
    if guess is None or not guess.shape[1]:
        return False
    kept = on_host(gram(found.vectors, guess / nonzero_or_one(column_norms(guess))))
    return bool(torch.linalg.svdvals(kept)[-1] <= 0.7)


def until_confirmed(
    iterate: Callable[[WantedPairs, Tensor | None], RitzPairs],
    goal: WantedPairs,
    guess: Tensor | None,
    narrow: bool,
) -> RitzPairs:
    """Iterate, and again from the result and a fresh random vector while that may find more.

    A ``narrow`` block finds only as many copies of an eigenvalue as it has vectors, so its result
    is always confirmed. A run from a full guess has one random vector. Once that has found a better
    eigenvector, stale but exact ones fill the block, and nothing is left to look for a second.
    """
    found = iterate(goal, guess)
    while goal.k > 1 and found.converged and (narrow or _displaced(guess, found)):
        if found.iterations == goal.max_iterations:
            return found._replace(converged=False)
        guess, before = found.vectors, found
        found = iterate(replace(goal, max_iterations=goal.max_iterations - found.iterations), guess)
        found = found._replace(iterations=before.iterations + found.iterations)
        gain = goal.merit(found.values) - goal.merit(before.values)
        if bool((gain <= before.residuals + found.residuals).all()):
            break
    return found
