import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from tests.optim.problems import dense_hessian, dense_jacobian, layout_of
from torch_randnla.core.random import Stream
from torch_randnla.optim.jacobian.gauss_newton import GaussNewton
from torch_randnla.optim.step.shards import Shards

generator = torch.Generator().manual_seed(0)
X = torch.randn(12, 2, generator=generator, dtype=torch.float64)
Y = torch.rand(12, 3, generator=generator, dtype=torch.float64)
LABELS = torch.randint(3, (12,), generator=generator)
COUNTS, EACH, CLASSES = (3 * Y).round(), Y[:, 0], Y[0] + 0.5

LOSSES = {
    "mse": lambda z: F.mse_loss(z, Y),
    "mse, summed": lambda z: F.mse_loss(z, Y, reduction="sum") / 2,
    "mse, weighted": lambda z: (F.mse_loss(z, Y, reduction="none").sum(1) * EACH).mean(),
    "mse of two outputs": lambda z: F.mse_loss(z[:, 0], z[:, 1]),
    "power": lambda z: ((z - Y) ** 2).mean(),
    "norm": lambda z: (z - Y).norm().square(),
    "product": lambda z: ((e := z - Y) * e).sum(),
    "dot": lambda z: (e := z[:, 0] - EACH) @ e,
    "logits": lambda z: F.binary_cross_entropy_with_logits(z, Y),
    "logits, weighted": lambda z: F.binary_cross_entropy_with_logits(z, Y, Y, pos_weight=CLASSES),
    "probabilities": lambda z: F.binary_cross_entropy(z.sigmoid(), Y),
    "softplus": lambda z: (F.softplus(z) - Y * z).mean(),
    "logsigmoid": lambda z: -F.logsigmoid(z * (2 * Y.round() - 1)).mean(),
    "softmax": lambda z: F.cross_entropy(z, LABELS),
    "softmax, options": lambda z: F.cross_entropy(
        z, LABELS, CLASSES, ignore_index=1, label_smoothing=0.1
    ),
    "softmax, soft targets": lambda z: F.cross_entropy(z, Y),
    "softmax, over time": lambda z: F.cross_entropy(z.view(4, 3, 3).mT, LABELS.view(4, 3)),
    "nll": lambda z: F.nll_loss(z.log_softmax(-1), LABELS),
    "logsumexp": lambda z: (z.logsumexp(-1) - z[range(12), LABELS]).mean(),
    "poisson": lambda z: F.poisson_nll_loss(z, COUNTS, full=True),
    "poisson on rates": lambda z: F.poisson_nll_loss(z.exp(), COUNTS, log_input=False, eps=1e-14),
    "huber": lambda z: F.huber_loss(Y, z, delta=0.5),
    "two terms": lambda z: F.mse_loss(z[:, 0], EACH) + 3 * F.cross_entropy(z, LABELS),
}


def gauss_newton(loss, params):
    return GaussNewton.of_loss(loss, layout_of(params), Shards())


@pytest.mark.parametrize("name", LOSSES)
def test_the_gauss_newton_matrix_of_a_network(name):
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 3)).double()
    params, z = list(model.parameters()), model(X)
    J = dense_jacobian(z.flatten(), params)
    outputs = z.detach().requires_grad_()
    expected = J.T @ dense_hessian(LOSSES[name](outputs), [outputs]) @ J
    penalty = torch.zeros(len(expected), dtype=torch.float64)
    penalty[:6] = 0.2

    G = gauss_newton(LOSSES[name](z) + 0.1 * params[0].square().sum(), params)
    v = torch.randn_like(penalty)
    assert_close(G(v), expected @ v + penalty * v)
    assert_close(G.penalty(Stream(0)), penalty)
    B = G.root(None, {}, Stream(0))
    assert B.opaque.size == 0
    assert_close(B.dense().T @ B.dense(), expected)


def test_random_sums_of_rows_are_unbiased():
    model = nn.Linear(2, 3).double()
    params, stream = list(model.parameters()), Stream(0)
    loss = F.cross_entropy(model(X), LABELS)
    G = gauss_newton(loss, params)
    roots = torch.stack([G.root(2, {}, stream).dense() for _ in range(150)])
    assert roots.shape[1] == 2 * len(X)
    grams = roots.mT @ roots
    errors = (grams.mean(0) - dense_hessian(loss, params)) / (grams.std(0) / len(grams) ** 0.5)
    assert errors.abs().max() < 4
