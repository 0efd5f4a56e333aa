"""Running a model on a few examples of a batch, which is what defines their own losses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import HOST
from torch_randnla.curvature.examples import can_take, count_along, left_whole, take
from torch_randnla.curvature.nests import map_tensors, tensors_of


class CannotCut(Exception):
    """The model does not run on the examples that were cut from a batch."""


@dataclass(frozen=True)
class Cutter:
    """One reading of where a batch keeps its examples.

    With ``folded``, a tensor may have several rows for each example, as flattened labels do.
    """

    axis: int
    folded: bool = False

    def count(self, batch: Any) -> int:
        return len(tensors_of(batch)[0]) if self.folded else count_along(batch, self.axis)

    def take(self, batch: Any, examples: Sequence[int]) -> Any:
        chosen, count = torch.tensor(examples, device=HOST), self.count(batch)
        if not self.folded:
            return take(batch, chosen, self.axis)

        def pick(x: Tensor) -> Tensor:
            if not x.ndim or len(x) % count:
                return x
            return x.unflatten(0, (count, -1))[chosen].flatten(0, 1)

        return map_tensors(pick, batch)


def cutters(batch: Any) -> Iterator[Cutter]:
    """The readings that fit a batch's shapes, the likeliest first."""
    plain = can_take(batch, 0)
    if plain and not left_whole(batch, 0):
        yield Cutter(0)
    if can_take(batch, 1):
        yield Cutter(1)
    if plain and left_whole(batch, 0):
        first, *others = (len(x) if x.ndim else 0 for x in tensors_of(batch))
        if first and all(size % first == 0 for size in others):
            yield Cutter(0, folded=True)
        yield Cutter(0)
