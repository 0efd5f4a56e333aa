"""The Hessian's trace for a model under ``fully_shard``, with every vector sharded like it."""

from dataclasses import replace

import torch

from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Stream
from torch_randnla.curvature.differences import Differences
from torch_randnla.curvature.estimator.ledger import Ledger, PartKey, TraceSums
from torch_randnla.curvature.estimator.pace import Pace
from torch_randnla.curvature.estimator.report import (
    column_groups,
    report,
    warn_late,
    warn_of_few_data,
    warn_short,
)
from torch_randnla.curvature.estimator.tally import HOST, Tally
from torch_randnla.curvature.results import TraceEstimate

_FIRST_PROBES = 16  # Enough to plan the rest from their variance.


class ShardedTraceRun:
    """Hutchinson's method, with probes of their own for each step's batches."""

    def __init__(self, differences: Differences, seed: int, pace: Pace, population: bool) -> None:
        self.differences, self.objective = differences, differences.objective
        self.pace, self.population = pace, population
        self.rng = Stream(self.objective.group.broadcast(seed))
        self.groups = column_groups(tuple(self.objective.named))
        columns = self.groups.shape[1]
        self.tallies = [Tally(HOST.new_ones(1), columns) for _ in range(differences.steps)]

    def _more(self, probes: int) -> TraceSums:
        differences, shards = self.differences, self.differences.shards
        work = probes * differences.steps
        with (
            differences.active(),
            progress_bar(self.pace.progress, "trace", work, "probe") as advance,
        ):
            for index, centre in differences.each_step():
                samples = []
                for _ in range(probes):
                    v = shards.signs(self.rng.next_seed())
                    samples.append(shards.dots(v, differences.product(index, centre, v)))
                    advance(1)
                block = torch.stack(samples).cpu().double() @ self.groups
                self.tallies[index].add(block[:, None])
                self.tallies[index].probes += probes
        ledger = Ledger(self.groups.shape[1])
        for tally in self.tallies:
            ledger.record({PartKey("hessian", False): tally}, HOST, 1 / differences.total, 1.0)
        return ledger.extrapolated(1.0) if self.population else ledger.summary(1.0)

    def _result(self, summary: TraceSums, converged: bool) -> TraceEstimate:
        paths = dict.fromkeys(self.objective.named, "differences")
        converged = converged and not self.differences.rough
        summary = replace(summary, data_variance=None)
        return report(self.objective, summary, converged, self.differences.name, paths, {})

    def with_probes(self, probes: int) -> TraceEstimate:
        return self._result(self._more(probes), True)

    def to_tolerance(self, rtol: float, atol: float, max_probes: int) -> TraceEstimate:
        steps, done = self.differences.steps, 0
        most = max(2, max_probes // steps)
        wanted = max(2, -(-_FIRST_PROBES // steps))
        while True:
            wanted = min(wanted, most)
            summary, done = self._more(wanted - done), wanted
            variance, allowed = float(summary.variance[-1]), summary.allowed(rtol, atol)
            # All ranks must take the same number of probes, whatever their own clocks say.
            affordable = min(self.objective.group.gather(self.pace.affordable(done)))
            if variance <= allowed or done == most or affordable < 1 or self.population:
                break
            wanted = 1 + int(done * min(4.0, 1.1 * variance / allowed if allowed else 4.0))
            wanted = int(min(wanted, done + affordable))
        result = self._result(summary, variance <= allowed)
        if variance > allowed and self.population:
            warn_of_few_data(result, rtol)
        elif variance > allowed and affordable < 1:
            warn_late(result, self.pace, complete=True)
        elif variance > allowed:
            warn_short(result, rtol, max_probes)
        return result
