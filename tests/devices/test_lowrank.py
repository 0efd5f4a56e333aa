"""The low-rank factorizations and the dense pieces under them, against the CPU's results."""

import pytest
import torch

import torch_randnla as rla
from tests.devices.agreement import assert_agrees
from tests.devices.counts import counting
from torch_randnla.linalg.basis import thin_qr
from torch_randnla.linalg.tsqr import TSQR


def matrix(device):
    U, V = (torch.linalg.qr(torch.randn(n, 80))[0] for n in (130, 90))
    return ((U * 0.8 ** torch.arange(80.0)) @ V.T).to(device)


def semidefinite(A):
    return (A.cpu().T @ A.cpu()).to(A.device)


def by_products(A):
    return rla.as_operator(A.matmul, A.shape, A.mH.matmul, dtype=A.dtype, device=A.device)


def streamed(A, **options):
    stream = rla.StreamingSVD(A.shape, 4, device=A.device, seed=0, **options)
    return stream.update_from(A.split(70)).scale(0.5).compute(center=True)


CALLS = {
    **{
        f"svd by {method}": lambda A, method=method: rla.svd(A, 5, method=method, seed=0)
        for method in ("auto", "subspace", "plain", "sampling")
    },
    "svd by Lanczos": lambda A: rla.svd(torch.block_diag(A, A / 3), 5, seed=0),
    "svd from a start": lambda A: rla.svd(by_products(A), 5, start=A[:3].cpu(), seed=0),
    "svd to tol": lambda A: rla.svd(A, tol=0.02, seed=0),
    "svd in full": lambda A: rla.svd(A[:20], 5),
    "svd of an operator": lambda A: rla.svd(by_products(A), 5, seed=0),
    "svd of a batch": lambda A: rla.svd(torch.stack((A, 2 * A)), 3, seed=0),
    "svd of a complex matrix": lambda A: rla.svd(torch.complex(A, A.flip(0)), 4, seed=0),
    "rangefinder": lambda A: rla.rangefinder(A, 5, seed=0),
    "pca": lambda A: rla.pca(A + 0.01, 5, seed=0),
    "nystrom": lambda A: rla.nystrom(semidefinite(A), 5, seed=0),
    "nystrom to tol": lambda A: rla.nystrom(by_products(semidefinite(A)), tol=0.01, seed=0),
    "pivoted_cholesky": lambda A: rla.pivoted_cholesky(semidefinite(A), tol=0.01, seed=0),
    "pivoted_qr": lambda A: rla.pivoted_qr(A, 6, seed=0),
    "interpolative": lambda A: rla.interpolative(A, 3, side="both", seed=0),
    **{
        f"columns by {method}": lambda A, m=method: rla.select_columns(A, 3, method=m, seed=0)
        for method in ("leverage", "adaptive", "two_stage")
    },
    **{
        f"cur by {method}": lambda A, method=method: rla.cur(A, 3, method=method, seed=0)
        for method in ("leverage", "length")
    },
    "StreamingSVD": streamed,
    "StreamingSVD of two sketches": lambda A: streamed(A, method="two_sketch"),
    "StreamingNystrom": lambda A: (
        rla.StreamingNystrom(90, 4, device=A.device, seed=0).update_gram(A).compute()
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_factorization_is_that_of_the_cpu(dense_device, tf32, name):
    def call(device):
        found = CALLS[name](matrix(device))
        assert all(factor.device == device for factor in found)
        # The error comes from a difference of squares.
        return found.to_dense(), 1 - found.error**2

    assert_agrees(call, dense_device)


def test_the_gradient_of_an_svd(dense_device):
    def call(device):
        A = matrix(device).requires_grad_()
        return torch.autograd.grad(rla.svd(A, 3, seed=0).to_dense().sin().sum(), A)

    assert_agrees(call, dense_device, 1e-3)


@pytest.mark.parametrize("shape", [(70_000, 3), (50_000, 16)])
def test_a_tall_qr_keeps_float32s_accuracy(dense_device, shape):
    X = torch.rand(shape)
    Q, R = (factor.cpu().double() for factor in thin_qr(X.to(dense_device)))
    assert (Q.T @ Q - torch.eye(shape[1])).abs().max() < 3e-6
    assert (Q @ R - X).norm() < 2e-6 * X.norm()


def test_reflections(dense_device):
    def call(device):
        X = torch.randn(3000, 6).to(device)
        rotation = TSQR(X[:, :3])
        return rotation.apply(rotation.adjoint(X)), rotation.columns() @ rotation.R

    assert_agrees(call, dense_device, 1e-5)


def test_a_tall_qr_is_one_factorization_on_a_gpu(gpu):
    X = torch.rand(200_000, 2).to(gpu)
    with counting() as counts:
        thin_qr(X)
    assert counts.launches.total() < 12
