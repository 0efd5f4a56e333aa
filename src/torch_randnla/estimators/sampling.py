"""Averaging samples, and taking more of them until a tolerance is met."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.blocks import identity_columns
from torch_randnla.core.checks import check_int, check_real
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, to_device
from torch_randnla.core.random import Stream
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.norms import column_norms

DEFAULT_MATVECS = 100  # A tenth of one probe's error, or less with deflation.
FEW_SIGNS = 30  # So many sign probes agree by chance less than once in 10⁸ times.
_DEFAULT_CAP = 4096  # Ends the work on an answer near zero.


class RunningEstimate(NamedTuple):
    """An estimate in the making, in double precision."""

    value: Tensor
    stderr: Tensor
    dof: float = math.inf
    samples: Tensor | None = None

    def widened(self, error: Tensor | float) -> "RunningEstimate":
        """With another source of error, such as rounding or the bias of a quadrature."""
        error = torch.as_tensor(error, dtype=self.stderr.dtype, device=self.stderr.device)
        return self._replace(stderr=torch.hypot(self.stderr, error.detach()))

    def narrowed(self, A: CountedOperator, converged: bool = True) -> Estimate:
        """The `Estimate`, in the precision of A and on its device."""

        def narrow(x: Tensor) -> Tensor:
            dtype = A.dtype.to_complex() if x.is_complex() else A.dtype.to_real()
            return to_device(x.to(dtype), A.device)

        samples = None if self.samples is None else narrow(self.samples.detach())
        value, stderr = narrow(self.value), narrow(self.stderr)
        return Estimate(value, stderr, A.matvecs, converged, dof=self.dof, samples=samples)

    def finish(self, A: CountedOperator, converged: bool = True) -> Estimate:
        """`narrowed`, which must be finite."""
        estimate = self.narrowed(A, converged)
        if not bool(estimate.value.isfinite().all()):
            raise ValueError(
                f"The result of {A.caller} overflows {estimate.value.dtype}. Scale A down."
            )
        return estimate


def exactly(value: Tensor) -> RunningEstimate:
    return RunningEstimate(value, torch.zeros_like(value.real.detach()))


def skewed_dof(count: float) -> float:
    """Degrees of freedom for the mean of ``count`` quadratic forms.

    One dominant eigenvalue makes them as skewed as χ² with one degree of freedom, and Student's
    count - 1 then covers 86% at ten samples, for a nominal 95%.
    """
    return max(1.0, (count + 1) / 4)


def average(samples: Tensor) -> RunningEstimate:
    """The mean of independent samples along the first axis. One sample has an infinite error."""
    count, mean = len(samples), samples.mean(dim=0)
    spread = column_norms((samples - mean).detach().reshape(count, -1)).reshape(mean.shape)
    stderr = spread / (count * (count - 1)) ** 0.5 if count > 1 else spread + math.inf
    return RunningEstimate(mean, stderr, skewed_dof(count), samples)


def pooled_with_witness(summary: RunningEstimate, spread: Tensor, count: int) -> RunningEstimate:
    """``summary`` of ``count`` samples, whose error also rests on the witness's residual.

    ``spread`` is a single sample's standard deviation according to that residual. It cannot vanish
    by chance, and it counts as two of the samples.
    """
    # The residual includes the error of that mean, which is in only one of the samples.
    spread = spread * (count**2 - count + 1) ** 0.5 / count
    share = 2 / count
    stderr = torch.hypot(summary.stderr * (1 - share) ** 0.5, spread * (share / count) ** 0.5)
    return summary._replace(stderr=stderr)


def block_sizes(total: int, width: int) -> Iterator[int]:
    return (min(width, total - start) for start in range(0, total, width))


def identity_blocks(A: CountedOperator) -> Iterator[tuple[int, Tensor]]:
    """Consecutive columns of the identity, each block with the index of its first."""
    n = A.shape[1]
    for start in range(0, n, A.block_width):
        yield start, identity_columns(n, start, A.block_width, A).expand(*A.batch, -1, -1)


def _length(x: Tensor) -> float:
    return float(column_norms(x.detach().reshape(-1, 1)) if x.numel() > 1 else x.detach().abs())


@dataclass(frozen=True)
class Tolerance:
    """A bound on the standard error, or on half the width of the interval at ``confidence``."""

    rtol: float
    atol: float
    confidence: float | None = None

    @staticmethod
    def parse(
        rtol: float | None, atol: float | None, confidence: float | None
    ) -> "Tolerance | None":
        if rtol is None and atol is None:
            if confidence is not None:
                raise ValueError("confidence goes with a tolerance. Pass rtol or atol too.")
            return None
        return Tolerance(
            0.0 if rtol is None else check_real("rtol", rtol),
            0.0 if atol is None else check_real("atol", atol),
            None if confidence is None else check_real("confidence", confidence, 0, 1, strict=True),
        )

    def allowed(self, summary: RunningEstimate) -> float:
        """The largest standard error that meets it."""
        bound = self.atol + self.rtol * _length(summary.value)
        if self.confidence is None:
            return bound
        from scipy.special import stdtrit

        return bound / float(stdtrit(summary.dof, (1 + self.confidence) / 2))

    def excess(self, summary: RunningEstimate) -> float:
        """The standard error over what is allowed; at most 1 if the tolerance is met."""
        error, allowed = _length(summary.stderr), self.allowed(summary)
        if error <= allowed:
            return error / allowed if error else 0.0
        return error / allowed if error < 1e9 * allowed else 1e9

    def warn(self, A: CountedOperator, summary: RunningEstimate, remedy: str) -> None:
        warn_unconverged(
            f"{A.caller} stopped after {A.matvecs} products with a standard error of "
            f"{_length(summary.stderr):.2g}, above the {self.allowed(summary):.2g} that was asked "
            f"for. {remedy}, or set atol if the answer is near zero."
        )


class Estimator:
    """A method whose budget can be raised without repeating a product."""

    minimum = 1  # The smallest budget.
    pilot = 16  # The smallest whose error estimate can be trusted to stop on.
    held = 0.0  # Vectors in memory per product.
    few: float = FEW_SIGNS  # Fewer sign probes than this need a witness.

    def __init__(self, A: CountedOperator, rng: Stream, distribution: str) -> None:
        self.A, self.rng, self.distribution = A, rng, distribution
        self.spent = self.drawn = 0
        self._first_round = True
        #: Whether the last column of the last draw is the witness.
        self.witnessed = False

    def may_agree(self, count: int) -> bool:
        """Whether so many probes could give equal samples by chance, and a false error of zero."""
        return self.distribution == "signs" and not self.A.dtype.is_complex and 1 < count < self.few

    def probes(self, count: int, distribution: str) -> Tensor:
        """A block of so many probes for each matrix of the batch."""
        n, batch = self.A.shape[1], self.A.batch
        block = self.rng.probes(n, math.prod(batch) * count, self.A, distribution)
        return block.T.unflatten(0, (*batch, count)).mT

    def draw(self, count: int, more: bool = False) -> Tensor:
        """The next probes. ``more`` says that further blocks follow before the next summary.

        If the first summary would rest on a few signs, the last probe is a witness from the sphere,
        which agrees with no other.
        """
        probes = self.probes(count, self.distribution)
        self.drawn += count
        self.witnessed = self._first_round and not more and self.may_agree(self.drawn)
        self._first_round &= more
        if self.witnessed:
            probes[..., -1:] = self.probes(1, "sphere")
        return probes

    def blocks(self, matvecs: int) -> Iterator[Tensor]:
        """Probes for the rest of this budget, in blocks that fit in memory."""
        for count in block_sizes(matvecs - self.spent, self.A.block_width):
            yield self.draw(count, more=self.spent + count < matvecs)
            self.spent += count

    def spend(self, matvecs: int) -> None:
        """Continue until at most ``matvecs`` products have been made in all."""
        raise NotImplementedError

    def summary(self) -> RunningEstimate:
        raise NotImplementedError

    def plan(self, excess: float) -> int:
        """The next budget, when the error is ``excess`` times too large."""
        return enough(self.spent, excess, growth=2)


def enough(count: int, excess: float, growth: int) -> int:
    """How many samples bring an error that falls as 1/√count down by ``excess``, within reason."""
    return math.ceil(count * min(max(1.1 * excess**2, 1.2), growth))


def refine(
    estimator: Estimator,
    exact: Callable[[], Tensor],
    matvecs: int | None,
    tolerance: Tolerance | None,
) -> tuple[RunningEstimate, bool]:
    """Spend ``matvecs``, or as few of them as meet the tolerance, and say whether it was met.

    ``exact`` takes one product per column, and is used when sampling would not be cheaper.
    """
    A, n = estimator.A, estimator.A.shape[1]
    if matvecs is None:
        cap = DEFAULT_MATVECS if tolerance is None else _DEFAULT_CAP
        if estimator.held:
            cap = min(cap, max(int(A.workspace / estimator.held), estimator.minimum, 6))
    else:
        cap = check_int("matvecs", matvecs, max(1, min(estimator.minimum, n)))
    if n <= (cap if tolerance is None else min(cap, DEFAULT_MATVECS)):
        return exactly(exact()), True
    budget = cap if tolerance is None else min(cap, estimator.pilot)
    while True:
        shape = (*A.batch, math.ceil(estimator.held * budget), max(A.shape))
        remedy = 'Lower matvecs, or use method="hutchinson", which keeps no vectors.'
        check_fits(f"The basis of {A.caller}", shape, A.dtype, A.device, remedy)
        estimator.spend(budget)
        summary = estimator.summary()
        if tolerance is None or (excess := tolerance.excess(summary)) <= 1:
            return summary, True
        wanted = estimator.plan(excess)
        if 2 * wanted > n and n <= cap - (0 if matvecs is None else estimator.spent):
            return exactly(exact()), True
        if budget >= min(cap, n - 1):
            return summary, False
        budget = min(max(wanted, budget + 1), cap, n - 1)


def rounding(A: CountedOperator, size: Tensor) -> Tensor:
    """The error that the precision of the products leaves in a sum of terms of this total size."""
    return eps(A.dtype) * size.detach()
