"""Choosing the landmarks S of the Nyström approximation K ≈ FF', where F = K[:, S] L⁻ᵀ."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, eps, in_double, sum_in_double, to_device
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Stream
from torch_randnla.kernels.dense import add_rows, kernel_cholesky, new_gram, rounding_level
from torch_randnla.kernels.leverage import recursive_scores
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.kernels.points import block_rows
from torch_randnla.linalg.cholesky import whiten
from torch_randnla.linalg.gram import mirrored
from torch_randnla.lowrank.cholesky import pivoted_cholesky

SAMPLINGS = ("rpcholesky", "leverage", "uniform")


@dataclass(frozen=True)
class Landmarks:
    """The ``indices`` S, the lower triangular ``factor`` L, and F if it is already known."""

    K: KernelMatrix
    indices: Tensor
    factor: Tensor
    features: Tensor | None = None

    @property
    def centres(self) -> Tensor:
        return self.K.kernel.centres(self.K.X, self.indices)

    def blocks(self, progress: bool | None = False) -> Iterator[tuple[slice, Tensor]]:
        """F, a block of rows at a time."""
        # Tall blocks, or adding each one's Gram matrix to the sum costs as much as forming it.
        n, step = self.K.shape[0], 4 * block_rows(len(self.indices))
        with progress_bar(progress, "features", n, "point") as advance:
            for start in range(0, n, step):
                rows = slice(start, start + step)
                if self.features is not None:
                    yield rows, self.features[rows]
                else:
                    yield rows, whiten(self.K.entries(rows, self.indices), self.factor)
                advance(min(step, n - start))

    def gram(self) -> Tensor:
        """F'F in float64."""
        lower = new_gram(len(self.indices), self.K.device)
        for _, block in self.blocks():
            add_rows(lower, block)
        return mirrored(lower)

    def unwhitened(self, weights: Tensor) -> Tensor:
        """The coefficients a of the landmarks' kernel values with K[:, S] a = F ``weights``."""
        upper = in_double(self.factor).T
        return cast_like(
            torch.linalg.solve_triangular(upper, in_double(weights), upper=True), self.K
        )


def trace(K: KernelMatrix) -> float:
    return float(sum_in_double(K.diagonal()))


def trace_error(K: KernelMatrix, captured: float) -> float:
    """tr(K - FF') / tr K, given tr FF'."""
    total = trace(K)
    return max(0.0, 1 - captured / total) if total > 0 else 0.0


def check_count(name: str, count: int, K: KernelMatrix) -> None:
    if count > K.shape[0]:
        raise ValueError(f"{name} is {count}, but there are {K.shape[0]} points. Lower {name}.")


def choose_landmarks(
    K: KernelMatrix, count: int, sampling: str, rng: Stream, progress: bool | None
) -> Landmarks:
    """``count`` landmarks, or fewer if "rpcholesky" finds that they leave only rounding noise."""
    remedy = 'Use fewer landmarks, or sampling="uniform", which stores no such matrix.'
    if sampling == "rpcholesky" and trace(K) != 0:
        check_fits("Choosing the landmarks", (K.shape[0], count), K.dtype, K.device, remedy)
        F, pivots = pivoted_cholesky(K, count, seed=rng.next_seed(), progress=progress)
        return Landmarks(K, pivots, F[pivots], F)
    if sampling == "leverage" and trace(K) != 0:
        # The largest of these keys are a sample without replacement, in proportion to the scores.
        waits = -torch.log1p(-rng.uniform(K.shape[:1], K.device))
        indices = to_device((_scores_for(K, count, rng) / waits).topk(count).indices, K.device)
    else:
        indices = rng.permutation(K.shape[0], K.device)[:count].clone()
    factor = kernel_cholesky(K.entries(indices, indices), rounding_level(K.dtype, count))
    return Landmarks(K, indices, factor)


def _scores_for(K: KernelMatrix, count: int, rng: Stream) -> Tensor:
    """Ridge leverage scores whose sum, the effective dimension, is about count/2 at most.

    It is at most k + tail/ridge, where tail is the trace left by an approximation of rank k.
    """
    k, subset = max(1, count // 4), rng.permutation(K.shape[0], K.device)[: 2 * count]
    tail = float(pivoted_cholesky(K.entries(subset, subset), k, seed=rng.next_seed()).error)
    ridge = max(tail / k, eps(K.dtype)) * trace(K)
    return recursive_scores(K, ridge, 8.0, max(count, 64), rng)


def best_subset(pool: Landmarks, count: int) -> Landmarks:
    """The ``count`` of the pool's landmarks that capture most of its trace."""
    G, C = pool.gram(), in_double(pool.factor)
    chosen = _forward_selection(C @ C.T, C @ G @ C.T, count)
    Q, R = torch.linalg.qr(C[chosen].T, mode="complete")
    rest = Q[:, len(chosen) :]
    # The first pivots are a sample in their own right, and win where rounding blinds the search.
    if (rest * (G @ rest)).sum() < G.diagonal()[count:].sum():
        L = (R[: len(chosen)] * R.diagonal().sign()[:, None]).T
    else:
        chosen, L = list(range(count)), C[:count, :count]
    return Landmarks(pool.K, pool.indices[chosen], cast_like(L, pool.K).clone())


def _forward_selection(A: Tensor, B: Tensor, count: int) -> list[int]:
    """Greedy Nyström (Farahat, Ghodsi and Kamel, 2011), on A = K[S, S] and B = K[S] K[:, S].

    Eliminating j removes the trace B_jj / A_jj, and leaves A - ll' and B - lh' - hl'. Only the
    diagonals are kept up to date, and a column is brought up to date when it is chosen.
    """
    a, b = A.diagonal().clone(), B.diagonal().clone()
    a_noise, b_noise = (rounding_level(A.dtype, len(A)) * d for d in (a, 100 * b))
    ls, hs = A.new_empty(count, len(A)), A.new_empty(count, len(A))
    chosen: list[int] = []
    for t in range(count):
        # A pivot far below the others would magnify rounding errors.
        gains = torch.where((a > 1e-3 * a.max()) & (b > b_noise), b / a, 0)
        j = int((gains if gains.any() else a).argmax())
        if a[j] <= a_noise[j]:
            break
        root = math.sqrt(a[j])
        l = ls[t] = (A[j] - ls[:t, j] @ ls[:t]) / root
        h = hs[t] = (B[j] - ls[:t, j] @ hs[:t] - hs[:t, j] @ ls[:t]) / root - b[j] / a[j] / 2 * l
        a.addcmul_(l, l, value=-1)[j] = 0
        b.addcmul_(l, h, value=-2)
        chosen.append(j)
    return chosen
