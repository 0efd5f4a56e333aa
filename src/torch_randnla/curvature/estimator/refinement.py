"""Choosing how to probe one batch, and how often, from measured variances and counted work.

The plan comes from the examples' losses and from variances pooled over batches, and hardly from a
batch's own samples. Stopping each batch on those would favour the ones that missed a large
sample, and that bias would not average out.
"""

import math
from typing import Any

from torch import Tensor

from torch_randnla.curvature.estimator.allocation import PassTarget, cheapest_draws, least_work
from torch_randnla.curvature.estimator.batch_run import (
    FREEDOM,
    REPEATS,
    SETUP_COST,
    BatchRun,
    is_known,
)
from torch_randnla.curvature.estimator.ledger import Ledger, PartKey
from torch_randnla.curvature.estimator.prober import WORTH_DEFLATING
from torch_randnla.curvature.estimator.tally import HOST, Tally, last

#: A variance this many times below the one that is allowed need not be known well.
_NEGLIGIBLE = 25
#: The samples of each parameter that a pass should have, over all its examples.
_DETAILED_SAMPLES = 96
#: A pass that would cost this many gradient passes first tries the other way to divide the Hessian.
_WORTH_COMPARING = 150.0
#: What deflation is expected to gain on the whole Hessian, beyond what it would on R alone.
_LIKELY_GAIN = 4.0
#: Two draws measure a variance only roughly, so that a second kind of probe must gain this much.
_CLEAR_GAIN = 2.0
#: A new kind of sample is weighed by a guess at its variance. So many of equal weight show
#: that variance itself, which the error bar then rests on.
_CONFIRMING = 2
#: The most work between two looks at the variance, which also move the progress bar.
_LONGEST_RUN = 64.0

#: For each part, and for the batch or its focused form, the number of plain probes.
Plan = dict[tuple[PartKey, bool], int]


