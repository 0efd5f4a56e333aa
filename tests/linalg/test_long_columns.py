"""Single precision on columns as long as a network's parameter vector, against float64."""

import pytest
import torch
from torch.testing import assert_close

import torch_randnla as rla
from torch_randnla.core.long_sums import inner
from torch_randnla.linalg.tsqr import householder_qr, thin_svd

ROWS = 2_000_003


def columns(rows=ROWS, dtype=torch.float32):
    """Entries with a mean, so that the roundings of a running sum do not cancel."""
    return (torch.randn(rows, 3, dtype=dtype) + 0.5) * torch.tensor([1, 0.5, 0.2]) / rows**0.5


def double(X):
    return X.to(torch.promote_types(X.dtype, torch.float64))


def close(found, expected, tolerance=3e-6):
    assert (double(found) - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_products_over_the_long_side(dtype):
    A = columns(dtype=dtype)
    x = A[:, :1].clone()
    expected = double(A).mH @ double(x)
    close(inner(A, x), expected)
    close(rla.as_operator(A).H @ x, expected)
    close(rla.as_operator(A.mH.resolve_conj().contiguous()) @ x, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("rows", [70_000, ROWS])
def test_factorizations(dtype, tracked, rows):
    A = columns(rows, dtype).requires_grad_(tracked)
    Q, R = householder_qr(A)
    close(double(Q).mH @ double(Q), torch.eye(3))
    close(Q @ R, double(A))
    assert torch.equal(R, R.triu())
    for M in (A, A.mH):
        U, S, Vh = thin_svd(M)
        close(S, torch.linalg.svdvals(double(A)))
        close(U * S @ Vh, double(M))


def test_a_gradient_where_most_rows_are_zero():
    A = torch.cat((columns(50), torch.zeros(70_000, 3))).requires_grad_()
    (found,) = torch.autograd.grad(householder_qr(A)[1].diagonal().abs().log().sum(), A)
    (expected,) = torch.autograd.grad(torch.logdet(A.double().T @ A.double()) / 2, A)
    assert_close(found, expected)


def test_public_calls():
    A = columns()
    S = torch.linalg.svdvals(A.double())
    Q = rla.qr(A)[0].double()
    close(Q.T @ Q, torch.eye(3))
    close(rla.svd(A, 2, seed=0).S, S[:2])
    close(rla.norm(A, 2, seed=0).value, S[0], 1e-5)

    K = rla.as_operator(
        lambda X: A @ (A.double().T @ X.double()).float(), (ROWS, ROWS), hermitian=True
    )
    for method in ("hutch++", "xtrace"):
        close(rla.trace(K, method, 12, seed=0).value, S.square().sum())
    for method in ("lanczos", "power"):
        found = rla.eigsh(K, 2, seed=0, method=method, rtol=1e-6, max_iterations=8)
        close(found.eigenvalues, S[:2] ** 2)


def test_eigsh_gives_up_soon_when_the_products_are_too_coarse():
    Q = torch.linalg.qr(torch.randn(500, 500)).Q
    M = Q * 0.8 ** torch.arange(500) @ Q.T
    A = rla.as_operator(lambda X: (M @ X).bfloat16().float(), M.shape, hermitian=True)
    with pytest.warns(rla.ConvergenceWarning, match="eigsh stopped"):
        found = rla.eigsh(A, 3, seed=0, rtol=1e-6)
    assert found.iterations < 20
    assert_close(found.eigenvalues, torch.tensor([1, 0.8, 0.64]), rtol=0, atol=2e-3)
