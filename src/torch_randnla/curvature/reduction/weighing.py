"""Weighing each batch of a pass by the rule, and revising the rule if a batch refutes it."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_randnla.autograd.graph import Term
from torch_randnla.autograd.loss_weights import read_terms
from torch_randnla.core.checks import check_choice
from torch_randnla.core.convergence import warn_at_call
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.curvature.batches import Batches, is_texts
from torch_randnla.curvature.examples import count_along
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction.counts import Observed, counts_nothing, proportional
from torch_randnla.curvature.reduction.inference import merged, settled
from torch_randnla.curvature.reduction.rule import Law, Rule, Totals
from torch_randnla.curvature.reduction.search import (
    establish,
    known_rule,
    observe,
    revise,
    stated_axis,
    with_blanks_tried,
)
from torch_randnla.curvature.reduction.shares import is_blank

NO_BATCHES = "data holds no batches. If it is a generator, it may be used up."
NO_EXAMPLES = "data holds no example that counts in the loss: all are empty or padding."

_MOST_REVISIONS = 8  # Each settles a term, a factor or a count for good, and a loss has few.
_KEPT_IN_CASE = 2**27  # The bytes of a generator that are kept in case a pass has to start again.
_UNSTABLE = "its terms keep changing from batch to batch"
_TOO_LATE = (
    "How this loss adds up over batches could not be established: a late batch did not follow the "
    "rule of the first, and the data cannot be read again. All were weighed by that rule, so the "
    'result may depend on the batches. Pass a list or a DataLoader, or reduction="mean" or "sum".'
)


def warn_of_default(reason: str) -> None:
    warn_at_call(
        f"How this loss adds up over batches could not be established, because {reason}. The mean "
        "of the batches' losses is used, which is what training minimizes, and which may depend "
        'on the batch size. Pass reduction="mean" or reduction="sum" to choose for yourself.'
    )


class Refuted(Exception):
    """The weights of a pass so far are wrong. `DataLoss.settled` catches it, and starts again."""


@dataclass
class RuleCache:
    """Keeps a loss's rule between calls. Pass it in place of ``reduction=None``."""

    rule: Rule | None = None
    warned: bool = False


def check_reduction(reduction: Any) -> None:
    if not isinstance(reduction, RuleCache):
        check_choice("reduction", reduction, (None, "mean", "sum"))


def _agreed(rules: Sequence[Rule | None]) -> Rule:
    """The rule that the evidence of all ranks supports. A rank without data has none."""
    if not (found := [rule for rule in rules if rule is not None]):
        raise ValueError(NO_BATCHES)
    rule = functools.reduce(lambda a, b: a if a == b else settled(merged(a, b)), found)
    return replace(rule, uneven=not rule.problem and any(x.uneven for x in found))


