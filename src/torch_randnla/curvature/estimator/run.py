"""One estimate of the trace, from one pass over the data or a few."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from torch_randnla.autograd.model_state import seeded
from torch_randnla.core import counter
from torch_randnla.core.random import SignPool
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.differences import Differences
from torch_randnla.curvature.estimator.allocation import BatchRun, PassTarget
from torch_randnla.curvature.estimator.ledger import Ledger, TraceSums
from torch_randnla.curvature.estimator.report import column_groups, report, warn_short
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.estimator.sharded import ShardedTraceRun
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.passes import Build, DataLoss
from torch_randnla.curvature.results import TraceEstimate
from torch_randnla.curvature.split import HessianSplit

MAX_PROBES = 20_000  # Enough for 1% where a single probe is off by more than the whole trace.
_MAX_PASSES = 3  # A second pass knows the variance, so that a third is rare.

#: Is shown each batch's graph, so that other measurements need not build their own.
Observer = Callable[[HessianSplit], None]


class TraceRun:
    """With ``minimal_probes`` it does the least that gives an error bar."""

    def __init__(
        self, loss: DataLoss, seed: int, minimal_probes: bool, observe: Observer | None
    ) -> None:
        self.observe = observe
        self.loss, self.objective, self.minimal_probes = loss, loss.objective, minimal_probes
        self.rng = SignPool(counter.derive_key(seed, -1 - self.objective.group.rank))
        self.paths: dict[int, bool] = {}

    def _one_pass(self, budget: PassTarget | int) -> tuple[TraceSums, bool]:
        group, groups = self.objective.group, column_groups(tuple(self.objective.named))
        ledger, averages = Ledger(groups.shape[1]), self.loss.reduction.averages
        # A gradient has to pass through the loss's slope, which the split holds constant.
        split = not (self.minimal_probes or self.objective.third_order)

        def visit(index: int, batch: Any, build: Build) -> float:
            def sampler(part: Any) -> Sampler:
                local = build(part)
                if self.observe is not None and part is batch:
                    self.observe(local)
                return Sampler(local, split)

            run = BatchRun(batch, sampler, groups, self.rng)
            if isinstance(budget, PassTarget):
                run.refine(budget, index, ledger)
            else:
                for name, tally in run.tallies.items():
                    # The examples' scatter bounds the noise of second derivatives well enough.
                    enough = self.minimal_probes and name == "residual" and len(tally.counts) > 1
                    run.draw(name, 1 if enough else budget)
            if run.weight:
                size = run.weight if averages else run.examples
                ledger.record(run.tallies, run.exact, run.weight, size)
                ledger.note_paths(run.paths)
                ledger.examples += run.examples
            return run.weight

        scale, whole = self.loss.one_pass("trace", visit), ledger
        if group.size > 1:
            plain = copy.copy(ledger)
            plain.value = ledger.value.detach()
            whole = Ledger.joined(group.gather(plain))
            # DDP takes the mean of the ranks' gradients.
            whole.value = whole.value + group.size * (ledger.value - plain.value)
        self.paths = whole.paths
        return whole.summary(scale), whole.capped

    def with_probes(self, probes: int) -> TraceEstimate:
        return self._result(self._one_pass(probes)[0], True)

    def to_tolerance(self, rtol: float, atol: float, max_probes: int) -> TraceEstimate:
        batches, averages = self.loss.batches, self.loss.reduction.averages
        sources = self.objective.group.gather((batches.length, batches.once))
        lengths, once = zip(*sources, strict=True)
        share = batches.length / sum(lengths) if batches.length and None not in lengths else 1
        target = PassTarget(rtol, atol, max_probes, averages, batches.length, share)
        summary, capped = self._one_pass(target)
        for passes in range(1, _MAX_PASSES + 1):
            variance, allowed = float(summary.variance[-1]), summary.allowed(rtol, atol)
            if not 0 < allowed < variance or capped or any(once) or passes == _MAX_PASSES:
                break
            # The early batches misled the plan. Another pass makes up the difference.
            slack = 1 / (1 / 0.8 - allowed / variance)
            again, capped = self._one_pass(replace(target, slack=slack))
            summary = summary.blend(again, variance / (variance + slack * allowed))
        result = self._result(summary, variance <= allowed)
        if not result.converged:
            warn_short(result, rtol, max_probes)
        return result

    def _result(self, summary: TraceSums, converged: bool) -> TraceEstimate:
        names = {True: "per_example", False: "per_batch", None: "exact"}
        paths = {name: names[self.paths.get(k)] for k, name in enumerate(self.objective.named)}
        return report(self.objective, summary, paths, converged, self.loss.reduction.name)


@contextlib.contextmanager
def trace_run(
    objective: Objective,
    data: Any,
    curvature: str,
    reduction: str | None,
    seed: int,
    progress: bool | None,
    minimal_probes: bool = False,
    *,
    draw_seed: int | None = None,
    observe: Observer | None = None,
) -> Iterator[TraceRun | ShardedTraceRun]:
    """``draw_seed`` fixes the model's own draws and the data's order apart from the probes."""
    draw_seed = seed if draw_seed is None else draw_seed
    if objective.sharded:
        differences = Differences(objective, data, curvature, reduction, draw_seed)
        yield ShardedTraceRun(differences, seed, progress)
        return
    with objective.active(), seeded(draw_seed):
        with objective.group.agree():
            batches = Batches(data)
        loss = DataLoss(objective, batches, curvature, reduction, draw_seed, progress)
        yield TraceRun(loss, seed, minimal_probes, observe)
