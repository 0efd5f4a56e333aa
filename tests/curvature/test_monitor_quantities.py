import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn, optim
from torch.nn.utils import parameters_to_vector

import torch_randnla as rla
from tests.curvature import oracle
from torch_randnla.autograd.products import HessianProduct


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)).double()


def batch(count=24, seed=0):
    x = torch.randn(count, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return x, x[:, :3].argmax(1)


def hessian(model, data):
    return oracle.dense_hessian(model, lambda m: F.cross_entropy(m(data[0]), data[1]))


def train(model, optimizer, steps):
    def loss(step):
        x, y = batch(seed=step)
        optimizer.zero_grad()
        (value := F.cross_entropy(model(x), y)).backward()
        return value

    for step in range(steps):
        optimizer.step(lambda step=step: loss(step))


def measured(model, data, name, criterion=F.cross_entropy, **options):
    monitor = rla.TraceMonitor(model, criterion, track=name, seed=0, on_error="raise", **options)
    monitor.step(data)
    return monitor.records()[0]


def top(matrix):
    return pytest.approx(float(torch.linalg.eigvals(matrix).real.max()), rel=0.005)


def test_all_quantities_share_one_forward_pass():
    model, (x, y), calls = network(), batch(), []
    train(model, optimizer := optim.Adam(model.parameters()), 2)
    dense = hessian(model, (x, y))
    gauss_newton = rla.GaussNewton(model, (x, y), F.cross_entropy).to_dense().trace()
    model.register_forward_pre_hook(lambda *args: calls.append(1))
    track = "trace", "gauss_newton", "sharpness", "preconditioned_sharpness", "noise_scale"
    options = {"criterion": nn.CrossEntropyLoss(), "optimizer": optimizer}
    with torch.inference_mode():
        record = measured(model, (x, y), track, probes=8, **options)
    assert len(calls) == 1
    assert record["sharpness"] == top(dense)
    assert abs(record["gauss_newton"] - gauss_newton) <= 4 * record["gauss_newton_stderr"] + 1e-9
    pieces = list(zip(x.split(10), y.split(10), strict=True))
    again = measured(model, pieces, track[1:], **options)
    assert "trace" not in again
    for name in track[1:]:
        assert again[name] == pytest.approx(record[name], rel=0.05 if name == track[1] else 0.005)


def test_the_gauss_newton_trace_is_that_of_the_whole_criterion():
    def root_mean_square(outputs, target):
        return F.mse_loss(outputs, target).sqrt()

    model, (x, _) = network(), batch(2)
    data = x, 3 * x[:, :3]
    dense = rla.GaussNewton(model, data, root_mean_square).to_dense().trace()
    record = measured(model, data, ("trace", "gauss_newton"), root_mean_square, probes=100)
    assert abs(record["gauss_newton"] - dense) < 4 * record["gauss_newton_stderr"] < 0.3 * dense


def test_a_warm_start_saves_products_and_finds_a_new_top_direction(monkeypatch):
    model, scales = nn.Linear(60, 1, bias=False).double(), torch.linspace(0.2, 1, 60).double()
    scales[-1], products = 1.08, []

    def loss(model, batch):
        return model(batch[0]).square().sum() / 2

    def counted(product, v, multiply=HessianProduct.__call__):
        products.append(monitor.steps)
        return multiply(product, v)

    monkeypatch.setattr(HessianProduct, "__call__", counted)
    monitor = rla.TraceMonitor(model, batch_loss=loss, every=1, track="sharpness", seed=0)
    for data in (scales, scales, scales.index_fill(0, torch.tensor(7), 1.2)):
        monitor.step((torch.diag(data.sqrt()),))
    found = [record["sharpness"] for record in monitor.records()]
    assert found == pytest.approx([1.08, 1.08, 1.2], rel=0.005)
    assert products.count(2) < products.count(1)


def step_matrix(model, optimizer, momentum):
    """lr·P⁻¹, from the step that the optimizer itself takes and the momentum that it holds."""
    before = parameters_to_vector(model.parameters())
    train(model, optimizer, 1)
    states = ((p, optimizer.state[p]) for p in model.parameters())
    held = parameters_to_vector(state[momentum] if momentum else p.grad for p, state in states)
    return torch.diag((before - parameters_to_vector(model.parameters())) / held).detach()


@pytest.mark.parametrize(
    ("kind", "options", "momentum", "limit"),
    [
        (optim.SGD, {}, None, 2),
        (optim.SGD, {"momentum": 0.9}, "momentum_buffer", 3.8),
        (optim.Adam, {"eps": 0.01}, "exp_avg", 38),
        (optim.Adam, {"amsgrad": True, "betas": (0.5, 0.5)}, "exp_avg", 6),
        (optim.AdamW, {"weight_decay": 0, "fused": True}, "exp_avg", 38),
        (optim.RMSprop, {}, None, 2),
        (optim.RMSprop, {"centered": True, "alpha": 0.5}, None, 2),
        (optim.Adagrad, {"lr_decay": 0.3}, None, 2),
    ],
)
def test_preconditioned_sharpness_is_that_of_the_optimizers_own_step(
    kind, options, momentum, limit
):
    model = network()
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 0.003}]
    optimizer = kind(groups, lr=0.01, **options)
    train(model, optimizer, 3)
    step, state = step_matrix(model, optimizer, momentum), copy.deepcopy(optimizer.state_dict())
    record = measured(model, batch(), "preconditioned_sharpness", optimizer=optimizer)
    rate = 0.01 / (1 + 3 * options.get("lr_decay", 0))
    assert record["preconditioned_sharpness"] == top(step @ hessian(model, batch()) / rate)
    assert record["stability_limit"] == pytest.approx(limit / rate)
    torch.testing.assert_close(optimizer.state_dict()["state"], state["state"], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (optim.SGD, {"momentum": 0.8, "nesterov": True}),
        (optim.SGD, {"momentum": 0.8, "dampening": 0.5}),
        (optim.SGD, {"dampening": 0.5}),
        # With so large an eps, P stands still.
        (optim.RMSprop, {"momentum": 0.5, "eps": 1e9}),
        (optim.Adam, {"betas": (0.7, 0.9), "eps": 1e9}),
    ],
)
def test_a_quadratic_diverges_just_past_the_limit(kind, options):
    data = torch.ones(1, 1).double(), torch.zeros(1, 1).double()

    def run(rate):
        model = nn.Linear(1, 1, bias=False).double()
        nn.init.constant_(model.weight, 1e-6)
        optimizer = kind(model.parameters(), lr=rate, **options)
        sizes = []
        for _ in range(80):
            model.weight.grad = 2 * model.weight.detach()
            optimizer.step()
            sizes.append(abs(model.weight.item()))
        record = measured(model, data, "preconditioned_sharpness", F.mse_loss, optimizer=optimizer)
        return record["stability_limit"] / record["preconditioned_sharpness"], sizes[-1] > sizes[0]

    edge, _ = run(1.0)
    assert (run(0.99 * edge)[1], run(1.01 * edge)[1]) == (False, True)


