"""A rule by which the terms of a loss add up over batches, and the weights that follow from it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from torch_randnla.autograd.loss_weights import TermReading
from torch_randnla.curvature.reduction.counts import (
    BATCHES,
    EXAMPLES,
    Count,
    Observed,
    in_graph,
    proportional,
    same,
)


class Law(NamedTuple):
    """How a term T of all the data follows from the terms T_b of the batches, with counts c_b.

    | kind | T |
    |---|---|
    | "mean" | Σ c_b T_b / Σ c_b |
    | "sum" | Σ T_b |
    | "once" | any T_b, as for a penalty |
    | "spread" | any c_b T_b / Σ c_b, as for a penalty that is divided by the examples |
    """

    kind: Literal["mean", "sum", "once", "spread"]
    by: Count = EXAMPLES


#: The operation that made a term, and whether the term is a penalty.
Signature = tuple[str, bool]


def signature(reading: TermReading) -> Signature:
    return reading.name, reading.penalty


@dataclass(frozen=True)
class TermRule:
    """What is known of one term, or of all the terms with one signature.

    Attributes:
        reading: The term as it was first seen.
        laws: Those that fit all the evidence. The first is used. Empty if none fits.
        repeated: Whether it stands for any number of terms, as a loop over examples makes.
        tested: Whether the laws come from a trial. If not, they were inferred from ``seen``.
        seen: Each reading so far, with its batch's examples.
        constants: The factors that have not been seen to change, by position.
        reference: Each law's count on one batch, to tell when they stop agreeing.
        per_example: The count of each example, if that was the same for all.
        counts_blank: Whether an example counts although a mask leaves it out; None if not tried.
        unsure: Why the first law is only a default; empty if it is not.
    """

    reading: TermReading
    laws: tuple[Law, ...]
    repeated: bool = False
    tested: bool = False
    seen: tuple[tuple[TermReading, float | None], ...] = ()
    constants: dict[int, float] = field(default_factory=dict)
    reference: dict[Law, float] = field(default_factory=dict)
    per_example: float | None = None
    counts_blank: bool | None = None
    unsure: str = ""

    def count(self, observed: Observed, members: Sequence[TermReading]) -> float:
        """The count of a batch in which these terms stand for this one."""
        by = self.laws[0].by
        # A masked mean that is skipped where the mask is empty still averages over everyone.
        skipped = not members and self.reading.masked and by == (self.reading.mean,)
        if skipped and self.per_example and observed.examples:
            return self.per_example * observed.examples
        if self.is_in_doubt(observed, members) and self.counts_blank is not False:
            return 1.0
        return observed.measure(by, members[0] if members else None)

    def is_in_doubt(self, observed: Observed, members: Sequence[TermReading]) -> bool:
        """Whether a divisor of 1 may count a batch's one masked example, or be a clamped 0."""
        lone = bool(members and members[0].empty and observed.examples == self.per_example == 1)
        return lone and in_graph(self.laws[0].by)

    def changed_constants(self, reading: TermReading) -> list[int]:
        now = dict(enumerate(factor.divisor for factor in reading.factors))
        return [k for k, value in self.constants.items() if not same(value, now.get(k, math.nan))]

    def dissenters(self, observed: Observed, reading: TermReading) -> list[Law]:
        """The other laws that would give this batch another weight than the first does."""
        rivals = [law for law in self.laws if law in self.reference]
        if len(rivals) < 2:
            return []
        first, *others = [(observed.measure(x.by, reading), self.reference[x]) for x in rivals]
        agree = (proportional(*zip(first, other, strict=True)) for other in others)
        return [law for law, agrees in zip(rivals[1:], agree, strict=True) if not agrees]

    def is_surprised(self, observed: Observed, members: Sequence[TermReading]) -> bool:
        """Whether a batch shows something that the evidence so far did not."""
        if not members or not self.laws:
            return False
        # A divisor of 1 may have been a clamped count all along, if there was nothing to count.
        if self.seen and all(reading.empty for reading, _ in self.seen) and not members[0].empty:
            return True
        counts = [observed.measure(self.laws[0].by, reading) for reading in members]
        if not all(same(counts[0], count) for count in counts):
            return True
        return bool(self.changed_constants(members[0]) or self.dissenters(observed, members[0]))


def pair_up(known: Sequence[TermReading], found: Sequence[TermReading]) -> list[int | None]:
    """For each term found, its position among the known ones of the same signature.

    They come in the same order. If some are missing, their nearest parameters tell which.
    """
    if len(known) == len(found):
        return list(range(len(found)))
    free, places = list(range(len(known))), []
    for reading in found:
        alike = [k for k in free if reading.anchor in (None, known[k].anchor)]
        place = next(iter(alike or (free if len(found) < len(known) else ())), None)
        free = [k for k in free if k != place]
        places.append(place)
    return places


