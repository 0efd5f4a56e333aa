import pytest
import torch

import torch_randnla as rla
from tests.solvers.problems import DTYPES, conditioned, double, relative
from torch_randnla.linalg.basis import thin_qr


def check(A, Q, R, pivots=slice(None), accuracy=None, epsilons=50):
    tolerance = epsilons * torch.finfo(Q.dtype).eps
    assert (double(Q).mH @ double(Q) - torch.eye(Q.shape[1])).norm() < tolerance * len(R.T) ** 0.5
    assert (double(Q) @ double(R) - double(A)).norm() <= (accuracy or tolerance) * double(A).norm()
    assert torch.equal(R[:, pivots], R[:, pivots].triu())


@pytest.mark.parametrize("dtype", DTYPES)
def test_is_the_unique_factorization_in_any_layout(dtype):
    A = conditioned(5000, 30, 100, dtype)
    expected, copy = rla.qr(A, method="householder"), A.clone()
    for M in (A, A.T.contiguous().T, A.conj().resolve_conj().conj(), A.to_sparse()):
        result = rla.qr(M, method="cholesky", seed=0)
        assert result.method == "cholesky" and (result.R.diagonal().real > 0).all()
        check(A, *result)
        assert relative(result.Q, expected.Q) < 1000 * torch.finfo(dtype).eps
    assert torch.equal(A, copy)


@pytest.mark.parametrize("condition", [1, 1e8, 1e12, 1e14])
def test_orthogonality_does_not_depend_on_the_conditioning(condition):
    A = conditioned(5000, 200, condition)
    result = rla.qr(A, seed=0)
    assert result.method == "cholesky"
    check(A, *result)
    assert torch.linalg.matrix_norm(result.Q.T @ result.Q - torch.eye(200), 2) < 5e-14


@pytest.mark.parametrize("factor", [rla.qr, thin_qr])
def test_lost_rank_coherence_and_extreme_scales(factor):
    A = torch.randn(8000, 40).double()
    repeated, zero = A.clone(), A.clone()
    repeated[:, 5], zero[:, 3] = A[:, 2], 0
    few_rows = torch.cat((A[:7], 0 * A[7:]))
    for M in (repeated, zero, few_rows, 0 * A, A[:, :1].expand_as(A), torch.eye(8000, 40)):
        Q, R = factor(M)
        assert Q.shape == A.shape
        # Householder QR itself loses digits where all of its rounding errors agree.
        check(M, Q, R, epsilons=1000)
    for scale in (1e18, 1e-18):
        with torch.autocast("cpu"):
            check(A.float() * scale, *factor(A.float() * scale))


@pytest.mark.parametrize("method", ["cholesky", "householder"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_pivoting_reveals_the_rank(method, dtype):
    A = torch.randn(3000, 9, dtype=dtype) @ torch.randn(9, 25, dtype=dtype)
    A[:, 0] = 0
    result = rla.qr(A, method=method, pivot=True, seed=0)
    assert result.rank == result.Q.shape[1] == 9 and result.method == method
    check(A, *result, result.pivots)
    A = conditioned(3000, 25, 1e6, dtype)
    result = rla.qr(A, method=method, pivot=True, rtol=1e-3, seed=0)
    assert 12 <= result.rank <= 16
    check(A, *result, result.pivots, accuracy=4e-3)
    assert rla.qr(0 * A, method=method, pivot=True).rank == 0


def test_other_shapes_and_types():
    for shape in [(1, 1), (3, 8), (8, 8), (9, 1), (0, 3), (3, 0)]:
        A = torch.randn(shape)
        for pivot in (False, True):
            Q, R = rla.qr(A, method="cholesky", pivot=pivot)
            torch.testing.assert_close(Q @ R, A)
    for narrow in (torch.randn(5000, 30).half(), torch.randint(9, (5000, 30))):
        Q, R = rla.qr(narrow, method="cholesky")
        assert Q.dtype == torch.float32
        check(narrow, Q, R)


@pytest.mark.parametrize("pivot", [False, True])
def test_gradient(pivot):
    A = torch.randn(12, 3, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda A: tuple(rla.qr(A, method="cholesky", pivot=pivot)), A, fast_mode=True
    )


@pytest.mark.parametrize("pivot", [False, True])
def test_nan_is_reported(pivot):
    A = torch.randn(15_000, 30)
    A[4000, 29] = torch.nan
    for method in ("auto", "householder"):
        with pytest.raises(ValueError, match="NaN"):
            rla.qr(A, method=method, pivot=pivot)


@pytest.mark.parametrize("method", ["householder", "cholesky"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rank_of_one_hot_features_with_an_intercept(dtype, method):
    A = torch.cat((torch.eye(5)[torch.randint(5, (200_000,))], torch.ones(200_000, 1)), dim=1)
    assert rla.qr(A.to(dtype), method=method, pivot=True, seed=0).rank == 5