class Refinement:
    """Probes a batch until it has used no more than its share of a pass's variance."""

    def __init__(self, run: BatchRun, target: PassTarget, index: int, ledger: Ledger) -> None:
        self.run, self.target, self.index, self.ledger = run, target, index, ledger
        self._hardness, self._other_work = 1.0, 0
        #: For each part, the gain and the cost of deflating the batch's own graph.
        self._deflated: dict[PartKey, tuple[float, float]] = {}

    def _open(self) -> dict[PartKey, Tally]:
        return {key: tally for key, tally in self.run.tallies.items() if tally.exact is None}

    def _limit(self) -> int:
        spent = self._other_work + sum(tally.probes for tally in self.run.tallies.values())
        return self.target.cap(self.index) - spent

    def _shortfall(self) -> tuple[dict[PartKey, Tensor], float, bool]:
        """The strata's variances if they need more probes, the allowance, and if it is missed."""
        run, ledger = self.run, self.ledger
        variances = run.predicted_variances(ledger)
        actual = sum(run.pooled(k, ledger).total() - ledger.pooled(k).total() for k in variances)
        predicted = sum(float((v / run.tallies[key].counts).sum()) for key, v in variances.items())
        value = sum((tally.value() for tally in run.tallies.values()), run.exact)
        total = last((ledger.value + run.weight * value).detach())
        allowance, most = self.target.variances(
            self.index, total, ledger.weight + run.weight, ledger.variance(), self._hardness
        )
        if predicted and actual > max(most, allowance, predicted):
            variances = {key: v * (actual / predicted) for key, v in variances.items()}
        elif actual <= most and predicted <= 1.2 * allowance:
            variances = {}
        return variances, allowance, actual > allowance

    def _costs(self, variances: dict[PartKey, Tensor], focused: bool) -> dict[Any, float]:
        """The cost of what a plain probe is worth, on the graph at hand or on the other."""
        costs = {}
        for key in variances:
            prober = self.run.probers[key]
            worth = prober.worth
            if focused != self.run.focused:
                # A focused batch is expected to gain as much from deflation as the batch has.
                worth *= (self._deflated.get(key, (1.0, 0.0))[0] if focused else 1.0) / prober.gain
            costs[key, focused] = prober.probe_cost / worth
        return costs

    def _plan(self, variances: dict[PartKey, Tensor], allowance: float) -> tuple[Plan, float]:
        """What each part needs in plain probes, and the cost of that."""
        run = self.run
        arrays = {key: v.numpy() for key, v in variances.items()}
        counts = {key: run.tallies[key].counts.numpy() for key in variances}
        costs = self._costs(variances, False)
        plain, cost = cheapest_draws(arrays, counts, costs, dict.fromkeys(costs, 1), allowance)
        apart = {key: v for key, v in variances.items() if key.by_example}
        setup = SETUP_COST + sum(work for _, work in self._deflated.values())
        if not (run.may_focus and apart) or (not run.focused and cost < 2 * setup):
            return plain, cost
        if not run.focused:
            deviations = sum(apart.values(), HOST).sqrt()
            ends = (deviations.cumsum(0) * (run.examples / deviations.sum())).round().long()
            run.copies = ends.diff(prepend=ends.new_zeros(1))
        assert run.copies is not None
        more = self._costs(apart, True)
        copies = dict.fromkeys(costs, 1) | dict.fromkeys(more, run.copies.numpy())
        mixed, mixed_cost = cheapest_draws(arrays, counts, costs | more, copies, allowance)
        return (mixed, mixed_cost) if run.focused or mixed_cost + setup < cost else (plain, cost)

    def _for_error_bar(self, allowance: float) -> dict[PartKey, int]:
        """The draws that the variance's own estimate needs, so that no stratum dominates it."""
        run, ledger, draws = self.run, self.ledger, {}
        pooled = {key: run.pooled(key, ledger) for key in run.tallies}
        now = sum(noise.total() for noise in (ledger.noise | pooled).values())
        final = max(now, min(now, ledger.variance() + allowance) * self.target.growth(self.index))
        for key, tally in self._open().items():
            own, total = tally.noise().scaled(run.weight), pooled[key].total()
            unsure = own.own_error(pooled[key]) > final**2 / FREEDOM
            if self.target.may_be_last(self.index) and last(pooled[key].lone):
                unsure |= not is_known(pooled[key])
            # Past this many draws, what is still unsure lies in earlier batches.
            needed = unsure and tally.draws <= REPEATS
            if needed and total * _NEGLIGIBLE > ledger.variance() + allowance:
                draws[key] = 1 + tally.draws // 2
        return draws

    def _enumerates(self, key: PartKey, cost: float) -> bool:
        """Find a part exactly if that costs less than this, and return whether it was tried."""
        run = self.run
        probes, exact_cost = run.probers[key].exact_work()
        if run.focused or exact_cost > cost or probes > self._limit():
            return False
        if exact_cost > run.pace.affordable(run.work):
            return False
        run.probers[key].enumerate(run.tallies[key])
        run.work += exact_cost
        return True

    def _deflates(self, key: PartKey, probes: float) -> bool:
        run = self.run
        prober = run.probers[key]
        if not prober.may_deflate(probes) or (run.focused and not key.by_example):
            return False
        # A variance near zero, as of a trace near zero, must not ask for more than can be drawn.
        limit = self._limit()
        tally, probes = run.tallies[key], min(probes, 100 * limit)
        variance = float(self._shortfall()[0].get(key, HOST).sum()) / run.weight**2
        work = prober.deflate(
            tally, None if run.focused else variance, probes, limit, run.pace.in_time
        )
        run.work += work
        if not run.focused:
            self._deflated[key] = prober.gain, work
        if prober.gain != 1 and self._limit() >= _CONFIRMING:
            run.draw(key, _CONFIRMING)
        return True

    def _changes_method(self, variances: dict[PartKey, Tensor], allowance: float) -> bool:
        """Enumerate or deflate a part, if either is cheaper than the probes that it would need."""
        run = self.run
        rates = {key: float(v.sum()) for key, v in variances.items()}
        costs = {key: run.probers[key].probe_cost / run.probers[key].worth for key in rates}
        work = least_work(rates, costs, allowance)
        for key in rates:
            others = least_work({k: v for k, v in rates.items() if k != key}, costs, allowance)
            saved = work - others - float(run.tallies[key].counts.mean()) * costs[key]
            prober = run.probers[key]
            # Deflation goes first unless the exact trace costs little more than trying it.
            bound = min(saved, 2 * WORTH_DEFLATING) if prober.may_deflate(math.inf) else saved
            if self._enumerates(key, bound) or self._deflates(
                key, saved * prober.gain / prober.probe_cost
            ):
                return True
        return False

    def _plain_work(self) -> float:
        """The batch's cost without deflation, if each part is enumerated where that is cheaper."""
        run = self.run
        variances, allowance, _ = self._shortfall()
        rates = {key: float(v.sum()) for key, v in variances.items()}
        costs = {key: run.probers[key].probe_cost / run.probers[key].worth for key in rates}
        works = [least_work(rates, costs, allowance)]
        for key in rates:
            others = {other: rate for other, rate in rates.items() if other != key}
            works.append(run.probers[key].exact_work()[1] + least_work(others, costs, allowance))
        return min(works)

    def _compare(self) -> None:
        """Try the other way to divide the Hessian, and keep the one that promises less work."""
        run, work = self.run, self._plain_work()
        could_deflate = run.split and work > WORTH_DEFLATING
        if not (could_deflate or work * (self.target.batches or 1) > _WORTH_COMPARING):
            return
        if work < SETUP_COST or not run.pace.in_time() or run.sampler is None:
            return
        if (other := run.sampler.other_way()) is None:
            return
        works, tallies = {run.split: work}, run.tallies
        run.start(other)
        run.begin(self.ledger)
        works[run.split] = self._plain_work()
        # Only probes of the weights can be deflated, and G is the part that gains most by it.
        works[False] = min(works[False], max(works[False] / _LIKELY_GAIN, WORTH_DEFLATING))
        if works[run.split] * (_CLEAR_GAIN if run.split else 1) > works[not run.split]:
            dropped, first = run.tallies, other.other_way()
            assert first is not None
            run.start(first, tallies)
            tallies = dropped
        self._other_work += sum(tally.probes for tally in tallies.values())

    def _report(self, left: float) -> None:
        run, target = self.run, self.target
        if not (run.pace.is_watched and target.repeats_for_error_bar):
            return
        ledger = run.recorded_in(self.ledger, target.averages)
        growth = target.growth(self.index) / target.share
        summary = ledger.summary(1 / ledger.weight if target.averages else growth)
        dearest = max(run.probers[key].probe_cost for key in self._open())
        share = run.work / (run.work + min(left, self._limit() * dearest))
        run.pace.show_batch(share, last(summary.value.detach()), last(summary.variance) ** 0.5)
        if summary.data_variance is not None:
            tolerance = summary.allowed(target.rtol, target.atol) ** 0.5
            run.pace.warn_of_wait(share, tolerance, (summary.data_variance / growth) ** 0.5)

    def _carry_out(self, plan: Plan) -> None:
        """Finish with the graph at hand, and look again before the work grows much."""
        run = self.run
        here = {key: n for (key, focused), n in plan.items() if n and focused == run.focused}
        if not here:
            run.turn_to(not run.focused)
        for key, worth in here.items():
            prober, tally = run.probers[key], run.tallies[key]
            probes = math.ceil(worth / prober.worth)
            samples = _DETAILED_SAMPLES / len(tally.counts) if key.by_example else FREEDOM + 1
            draws = math.ceil(max(samples / (self.target.batches or 1) - tally.draws / 2, 1))
            most = min(max(8, 2 * prober.drawn), _LONGEST_RUN / prober.probe_cost)
            most = min(most, run.pace.affordable(run.work) / prober.probe_cost / len(here))
            if (now := min(probes, max(int(most), 1), self._limit())) > 0:
                draws = math.ceil(min(draws, probes) * now / probes)
                run.draw(key, now, max(draws, 1 if self.index else _CONFIRMING))

    def finish(self, chooses: bool) -> None:
        """With ``chooses``, the batch also finds how later ones should divide the Hessian."""
        run, ledger = self.run, self.ledger
        sizes = (tally.difficulty.sqrt().sum() for tally in self._open().values())
        deviation = run.weight * float(sum(sizes))
        ledger.deviations += deviation
        self._hardness = deviation * (self.index + 1) / ledger.deviations if deviation else 1.0
        if chooses and self._open() and self._limit() > WORTH_DEFLATING:
            self._compare()
        while self._open():
            variances, allowance, missed = self._shortfall()
            if self._limit() <= 0 or (variances and not run.pace.in_time()):
                ledger.capped |= missed and self._limit() <= 0
                return
            if variances and self._changes_method(variances, allowance):
                continue
            plan, cost = self._plan(variances, allowance) if variances else ({}, 0.0)
            if any(plan.values()):
                self._report(cost)
                self._carry_out(plan)
            elif not self._repeat(allowance):
                return

    def _repeat(self, allowance: float) -> bool:
        """Draw what the error bar needs, and return whether there was any."""
        run = self.run
        needed = self._for_error_bar(allowance) if self.target.repeats_for_error_bar else {}
        if not needed or not run.pace.in_time():
            return False
        if run.focused and not all(key.by_example for key in needed):
            run.turn_to(False)
        for key, draws in needed.items():
            if not self._enumerates(key, draws * run.probers[key].probe_cost * 2):
                run.draw(key, max(1, min(draws, self._limit())))
        return True
