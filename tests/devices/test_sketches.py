"""One seed is one matrix on every device, and applying it never waits for the device."""

import pytest
import torch

from tests.devices.agreement import assert_agrees
from tests.devices.counts import counting
from torch_randnla import sketch

FAMILIES = {
    name: lambda n, name=name: getattr(sketch, name)(n, 24, seed=3)
    for name in ("SparseSign", "CountSketch", "SRHT", "SRFT", "FJLT", "Gaussian", "Rademacher")
} | {
    "RowSampling": lambda n: sketch.RowSampling(n, 24, torch.arange(1.0, n + 1), seed=3),
    "LESS": lambda n: sketch.LESS(n, 24, seed=3),
    "KhatriRao": lambda n: sketch.KhatriRao((10, n // 10), 24, seed=3),
}


def products(S, A):
    A = A.detach().requires_grad_()
    Y, rows = S @ A, len(A)
    gradient = torch.autograd.grad(Y.square().sum(), A)
    return Y, gradient, S(A.T), S.columns(7, 60) @ A[7:60], S.concatenated(A[:, 0].split(rows // 2))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_is_the_same_matrix(dense_device, tf32, family):
    def call(device):
        S = FAMILIES[family](100).to(device)
        return products(S, torch.randn(100, 5).to(device)), S.to_dense()

    assert_agrees(call, dense_device, 2e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sketch_never_waits_and_its_launches_do_not_grow(gpu, family):
    launches = []
    for n in (20_000, 200_000):
        S, A = FAMILIES[family](n), torch.randn(n, 3).to(gpu)
        with counting() as counts:
            products(S, A)
        assert not counts.syncs
        launches.append(counts.launches.total())
    # The FJLT orders all rows of its transform, one bit of their index at a time.
    assert launches[1] <= launches[0] * (1.2 if family == "FJLT" else 1)


def test_the_functions(dense_device, tf32):
    def call(device):
        x, S = torch.randn(6, 64).to(device), sketch.SparseSign(64, 30, seed=1)
        return (
            sketch.hadamard_transform(x),
            sketch.srht(x, 9, seed=1),
            sketch.sparse_sign(x, 9, seed=1),
            sketch.KhatriRao((64, 64), 9, seed=1).kron(x, x),
            sketch.distortion(S, x.T),
            sketch.pairwise_distortion(S, x),
        )

    assert_agrees(call, dense_device, 1e-5)
