"""Dense float64 curvature from first derivatives alone, so that it shares no fault with ours."""

import copy

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torch_randnla as rla
from tests.curvature.enumeration import enumerated

#: No statistical band is wider than this share of the true value.
SHARE = 0.25


def trainable(model):
    return [p for p in model.parameters() if p.requires_grad]


def flat_gradient(scalar, params):
    grads = torch.autograd.grad(scalar, params, materialize_grads=True, retain_graph=True)
    return torch.cat([g.to_dense().reshape(-1) for g in grads])


def dense_hessian(model, loss_of, step=1e-6):
    """Central differences of the gradient of ``loss_of(model)``."""
    params = trainable(model)
    saved = [p.detach().clone() for p in params]
    columns = []
    for p, original in zip(params, saved, strict=True):
        for index in torch.ones_like(p).nonzero().tolist():
            sides = []
            for sign in (1, -1):
                p.data[tuple(index)] += sign * step
                sides.append(flat_gradient(loss_of(model), params))
                p.data.copy_(original)
            columns.append((sides[0] - sides[1]) / (2 * step))
    return torch.stack(columns)


def dense_gauss_newton(model, x, loss_of_outputs):
    outputs = model(x)
    J = torch.stack([flat_gradient(f, trainable(model)) for f in outputs.reshape(-1)])
    curvature = torch.autograd.functional.hessian(loss_of_outputs, outputs.detach())
    return J.T @ curvature.reshape(len(J), len(J)) @ J


def block_traces(model, matrix):
    named = {name: p for name, p in model.named_parameters() if p.requires_grad}
    parts = matrix.diagonal().split([p.numel() for p in named.values()])
    return {name: part.sum().item() for name, part in zip(named, parts, strict=True)}


def moved(model, direction):
    """A copy of the model with its weights moved by a vector."""
    other = copy.deepcopy(model)
    vector_to_parameters(parameters_to_vector(trainable(other)) + direction, trainable(other))
    return other


def snapshot(model):
    """All that a call must leave as it was, in a form that compares with ==."""

    def values(x):
        return None if x is None else (id(x), x._version, x.requires_grad, x.detach().tolist())

    return (
        [(values(p), values(p.grad)) for p in model.parameters()],
        [values(b) for b in model.buffers()],
        [(m.training, sorted(vars(m)), list(m._backward_hooks)) for m in model.modules()],
        torch.get_rng_state().tolist(),
    )


def assert_close(A, B, tolerance=1e-6):
    assert B.abs().max() > 0
    torch.testing.assert_close(A, B, atol=tolerance * B.abs().max().item(), rtol=0)


def assert_blocks(estimate, expected, tolerance=1e-6, share=SHARE):
    """Each parameter's trace, and their sum, within 4.5 standard errors and within ``share``.

    The share is of the true value. A block whose terms nearly cancel has no relative accuracy, so
    one below the mean size of the blocks is held to the band of that size.
    """
    sizes = list(map(abs, expected.values()))
    slack, mean = tolerance * sum(sizes), sum(sizes) / len(sizes)
    found = {n: (estimate.per_parameter[n], estimate.per_parameter_stderr[n]) for n in expected}
    found["total"] = estimate.value, estimate.stderr
    for name, truth in {**expected, "total": sum(expected.values())}.items():
        value, stderr = (x.item() for x in found[name])
        assert abs(value - truth) <= min(4.5 * stderr, share * max(abs(truth), mean)) + slack, name


def assert_curvature(dense, model, data, criterion=None, tolerance=1e-6, **options):
    """The operator and the traces' means against a dense Hessian. Returns the estimate."""
    V = torch.randn(len(dense), 3, dtype=dense.dtype)
    assert_close(rla.Hessian(model, data, criterion, **options) @ V, dense @ V, tolerance)
    with enumerated():
        estimate = rla.hessian_trace(model, data, criterion, probes=2, seed=0, **options)
    assert_blocks(estimate, block_traces(model, dense), tolerance, share=0)
    return estimate


def diagonals_by_example(model, x, loss_of_outputs, step=1e-4):
    """Each example's Hessian diagonal, by second differences with the other outputs held."""
    rows = []
    with torch.no_grad():
        centre = model(x)
        own = torch.eye(len(centre), dtype=torch.bool).view(
            len(centre), -1, *[1] * (centre.ndim - 1)
        )
        for p in trainable(model):
            for index in map(tuple, torch.ones_like(p).nonzero().tolist()):
                original, total = p[index].item(), -2 * loss_of_outputs(centre)
                for sign in (1, -1):
                    p[index] = original + sign * step
                    moved = torch.where(own, model(x), centre)
                    total = total + torch.stack([loss_of_outputs(f) for f in moved])
                p[index] = original
                rows.append(total / step**2)
    return torch.stack(rows, dim=1)
