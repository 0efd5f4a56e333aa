"""Closed forms and published bounds that the estimators must meet."""

import math

import pytest
import torch

import torch_randnla as rla
from tests.estimators.matrices import dense_function, randn, spectrum, with_spectrum
from torch_randnla.krylov.gauss import SubspaceExpansion
from torch_randnla.krylov.products import CountedOperator


def test_the_trace_of_the_inverse_laplacian():
    n = 100
    L = (2 * torch.eye(n) - torch.ones(n - 1).diag(1) - torch.ones(n - 1).diag(-1)).double()
    L *= (n + 1) ** 2
    truth, factor = n * (n + 2) / (6 * (n + 1) ** 2), torch.linalg.cholesky(L)
    inverse = rla.as_operator(lambda X: torch.cholesky_solve(X, factor), (n, n), dtype=L.dtype)
    assert float(rla.trace_function(L, torch.reciprocal)) == pytest.approx(truth, rel=1e-10)
    estimate = rla.trace(inverse, "xnystrace", 50, seed=0)
    assert abs(estimate.value - truth) < 4 * estimate.stderr < 0.005 * truth


def test_the_variance_of_a_diagonal_entry_is_the_rest_of_its_row():
    A = randn(300, 300) + 100 * torch.eye(300)
    expected = (A.square().sum(dim=1) - A.diagonal().square()) / 50
    estimate = rla.diagonal(A, "hutchinson", 50, seed=0)
    assert float((estimate.stderr**2 / expected).mean()) == pytest.approx(1, abs=0.05)
    errors = (estimate.value - A.diagonal()) ** 2 / expected
    assert float(errors.mean()) == pytest.approx(1, abs=4 * (2 / 300) ** 0.5)


def test_lanczos_beats_the_power_method_and_the_bounds_of_kuczynski_and_wozniakowski():
    n, k, gap = 100, 12, 0.2
    A = torch.cat((torch.ones(1), torch.linspace(0, 1 - gap, n - 1))).double().diag()
    starts = randn(n, 200)

    def top(M):
        T = rla.lanczos(M, starts, k + 1, keep_basis=False).T
        return torch.linalg.eigvalsh(T)[:, -1]

    found, powers = top(A), A.matrix_power(k) @ starts
    assert (found >= (powers * (A @ powers)).sum(0) / powers.square().sum(0) - 1e-12).all()
    assert (found <= 1 + 1e-12).all()
    assert 1 - found.mean() <= 2.589 * n**0.5 * math.exp(-2 * k * gap**0.5)
    torch.testing.assert_close(top(3 * A - 5 * torch.eye(n)), 3 * found - 5)


def test_the_power_method_meets_its_bound_on_the_mean_error():
    values, k = 0.9 ** torch.arange(60.0).double(), 10
    options = {"method": "power", "rtol": 0.0, "max_iterations": k + 1}
    with pytest.warns(rla.ConvergenceWarning):
        runs = [rla.eigsh(values.diag(), 1, seed=seed, **options).eigenvalues for seed in range(10)]
    errors = 1 - torch.cat(runs)
    assert (
        errors.min() >= 0 and errors.mean() <= (math.pi / 2 * (values[1:] ** (2 * k)).sum()) ** 0.5
    )


def test_the_krylov_aware_subspace_is_traced_exactly_to_degree_2p_plus_1():
    A, p = with_spectrum(spectrum("flat", 80) - 2), 3
    run = SubspaceExpansion(CountedOperator(rla.as_operator(A), "test"), randn(80, 2), depth=4)
    run.advance(p)

    def error(degree):
        exact = (run.start.T @ dense_function(A, lambda x: x**degree) @ run.start).trace()
        return abs(run.rule(p).integrate(lambda x: x**degree) - exact)

    assert error(2 * p + 1) < 1e-12 and error(2 * p + 2) > 1e-6


@pytest.mark.parametrize(("p", "n", "at_minus_one"), [(300, 600, 0.56155), (300, 150, 0.70711)])
def test_the_stieltjes_transform_of_a_wishart_matrix(p, n, at_minus_one):
    X = randn(p, n)
    density = rla.spectral_density(X @ X.T / n, 40, 30, seed=0)
    assert float(density.stieltjes(-1.0)) == pytest.approx(at_minus_one, abs=0.01)
    z = torch.linspace(-1, 7, 30) + 0.3j
    m = density.stieltjes(z).value
    assert (m.imag > 0).all() and (m.abs() <= 1 / 0.3).all()
    assert complex(density.stieltjes(1e8j)) * 1e8j == pytest.approx(-1)
