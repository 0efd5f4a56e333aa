import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.enumeration import enumerated
from tests.curvature.oracle import assert_blocks


@pytest.mark.parametrize("name", zoo.CASES)
def test_traces_and_diagonals_match_the_dense_hessian(name):
    model, batch, criterion = zoo.CASES[name]()
    dense = rla.Hessian(model, batch, criterion).to_dense()
    before = oracle.snapshot(model)
    with enumerated():
        estimate = rla.hessian_trace(model, batch, criterion, probes=2, seed=0)
        diagonal = rla.hessian_diagonal(model, batch, criterion, probes=2, seed=0)
    assert_blocks(estimate, oracle.block_traces(model, dense), share=0)
    assert ("per_batch" not in estimate.paths.values()) == (name in zoo.FAST), estimate.paths
    oracle.assert_close(diagonal.value, dense.diagonal())
    assert oracle.snapshot(model) == before


@pytest.mark.parametrize(
    "name", ["smooth", "many_classes", "relu_layer_called_twice", "not_convex"]
)
def test_random_probes_stay_within_their_error_bars(name):
    model, batch, criterion = zoo.CASES[name]()
    dense = rla.Hessian(model, batch, criterion).to_dense()
    estimate = rla.hessian_trace(model, batch, criterion, probes=400, seed=0)
    assert_blocks(estimate, oracle.block_traces(model, dense))
    diagonal = rla.hessian_diagonal(model, batch, criterion, probes=400, seed=0)
    band = min(2 * diagonal.stderr.norm(), oracle.SHARE * dense.diagonal().norm())
    assert (diagonal.value - dense.diagonal()).norm() <= band


@pytest.mark.parametrize(
    ("curvature", "kind"),
    [("gauss_newton", rla.GaussNewton), ("empirical_fisher", rla.EmpiricalFisher)],
)
@pytest.mark.parametrize("name", ["tied_embedding", "focal", "contrastive", "not_convex", "lstm"])
def test_other_curvatures(name, curvature, kind):
    model, batch, criterion = zoo.CASES[name]()
    with enumerated():
        estimate = rla.hessian_trace(model, batch, criterion, curvature=curvature, probes=2)
    dense = kind(model, batch, criterion).to_dense()
    assert_blocks(estimate, oracle.block_traces(model, dense), share=0)


def test_a_relu_network_needs_only_output_probes():
    model, (x, y), _ = zoo.CASES["relu_in_place"]()
    model[2] = nn.Linear(5, 2).double()
    estimate = rla.hessian_trace(model, (x, y % 2), F.cross_entropy, probes=2)
    truth = oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y % 2)).trace()
    assert estimate.matvecs == 2
    assert float(estimate) == pytest.approx(truth.item(), rel=1e-7)


def hard_examples(activation, count=96):
    """A model that fits most examples well, so that a few hold the variance."""
    model = nn.Sequential(nn.Linear(4, 6), activation(), nn.Linear(6, 5)).double()
    model[0].weight.data *= 3
    model[2].weight.data *= 25
    x = torch.randn(count, 4, dtype=torch.float64)
    y = model(x).argmax(1)
    y[::12] = torch.randint(5, y[::12].shape)
    return model, x, y


@pytest.mark.parametrize(
    ("activation", "rtol", "size"), [(nn.ReLU, 0.1, 32), (nn.Tanh, 0.15, 48), (nn.Tanh, 0.1, 96)]
)
def test_tolerance_bias_and_coverage(activation, rtol, size):
    model, x, y = hard_examples(activation)
    truth = oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y)).trace().item()
    data = list(zip(x.split(size), y.split(size), strict=True))
    runs = [
        rla.hessian_trace(model, data, nn.CrossEntropyLoss(), rtol=rtol, seed=s) for s in range(60)
    ]
    errors = torch.tensor([float(run) / truth - 1 for run in runs])
    assert all(run.stderr <= rtol * run.value for run in runs)
    assert max(run.matvecs for run in runs) < 100
    assert errors.square().mean().sqrt() < 1.25 * rtol
    assert errors.mean().abs() < 3.5 * errors.std() / len(runs) ** 0.5
    assert sum(low <= truth <= high for low, high in (run.interval() for run in runs)) >= 53


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_hard_examples_get_more_probes(reduction):
    model, x, y = hard_examples(nn.Tanh)
    y[1::7] = -100
    criterion = nn.CrossEntropyLoss(reduction=reduction)
    expected = oracle.block_traces(model, oracle.dense_hessian(model, lambda m: criterion(m(x), y)))
    focused = rla.hessian_trace(model, (x, y), criterion, rtol=0.02, seed=0)
    even = rla.hessian_trace(model, (x, y), criterion, probes=100, seed=0)
    assert_blocks(focused, expected)
    assert focused.stderr**2 * focused.matvecs < 0.5 * even.stderr**2 * even.matvecs


def test_examples_that_interact_outside_the_graph_are_not_resampled():
    body, x, y = hard_examples(nn.Tanh)
    model = zoo.Net(lambda m, x: m.body(x - 3 * x.mean(0)), body=body)
    y = model(x).argmax(1)
    dense = oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y))
    estimate = rla.hessian_trace(model, (x, y), F.cross_entropy, seed=0)
    assert_blocks(estimate, oracle.block_traces(model, dense))


