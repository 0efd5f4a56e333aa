"""Iterations that look finished before they are: plateaus, and copies of an eigenvalue."""

import pytest
import torch

import torch_randnla as rla
from torch_randnla.krylov.expansion import ScalarFunction
from torch_randnla.krylov.gauss import LanczosExpansion
from torch_randnla.krylov.products import CountedOperator


def with_spectrum(values):
    Q = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64)).Q
    return (Q * values) @ Q.T


def behind_a_gap():
    """Lanczos sees one node for the small eigenvalues until it has resolved the large ones."""
    values = torch.cat((torch.logspace(-8, -6, 30), torch.linspace(0.5, 1.5, 270))).double()
    return with_spectrum(values), values


@pytest.mark.parametrize("f", [torch.log, torch.reciprocal, torch.sqrt, torch.exp])
@pytest.mark.parametrize("steps", [2, 5, 12])
def test_the_radau_bound_holds_for_every_probe(f, steps):
    A, _ = behind_a_gap()
    values, Q = torch.linalg.eigh(A)
    counted, V = CountedOperator(rla.as_operator(A), "test"), torch.randn(300, 5).double()
    run = LanczosExpansion(counted, V, unseen=1e-6)
    run.advance(steps)
    error = (run.rule(steps).integrate(f) - f(values) @ (Q.T @ V).square()).abs()
    assert (error <= run.error_bound(ScalarFunction(f, counted)) + 1e-9).all()


CALLS = {
    "logdet": (torch.log, lambda A: rla.logdet(A, seed=0)),
    "logdet to a tolerance": (torch.log, lambda A: rla.logdet(A, rtol=0.05, seed=0)),
    "logdet in fixed steps": (torch.log, lambda A: rla.logdet(A, steps=5, seed=0)),
    "inverse": (torch.reciprocal, lambda A: rla.trace_function(A, torch.reciprocal, seed=0)),
    "negative definite": (
        torch.reciprocal,
        lambda A: rla.trace_function(-A, lambda x: -1 / x, seed=0),
    ),
    "effective dimension": (
        lambda x: x / (x + 1e-7),
        lambda A: rla.trace_function(A, lambda x: x / (x + 1e-7), seed=0),
    ),
    "krylov_aware": (torch.log, lambda A: rla.trace_function(A, torch.log, "krylov_aware", seed=0)),
}


@pytest.mark.parametrize("name", CALLS)
def test_quadrature_does_not_stop_on_a_plateau(name):
    (A, values), (f, call) = behind_a_gap(), CALLS[name]
    estimate, right = call(A), f(values).sum()
    assert abs(estimate.value - right) < 4 * estimate.stderr
    assert "fixed" in name or estimate.stderr < 0.1 * abs(right)


def test_forms_and_products_do_not_stop_on_a_plateau():
    (A, _), v = behind_a_gap(), torch.randn(300, dtype=torch.float64)
    values, Q = torch.linalg.eigh(A)
    right = Q @ (values.log() * (Q.T @ v))
    form = rla.quadratic_form(A, torch.log, v, rtol=0.01)
    assert abs(form.value - v @ right) < 0.01 * abs(v @ right)
    assert (rla.apply_function(A, torch.log, v, rtol=0.01) - right).norm() < 0.05 * right.norm()


def test_too_few_steps_for_the_bound_warn():
    with pytest.warns(rla.ConvergenceWarning, match="had not settled"):
        assert not rla.logdet(behind_a_gap()[0], max_steps=8, seed=0).converged


@pytest.mark.parametrize("block_size", [1, 2, 5, None])
@pytest.mark.parametrize("which", ["largest", "smallest", "magnitude"])
def test_eigsh_finds_every_copy_at_any_block_size(which, block_size):
    leading = torch.tensor([3.0] * 4 + [2.0] * 2).double() * (-1 if which == "smallest" else 1)
    values = torch.cat((leading, torch.linspace(-1, 1.5, 194).double()))
    A = torch.diag(values).float()
    found = rla.eigsh(A, 6, which, seed=0, block_size=block_size)
    torch.testing.assert_close(found.eigenvalues, leading.float(), rtol=1e-4, atol=0)


def test_eigsh_finds_the_components_of_a_graph():
    def component():
        W = (torch.rand(60, 60) < 0.15).float().triu(1)
        return (W + W.T).sum(0).diag() - W - W.T

    L = torch.block_diag(*(component() for _ in range(6)))
    assert rla.eigsh(L, 6, "smallest", seed=0, block_size=1).eigenvalues.abs().max() < 1e-3


def test_few_fixed_steps_keep_a_useful_error_bar_on_an_easy_matrix():
    values = torch.linspace(0.1, 3, 300).double()
    estimate = rla.trace_function(with_spectrum(values), torch.reciprocal, steps=10, seed=0)
    assert abs(estimate.value - (1 / values).sum()) < 4 * estimate.stderr < 0.2 * estimate.value