class Reduction:
    """The weights of batches and of their terms.

    The loss of all the data is the sum of weight × terms over the batches, divided by the sum of
    the weights if ``averages``.

    Args:
        reduction: "mean" or "sum" if the caller has stated it, and otherwise None or a `RuleCache`.
        by_example: Whether the examples' own gradients matter, as in the empirical Fisher. Each
            batch then has its examples for a weight.
        sample: If a loss needs the counts of all batches, estimate them from this many.
        seed_of: The seed of the model's draws on the batch with a given index.

    Attributes:
        may_restart: Whether `Refuted` may be raised. If not, a refuted rule gives a warning.
    """

    def __init__(
        self,
        objective: Objective,
        batches: Batches,
        reduction: str | RuleCache | None,
        by_example: bool = False,
        sample: int | None = None,
        seed_of: Callable[[int], int] = lambda index: 0,
    ) -> None:
        check_reduction(reduction)
        self._objective, self._batches, self._group = objective, batches, objective.group
        self._by_example, self._sample, self._seed_of = by_example, sample, seed_of
        self._cache = reduction if isinstance(reduction, RuleCache) else RuleCache()
        self._stated = reduction in ("mean", "sum")
        self.may_restart, self._late, self._revisions = False, False, 0
        self._cuttable: bool | None = None
        self._assumed = self._cautious = False
        with self._group.agree():
            self._tell_texts_apart()
            first = batches.peek(2)
            self._single = len(first) == 1 and self._group.size == 1
            rule = self._first_rule(first, reduction) if first else None
        self._adopt(self._group.gather(rule))

    def _tell_texts_apart(self) -> None:
        """A list of strings is one batch, unless the loss cannot take it: they may name files."""
        if is_texts(texts := self._batches.source):
            with suppress_unless_out_of_memory(Exception):
                self._objective.evaluate(texts, 0)
                return
            with suppress_unless_out_of_memory(Exception):
                self._objective.evaluate(texts[0], 0)
                self._batches.read_from(texts)

    def _first_rule(self, first: Sequence[Any], reduction: Any) -> Rule:
        source = self._batches.source
        axis = stated_axis(source, first) or 0
        if rule := known_rule(self._objective.criterion, reduction, axis) or self._cache.rule:
            # A single batch needs no rule, and one that needs counts would run it twice.
            if rule.whole or not self._single or self._by_example:
                return rule
        elif not self._single or self._by_example:
            return establish(self._objective, first, source)
        self._assumed = True
        return Rule.of_whole_loss(Law("mean"), axis)

    def _adopt(self, rules: Sequence[Rule | None]) -> None:
        """Take the rule that all ranks' evidence supports, and count what it needs."""
        while True:
            self._rule = self._best = _agreed(rules)
            self.averages, self._refuted = self._rule.averages, False
            self._totals: Totals | None = None
            self._proportions: list[float] | None = None
            with self._group.agree():
                totals = self._count()
            mine = self._best, totals, self._refuted
            rules, counted, refuted = zip(*self._group.gather(mine), strict=True)
            if not any(refuted):
                break
        if any(counted):
            counts = zip(*(x.counts for x in counted if x), strict=True)
            self._totals = Totals(list(map(sum, counts)), sum(x.examples for x in counted if x))

    def _compared(self) -> bool:
        """Whether some counts have to stay proportional for a single pass to do."""
        means = len(self._rule.having("mean"))
        return means > 1 or (means == 1 and self._by_example and not self._single)

    def _count(self) -> Totals | None:
        """This rank's totals, if the rule needs them before any batch is weighed."""
        rule, batches = self._rule, self._batches
        runs = rule.needs_counts or (self._cautious and self._compared())
        if not runs and (rule.averages or not rule.having("once")):
            return None
        chosen: Any = batches
        sampled = self._sample is not None and (rule.averages or batches.length is not None)
        if sampled:
            chosen = batches.peek(self._sample or 1)
        elif batches.once:
            batches.keep()
        counts, examples = [0.0] * len(rule.terms), 0.0
        for index, batch in enumerate(chosen):
            examples += (size := self.examples(batch))
            if runs and size:
                observed = observe(self._objective, batch, rule.axis, self._seed_of(index))
                self._check(observed)
                found = self._rule.counts(observed)
                counts = [a + b for a, b in zip(counts, found, strict=True)]
        scale = batches.length / len(chosen) if sampled and batches.length and chosen else 1
        return Totals([scale * count for count in counts], scale * examples)

    @property
    def name(self) -> str:
        """How the batches add up, for a result's ``reduction``. Read it after the pass."""
        if self._single and (self._assumed or self._best.doubt):
            return "single batch"
        return "unsettled" if self._late else self._best.name

    @property
    def axis(self) -> int:
        """The axis of a batch along which its examples lie."""
        return self._rule.axis

    def examples(self, batch: Any) -> int:
        return count_along(batch, self.axis)

    def can_cut(self, batch: Any) -> bool:
        """Whether parts of this batch along `axis`, each weighed, add up to it.

        A rule that came without a trial gets one now. This does not communicate.
        """
        if self._cuttable is None and self._rule.whole:
            self._cuttable = not self._rule.problem and self._try_cutting(batch)
        return self._best.cuttable if self._cuttable is None else self._cuttable

    def _try_cutting(self, batch: Any) -> bool:
        rule = self._cache.rule or establish(self._objective, [batch], self._batches.source)
        if not (self._stated or rule.doubt):
            self._cache.rule = rule
        if not rule.cuttable or rule.doubt:
            return False
        if self._single:
            # The counts of several means would take a pass of the whole batch.
            if rule.needs_counts or len(rule.having("mean")) > 1:
                return False
            if not rule.averages:
                self._totals = Totals([0.0] * len(rule.terms), count_along(batch, rule.axis))
            self._rule = self._best = rule
            return True
        sums = len(rule.having("sum")) == len(rule.terms) and not self.averages
        self._rule = self._best = replace(self._rule, axis=rule.axis)
        return sums or not self._stated

    def _check(self, observed: Observed) -> None:
        """Take a closer look at a batch that the rule did not foresee."""
        if self._best.whole or not observed.examples:
            return
        if self._best.is_surprised(observed):
            self._revisions += 1
            if self._revisions <= _MOST_REVISIONS:
                self._best = revise(self._objective, self._best, observed)
            else:
                self._best = Rule.mean_of_batches(_UNSTABLE)
        self._best = with_blanks_tried(self._objective, self._best, observed)
        if self._best.weighs_like(self._rule):
            self._rule = self._best
        else:
            self._refuted = True

    def _weight_of_means(self, observed: Observed) -> float:
        """The count of the first mean, to which those of the others have to stay proportional."""
        counts = self._rule.counts(observed)
        counts = [counts[k] for k in self._rule.having("mean")] or [observed.examples or 0]
        if self._compared():
            compared = [*counts, *([observed.examples or 0] if self._by_example else [])]
            if self._proportions is None and any(compared):
                self._proportions = compared
            if not proportional(self._proportions or compared, compared):
                self._best, self._refuted = replace(self._best, uneven=True), True
        return counts[0] if math.isfinite(counts[0]) else observed.examples or 0

    def weigh(self, loss: Tensor, batch: Any) -> tuple[list[Term], float]:
        """A batch's terms and its weight, which is zero if it holds nothing that counts."""
        terms, readings = read_terms(loss, self._objective.params)
        observed = Observed(readings, examples := self.examples(batch), batch)
        self._check(observed)
        weight = float(examples if self.averages else examples > 0)
        if self._totals is not None and examples:
            unit = examples / self._totals.examples if self.averages else 1.0
            parts = zip(terms, self._rule.parts(observed, self._totals), strict=True)
            terms = [Term(x.edge, x.coefficient * part / unit) for x, part in parts if part]
        elif self.averages and terms and examples:
            weight = self._weight_of_means(observed)
        # With several ranks the pass goes on, since another's generator may not start again.
        alone = self._group.size == 1
        if self._refuted and self.may_restart and alone and self._batches.can_restart:
            raise Refuted
        if weight and not loss.isfinite():
            # A mean over nothing is NaN, and has no part in the loss of all the data.
            if is_blank(observed) and self._totals is None and not self._stated:
                return terms, 0.0
            if self._totals is None or not any(map(counts_nothing, readings)):
                raise ValueError(
                    f"The loss is {loss.item()} on a batch. Check the data and the weights for NaN "
                    "or Inf."
                )
        return terms, weight

    def begin_pass(self) -> None:
        """Prepare for a batch that refutes the rule: be able to start again, or count first."""
        if not self.may_restart and self._totals is None and self._compared():
            self._cautious = True
            self._adopt([self._best])
        refutable = not self._rule.whole or self._compared()
        if self.may_restart and refutable and self._batches.once:
            self._batches.remember(_KEPT_IN_CASE)

    def end_pass(self, weight: float) -> float:
        """The sum of all ranks' weights. Raises `Refuted` on all if the pass has to be repeated."""
        mine = weight, self._best, self._refuted, self._proportions, self._batches.can_restart
        weights, rules, refuted, proportions, able = zip(*self._group.gather(mine), strict=True)
        found = [x for x in proportions if x is not None]
        if not (any(refuted) or all(proportional(found[0], x) for x in found)):
            rules, refuted = tuple(replace(rule, uneven=True) for rule in rules), (True,)
        if any(refuted) and self.may_restart and all(able):
            self._batches.restart()
            self._adopt(rules)
            raise Refuted
        self._late |= any(refuted)
        self._best = _agreed(rules)
        if self._best.problem or not self._best.whole:
            self._cache.rule = self._best
        if (self._late or self._best.doubt) and not (self._single or self._cache.warned):
            self._cache.warned = True
            if self._late:
                warn_at_call(_TOO_LATE)
            else:
                warn_of_default(self._best.doubt)
        return sum(weights)
