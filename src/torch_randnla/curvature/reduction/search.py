"""Finding the rule of a model's loss by the cheapest means that is sure of it."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.loss_weights import read_terms
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.curvature.examples import (
    can_take,
    count_along,
    left_whole,
    short_axis,
    split_axis,
    take,
)
from torch_randnla.curvature.nests import leaves_of
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction.counts import (
    CRITERION,
    Observed,
    same,
    statistics_of,
)
from torch_randnla.curvature.reduction.inference import (
    NO_SUM,
    merged,
    rule_of_graph,
    rule_of_graphs,
    settled,
)
from torch_randnla.curvature.reduction.rule import Law, Rule, TermRule
from torch_randnla.curvature.reduction.trial import Trial

#: The sizes of a trial's two parts. They differ, so that a plain mean of the two fits no count.
_PARTS, _SMALLEST_PARTS = (2, 3), (1, 2)
_SMALL_BATCH = 16  # Up to this many examples, the smallest parts are tried first.
_FUNCTIONAL_LOSSES = ("_loss", "cross_entropy", "cross_entropy_with_logits", "kl_div")
_WHICH_AXIS = (
    "it is a sum over the first axis and a mean over the second, which may be the examples"
)


def known_rule(criterion: Any, reduction: Any, axis: int = 0) -> Rule | None:
    """The rule that the caller has stated, or that of one of torch's own loss functions."""
    if reduction in ("mean", "sum"):
        return Rule.of_whole_loss(Law(reduction), axis)
    options: dict[str, Any] = {}
    if isinstance(criterion, functools.partial) and not criterion.args:
        criterion, options = criterion.func, criterion.keywords
    if type(criterion).__module__ == "torch.nn.modules.loss":
        options = {"reduction": getattr(criterion, "reduction", None)}
    elif (
        getattr(criterion, "__module__", None) != "torch.nn.functional"
        or not criterion.__name__.endswith(_FUNCTIONAL_LOSSES)
        or "size_average" in options
    ):
        return None
    sums = options.get("reduction") == "sum"
    return Rule.of_whole_loss(Law("sum") if sums else Law("mean", CRITERION), axis)


def stated_axis(source: Any, first: Sequence[Any]) -> int | None:
    """The axis of the examples, if the way in which the batches were made shows it."""
    size = getattr(source, "batch_size", None)
    axes = [
        k for k in (0, 1) if first and can_take(first[0], k) and count_along(first[0], k) == size
    ]
    if len(axes) == 1:
        return axes[0]
    if isinstance(source, list | tuple) and len(first) > 1:
        axis = split_axis(*first[:2])
        return axis if axis is not None and can_take(first[0], axis) else None
    return None


def _spread_out(count: int, sizes: Sequence[int]) -> list[Tensor]:
    """Parts whose examples come from all over a batch, which may be sorted by length or label."""
    picks = torch.linspace(0, count - 1, sum(sizes), device="cpu").round().long()
    return list(picks.split(list(sizes)))


def _tried(objective: Objective, batch: Any, axis: int, parts: Sequence[Tensor]) -> Rule | None:
    """What a trial shows; None if the loss cannot be evaluated on parts of this batch."""
    found = None
    # In its own mode a model may have further terms, and also draws that cannot be shared.
    for eval_mode in dict.fromkeys((objective.eval_mode, True)):
        with suppress_unless_out_of_memory(Exception):
            trial = Trial(objective, batch, axis, parts, eval_mode)
            rule = trial.rule()
            if any(len({law.kind for law in term.laws}) > 1 for term in rule.terms):
                # A mean over one part alone is like a sum, until its examples come twice.
                twice = [torch.cat(list(parts))] * 2
                rule = merged(rule, Trial(objective, batch, axis, twice, eval_mode).rule())
            found = rule if found is None else merged(found, rule)
            if not trial.void and all(term.laws for term in rule.terms):
                break
    return found


