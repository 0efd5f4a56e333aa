"""Establishing a rule from behaviour: some examples together, against their two parts.

If a term is a mean with counts c, its gradients satisfy (c₁ + c₂) g = c₁ g₁ + c₂ g₂, and if it is a
sum, g = g₁ + g₂. These are equations between long vectors, which no other term meets by chance.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Term, backward, filled
from torch_randnla.autograd.loss_weights import TermReading, read_terms
from torch_randnla.curvature.examples import count_along, take
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction.counts import (
    EXAMPLES,
    Count,
    Observed,
    counts_nothing,
    in_graph,
    proportional,
    statistics_of,
)
from torch_randnla.curvature.reduction.draws import SharedDraws
from torch_randnla.curvature.reduction.inference import NO_SUM, constants_of, inferred
from torch_randnla.curvature.reduction.rule import (
    Law,
    Rule,
    Signature,
    TermRule,
    by_signature,
    pair_up,
)

_BUCKETS = 509  # A gradient is folded to this length, which as a prime divides no usual width.
_MOST_APART = 8  # More terms of one kind are first tried together, in one backward pass.
_MOST_FACTORS = 6  # Every subset of a term's factors is tried, and a real loss has two or three.
#: The residuals that rounding explains, for a law that only the gradients support and for one that
#: the graph shows too. In float32, rounding flips a few ReLUs, and half types keep three digits.
_TOLERANCES = {torch.float64: (1e-4, 1e-3), torch.float32: (2e-3, 2e-2)}
_HALF_TOLERANCES = (2e-2, 6e-2)
_CLEAR_LEAD = 10  # A law is out if another's residual is this many times smaller.
_GUARD = 1e-5  # About the most that is added to a count so that it is never zero.
_ONE_EXAMPLE = "its batches have one example each, and its graph does not show a mean"


def _folded(gradient: Tensor) -> Tensor:
    """A short linear image of a gradient, so that a trial holds no whole ones."""
    flat = gradient.to_dense().flatten()
    cut = len(flat) - len(flat) % _BUCKETS
    folded = flat[:cut].view(-1, _BUCKETS).sum(0)
    folded[: len(flat) - cut] += flat[cut:]
    return folded


class _Run:
    """One forward pass on some examples, and the gradients of its terms as they are asked for."""

    def __init__(
        self, objective: Objective, batch: Any, axis: int, draws: SharedDraws, **how: Any
    ) -> None:
        with draws:
            loss = objective.evaluate(batch, **how).loss
        self.params, self.dtype = objective.params, loss.dtype
        self.terms, readings = read_terms(loss, self.params)
        self.observed = Observed(readings, count_along(batch, axis), batch)
        self.groups = by_signature(readings)

    def gradient(self, positions: Sequence[int]) -> Tensor:
        """The folded gradient of the sum of some terms."""
        readings = self.observed.readings
        terms: list[Term] = [self.terms[k] for k in positions if not counts_nothing(readings[k])]
        with torch.no_grad():
            found = backward([x.edge for x in terms], [filled(*x) for x in terms], self.params)
            # Each parameter starts at another bucket, or all the short ones would share a few.
            parts = [_folded(g).roll(97 * k) for k, g in enumerate(found) if g is not None]
            if not parts:
                return torch.zeros(_BUCKETS, dtype=torch.float64, device="cpu")
            return torch.stack([x.to(parts[0].device) for x in parts]).cpu().double().sum(0)


def _residual(whole: Tensor, *parts: Tensor) -> float:
    size = max(float(whole.norm()), sum(float(part.norm()) for part in parts))
    return float((whole - sum(parts)).norm()) / size if size else math.inf


def _misfit(law: Law, gradients: Sequence[Tensor], counts: Sequence[float]) -> float:
    """How far the gradients of the whole and its two parts are from obeying a law."""
    (whole, *parts), (total, *sizes) = gradients, counts
    if law.kind == "sum":
        return _residual(whole, *parts)
    if law.kind == "once":
        return max(_residual(whole, part) for part in parts)
    if not 0 < total < math.inf or not all(0 <= size < math.inf for size in sizes):
        return math.inf
    weighted = [part * (size / total) for part, size in zip(parts, sizes, strict=True)]
    if law.kind == "mean":
        misfit = _residual(whole, *weighted)
    else:
        misfit = max(_residual(whole, part) for part in weighted)
    return max(misfit, abs(sum(sizes) / total - 1))


def _graph_counts(readings: Sequence[TermReading | None]) -> list[Count]:
    """The products of factors that could be a term's count, the shortest first."""
    present = [reading for reading in readings if reading is not None]
    positions = range(min(len(reading.factors) for reading in present))
    # A count can stay the same if one part has nothing to count.
    lopsided = len(present) < len(readings) or any(reading.empty for reading in present)
    constants = {} if lopsided else constants_of(present)
    varied = [k for k in positions if k not in constants][:_MOST_FACTORS]
    return [x for n in range(len(varied)) for x in itertools.combinations(varied, n + 1)]


