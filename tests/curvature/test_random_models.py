"""Models composed at random from layers, layouts, shared weights and losses."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.curvature import oracle, zoo

# Every axis has one size, so that no shape tells examples from positions or features.
SIZE = 4


def _time_first(layer):
    return zoo.Net(lambda m, x: m.f(x.transpose(0, 1)).transpose(0, 1), f=layer)


def _channels_first(layer):
    return zoo.Net(lambda m, x: m.f(x.mT).mT, f=layer)


def _function(f, *shapes):
    parts = {f"w{k}": torch.randn(shape) for k, shape in enumerate(shapes)}
    return zoo.Net(lambda m, x: f(x, *m.parameters()), **parts)


def linear():
    return nn.Linear(SIZE, SIZE)


LAYERS = [
    linear,
    linear,
    lambda: _time_first(linear()),
    lambda: _channels_first(linear()),
    lambda: zoo.Net(lambda m, x: m.f(x.flatten(0, 1)).reshape(x.shape), f=linear()),
    lambda: zoo.Net(lambda m, x: m.f(x.transpose(0, 2)).transpose(0, 2), f=linear()),
    lambda: zoo.Net(lambda m, x: x + m.f(x).relu_(), f=linear()),
    lambda: zoo.Net(lambda m, x: F.linear(m.f(x).sin(), m.f.weight.T), f=linear()),
    lambda: zoo.Net(lambda m, x: x * m.f(x.mean(1, keepdim=True)).sigmoid(), f=linear()),
    lambda: zoo.Net(lambda m, x: x + m.f(x.mean(0)), f=linear()),
    lambda: nn.utils.parametrizations.weight_norm(linear()),
    lambda: nn.Conv1d(SIZE, SIZE, 3, padding=1, groups=2),
    lambda: _time_first(nn.Conv1d(SIZE, SIZE, 1)),
    lambda: nn.ConvTranspose1d(SIZE, SIZE, 3, padding=1, groups=SIZE),
    lambda: nn.Conv2d(SIZE, SIZE, 1),
    lambda: nn.LayerNorm(SIZE),
    lambda: nn.LayerNorm((SIZE, SIZE), bias=False),
    lambda: nn.RMSNorm(SIZE),
    lambda: nn.GroupNorm(2, SIZE),
    lambda: nn.BatchNorm1d(SIZE),
    lambda: nn.BatchNorm1d(SIZE, track_running_stats=False),
    lambda: _time_first(nn.GroupNorm(1, SIZE)),
    lambda: nn.PReLU(SIZE),
    lambda: nn.MaxPool1d(3, 1, 1),
    lambda: nn.AvgPool2d(3, 1, 1),
    lambda: zoo.Net(lambda m, x: m.f(x)[0], f=nn.RNN(SIZE, SIZE, batch_first=True)),
    lambda: zoo.Net(lambda m, x: m.f(x)[0], f=nn.RNN(SIZE, SIZE, bias=False)),
    lambda: _function(lambda x: F.scaled_dot_product_attention(x, x, x)),
    lambda: _function(lambda x, w: x + w, (SIZE, SIZE)),
    lambda: _function(lambda x, w: x * w, (SIZE, 1, 1)),
    lambda: _function(lambda x, w: x * w * w, (SIZE,)),
    lambda: _function(lambda x, w: x / (2 + w.square()), (SIZE, 1)),
    lambda: _function(lambda x, w: w @ x, (SIZE, SIZE)),
    lambda: _function(lambda x, w: x @ w[:SIZE] + w[SIZE], (SIZE + 1, SIZE)),
    lambda: _function(lambda x, w: torch.einsum("ab,btf->atf", w, x), (SIZE, SIZE)),
    *(lambda d=d: nn.Softmax(d) for d in range(3)),
    *(lambda d=d: _function(lambda x: x.cumsum(d)) for d in range(3)),
    *(lambda d=d: _function(lambda x: x + x.roll(1, d)) for d in range(3)),
    lambda: _function(lambda x: x.permute(1, 2, 0)),
    lambda: _function(lambda x: x.mT.reshape(2, -1, 2).flip(2).reshape(x.shape)),
    lambda: _function(lambda x: x - x[0]),
    lambda: _function(lambda x: x[torch.tensor([0, 0, 1, 2])]),
]
ACTIVATIONS = [nn.Identity, nn.ReLU, nn.LeakyReLU, nn.Tanh, nn.GELU, nn.Softplus]
LOSSES = [
    lambda m, f, y: F.cross_entropy(f, y),
    lambda m, f, y: F.cross_entropy(f.flatten(0, 1), y.flatten(), label_smoothing=0.1),
    lambda m, f, y: F.cross_entropy(f[:, -1], y[:, 0], reduction="sum"),
    lambda m, f, y: F.cross_entropy(f.transpose(0, 1), y),
    lambda m, f, y: F.mse_loss(f.mean(2), y.double()),
    lambda m, f, y: F.binary_cross_entropy_with_logits(f[..., 0], y.double() / SIZE),
    lambda m, f, y: F.cross_entropy(f.mean(1) @ f[:, 0].T, torch.arange(SIZE)),
    lambda m, f, y: (f.sum((1, 2)) - y[:, 0]).cos().mean() + f.mean().square(),
    lambda m, f, y: F.cross_entropy(f, y) + 0.1 * sum(p.square().sum() for p in m.parameters()),
]


def random_problem(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    layers = [linear()]
    for _ in range(draw.randint(2, 3)):
        again = draw.random() < 0.15
        layers += [draw.choice(ACTIVATIONS)(), layers[0] if again else draw.choice(LAYERS)()]
    model, loss = zoo.unsettled(nn.Sequential(*layers)), draw.choice(LOSSES)
    batch = torch.randn(SIZE, SIZE, SIZE, dtype=torch.float64), torch.randint(SIZE, (SIZE, SIZE))
    return model, batch, lambda m, batch: loss(m, m(batch[0]), batch[1])


@pytest.mark.parametrize("seed", range(30))
def test_random_model(seed):
    model, batch, loss = random_problem(seed)
    dense = oracle.dense_hessian(model, lambda m: loss(m, batch))
    oracle.assert_curvature(dense, model, batch, batch_loss=loss)
