import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_randnla as rla
from tests.optim.problems import dense_jacobian, layout_of
from torch_randnla.optim.jacobian import matrix
from torch_randnla.optim.jacobian.matrix import Jacobian


@pytest.fixture(autouse=True)
def double_precision():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def mlp(inputs=2, outputs=1, width=4):
    layers = nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def derivative(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def through(model, *shape):
    return model(torch.randn(*shape)).flatten(), model.parameters()


def physics(width=4):
    net, x = mlp(width=width), torch.rand(35, 2, requires_grad=True)
    first = derivative(net(x), x)
    inside = first[:, 1] - 0.1 * derivative(first[:, 0], x)[:, 0] + net(x)[:, 0] ** 3
    periodic = net(torch.rand(5, 2)) - net(torch.rand(5, 2))
    return torch.cat((inside, periodic[:, 0], net(torch.rand(6, 2))[:, 0] - 1)), net.parameters()


def system(join, width=4):
    net, x = mlp(outputs=2, width=width), torch.rand(20, 2, requires_grad=True)
    u, v = net(x).unbind(1)
    equations = [derivative(u, x)[:, 0] + v, derivative(v, x)[:, 1] * u, u * v]
    return torch.cat((join(equations), net(torch.rand(5, 2))[:, 0])), net.parameters()


def stencil():
    net = mlp(inputs=1)
    u = net(torch.linspace(0, 1, 30)[:, None])[:, 0]
    return u[2:] - 2 * u[1:-1] + u[:-2], net.parameters()


def integral():
    net = mlp()
    mean = net(torch.rand(200, 2)).mean()
    return torch.cat((net(torch.rand(20, 2))[:, 0], mean[None])), net.parameters()


def raw(form):
    X, W, w, b = torch.randn(40, 3), *(torch.randn(s, requires_grad=True) for s in ((2, 3), 3, ()))
    return form(X, W, w, b).tanh().flatten(), [W, w, b]


def tied():
    layer = nn.Linear(3, 3)
    hidden = layer(layer(torch.randn(40, 3)).relu_())
    return (hidden @ layer.weight).sum(1), layer.parameters()


def convolutions():
    layers = nn.Conv2d(2, 4, 3, stride=2, padding=1, groups=2), nn.ReLU(inplace=True)
    return through(
        nn.Sequential(*layers, nn.ConvTranspose2d(4, 1, 2), nn.Flatten(), nn.Linear(16, 1)),
        12,
        2,
        5,
        5,
    )


def sequences():
    block = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.0)
    with torch.nn.attention.sdpa_kernel(torch.nn.attention.SDPBackend.MATH):
        return block(torch.randn(3, 10, 4))[..., 0].sum(0), block.parameters()


def coefficient():
    net, c = mlp(), torch.tensor(0.3, requires_grad=True)
    return c * net(torch.rand(30, 2))[:, 0], [*net.parameters(), c]


def embedded():
    model = nn.Sequential(nn.Embedding(7, 3), nn.Flatten(), nn.Tanh(), nn.Linear(6, 1))
    return model(torch.randint(7, (50, 2)))[:, 0], model.parameters()


def batch_norm():
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 1))
    return through(model, 20, 2)


def weights_alone():
    w = torch.randn(5, requires_grad=True)
    return w.view(-1), [w]


