"""The units of the parameters do not matter, and `converged` means a minimum."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_randnla as rla
from benchmarks.certified_fits import PROBLEMS, fit, is_right, residuals_of
from tests.optim.problems import NEWTONS, converge, dense_jacobian, flat, regression, train
from torch_randnla.optim import LevenbergMarquardt, NewtonSketch, NystromNewton

newtons = pytest.mark.parametrize("make", NEWTONS.values(), ids=NEWTONS)
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def test_the_stored_problems_give_the_certified_sums():
    for name, problem in PROBLEMS.items():
        e = residuals_of(name, torch.float64)[0](
            torch.tensor(problem["certified"], dtype=torch.float64)
        )
        assert float(e @ e) == pytest.approx(problem["squares"], rel=1e-8, abs=1e-20)


@dtypes
@pytest.mark.parametrize("name", ["Misra1b", "BoxBOD", "Hahn1", "Nelson", "MGH10"])
def test_certified_fits_from_the_far_start(name, dtype):
    result = fit(name, 0, dtype)
    assert result.converged and is_right(name, result.b)


@pytest.mark.parametrize(
    ("name", "optimizer"),
    [
        ("Eckerle4", "LevenbergMarquardt"),
        ("MGH17", "LevenbergMarquardt"),
        ("Bennett5", "NystromNewton"),
    ],
)
def test_a_fit_that_float32_cannot_finish_warns(name, optimizer):
    result = fit(name, 0, torch.float32, optimizer)
    assert is_right(name, result.b) or (result.warned and not result.converged)


@pytest.mark.parametrize("optimizer", NEWTONS)
def test_a_few_parameters_take_the_same_steps_in_any_units(optimizer):
    units = torch.tensor([1e-9, 1e7, 1e3], dtype=torch.float64)
    plain, scaled = (fit("Chwirut2", 0, units.dtype, optimizer, 4, u).b for u in (1.0, units))
    assert_close(scaled, plain, atol=0, rtol=1e-6)


@newtons
@dtypes
@pytest.mark.parametrize("units", ["spread", "one large", "one small"])
def test_many_features_in_unlike_units(make, dtype, units):
    X, y = regression(200, 40, 1)
    A = torch.cat((X, X.new_ones(len(X), 1)), dim=1)
    best = F.mse_loss(A @ torch.linalg.lstsq(A, y).solution, y)
    factors = torch.logspace(-4, 4, 40) if units == "spread" else torch.ones(40)
    factors[7] = 1e-5 if units == "one small" else 1e5
    X, y, model = (X * factors).to(dtype), y.to(dtype), nn.Linear(40, 1).to(dtype)
    losses = converge(make(model.parameters(), seed=0), lambda: F.mse_loss(model(X), y), 30)
    assert losses[-1] == pytest.approx(float(best), rel=1e-5 if dtype == torch.float32 else 1e-12)


@pytest.mark.parametrize("decay", [0.0, 0.1])
@pytest.mark.parametrize("transposed", [False, True])
def test_few_residuals_are_solved_exactly_in_a_metric(decay, transposed):
    X, y = regression(6, 40, 12)
    X[:, 3] *= 1e5
    W = torch.zeros((40, 12) if transposed else (12, 40), dtype=X.dtype, requires_grad=True)

    def residuals():
        return (X @ W if transposed else F.linear(X, W)) - y

    e = residuals().flatten()
    J = dense_jacobian(e, [W])
    optimizer = LevenbergMarquardt([W], weight_decay=decay)
    optimizer.step(residuals)
    # The model of affine residuals is exact, so the damping has fallen a hundredfold.
    scales = (J.square().sum(0) + decay).sqrt()
    metric = torch.where(scales > 1e3, scales / scales.median(), 1)
    shift = decay + 100 * optimizer.damping * metric**2
    assert_close(flat([W]), torch.linalg.solve(J.T @ J + shift.diag(), -J.T @ e), atol=0, rtol=1e-6)


@dtypes
@pytest.mark.parametrize(("copies", "centre"), [(1, 0.0), (1, 2.0), (10, 0.0)])
def test_a_singular_minimum_is_recognized(dtype, copies, centre):
    """The singular function of Powell (1962), as in Moré, Garbow and Hillstrom (1981)."""
    w = (centre + torch.tensor([3.0, -1, 0, 1] * copies, dtype=dtype)).requires_grad_()

    def loss():
        a, b, c, d = (w - centre).view(-1, 4).T
        return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum()

    converge(NystromNewton([w], seed=0), loss, 100)
    assert (w - centre).abs().max() < 10 * torch.finfo(dtype).eps ** 0.5


@dtypes
@pytest.mark.parametrize("make", [NewtonSketch, NystromNewton])
@pytest.mark.parametrize(("features", "classes"), [(3, 2), (15, 3)])
def test_a_start_that_is_saturated(make, dtype, features, classes):
    Z = torch.randn(300, features + 1, dtype=dtype)
    y = (Z[:, 1 : classes + 1] + torch.randn(300, classes)).argmax(1)
    Z[:, 0] += 3
    losses = []
    for price in (1.0, 1e5):
        X = torch.cat((price * Z[:, :1], Z[:, 1:]), dim=1)
        model = nn.Linear(features + 1, classes).to(dtype)
        optimizer = make(model.parameters(), seed=0)
        losses.append(converge(optimizer, lambda m=model, X=X: F.cross_entropy(m(X), y), 30)[-1])
    assert losses[1] == pytest.approx(losses[0], rel=1e-5)


@newtons
def test_a_plateau_is_left_or_reported(make):
    x = torch.linspace(1, 2, 20, dtype=torch.float64)
    w = torch.tensor([1e4], dtype=x.dtype, requires_grad=True)
    converge(make([w]), lambda: F.mse_loss((w * x).sigmoid(), (x / 2).sigmoid()))
    assert_close(w, torch.full_like(w, 0.5))
    optimizer = make([w])
    with pytest.warns(rla.ConvergenceWarning, match="next to no effect"):
        optimizer.step(lambda: F.mse_loss((-(x + w - 100).square()).exp(), x))
    assert not optimizer.converged


@newtons
def test_a_redundant_parameter_stays_small(make):
    layer, x = nn.TransformerEncoderLayer(4, 2, 4, 0.0, batch_first=True), torch.randn(6, 3, 4)
    train(make(layer.parameters(), seed=0), lambda: F.mse_loss(layer(x)[:, -1], x[:, 0].tanh()), 5)
    assert layer.self_attn.in_proj_bias[4:8].abs().max() < 0.5


@pytest.mark.parametrize("make", [LevenbergMarquardt, NystromNewton])
@pytest.mark.parametrize("height", [1e4, 0.0])
def test_a_spectrum_in_metres_and_counts(make, height):
    """The scales of the 36 parameters differ by more than float32 resolves."""
    x, centres = torch.linspace(4e-7, 8e-7, 400), torch.linspace(4.2e-7, 7.8e-7, 12)

    def peaks(heights, centres, widths):
        return (heights * (-(((x[:, None] - centres) / widths) ** 2) / 2).exp()).sum(1)

    noise = 50 * torch.randn(400)
    y = peaks(1e4 * (1 + torch.rand(12)), centres, 5e-9) + noise
    starts = torch.full((12,), height), centres + 2e-9, torch.full((12,), 7e-9)
    params = [start.requires_grad_() for start in starts]
    losses = converge(make(params, seed=0), lambda: F.mse_loss(peaks(*params), y))
    assert 0.8 < losses[-1] / noise.square().mean() < 1


@newtons
@dtypes
@pytest.mark.parametrize("features", [4, 40])
def test_a_bias_that_cancels_is_not_sent_far_away(make, dtype, features):
    X, y = regression(100, features, 1, dtype)
    model = nn.Linear(features, 1).to(dtype)
    bias = model.bias.detach().clone()

    def loss():
        z = model(X)
        return F.mse_loss(z - z.mean(), y)

    best = F.mse_loss((A := X - X.mean(0)) @ torch.linalg.lstsq(A, y).solution, y)
    assert converge(make(model.parameters(), seed=0), loss, 20)[-1] == pytest.approx(
        float(best), rel=1e-5
    )
    assert_close(model.bias, bias, atol=2, rtol=0)
