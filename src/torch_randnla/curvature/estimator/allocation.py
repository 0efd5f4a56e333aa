"""How many probes each batch gets, and which of its examples get the most.

The plan comes from the examples' losses and from variances pooled over batches, and hardly from a
batch's own samples. Stopping each batch on those would favour the ones that missed a large
sample, and that bias would not average out.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.random import Stream
from torch_randnla.curvature.batches import example_counts, take
from torch_randnla.curvature.estimator.ledger import HOST, Ledger, Noise, Tally, as_rows
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.split import NOT_FINITE

#: What an error bar must rest on: repeated samples, and degrees of freedom.
_REPEATS, _FREEDOM = 16, 10
#: Building a batch's graph, in backward passes.
_SETUP_COST = 3.0
_DRAWS_AT_ONCE = 32  # Bounds the samples that are held before they are summed.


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

    def may_be_last(self, index: int) -> bool:
        return self.batches is None or index + 1 >= self.batches

    def cap(self, index: int) -> int:
        return max(2, self.max_probes // (self.batches or 2 * index + 1))

    def variances(
        self, index: int, value: float, weight: float, spent: float, hardness: float
    ) -> tuple[float, float]:
        """The variance that this batch should add, and the most that it may.

        The work is least when batches add variance in proportion to their standard deviations.
        ``hardness`` is this batch's, over the mean so far.
        """
        done = min((index + 1) / self.batches, 1.0) if self.batches else 1.0
        absolute = self.atol * (weight / done if self.averages else self.share)
        final = max(absolute, self.rtol * abs(value) / done) ** 2 * self.slack / self.share
        final *= 1.0 if self.share == 1 else 0.8
        if self.batches is None:
            return max(0.6 * final - spent, 0.1 * final / (index + 1) ** 2), 0.95 * final - spent
        later = max(self.batches - index - 1, 0)
        left = max(0.93 * final - spent, 0.1 * final * (1 + later) / self.batches)
        return left * hardness / (hardness + later), 0.99 * final * (1 + done) / 2 - spent


def cheapest_draws(
    variances: Mapping[str, np.ndarray],
    counts: Mapping[str, np.ndarray],
    costs: Mapping[str, float],
    copies: Mapping[bool, Any],
    allowance: float,
    limit: int,
) -> tuple[dict[tuple[str, bool], int], float]:
    """Greedily, the draws that bring the variance within the allowance, and their cost.

    ``copies[focused]`` is the number of samples that one draw adds to each stratum.
    """
    counts = dict(counts)
    now = {name: float((v / counts[name]).sum()) for name, v in variances.items()}
    plan = dict.fromkeys(((name, focused) for name in now for focused in copies), 0)
    while sum(now.values()) > allowance and (spent := sum(plan.values())) < limit:
        offers = []
        for name, focused in plan:
            step = min(1 + plan[name, focused] // 8, limit - spent)
            more = counts[name] + step * copies[focused]
            after = float((variances[name] / more).sum())
            offers.append(((now[name] - after) / (step * costs[name]), name, focused, step, after))
        _, name, focused, step, now[name] = max(offers)
        counts[name] = counts[name] + step * copies[focused]
        plan[name, focused] += step
    cost = sum(costs[name] * draws for (name, _), draws in plan.items())
    return plan, cost * max(1.0, sum(now.values()) / allowance if allowance else 1.0)


class BatchRun:
    """The probing of one batch.

    Besides the batch itself it may probe a *focused* one of the same size, which holds several
    copies of the hard examples and none of the easy ones. Only one graph is held at a time.
    """

    def __init__(
        self, batch: Any, build: Callable[[Any], Sampler], groups: Tensor, rng: Stream
    ) -> None:
        self.batch, self.build, self.groups, self.rng = batch, build, groups, rng
        self.sampler: Sampler | None = build(batch)
        self.weight, self.paths = self.sampler.weight, self.sampler.paths
        self.costs = {part.name: part.cost for part in self.sampler.parts}
        exact = [(k, x.sum()) for k, x in self.sampler.exact]
        self.exact = (as_rows(exact, 1, len(groups)) @ groups)[0]
        self.difficulty = self.sampler.difficulty() if len(self.paths) else None
        self.tallies = {}
        for part in self.sampler.parts:
            difficulty = HOST.new_ones(part.count)
            if self.difficulty and part.count > 1 and self.difficulty[part.name].any():
                difficulty = self.difficulty[part.name]
                difficulty = difficulty + 1e-6 * difficulty.mean()
            self.tallies[part.name] = Tally(difficulty, groups.shape[1])
        self.examples = example_counts(batch)[0]
        self.may_focus = self.difficulty is not None and all(
            len(tally.counts) == self.examples >= 8 for tally in self.tallies.values()
        )
        self.copies: Tensor | None = None
        self.focused, self.scale = False, 1.0

    def _strata(self) -> Tensor:
        assert self.copies is not None
        return torch.repeat_interleave(self.copies)

    def _turn_to(self, focused: bool) -> bool:
        """Build the other graph. False if the focused batch does not repeat the examples."""
        self.sampler, self.focused, self.scale = None, focused, 1.0
        if not focused:
            self.sampler = self.build(self.batch)
            return True
        assert self.difficulty is not None
        try:
            self.sampler = self.build(take(self.batch, self._strata()))
        except Exception:  # A batch that cannot be cut may fail in any way.
            return False
        found = self.sampler.difficulty()
        shapes = {part.name: part.count for part in self.sampler.parts}
        if found is None or shapes != dict.fromkeys(self.tallies, self.examples):
            return False
        expected = torch.stack(list(self.difficulty.values()))[:, self._strata()]
        seen = torch.stack(list(found.values()))
        # A mean over other tokens scales all the examples alike.
        square = float(expected[0].sum() / seen[0].sum())
        self.scale = math.sqrt(square)
        allowed = 2e-3 * (expected + expected.mean(1, keepdim=True))
        return bool(((seen * square - expected).abs() <= allowed).all())

    def draw(self, name: str, draws: int, focused: bool = False) -> None:
        if (self.sampler is None or focused != self.focused) and not self._turn_to(focused):
            self.sampler, self.may_focus = None, False
            return
        assert self.sampler is not None
        part = next(part for part in self.sampler.parts if part.name == name)
        for start in range(0, draws, _DRAWS_AT_ONCE):
            samples = [
                as_rows(part.draw(self.rng), part.count, len(self.groups))
                for _ in range(min(_DRAWS_AT_ONCE, draws - start))
            ]
            block = torch.stack(samples) @ self.groups * self.scale
            if not block.isfinite().all():
                raise ValueError(NOT_FINITE)
            self.tallies[name].add(block, self._strata() if focused else None)

    def _plan(
        self, variances: dict[str, Tensor], allowance: float, limit: int
    ) -> dict[tuple[str, bool], int]:
        if not variances:
            return {}
        arrays = {name: v.numpy() for name, v in variances.items()}
        counts = {name: tally.counts.numpy() for name, tally in self.tallies.items()}
        plain, cost = cheapest_draws(arrays, counts, self.costs, {False: 1}, allowance, limit)
        if not self.may_focus or (not self.focused and cost < 2 * _SETUP_COST):
            return plain
        if not self.focused:
            deviations = sum(variances.values(), HOST).sqrt()
            ends = (deviations.cumsum(0) * (self.examples / deviations.sum())).round().long()
            self.copies = ends.diff(prepend=ends.new_zeros(1))
        assert self.copies is not None
        copies = {False: 1, True: self.copies.numpy()}
        mixed, mixed_cost = cheapest_draws(arrays, counts, self.costs, copies, allowance, limit)
        return mixed if self.focused or mixed_cost + _SETUP_COST < cost else plain

    def _shortfall(
        self, target: PassTarget, index: int, ledger: Ledger, hardness: float
    ) -> tuple[dict[str, Tensor], float, bool]:
        """The strata's variances if they need more draws, the allowance, and if it is missed."""
        variances, actual, predicted, value = {}, 0.0, 0.0, self.exact[-1]
        for name, tally in self.tallies.items():
            before, pooled = ledger.pooled(name, tally), self._pooled(name, ledger)
            ratio = float(pooled.spread[-1]) / pooled.difficulty
            variances[name] = ratio * self.weight**2 * tally.difficulty
            actual += pooled.total() - before.total()
            predicted += float((variances[name] / tally.counts).sum())
            value = value + tally.means()[:, -1].sum()
        total = float((ledger.value[-1] + self.weight * value).detach())
        weight, spent = ledger.weight + self.weight, ledger.variance()
        allowance, most = target.variances(index, total, weight, spent, hardness)
        if predicted and actual > max(most, allowance, predicted):
            variances = {name: v * (actual / predicted) for name, v in variances.items()}
        elif actual <= most and predicted <= 1.2 * allowance:
            variances = {}
        return variances, allowance, actual > allowance

    def _pooled(self, name: str, ledger: Ledger) -> Noise:
        tally = self.tallies[name]
        return ledger.pooled(name, tally) + tally.noise().scaled(self.weight)

    def _for_error_bar(self, ledger: Ledger, allowance: float) -> dict[tuple[str, bool], int]:
        """The draws that the variance's own estimate needs."""
        negligible = (ledger.variance() + allowance) / 25
        # Past this many, what is still unsure lies in earlier batches.
        return {
            (name, self.focused): 1 + tally.draws // 2
            for name, tally in self.tallies.items()
            if tally.draws <= _REPEATS and not _is_known(self._pooled(name, ledger), negligible)
        }

    def refine(self, target: PassTarget, index: int, ledger: Ledger) -> None:
        """Probe until the batch has used no more than its share of the variance."""
        deviation = 0.0
        for name, tally in self.tallies.items():
            self.draw(name, 1 if _is_known(ledger.pooled(name, tally)) else 2)
            deviation += self.weight * float(tally.difficulty.sqrt().sum())
        ledger.deviations += deviation
        hardness = deviation * (index + 1) / ledger.deviations if deviation else 1.0
        while self.tallies:
            variances, allowance, missed = self._shortfall(target, index, ledger, hardness)
            drawn = sum(tally.draws for tally in self.tallies.values())
            if (limit := target.cap(index) - drawn) <= 0:
                ledger.capped |= missed
                return
            plan = {key: n for key, n in self._plan(variances, allowance, limit).items() if n}
            if not plan and target.may_be_last(index):
                plan = self._for_error_bar(ledger, allowance)
            if not plan:
                return
            # Finish with the graph at hand, and look again before the work grows much.
            here = {key: n for key, n in plan.items() if key[1] == self.focused} or plan
            for (name, focused), draws in here.items():
                if focused <= self.may_focus:
                    self.draw(name, min(draws, max(8, 3 * drawn), limit), focused)


def _is_known(noise: Noise, negligible: float = 0.0) -> bool:
    return noise.repeats >= _REPEATS and (
        noise.freedom() >= _FREEDOM or noise.total() <= negligible
    )