def test_data_stderr_is_the_spread_over_samples():
    model, _, _ = zoo.CASES["relu_in_place"]()
    batches = [(torch.randn(40, 4).double(), torch.randint(3, (40,))) for _ in range(100)]
    runs = [rla.hessian_trace(model, batch, F.cross_entropy, probes=4) for batch in batches]
    spread = torch.stack([run.value for run in runs]).std()
    claimed = torch.stack([run.data_stderr for run in runs]).square().mean().sqrt()
    assert claimed / spread == pytest.approx(1, abs=0.25)


def test_a_trace_near_zero_stops_at_the_cap_with_an_honest_interval():
    A = torch.randn(120, 120, dtype=torch.float64)
    A = A + A.T - 2 * A.trace() / 120 * torch.eye(120)
    model = zoo.Net(lambda m, x: m.w @ A @ m.w / 2, w=torch.randn(120).double())
    options = {"batch_loss": lambda m, batch: m(batch), "seed": 0}
    with pytest.warns(rla.ConvergenceWarning, match="atol"):
        estimate = rla.hessian_trace(model, torch.ones(1), max_probes=100, **options)
    low, high = estimate.interval(0.99)
    assert not estimate.converged and estimate.matvecs == 100 and low < 0 < high
    assert 0 < rla.hessian_trace(model, torch.ones(1), atol=50.0, **options).stderr <= 50


def test_modules_add_up_and_print():
    model, batch, criterion = zoo.CASES["encoder_layer"]()
    estimate = rla.hessian_trace(model, batch, criterion, probes=3)
    for depth in (None, 1, 2):
        parts = estimate.by_module(depth)
        assert sum(map(float, parts.values())) == pytest.approx(float(estimate))
    assert list(estimate.by_module(1)) == ["token", "position", "layer"]
    lines = estimate.table().splitlines()
    assert lines[-1].startswith("total") and "100.0%" in lines[-1]
    assert any(line.startswith("layer.linear1 ") for line in lines)


def test_seeds():
    model, batch, criterion = zoo.CASES["smooth"]()

    def value(seed):
        return float(rla.hessian_trace(model, batch, criterion, probes=2, seed=seed))

    assert value(3) == value(3)
    assert len({value(None) for _ in range(3)}) == 3


def test_diagonal_meets_a_tolerance_and_has_the_parameters_shapes():
    model, (x, y), criterion = zoo.CASES["smooth"]()
    truth = oracle.dense_hessian(model, lambda m: criterion(m(x), y)).diagonal()
    data = [(x[:4], y[:4]), (x[4:], y[4:])]
    estimate = rla.hessian_diagonal(model, data, criterion, rtol=0.1, seed=0)
    assert (estimate.value - truth).norm() < 0.15 * truth.norm()
    assert estimate.per_parameter["0.weight"].shape == (5, 4)


DIFFERENTIABLE = [
    "relu_in_place",
    "many_classes",
    "convolutions",
    "smooth_convolutions",
    "encoder_layer",
    "tied_embedding",
    "layer_called_twice",
    "batch_statistics",
    "binary",
    "poisson",
    "weight_norm",
    "lstm",
]


@pytest.mark.parametrize("curvature", ["hessian", "gauss_newton"])
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_the_gradient_of_a_differentiable_trace(name, curvature):
    model, batch, criterion = zoo.CASES[name]()

    def loss(m, batch):
        return criterion(m(batch[0]), batch[1]) + next(m.parameters()).pow(4).sum()

    def trace(m):
        options = {"curvature": curvature, "differentiable": True, "probes": 2, "seed": 0}
        return rla.hessian_trace(m, batch, batch_loss=loss, **options).value

    gradient = oracle.flat_gradient(trace(model), oracle.trainable(model))
    direction = 1e-6 * torch.randn_like(gradient)
    difference = trace(oracle.moved(model, direction)) - trace(oracle.moved(model, -direction))
    assert (gradient @ direction).item() == pytest.approx(difference.item() / 2, rel=1e-5)
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("name", ["smooth_convolutions", "layer_called_twice", "batch_statistics"])
def test_a_differentiable_trace_is_unbiased(name):
    model, batch, criterion = zoo.CASES[name]()
    with enumerated():
        estimate = rla.hessian_trace(model, batch, criterion, differentiable=True, probes=2)
    dense = rla.Hessian(model, batch, criterion).to_dense()
    assert_blocks(estimate, oracle.block_traces(model, dense), share=0)


def test_a_torchvision_resnet_takes_the_per_example_path():
    from torchvision.models.resnet import BasicBlock, ResNet

    model = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=2).eval()
    x, y = torch.randn(3, 3, 64, 64), torch.tensor([0, 1, 1])
    estimate = rla.hessian_trace(model, (x, y), F.cross_entropy, probes=1)
    assert set(estimate.paths.values()) == {"per_example"}
    # With two classes and no curved layer, it is the mean of p(1 - p) |∇ margin|².
    margins, expected = model(x).diff()[:, 0], 0.0
    for margin in margins:
        gradient = oracle.flat_gradient(margin, list(model.parameters()))
        expected += (margin.sigmoid() * (-margin).sigmoid() * gradient.square().sum()).item() / 3
    assert float(estimate) == pytest.approx(expected, rel=1e-3)
