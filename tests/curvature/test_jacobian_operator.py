"""The Jacobian operator, against one backward pass for each output."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_randnla as rla
from tests.curvature import oracle, zoo


def dense_jacobian(model, outputs):
    return torch.stack(
        [oracle.flat_gradient(f, oracle.trainable(model)) for f in outputs.flatten()]
    )


@pytest.mark.parametrize("name", ["unused_layer", "convolutions", "fused_attention", "lstm"])
@pytest.mark.parametrize("max_memory", [0, 2**30])
def test_both_products(name, max_memory):
    model, (x, y), _ = zoo.CASES[name]()
    dense, before = dense_jacobian(model, model(x)), oracle.snapshot(model)
    J = rla.Jacobian(model, [(x[:4], y[:4]), (x[4:], y[4:])], seed=0, max_memory=max_memory)
    V, U = (torch.ones(n, 2).cumsum(0).double().sin() for n in dense.shape[::-1])
    assert_close(J @ V, dense @ V)
    assert_close(J.T @ U, dense.T @ U)
    assert oracle.snapshot(model) == before


def test_the_forms_of_a_batch():
    model = zoo.unsettled(zoo.Net(None, a=nn.Linear(4, 2)))
    x = torch.randn(3, 4, dtype=torch.float64)
    model.forward = lambda x, scale=1: {"logits": model.a(x) * scale, "other": model.a(x)}
    dense = dense_jacobian(model, model.a(x))
    for batch in (x, (x,), (x, x[:, 0]), (x, torch.ones(()), x[:, 0]), {"x": x, "labels": x}):
        assert_close(rla.Jacobian(model, batch).to_dense(), dense)
    both = rla.Jacobian(model, x, batch_output=lambda m, x: (m.a(x), m.a(x).sum(1).sin()))
    outputs = torch.cat((model.a(x), model.a(x).sum(1, True).sin()), 1)
    assert_close(both.to_dense(), dense_jacobian(model, outputs))


def test_the_tangent_kernel_follows_the_weights_and_is_differentiable_in_the_vector():
    model, (x, _), _ = zoo.CASES["smooth"]()
    J = rla.Jacobian(model, iter(x.split(4)))
    model[0].weight.data += 0.5
    dense = dense_jacobian(model, model(x))
    top = torch.linalg.eigvalsh(dense @ dense.T)[-1]
    assert_close(rla.eigsh(J @ J.T, 1, seed=0).eigenvalues[0], top)
    v = torch.randn(J.shape[1], dtype=torch.float64, requires_grad=True)
    assert_close(torch.autograd.grad((J @ v).square().sum(), v)[0], 2 * dense.T @ dense @ v)


def test_rows_that_change_their_order_are_refused():
    model, (x, _), _ = zoo.CASES["smooth"]()
    own = torch.Generator().manual_seed(0)
    loader = DataLoader(TensorDataset(x), 6, shuffle=True, generator=own)
    with pytest.raises(RuntimeError, match="changed between two passes"):
        rla.Jacobian(model, loader, max_memory=0).to_dense()
