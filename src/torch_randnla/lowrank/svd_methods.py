"""The methods behind `svd`: how each builds its basis, and when it stops."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like, in_double
from torch_randnla.linalg.norms import column_norms, length
from torch_randnla.linalg.tsqr import stacked_svd
from torch_randnla.lowrank import gram_svd
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget, tail_sums
from torch_randnla.lowrank.growing_basis import GrowingBasis
from torch_randnla.lowrank.iterations import BlockKrylov, Iteration, SubspaceIteration
from torch_randnla.lowrank.stopping import StoppingRule
from torch_randnla.lowrank.triplets import Triplets, attach, is_tracked
from torch_randnla.operators.shards import RowRange
from torch_randnla.sketch.base import Sketch

SVDMethod = Literal["auto", "plain", "subspace", "krylov", "sampling"]
METHODS = get_args(SVDMethod)

_FIRST_RANK = 22  # With ten more for oversampling, a block of 32.
# The rounding error of a whole factorization, in units of ε‖A‖.
_FACTOR_NOISE = 20
_DIRECT_SIDE = 64  # Up to here a full SVD is done before an iteration has started.
_LEAST_GRAM_RTOL = 100  # In units of ε.


@dataclass(frozen=True)
class SVDSettings:
    """The checked arguments of `svd`. With ``iterations`` set, the work is fixed in advance."""

    method: str = "auto"
    rtol: float = 1e-3
    iterations: int | None = None
    max_iterations: int = 100
    oversample: int | None = None
    sketch: str | Sketch = "gaussian"
    advance: Callable[[int], object] = lambda count: None
    #: Columns that nearly span the leading right singular vectors.
    start: Tensor | None = None


@dataclass(frozen=True)
class SVDOutcome:
    triplets: Triplets
    error: float
    value_error: float
    iterations: int


def _leading(A: Tensor, rows: RowRange, rank: int) -> Triplets:
    with torch.no_grad():
        U, S, Vh = stacked_svd(A, rows)
    return attach(A, U[:, :rank], S[:rank], Vh[:rank])


def _direct(target: MatrixAccess, budget: Budget) -> SVDOutcome:
    assert target.dense is not None
    A = target.dense.to(target.dtype)
    norm = target.norm or 1.0
    with torch.no_grad():
        U, S, Vh = stacked_svd(A, target.rows)
    errors = tail_sums((in_double(S) / norm).square()).sqrt()
    k = budget.cut(errors)
    return SVDOutcome(attach(A, U[:, :k], S[:k], Vh[:k]), float(errors[k - 1]), 0.0, 0)


def _extract(it: Iteration, budget: Budget, value_error: float) -> SVDOutcome:
    """The leading triplets of the projection, as many as the budget needs."""
    U, V = it.left.vectors, it.right.vectors
    with torch.no_grad():
        P, S, Qh = torch.linalg.svd(in_double(it.core), full_matrices=False)
    errors = it.target.errors(budget, S, U, it.core, V)
    k = budget.cut(errors)
    leading = cast_like(P[:, :k], U), cast_like(S[:k], U.real), cast_like(Qh[:k], U)
    P, S, Qh = attach(it.core, *leading)
    return SVDOutcome((U @ P, S, Qh @ V.mH), float(errors[k - 1]), value_error, it.steps)


def _rank_needed(it: Iteration, budget: Budget) -> tuple[Tensor, int] | None:
    """The singular values and how many are wanted, or None if the basis is too small as yet."""
    U, V = it.left.vectors, it.right.vectors
    if min(it.core.shape) < budget.rank:
        if budget.tol is None:
            return None
        whole = torch.tensor([length(it.core)], dtype=torch.float64, device="cpu")
        if not budget.met(it.target.errors(budget, whole, U, it.core, V, precise=False)[0]):
            return None
    values = it.singular_values()
    if budget.tol is None:
        return values, budget.rank
    return values, budget.cut(it.target.errors(budget, values, U, it.core, V, precise=False))


def _converge(it: Iteration, budget: Budget, settings: SVDSettings) -> SVDOutcome | None:
    """Iterate until the singular values settle. None asks for a new start with a wider block."""
    watcher, counted = StoppingRule(it, settings.rtol, settings.start is not None), 0
    krylov = isinstance(it, BlockKrylov)
    while not it.exact:
        if (needed := _rank_needed(it, budget)) is not None:
            (values, k), counted = needed, counted + 1
            if not krylov and k > 0.9 * it.width and it.width < budget.rank:
                return None
            estimate = watcher.update(values, k)
            if estimate <= settings.rtol or counted > settings.max_iterations:
                if estimate <= settings.rtol and watcher.may_hide_copies(k):
                    return None
                outcome = _extract(it, budget, estimate)
                at_limit = len(outcome.triplets[1]) == budget.rank
                if budget.met(outcome.error) or at_limit or counted > settings.max_iterations:
                    return outcome
            if isinstance(it, BlockKrylov) and it.left.size > 2 * k + 9 * it.width:
                it.restart(k + k // 2 + 3 * it.width)
        elif not krylov and it.steps > 0:
            return None
        it.step()
        settings.advance(1)
    return _extract(it, budget, 0.0)


def _first_rank(budget: Budget) -> int:
    return budget.rank if budget.tol is None else min(budget.rank, _FIRST_RANK)


def _first_width(budget: Budget, settings: SVDSettings, narrow: bool) -> int:
    rank = _first_rank(budget)
    if settings.start is not None:
        extra = 10 if settings.oversample is None else settings.oversample
        return max(rank, settings.start.shape[1]) + extra
    if narrow and settings.oversample is None:
        # Narrow blocks reach a higher degree in the same number of flops, but below 16 or 32
        # columns a product is bound by reading A.
        return 16 if rank <= 20 else max(32, 16 * math.ceil(rank / 80))
    return rank + _oversample(settings, rank)


def _oversample(settings: SVDSettings, rank: int) -> int:
    if settings.oversample is not None:
        return settings.oversample
    adaptive = settings.method == "subspace" and settings.iterations is None
    return max(10, rank) if adaptive else 10


def _sample_columns(target: MatrixAccess, rank: int, settings: SVDSettings) -> Tensor:
    """The leading left singular vectors of columns drawn by squared length, and rescaled."""
    extra = max(9 * rank, 100) if settings.oversample is None else settings.oversample
    norms = target.column_norms
    if not norms.any():
        return target.columns(torch.arange(1, device=target.device))
    drawn = target.rng.choice((norms / norms.max()).square(), rank + extra).to(target.device)
    index, counts = drawn.unique(return_counts=True)
    target.check_fits(2 * len(index))
    C = target.columns(index)
    # With p ∝ ‖c‖², dividing by √p gives all columns one length.
    lengths = target.rows.hypot(column_norms(C)) if target.stored else cast_like(norms, C)[index]
    return _leading(C / lengths * counts.to(C.dtype).sqrt(), target.rows, rank)[0]


def _from_start(target: MatrixAccess, start: Tensor, width: int) -> Tensor:
    """Orthonormal columns that span ``start``, and random ones that find what it lacks."""
    return GrowingBasis(target, False, width).extend(start[:, :width], count=width)


def _first_sample(target: MatrixAccess, settings: SVDSettings, width: int) -> Tensor:
    if settings.start is None or width >= target.shape[1]:
        return target.sample_range(width, settings.sketch)
    target.check_fits(2 * width)
    return target.times(_from_start(target, settings.start, width))


def _first_lanczos_block(target: MatrixAccess, settings: SVDSettings, width: int) -> Tensor:
    if settings.start is None:
        # The block is short, and torch's generator makes it in one call.
        generator = torch.Generator().manual_seed(target.rng.next_seed())
        block = torch.randn(
            min(target.shape), width, generator=generator, dtype=torch.float32, device="cpu"
        )
        return cast_like(block, target)
    if gram_svd.is_wide(target):
        return _first_sample(target, settings, width)
    return _from_start(target, settings.start, width)


@torch.no_grad()
def _through_gram(target: MatrixAccess, budget: Budget, settings: SVDSettings) -> SVDOutcome | None:
    """The SVD from `gram_svd`, or None where squaring the matrix loses what is wanted."""
    k, rtol = budget.rank, settings.rtol
    width = min(_first_width(budget, settings, True), *target.shape)
    target.check_fits(2 * (k + width))
    candidates: Iterable[gram_svd.Subspace | None]
    if gram_svd.is_small(target, k):
        candidates = gram_svd.by_eigh(target, k, rtol)
    else:
        first, warm = _first_lanczos_block(target, settings, width), settings.start is not None
        limit, advance = settings.max_iterations, settings.advance
        candidates = [gram_svd.by_lanczos(target, first, k, rtol, limit, advance, warm)]
    for found in filter(None, candidates):
        if (projection := gram_svd.project(target, found, rtol)) is not None:
            (U, S, Vh), value_error = projection
            error = target.errors(budget, S, U, S[:, None] * Vh)[-1]
            return SVDOutcome((U, S, Vh), float(error), value_error, found.steps)
    return None


def _suits_gram(target: MatrixAccess, budget: Budget, settings: SVDSettings) -> bool:
    """Whether products are cheap enough for one more pair, and rtol leaves room for squaring."""
    usual = settings.method == "auto" and settings.sketch == "gaussian"
    to_rtol = budget.tol is None and settings.iterations is None
    roomy = settings.rtol > _LEAST_GRAM_RTOL * target.precision
    whole = len(target.rows.counts) == 1 and min(target.shape) > _DIRECT_SIDE
    return usual and to_rtol and roomy and whole and bool(target.norm)


def _attached(target: MatrixAccess, outcome: SVDOutcome) -> SVDOutcome:
    if target.dense is None:
        return outcome
    return dataclasses.replace(outcome, triplets=attach(target.dense, *outcome.triplets))


def _fixed(
    target: MatrixAccess, budget: Budget, settings: SVDSettings, width: int, tracked: bool
) -> SVDOutcome | None:
    if settings.method == "sampling":
        sample = _sample_columns(target, width, settings)
    else:
        sample = _first_sample(target, settings, width)
    kind = BlockKrylov if settings.method in ("auto", "krylov") else SubspaceIteration
    it = kind(target, sample, width, tracked)
    while it.steps < (settings.iterations or 0) and not it.exact:
        it.step()
        settings.advance(1)
    outcome = _extract(it, budget, 0.0 if it.exact else math.nan)
    return outcome if budget.met(outcome.error) or width >= budget.rank else None


def _adaptive(
    target: MatrixAccess, budget: Budget, settings: SVDSettings, width: int
) -> SVDOutcome | None:
    kind = SubspaceIteration if settings.method == "subspace" else BlockKrylov
    with torch.no_grad():
        it = kind(target, _first_sample(target, settings, width), width)
        outcome = _converge(it, budget, settings)
    return outcome and _attached(target, outcome)


def prefers_direct(shape: tuple[int, int], budget: Budget, settings: SVDSettings) -> bool:
    """Whether "auto" would take the full SVD of a dense matrix, as its basis would span it all."""
    free = settings.iterations is None and not isinstance(settings.sketch, Sketch)
    wanted = budget.rank if budget.tol is None else 0
    return settings.method == "auto" and free and min(shape) <= max(_DIRECT_SIDE, 3 * wanted)


def decompose(target: MatrixAccess, budget: Budget, settings: SVDSettings) -> SVDOutcome:
    """The truncated SVD of one matrix. Nothing is warned about."""
    fixed, sketch, smaller = settings.iterations is not None, settings.sketch, min(target.shape)
    if budget.tol is not None:
        # Below this, a larger basis would only gather rounding errors.
        budget = dataclasses.replace(budget, tol=max(budget.tol, _FACTOR_NOISE * target.precision))
    if _suits_gram(target, budget, settings) and (found := _through_gram(target, budget, settings)):
        return _attached(target, found)
    if target.dense is not None and prefers_direct(target.shape, budget, settings):
        target.check_fits(2 * smaller)
        return _direct(target, budget)

    width = _first_width(budget, settings, not fixed and settings.method != "subspace")
    widest = max(width, budget.rank + _oversample(settings, budget.rank))
    if settings.method == "sampling":
        width, widest = _first_rank(budget), budget.rank
    if isinstance(sketch, Sketch):
        width = sketch.out_features
    tracked = is_tracked(target.dense)
    while True:
        with torch.set_grad_enabled(tracked):
            if fixed:
                outcome = _fixed(target, budget, settings, min(width, smaller), tracked)
            else:
                outcome = _adaptive(target, budget, settings, min(width, smaller))
        if outcome is not None:
            return outcome
        width = min(widest, 2 * width if fixed else 4 * width)
        if isinstance(sketch, Sketch):
            settings = dataclasses.replace(settings, sketch="gaussian")
