"""The calls that take a model, on each platform's autograd nodes, against the CPU's results."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_randnla as rla
from tests.devices.agreement import assert_agrees
from tests.devices.counts import counting
from torch_randnla.core.precision import has_float64


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.layer, self.head = kind(4, 5, batch_first=True), nn.Linear(5, 3)

    def forward(self, x):
        return self.head(self.layer(x)[0][:, -1])


def convolutional():
    layers = nn.Conv1d(2, 3, 2), nn.BatchNorm1d(3), nn.ReLU(), nn.Flatten(), nn.Linear(9, 3)
    return nn.Sequential(*layers).eval()


def attention():
    block = nn.TransformerEncoderLayer(4, 2, 6, 0.0, "gelu", batch_first=True)
    return nn.Sequential(block, nn.Flatten(), nn.Linear(8, 3))


MODELS = {
    "convolutional": convolutional,
    "attention": attention,
    "lstm": lambda: Recurrent(nn.LSTM),
    "gru": lambda: Recurrent(nn.GRU),
}


def problem(name, device):
    """A model on the device, and batches on the host, where a DataLoader leaves them."""
    data = [(torch.randn(n, 2, 4), torch.randint(3, (n,))) for n in (6, 5)]
    return MODELS[name]().to(device), data, cross_entropy


@pytest.mark.parametrize("name", MODELS)
def test_the_trace_is_the_cpus_and_keeps_its_fast_path(device, tf32, name):
    found = []
    for place in ("cpu", device):
        torch.manual_seed(0)
        found.append(rla.hessian_trace(*problem(name, place), probes=4, seed=0))
    expected, actual = found
    assert actual.value.device == device
    if name in ("lstm", "gru") and not has_float64(device):
        # Apple's recurrent layers take a probe for each batch, so only the expectation agrees.
        assert all(key.startswith("layer.") for key in actual.slow_paths)
        assert abs(actual.value.cpu() - expected.value) < 4 * (
            actual.stderr.cpu() + expected.stderr
        )
        return
    assert actual.slow_paths.keys() == expected.slow_paths.keys()
    assert float(actual.value) == pytest.approx(float(expected.value), rel=2e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_operators(device, tf32, name):
    def call(device):
        arguments = problem(name, device)
        operators = [
            kind(*arguments) for kind in (rla.Hessian, rla.GaussNewton, rla.EmpiricalFisher)
        ]
        v = torch.randn(operators[0].shape[0]).to(device)
        return [A @ v for A in operators]

    assert_agrees(call, device, 2e-5)


def test_the_diagonal(device, tf32):
    def call(device):
        return rla.hessian_diagonal(*problem("convolutional", device), probes=3, seed=0).value

    assert_agrees(call, device, 2e-5)


def test_augmentation_on_the_device_leaves_its_generator_alone(simulation):
    model, data, criterion = problem("convolutional", "sim:0")

    def augmented(model, batch):
        x, y = (part.to("sim:0") for part in batch)
        return criterion(model(x + torch.randn_like(x)), y)

    state = torch.sim.get_rng_state()
    rla.hessian_trace(model, data, batch_loss=augmented, probes=2, seed=0)
    H = rla.Hessian(model, data, batch_loss=augmented)
    v = torch.ones(H.shape[0], device="sim:0")
    assert torch.equal(H @ v, H @ v)
    assert torch.equal(torch.sim.get_rng_state(), state)


class Pipeline(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(4, 5), nn.Linear(5, 3)

    def forward(self, x):
        return self.second(self.first(x).tanh().to(self.second.weight.device))


def test_a_model_on_two_devices(simulation):
    model, x, y = Pipeline(), torch.randn(8, 4), torch.randint(3, (8,))
    split = copy.deepcopy(model)
    split.first.to("sim:0"), split.second.to("sim:1")

    def results(model, batch, **loss):
        H = rla.Hessian(model, [batch], **loss)
        trace = rla.hessian_trace(model, [batch], probes=3, seed=0, **loss).value
        return trace.cpu(), (H @ torch.ones(H.shape[0], device=H.device)).cpu()

    def own_loss(model, batch):
        return cross_entropy(model(batch[0]), batch[1])

    expected = results(model, (x, y), criterion=cross_entropy)
    torch.testing.assert_close(results(split, (x, y), criterion=cross_entropy), expected)
    placed = x.to("sim:0"), y.to("sim:1")
    torch.testing.assert_close(results(split, placed, batch_loss=own_loss)[1], expected[1])


def test_a_loss_over_many_tokens_needs_no_eigensolver_for_each(gpu):
    model = nn.Linear(2, 5).to(gpu)
    data = [(torch.randn(4, 9000, 2), torch.randn(4, 9000, 5))]

    def criterion(output, target):
        return (output - target).logsumexp(-1).mean()

    with counting() as counts:
        rla.hessian_trace(model, data, criterion, probes=2, seed=0)
    assert counts.launches["_linalg_eigh"] <= 1


def test_the_density_of_a_hessian_waits_at_most_forty_times(gpu):
    model = nn.Sequential(nn.Linear(30, 6), nn.Tanh(), nn.Linear(6, 3)).to(gpu)
    batch = torch.randn(80, 30).to(gpu), torch.randint(3, (80,)).to(gpu)
    H = rla.Hessian(model, [batch], cross_entropy)
    with counting() as counts:
        rla.spectral_density(H, probes=1, seed=0)
    assert counts.syncs.total() <= 40, counts.syncs


def test_cg_on_a_model_waits_at_most_twice_an_iteration(gpu):
    G, totals = rla.GaussNewton(*problem("attention", gpu)), []
    b = torch.randn(G.shape[0]).to(gpu)
    for iterations in (1, 2, 8):
        with pytest.warns(rla.ConvergenceWarning), counting() as counts:
            rla.cg(G, b, shift=1e-6, max_iterations=iterations)
        totals.append(counts.syncs.total())
    assert totals[2] - totals[1] <= 2 * 6, counts.syncs


def test_the_next_iteration_sees_weights_that_have_changed(gpu):
    model, data, criterion = problem("convolutional", gpu)
    H = rla.Hessian(model, data, criterion)
    start = torch.ones(H.shape[0], device=gpu)
    rla.lanczos(H, start, 3)
    model[0].weight.data.mul_(2)
    fresh = rla.Hessian(model, data, criterion)
    torch.testing.assert_close(rla.lanczos(H, start, 3).T, rla.lanczos(fresh, start, 3).T)


GROWING = {
    "hessian_trace": lambda *problem: rla.hessian_trace(*problem, probes=3, seed=0),
    "eigsh": lambda *problem: rla.eigsh(rla.Hessian(*problem), 1, seed=0, max_iterations=3),
    "trace": lambda *problem: rla.trace(rla.Hessian(*problem), "xtrace", 4, seed=0),
    "nystrom": lambda *problem: rla.nystrom(rla.GaussNewton(*problem), 1, oversample=1, seed=0),
    "spectral_density": lambda *problem: rla.spectral_density(rla.Hessian(*problem), 1, 3, 0),
}


@pytest.mark.parametrize("name", GROWING)
def test_launches_do_not_grow_with_the_parameters(gpu, name):
    launches = []
    for width in (60, 600):
        model = nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 3)).to(gpu)
        data = [(torch.randn(4, width), torch.randint(3, (4,)))]
        with warnings.catch_warnings(), counting() as counts:
            warnings.simplefilter("ignore", rla.ConvergenceWarning)
            GROWING[name](model, data, cross_entropy)
        launches.append(counts.launches)
    assert launches[1].total() <= 1.25 * launches[0].total(), launches[1] - launches[0]
