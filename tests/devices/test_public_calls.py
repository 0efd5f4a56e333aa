"""No public call is without a test on a device. Those that no other file here runs are below."""

import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_randnla as rla
from tests.devices.agreement import assert_agrees

WITHOUT_TENSORS = {
    *("ConvergenceWarning", "Estimate", "Sketch", "sketch_size", "integrations", "return_types"),
    *("bernstein_samples", "chernoff_samples", "matvecs_needed"),
}


def test_every_public_name_is_in_a_test_of_this_directory():
    words = {
        word
        for path in Path(__file__).parent.glob("test_*.py")
        for word in re.findall(r"\w+", path.read_text())
    }
    packages = rla, rla.sketch, rla.optim, rla.kernels
    assert {name for package in packages for name in package.__all__} - WITHOUT_TENSORS <= words


class Laplacian(rla.EntryOperator):
    def __init__(self, points):
        super().__init__((len(points),) * 2, points.dtype, points.device, hermitian=True)
        self.points = points

    def entries(self, rows, columns):
        return (self.points[rows, None] - self.points[columns]).abs().neg().exp()


def algebra(A, b):
    operator = rla.as_operator(A)
    assert isinstance(operator, rla.LinearOperator)
    return (2 * operator @ operator.T + operator).shifted(0.5) @ A, operator.to_dense()


CALLS = {
    "cg": lambda A, b: rla.cg(A, A[:, :3] + b[:, None], shift=0.1).solution,
    "NystromPreconditioner": lambda A, b: rla.NystromPreconditioner(A, 5, 0.1, seed=0) @ A,
    "coherence": lambda A, b: rla.coherence(A[:, :4], seed=0),
    "operators": algebra,
    "EntryOperator": lambda A, b: [
        Laplacian(b) @ A,
        rla.pivoted_cholesky(Laplacian(b), 4, seed=0).factor,
    ],
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_agrees_with_the_cpu(dense_device, tf32, name):
    def call(device):
        X, b = torch.randn(40, 60), torch.randn(40)
        return CALLS[name]((X @ X.T / 60).to(device), b.to(device))

    assert_agrees(call, dense_device)


def test_sparsify(dense_device, simulation, monkeypatch):
    """The simulated device has no sparse tensors, so the result is put together on the host."""
    build = torch.sparse_coo_tensor

    def on_host(index, values, *args, **kwargs):
        return build(index.cpu(), values.cpu(), *args, **kwargs | {"device": "cpu"})

    monkeypatch.setattr(torch, "sparse_coo_tensor", on_host)
    A = torch.randn(20, 30)
    found, expected = (rla.sparsify(X, nnz=100, seed=0) for X in (A.to(dense_device), A))
    torch.testing.assert_close(found.value.to_dense(), expected.value.to_dense())


def losses_under_shampoo(device, rank):
    model = nn.Sequential(nn.Linear(12, 40), nn.Tanh(), nn.Linear(40, 6)).to(device)
    x, y = torch.randn(64, 12).to(device), torch.randint(6, (64,)).to(device)
    optimizer = rla.optim.SketchedShampoo(model.parameters(), 0.01, rank=rank, seed=0)
    for _ in range(5):
        optimizer.zero_grad()
        cross_entropy(model(x), y).backward()
        optimizer.step()
        yield cross_entropy(model(x), y).detach()


@pytest.mark.parametrize("rank", [None, 4])
def test_shampoo_follows_the_cpu(dense_device, rank):
    assert_agrees(lambda device: list(losses_under_shampoo(device, rank)), dense_device, 2e-3)
