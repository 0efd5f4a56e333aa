import pytest
import torch

import torch_randnla as rla
from tests.solvers.problems import (
    backward_error,
    conditioned,
    double,
    haar,
    least_squares,
    relative,
)


def with_outliers(m, n, dtype=torch.float64):
    sigma = torch.cat((torch.logspace(4, 2, 10), torch.linspace(2, 1, min(m, n) - 10))).double()
    return (haar(m, len(sigma), dtype) * sigma) @ haar(n, len(sigma), dtype).mH


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(150, 150), (200, 100), (100, 200)])
def test_the_top_k_preconditioner_removes_outliers(dtype, shape):
    A, b = with_outliers(*shape, dtype), torch.randn(shape[0], dtype=dtype)
    P = rla.top_k_preconditioner(A, 20, seed=0)
    assert torch.linalg.cond(A @ P.to_dense()) < 2.2
    plain, fast = rla.lsqr(A, b), rla.lsqr(A, b, preconditioner=P)
    assert 2.5 * fast.iterations < plain.iterations
    assert relative(fast.solution, A.pinverse() @ b) < 1e-10


def test_top_k_with_ridge_and_low_rank():
    A, b = torch.randn(80, 5).double() @ torch.randn(5, 60).double(), torch.randn(80).double()
    for ridge in (0.0, 2.0):
        P = rla.top_k_preconditioner(A, 12, ridge=ridge, seed=0)
        result = rla.lsqr(A, b, ridge=ridge, preconditioner=P)
        expected = rla.lstsq(A, b, "direct", ridge).solution
        assert (
            P.rank == 5 and result.iterations <= 5 and relative(result.solution, expected) < 1e-11
        )


@pytest.mark.parametrize("residual", [0, 1e-8, 1])
def test_the_reported_error_bounds_the_true_one(residual):
    A, b, _ = least_squares(200, 20, 100, residual)
    for rtol in (1e-4, 1e-10, None):
        result = rla.lsqr(A, b, rtol=rtol)
        assert backward_error(A, b, result.solution) <= 1.01 * result.backward_error + 2e-16
        assert result.backward_error <= (rtol or 2e-15)


def test_a_triangular_preconditioner_and_a_start():
    A, b, x = least_squares(200, 20, 1e4, 0.1)
    result = rla.lsqr(A, b, preconditioner=torch.linalg.qr(A)[1].inverse())
    assert result.iterations <= 6 and relative(result.solution, x) < 1e-8
    start = torch.randn(200).double()
    nearest = start + A.T.pinverse() @ (x - A.T @ start)
    assert relative(rla.lsqr(A.T, x, x0=start).solution, nearest) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("m, n, rank", [(4, 3, 1), (300, 6, 3), (60, 200, 30), (600, 300, 100)])
def test_it_stops_before_rounding_leads_into_the_null_space(m, n, rank, dtype):
    eps = torch.finfo(dtype).eps
    for _ in range(2 if m > 300 else 20):
        A = conditioned(m, rank, 10, dtype) @ conditioned(rank, n, 3, dtype)
        b = torch.randn(m, 2, dtype=dtype)
        least = torch.linalg.pinv(double(A), rtol=100 * eps) @ double(b)
        assert relative(rla.lsqr(A, b).solution, least) < 1e4 * eps
        assert relative(rla.lsqr(A, b, preconditioner=lambda X: 7 * X).solution, least) < 1e4 * eps


def with_units(unit, dtype, intercept=False):
    """One-hot columns and a measurement in this unit; the targets; the shortest solution."""
    groups = torch.eye(40, dtype=torch.float64)[torch.arange(600) % 40]
    t = torch.rand(600, 1, dtype=torch.float64)
    M = torch.cat((t, groups, torch.ones_like(t))[: 2 + intercept], dim=1)
    b = groups @ torch.randn(40).double() + 2 * t[:, 0] + 0.1 * torch.randn(600).double()
    units = torch.ones(M.shape[1], dtype=torch.float64)
    units[0] = unit
    return (M * units).to(dtype), b.to(dtype), M.pinverse() @ b, units


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    "unit, dtype", [(5e4, torch.float32), (1e-7, torch.float32), (1.7e18, torch.float64)]
)
def test_the_units_of_a_column_do_not_matter(unit, dtype, intercept, form):
    A, b, shortest, units = with_units(unit, dtype, intercept)
    operator = rla.as_operator(lambda X: A @ X, A.shape, lambda Y: A.T @ Y, dtype=dtype)
    given = {"dense": A, "sparse": A.to_sparse(), "operator": operator}[form]
    seen = []
    result = rla.lsqr(given, b, callback=seen.append)
    assert relative(result.solution * units, shortest) < 300 * torch.finfo(dtype).eps
    assert len(seen) == result.iterations < 40
    assert relative(A @ seen[-1], double(A @ result.solution)) < 1e-4


@pytest.mark.parametrize("ridge", [0.0, 1e-3])
def test_graded_units_take_few_iterations_and_have_gradients(ridge):
    M, b = torch.randn(200, 30).double(), torch.randn(200).double().requires_grad_()
    units = torch.logspace(-8, 8, 30).double()
    result = rla.lsqr(M * units, b, ridge=ridge)
    right = rla.lstsq(M * units, b, "direct", ridge).solution
    assert result.iterations < 80
    torch.testing.assert_close(result.solution * units, right * units, rtol=0, atol=1e-10)
    found, wanted = (torch.autograd.grad(x @ units, b)[0] for x in (result.solution, right))
    assert relative(found, wanted) < 1e-9


def test_a_wide_matrix_keeps_the_shortest_solution_or_says_that_it_may_not():
    A, b = torch.randn(20, 60).double(), torch.randn(20).double()
    A[:, 0] *= 100
    assert relative(rla.lsqr(A, b).solution, A.pinverse() @ b) < 1e-10
    A[:, 0] *= 1e17
    with pytest.warns(UserWarning, match="may not be the shortest"):
        assert rla.lsqr(A, b).residual < 1e-12
