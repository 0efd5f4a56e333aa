"""Hessian products of a sharded model, by central differences of gradients.

FSDP gathers and frees the weights around each module, and reduces gradients in hooks, so its
backward pass cannot be differentiated. Every rank must also run the same number of passes.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import filled
from torch_randnla.autograd.loss_weights import read_terms, terms_of
from torch_randnla.autograd.model_state import seeded
from torch_randnla.compat import foreach_add_
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.curvature.batches import Batches, example_counts, map_tensors
from torch_randnla.curvature.examples import count_along
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction import (
    NO_BATCHES,
    NO_EXAMPLES,
    RuleCache,
    check_reduction,
    warn_of_default,
)
from torch_randnla.curvature.reduction.counts import Observed, counts_nothing
from torch_randnla.curvature.reduction.inference import rule_of_graphs
from torch_randnla.curvature.reduction.rule import Law, Rule
from torch_randnla.curvature.reduction.search import known_rule, stated_axis
from torch_randnla.curvature.reduction.shares import is_blank, term_factors
from torch_randnla.curvature.shards import Shards
from torch_randnla.curvature.split import NOT_FINITE, batch_seed

#: The most that g₊ + g₋ - 2g may be of g₊ - g₋. The bias is about the square of that ratio.
_ASYMMETRY = 0.03


class Differences:
    """The data as steps, in each of which every rank runs one batch.

    Attributes:
        rough: Whether some difference was found not to be a derivative.
        name: How the batches add up, as `Reduction.name`. Read it after a pass.
        total: The divisor of the steps' weighted gradients.
    """

    def __init__(
        self,
        objective: Objective,
        data: Any,
        curvature: str,
        reduction: str | RuleCache | None,
        seed: int,
    ) -> None:
        check_reduction(reduction)
        if curvature != "hessian" or objective.third_order:
            raise ValueError(
                'A model under fully_shard supports only curvature="hessian", and no '
                "differentiable=True. Use DDP for the others."
            )
        self.objective, self.reduction, self.seed = objective, reduction, seed
        group = objective.group
        self.shards = Shards(objective.model, objective.named, group)
        with group.agree(), seeded(seed):
            batches = Batches(data)
            batches.keep()
        self.batches = [batch for batch in batches if example_counts(batch)[0]]
        self._axis = (
            stated_axis(data, list(data[:2]) if isinstance(data, list) else self.batches) or 0
        )
        lengths = group.gather(len(self.batches))
        self.steps, self._single = max(lengths), sum(lengths) == 1
        if not self.steps:
            raise ValueError(NO_BATCHES)
        # A rank that has run out of batches runs this one, with no weight.
        self._filler = self.batches[0] if self.batches else None
        if not min(lengths):
            lender = lengths.index(self.steps)
            lent = map_tensors(Tensor.cpu, self._filler) if group.rank == lender else None
            self._filler = group.gather(lent)[lender]
        self.rough, self._factor, self._slope = False, 1.0, 0.0
        self.name, self.total = "", 1.0
        self._term_factors: list[list[float]] | None = None

    def _rule(self, batches: Sequence[Observed]) -> Rule:
        rule = known_rule(self.objective.criterion, self.reduction)
        if rule is None and self._single:
            self.name = "single batch"
            return Rule.of_whole_loss(Law("mean"))
        rule = rule or rule_of_graphs([x for x in batches if not is_blank(x)] or batches)
        self.name = rule.name
        cache = self.reduction if isinstance(self.reduction, RuleCache) else RuleCache()
        if rule.doubt and not cache.warned:
            cache.warned = True
            warn_of_default(rule.doubt)
        return rule

    def _weigh(self) -> list[list[float]]:
        """The factors of the terms of this rank's batches, from a pass that reads their graphs."""
        group, mine = self.objective.group, []
        for index in range(self.steps):
            loss, readings = self._loss(index), []
            try:
                readings = read_terms(loss, None)[1]
            finally:
                # The backward pass runs in any case: the other ranks wait for it, as does FSDP.
                self.shards.gradient([loss], [torch.zeros_like(loss)])
            with group.agree():
                if index < len(self.batches):
                    mine.append(Observed(readings, count_along(self.batches[index], self._axis)))
                    if not (loss.isfinite() or any(map(counts_nothing, readings))):
                        raise ValueError(
                            f"The loss is {loss.item()} on a batch. Check it for NaN or Inf."
                        )
        ranks = group.gather(mine)
        everything = [observed for batches in ranks for observed in batches]
        factors = term_factors(self._rule(everything), everything)
        if not any(map(any, factors)):
            raise ValueError(NO_EXAMPLES)
        start = sum(map(len, ranks[: group.rank]))
        return factors[start : start + len(mine)]

    def _loss(self, index: int) -> Tensor:
        batch = self.batches[index] if index < len(self.batches) else self._filler
        seed = batch_seed(self.seed, self.objective.group.rank, index)
        return self.objective.evaluate(batch, seed).loss

    def _gradient(self, index: int) -> list[Tensor]:
        """A step's weighted gradient, summed over the ranks."""
        loss, known = self._loss(index), self._term_factors or []
        factors = known[index] if index < len(known) else []
        common = min(factors, default=0.0)
        # The pass starts at the loss even if that has no weight, since FSDP has its hooks there.
        roots: list[Any] = [loss]
        seeds = [torch.full_like(loss, common)]
        for (edge, coefficient), factor in zip(terms_of(loss), factors, strict=False):
            if factor != common:
                roots.append(edge)
                seeds.append(filled(edge, coefficient * (factor - common)))
        return self.shards.gradient(roots, seeds)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with self.objective.active(), self.shards.gradients_aside():
            self._size = self.shards.norm(self.shards.weights()) or 1.0
            yield

    def each_step(self) -> Iterator[tuple[int, list[Tensor]]]:
        """Each step with its weighted gradient."""
        if self._term_factors is None:
            self._term_factors = self._weigh()
        for index in range(self.steps):
            yield index, self._gradient(index)

    def _difference(
        self, index: int, centre: Sequence[Tensor], v: Sequence[Tensor], step: float, length: float
    ) -> tuple[float, list[Tensor]]:
        sides = []
        for sign in (1, -1):
            with self.shards.moved(v, sign * step):
                sides.append(self._gradient(index))
        odd = [(up - down).div_(2 * step) for up, down in zip(*sides, strict=True)]
        even = [up.add_(down).sub_(g, alpha=2) for up, down, g in zip(*sides, centre, strict=True)]
        size, asymmetry = self.shards.norm(odd), self.shards.norm(even) / (2 * step)
        if not math.isfinite(size + asymmetry):
            raise ValueError(NOT_FINITE)
        # Where the product is almost zero, the error counts against the largest one seen.
        scale = max(size, self._slope * length)
        if asymmetry <= _ASYMMETRY * scale:
            self._slope = scale / length
        return asymmetry / scale if scale else math.nan, odd

    def product(self, index: int, centre: Sequence[Tensor], v: Sequence[Tensor]) -> list[Tensor]:
        """The current step's weighted Hessian times v, given its gradient ``centre``."""
        length = self.shards.norm(v)
        if not length:
            return [torch.zeros_like(x) for x in v]
        relative = torch.finfo(self.objective.dtype).eps ** 0.4
        step = relative * self._size / length
        best: tuple[float, float, list[Tensor]] = (math.inf, 1.0, [])
        others = () if self.rough else (1.0, 1 / 4, 1 / 16, 1 / 64, 8.0)
        for factor in dict.fromkeys((self._factor, *others)):
            asymmetry, product = self._difference(index, centre, v, factor * step, length)
            # A gradient that does not move is flat, or at a retry has lost the step to rounding.
            if math.isnan(asymmetry) and not best[2]:
                return product
            if asymmetry < best[0]:
                best = asymmetry, factor, product
            if asymmetry <= _ASYMMETRY:
                break
        asymmetry, self._factor, product = best
        if asymmetry > _ASYMMETRY and not self.rough:
            self.rough = True
            warn_unconverged(
                f"Differences of this sharded model's gradients are {asymmetry:.0%} from linear at "
                "the best step, so its curvature may be biased. The cause is a kink, as in ReLU, "
                "or mixed precision. Use float64, no mixed-precision policy, or DDP."
            )
        return product

    def multiply(self, vectors: Sequence[Sequence[Tensor]]) -> list[list[Tensor]]:
        """The Hessian times whole vectors, which are the same on every rank."""
        with self.active():
            pieces = [self.shards.cut(v) for v in vectors]
            sums = [[torch.zeros_like(x) for x in v] for v in pieces]
            for index, centre in self.each_step():
                for v, total in zip(pieces, sums, strict=True):
                    foreach_add_(total, self.product(index, centre, v))
            return [self.shards.join(total) for total in sums]
