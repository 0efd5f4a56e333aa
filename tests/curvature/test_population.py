"""The trace of a population, deadlines, warnings of long waits, and the cutting of batches."""

import itertools
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.enumeration import enumerated
from tests.curvature.test_error_bars import covered
from torch_randnla.curvature.estimator import cutting, pace


def network():
    return nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 2)).double()


def examples(count):
    return torch.randn(count, 3).double(), torch.randn(count, 2).double()


def batches(x, y, size):
    return list(zip(x.split(size), y.split(size), strict=True))


def exact_trace(model, batch, criterion=F.mse_loss):
    return float(rla.Hessian(model, batch, criterion).to_dense().trace())


def test_intervals_hold_the_populations_trace_and_the_work_does_not_grow_with_the_data():
    model, criterion = network(), nn.MSELoss()
    truth = exact_trace(model, examples(100_000))

    def estimate(count, seed):
        data = batches(*examples(count), 128)
        return rla.hessian_trace(model, data, criterion, rtol=0.02, population=True, seed=seed)

    small, large = ([estimate(count, seed) for seed in range(20)] for count in (3_000, 30_000))
    assert covered(small + large, truth) >= 35
    errors = torch.tensor([float(run) / truth - 1 for run in small + large])
    assert errors.mean().abs() < 0.01 and 0.01 < errors.std() < 0.026
    read = [sum(run.examples for run in runs) for runs in (small, large)]
    assert read[0] == pytest.approx(read[1], rel=0.25) and read[0] < 20 * 1500


@pytest.mark.parametrize("form", ["list", "loader", "one batch", "sum"])
def test_sorted_data_are_read_at_random(form):
    model, (x, y) = network(), examples(8_000)
    x = x[x.norm(dim=1).argsort()]
    criterion = nn.MSELoss(reduction="sum" if form == "sum" else "mean")
    data = {"list": batches(x, y, 16), "one batch": (x, y)}.get(form)
    data = data or DataLoader(TensorDataset(x, y), batch_size=64)
    found = rla.hessian_trace(model, data, criterion, rtol=0.04, population=True, seed=0)
    assert found.examples < 4_000
    assert abs(float(found) - exact_trace(model, (x, y), criterion)) < 3 * found.stderr


def test_an_endless_generator_is_read_only_as_far_as_needed():
    model, endless = network(), (examples(32) for _ in itertools.count())
    found = rla.hessian_trace(model, endless, nn.MSELoss(), rtol=0.05, population=True, seed=0)
    assert abs(float(found) - exact_trace(model, examples(50_000))) < 3 * found.stderr


def test_a_loss_that_draws_noise_has_that_in_its_error():
    def loss(model, batch):
        return model(batch[0] + 2 * torch.randn_like(batch[0])).square().mean()

    # The trace is twice the mean of |x|², which the noise raises by 4 for each input.
    model, x = nn.Linear(3, 1, bias=False).double(), torch.ones(24, 3).double()
    options = {"batch_loss": loss, "population": True, "rtol": 0.2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rla.ConvergenceWarning)
        runs = [rla.hessian_trace(model, (x,), seed=s, **options) for s in range(40)]
    assert covered(runs, 30.0) >= 35


def test_too_few_data_are_named_as_the_cause():
    with pytest.warns(rla.ConvergenceWarning, match="16 examples are too few"):
        found = rla.hessian_trace(network(), examples(16), F.mse_loss, population=True, seed=0)
    assert found.data_stderr <= found.stderr < 1.3 * found.data_stderr


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves a second each time that it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(pace, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_deadline_gives_the_estimate_so_far_with_its_whole_error(clock, reduction):
    model, (x, y), criterion = network(), examples(4_000), nn.MSELoss(reduction=reduction)
    with pytest.warns(rla.ConvergenceWarning, match="max_seconds=40.*extrapolated"):
        found = rla.hessian_trace(model, batches(x, y, 40), criterion, max_seconds=40, rtol=1e-3)
    assert not found.converged and 40 < found.examples < 2_000
    assert abs(float(found) - exact_trace(model, (x, y), criterion)) < 3 * found.stderr
    assert found.stderr < 0.15 * found.value


def test_a_generous_deadline_changes_nothing():
    model, batch = network(), examples(32)
    plain, timed = (
        rla.hessian_trace(model, batch, F.mse_loss, rtol=0.05, seed=0, max_seconds=limit)
        for limit in (None, 1e4)
    )
    assert plain.value == timed.value and timed.converged


def test_a_costly_tolerance_far_below_the_datas_error_warns_once(clock):
    model = nn.Sequential(nn.Linear(40, 60), nn.Tanh(), nn.Linear(60, 2))
    batch = torch.randn(4, 40), 10 * torch.randn(4, 2)
    with pytest.warns(UserWarning) as caught:
        rla.hessian_trace(model, batch, F.mse_loss, rtol=1e-4, max_probes=600, seed=0)
    assert sum("population=True" in str(warning.message) for warning in caught) == 1


def test_the_bar_shows_the_estimate_and_the_time_left(capsys):
    data = batches(*examples(64), 16)
    rla.hessian_trace(network(), data, nn.MSELoss(), rtol=0.05, progress=True, seed=0)
    assert "trace" in (shown := capsys.readouterr().err) and "<" in shown


@pytest.mark.parametrize("coupled", [False, True])
def test_a_checkpointed_model_is_measured_in_parts_if_its_examples_are_separate(coupled):
    sizes = []

    def forward(m, x):
        x = checkpoint(lambda x: m.a(x).tanh(), x, use_reentrant=False)
        sizes.append(len(x))
        return m.b(x - x.mean(0) if coupled else x)

    model = zoo.Net(forward, a=nn.Linear(3, 3), b=nn.Linear(3, 3)).double()
    x, y = torch.randn(30, 3).double(), torch.randint(3, (30,))
    y[:7] = -100
    truth = oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y))
    sizes.clear()
    with enumerated():
        found = rla.hessian_trace(model, (x, y), F.cross_entropy, probes=2)
    oracle.assert_blocks(found, oracle.block_traces(model, truth), share=0)
    assert max(sizes) == (30 if coupled else 10) and found.examples == 30


@pytest.mark.parametrize("noise", [0, 1])
def test_a_large_graph_is_swept_in_halves_unless_the_loss_draws_noise(monkeypatch, noise):
    monkeypatch.setattr(cutting, "_LARGE_GRAPH", 0)
    model, batch, sizes = network(), examples(40), []

    def loss(model, batch):
        sizes.append(len(batch[0]))
        return F.mse_loss(model(batch[0] + noise * torch.randn_like(batch[0])), batch[1])

    found = rla.hessian_trace(model, batch, batch_loss=loss, rtol=1e-5, seed=0)
    assert (20 in sizes) == (not noise)
    dense = rla.Hessian(model, batch, batch_loss=loss, seed=0).to_dense()
    assert float(found) == pytest.approx(float(dense.trace()), rel=1e-4)
