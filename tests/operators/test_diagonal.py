"""Diagonal operators, and diagonal shifts in `shifted`, `solve` and `logdet`."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_randnla as rla


def problem(n=300, rank=20, dtype=torch.float64):
    """A low-rank matrix, and a prior whose three layers differ by six orders of magnitude."""
    generator = torch.Generator().manual_seed(0)
    F = torch.randn(n, rank, dtype=dtype, generator=generator) / n**0.5
    d = torch.tensor([1e-3, 1.0, 1e3], dtype=dtype.to_real()).repeat_interleave(n // 3)
    return F @ F.mH, d, torch.randn(n, 2, dtype=dtype, generator=generator)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_the_algebra_equals_that_of_the_dense_diagonal(dtype):
    d, M = torch.randn(5, dtype=dtype), torch.randn(5, 5, dtype=dtype)
    D, A = rla.as_operator(d, diagonal=True), rla.as_operator(M)
    assert D.hermitian != dtype.is_complex
    for operator, dense in [
        (D, d.diag()),
        (D.H, d.conj().diag()),
        (D.inverse(), (1 / d).diag()),
        (A.shifted(d), M + d.diag()),
        (A.shifted(D), M + d.diag()),
        (A.shifted(d.numpy()).H, (M + d.diag()).mH),
        (d[:, None] * A * d, d[:, None] * M * d),
        (A / d[:, None], M / d[:, None]),
    ]:
        assert_close(operator.to_dense(), dense)
        assert_close(operator @ M, dense @ M)
    assert A.shifted(np.ones(5)).dtype == dtype


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_solve_with_a_diagonal(dtype):
    A, d, b = problem(dtype=dtype)
    D, right = rla.as_operator(d, diagonal=True), torch.linalg.solve(A + d.diag(), b)
    fast, plain = rla.solve(A, b, D, seed=0), rla.cg(A, b, shift=D)
    reused = rla.solve(A, b, D, preconditioner=rla.NystromPreconditioner(A, 30, seed=0))
    jacobi = rla.solve(A, b, d, preconditioner=D.inverse())
    for result in (fast, plain, reused, jacobi):
        assert (result.solution - right).norm() < torch.finfo(dtype).eps ** 0.4 * right.norm()
    assert max(fast.iterations, reused.iterations) <= 5 < jacobi.iterations < plain.iterations


def test_a_diagonal_may_have_zeros():
    A, d, b = problem(30, 60)
    d[:10] = 0
    D, M = rla.as_operator(d, diagonal=True), A + d.diag()
    assert_close(rla.solve(A, b, D, seed=0).solution, torch.linalg.solve(M, b))
    assert_close(rla.logdet(A, shift=D).value, M.logdet())


def test_solve_is_differentiable_in_the_diagonal():
    A, _, b = problem(6, 3)

    def solution(d):
        return rla.solve(A, b, rla.as_operator(d, diagonal=True), 1e-13, seed=0).solution

    d = torch.linspace(0.5, 2, 6, dtype=A.dtype, requires_grad=True)
    assert torch.autograd.gradcheck(solution, d, check_forward_ad=True, fast_mode=True)


def test_a_bare_vector_is_still_several_shifts():
    A, d, b = problem(3, 3)
    with pytest.warns(UserWarning, match="diagonal=True") as caught:
        path = rla.solve(A, b, d, seed=0).solution
    assert caught[0].filename == __file__
    assert_close(path, torch.linalg.solve(A + d[:, None, None] * torch.eye(3), b.expand(3, 3, 2)))


def test_a_vector_too_long_for_so_many_systems_is_a_diagonal():
    ones = torch.ones(10**6)
    result = rla.cg(rla.as_operator(ones, diagonal=True), ones, shift=3 * ones)
    assert_close(result.solution, ones / 4)


def test_the_preconditioner_may_be_another_librarys_operator():
    A, d, b = problem(30)

    class Foreign:
        shape = torch.Size((30, 30))

        def __matmul__(self, X):
            return torch.linalg.solve(A + d.diag(), X)

    result = rla.solve(A, b, rla.as_operator(d, diagonal=True), preconditioner=Foreign())
    assert result.iterations == 1


@pytest.mark.parametrize(
    "options", [{}, {"rank": 30}, {"rank": 30, "preconditioner": "nystrom"}, {"probes": 300}]
)
def test_logdet_and_its_gradient_in_a_prior_for_each_layer(options):
    A, d, _ = problem()
    logs = torch.zeros(3, dtype=A.dtype, requires_grad=True)
    prior = d * logs.exp().repeat_interleave(100)
    right = (A + prior.diag()).logdet()
    estimate = rla.logdet(A, shift=prior, seed=0, **options)
    assert abs(estimate.value - right) <= 4 * estimate.stderr + 1e-8
    assert estimate.stderr < (1e-3 if options else 8)
    found, wanted = (
        torch.autograd.grad(y, logs, retain_graph=True) for y in (estimate.value, right)
    )
    assert_close(found, wanted, rtol=0.04, atol=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A: rla.as_operator(A, diagonal=True), "needs a vector"),
        (lambda A: rla.as_operator(A[0]), "diagonal=True"),
        (lambda A: rla.as_operator(A).shifted(torch.ones(4)), "length 3"),
        (lambda A: rla.as_operator(A[0], diagonal=True).inverse(), "zeros"),
        (lambda A: rla.logdet(A, shift=torch.ones(4)), "length 3"),
        (lambda A: rla.logdet(A, shift=A[0] / 0), "NaN"),
        (lambda A: rla.solve(A, A[0], rla.as_operator(-A[0], diagonal=True)), "at least 0"),
        (lambda A: rla.solve(A, A[0], rla.as_operator(A[0, :2], diagonal=True)), "length 3"),
    ],
)
def test_bad_diagonals_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(torch.eye(3))
