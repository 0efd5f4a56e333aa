"""The truncated singular value decomposition, and the basis for the range that it gives."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.precision import eps, full_precision, working_dtype
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, Stream
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget
from torch_randnla.lowrank.results import RangeResult, SVDResult
from torch_randnla.lowrank.start import starts_for
from torch_randnla.lowrank.svd_methods import METHODS, SVDMethod, SVDOutcome, SVDSettings, decompose
from torch_randnla.lowrank.triplets import fix_phases, is_tracked
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.shards import check_detached, is_dtensor, shards_of
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import SketchName, as_sketch


def checked_settings(
    budget: Budget,
    columns: int,
    tracked: torch.dtype | None,
    method: str = "auto",
    rtol: float | None = None,
    iterations: int | None = None,
    max_iterations: int = 100,
    oversample: int | None = None,
    sketch: str | Sketch = "gaussian",
) -> SVDSettings:
    """``tracked`` is the working dtype if a gradient is wanted."""
    check_choice("method", method, METHODS)
    if method in ("plain", "sampling"):
        if iterations:
            raise ValueError(f'method="{method}" does not iterate. Use "subspace" or "krylov".')
        iterations = 0
    if iterations is not None:
        iterations = check_int("iterations", iterations, 0)
        if rtol is not None:
            raise ValueError(
                f'rtol cannot be promised by method="{method}" with a fixed {iterations} '
                'iterations. Use method="auto" without iterations=, or leave rtol out.'
            )
    if rtol is None:
        # The error of a singular vector, and so of a gradient, is about the root of its value's.
        rtol = 1e-3 if tracked is None else eps(tracked) ** 0.9
    if oversample is not None:
        oversample = check_int("oversample", oversample, 0)
    if sketch != "gaussian":
        if method == "sampling":
            raise ValueError('method="sampling" draws columns of A. Leave sketch out.')
        size = as_sketch(sketch, columns, 1, 0).out_features
        if isinstance(sketch, Sketch) and budget.tol is None and size < budget.rank:
            raise ValueError(f"sketch has {size} rows, fewer than rank={budget.rank}. Enlarge it.")
    rtol = check_real("rtol", rtol, 0, 1, strict=True)
    max_iterations = check_int("max_iterations", max_iterations)
    return SVDSettings(method, rtol, iterations, max_iterations, oversample, sketch)


def decompose_all(
    targets: list[MatrixAccess],
    budget: Budget,
    settings: SVDSettings,
    progress: bool | None,
    starts: list[Tensor | None],
) -> list[SVDOutcome]:
    """Decompose matrices of one shape to one rank: with a tolerance, the highest that any needs."""
    if starts[0] is not None and (settings.method == "sampling" or settings.sketch != "gaussian"):
        raise ValueError(
            'start sets the first block, and so do sketch= and method="sampling". Pass only one.'
        )
    with progress_bar(progress, budget.caller, unit="iteration") as advance:
        each = [dataclasses.replace(settings, advance=advance, start=start) for start in starts]
        outcomes = [decompose(A, budget, own) for A, own in zip(targets, each, strict=True)]
        common = Budget(budget.caller, max(len(outcome.triplets[1]) for outcome in outcomes))
        return [
            found if len(found.triplets[1]) == common.rank else decompose(target, common, own)
            for target, own, found in zip(targets, each, outcomes, strict=True)
        ]


def assemble(
    outcomes: list[SVDOutcome], batch: tuple[int, ...], budget: Budget, settings: SVDSettings
) -> SVDResult:
    """One result for the whole batch, with a warning for each tolerance that was missed."""
    U, S, Vh = fix_phases(
        *(
            torch.stack(parts).unflatten(0, batch) if batch else parts[0]
            for parts in zip(*(outcome.triplets for outcome in outcomes), strict=True)
        )
    )
    errors, value_errors = [o.error for o in outcomes], [o.value_error for o in outcomes]
    iterations = max(outcome.iterations for outcome in outcomes)
    converged = budget.verdict(max(errors), S.shape[-1])
    if settings.iterations is None and max(value_errors) > settings.rtol:
        converged = False
        worst = max(value_errors)
        state = "have not settled" if math.isinf(worst) else f"may be {worst:.2g} too low"
        warn_unconverged(
            f"{budget.caller} stopped after {iterations} iterations, and the singular values "
            f"{state}, against rtol={settings.rtol:.2g}. Raise max_iterations or oversample, or "
            "loosen rtol."
        )
    return SVDResult(
        U,
        S,
        Vh,
        error=S.new_tensor(errors).view(batch),
        value_error=S.new_tensor(value_errors).view(batch),
        iterations=iterations,
        converged=converged,
    )


def _empty_batch(A: Tensor, budget: Budget) -> SVDResult:
    (*batch, m, n), k = A.shape, budget.rank if budget.tol is None else 0
    U = A.new_empty(*batch, m, k, dtype=working_dtype(A.dtype))
    S, errors = U.real.new_empty(*batch, k), U.real.new_empty(batch)
    return SVDResult(U, S, U.new_empty(*batch, k, n), error=errors, value_error=errors)


def _matrices(tensor: Tensor) -> list[Tensor]:
    if tensor.ndim == 2:
        return [tensor]
    return [matrix for part in tensor.unbind() for matrix in _matrices(part)]


def _sharded_svd(
    caller: str,
    A: Tensor,
    rank: int | None,
    tol: float | None,
    seed: Seed,
    progress: bool | None,
    start: Any,
    options: dict[str, Any],
) -> SVDResult:
    with shards_of("A", A) as shards:
        check_detached(caller, A=A)
        shards.check_same(f"the arguments of {caller}", (rank, tol, sorted(options.items())))
        target = MatrixAccess(as_operator(shards.local), Stream(shards.seed(seed)), rows=shards)
        budget = Budget.of(caller, target.shape, rank, tol)
        settings = checked_settings(budget, target.shape[1], None, **options)
        starts = starts_for([target], start)
        shards.check_same("start", starts)
        outcomes = decompose_all([target], budget, settings, progress, starts)
        found = assemble(outcomes, (), budget, settings)
        S, Vh = shards.replicated(found.S, found.Vh)
        return dataclasses.replace(found, U=shards.sharded(found.U), S=S, Vh=Vh)


def _svd(
    caller: str,
    A: MatrixLike,
    rank: int | None,
    tol: float | None,
    seed: Seed,
    progress: bool | None,
    start: Any = None,
    **options: Any,
) -> SVDResult:
    if is_dtensor(A):
        return _sharded_svd(caller, A, rank, tol, seed, progress, start, options)
    tensor, rng = as_tensor(A), Stream(seed)
    batch: tuple[int, ...] = ()
    if tensor is not None and tensor.ndim > 2:
        batch, shape = tuple(tensor.shape[:-2]), (tensor.shape[-2], tensor.shape[-1])
        if 0 in batch:
            return _empty_batch(tensor, Budget.of(caller, shape, rank, tol))
        targets = [MatrixAccess(as_operator(matrix), rng) for matrix in _matrices(tensor)]
    else:
        targets = [MatrixAccess(as_operator(A if tensor is None else tensor), rng)]
    first = targets[0]
    budget = Budget.of(caller, first.shape, rank, tol)
    tracked = first.dtype if is_tracked(first.dense) else None
    settings = checked_settings(budget, first.shape[1], tracked, **options)
    starts = starts_for(targets, start, batch)
    outcomes = decompose_all(targets, budget, settings, progress, starts)
    return assemble(outcomes, batch, budget, settings)


@full_precision
def svd(
    A: MatrixLike,
    rank: int | None = None,
    tol: float | None = None,
    method: SVDMethod = "auto",
    *,
    rtol: float | None = None,
    iterations: int | None = None,
    max_iterations: int = 100,
    oversample: int | None = None,
    sketch: SketchName | Sketch = "gaussian",
    start: SVDResult | RangeResult | Tensor | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> SVDResult:
    """The leading singular triplets of a matrix, or of each matrix in a batch.

    For dense input the result is differentiable once. A method that iterates to ``rtol`` has the
    gradient of the exact truncated SVD, and a method of fixed work that of its own steps. Sparse
    input and operators give detached results.

    Args:
        A: Any kind of matrix, or a tensor of shape (..., m, n). For a DTensor that is sharded by
            rows, U is sharded alike, and S and Vh are replicated.
        rank: The number of triplets. With ``tol`` it is the most that are allowed, and by default
            there is no limit.
        tol: The relative Frobenius error to reach, with as few triplets as will do. By default
            there is none, and ``rank`` is needed.
        method: "auto", the default, takes the fastest way to ``rtol``: through the smaller Gram
            matrix if that is accurate enough, by a full SVD if A is small, or else by "krylov".
            "krylov" is block Krylov iteration (Musco and Musco, 2015). "subspace" is subspace
            iteration, which takes more products and less memory, and "plain" takes just one product
            with A and one with A* (Halko, Martinsson and Tropp, 2011). "sampling" is LinearTimeSVD,
            which projects on columns drawn by their squared length (Drineas, Kannan and Mahoney,
            2006). The last two are coarse unless the spectrum falls fast.
        rtol: The relative accuracy of every singular value that is returned, down to rounding at
            the scale of the largest. It is 1e-3 by default, and near rounding level if A requires a
            gradient.
        iterations: Take exactly this many iterations instead, each a product with A and with A*. By
            default it iterates to ``rtol``.
        max_iterations: Give up on ``rtol``, with a warning, after this many; 100 by default.
        oversample: How many columns the block, or the sample, has beyond the rank. By default each
            method chooses: 10 with ``start`` or for fixed work, and 9·rank, or at least 100, for
            "sampling".
        sketch: The family of the first block, "gaussian" by default, or an instance, which then
            sets its width.
        start: A subspace to begin from, for a matrix that changes slowly: an earlier result, its
            Vh, or columns on either side of A (the right side if A is square). Random columns are
            added, so ``rtol`` holds however poor it is. With ``method="plain"``, each call is one
            step of tracking. By default the start is random.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.
        progress: Whether to show a bar; by default on a terminal, after two seconds.

    Returns:
        ``(U, S, Vh)``, as from ``torch.linalg.svd``. See `SVDResult` for its errors.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> U, S, Vh = found = rla.svd(A, 3, seed=0)
        >>> S
        tensor([1.0000, 0.5000, 0.2500])
        >>> rla.svd(A, tol=0.01).rank
        7
        >>> rla.svd(2 * A, 3, method="plain", start=found).S
        tensor([2.0000, 1.0000, 0.5000])
    """
    return _svd(
        "svd",
        A,
        rank,
        tol,
        seed,
        progress,
        method=method,
        rtol=rtol,
        iterations=iterations,
        max_iterations=max_iterations,
        oversample=oversample,
        sketch=sketch,
        start=start,
    )


@full_precision
def rangefinder(
    A: MatrixLike,
    rank: int | None = None,
    tol: float | None = None,
    method: SVDMethod = "auto",
    *,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> RangeResult:
    """An orthonormal basis Q for the dominant range of A, and B = Q*A.

    The columns of Q are the leading left singular vectors from `svd`, in order, and have their
    gradient. See Halko, Martinsson and Tropp (2011).

    Args:
        A: Any kind of matrix, or a tensor of shape (..., m, n).
        rank: The number of columns. With ``tol`` it is the most that are allowed, and by default
            there is no limit.
        tol: The relative Frobenius error to reach, with as few columns as will do. By default there
            is none, and ``rank`` is needed.
        method: "auto", the default, and "krylov" and "subspace" iterate until the singular values
            settle. "plain" takes one product with A and one with A*, and "sampling" draws columns
            of A.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.
        progress: Whether to show a bar; by default on a terminal, after two seconds.
        **options: ``rtol``, ``iterations``, ``max_iterations``, ``oversample``, ``sketch`` and
            ``start``, with the meanings and defaults that they have in `svd`.

    Returns:
        ``(Q, B)``, where A ≈ QB, with the relative Frobenius error in ``.error``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> Q, B = rla.rangefinder(A, tol=0.01, seed=0)
        >>> tuple(Q.shape), bool((A - Q @ B).norm() < 0.01 * A.norm())
        ((100, 7), True)
    """
    found = _svd("rangefinder", A, rank, tol, seed, progress, method=method, **options)
    B = found.S[..., None] * found.Vh
    return RangeResult(found.U, B, error=found.error, converged=found.converged)
