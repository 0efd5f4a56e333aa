"""The allocation of probes and the error statistics, on numbers whose answer is known."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_randnla.curvature.estimator.allocation import PassTarget, cheapest_draws
from torch_randnla.curvature.estimator.batch_run import is_known
from torch_randnla.curvature.estimator.ledger import Ledger, PartKey
from torch_randnla.curvature.estimator.tally import Tally

PART = PartKey("residual", True)


def tally_of(samples):
    tally = Tally(torch.ones(samples.shape[1], dtype=torch.float64), samples.shape[2])
    tally.add(samples)
    return tally


def test_draws_follow_neymans_allocation():
    variances, costs = (
        {"a": np.array([9.0]), "b": np.array([1.0])},
        {("a", False): 1.0, ("b", False): 4.0},
    )
    counts = dict.fromkeys(variances, np.array([1.0]))
    plan, cost = cheapest_draws(variances, counts, costs, dict.fromkeys(costs, 1), 0.01)
    # The optimum has n ∝ σ/√cost, which is 1500 and 250, at a cost of (3 + 2)²/0.01.
    assert 9 / (1 + plan["a", False]) + 1 / (1 + plan["b", False]) <= 0.01
    assert plan["a", False] / plan["b", False] == pytest.approx(6, rel=0.15)
    assert 2495 <= cost <= 2500 * 1.1


def test_draws_go_to_the_hard_examples():
    variances, counts = {"a": np.array([100.0, 1e-4])}, {"a": np.ones(2)}
    copies = {("a", False): 1, ("a", True): np.array([2, 0])}
    plan, _ = cheapest_draws(variances, counts, dict.fromkeys(copies, 1.0), copies, 1.0)
    assert plan["a", False] == 0
    assert 50 <= plan["a", True] <= 57


def test_equal_batches_share_the_variance_and_stay_within_it():
    target, spent, shares = PassTarget(0.01, 0.0, 1000, True, 10), 0.0, []
    for index in range(10):
        shares.append(target.variances(index, 5.0 * (index + 1), index + 1.0, spent, 1.0)[0])
        spent += shares[-1]
    assert shares == pytest.approx([shares[0]] * 10)
    assert 0.9 * 0.5**2 < spent < 0.5**2


def test_the_mean_and_its_variance_are_those_of_a_stratified_sample():
    samples = [torch.randn(n, 5, 3, dtype=torch.float64) for n in (4, 7)]
    ledger, weights = Ledger(3), (2.0, 3.0)
    for x, weight in zip(samples, weights, strict=True):
        ledger.record({PART: tally_of(x)}, torch.ones(3, dtype=torch.float64), weight, weight)
    found, pairs = ledger.summary(0.2), list(zip(samples, weights, strict=True))
    assert_close(found.value, sum(0.2 * w * (x.mean(0).sum(0) + 1) for x, w in pairs))
    variance = sum((0.2 * w) ** 2 * x.var(0).sum(0) / len(x) for x, w in pairs)
    assert_close(0.2**2 * ledger.noise[PART].measured, variance)
    assert (variance <= found.variance).all() and (found.variance < 1.3 * variance).all()


def test_single_samples_borrow_the_relative_variance_of_repeated_ones():
    def draw(n):
        return 3 + torch.randn(n, 4000, 1, dtype=torch.float64)

    ledger = Ledger(1)
    for n in (2, 1):
        ledger.record({PART: tally_of(draw(n))}, torch.zeros(1), 1.0, 1.0)
    assert float(ledger.summary(1.0).variance) == pytest.approx(4000 / 2 + 4000, rel=0.06)


def test_the_datas_variance_leaves_out_the_probes():
    traces = 2 * torch.randn(1, 4000, 1, dtype=torch.float64)
    ledger = Ledger(1)
    samples = traces + 3 * torch.randn(2, 4000, 1, dtype=torch.float64)
    ledger.record({PART: tally_of(samples)}, torch.zeros(1), 1.0, 1.0)
    assert ledger.summary(1.0).data_variance == pytest.approx(4000 * 4, rel=0.12)


def test_a_relative_variance_that_rests_on_an_outlier_needs_several_batches():
    samples = torch.randn(2, 200, 1, generator=torch.Generator().manual_seed(0)).double()
    assert is_known(tally_of(samples).noise())
    samples[:, 0] *= 1000
    one = tally_of(samples).noise().scaled(3.0)
    assert not is_known(one) and not is_known(one + one)
    assert is_known(one + one + one + one)
