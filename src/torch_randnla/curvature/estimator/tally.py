"""The mean and the variance of one part's samples on one batch.

A stratum is an example, or a whole batch where examples cannot be told apart. Strata are
uncorrelated, so their variances add. The columns are the parameters, then groups of them, and
last the total. A sample's weight is the number of plain probes that it is worth.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

#: Sums of squares are kept in float64 on the CPU, which not every device has.
HOST = torch.zeros((), dtype=torch.float64, device="cpu")

#: The scatter of a few sign probes is often zero or far too small. Over many like strata that
#: averages out, so only this many of the largest are guarded against it.
_LEADERS = 3
#: The guard counts for this many degrees of freedom. That halves with every `_GUARD_HALF_LIFE`
#: samples, as the chance falls that they all agree by accident.
_GUARD_FREEDOM, _GUARD_HALF_LIFE = 2.5, 3.0
#: The ratio of variance to mean square that is assumed until strata show another. It is the most
#: that a positive semidefinite form can have.
_PRIOR_RATIO = 2 / 3


class Leader(NamedTuple):
    """One of the largest strata.

    Attributes:
        size: The mean square of its total, over its weight.
        guard: What is added to the variance of its mean in each column.
        error: What that adds to `Noise.error`.
    """

    size: float
    guard: Tensor
    error: float


@dataclass(frozen=True)
class Noise:
    """Sums over strata, from which the variance of their total follows.

    A stratum with one sample x is given the variance κx², with κ the ratio of variance to mean
    square among the strata that have several. With none of those, κ = 1 is an upper bound.

    Attributes:
        measured: The variances of the means of repeated strata.
        lone: The squares of the single samples.
        spread, power, difficulty: The variance of one plain probe, its mean square and its
            predicted variance, for repeated strata.
        measured_error, lone_error, spread_error: Half the variances of the totals of those sums,
            for Satterthwaite's degrees of freedom.
        repeats: The samples beyond the first of each stratum.
        batches: The number of batches that have such samples.
        leaders: The largest of the repeated strata.
    """

    measured: Tensor = HOST
    lone: Tensor = HOST
    spread: Tensor = HOST
    power: Tensor = HOST
    difficulty: float = 0.0
    measured_error: float = 0.0
    lone_error: float = 0.0
    spread_error: float = 0.0
    repeats: float = 0.0
    batches: float = 0.0
    leaders: tuple[Leader, ...] = ()

    def __add__(self, other: "Noise") -> "Noise":
        both = Noise(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
        largest = sorted(both.leaders, key=lambda leader: -leader.size)
        return replace(both, leaders=tuple(largest[:_LEADERS]))

    def scaled(self, weight: float) -> "Noise":
        square, powers = weight**2, (1, 1, 1, 1, 1, 2, 2, 2, 0, 0)
        sums = [
            getattr(self, f.name) * square**k for f, k in zip(fields(self), powers, strict=False)
        ]
        leaders = (
            Leader(x.size * square, x.guard * square, x.error * square**2) for x in self.leaders
        )
        return replace(Noise(*sums), leaders=tuple(leaders))

    def _ratio(self) -> Tensor:
        return torch.where(self.power > 0, self.spread / self.power, 1.0)

    def variance(self) -> Tensor:
        return sum((x.guard for x in self.leaders), self.measured + self.lone * self._ratio())

    def total(self) -> float:
        return last(self.variance())

    def freedom(self) -> float:
        """The degrees of freedom behind κ."""
        return last(self.spread) ** 2 / self.spread_error if self.spread_error else math.inf

    def own_error(self, pooled: "Noise") -> float:
        """Half the variance of `total` if κ, which comes from ``pooled``, were known."""
        guards = sum(leader.error for leader in self.leaders)
        return self.measured_error + guards + self.lone_error * last(pooled._ratio()) ** 2

    def error(self) -> float:
        """Half the variance of `total`."""
        return self.own_error(self) + last(self.lone * self._ratio()) ** 2 / self.freedom()


def last(x: Tensor) -> float:
    return float(x.reshape(-1)[-1])


class Tally:
    """The samples of one part of one batch. ``difficulty`` predicts the strata's variances.

    Attributes:
        draws: The number of draws, each of which gave some strata a sample.
        probes: The work of those, in probes.
        counts: For each stratum, the sum of its samples' weights.
        exact: The sum of each column over the strata, once that is known exactly.
    """

    def __init__(self, difficulty: Tensor, columns: int) -> None:
        self.difficulty = difficulty
        self.draws = self.probes = 0
        self.exact: Tensor | None = None
        self._columns, self._rounding = columns, Noise()
        self._clear()

    def _clear(self) -> None:
        strata = len(self.difficulty)
        self.counts, self._square_counts = HOST.new_zeros(strata), HOST.new_zeros(strata)
        # The sums of wx, w²x and w²x².
        self.sums, self._cross, self._squares = HOST.new_zeros(3, strata, self._columns).unbind()
        self._noise: Noise | None = None

    def add(self, samples: Tensor, strata: Tensor | None = None, weight: float = 1.0) -> None:
        """Add draws × rows × columns, where row j is a sample of stratum ``strata[j]``."""
        if strata is None:
            strata = torch.arange(len(self.counts), device="cpu")
        self.draws, self._noise = self.draws + len(samples), None
        each, plain = HOST.new_full(strata.shape, len(samples)), samples.detach()
        self.counts.index_add_(0, strata, each, alpha=weight)
        self._square_counts.index_add_(0, strata, each, alpha=weight**2)
        self.sums = self.sums.index_add(0, strata, samples.sum(0), alpha=weight)
        self._cross = self._cross.index_add(0, strata, plain.sum(0), alpha=weight**2)
        self._squares = self._squares.index_add(0, strata, plain.square().sum(0), alpha=weight**2)

    def settle(self, rows: Tensor, rounding: Tensor) -> None:
        """Take the exact values: of each stratum, or in one row of all of them together.

        ``rounding`` is the error that is left in each column.
        """
        self.exact, self._rounding = rows.sum(0), Noise(measured=rounding.square())
        if len(rows) == len(self.counts):
            self._clear()
            self.counts, self.sums = torch.ones_like(self.counts), rows
            self._noise = Noise()

    def means(self) -> Tensor:
        """Each stratum's estimate."""
        return self.sums / self.counts[:, None]

    def value(self) -> Tensor:
        return self.means().sum(0) if self.exact is None else self.exact

    def noise_of_means(self) -> Noise:
        self._noise = self._noise or self._measure()
        return self._noise

    def noise(self) -> Noise:
        """That of `value`."""
        return self.noise_of_means() if self.exact is None else self._rounding

    def _variances(self) -> tuple[Tensor, Tensor]:
        """The variances of the means, and their degrees of freedom.

        They are unbiased if the weights are in inverse proportion to the samples' variances, and
        tend to the truth whatever the weights are.
        """
        total, squares = self.counts[:, None], self._square_counts[:, None]
        means = self.means().detach()
        scatter = (self._squares - means * (2 * self._cross - means * squares)).clamp_min(0)
        excess = total.square() - squares
        repeated = excess > 1e-9 * squares
        return torch.where(repeated, scatter / excess, 0), (excess / squares * repeated)[:, 0]

    def shares(self, parameters: int) -> Tensor:
        """Each parameter's likely share in the noise of the total."""
        means = self.means()[:, :parameters]
        sizes = self._variances()[0][:, :parameters] + (means / self.draws).square()
        sizes = sizes.sum(0)
        return sizes / sizes.sum() if sizes.any() else torch.full_like(sizes, 1 / parameters)

    def _measure(self) -> Noise:
        variances, freedom = self._variances()
        n, repeated = self.counts[:, None], freedom > 0
        spread, squares = variances * n, self.means().detach().square()
        power = (squares - variances).clamp_min(0) + spread
        # Samples of very unequal weight rest on fewer degrees of freedom than one.
        floor = freedom.clamp_min(1)
        return Noise(
            measured=variances.sum(0),
            lone=squares[~repeated].sum(0),
            spread=spread.sum(0),
            power=power[repeated].sum(0),
            difficulty=float(self.difficulty[repeated].sum()),
            measured_error=float((variances[:, -1].square() / floor).sum()),
            lone_error=float(squares[~repeated, -1].square().sum()),
            spread_error=float((spread[:, -1].square() / floor).sum()),
            repeats=float(freedom.sum()),
            batches=float(repeated.any()),
            leaders=_leaders(variances[repeated], (power / n)[repeated], floor[repeated]),
        )


def _leaders(variances: Tensor, sizes: Tensor, freedom: Tensor) -> tuple[Leader, ...]:
    """Raise the largest strata's variances towards what the others' relative noise suggests."""
    if not len(sizes):
        return ()
    seen = (sizes > 0) * freedom[:, None]
    ratios = torch.where(sizes > 0, variances / sizes, 0)
    ratio = ((seen * ratios).sum(0) + _PRIOR_RATIO) / (seen.sum(0) + 1)
    top = sizes[:, -1].topk(min(_LEADERS, len(sizes))).indices
    variances, sizes, freedom = variances[top], sizes[top], freedom[top]
    prior = _GUARD_FREEDOM * 0.5 ** (freedom / _GUARD_HALF_LIFE)
    guards = (ratio * sizes - variances).clamp_min(0) * (prior / (freedom + prior))[:, None]
    errors = ((variances + guards)[:, -1].square() - variances[:, -1].square()) / freedom
    return tuple(map(Leader, sizes[:, -1].tolist(), guards, errors.tolist()))