# Each case, with the number of parameters that need a pass per row or column.
CASES = {
    "mlp": (lambda: through(mlp(), 40, 2), 0),
    "several outputs": (lambda: through(mlp(outputs=3), 15, 2), 0),
    "positions": (lambda: through(mlp(), 5, 8, 2), 0),
    "second derivatives": (physics, 0),
    "wide layers": (lambda: physics(width=100), 0),
    "system in blocks": (lambda: system(torch.cat), 0),
    "system interleaved": (lambda: system(lambda e: torch.stack(e, 1).flatten()), 0),
    "wide system": (lambda: system(lambda e: torch.stack(e, 1).flatten(), 160), 0),
    "finite differences": (stencil, 0),
    "integral constraint": (integral, 0),
    "matrix times vector": (lambda: raw(lambda X, W, w, b: X @ w + b), 0),
    "weights on the left": (lambda: raw(lambda X, W, w, b: (W @ X.T).sum(0) + w @ X.T), 0),
    "scaled products": (lambda: raw(lambda X, W, w, b: b.addmm(X, W.T, beta=2, alpha=3)), 1),
    "sparse data": (lambda: raw(lambda X, W, w, b: torch.sparse.mm(X.to_sparse(), W.t())), 0),
    "einsum": (lambda: raw(lambda X, W, w, b: torch.einsum("nd,od->no", X, W)), 6),
    "tied weights": (tied, 0),
    "convolutions": (convolutions, 0),
    "several channels": (lambda: through(nn.Conv2d(3, 1, (3, 2)), 5, 3, 3, 2), 0),
    "several channels, transposed": (
        lambda: through(nn.Sequential(nn.ConvTranspose1d(2, 3, 2), nn.Conv1d(3, 1, 3)), 5, 2, 2),
        0,
    ),
    "time-first attention": (sequences, 0),
    "learnt coefficient": (coefficient, 0),
    "embedding": (embedded, 0),
    "group norm": (
        lambda: through(
            nn.Sequential(nn.Conv1d(1, 4, 2), nn.GroupNorm(2, 4), nn.Flatten(), nn.Linear(12, 1)),
            9,
            1,
            4,
        ),
        0,
    ),
    "batch statistics": (batch_norm, 9),
    "the weights themselves": (weights_alone, 5),
}


@pytest.mark.parametrize("case", CASES)
def test_every_form_equals_the_dense_jacobian(case, monkeypatch):
    monkeypatch.setattr(matrix, "_CHUNK_ENTRIES", 100)
    monkeypatch.setattr("torch_randnla.linalg.gram._WIDEST_PANEL", 17)
    build, opaque = CASES[case]
    residuals, params = build()
    layout = layout_of(params)
    expected = dense_jacobian(residuals, layout.params)
    check_every_form(residuals, layout, expected, opaque)


@torch.no_grad()
def check_every_form(residuals, layout, expected, opaque):
    size = len(residuals)
    J = Jacobian(residuals, layout, [[0, size, 1]], search=True)
    assert J.opaque.size == opaque
    assert_close(J.dense(), expected)
    index = torch.tensor([size - 1, 0, 3, 3])
    assert_close(J.take(index), expected[index])
    for rows in (3, 50):
        S = rla.sketch.SparseSign(size + 4, rows, seed=0)
        assert_close(J.sketch(S, offset=4), S.to_dense(torch.float64)[:, 4:] @ expected)
    weights = [1.0 + i for i in range(len(layout.params))]
    kernel = expected * layout.spread(weights) @ expected.T
    assert_close(J.kernel(weights).tril(), kernel.tril())
    if layout.size < 200:
        assert_close(J.normal().tril(), (expected.T @ expected).tril())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_are_traced_to_shuffled_residuals_of_any_size(dtype):
    X = torch.randn(40_000, 2, dtype=dtype)
    w = torch.randn(2, dtype=dtype, requires_grad=True)
    order, sizes = torch.randperm(len(X)), torch.logspace(-45, 3, len(X), dtype=dtype)
    J = Jacobian((X @ w)[order] * sizes, layout_of([w]), [[0, len(X), 1]])
    assert J.opaque.size == 0
    assert_close(J.dense(), X[order] * sizes[:, None], rtol=1e-6, atol=1e-22)


def test_the_passes_do_not_grow_with_the_rows():
    net, passes = mlp(), []
    outputs = net(torch.randn(1000, 2))
    outputs.register_hook(passes.append)
    residuals = F.softplus(outputs)[:, 0]
    Jacobian(residuals, layout_of(net.parameters()), [[0, 1000, 1]]).sketch(
        rla.sketch.SparseSign(1000, 200, seed=0)
    )
    assert len(passes) == 3