class Trial:
    """Some examples of a batch, run together and as two parts.

    Attributes:
        normalizes: Whether the model takes statistics of its batch, which the trial switched off.
        void: Whether draws that could not be shared kept `rule` from testing some term.
    """

    def __init__(
        self, objective: Objective, batch: Any, axis: int, parts: Sequence[Tensor], eval_mode: bool
    ) -> None:
        self.axis, self._draws = axis, SharedDraws()
        self._start = functools.partial(_Run, objective, axis=axis, eval_mode=eval_mode)
        examples = torch.cat(list(parts))
        self._identical = len(examples.unique()) == 1
        self.runs = [self._start(take(batch, examples, axis), draws=self._draws, seed=0)]
        shared = [SharedDraws(self._draws, "first"), SharedDraws(self._draws, "last")]
        for part, draws in zip(parts, shared, strict=True):
            self.runs.append(self._start(take(batch, part, axis), draws=draws, seed=0))
        self._complete = all(draws.complete for draws in shared)
        self.normalizes = self._draws.normalizes
        dtypes = {self.runs[0].dtype, *(p.dtype for p in objective.params)}
        self._tolerances = max(_TOLERANCES.get(dtype, _HALF_TOLERANCES) for dtype in dtypes)
        self._noise = 100 * max(torch.finfo(dtype).eps for dtype in dtypes)
        self._shares: list[list[float]] = []
        self.void = False

    @functools.cached_property
    def _repeats(self) -> bool:
        """Whether all the draws were shared. If not, no law can be expected to fit."""
        if not self._complete:
            return False
        first = self.runs[0]
        again = self._start(first.observed.batch, draws=SharedDraws(self._draws), seed=1)
        gradients = (run.gradient(range(len(run.terms))) for run in (first, again))
        return _residual(*gradients) <= self._tolerances[0]

    @functools.cached_property
    def _size(self) -> float:
        return float(self.runs[0].gradient(range(len(self.runs[0].terms))).norm())

    def _counts(self, by: Count, readings: Sequence[TermReading | None]) -> list[float]:
        return [run.observed.measure(by, x) for run, x in zip(self.runs, readings, strict=True)]

    def _fitting(
        self, gradients: Sequence[Tensor], readings: Sequence[TermReading | None], curved: bool
    ) -> list[Law]:
        """The laws that fit, in order of preference."""
        counts = _graph_counts(readings)
        shown = [*(Law("mean", by) for by in counts), Law("once"), Law("sum")]
        shown += [Law("spread", by) for by in counts]
        hidden: list[Count] = (
            [] if curved else [EXAMPLES, *statistics_of(self.runs[0].observed.batch)]
        )
        misfits = {}
        for law in [*shown, *(Law("mean", by) for by in hidden)]:
            misfit = _misfit(law, gradients, self._counts(law.by, readings))
            if misfit <= self._tolerances[law in shown and law.kind != "once"]:
                misfits[law] = misfit
        limit = _CLEAR_LEAD * max(min(misfits.values(), default=0), _GUARD) + self._noise
        return [law for law, misfit in misfits.items() if misfit <= limit]

    def _judge(self, positions: Sequence[Sequence[int]], repeated: bool) -> TermRule:
        """The rule of a term, given its positions among the terms of each run."""
        pairs = list(zip(self.runs, positions, strict=True))
        readings = [run.observed.readings[at[0]] if at else None for run, at in pairs]
        seen = [(x, run.observed.examples) for x, run in zip(readings, self.runs, strict=True) if x]
        first, gradients = seen[0][0], [run.gradient(at) for run, at in pairs]
        size = sum(float(g.norm()) for g in gradients)
        if not 0 < size < math.inf:
            return inferred(seen, repeated)
        laws = self._fitting(gradients, readings, first.form == "curved" and not repeated)
        if not laws:
            negligible = size < self._noise * self._size
            if negligible or not self._repeats:
                self.void |= not negligible
                return inferred(seen, repeated)
            return TermRule(first, (), repeated, tested=True, unsure=NO_SUM)
        unsure = ""
        if laws[0].kind == "once" and self._identical and not first.penalty:
            laws, unsure = [Law("mean")], NO_SUM if first.form == "curved" else _ONE_EXAMPLE
        laws = _rivals(laws, first)
        counts = self._counts(laws[0].by, readings)
        examples = self._counts(EXAMPLES, readings)
        if laws[0].kind == "mean":
            self._shares.append(counts)
        constants = constants_of([reading for reading, _ in seen])
        return TermRule(
            first,
            tuple(laws),
            repeated,
            tested=True,
            # The length of another axis than the examples' may change freely.
            constants={k: x for k, x in constants.items() if first.factors[k].kind != "mean"},
            reference={x: self._counts(x.by, readings)[0] for x in laws if x.kind == "mean"},
            per_example=counts[0] / examples[0] if proportional(counts, examples) else None,
            unsure=unsure,
        )

    def _apart(self, groups: Sequence[Sequence[int]]) -> list[TermRule]:
        """A rule for each of the terms with one signature."""
        pairs = zip(self.runs, groups, strict=True)
        readings = [[run.observed.readings[k] for k in group] for run, group in pairs]
        known = max(readings, key=len)
        places = [pair_up(known, found) for found in readings]
        rules = []
        for place in range(len(known)):
            positions = [
                [k for k, at in zip(group, found, strict=True) if at == place]
                for group, found in zip(groups, places, strict=True)
            ]
            rules.append(self._judge(positions, repeated=False))
            if not rules[-1].laws and rules[-1].tested:
                break
        return rules

    def _scaled_alike(self, groups: Sequence[Sequence[int]]) -> bool:
        """Whether the terms' factors change alike, so that none hides another's law."""
        if len(set(map(len, groups))) > 1:
            return True
        changes = set()
        for positions in zip(*groups, strict=True):
            readings = [x.observed.readings[k] for x, k in zip(self.runs, positions, strict=True)]
            changes.add(tuple(tuple(self._counts(by, readings)) for by in _graph_counts(readings)))
        return len(changes) == 1

    def _of_signature(self, key: Signature) -> list[TermRule]:
        groups = [run.groups.get(key, []) for run in self.runs]
        whole, *parts = map(len, groups)
        ways = [lambda: self._apart(groups), lambda: [self._judge(groups, repeated=True)]]
        if max(whole, *parts) == 1:
            return ways[0]()
        # A loop over the examples makes as many terms in the whole as in both parts.
        loops = (
            whole == sum(parts) and all(parts) and whole >= (self.runs[0].observed.examples or 0)
        )
        if loops or ((key[1] or whole > _MOST_APART) and self._scaled_alike(groups)):
            ways.reverse()
        before = len(self._shares)
        for way in ways:
            del self._shares[before:]
            rules = way()
            if all(term.laws for term in rules):
                break
        return rules

    def rule(self) -> Rule:
        """What the trial shows. A term that fits no law has none."""
        keys = dict.fromkeys(key for run in self.runs for key in run.groups)
        terms = tuple(term for key in keys for term in self._of_signature(key))
        uneven = not all(proportional(self._shares[0], counts) for counts in self._shares)
        tested = all(term.tested or term.laws == (Law("once"),) for term in terms)
        rule = Rule(terms, axis=self.axis, uneven=uneven)
        return replace(rule, cuttable=tested and not self.normalizes)


def _rivals(laws: Sequence[Law], reading: TermReading) -> list[Law]:
    """The first of the laws that fit, and those that a later batch could prove right instead."""
    first, *others = laws
    if first.kind == "once":
        return [first]
    # A count that the graph shows is all there is, unless it acts on weights that hide another.
    complete = in_graph(first.by) and not reading.masked
    kept = [x for x in others if x.kind == "sum" or in_graph(x.by) or not complete]
    return [first, *(x for x in kept if x.kind != "once")]
