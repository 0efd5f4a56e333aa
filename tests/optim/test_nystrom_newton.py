import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.testing import assert_close

from tests.optim.problems import converge, layout_of
from torch_randnla.core.random import Stream
from torch_randnla.optim import NystromNewton
from torch_randnla.optim.step.subspace import FlatOperator, low_rank_model


def point(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def with_spectrum(values):
    Q = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64)).Q
    return Q * values @ Q.T


@pytest.mark.parametrize("start", [(1.0, 0.1), (1.0, 1e-12), (1.0, 0.0), (0.0, 0.0)])
def test_a_saddle_is_left(start):
    w = point(*start)
    losses = converge(NystromNewton([w]), lambda: 1 + w[0] ** 2 - w[1] ** 2 + w[1] ** 4)
    assert losses == sorted(losses, reverse=True)
    assert_close(w.abs(), point(0, 0.5**0.5))


def test_the_rosenbrock_valley():
    w = point(*[-1.2, 1.0] * 5)
    converge(
        NystromNewton([w]), lambda: (100 * (w[1::2] - w[::2] ** 2) ** 2 + (1 - w[::2]) ** 2).sum()
    )
    assert_close(w, torch.ones_like(w))


def test_one_undamped_step_solves_a_quadratic():
    A, b, w = with_spectrum(torch.logspace(0, -6, 8)), torch.randn(8).double(), point(*[0] * 8)
    NystromNewton([w], damping=0.0).step(lambda: w @ A @ w / 2 - b @ w)
    assert_close(w, torch.linalg.solve(A, b))


def test_the_preconditioner_saves_products_and_leaves_the_minimum():
    A, b, products = with_spectrum(0.7 ** torch.arange(150.0)), torch.randn(150).double(), {}
    for rank in (1, None):
        w = point(*[0] * 150)
        passes = products[rank] = []
        w.register_hook(passes.append)
        optimizer = NystromNewton([w], weight_decay=1e-7, rank=rank, seed=0)
        converge(optimizer, lambda w=w: w @ A @ w / 2 - b @ w, 100)
        expected = torch.linalg.solve(A + 1e-7 * torch.eye(150).double(), b)
        assert (w - expected).norm() < 1e-5 * expected.norm()
    assert len(products[None]) < len(products[1]) / 2


@pytest.mark.parametrize("seed", range(12))
def test_a_loss_whose_terms_cancel_converges_without_a_warning(seed):
    torch.manual_seed(seed)
    A, b = with_spectrum(0.7 ** torch.arange(150.0)), torch.randn(150).double()
    w = point(*[0] * 150)
    converge(NystromNewton([w], weight_decay=1e-7, seed=0), lambda: w @ A @ w / 2 - b @ w, 100)
    expected = torch.linalg.solve(A + 1e-7 * torch.eye(150).double(), b)
    assert (w - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("seed", range(8))
def test_the_model_of_an_indefinite_matrix_does_not_overshoot(seed):
    values = 0.9 ** torch.arange(40.0) * (-1) ** (torch.arange(40) % 7 == 3)
    A = with_spectrum(values)
    operator = FlatOperator(lambda v: A @ v, layout_of([point(*[0] * 40)]))
    U, found = low_rank_model(operator, 3, None, Stream(seed), definite=False)
    assert_close(U.T @ U, torch.eye(3).double())
    assert (found <= 2 * values[:3].abs()).all()
    assert found[0] > 0.6


def test_a_parameter_that_enters_linearly():
    w, slope = point(3.0), point(0.0)
    converge(NystromNewton([w, slope], weight_decay=0.5), lambda: (w**2 + 2 * slope).sum())
    assert_close(torch.cat((w, slope)), point(0, -4))
    NystromNewton([w]).step(lambda: w.sum())
    assert w < -1


def test_a_missing_second_derivative_is_named():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**2

        @staticmethod
        @once_differentiable
        def backward(ctx, grad):
            return 2 * grad * ctx.saved_tensors[0]

    w = point(1.0, 2.0)
    with pytest.raises(RuntimeError, match="no second derivative"):
        NystromNewton([w]).step(lambda: Square.apply(w).exp().sum())
    with pytest.raises(ValueError, match="curvature contains NaN or Inf"):
        NystromNewton([w]).step(lambda: (w - 1).abs().pow(1.5).sum())
    assert torch.equal(w, point(1.0, 2.0))
