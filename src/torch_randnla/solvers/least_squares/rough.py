"""The methods of low accuracy: sketch-and-solve, Kaczmarz and weighted SGD."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.blocks import TEMPORARY
from torch_randnla.core.precision import cast_like, double_device
from torch_randnla.core.random import Stream
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import as_sketch
from torch_randnla.solvers.least_squares.settings import Outcome, Settings, backward_bound
from torch_randnla.solvers.least_squares.systems import Overdetermined, Underdetermined, system_of
from torch_randnla.solvers.sketching import Sketcher, leverage_estimates
from torch_randnla.solvers.tall import TallMatrix

# The error of a tail average falls as one over the root of the rows that it has seen.
DEFAULT_RTOL = 1e-3
_MAX_ROWS = 1 << 22  # Ends a run that cannot meet its tolerance.
_MAX_BLOCK_STEPS = 1 << 14  # Likewise, for steps that each take a block.
_FIRST_ROWS = 1024  # The first check of the error comes after about so many.
_RUN = 128  # Single rows are taken so many at a time, to save calls.
_DRAWN_AT_ONCE = 1 << 18  # Each draw reads all the weights, so they come in bulk.
_SGD_PROBES = 32  # Sampling needs its scores only to within a factor.

# Takes a number of steps from an iterate. Yields the latest, the sum of the new ones, their count.
Steps: TypeAlias = Callable[[Tensor, int], Iterator[tuple[Tensor, Tensor, int]]]


def sketch_and_solve(
    sketcher: Sketcher, B: Tensor, adjoint: bool, settings: Settings
) -> tuple[Outcome, int]:
    """The mean of the solutions of independently sketched problems (Sarlós, 2006), and the rank.

    For a wide system it is the unknowns that are sketched: x = S* z solves it, but is not least.
    """
    T, count, total = sketcher.T, settings.average or 1, B.new_zeros(())
    for done in range(1, count + 1):
        sketched, S = sketcher.factored_with(None if adjoint else B, exact=True)
        X = sketched.solution
        if X is None:
            system = Underdetermined(T, sketched.factor, B)
            X = system.lift(sketched.factor.adjoint(system.B))
            if S is not None:
                X[: S.in_features] = S.H @ (S @ X[: S.in_features])
        total = total + X
        mean = total / done
        settings.watch(1, lambda mean=mean: mean)  # type: ignore[misc]
    judge = system_of(T, sketched.factor, B, adjoint)
    defect = judge.examine(mean)
    error = judge.backward_error(defect)
    converged = settings.rtol is None or bool((error <= settings.rtol).all())
    return Outcome(mean, 0, converged, error, defect.residual), sketched.factor.rank


def _tail_averaged(
    steps: Steps,
    measure: Callable[[Tensor], Tensor],
    X: Tensor,
    rows: int,
    settings: Settings,
) -> Outcome:
    """Take steps of ``rows`` rows in rounds of doubling length, and average over each round.

    A round is the second half of all steps so far, so its mean is the tail average (Epperly,
    Goldshlager and Webber, 2024). The last iterate is kept instead where it is better, as it is
    on a consistent system.
    """
    aim = DEFAULT_RTOL if settings.rtol is None else settings.rtol
    ends = [settings.max_iterations or (_MAX_ROWS if rows == 1 else _MAX_BLOCK_STEPS)]
    while ends[-1] > 1 and (len(ends) == 1 or ends[-1] * rows > _FIRST_ROWS):
        ends.append(ends[-1] // 2)
    best, error, done = X, measure(X), 0
    # A start can have a small backward error only because it is large, so one round always runs.
    for end in reversed(ends):
        total, start = torch.zeros_like(X), X
        for X, iterates, count in steps(start, end - done):
            total += iterates
            settings.watch(count, lambda X=X: X)  # type: ignore[misc]
        best, error = X, measure(X)
        if settings.tail_average is not False:
            mean = total / (end - done)
            other = measure(mean)
            best, error = torch.where(other < error, mean, X), torch.minimum(other, error)
        done = end
        if bool((error <= aim).all()):
            break
    return Outcome(best, done, bool((error <= aim).all()), error)


def _draws(weights: Tensor, total: int, size: int, stream: Stream) -> Iterator[Tensor]:
    """``total`` row numbers in groups of ``size``. A draw reads all weights, so it serves many."""
    bulk = size * max(1, max(_DRAWN_AT_ONCE, len(weights)) // size)
    for first in range(0, total, bulk):
        yield from stream.choice(weights, min(bulk, total - first)).split(size)


def kaczmarz(
    T: TallMatrix, B: Tensor, start: Tensor | None, settings: Settings, stream: Stream
) -> Outcome:
    """Project onto rows drawn by squared length (Strohmer and Vershynin, 2009), blocks of them, or
    sketches of all (Gower and Richtárik, 2015)."""
    m, n = T.shape
    family = settings.sketch
    if isinstance(family, Sketch):
        raise TypeError("kaczmarz draws a new sketch for each step. Pass a family's name.")
    size = settings.block_size or (1 if family is None else min(max(n // 2, 1), m, 256))
    lengths = T.row_lengths()
    norm, whole = T.norms(lengths[:, None]), T.norms(B)
    weights = (lengths / nonzero_or_one(lengths.max())).square()

    def single_rows(X: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor, int]]:
        # Each step sees the earlier ones only through inner products of rows, so a run of steps
        # is one forward substitution.
        for index in _draws(weights, count, max(1, min(_RUN, TEMPORARY // max(m, n))), stream):
            scale = nonzero_or_one(lengths[index, None])
            rows = T.take(index) / scale
            moves = torch.linalg.solve_triangular(
                rows @ rows.mH, B[index] / scale - rows @ X, upper=False, unitriangular=True
            )
            lifetimes = torch.arange(len(index), 0, -1, device=X.device)[:, None]
            iterates = len(index) * X + rows.mH @ (lifetimes * moves)
            X = X + rows.mH @ moves
            yield X, iterates, len(index)

    def equations(count: int) -> Iterator[tuple[Tensor, Tensor]]:
        if family is None:
            yield from ((T.take(i), B[i]) for i in _draws(weights, count * size, size, stream))
            return
        for _ in range(count):
            S = as_sketch(family, m, size, stream.next_seed())
            yield (S @ (T if T.root else T.A)).detach(), S @ B

    def blocks(X: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor, int]]:
        for rows, values in equations(count):
            # Its tolerance is a float64 tensor, which not every device can hold.
            inverse = cast_like(torch.linalg.pinv(rows.to(double_device(X.device))), X)
            X = X + inverse @ (values - rows @ X)
            yield X, X, 1

    def measure(X: Tensor) -> Tensor:
        G, residual = T.normal_residual(X, B)
        scale = torch.hypot(whole, norm * column_norms(X))
        return backward_bound(residual, column_norms(G), nonzero_or_one(norm), scale)

    X = B.new_zeros(n, B.shape[1]) if start is None else start
    steps = single_rows if family is None and size == 1 else blocks
    return _tail_averaged(steps, measure, X, size, settings)


def weighted_sgd(
    sketcher: Sketcher, B: Tensor, start: Tensor | None, settings: Settings
) -> tuple[Outcome, int]:
    """SGD in preconditioned variables, on rows drawn by leverage (Yang, Chow, Ré and Mahoney,
    2016), and the rank."""
    T, stream = sketcher.T, sketcher.stream
    sketched = sketcher.factored(B)
    factor, size = sketched.factor, settings.block_size or max(T.shape[1], 256)
    system = Overdetermined(T, factor, B)
    scores = leverage_estimates(T, sketched, _SGD_PROBES, stream)
    # The uniform share bounds the weight of a row whose score was underestimated.
    chances = 0.9 * scores / nonzero_or_one(scores.sum()) + 0.1 / len(scores)
    chances /= chances.sum()
    # The best step for exact scores and an exact factor, less a margin for each.
    rate = 0.5 * (1 - sketched.distortion) ** 2 / (size + factor.rank)

    def steps(X: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor, int]]:
        for index in _draws(chances, count * size, size, stream):
            rows = T.take(index)
            gradient = rows.mH @ ((rows @ X - B[index]) * (rate / chances[index, None]))
            X = X - factor.apply(factor.adjoint(gradient))
            yield X, X, 1

    def measure(X: Tensor) -> Tensor:
        return system.backward_error(system.examine(system.settle(X)))

    X = sketched.solution if start is None else start
    assert X is not None
    run = _tail_averaged(steps, measure, X, size, settings)
    X = system.settle(run.solution)
    return Outcome(X, run.iterations, run.converged, run.backward_error), factor.rank
