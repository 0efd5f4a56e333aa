"""Intervals where they are hardest to get right: few outputs, and a few examples that dominate."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature import zoo
from torch_randnla.curvature.estimator.tally import Tally


def covered(runs, truth):
    """How many of the runs' 95% intervals hold the truth."""
    intervals = [run.interval() for run in runs]
    return sum(bool(low <= truth <= high) for low, high in intervals)


def exact_trace(model, data, criterion, params=None):
    return float(rla.Hessian(model, data, criterion, params=params).to_dense().trace())


def regression(activation, count, large):
    model = nn.Sequential(nn.Linear(8, 16), activation(), nn.Linear(16, 2)).double()
    x, y = torch.randn(count, 8).double(), torch.randn(count, 2).double()
    x[count - large :] *= 40
    return model, x, y


@pytest.mark.parametrize(
    ("activation", "large", "rtol", "size"),
    [(nn.ReLU, 1, 0.01, 64), (nn.ReLU, 3, 0.3, 32), (nn.SiLU, 1, 0.1, 32), (nn.SiLU, 2, 0.5, 64)],
)
def test_a_few_examples_that_hold_most_of_the_trace(activation, large, rtol, size):
    model, x, y = regression(activation, 64, large)
    data, criterion = list(zip(x.split(size), y.split(size), strict=True)), nn.MSELoss()
    options = {"rtol": rtol, "params": "0"}
    runs = [rla.hessian_trace(model, data, criterion, seed=s, **options) for s in range(40)]
    assert covered(runs, exact_trace(model, data, criterion, "0")) >= 36


@pytest.mark.parametrize(("count", "large"), [(1, 0), (16, 1)])
def test_two_probes_that_agree_do_not_claim_to_be_exact(count, large):
    model, x, y = regression(nn.ReLU, count, large)
    runs = [rla.hessian_trace(model, (x, y), F.mse_loss, probes=2, seed=s) for s in range(60)]
    assert min(float(run.stderr / run.value) for run in runs) > 1e-3
    assert covered(runs, exact_trace(model, (x, y), F.mse_loss)) >= 54


@pytest.mark.parametrize("weights", [(1, 1, 1, 1), (1, 8, 8, 8)])
def test_weighted_samples_give_the_variance_of_their_mean(weights):
    tally = Tally(torch.ones(20_000, dtype=torch.float64), 1)
    for weight in weights:
        tally.add(3 + torch.randn(1, 20_000, 1).double() / weight**0.5, weight=weight)
    assert tally.noise().total() == pytest.approx(20_000 / sum(weights), rel=0.03)
    assert float(tally.means().var()) == pytest.approx(1 / sum(weights), rel=0.04)


def spiked(size=150, rank=3):
    """A quadratic loss whose Hessian has a few large eigenvalues over many small ones."""
    U = torch.randn(size, rank).double()
    noise = torch.randn(size, size).double()
    A = U @ U.T + 0.02 * (noise + noise.T)
    return zoo.Net(lambda m, x: m.w @ A @ m.w / 2, w=torch.randn(size).double()), A


def test_a_spiked_spectrum_is_deflated_and_its_intervals_hold():
    model, A = spiked()
    options = {"batch_loss": lambda m, batch: m(batch), "rtol": 0.005}
    runs = [rla.hessian_trace(model, torch.ones(1), seed=s, **options) for s in range(40)]
    # Plain probes would need over 20,000, and the exact trace 150.
    assert sorted(run.matvecs for run in runs)[30] < 120
    assert covered(runs, float(A.trace())) >= 35


def test_the_exact_trace_is_taken_where_it_is_cheaper():
    model, batch, criterion = zoo.CASES["smooth"]()
    found = rla.hessian_trace(model, batch, criterion, rtol=1e-6, seed=0)
    assert found.converged and 0 < found.stderr < 1e-10 and found.data_stderr > 0
    assert found.matvecs < 2 * sum(found.sizes.values()) + 40
    assert float(found) == pytest.approx(exact_trace(model, batch, criterion), rel=1e-9)


def test_one_small_parameter_off_the_path_does_not_multiply_the_probes():
    def forward(m, x):
        return m.b(F.gelu(m.a(x))) + (m.gain * x[:, :10]).sin().mean(0) / 100

    model = zoo.Net(forward, a=nn.Linear(32, 64), b=nn.Linear(64, 10), gain=torch.ones(10))
    batch = torch.randn(64, 32).double(), torch.randint(10, (64,))
    whole, fast = (
        rla.hessian_trace(model.double(), batch, F.cross_entropy, params=chosen, rtol=0.1, seed=0)
        for chosen in (None, ["a", "b"])
    )
    assert whole.slow_paths == {"gain": "Mean"} and not fast.slow_paths
    assert whole.matvecs <= 2 * fast.matvecs


def test_like_coupled_batches_share_one_deflation():
    model, A = spiked(400)
    data = [(torch.tensor([scale]).double(),) for scale in (1.0, 1.02, 0.98) * 6]
    options = {"batch_loss": lambda m, batch: m(batch) * batch[0].sum(), "reduction": "mean"}
    runs = [rla.hessian_trace(model, data, rtol=0.004, seed=s, **options) for s in range(5)]
    # A deflation of its own would cost each batch 16 probes or more.
    assert max(run.matvecs for run in runs) < 14
    assert all(abs(run.value - A.trace()) < 3.5 * run.stderr for run in runs)


def test_the_noise_of_shared_weights_outlasts_deflation_and_stays_in_the_error():
    def loss(u, x):
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(u(x).sum(), x, create_graph=True)
        return (slope[:, 0] - x.sum(1).sin()).square().mean()

    layers = nn.Linear(2, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)
    u, x = nn.Sequential(*layers).double(), torch.rand(16, 2).double()
    truth = rla.Hessian(u, x, batch_loss=loss).to_dense().trace()
    for seed in range(4):
        found = rla.hessian_trace(u, x, batch_loss=loss, seed=seed)
        assert abs(found.value - truth) < 4 * found.stderr
