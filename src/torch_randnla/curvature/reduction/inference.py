"""Inferring a term's law from its graphs on several batches, and joining bodies of evidence."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch_randnla.autograd.loss_weights import Factor, TermReading
from torch_randnla.curvature.reduction.counts import Observed, counts_nothing, proportional, same
from torch_randnla.curvature.reduction.rule import Law, Rule, TermRule, by_signature, pair_up

NO_SUM = "it is no sum over examples"
_UNREADABLE = "it does not end in a sum or a mean, and its batch cannot be cut to try it"
_AMBIGUOUS = "it is scaled by a number that may be a constant or a count of the batch"

_Seen = Sequence[tuple[TermReading, float | None]]


def constants_of(readings: Sequence[TermReading]) -> dict[int, float]:
    """The factors that are the same in all these readings, by position."""
    columns = zip(*([factor.divisor for factor in x.factors] for x in readings), strict=False)
    return {k: row[0] for k, row in enumerate(columns) if all(same(row[0], x) for x in row)}


def _is_size(number: float, reading: TermReading, examples: float | None) -> bool:
    sizes = (examples or 0, *reading.shape[:1], math.prod(reading.shape))
    return any(same(number, size) for size in sizes)


def _may_count(factor: Factor, reading: TermReading, examples: float | None) -> bool:
    """Whether a factor that changes with the batch is a count, and not a schedule's weight."""
    if factor.kind != "multiply":
        return factor.kind == "divide"
    return any(_is_size(x, reading, examples) for x in (factor.divisor, 1 / (factor.divisor or 1)))


def _of_constant_total(seen: _Seen, certain: bool) -> tuple[Law, str]:
    """The law of a sum whose factors have not changed, and why it is unsure, if it is."""
    factors = [(k, seen[0][0].factors[k]) for k in constants_of([x for x, _ in seen])]
    for k, (kind, divisor) in factors:
        counts = all(_is_size(divisor, *one) for one in seen) and kind != "mean"
        # A half is the usual constant of a sum of squares, and a multiplier of 1 is a weight.
        usual = divisor <= 2 and (kind == "multiply" or divisor != (seen[0][1] or 1))
        if divisor == 0 or (counts and not usual):
            return Law("mean", (k,)), ""
    for k, (kind, divisor) in factors:
        if kind == "divide" and divisor > 2 and same(divisor, round(divisor)) and not certain:
            return Law("mean", (k,)), _AMBIGUOUS
    return Law("sum"), ""


def _infer(seen: _Seen) -> tuple[tuple[Law, ...], str]:
    """The law that these readings of a term suggest, if any, and why it is unsure, if it is."""
    readings = [reading for reading, _ in seen]
    first, constants = readings[0], constants_of(readings)
    positions = range(min(len(reading.factors) for reading in readings))
    varied = [k for k in positions if k not in constants]
    by = tuple(k for k in varied if all(_may_count(x.factors[k], x, n) for x, n in seen))
    if all(reading.anchor is None for reading in readings):
        return (Law("once"),), ""
    if first.penalty:
        return (Law("spread", by) if by else Law("once"),), ""
    if first.form != "total":
        return (), NO_SUM if first.form == "curved" else _UNREADABLE
    # What stays the same while the number of examples changes does not count them.
    certain = len({examples for _, examples in seen}) > 1
    mean = -1 if first.mean is None else first.mean
    if mean in positions and (not certain or mean in varied or counts_nothing(first)):
        by = tuple(sorted({*by, mean}))
    if not by:
        law, unsure = _of_constant_total(seen, certain)
        return (law,), unsure
    counts = [math.prod(x.factors[k].divisor for k in by) for x in readings]
    if varied and len(by) > 1 and all(same(counts[0], count) for count in counts):
        return (Law("sum"),), ""
    # A mean times the number of examples is a sum.
    multipliers = [1 / x.divisor for x in first.factors if x.kind == "multiply" and x.divisor]
    undone = not varied and any(x > 1 and _is_size(x, *seen[0]) for x in multipliers)
    return (Law("mean", by),), _AMBIGUOUS if undone else ""


def inferred(seen: _Seen, repeated: bool = False) -> TermRule:
    """The rule of a term that could not be tried."""
    laws, unsure = _infer(seen)
    constants = constants_of([reading for reading, _ in seen])
    term = TermRule(seen[0][0], laws, repeated, False, tuple(seen), constants, unsure=unsure)
    counts = ((Observed((), n).measure(law.by, x), n) for law in laws for x, n in seen)
    return replace(term, per_example=1.0) if all(a == b for a, b in counts) else term


