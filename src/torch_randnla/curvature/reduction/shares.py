"""Weighing losses that are all at hand, and whose batches cannot be run again in parts.

Those are the steps of a sharded model, which all ranks must take together, and the closures of an
optimizer's ranks. The evidence is how their graphs' counts differ from batch to batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_randnla.autograd.loss_weights import read_terms
from torch_randnla.core.group import Group
from torch_randnla.curvature.reduction.counts import EXAMPLES, Observed, counts_nothing, same
from torch_randnla.curvature.reduction.inference import rule_of_graphs
from torch_randnla.curvature.reduction.rule import Rule, Totals

_UNLIKE_TERMS = "its terms add up in different ways, and a rank's loss can have only one weight"


def is_blank(observed: Observed) -> bool:
    """Whether a batch is empty, or all its terms are means over nothing."""
    data = [counts_nothing(reading) for reading in observed.readings if not reading.penalty]
    return observed.examples == 0 or (bool(data) and all(data))


def term_factors(rule: Rule, batches: Sequence[Observed]) -> list[list[float]]:
    """For each batch, the factor of each of its terms in the loss of them all."""
    counted = [observed for observed in batches if not is_blank(observed)]
    counts = [rule.counts(observed) for observed in counted] or [[0.0] * len(rule.terms)]
    examples = sum(observed.measure(EXAMPLES, None) for observed in counted)
    totals = Totals([sum(column) for column in zip(*counts, strict=True)], examples)
    return [[0.0] * len(x.readings) if is_blank(x) else rule.parts(x, totals) for x in batches]


class RankWeight(NamedTuple):
    """The factor of this rank's loss, and why that is only a default; empty if it is not."""

    weight: float
    doubt: str


def _one_weight_each(rule: Rule, batches: Sequence[Observed]) -> list[float] | None:
    """A factor for each batch's whole loss, if its terms agree on one."""
    if not rule.averages and rule.having("once") and len(batches) > 1:
        return None
    weights = []
    for observed, factors in zip(batches, term_factors(rule, batches), strict=True):
        members, _ = rule.members(observed.readings)
        # Under weights that add up to 1, a penalty counts once by itself.
        slots = rule.having("mean", "sum", "spread") or rule.having("once")
        found = [factors[k] for slot in slots for k in members[slot]]
        if not all(same(found[0], factor) for factor in found):
            return None
        weights.append(found[0] if found else 0.0)
    return weights


def rank_weight(group: Group, loss: Tensor | None, params: Sequence[Tensor]) -> RankWeight:
    """The factor of this rank's loss in the loss of all ranks' data. Every rank must call it.

    A rank without data passes None. Means are weighted by their counts, and sums are added up. Any
    other loss gets the mean over the ranks, and a ``doubt`` that is the same on all.
    """
    with group.agree():
        readings = read_terms(loss, list(params))[1] if loss is not None else []
    everyone = enumerate(Observed(x, None) for x in group.gather(readings))
    ranks = {k: x for k, x in everyone if x.readings and not is_blank(x)}
    batches = list(ranks.values())
    if not batches:
        return RankWeight(0.0, "")
    rule = rule_of_graphs(batches)
    if (weights := _one_weight_each(rule, batches)) is None:
        # Most of a sum with a penalty is the sum.
        sums = not rule.averages and not rule.having("mean")
        weights = [1.0 if sums else 1 / len(batches)] * len(batches)
        rule = Rule.mean_of_batches(_UNLIKE_TERMS)
    weight = dict(zip(ranks, weights, strict=True)).get(group.rank, 0.0)
    return RankWeight(weight, rule.doubt if len(batches) > 1 else "")
