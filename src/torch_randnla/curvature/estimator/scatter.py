"""How much the trace would move on another sample of the data, from the scatter of its units."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torch_randnla.curvature.estimator.tally import HOST, last

#: Batches are taken to be unlike each other if their scatter exceeds what their examples' scatter
#: explains by this many of its standard deviations.
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Scatter:
    """Sums over units of data, each with traces y in all columns and a size m.

    Attributes:
        powers: The sums of y^j m^(4-j) for the total, from which its fourth moment follows.
    """

    units: int = 0
    y: Tensor = HOST
    yy: Tensor = HOST
    ym: Tensor = HOST
    m: float = 0.0
    mm: float = 0.0
    powers: Tensor = HOST

    @staticmethod
    def of(traces: Tensor, size: float) -> "Scatter":
        """For the rows of ``traces``, which share this size equally."""
        units, m, y = len(traces), size / len(traces), traces.sum(0)
        exponents = torch.arange(5, device="cpu")
        powers = (traces[:, -1:] ** exponents).sum(0) * HOST.new_tensor(m) ** (4 - exponents)
        return Scatter(units, y, traces.square().sum(0), y * m, size, size * m, powers)

    def __add__(self, other: "Scatter") -> "Scatter":
        return Scatter(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def variance(self) -> Tensor:
        """That of the sum of y, for a given sum of m."""
        ratio = self.y / self.m
        squares = (self.yy - ratio * (2 * self.ym - ratio * self.mm)).clamp_min(0)
        return squares * self.units / (self.units - 1)

    def freedom(self) -> float:
        """The degrees of freedom of `variance`, which are few if a few units hold most of it."""
        ratio, n = last(self.y) / self.m, self.units
        terms = enumerate(self.powers.tolist())
        fourth = sum(math.comb(4, j) * (-ratio) ** (4 - j) * power for j, power in terms)
        square = (last(self.variance()) * (n - 1) / n) ** 2
        excess = fourth - square / n
        return min(n - 1, 2 * square / excess) if excess > 0 and square else n - 1


def wider(examples: Scatter, batches: Scatter) -> Scatter:
    """The batches' scatter if their examples are plainly alike, and otherwise the examples'."""
    if batches.units < 2:
        return examples
    allowed = 1 + _SIGNIFICANT * math.sqrt(2 / (batches.units - 1))
    return batches if last(batches.variance()) > allowed * last(examples.variance()) else examples