def _loop_over_examples(members: Sequence[TermReading], examples: float | None) -> bool:
    """Whether these terms are one for each example."""
    alike = len({(reading.anchor, len(reading.factors)) for reading in members}) == 1
    return alike and len(members) == examples and len(members) > 2


def _as_total(reading: TermReading, members: int) -> TermReading:
    """One of a loop's terms, as the sum of them all."""
    return replace(reading, form="total", mean=None, shape=(members,))


def rule_of_graph(observed: Observed) -> Rule:
    """What the graph of one batch suggests. Until it is `settled`, a term may have no law."""
    terms = []
    for positions in by_signature(observed.readings).values():
        members = [observed.readings[k] for k in positions]
        if _loop_over_examples(members, observed.examples):
            terms.append(inferred([(_as_total(members[0], len(members)), observed.examples)], True))
        else:
            terms += [inferred([(reading, observed.examples)]) for reading in members]
    return Rule(tuple(terms))


def _laws_of_both(old: TermRule, new: TermRule) -> tuple[Law, ...]:
    """The laws that fit two trials, without those that only batches of other shapes tell apart.

    No trial can choose between examples and tokens if all sequences of a batch are equally long.
    """
    laws = [law for law in old.laws if law in new.laws]
    counts = {law: [term.reference.get(law, 0.0) for term in (old, new)] for law in laws}
    return tuple(law for law in laws if proportional(counts[laws[0]], counts[law]))


def _merged_term(old: TermRule, new: TermRule) -> TermRule:
    repeated, seen = (
        old.repeated or new.repeated,
        (*old.seen, *(x for x in new.seen if x not in old.seen)),
    )
    if not (old.tested or new.tested):
        if repeated:
            seen = tuple((_as_total(x, int(n or 1)), n) for x, n in seen)
        return inferred(seen, repeated)
    best = new if new.tested else old
    laws = _laws_of_both(old, new) if old.tested and new.tested else ()
    both = old.constants.keys() & new.constants.keys()
    return replace(
        best,
        reading=old.reading,
        laws=laws or best.laws,
        repeated=repeated,
        constants={k: old.constants[k] for k in both if same(old.constants[k], new.constants[k])},
        counts_blank=old.counts_blank,
    )


def merged(old: Rule, new: Rule) -> Rule:
    """The rule that follows from the evidence for both."""
    if old.whole or new.whole:
        return old if old.problem or (old.whole and not new.problem) else new
    terms: list[TermRule | None] = list(old.terms)
    known = by_signature([term.reading for term in old.terms])
    for key, positions in by_signature([term.reading for term in new.terms]).items():
        slots, found = known.get(key, []), [new.terms[k] for k in positions]
        repeated = found[0].repeated or any(old.terms[k].repeated for k in slots)
        places = pair_up([old.terms[k].reading for k in slots], [term.reading for term in found])
        if repeated and len(slots) != len(found):
            # One of the two takes the terms together, and the other apart.
            terms, places = [None if k in slots else x for k, x in enumerate(terms)], []
            terms += found
        for term, place in zip(found, places, strict=False):
            if place is None:
                terms.append(term)
            else:
                terms[slots[place]] = _merged_term(old.terms[slots[place]], term)
    return Rule(
        tuple(term for term in terms if term is not None),
        axis=old.axis,
        cuttable=old.cuttable and new.cuttable,
        uneven=old.uneven or new.uneven,
    )


def settled(rule: Rule) -> Rule:
    """The rule itself if each term has a law, and otherwise the mean of the batches' losses."""
    lawless = next((term for term in rule.terms if not term.laws), None)
    if lawless is None and rule.doubt and len(rule.having("mean", "sum", "spread")) > 1:
        return Rule.mean_of_batches(rule.doubt)
    return rule if lawless is None else Rule.mean_of_batches(lawless.unsure or NO_SUM)


def rule_of_graphs(batches: Sequence[Observed]) -> Rule:
    """The rule that the graphs of some batches suggest."""
    rule = rule_of_graph(batches[0])
    for observed in batches[1:]:
        # A batch that is like an earlier one adds nothing.
        if not all(term.laws for term in rule.terms) or _is_new(rule, observed):
            rule = merged(rule, rule_of_graph(observed))
    return settled(rule)


def _is_new(rule: Rule, observed: Observed) -> bool:
    sizes = {examples for term in rule.terms for _, examples in term.seen}
    return rule.is_surprised(observed) or (len(sizes) == 1 and observed.examples not in sizes)
