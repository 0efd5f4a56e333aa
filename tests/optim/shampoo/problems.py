"""A tiny network with every kind of parameter, and ways to train it."""

import io

import torch
import torch.nn.functional as F
from torch import nn

from torch_randnla.optim import SketchedShampoo


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(11, 6)
        self.conv = nn.Conv1d(6, 7, 3, padding=1)
        self.first, self.second = nn.Linear(7, 7), nn.Linear(7, 7)
        self.experts = nn.Parameter(0.3 * torch.randn(3, 7, 9))
        self.head = nn.Linear(9, 11)

    def forward(self, ids):
        x = self.conv(self.embedding(ids).mT).mT.tanh()
        x = self.second(self.first(x).tanh()).tanh()
        x = torch.einsum("bti,eio->ebto", x, self.experts).tanh().mean(0)
        return F.cross_entropy(self.head(x).flatten(0, 1), ids.roll(1, 1).flatten())


def network(dtype=torch.float64):
    torch.manual_seed(0)
    return Network().to(dtype)


def batch(step):
    return torch.randint(11, (12, 5), generator=torch.Generator().manual_seed(step))


def shampoo(model, **options):
    return SketchedShampoo(model.named_parameters(), **{"lr": 0.01, "rank": 3, **options})


def train(model, optimizer, stop, start=0, rows=slice(None)):
    for step in range(start, stop):
        optimizer.zero_grad()
        model(batch(step)[rows]).backward()
        optimizer.step()
    return model


def trained(steps=13, dtype=torch.float64, **options):
    model = network(dtype)
    return train(model, shampoo(model, **options), steps)


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def steps_for(gradients, **options):
    """The steps, in units of lr, that one parameter takes for these gradients."""
    weight = torch.zeros_like(gradients[0], requires_grad=True)
    optimizer = SketchedShampoo([weight], **{"lr": 1.0, "weight_decay": 0.0, **options})
    steps = []
    for gradient in gradients:
        weight.grad = gradient
        optimizer.step()
        steps.append(-weight.detach().clone())
        weight.detach().zero_()
    return torch.stack(steps), optimizer


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)
