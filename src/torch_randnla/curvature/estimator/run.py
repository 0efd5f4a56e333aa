"""One estimate of the trace, from one pass over the data or a few."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torch_randnla.autograd.model_state import seeded
from torch_randnla.core import counter
from torch_randnla.core.random import SignPool
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.differences import Differences
from torch_randnla.curvature.estimator.allocation import PassTarget
from torch_randnla.curvature.estimator.ledger import TraceSums
from torch_randnla.curvature.estimator.one_pass import Method, Observer, TracePass
from torch_randnla.curvature.estimator.pace import Pace
from torch_randnla.curvature.estimator.population import LEAST_BATCHES
from torch_randnla.curvature.estimator.report import report, warn_late, warn_of_few_data, warn_short
from torch_randnla.curvature.estimator.sharded import ShardedTraceRun
from torch_randnla.curvature.estimator.tally import last
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.passes import DataLoss
from torch_randnla.curvature.reduction import RuleCache
from torch_randnla.curvature.results import TraceEstimate
from torch_randnla.curvature.sampling import shuffle

MAX_PROBES = 20_000  # Enough for 1% where a single probe is off by more than the whole trace.
_MAX_PASSES = 3  # A second pass knows the variance, so that a third is rare.


class TraceRun:
    """The passes of one call, and the result that they give."""

    def __init__(self, loss: DataLoss, method: Method) -> None:
        self.loss, self.objective, self.method = loss, loss.objective, method

    def _one_pass(self, budget: PassTarget | int) -> TraceSums:
        def work() -> TraceSums:
            self._last = TracePass(self.loss, budget, self.method)
            return self._last.run()

        return self.loss.settled(work)

    def with_probes(self, probes: int) -> TraceEstimate:
        result = self._result(self._one_pass(probes), self._last.complete)
        if not result.converged:
            warn_late(result, self.method.pace, complete=False)
        return result

    def _passes(self, target: PassTarget, rereadable: bool) -> TraceSums:
        summary = self._one_pass(target)
        for _ in range(1, 1 if self.method.population or not rereadable else _MAX_PASSES):
            variance, allowed = last(summary.variance), summary.allowed(target.rtol, target.atol)
            if not 0 < allowed < variance or self._last.ledger.capped or self.method.pace.expired:
                break
            # The early batches misled the plan. Another pass makes up the difference.
            slack = 1 / (1 / 0.8 - allowed / variance)
            first, again = self._last, self._one_pass(replace(target, slack=slack))
            share = variance / (variance + slack * allowed)
            if self.method.pace.expired:
                # A pass that was cut short has missed its aim, and counts by its own variance.
                share, self._last = variance / (variance + last(again.variance)), first
            summary = summary.blend(again, share) if share else summary
        return summary

    def to_tolerance(self, rtol: float, atol: float, max_probes: int) -> TraceEstimate:
        batches, method = self.loss.batches, self.method
        sources = self.objective.group.gather((batches.length, batches.once))
        lengths, once = zip(*sources, strict=True)
        share = batches.length / sum(lengths) if batches.length and None not in lengths else 1
        target = PassTarget(rtol, atol, max_probes, True, batches.length, share)
        summary = self._passes(target, not any(once))
        result = self._result(summary, last(summary.variance) <= summary.allowed(rtol, atol))
        if result.converged:
            return result
        if method.pace.expired:
            warn_late(result, method.pace, self._last.complete or method.population)
        elif method.population and self._last.complete:
            warn_of_few_data(result, rtol)
        else:
            warn_short(result, rtol, max_probes)
        return result

    def _result(self, summary: TraceSums, converged: bool) -> TraceEstimate:
        obstacles, names = self._last.ledger.obstacles, list(self.objective.named)
        slow = {names[k]: op for k, op in sorted(obstacles.items()) if op}
        paths = dict.fromkeys(names, "exact")
        paths |= {names[k]: "per_batch" if op else "per_example" for k, op in obstacles.items()}
        return report(self.objective, summary, converged, self.loss.reduction.name, paths, slow)


@contextlib.contextmanager
def trace_run(
    objective: Objective,
    data: Any,
    curvature: str,
    reduction: str | RuleCache | None,
    seed: int,
    progress: bool | None,
    minimal_probes: bool = False,
    *,
    draw_seed: int | None = None,
    observe: Observer | None = None,
    population: bool = False,
    pace: Pace | None = None,
) -> Iterator[TraceRun | ShardedTraceRun]:
    """The context in which a trace is estimated.

    Args:
        minimal_probes: Use one kind of probe for the whole Hessian, which is the least work.
        draw_seed: Fixes the model's own draws and the data's order apart from the probes.
    """
    draw_seed, pace = seed if draw_seed is None else draw_seed, pace or Pace(progress)
    if objective.sharded:
        differences = Differences(objective, data, curvature, reduction, draw_seed)
        yield ShardedTraceRun(differences, seed, pace, population)
        return
    with objective.active(), seeded(draw_seed):
        with objective.group.agree():
            batches = Batches(data)
            if population:
                shuffle(batches, draw_seed)
        sample = LEAST_BATCHES**2 if population else None
        loss = DataLoss(objective, batches, curvature, reduction, draw_seed, False, sample)
        rng = SignPool(counter.derive_key(seed, -1 - objective.group.rank))
        yield TraceRun(loss, Method(rng, pace, minimal_probes, population, observe))
