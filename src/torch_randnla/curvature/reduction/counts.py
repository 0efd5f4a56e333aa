"""The numbers that a term may average over: its graph's factors, or statistics of the batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.loss_weights import TermReading
from torch_randnla.curvature.nests import tensors_of

_IGNORED = -100  # The label that torch's and Transformers' losses skip.

#: What a fused loss, or one with normalized weights, may divide by without showing it.
_STATISTICS: dict[str, Callable[[Tensor], Tensor]] = {
    "labels": lambda x: (x != _IGNORED).sum(),
    "shifted labels": lambda x: (x[..., 1:] != _IGNORED).sum(),
    "nonzero": torch.count_nonzero,
    "total": Tensor.sum,
}


class Statistic(NamedTuple):
    """One of `_STATISTICS`, of the tensor at this position in the batch."""

    name: str
    position: int


#: The positions of some of a term's factors, a statistic, or one of the three names below.
Count = tuple[int, ...] | Statistic | str
EXAMPLES, BATCHES, CRITERION = "examples", "batches", "criterion"


def in_graph(count: Count) -> bool:
    return not isinstance(count, Statistic | str)


def statistics_of(batch: Any) -> list[Statistic]:
    """The statistics of those tensors that could be labels, masks or weights."""
    found = []
    for position, x in enumerate(tensors_of(batch)):
        if x.layout != torch.strided or x.is_nested or x.is_complex() or not x.ndim:
            continue
        if x.is_floating_point() and x.ndim > 2 and x.shape[1] > 1:
            continue
        if x.dtype == torch.int64:
            names = ["labels", "nonzero", "total", *(["shifted labels"] if x.ndim > 1 else [])]
        else:
            names = ["total", "nonzero"]
        found += [Statistic(name, position) for name in names]
    return found


class Observed(NamedTuple):
    """One batch: the readings of its loss's terms, its examples if known, and itself if at hand."""

    readings: Sequence[TermReading]
    examples: float | None
    batch: Any = None

    def measure(self, count: Count, reading: TermReading | None) -> float:
        """The value of a count, for a term that this batch may lack. NaN if there is none."""
        if isinstance(count, Statistic):
            tensors = tensors_of(self.batch)
            if count.position >= len(tensors):
                return math.nan
            return float(_STATISTICS[count.name](tensors[count.position].detach()))
        if count == BATCHES:
            return 1.0
        if count == CRITERION and reading is not None and reading.form == "total":
            count = (reading.mean,) if reading.mean is not None else _divisions(reading)
        if isinstance(count, str):
            return 1.0 if self.examples is None else self.examples
        if reading is None:
            return 0.0
        if max(count, default=-1) >= len(reading.factors):
            return math.nan
        factors = [reading.factors[k] for k in count]
        # A count that was clamped to 1 for a batch with nothing to count is 0.
        if reading.empty and ("divide", 1.0) in factors:
            return 0.0
        return math.prod(factor.divisor for factor in factors)


def _divisions(reading: TermReading) -> tuple[int, ...]:
    return tuple(k for k, factor in enumerate(reading.factors) if factor.kind == "divide")


def counts_nothing(reading: TermReading) -> bool:
    """Whether a term is a mean over no entries, and so NaN."""
    return any(factor.divisor == 0 for factor in reading.factors)


def same(a: float, b: float) -> bool:
    """Whether two counts agree, up to the rounding of a float32 sum of class weights."""
    return math.isclose(a, b, rel_tol=1e-5)


def proportional(a: Sequence[float], b: Sequence[float]) -> bool:
    return all(same(x * sum(b), y * sum(a)) for x, y in zip(a, b, strict=True))
