"""Small problems with dense oracles, and the four optimizers behind one signature."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_randnla as rla
from torch_randnla.optim.step.layout import FlatParameters


def preconditioned(params, lr=1.0, weight_decay=0.0, **options):
    sgd = torch.optim.SGD(params, lr=lr, momentum=0.5, weight_decay=weight_decay)
    return rla.optim.Preconditioned(sgd, rank=3, every=3, auto_lr=True, **options)


NEWTONS = {
    "NewtonSketch": rla.optim.NewtonSketch,
    "NystromNewton": rla.optim.NystromNewton,
    "LevenbergMarquardt": rla.optim.LevenbergMarquardt,
}
ALL = {**NEWTONS, "Preconditioned": preconditioned}


def regression(rows=300, inputs=4, outputs=2, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    X = torch.randn(rows, inputs, generator=generator, dtype=dtype)
    y = (X @ torch.randn(inputs, outputs, generator=generator, dtype=dtype)).sin()
    return X, y + 0.1 * torch.randn(y.shape, generator=generator, dtype=dtype)


def network(*middle, dtype=torch.float64):
    torch.manual_seed(2)
    return nn.Sequential(nn.Linear(4, 5), *middle, nn.Tanh(), nn.Linear(5, 2)).to(dtype)


def flat(params):
    params = params.parameters() if isinstance(params, nn.Module) else params
    return parameters_to_vector([p.detach().contiguous() for p in params])


def with_backward(optimizer, loss):
    """The closure that torch.optim.LBFGS takes."""

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def mse(model, X, y):
    return lambda: F.mse_loss(model(X), y)


def train(optimizer, closure, steps):
    return [float(optimizer.step(closure)) for _ in range(steps)]


def converge(optimizer, closure, most=60):
    losses = []
    while not optimizer.converged:
        assert len(losses) < most, f"not converged: {losses[-3:]}"
        losses.append(float(optimizer.step(closure)))
    return losses


def layout_of(params):
    return FlatParameters.of([{"params": list(params), "lr": 1.0}])


def dense_jacobian(vector, params):
    """One backward pass per entry."""
    rows = (
        torch.autograd.grad(entry, params, retain_graph=True, materialize_grads=True)
        for entry in vector
    )
    return torch.stack([flat(row) for row in rows])


def dense_hessian(loss, params):
    gradient = torch.autograd.grad(loss, params, create_graph=True)
    return dense_jacobian(torch.cat([g.reshape(-1) for g in gradient]), params)


def gradient_of(loss, params):
    return flat(torch.autograd.grad(loss, list(params), retain_graph=True))


def ridge_solution(X, y, ridge):
    """The minimizer of mse_loss(X W' + b, y) + ridge·(‖W‖² + ‖b‖²)/2, flat like nn.Linear."""
    A = torch.cat((X, X.new_ones(len(X), 1)), dim=1).double()
    normal = 2 * A.T @ A / y.numel() + ridge * torch.eye(A.shape[1])
    solution = torch.linalg.solve(normal, 2 * A.T @ y.double() / y.numel())
    return torch.cat((solution[:-1].T.flatten(), solution[-1]))