@pytest.mark.parametrize("inner", [optim.SGD, optim.RMSprop])
def test_preconditioned_sharpness_under_the_low_rank_preconditioner(inner):
    model = network()
    optimizer = rla.optim.Preconditioned(inner(model.parameters(), lr=0.01), rank=3, seed=0)
    train(model, optimizer, 3)
    U, values = optimizer.state_dict()["curvature"]["basis"], optimizer.eigenvalues
    flattening = torch.eye(len(U)) - U @ torch.diag(1 - values[-1] / values) @ U.T
    if inner is optim.RMSprop:
        squares = parameters_to_vector(state["square_avg"] for state in optimizer.state.values())
        flattening = flattening / (squares.sqrt() + 1e-8)[:, None]
    record = measured(model, batch(), "preconditioned_sharpness", optimizer=optimizer)
    assert record["preconditioned_sharpness"] == top(flattening @ hessian(model, batch()))
    assert record["stability_limit"] == pytest.approx(200)


def test_preconditioned_sharpness_under_shampoo():
    model, name = network(), "preconditioned_sharpness"
    optimizer = rla.optim.SketchedShampoo(model.parameters(), lr=0.01, seed=0)
    assert measured(model, batch(), name, optimizer=optimizer)[name] is None
    train(model, optimizer, 12)
    units = ((p, torch.eye(p.numel(), dtype=p.dtype)) for p in model.parameters())
    blocks = (
        torch.stack([optimizer.inverse_root(p, unit.view_as(p)).flatten() for unit in eye])
        for p, eye in units
    )
    root, record = torch.block_diag(*blocks), measured(model, batch(), name, optimizer=optimizer)
    assert record[name] == top(root @ root @ hessian(model, batch()))
    beta = optimizer.defaults["betas"][0]
    assert record["stability_limit"] == pytest.approx(2 * (1 + beta) / (1 - beta) / 0.01)


