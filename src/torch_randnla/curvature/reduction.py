"""How the losses of batches add up to the loss of all the data taken as one batch.

A loss is a sum of terms. A term that averages counts by what it divides by: examples, unpadded
tokens, class weights. A term that sums counts in full, and a penalty on the weights counts once.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Term, backward, filled
from torch_randnla.autograd.loss_weights import divisor, terms_of
from torch_randnla.autograd.nodes import Node
from torch_randnla.core.checks import check_choice
from torch_randnla.curvature.batches import Batches, example_counts, take, tensors_of
from torch_randnla.curvature.objective import Objective

NO_BATCHES = "data holds no batches. If it is a generator, it may be used up."
NO_EXAMPLES = "data holds no example that counts in the loss: all are empty or padding."

_TRIAL_EXAMPLES = 8  # Enough to tell a sum from a mean, at a small part of a batch's cost.


class _Rule(NamedTuple):
    """How a term that ends in ``node`` counts: by "divisor", "examples", "sum" or "once"."""

    node: str
    counts: str


def _guess(term: Term) -> _Rule:
    return _Rule(Node(term.edge.node).name, "sum" if 0 < divisor(term, 2) <= 1 else "divisor")


def _trial(objective: Objective, batch: Any, examples: Tensor) -> list[tuple[Term, float]]:
    """Each term on a few examples, with the size of its gradient."""
    found = []
    for term in terms_of(objective.evaluate(take(batch, examples), 0, eval_mode=True).loss):
        with torch.no_grad():
            grads = backward([term.edge], [filled(*term)], objective.params)
        found.append((term, math.hypot(*(float(g.norm()) for g in grads if g is not None))))
    return found


def _rules(objective: Objective, batch: Any) -> list[_Rule]:
    """Tell the kinds of term apart by what repeating or dropping examples does to them."""
    if not tensors_of(batch):
        return [_guess(term) for term in terms_of(objective.evaluate(batch, 0).loss)]
    few = torch.arange(min(example_counts(batch)[0], _TRIAL_EXAMPLES))
    # The batch may not be one that can be cut; then the graph alone has to tell.
    with contextlib.suppress(Exception):
        single, double = _trial(objective, batch, few), _trial(objective, batch, few.repeat(2))
        fewer = _trial(objective, batch, few[:-1]) if len(single) > 1 and len(few) > 1 else None
        rules = []
        for k, ((term, size), (doubled, twice)) in enumerate(zip(single, double, strict=True)):
            if not size > 0:
                counts = _guess(term).counts if len(single) == 1 or not divisor(term, 1) else "once"
            elif twice / size > 1.9:
                counts = "sum"
            elif math.isclose(divisor(doubled, 2), 2 * divisor(term, 1), rel_tol=0.02):
                counts = "divisor"
            else:
                counts = "once" if fewer and fewer[k][1] == size else "examples"
            rules.append(_Rule(Node(term.edge.node).name, counts))
        return rules
    return [_guess(term) for term in terms_of(objective.evaluate(batch, 0).loss)]


class Reduction:
    """The weights of batches and of their terms.

    The loss of all the data is the sum of weight × terms over the batches, divided by the sum of
    the weights if ``averages``.
    """

    def __init__(self, objective: Objective, batches: Batches, reduction: str | None) -> None:
        check_choice("reduction", reduction, (None, "mean", "sum"))
        group, criterion = objective.group, objective.criterion
        self.averages = reduction != "sum"
        self._forced = reduction
        self._rules: list[_Rule] = []
        self._totals: list[float] | None = None
        self._standard = type(criterion).__module__ == "torch.nn.modules.loss"
        if self._standard and reduction is None:
            self.averages = getattr(criterion, "reduction", None) != "sum"
        with group.agree():
            first = batches.peek(2)
            alone = len(first) == 1 and group.size == 1
            if first and reduction is None and not (self._standard or alone):
                self._rules = _rules(objective, first[0])
        found = group.gather((bool(first), self._rules))
        if not any(has_data for has_data, _ in found):
            raise ValueError(NO_BATCHES)
        self._rules = next((rules for _, rules in found if rules), [])
        ways = [rule.counts for rule in self._rules]
        if ways and set(ways) == {"sum"}:
            self.averages, self._forced = False, "sum"
        elif "sum" in ways or len(ways) - ways.count("once") > 1:
            self.averages = False
            self._count_first(objective, batches)

    @property
    def name(self) -> str:
        """How the batches add up, for a result's ``reduction``. Read it after the pass."""
        return "mixed" if self._totals is not None else "mean" if self.averages else "sum"

    def _count_first(self, objective: Objective, batches: Batches) -> None:
        """Terms that count in different ways need their totals before any is weighed."""
        totals = [0.0] * len(self._rules)
        with objective.group.agree():
            if batches.once:
                batches.keep()
            for batch in batches:
                counts = self._counts(terms_of(objective.evaluate(batch, 0).loss), batch)
                totals = [total + count for total, count in zip(totals, counts, strict=True)]
        self._totals = [sum(part) for part in zip(*objective.group.gather(totals), strict=True)]

    def _counts(self, terms: Sequence[Term], batch: Any) -> list[float]:
        if [Node(term.edge.node).name for term in terms] != [rule.node for rule in self._rules]:
            raise ValueError(
                "The loss is made of different terms in different batches, so its value on all "
                'the data is not defined. Pass reduction="mean" or "sum" to say how batches add up.'
            )
        examples = example_counts(batch)[0]
        return [
            divisor(term, examples) if rule.counts == "divisor" else examples
            for term, rule in zip(terms, self._rules, strict=True)
        ]

    def _weight_of_mean(self, terms: Sequence[Term], batch: Any) -> float:
        examples = example_counts(batch)[0]
        if self._standard or (len(terms) == 1 and not divisor(terms[0], examples)):
            return divisor(terms[0], examples)
        if not self._rules:
            return examples
        ways = [rule.counts != "once" for rule in self._rules]
        return self._counts(terms, batch)[ways.index(True) if any(ways) else 0]

    def weigh(self, loss: Tensor, batch: Any) -> tuple[list[Term], float]:
        """A batch's terms and its weight, which is zero if it holds nothing that counts."""
        terms = terms_of(loss)
        examples = float(example_counts(batch)[0])
        weight = examples if self.averages else float(examples > 0)
        if self._totals is not None:
            counts = self._counts(terms, batch)
            terms = [
                term if rule.counts == "sum" else Term(term.edge, term.coefficient * count / total)
                for term, rule, count, total in zip(
                    terms, self._rules, counts, self._totals, strict=True
                )
                if count
            ]
            if 0 in counts:
                return terms, weight
        elif self._forced is None and self.averages and terms:
            weight = self._weight_of_mean(terms, batch)
        if weight and not loss.isfinite():
            raise ValueError(
                f"The loss is {loss.item()} on a batch. Check the data and the weights for NaN or "
                "Inf."
            )
        return terms, weight
