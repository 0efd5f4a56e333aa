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

from torch_randnla.autograd.loss_weights import divisor, terms_of
from torch_randnla.autograd.model_state import seeded
from torch_randnla.compat import foreach_add_
from torch_randnla.core.checks import check_choice
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.curvature.batches import Batches, example_counts, map_tensors
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction import NO_BATCHES, NO_EXAMPLES
from torch_randnla.curvature.shards import Shards
from torch_randnla.curvature.split import NOT_FINITE, batch_seed

#: The most that g₊ + g₋ - 2g may be of g₊ - g₋. The bias is about the square of that ratio.
_ASYMMETRY = 0.03


class Differences:
    """The data as steps, in each of which every rank runs one batch.

    Attributes:
        rough: Whether some difference was found not to be a derivative.
    """

    def __init__(
        self, objective: Objective, data: Any, curvature: str, reduction: str | None, seed: int
    ) -> None:
        check_choice("reduction", reduction, (None, "mean", "sum"))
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

    @property
    def name(self) -> str:
        """How the batches add up, as `Reduction.name`. Read it after a pass."""
        return "sum" if self.total == 1 else "mean"

    def _weigh(self, loss: Tensor, examples: int) -> tuple[float, bool]:
        """A batch's weight, and whether its loss is a mean."""
        if self.reduction is not None or self._single:
            averages = self.reduction != "sum"
            return float(examples if averages else 1), averages
        terms = terms_of(loss)
        if len(terms) != 1:
            raise ValueError(
                "The loss of this sharded model has several terms. "
                'Pass reduction="mean" or "sum" to say how its batches add up.'
            )
        sums = getattr(self.objective.criterion, "reduction", None) == "sum"
        weight = divisor(terms[0], examples)
        return weight, not sums and (weight != 1 or examples == 1)

    def _loss(self, index: int) -> Tensor:
        batch = self.batches[index] if index < len(self.batches) else self._filler
        seed = batch_seed(self.seed, self.objective.group.rank, index)
        return self.objective.evaluate(batch, seed).loss

    def _first_gradient(self, index: int) -> tuple[list[Tensor], float, bool]:
        """A step's gradient, with its weight on all ranks, and whether its losses are means."""
        group, loss = self.objective.group, self._loss(index)
        self._weight, averages, error = 0.0, True, None
        try:
            if index < len(self.batches):
                self._weight, averages = self._weigh(loss, example_counts(self.batches[index])[0])
            if self._weight and not loss.isfinite():
                raise ValueError(f"The loss is {loss.item()} on a batch. Check it for NaN or Inf.")
        except ValueError as caught:
            error = caught
        # The backward pass runs in any case: the other ranks wait for it, and so does FSDP.
        gradient = self.shards.gradient(loss, self._weight)
        with group.agree():
            if error:
                raise error
        weights, means = zip(*group.gather((self._weight, averages)), strict=True)
        return gradient, sum(weights), all(means)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with self.objective.active(), self.shards.gradients_aside():
            self._size = self.shards.norm(self.shards.weights()) or 1.0
            yield

    def each_step(self) -> Iterator[tuple[int, list[Tensor]]]:
        """Each step with its weighted gradient. Afterwards ``total`` is their divisor."""
        total, averages = 0.0, True
        for index in range(self.steps):
            gradient, weight, mean = self._first_gradient(index)
            total, averages = total + weight, averages and mean
            yield index, gradient
        if not total:
            raise ValueError(NO_EXAMPLES)
        self.total = total if averages else 1.0

    def _difference(
        self, index: int, centre: Sequence[Tensor], v: Sequence[Tensor], step: float, length: float
    ) -> tuple[float, list[Tensor]]:
        sides = []
        for sign in (1, -1):
            with self.shards.moved(v, sign * step):
                sides.append(self.shards.gradient(self._loss(index), self._weight))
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
            return [self.shards.join([x / self.total for x in total]) for total in sums]