def by_signature(readings: Sequence[TermReading]) -> dict[Signature, list[int]]:
    """The positions of the terms with each signature. Terms times zero are as good as absent."""
    groups = defaultdict(list)
    for k, reading in enumerate(readings):
        if all(factor.divisor < math.inf for factor in reading.factors):
            groups[signature(reading)].append(k)
    return dict(groups)


class Totals(NamedTuple):
    """The sums over all batches of each term's count, and of the examples."""

    counts: Sequence[float]
    examples: float


@dataclass(frozen=True)
class Rule:
    """How a loss adds up.

    Attributes:
        terms: A rule for each of its terms.
        whole: Whether the first of those holds for the whole loss, whatever its terms are.
        axis: The axis of a batch along which the examples lie.
        cuttable: Whether a trial showed that parts of a batch add up to it.
        uneven: Whether the counts of its means are known not to be proportional.
        problem: Why no rule could be established; empty if one was.
    """

    terms: tuple[TermRule, ...]
    whole: bool = False
    axis: int = 0
    cuttable: bool = False
    uneven: bool = False
    problem: str = ""

    @classmethod
    def of_whole_loss(cls, law: Law, axis: int = 0, problem: str = "") -> "Rule":
        term = TermRule(TermReading("", False, None), (law,), repeated=True)
        return cls((term,), whole=True, axis=axis, problem=problem)

    @classmethod
    def mean_of_batches(cls, problem: str) -> "Rule":
        """What training minimizes, for a loss that has no other rule."""
        return cls.of_whole_loss(Law("mean", BATCHES), problem=problem)

    def having(self, *kinds: str) -> list[int]:
        return [k for k, term in enumerate(self.terms) if term.laws[0].kind in kinds]

    @property
    def averages(self) -> bool:
        return not self.having("sum")

    @property
    def needs_counts(self) -> bool:
        """Whether no batch can be weighed before the counts of all are known."""
        mixes = bool(self.having("sum") and self.having("mean"))
        return self.uneven or mixes or bool(self.having("spread"))

    @property
    def doubt(self) -> str:
        """Why this rule is a default and not an established one; empty if it is established."""
        return self.problem or next((term.unsure for term in self.terms if term.unsure), "")

    @property
    def name(self) -> str:
        if self.doubt:
            return "mean of batches"
        if self.having("mean") and (
            self.having("sum") or (self.uneven and self.having("mean")[1:])
        ):
            return "mixed"
        return "mean" if self.averages else "sum"

    def members(self, readings: Sequence[TermReading]) -> tuple[list[list[int]], bool]:
        """The positions of the terms that each rule covers, and whether some term has no rule."""
        if self.whole:
            return [list(range(len(readings)))], False
        members: list[list[int]] = [[] for _ in self.terms]
        known, unknown = by_signature([term.reading for term in self.terms]), False
        for key, found in by_signature(readings).items():
            slots = known.get(key, [])
            if slots and self.terms[slots[0]].repeated:
                members[slots[0]] = found
                continue
            places = pair_up([self.terms[k].reading for k in slots], [readings[k] for k in found])
            for k, place in zip(found, places, strict=True):
                if place is None:
                    unknown = True
                else:
                    members[slots[place]].append(k)
        return members, unknown

    def covering(self, observed: Observed) -> list[tuple[TermRule, list[TermReading]]]:
        members, _ = self.members(observed.readings)
        readings = ([observed.readings[k] for k in found] for found in members)
        return list(zip(self.terms, readings, strict=True))

    def crosses_kink(self, observed: Observed) -> bool:
        """Whether a batch is on another side of a kink than the first was."""
        pairs = self.covering(observed)
        return any(
            found and found[0].slopes != term.reading.slopes
            for term, found in pairs
            if not term.repeated
        )

    def is_surprised(self, observed: Observed) -> bool:
        if self.whole:
            return False
        surprised = (term.is_surprised(observed, found) for term, found in self.covering(observed))
        return self.members(observed.readings)[1] or any(surprised) or self.crosses_kink(observed)

    def counts(self, observed: Observed) -> list[float]:
        """Each term's count on a batch."""
        return [term.count(observed, found) for term, found in self.covering(observed)]

    def parts(self, observed: Observed, totals: Totals) -> list[float]:
        """The factor of each term of a batch in the loss of all the data."""
        share = observed.measure(EXAMPLES, None) / (totals.examples or 1)
        factors = [share if self.averages else 1.0] * len(observed.readings)
        members, counts = self.members(observed.readings)[0], self.counts(observed)
        for term, found, count, total in zip(
            self.terms, members, counts, totals.counts, strict=True
        ):
            ratio = count / total if total else 0.0
            by_kind = {"mean": ratio, "sum": 1.0, "once": share, "spread": share * ratio}
            for k in found:
                factors[k] = by_kind[term.laws[0].kind]
        return factors

    def weighs_like(self, other: "Rule") -> bool:
        """Whether batches that were weighed by one need not be weighed again by the other."""
        mine, theirs = (
            [rule.axis, *((signature(term.reading), term.laws[0]) for term in rule.terms)]
            for rule in (self, other)
        )
        return mine == theirs
