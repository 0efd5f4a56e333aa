"""`divergence` and `laplacian` against dense Jacobians and central differences."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_randnla as rla


def mlp(inputs, outputs, width=8):
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs)).double()


def by_differences(f, x, order, h=1e-4):
    """The divergence or the Laplacian, from values of f alone."""
    units = torch.eye(x[0].numel(), dtype=x.dtype).view(-1, *x.shape[1:])
    if order == 2:
        return sum(f(x + h * e) - 2 * f(x) + f(x - h * e) for e in units) / h**2
    return sum(((f(x + h * e) - f(x - h * e)) * e).flatten(1).sum(1) for e in units) / (2 * h)


FIELDS = {
    "mlp": lambda: (mlp(4, 4), (4,)),
    "convolution": lambda: (
        nn.Sequential(nn.Conv2d(2, 2, 3, padding=1), nn.GroupNorm(1, 2), nn.SiLU()).double(),
        (2, 2, 2),
    ),
    "transformer": lambda: (
        nn.TransformerEncoderLayer(4, 2, 8, 0.0, "gelu", batch_first=True).double(),
        (2, 4),
    ),
}


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("order", [1, 2])
def test_exact_values_and_their_gradients(name, order):
    model, shape = FIELDS[name]()
    x = torch.randn(3, *shape, dtype=torch.float64, requires_grad=True)
    f = model if order == 1 else lambda x: model(x).sin().flatten(1).sum(1)
    found, right = (rla.divergence, rla.laplacian)[order - 1](f, x), by_differences(f, x, order)
    assert_close(found.value, right, rtol=1e-4, atol=1e-5)
    assert_close(found.output, f(x))
    assert not found.stderr.any() and found.matvecs == x[0].numel()
    inputs = [x, next(model.parameters())]
    gradients = (torch.autograd.grad(y.square().sum(), inputs) for y in (found.value, right))
    assert_close(*gradients, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("method", ["hutchinson", "hutch++", "xtrace"])
def test_sampled_values_and_gradients_are_unbiased(method):
    f, point = mlp(20, 20, 30), torch.randn(1, 20, dtype=torch.float64)
    found, right = (
        rla.divergence(f, point.expand(3000, 20), 6, method=method),
        rla.divergence(f, point),
    )
    errors = (found.value - right.value).detach()
    assert errors.mean().abs() < 3.5 * errors.std() / 3000**0.5
    assert 0.7 < found.stderr.square().mean() / errors.square().mean() < 2.2
    ours, exact = (torch.autograd.grad(y.value.mean(), f[0].weight)[0] for y in (found, right))
    assert (ours - exact).norm() < 0.07 * exact.norm()


def test_xtrace_is_exact_through_a_narrow_layer():
    f, x = mlp(50, 50, 3), torch.randn(4, 50, dtype=torch.float64)
    assert_close(rla.divergence(f, x, 10, method="xtrace").value, rla.divergence(f, x, 50).value)


def test_the_forms_of_a_laplacians_function():
    f, x = mlp(3, 2), torch.randn(5, 3, dtype=torch.float64)
    found = rla.laplacian(f, x)
    assert_close(found.value, by_differences(f, x, 2), rtol=1e-4, atol=1e-6)
    assert_close(found.gradient, torch.vmap(torch.func.jacrev(f))(x))
    for first in (lambda x: f(x)[:, 0], lambda x: f(x)[:, :1], lambda x: f(x)[:, 0].sum()):
        assert_close(rla.laplacian(first, x).value, found.value[:, 0])
    for linear in (nn.Linear(3, 1).double(), lambda x: x.sum(1)):
        assert not rla.laplacian(linear, x).value.any()
    assert_close(rla.laplacian(torch.sin, x[:, 0]).value, -x[:, 0].sin())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("probes", [2, 4])
def test_without_grad_nothing_keeps_a_graph(mode, probes):
    f, x = mlp(4, 4), torch.randn(3, 4, dtype=torch.float64)
    for call in (rla.divergence, rla.laplacian):
        with mode():
            found = call(f, x + 0, probes, seed=0)
        assert_close(found.value, call(f, x, probes, seed=0).value)
        assert not (found.value.requires_grad or found.output.requires_grad)
    assert all(p.grad is None for p in f.parameters())


def test_only_the_argument_counts_and_stays_as_it_was():
    x = torch.ones(2, 3, dtype=torch.bfloat16, requires_grad=True)
    found = rla.divergence(lambda y: y.mul_(2) * x, x)
    assert_close(found.value, torch.full((2,), 6.0))
    assert (x == 1).all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: rla.divergence(nn.BatchNorm1d(3), x), ValueError, "each row of x alone"),
        (lambda x: rla.laplacian(lambda x: x.softmax(0)[:, 0], x), ValueError, "alone"),
        (lambda x: rla.laplacian(lambda x: x.norm(), x), ValueError, "alone"),
        (lambda x: rla.divergence(lambda x: x[:, :2], x), ValueError, "shape of x"),
        (lambda x: rla.laplacian(lambda x: x.T, x), ValueError, "must return"),
        (lambda x: rla.divergence(torch.detach, x), ValueError, "does not depend"),
        (lambda x: rla.divergence(torch.sqrt, -x.abs()), ValueError, "NaN"),
        (lambda x: rla.divergence(lambda x: (x, x), x), TypeError, "tuple"),
        (lambda x: rla.divergence(torch.sin, x.long()), TypeError, "floats"),
        (lambda x: rla.divergence(torch.sin, x, 0), ValueError, "probes"),
        (lambda x: rla.divergence(torch.sin, x[:0]), ValueError, "row for each"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call(torch.randn(4, 3))


def test_a_function_with_one_derivative_is_never_taken_for_linear():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, gradient):
            return 3 * ctx.saved_tensors[0] ** 2 * gradient

    x = torch.randn(4, 3, dtype=torch.float64)
    with pytest.raises(RuntimeError, match="Cube"):
        rla.laplacian(lambda x: Cube.apply(x).sum(1), x)
    with torch.no_grad():
        assert_close(rla.divergence(Cube.apply, x).value, 3 * x.square().sum(1))
