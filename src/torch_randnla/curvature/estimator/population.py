"""The trace for the distribution that the data came from, from as few of them as will do."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch_randnla.curvature.estimator.allocation import PassTarget
from torch_randnla.curvature.estimator.batch_run import FREEDOM, SETUP_COST, BatchRun
from torch_randnla.curvature.estimator.ledger import Ledger, TraceSums
from torch_randnla.curvature.estimator.prober import FULL_PROBE_COST
from torch_randnla.curvature.estimator.refinement import Refinement
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.estimator.tally import last

#: Fewer batches could not show that the examples within each are alike.
LEAST_BATCHES = 4
#: The data's variance is found as a difference. It is taken to be at least this share of the whole.
_LEAST_DATA_SHARE = 0.05
#: If the data are too few for the tolerance, the probes may add this share to their variance.
_USEFUL_NOISE = 0.125
#: The most times that a batch is run again for other draws of a loss that draws noise.
_MOST_REDRAWS = 15


@dataclass(frozen=True)
class _Allowance(PassTarget):
    """The variance that one batch's probes may add. The examples' scatter gives the error bar."""

    allowance: float = math.inf
    repeats_for_error_bar = False

    def variances(
        self, index: int, value: float, weight: float, spent: float, hardness: float
    ) -> tuple[float, float]:
        return self.allowance, math.inf


def _allowances(run: BatchRun, ledger: Ledger, target: PassTarget) -> tuple[float, float]:
    """The variance of a batch's probes at the least work, and the most that the data permit."""
    now = run.recorded_in(ledger, target.averages)
    if now.by_example.units < 2:
        return math.inf, math.inf
    scatter = last(now.by_example.variance())
    of_data = max(scatter - now.variance(), _LEAST_DATA_SHARE * scatter) / now.batches
    # Another batch and more probes on this one should buy the same accuracy for their cost.
    rates = run.predicted_variances(ledger)
    costs = {key: prober.probe_cost / prober.worth for key, prober in run.probers.items()}
    effort = sum(math.sqrt(float(v.sum()) * costs[k]) for k, v in rates.items())
    cheapest = effort * math.sqrt(of_data / (SETUP_COST + FULL_PROBE_COST))
    if target.batches is None:
        return cheapest, math.inf
    value, weight = last(now.value.detach()), now.weight
    permitted = target.final_variance(now.batches - 1, value, weight) / target.batches
    return cheapest, max(0.8 * permitted - of_data, _USEFUL_NOISE * of_data)


def probe_sample(
    run: BatchRun, target: PassTarget, index: int, ledger: Ledger, redraw: Callable[[int], Sampler]
) -> None:
    """Give a batch the probes that suit an estimate for the population.

    ``redraw(k)`` builds it under other random draws of the loss. Where the data are too few, such
    draws average out the loss's own noise, which more probes would not.
    """
    run.begin(ledger)
    cheapest, permitted = _allowances(run, ledger, target)
    for variant in range(1, _MOST_REDRAWS + 1):
        noise = sum(tally.noise().total() for tally in run.tallies.values()) * run.weight**2
        if permitted >= cheapest or (variant > 2 and noise <= permitted) or not run.pace.in_time():
            break
        if not run.redraw(redraw, variant):
            break
        for key in run.tallies:
            run.draw(key, 1)
        cheapest, permitted = _allowances(run, ledger, target)
    if (allowance := min(cheapest, permitted)) < math.inf and allowance > 0:
        own = _Allowance(**vars(target), allowance=allowance)
        Refinement(run, own, index, ledger).finish(chooses=False)


def is_enough(ledger: Ledger, summary: TraceSums, target: PassTarget) -> bool:
    """Whether this rank has read enough data, if the other ranks read as much."""
    variance = last(summary.variance)
    known = ledger.batches >= LEAST_BATCHES and variance**2 >= FREEDOM * summary.error
    allowed = summary.allowed(target.rtol, target.atol * (1 if target.averages else target.share))
    return known and variance <= allowed * (1 if target.share == 1 else 0.8 / target.share)
