"""How much of their variance the probes of one draw share, and so how many a draw should have."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

#: The share that is assumed before any is measured, and the degrees of freedom that it counts for.
_PRIOR_SHARE, _PRIOR_FREEDOM = 0.05, 4.0
#: A smaller share cannot be told from the noise of its estimate.
_LEAST_SHARE = 0.01


class Sharing:
    """A one-way analysis of variance, with the draws as groups, pooled over strata and batches."""

    def __init__(self) -> None:
        self._draws: list[Tensor] = []
        self._earlier = _PRIOR_SHARE * _PRIOR_FREEDOM, _PRIOR_FREEDOM
        self.share = _PRIOR_SHARE

    def _pooled(self) -> tuple[float, float]:
        """The sum of the shares so far, each times its degrees of freedom, and the sum of those."""
        sizes = torch.tensor([x.shape[1] for x in self._draws], dtype=torch.float64, device="cpu")
        count, probes = len(sizes), float(sizes.sum())
        if count < 2 or probes == count:
            return self._earlier
        means = torch.stack([x.mean(1) for x in self._draws], dim=1)
        squares = sum(float((x - x.mean(1, keepdim=True)).square().sum()) for x in self._draws)
        own = squares / (probes - count)
        between = float(((means - (means @ sizes / probes)[:, None]).square() @ sizes).sum())
        shared = (between - (count - 1) * own) / (probes - float(sizes.square().sum()) / probes)
        if not own + shared > 0:
            return self._earlier
        freedom = (count - 1) * len(means)
        return self._earlier[0] + freedom * shared / (own + shared), self._earlier[1] + freedom

    def add(self, draws: list[Tensor]) -> None:
        """Take the totals of some draws, each as (strata, probes)."""
        self._draws += draws
        shares, freedom = self._pooled()
        self.share = min(max(shares / freedom, _LEAST_SHARE), 1.0)

    def turn_to_other_strata(self) -> None:
        self._earlier, self._draws = self._pooled(), []

    def start_again(self, trial: Sequence[Tensor]) -> None:
        """For probes that have changed, keep the share only as a first guess beside a trial's."""
        self._earlier, self._draws = (self.share * _PRIOR_FREEDOM, _PRIOR_FREEDOM), []
        self.add(list(trial))
        self.turn_to_other_strata()


def worth_of(probes: int, share: float) -> float:
    """The number of independent probes that a draw is worth."""
    return 1 / (share + (1 - share) / probes)


def best_size(share: float, first_cost: float, further_cost: float, most: int) -> int:
    """The number of probes in a draw that gives the least variance for its cost."""
    best = (
        math.sqrt((1 - share) * (first_cost - further_cost) / (share * further_cost))
        if share
        else most
    )
    return max(1, min(round(best), most))