def _by_trial(objective: Objective, batch: Any, axis: int, thorough: bool = False) -> Rule | None:
    """The rule by a trial on a few examples, or on all if ``thorough`` or the few say nothing."""
    whole, count = left_whole(batch, axis), count_along(batch, axis)
    # Indices that are not cut with the rest, such as a graph's edges, would point past the end.
    indexed = any(isinstance(x, Tensor) and x.dtype in (torch.int32, torch.int64) for x in whole)
    if indexed or not count or not can_take(batch, axis):
        return None
    rule = None
    if not thorough and count <= _SMALL_BATCH:
        rule = _tried(objective, batch, axis, _spread_out(count, _SMALLEST_PARTS))
    # A part of one example breaks a loss that squeezes its outputs.
    if rule is None and (not thorough or count <= sum(_PARTS)):
        rule = _tried(objective, batch, axis, _spread_out(count, _PARTS))
    silent = rule is not None and any(not (term.laws or term.tested) for term in rule.terms)
    if (thorough or silent) and count > sum(_PARTS):
        rule = _tried(objective, batch, axis, _spread_out(count, (count // 3, count - count // 3)))
    if rule is not None and whole:
        # A term of the tensors that were left whole would pass for a penalty, or fit nothing.
        unclear = (x for x in rule.terms if not x.laws or x.laws[0].kind == "once")
        if any(not x.reading.penalty and x.reading.anchor is not None for x in unclear):
            return None
    return rule


def _scalars_of(batch: Any) -> list[float]:
    numbers = (x for x in leaves_of(batch) if isinstance(x, int | float | Tensor))
    return [float(x) for x in numbers if not isinstance(x, Tensor) or not x.ndim]


def _with_stated_counts(rule: Rule, batches: Sequence[Any]) -> Rule:
    """Take a sum for a mean if it divides by a field of the batch that counts what the batch holds.

    Such a field, as for the number of tokens, stays as it is in the parts of a trial.
    """
    fields = [x for x in _scalars_of(batches[0]) if x >= 1 and x.is_integer()]
    if not fields or rule.whole:
        return rule
    observed = Observed((), count_along(batches[0], rule.axis), batches[0])
    sizes = [observed.examples, *(observed.measure(by, None) for by in statistics_of(batches[0]))]
    fields = [x for x in fields if x in sizes or any(x not in _scalars_of(b) for b in batches[1:])]

    def revised(term: TermRule) -> TermRule:
        for k, value in term.constants.items():
            stated = term.reading.factors[k].kind == "divide" and any(
                same(value, x) for x in fields
            )
            if stated and term.laws[0].kind == "sum":
                return replace(term, laws=(Law("mean", (k,)),), constants={})
        return term

    terms = tuple(map(revised, rule.terms))
    return rule if terms == rule.terms else replace(rule, terms=terms, cuttable=False)


def _divides_by(rule: Rule, size: int) -> bool:
    """Whether some sum is divided by this number."""
    factors = (x for k in rule.having("sum") for x in rule.terms[k].reading.factors)
    return any(same(x.divisor, size) and (x.kind != "multiply" or size > 2) for x in factors)


def _on_either_axis(objective: Objective, batch: Any, source: Any, axis: int | None) -> Rule | None:
    """The rule along the axis of the examples, which is the second for time-first batches."""
    failed = None
    for k in (1, 0) if axis else (0, 1):
        if (rule := _by_trial(objective, batch, k)) is None:
            continue
        if (rule := settled(rule)).problem:
            failed = failed or rule
            continue
        if axis is None and k == 0 and _divides_by(rule, count_along(batch, 1)):
            other = _by_trial(objective, batch, 1)
            if other is not None and not settled(other).doubt and other.averages:
                short = short_axis(source) if isinstance(source, list | tuple) else None
                return Rule.mean_of_batches(_WHICH_AXIS) if short is None else (rule, other)[short]
        return rule
    return failed


def observe(objective: Objective, batch: Any, axis: int, seed: int = 0) -> Observed:
    """Run a batch for what its graph shows."""
    _, readings = read_terms(objective.evaluate(batch, seed).loss, objective.params)
    return Observed(readings, count_along(batch, axis), batch)


def establish(objective: Objective, first: Sequence[Any], source: Any) -> Rule:
    """The rule of a loss, from the first batches of a source."""
    axis = stated_axis(source, first)
    first = sorted(first, key=lambda batch: -count_along(batch, axis or 0))
    if (rule := _on_either_axis(objective, first[0], source, axis)) is not None:
        return _with_stated_counts(rule, first)
    rule = rule_of_graphs([observe(objective, batch, axis or 0) for batch in first])
    return replace(rule, axis=axis or 0)


def _accustomed(rule: Rule, observed: Observed) -> Rule:
    """The rule without the expectations that a batch has broken, to no effect on the laws."""
    terms = []
    for term, found in rule.covering(observed):
        if found:
            changed, out = term.changed_constants(found[0]), term.dissenters(observed, found[0])
            constants = {k: x for k, x in term.constants.items() if k not in changed}
            laws = tuple(law for law in term.laws if law not in out)
            term = replace(term, constants=constants, laws=laws)
        terms.append(term)
    return replace(rule, terms=tuple(terms))


def with_blanks_tried(objective: Objective, rule: Rule, observed: Observed) -> Rule:
    """Find whether a batch's one masked example counts, by running it twice as one batch."""
    if rule.whole or observed.examples != 1:
        return rule
    pairs = rule.covering(observed)
    untried = [x.counts_blank is None and x.is_in_doubt(observed, found) for x, found in pairs]
    if not any(untried):
        return rule
    counts = [1.0] * len(untried)
    with suppress_unless_out_of_memory(Exception):
        if can_take(observed.batch, rule.axis) and not left_whole(observed.batch, rule.axis):
            twice = take(observed.batch, torch.zeros(2, dtype=torch.int64, device="cpu"), rule.axis)
            counts = rule.counts(observe(objective, twice, rule.axis))
    terms = zip(rule.terms, untried, counts, strict=True)
    return replace(
        rule, terms=tuple(replace(x, counts_blank=n > 0) if new else x for x, new, n in terms)
    )


def revise(objective: Objective, rule: Rule, observed: Observed) -> Rule:
    """The rule after a closer look at a batch that has surprised it."""
    if rule.crosses_kink(observed):
        return Rule.mean_of_batches(NO_SUM)
    new = None
    for thorough in (False, True) if any(term.tested for term in rule.terms) else ():
        new = _by_trial(objective, observed.batch, rule.axis, thorough)
        new = new and _with_stated_counts(settled(new), [observed.batch])
        if new is None or not new.is_surprised(observed):
            break
    revised = settled(merged(rule, new or rule_of_graph(observed)))
    if revised.members(observed.readings)[1]:
        revised = settled(merged(revised, rule_of_graph(observed)))
    return revised if revised.whole else _accustomed(revised, observed)