def test_optimizers_that_are_not_ready_or_not_known():
    model, name = network(), "preconditioned_sharpness"
    fresh = optim.Adam(model.parameters())
    assert measured(model, batch(), name, optimizer=fresh) == {"step": 0, name: None}
    assert not fresh.state
    resting = optim.SGD(model.parameters(), lr=0.0)
    assert measured(model, batch(), name, optimizer=resting)["stability_limit"] is None
    with pytest.raises(ValueError, match="none of the measured parameters"):
        measured(model, batch(), name, optimizer=optim.Adam(network().parameters()))
    for unknown in (optim.NAdam, rla.optim.NystromNewton):
        with pytest.raises(TypeError, match=f"{unknown.__name__} is not known"):
            measured(model, batch(), name, optimizer=unknown(model.parameters()))


def gradients_of(model, criterion, x, y):
    losses = (criterion(model(a[None]), b[None]) for a, b in zip(x, y, strict=True))
    grads = (torch.autograd.grad(loss, list(model.parameters())) for loss in losses)
    return torch.stack([parameters_to_vector(g) for g in grads])


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.norm = nn.Linear(4, 4), nn.LayerNorm(4)

    def forward(self, x):
        return self.layer(self.norm(self.layer(x)).tanh())


@pytest.mark.parametrize("make", [network, Tied])
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_the_noise_scale_is_that_of_the_examples_gradients(make, reduction):
    model, criterion, (x, y) = make().double(), nn.CrossEntropyLoss(reduction=reduction), batch(64)
    G = gradients_of(model, criterion, x, y)
    noise = G.var(0).sum()
    expected = noise / (G.mean(0).square().sum() - noise / len(G))
    found = measured(model, (x, y), "noise_scale", criterion)["noise_scale"]
    assert found == pytest.approx(float(expected))


@pytest.mark.parametrize("criterion", [F.l1_loss, lambda f, y: (f * y).mean()])
def test_the_noise_scale_off_the_per_example_path_pools_to_the_populations(criterion):
    """A loss that is linear in a weight hides that weight's use from the per-example path."""
    model = nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Linear(6, 3)).double()
    x, _ = batch(256)
    y = x[:, :3] + 0.7
    G = gradients_of(model, criterion, x, y)
    monitor = rla.TraceMonitor(model, criterion, every=1, track="noise_scale")
    for picks in torch.randint(256, (30, 128)):
        monitor.step((x[picks], y[picks]))
    expected = G.var(0, correction=0).sum() / G.mean(0).square().sum()
    assert monitor.records()[-1]["noise_scale"] == pytest.approx(float(expected), rel=0.2)


def test_the_noise_scale_of_a_contrastive_loss_needs_several_batches():
    def contrastive(model, batch):
        z = model(batch[0])
        return F.cross_entropy(z @ z.T, torch.arange(len(z)))

    model, data = network(), [batch(8, seed) for seed in range(3)]
    options = {"criterion": None, "batch_loss": contrastive, "reduction": "mean"}
    with pytest.raises(ValueError, match="two or more"):
        measured(model, data[0], "noise_scale", **options)
    grads = (torch.autograd.grad(contrastive(model, b), list(model.parameters())) for b in data)
    G = torch.stack([parameters_to_vector(g) for g in grads])
    expected = 8 * G.var(0).sum() / (G.mean(0).square().sum() - G.var(0).sum() / 3)
    found = measured(model, data, "noise_scale", **options)["noise_scale"]
    assert found == pytest.approx(float(expected))


def test_a_function_sees_the_gradients_and_is_averaged_over_the_examples():
    model, (x, y) = network(), batch()
    (loss := F.cross_entropy(model(x), y)).backward()
    track = {
        "loss": lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]),
        "slope": lambda model, batch: model[0].weight.grad.norm(),
    }
    record = measured(model, list(zip(x.split(20), y.split(20), strict=True)), track, None)
    assert record == pytest.approx(
        {"step": 0, "loss": loss.item(), "slope": model[0].weight.grad.norm().item()}
    )
