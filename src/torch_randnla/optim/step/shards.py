"""Data that are spread over ranks: each rank's weight in the loss, and every exchange of a step.

Whatever can fail runs inside ``agree``, and every branch is taken on reduced values. So an error on
one rank is raised on all, and none is left waiting.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_randnla.autograd.graph import graph_of
from torch_randnla.autograd.loss_weights import count_examples
from torch_randnla.core.checks import check_real, is_finite
from torch_randnla.core.group import Group
from torch_randnla.core.random import Stream
from torch_randnla.optim.step.base import Memory
from torch_randnla.optim.step.layout import FlatParameters

_T = TypeVar("_T")


class NotFiniteError(ValueError):
    """The gradient is finite, and the curvature is not."""


def finite_curvature(x: Tensor) -> Tensor:
    if not is_finite(x):
        raise NotFiniteError(
            "The curvature contains NaN or Inf. The loss may have no second derivative at these "
            "weights, as a norm has none at zero, or the data may need rescaling."
        )
    return x


class Shards(Group):
    """The ranks of one step.

    Attributes:
        weight: The factor of this rank's loss in the loss of all the data.
        has_loss: Whether any rank has one.
    """

    weight = 1.0
    has_loss = True

    def weigh(
        self,
        loss: Tensor | None,
        layout: FlatParameters,
        examples: float | None,
        summed: bool = False,
    ) -> None:
        """Means are weighted by their counts, and totals added. Other losses are averaged."""
        present = loss is not None and (loss.requires_grad or self.size == 1)
        with self.agree():
            count, total = (None, summed) if present else (0.0, False)
            if examples is not None:
                count = check_real("examples", examples)
            elif loss is not None and present and not summed and self.size > 1:
                count, total = count_examples(graph_of(loss, layout.params))
        self._settle(count, total, loss is not None and examples != 0)

    def weigh_evenly(self, present: bool, examples: float | None) -> None:
        """For gradients whose loss is out of sight."""
        with self.agree():
            count = None if examples is None else check_real("examples", examples)
        self._settle(count if present else 0.0, False, present)

    def _settle(self, count: float | None, total: bool, has_loss: bool) -> None:
        table = self.gather((count, total, has_loss))
        self.has_loss = any(has for _, _, has in table)
        if any(count for count, _, _ in table):
            # A total divided by one is the mean of a single example.
            counts = [float(total) if count is None else count for count, total, _ in table]
        else:
            counts = [float(count is None) for count, _, _ in table]
            if any(total for _, total, _ in table):
                self.weight = counts[self.rank]
                return
        self.weight = counts[self.rank] / (sum(counts) or 1)

    def total(self, part: Callable[[], Tensor]) -> Tensor:
        """The sum over the ranks of what ``part`` computes."""
        with self.agree():
            local = part()
        return self.sum(local)

    def product(self, part: Callable[[], Tensor]) -> Tensor:
        """`total`, for something made of second derivatives, which must be finite."""
        return finite_curvature(self.total(part))

    def add_numbers(self, numbers: Sequence[float]) -> list[float]:
        return [sum(column) for column in zip(*self.gather(list(numbers)), strict=True)]

    def any(self, test: Callable[[], bool]) -> bool:
        with self.agree():
            local = test()
        return any(self.gather(local))

    def place(self, rows: int) -> tuple[int, int]:
        """Where this rank's rows start among those of all ranks, and how many those are."""
        counts = self.gather(rows)
        return sum(counts[: self.rank]), sum(counts)

    def stack(self, part: Callable[[], Tensor]) -> Tensor:
        """The rows that ``part`` computes on each rank, one block below the other."""
        with self.agree():
            local = part()
        if self.size == 1:
            return local
        offset, rows = self.place(len(local))
        out = local.new_zeros(rows, *local.shape[1:])
        out[offset : offset + len(local)] = local
        return self.sum(out)

    def of_first_rank(self, x: Tensor) -> Tensor:
        """The first rank's ``x``, so that machines which round differently cannot drift apart."""
        return self.sum(x if self.rank == 0 else torch.zeros_like(x))

    def stream(self, memory: Memory) -> Stream:
        """The optimizer's random stream, which is the first rank's on all."""
        memory["seed"], memory["draws"] = self.broadcast((memory["seed"], memory["draws"]))
        return Stream(memory["seed"], memory["draws"])


def together(work: Callable[[], _T], group: Callable[[], Any]) -> tuple[_T, Shards]:
    """Do the first work of a step. The ``group`` may be known only once that has begun."""
    try:
        result = work()
    except Exception:
        with Shards(group()).agree():
            raise
    shards = Shards(group())
    with shards.agree():
        return result, shards
