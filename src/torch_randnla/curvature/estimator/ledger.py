"""The running totals of a pass over the data, and the estimate that follows from them."""

import copy
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.curvature.estimator.scatter import Scatter, wider
from torch_randnla.curvature.estimator.tally import HOST, Noise, Tally, last

_OF_GAUSS_NEWTON = frozenset(("gauss_newton", "output_layer"))
#: The batches whose variances predict the next, and the most that one counts over their median.
_REMEMBERED, _OUTLYING = 64, 3.0


def _ratio(noise: Noise) -> tuple[float, float]:
    """The variance of a plain probe over its prediction, and that prediction."""
    # Samples that all agree still have a guard, which needs a shape to be scaled.
    spread = max(last(noise.spread), 1e-12 * last(noise.power))
    return spread / noise.difficulty, noise.difficulty


class PartKey(NamedTuple):
    """A part of the Hessian, for the parameters that are probed by example or for the others."""

    name: str
    by_example: bool


@dataclass(frozen=True)
class TraceSums:
    """A finished estimate of every column.

    Attributes:
        error: Half the variance of the total's variance.
        gauss_newton: The total's Gauss-Newton part and its variance, if that was probed apart.
    """

    value: Tensor
    variance: Tensor
    error: float
    data_variance: float | None
    probes: float
    examples: int
    gauss_newton: Tensor | None

    def allowed(self, rtol: float, atol: float) -> float:
        """The variance of the total that these tolerances allow."""
        return max(atol, rtol * abs(last(self.value.detach()))) ** 2

    def blend(self, other: "TraceSums", share: float) -> "TraceSums":
        """The weighted mean with an independent estimate of the same."""
        keep, part = 1 - share, None
        if self.gauss_newton is not None and other.gauss_newton is not None:
            part = HOST.new_tensor([keep, keep**2]) * self.gauss_newton
            part += HOST.new_tensor([share, share**2]) * other.gauss_newton
        return replace(
            self,
            value=keep * self.value + share * other.value,
            variance=keep**2 * self.variance + share**2 * other.variance,
            error=keep**4 * self.error + share**4 * other.error,
            probes=self.probes + other.probes,
            gauss_newton=part,
        )


class Ledger:
    """The running totals of one pass over the data.

    Attributes:
        obstacles: For each parameter that was probed, what kept it off the per-example path on
            some batch; None if nothing did.
        capped: Whether a batch reached the most probes that it may have.
    """

    _SUMS = "value weight batches probes examples by_example by_batch gauss_newton _settled"

    def __init__(self, columns: int) -> None:
        self.value = HOST.new_zeros(columns)
        self.noise: dict[PartKey, Noise] = {}
        self._ratios: dict[PartKey, tuple[tuple[float, float], ...]] = {}
        self.obstacles: dict[int, str | None] = {}
        self.weight = self.deviations = self.gauss_newton = 0.0
        self.batches = self.probes = self.examples = 0
        self.by_example = self.by_batch = Scatter()
        self.capped = False
        # The noise that is in the examples' scatter, although their sum is known exactly.
        self._settled = 0.0

    def pooled(self, key: PartKey) -> Noise:
        return self.noise.get(key, Noise())

    def typical_ratio(self, key: PartKey, own: Noise) -> float:
        """The variance of a plain probe over its prediction, pooled with a batch that has ``own``.

        A batch with one very spiked example is held to a few times the median. It has paid for its
        own probes, and should not make all later batches pay as well.
        """
        found = [*self._ratios.get(key, ()), *([_ratio(own)] if own.difficulty else [])]
        most = _OUTLYING * statistics.median_high(ratio for ratio, _ in found) or math.inf
        return sum(min(ratio, most) * size for ratio, size in found) / sum(x for _, x in found)

    def variance(self) -> float:
        return sum(noise.total() for noise in self.noise.values())

    def record(
        self, tallies: Mapping[PartKey, Tally], exact: Tensor, weight: float, size: float
    ) -> None:
        """Add a batch. No tensor or mapping is changed in place, so that a copy stays as it was."""
        self.weight += weight
        self.batches += 1
        self.probes += sum(tally.probes for tally in tallies.values())
        units = min((len(tally.counts) for tally in tallies.values()), default=1)
        traces, value = HOST.new_zeros(units, len(self.value)), exact
        for key, tally in tallies.items():
            value = value + tally.value()
            traces += weight * tally.means().detach().sum_to_size(traces.shape)
            self.noise = self.noise | {key: self.pooled(key) + tally.noise().scaled(weight)}
            if (own := tally.noise().scaled(weight)).difficulty:
                earlier = self._ratios.get(key, ())[-_REMEMBERED:]
                self._ratios = self._ratios | {key: (*earlier, _ratio(own))}
            if tally.exact is not None:
                self._settled += tally.noise_of_means().scaled(weight).total()
            if key.name in _OF_GAUSS_NEWTON:
                self.gauss_newton += weight * last(tally.value().detach())
        self.value = self.value + weight * value
        self.by_example += Scatter.of(traces, size)
        self.by_batch += Scatter.of(traces.sum(0, keepdim=True), size)

    def note_obstacles(self, obstacles: Mapping[int, str | None]) -> None:
        self.obstacles = self.obstacles | {
            k: self.obstacles.get(k) or x for k, x in obstacles.items()
        }

    def detached(self) -> "Ledger":
        plain = copy.copy(self)
        plain.value = self.value.detach()
        return plain

    @staticmethod
    def joined(ledgers: Sequence["Ledger"]) -> "Ledger":
        """The totals of all ranks."""
        whole = Ledger(len(ledgers[0].value))
        for ledger in ledgers:
            for name in Ledger._SUMS.split():
                setattr(whole, name, getattr(whole, name) + getattr(ledger, name))
            for key, noise in ledger.noise.items():
                whole.noise[key] = whole.pooled(key) + noise
            whole.capped |= ledger.capped
            whole.note_obstacles(ledger.obstacles)
        return whole

    def summary(self, scale: float) -> TraceSums:
        """The estimate for the data that were read."""
        variance = sum((n.variance() for n in self.noise.values()), torch.zeros_like(self.value))
        data_variance, part = None, None
        if self.by_example.units > 1:
            scatter = last(self.by_example.variance()) - self._settled
            data_variance = max(scatter - last(variance), 0.0) * scale**2
        names = {key.name for key in self.noise}
        if names & _OF_GAUSS_NEWTON and "hessian" not in names:
            noise = sum(n.total() for key, n in self.noise.items() if key.name == "gauss_newton")
            part = HOST.new_tensor([self.gauss_newton * scale, noise * scale**2])
        return TraceSums(
            self.value * scale,
            variance * scale**2,
            sum(noise.error() for noise in self.noise.values()) * scale**4,
            data_variance,
            self.probes / self.batches,
            self.examples,
            part,
        )

    def extrapolated(self, scale: float, read: float = 0.0) -> TraceSums:
        """The estimate for data of which these are a sample, with the sampling error in its own.

        ``read`` is the sample's share of those data, which is zero for a distribution. The units'
        scatter holds the probes' noise already. One unit alone leaves the error unknown.
        """
        own = self.summary(scale)
        if self.by_example.units < 2:
            return replace(own, variance=torch.full_like(own.variance, torch.inf), error=0.0)
        scatter = wider(self.by_example, self.by_batch)
        variance = (1 - read) * scatter.variance() * scale**2
        error = last(variance) ** 2 / scatter.freedom() + read**2 * own.error
        variance = variance + read * own.variance
        return replace(own, variance=variance, error=error, gauss_newton=None)
