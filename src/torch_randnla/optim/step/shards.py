"""Data that are spread over ranks: each rank's weight in the loss, and every exchange of a step.

Whatever can fail runs inside ``agree``, and every branch is taken on reduced values. So an error on
one rank is raised on all, and none is left waiting.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_randnla.core.checks import check_real, is_finite
from torch_randnla.core.group import Group
from torch_randnla.core.random import Stream
from torch_randnla.curvature.reduction.shares import rank_weight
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
        doubt: Why the ranks are only averaged; empty if their weights are certain.
    """

    weight = 1.0
    has_loss = True
    doubt = ""

    def weigh(
        self,
        loss: Tensor | None,
        layout: FlatParameters,
        examples: float | None,
        summed: bool = False,
    ) -> None:
        """Weigh by the ``examples``, add up ``summed`` losses, or else follow the batches' rule."""
        present = loss is not None and (loss.requires_grad or self.size == 1)
        if not self._weigh_as_told(present, loss is not None, examples, summed) and self.size > 1:
            self.weight, self.doubt = rank_weight(self, loss if present else None, layout.params)

    def weigh_evenly(self, present: bool, examples: float | None) -> None:
        """For gradients whose loss is out of sight."""
        self._weigh_as_told(present, present, examples, False)

    def _weigh_as_told(
        self, present: bool, has_loss: bool, examples: float | None, summed: bool
    ) -> bool:
        """Whether the caller has said how the ranks add up. If not, they are averaged."""

        def report() -> tuple[float | None, bool, bool, bool]:
            count = None if examples is None else check_real("examples", examples)
            return count, present, summed, has_loss and count != 0

        counts, presents, sums, losses = zip(*self.gather_result(report), strict=True)
        self.has_loss = any(losses)
        if any(count is None and there for count, there in zip(counts, presents, strict=True)):
            shares = [float(there) for there in presents]
            self.weight = shares[self.rank] / (1 if any(sums) else sum(shares))
            return any(sums)
        shares = [
            count or 0.0 if there else 0.0 for count, there in zip(counts, presents, strict=True)
        ]
        self.weight = shares[self.rank] / (sum(shares) or 1)
        return True

    def gather_result(self, work: Callable[[], _T]) -> list[_T]:
        """Every rank's small result, in one exchange. An error on one rank is raised on all."""
        try:
            result = work()
        except Exception:
            self.gather(None)
            with self.agree():
                raise
        results = self.gather([result])
        if None in results:
            with self.agree():
                pass
        return [result for (result,) in results]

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
        return any(self.gather_result(test))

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
