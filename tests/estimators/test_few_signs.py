"""A few sign probes can agree by chance. The error bar must not then vanish."""

import pytest
import torch

import torch_randnla as rla

SEEDS = range(60)


def one_pair(n=300, background=0.0):
    """The samples of any sign probe take one of two values, but for the background."""
    A = torch.eye(n, dtype=torch.float64) + background * torch.randn(n, n).double()
    A[:2, :2] += 50
    return (A + A.T) / 2


CALLS = {
    "hutchinson": (torch.trace, lambda A, k, s: rla.trace(A, "hutchinson", k, seed=s)),
    **{
        method: (
            torch.trace,
            lambda A, k, s, m=method: rla.trace(A, m, 2 * k, seed=s, distribution="signs"),
        )
        for method in ("xtrace", "hutch++", "xnystrace", "nystrom++")
    },
    "diagonal": (torch.diagonal, lambda A, k, s: rla.diagonal(A, "hutchinson", k, s)),
    "xdiag": (torch.diagonal, lambda A, k, s: rla.diagonal(A, "xdiag", 2 * k, s)),
    "norm": (torch.norm, lambda A, k, s: rla.norm(A, method="hutchinson", matvecs=k, seed=s)),
    "logdet": (torch.logdet, lambda A, k, s: rla.logdet(A, k, seed=s)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_wrong_estimate_never_has_a_vanishing_error(name):
    A, (exact, call) = one_pair(), CALLS[name]
    for seed in range(12):
        estimate = call(A, 2 + seed % 2, seed)
        assert ((estimate.value - exact(A)).abs() <= 1e4 * estimate.stderr + 1e-9).all()


@pytest.mark.parametrize("name", ["hutchinson", "diagonal"])
@pytest.mark.parametrize("probes", [2, 3, 5])
@pytest.mark.parametrize("background", [0.0, 1e-3])
def test_the_intervals_of_a_few_signs_cover(name, probes, background):
    A, (exact, call) = one_pair(40, background), CALLS[name]
    right, hits = exact(A).flatten()[0], 0
    for seed in SEEDS:
        low, high = (end.flatten()[0] for end in call(A, probes, seed).interval())
        hits += bool(low <= right <= high)
    assert hits >= 0.88 * len(SEEDS)


@pytest.mark.parametrize("probes", [2, 4])
def test_the_witness_leaves_the_mean_and_the_error_bar_unbiased(probes):
    A = one_pair(40, 1.0)
    estimate = rla.trace(A.expand(8000, 40, 40), "hutchinson", probes, seed=0)
    errors = estimate.value - A.trace()
    assert errors.mean().abs() < 3.5 * errors.std() / len(errors) ** 0.5
    assert 0.9 < estimate.stderr.square().mean() / errors.square().mean() < 1.15


def test_a_diagonal_matrix_is_still_exact():
    d = torch.rand(300, dtype=torch.float64) + 1
    for name in ("hutchinson", "diagonal", "logdet"):
        estimate = CALLS[name][1](d.diag(), 3, 0)
        torch.testing.assert_close(estimate.value, CALLS[name][0](d.diag()))
        assert estimate.stderr.max() < 1e-4


def test_a_count_on_which_few_signs_agree_has_an_error():
    counts = [rla.spectral_density(one_pair(), 2, 5, seed).count(50, 200) for seed in range(6)]
    assert {round(float(count)) for count in counts} > {1}
    assert all(abs(count.value - 1) < 2 * count.stderr for count in counts)
