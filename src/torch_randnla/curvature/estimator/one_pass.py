"""One pass of the trace over the data, or over as much of them as a sample or a deadline takes."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torch_randnla.core.random import Stream
from torch_randnla.curvature.estimator import population
from torch_randnla.curvature.estimator.allocation import PassTarget
from torch_randnla.curvature.estimator.batch_run import BatchRun
from torch_randnla.curvature.estimator.cutting import cut, is_worth_halving
from torch_randnla.curvature.estimator.ledger import Ledger, PartKey, TraceSums
from torch_randnla.curvature.estimator.pace import Pace
from torch_randnla.curvature.estimator.prober import Experience
from torch_randnla.curvature.estimator.refinement import Refinement
from torch_randnla.curvature.estimator.report import column_groups
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.estimator.tally import last
from torch_randnla.curvature.examples import take
from torch_randnla.curvature.passes import Build, DataLoss
from torch_randnla.curvature.sampling import total_examples
from torch_randnla.curvature.split import HessianSplit

#: Is shown each batch's graph, so that other measurements need not build their own.
Observer = Callable[[HessianSplit], None]


@dataclass
class Method:
    """What the passes of one call share.

    Attributes:
        minimal: Whether to use as few kinds of probe as the Hessian allows.
        population: Whether the data are a sample of the distribution whose trace is wanted.
        split: Whether the Gauss-Newton part has probes of its own; None until a batch has chosen.
        halved: Whether batches are cut in two to save memory; None until the first has been seen.
    """

    rng: Stream
    pace: Pace
    minimal: bool
    population: bool
    observe: Observer | None
    split: bool | None = None
    halved: bool | None = None
    experience: dict[PartKey, Experience] = field(default_factory=dict)


class TracePass:
    """``budget`` is the accuracy to reach, or the number of probes for each part of each batch.

    Attributes:
        ledger: This rank's totals during the pass, and those of all ranks after it.
        complete: Whether all the data were read.
    """

    def __init__(self, loss: DataLoss, budget: PassTarget | int, method: Method) -> None:
        self.loss, self.budget, self.method, self.pace = loss, budget, method, method.pace
        self.groups = column_groups(tuple(loss.objective.named))
        self.ledger, self.complete = Ledger(self.groups.shape[1]), True
        self._averages = loss.reduction.averages
        self._total = total_examples(loss.batches, loss.reduction.axis)
        self._batches_read, self._examples_read, self._parts_read = 0.0, 0, 0

    def _sampler_of(self, batch: Any, build: Build, variant: int) -> Callable[..., Sampler]:
        def sampler(examples: Tensor | None, split: bool | None, draws: int = 0) -> Sampler:
            part = batch if examples is None else take(batch, examples, self.loss.reduction.axis)
            local = build(part, variant=variant + (draws << 32))
            if self.method.observe and examples is None and not (variant or draws):
                self.method.observe(local)
            to_tolerance = isinstance(self.budget, PassTarget)
            return Sampler(local, split, apart=to_tolerance, minimal=self.method.minimal)

        return sampler

    def _probe(self, batch: Any, build: Build, variant: int, batches: int | None) -> float | None:
        """Probe a batch or a part of one, of which the pass has so many.

        Returns its weight, or None if it turns out to need halving first.
        """
        method, index, examples = self.method, self._parts_read, self.loss.reduction.examples(batch)
        self.pace.begin_batch(index, 1 if method.population else batches)
        sampler = self._sampler_of(batch, build, variant)
        run = BatchRun(
            sampler, examples, method.split, self.groups, method.rng, self.pace, method.experience
        )
        if method.halved is None and run.sampler is not None:
            may = run.sampler.sweeps and not (variant or method.minimal or method.observe)
            method.halved = may and is_worth_halving(self.loss, batch, run.sampler.parts[0].graph)
            if method.halved:
                return None
        if isinstance(self.budget, int):
            for key in run.tallies:
                run.draw(key, self.budget)
        elif method.population:
            target = replace(self.budget, averages=self._averages, batches=batches)
            redraw = functools.partial(sampler, None, run.split)
            population.probe_sample(run, target, index, self.ledger, redraw)
        else:
            target = replace(self.budget, averages=self._averages, batches=batches)
            run.begin(self.ledger)
            Refinement(run, target, index, self.ledger).finish(chooses=method.split is None)
        if variant and examples == 1:
            # A part of one example has probes of its own, whatever its graph shows.
            run.obstacles = dict.fromkeys(run.obstacles)
        if run.tallies and method.split is None:
            method.split = run.split
        self.ledger = run.recorded_in(self.ledger, self._averages)
        self._parts_read, self._examples_read = index + 1, self._examples_read + examples
        return run.weight

    def _visit_parts(self, batch: Any, build: Build) -> float:
        length, weight = self.loss.batches.length, 0.0
        parts = cut(
            self.loss,
            batch,
            bool(self.method.halved),
            self.method.rng if self.method.population else None,
        )
        for number, examples in enumerate(parts):
            if number and self._stops():
                break
            whole, expected = examples is None, self._expected(length, len(parts))
            part = batch if examples is None else take(batch, examples, self.loss.reduction.axis)
            if (found := self._probe(part, build, 0 if whole else number + 1, expected)) is None:
                return self._visit_parts(batch, build)
            weight += found
            self._batches_read += 1 / len(parts)
            self._show()
        return weight

    def _expected(self, length: int | None, parts: int) -> int | None:
        """The number of parts in the pass, if the remaining batches have so many each."""
        return length and self._parts_read + max(1, round((length - self._batches_read) * parts))

    def _visit(self, index: int, batch: Any, build: Build) -> float:
        visit = functools.partial(self._visit_parts, batch, build)
        weight = None if index else self.loss.objective.unless_checkpointed(visit)
        return visit() if weight is None else weight

    def _share_read(self) -> float | None:
        if self._total:
            return min(self._examples_read / self._total, 1.0)
        length = self.loss.batches.length
        return min(round(self._batches_read / length, 9), 1.0) if length else None

    def _so_far(self) -> TraceSums | None:
        """This rank's estimate for all its data, or for the population."""
        ledger, read = self.ledger, self._share_read()
        if not ledger.weight or not (self._averages or read):
            return None
        scale = 1 / ledger.weight if self._averages else 1 / (read or 1)
        return ledger.extrapolated(scale, 0.0 if self.method.population else read or 0.0)

    def _show(self) -> None:
        if not self.pace.is_shown or (summary := self._so_far()) is None:
            return
        share, variance = self._share_read() or 0.0, last(summary.variance)
        if self.method.population and isinstance(self.budget, PassTarget) and variance:
            share = max(share, summary.allowed(self.budget.rtol, self.budget.atol) / variance)
        self.pace.show(share, last(summary.value.detach()), variance**0.5)

    def _stops(self) -> bool:
        if self._share_read() == 1 or not self.ledger.weight:
            return False
        if self.method.population and isinstance(self.budget, PassTarget):
            target, summary = replace(self.budget, averages=self._averages), self._so_far()
            self.ledger.capped |= self.ledger.probes >= target.max_probes
            enough = summary is not None and population.is_enough(self.ledger, summary, target)
            self.complete &= not (enough or (self.ledger.capped and summary is not None))
        # An error bar for the unread data needs two units of those that were read.
        self.complete &= not (self.ledger.by_example.units > 1 and self.pace.is_over())
        return not self.complete

    def run(self) -> TraceSums:
        group = self.loss.objective.group
        with self.pace.showing():
            scale = self.loss.one_pass("trace", self._visit, stop=self._stops)
        own, plain = self.ledger, self.ledger.detached()
        read = 1.0 if self.complete else self._share_read()
        found = group.gather((plain, read, self.pace.expired))
        ledgers, shares, expired = zip(*found, strict=True)
        self.pace.expired, self.complete = any(expired), all(share == 1 for share in shares)
        if group.size > 1:
            self.ledger = Ledger.joined(ledgers)
            # DDP takes the mean of the ranks' gradients.
            self.ledger.value = self.ledger.value + group.size * (own.value - plain.value)
        if self.complete and not self.method.population:
            return self.ledger.summary(scale)
        if None in shares:
            # Of a sum over an unknown number of batches, only the part that was read is known.
            summary = self.ledger.extrapolated(scale)
            return (
                summary
                if self._averages
                else replace(summary, variance=summary.variance + math.inf)
            )
        sizes = [ledger.by_example.m for ledger in ledgers]
        read = sum(sizes) / sum(size / share for size, share in zip(sizes, shares, strict=True))
        scale = scale if self._averages else scale / read
        return self.ledger.extrapolated(scale, 0.0 if self.method.population else read)
