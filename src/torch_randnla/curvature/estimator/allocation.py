"""How a pass shares its variance among batches, and a batch its probes among parts and examples."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

_Part = TypeVar("_Part", bound=Hashable)

#: A plan of more plain probes than this only has to show that it is out of reach.
_OUT_OF_REACH = 1 << 30


@dataclass(frozen=True)
class PassTarget:
    """The accuracy that one pass over the data aims at.

    Attributes:
        batches: The number of batches, if it is known.
        share: This rank's share of the batches.
        slack: The factor by which this pass's variance may exceed the final one.
    """

    rtol: float
    atol: float
    max_probes: int
    averages: bool
    batches: int | None
    share: float = 1.0
    slack: float = 1.0
    #: Whether the error bar comes from repeated probes.
    repeats_for_error_bar: ClassVar[bool] = True

    def may_be_last(self, index: int) -> bool:
        return self.batches is None or index + 1 >= self.batches

    def growth(self, index: int) -> float:
        """The whole pass over the batches so far, as far as that is known."""
        return max((self.batches or 1) / (index + 1), 1.0)

    def cap(self, index: int) -> int:
        return max(2, self.max_probes // (self.batches or 2 * index + 1))

    def final_variance(self, index: int, value: float, weight: float) -> float:
        """That of this rank's sum over the pass, from its sums up to and with this batch."""
        growth = self.growth(index)
        absolute = self.atol * (weight * growth if self.averages else self.share)
        final = max(absolute, self.rtol * abs(value) * growth) ** 2 * self.slack / self.share
        return final if self.share == 1 else 0.8 * final

    def variances(
        self, index: int, value: float, weight: float, spent: float, hardness: float
    ) -> tuple[float, float]:
        """The variance that this batch should add, and the most that it may.

        The work is least when batches add variance in proportion to their standard deviations.
        ``hardness`` is this batch's, over the mean so far.
        """
        done, final = 1 / self.growth(index), self.final_variance(index, value, weight)
        if self.batches is None:
            return max(0.6 * final - spent, 0.1 * final / (index + 1) ** 2), 0.95 * final - spent
        later = max(self.batches - index - 1, 0)
        left = max(0.93 * final - spent, 0.1 * final * (1 + later) / self.batches)
        return left * hardness / (hardness + later), 0.99 * final * (1 + done) / 2 - spent


def least_work(
    variances: Mapping[_Part, float], costs: Mapping[_Part, float], allowance: float
) -> float:
    """The cost of bringing parts within the allowance by Neyman's allocation, from nothing."""
    effort = sum(math.sqrt(variance * costs[part]) for part, variance in variances.items()) ** 2
    return effort / max(allowance, effort / _OUT_OF_REACH) if effort else 0.0


def cheapest_draws(
    variances: Mapping[_Part, np.ndarray],
    counts: Mapping[_Part, np.ndarray],
    costs: Mapping[tuple[_Part, bool], float],
    copies: Mapping[tuple[_Part, bool], Any],
    allowance: float,
) -> tuple[dict[tuple[_Part, bool], int], float]:
    """Greedily, the probes that bring the variance within the allowance, and their cost.

    Each key of ``costs`` is a part and a graph, on which one probe adds ``copies`` samples to each
    stratum.
    """
    counts = dict(counts)
    now = {part: float((v / counts[part]).sum()) for part, v in variances.items()}
    plan = dict.fromkeys(costs, 0)
    while (excess := sum(now.values()) / allowance if allowance else math.inf) > 1:
        if sum(plan.values()) >= _OUT_OF_REACH:
            break
        offers = []
        for way, probes in plan.items():
            # Long steps while the end is far, and short ones near it.
            step = 1 + int(probes * min(max(excess / 4 - 0.25, 1 / 16), 1.0))
            after = float((variances[way[0]] / (counts[way[0]] + step * copies[way])).sum())
            offers.append(((now[way[0]] - after) / (step * costs[way]), way, step, after))
        _, way, step, after = max(offers, key=lambda offer: offer[0])
        now[way[0]] = after
        counts[way[0]] = counts[way[0]] + step * copies[way]
        plan[way] += step
    return plan, sum(costs[way] * probes for way, probes in plan.items())
