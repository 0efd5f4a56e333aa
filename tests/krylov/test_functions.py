import math

import pytest
import scipy.special
import torch

import torch_randnla as rla
from tests.estimators.matrices import DTYPES, dense_function, randn, with_spectrum
from torch_randnla.krylov import products
from torch_randnla.krylov.chebyshev import (
    ChebyshevExpansion,
    chebyshev_coefficients,
    jackson_damping,
)

METHODS = ["lanczos", "chebyshev"]
VALUES = torch.logspace(-2, 0.5, 100)


def chebyshev_points(degree):
    return torch.linspace(0, math.pi, degree + 1, dtype=torch.float64).cos()


def test_chebyshev_coefficients_of_exp_are_bessel_values():
    expected = 2 * torch.from_numpy(scipy.special.iv(range(21), 1))
    expected[0] /= 2
    torch.testing.assert_close(chebyshev_coefficients(chebyshev_points(20).exp()), expected)
    assert jackson_damping(9, "cpu")[:2].tolist() == pytest.approx([1, math.cos(math.pi / 10)])


@pytest.mark.parametrize(("steps", "expected"), [(10, 1.8e-2), (50, 2.3e-9)])
def test_runge_function_has_its_known_error(steps, expected):
    x = torch.linspace(-1, 1, 801, dtype=torch.float64)

    def runge(t):
        return 1 / (1 + 25 * t**2)

    found = rla.apply_function(
        x.diag(), runge, torch.ones(801), method="chebyshev", steps=steps, bounds=(-1, 1)
    )
    assert (found - runge(x)).abs().max() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_matches_the_dense_function(method, dtype):
    A, V = with_spectrum(VALUES, dtype), randn(100, 3, dtype=dtype)
    V[:, 1] = 0
    for f in (torch.exp, torch.rsqrt, lambda x: torch.exp(3j * x)):
        found, F = rla.apply_function(A, f, V, method=method), dense_function(A, f)
        assert found.dtype.to_real() == dtype.to_real()
        expected = F @ V.to(F.dtype)
        limit = 2e-4 if dtype.to_real() == torch.float32 else 2e-8
        assert (found - expected).norm() < limit * expected.norm()


def test_two_passes_without_a_basis_give_the_same(monkeypatch):
    A, v = with_spectrum(VALUES), randn(100)
    kept = rla.apply_function(A, torch.log, v)
    monkeypatch.setattr(products, "_WORKSPACE_BYTES", 30 * 800)
    torch.testing.assert_close(rla.apply_function(A, torch.log, v), kept)


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_input(method):
    v = randn(30, dtype=torch.complex128)
    for scale in (0, 2):
        found = rla.apply_function(scale * torch.eye(30).double(), torch.exp, v, method=method)
        torch.testing.assert_close(found, math.exp(scale) * v)
    assert not rla.apply_function(torch.eye(3), torch.log, torch.zeros(3), method=method).any()


def test_square_root_of_a_singular_matrix():
    A, v = with_spectrum([0] * 20 + [1, 4, 9]), randn(23)
    root = rla.apply_function(A, torch.sqrt, v, rtol=1e-6)
    torch.testing.assert_close(rla.apply_function(A, torch.sqrt, root, rtol=1e-6), A @ v)


def test_an_interval_that_is_too_small_is_widened():
    A, V = with_spectrum(VALUES), randn(100, 2)
    run = ChebyshevExpansion(
        products.CountedOperator(rla.as_operator(A), "test"), V, None, guess=(0, 1)
    )
    expected = (V * (dense_function(A, torch.exp) @ V)).sum(dim=0)
    torch.testing.assert_close(run.rule(12).integrate(torch.exp), expected)
    assert run.restarts and run.bounds[1] > VALUES.max()


def test_failures_are_reported():
    A, v = with_spectrum(VALUES), randn(100)
    with pytest.warns(rla.ConvergenceWarning, match="max_steps"):
        rla.apply_function(A, torch.log, v, max_steps=10)
    with pytest.raises(ValueError, match="outside"):
        rla.apply_function(A, torch.exp, v, method="chebyshev", bounds=(0, 1))
    with pytest.raises(ValueError, match="negative eigenvalue"):
        rla.apply_function(A - torch.eye(100), torch.sqrt, v)
    with pytest.raises(ValueError, match="each entry"):
        rla.apply_function(A, torch.sum, v)
    with pytest.raises(TypeError, match="must be a function"):
        rla.apply_function(A, "log", v)
