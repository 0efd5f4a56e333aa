"""`trace` of a batch of matrices."""

import pytest
import torch
from torch.testing import assert_close

import torch_randnla as rla

METHODS = ["hutchinson", "hutch++", "xtrace", "nystrom++", "xnystrace"]


def traces(A):
    return A.diagonal(dim1=-2, dim2=-1).sum(-1)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_batch_of_low_rank_matrices_is_exact(method, dtype):
    F = torch.randn(2, 3, 40, 3, dtype=dtype)
    estimate = rla.trace(F @ F.mH, method, 12, seed=0)
    assert_close(estimate.value.to(dtype), traces(F @ F.mH))
    assert estimate.stderr.shape == (2, 3) and estimate.matvecs == 12


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("distribution", ["signs", "sphere"])
def test_each_matrix_has_its_own_probes_an_honest_error_and_a_gradient(method, distribution):
    M = torch.randn(20, 20, dtype=torch.float64)
    M = (M + M.T + 3 * torch.eye(20)).requires_grad_()
    estimate = rla.trace(M.expand(1000, 20, 20), method, 10, seed=0, distribution=distribution)
    errors = (estimate.value - M.trace()).detach()
    assert errors.mean().abs() < 3.5 * errors.std() / 1000**0.5
    assert 0.85 < estimate.stderr.square().mean() / errors.square().mean() < 1.5
    (gradient,) = torch.autograd.grad(estimate.value.mean(), M)
    assert_close(gradient, torch.eye(20).double(), atol=0.08, rtol=0)


def test_exact_empty_and_adaptive_batches():
    A = torch.randn(4, 150, 150) + 20 * torch.eye(150)
    assert_close(rla.trace(A[:, :9, :9].numpy()).value, traces(A[:, :9, :9]))
    assert rla.trace(A[:0]).value.shape == (0,)
    estimate = rla.trace(A, "hutchinson", rtol=0.01, seed=0)
    assert (estimate.stderr <= 0.01 * estimate.value).all()
    assert ((estimate.value - traces(A)).abs() < 4 * estimate.stderr).all()
    with pytest.raises(ValueError, match="square"):
        rla.trace(A[:, :9])
