import math

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_randnla as rla
from tests.estimators.matrices import (
    DTYPES,
    assert_unbiased,
    randn,
    recording,
    spectrum,
    with_spectrum,
)
from torch_randnla.estimators.trace import nystrom_trace, xtrace

GENERAL = ["hutchinson", "hutch++", "xtrace"]
METHODS = [*GENERAL, "nystrom++", "xnystrace"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("distribution", ["signs", "sphere", "gaussian"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_probe_and_dtype(method, distribution, dtype):
    values = spectrum("polynomial", 80)
    A, blocks = recording(with_spectrum(values, dtype), hermitian=True)
    estimate = rla.trace(A, method, 36, seed=1, distribution=distribution)
    assert estimate.value.dtype == estimate.stderr.dtype == dtype.to_real()
    assert estimate.matvecs == sum(X.shape[1] for X in blocks) == 36
    assert abs(estimate.value - values.sum()) < 4 * estimate.stderr
    assert estimate.stderr < (0.6 if method == "hutchinson" else 0.02)


@pytest.mark.parametrize("distribution", ["signs", "sphere"])
@pytest.mark.parametrize("method", METHODS)
def test_unbiased_at_a_small_budget(method, distribution):
    A = with_spectrum(torch.linspace(0.1, 1, 12) ** 2)
    runs = [rla.trace(A, method, 6, seed=s, distribution=distribution).value for s in range(250)]
    assert_unbiased(runs, A.trace())
    assert torch.stack(runs).std() / 250**0.5 < 0.015 * A.trace()


@pytest.mark.parametrize("method", ["xtrace", "xnystrace"])
def test_signs_that_lose_rank_leave_no_bias(method):
    A = torch.diag(torch.tensor([1.0, 2, 3] + [0] * 7, dtype=torch.float64))
    budget = 8 if method == "xtrace" else 4
    runs = [rla.trace(A, method, budget, seed=s, distribution="signs").value for s in range(400)]
    assert_unbiased(runs, 6.0)


def sample_by_definition(A, Omega, i, others, method, resphere):
    kept, omega = Omega[:, others], Omega[:, i]
    Q = torch.linalg.qr(A @ kept if method == "xtrace" else kept).Q
    v = omega - Q @ (Q.mH @ omega)
    if resphere:
        v = v * (len(A) - len(others)) ** 0.5 / v.norm()
    if method == "xtrace":
        return (Q.mH @ A @ Q).trace() + v.conj() @ A @ v
    approximation = A @ Q @ torch.linalg.solve(Q.mH @ A @ Q, Q.mH @ A)
    return (approximation.trace() + v.conj() @ (A - approximation) @ v).real


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("distribution", ["signs", "gaussian"])
@pytest.mark.parametrize("method", ["xtrace", "xnystrace"])
def test_leave_one_and_two_out_match_the_definition(method, distribution, dtype, monkeypatch):
    seen, original = [], xtrace.exchangeable_average
    for module in (xtrace, nystrom_trace):
        monkeypatch.setattr(
            module, "exchangeable_average", lambda *args: seen.append(args) or original(*args)
        )
    M = randn(40, 40, dtype=dtype)
    M = M if method == "xtrace" else M @ M.mH
    A, blocks = recording(M)
    k = 5
    estimate = rla.trace(A, method, 2 * k if method == "xtrace" else k, distribution=distribution)

    def sample(i, j):
        others = [c for c in range(k) if c not in (i, j)]
        return sample_by_definition(M, blocks[0], i, others, method, distribution != "signs")

    expected = torch.stack([torch.stack([sample(i, j) for j in range(k)]) for i in range(k)])
    torch.testing.assert_close(estimate.samples, expected.diagonal())
    samples, changes = seen[0]
    unit = (estimate.samples[0] - estimate.samples[1]) / (samples[0] - samples[1])
    moved = (unit * changes).fill_diagonal_(0)
    torch.testing.assert_close(moved, expected - expected.diagonal()[:, None])


@pytest.mark.parametrize(
    ("distribution", "dtype"),
    [(d, t) for d in ("signs", "sphere", "gaussian") for t in DTYPES[1::2]],
)
def test_probe_variances_match_theory(distribution, dtype):
    n = 3000
    diagonal, off = torch.linspace(0, 2, n, dtype=torch.float64), torch.full((n - 1,), 0.5)
    A = scipy.sparse.diags([off.numpy(), diagonal.numpy(), off.numpy()], [-1, 0, 1]).tocsr()
    outside = 2 * off.square().sum()
    square = outside + diagonal.square().sum()
    factor = 1 if dtype.is_complex else 2
    expected = {"signs": outside, "gaussian": square, "sphere": square - n}[distribution] * factor
    A = A.astype(np.complex128 if dtype.is_complex else np.float64)
    estimate = rla.trace(A, "hutchinson", 500, seed=0, distribution=distribution)
    assert estimate.samples.var() == pytest.approx(float(expected), rel=0.2)


@pytest.mark.parametrize("dtype", DTYPES[:2])
@pytest.mark.parametrize("rank", [0, 1, 7])
@pytest.mark.parametrize("method", METHODS[1:])
def test_exact_on_low_rank(method, rank, dtype):
    F = randn(150, rank)
    estimate = rla.trace((F @ F.T).to(dtype), method, 30, seed=0)
    tolerance = 300 * torch.finfo(dtype).eps * F.square().sum()
    assert abs(estimate.value - F.square().sum()) <= tolerance
    assert estimate.stderr <= tolerance


@pytest.mark.parametrize("method", METHODS)
def test_exact_on_tiny_matrices_and_the_identity(method):
    assert float(rla.trace(torch.tensor([[3]]), method)) == 3
    assert float(rla.trace(torch.empty(0, 0), method)) == 0
    assert float(rla.trace(torch.zeros(200, 200), method, rtol=0.01)) == 0
    A = with_spectrum(torch.arange(9))
    estimate = rla.trace(A, method, 50)
    assert (float(estimate), estimate.stderr, estimate.matvecs) == (pytest.approx(36), 0, 9)
    assert float(rla.trace(2 * torch.eye(200).double(), method, 12)) == pytest.approx(400)


@pytest.mark.parametrize("scale", [1e-18, 1e18])
@pytest.mark.parametrize("method", METHODS)
def test_extreme_scales(method, scale):
    A = with_spectrum(100 * spectrum("polynomial", 120), torch.float32)
    plain, scaled = (rla.trace(B, method, 24, seed=0) for B in (A, A * scale))
    assert float(scaled) / scale == pytest.approx(float(plain), rel=1e-4)
    assert float(scaled.stderr) / scale == pytest.approx(float(plain.stderr), rel=1e-2)


@pytest.mark.parametrize("method", GENERAL)
def test_complex_non_hermitian(method):
    A = randn(60, 60, dtype=torch.complex128) + 3j * torch.eye(60)
    estimate = rla.trace(A, method, 30, seed=0)
    assert abs(complex(estimate) - A.trace()) < 4 * estimate.stderr < 100
    with pytest.raises(TypeError, match="complex"):
        float(estimate)


@pytest.mark.parametrize("method", METHODS)
def test_tolerance_is_met_without_repeating_a_product(method):
    values = 1 / torch.arange(1, 3001, dtype=torch.float64)
    blocks = []
    A = rla.as_operator(
        lambda X: blocks.append(X) or values[:, None] * X, (3000, 3000), dtype=torch.float64
    )
    rtol = 0.02 if method == "hutchinson" else 0.004
    estimate = rla.trace(A, method, rtol=rtol, seed=0, distribution="sphere")
    assert estimate.converged and 0 < estimate.stderr <= rtol * estimate.value
    assert abs(estimate.value - values.sum()) < 4 * rtol * values.sum()
    columns = torch.cat(blocks, dim=1)
    assert 30 < estimate.matvecs == len(columns[0].unique()) < 400


def test_doubled_xtrace_equals_xtrace_on_the_final_probes():
    M = with_spectrum(spectrum("polynomial", 200))
    A, blocks = recording(M)
    estimate = rla.trace(A, rtol=3e-3, seed=0)
    Omega = torch.cat(blocks[::2], dim=1)
    assert len(blocks) > 2
    expected = sample_by_definition(M, Omega, 0, list(range(1, Omega.shape[1])), "xtrace", True)
    torch.testing.assert_close(estimate.samples[0], expected)


@pytest.mark.parametrize(("power", "published"), [(0.5, 270), (1, 210), (3, 22)])
def test_adaptive_hutchpp_keeps_its_confidence(power, published):
    values = torch.arange(1, 1001, dtype=torch.float64) ** -power
    A = rla.as_operator(lambda X: values[:, None] * X, (1000, 1000), dtype=torch.float64)
    atol = 0.01 * float(values.sum())
    runs = [rla.trace(A, "hutch++", atol=atol, confidence=0.95, seed=s) for s in range(40)]
    assert sum(abs(e.value - values.sum()) > atol for e in runs) <= 5
    # No run costs less than its pilot of 24 products.
    assert np.mean([e.matvecs for e in runs]) < 1.2 * max(published, 24)


@pytest.mark.parametrize("method", GENERAL)
def test_a_trace_near_zero_stops_at_the_cap(method):
    A = with_spectrum(torch.linspace(-1, 1, 200))
    with pytest.warns(rla.ConvergenceWarning, match="atol"):
        estimate = rla.trace(A, method, matvecs=61, rtol=0.01, seed=0)
    low, high = estimate.interval(0.99)
    assert not estimate.converged and 60 <= estimate.matvecs <= 61 and low < 0 < high
    assert abs(float(rla.trace(A, method, rtol=0.01, seed=0))) < 1e-5


def test_seeds():
    A = randn(150, 150)
    assert len({float(rla.trace(A, matvecs=8)) for _ in range(3)}) == 3
    state = torch.get_rng_state()
    assert float(rla.trace(A, matvecs=8, seed=3)) == float(rla.trace(A, matvecs=8, seed=3))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("method", METHODS)
def test_gradients_are_unbiased(method):
    F, direction = randn(14, 3), randn(14, 14, seed=1) + 2 * torch.eye(14)
    gradients = []
    for seed in range(120):
        t = torch.zeros((), dtype=torch.float64, requires_grad=True)
        estimate = rla.trace(F @ F.T + t * direction, method, 10, seed=seed)
        gradients.append(torch.autograd.grad(estimate.value, t)[0])
    assert_unbiased(gradients, direction.trace())
    assert not estimate.stderr.requires_grad


def test_exact_gradient_and_autocast():
    A = randn(120, 120, dtype=torch.float32).requires_grad_()
    rla.trace(A, matvecs=120).value.backward()
    assert torch.equal(A.grad, torch.eye(120))
    with torch.autocast("cpu"):
        inside = rla.trace(A, matvecs=10, seed=0)
    assert inside.value == rla.trace(A, matvecs=10, seed=0).value


def test_a_huge_sparse_matrix_stays_sparse():
    A = scipy.sparse.identity(700_000, dtype=np.float32, format="csr")
    assert float(rla.trace(A, matvecs=6, seed=0)) == pytest.approx(700_000, rel=1e-5)


def test_a_priori_budget_holds_for_the_worst_matrix():
    from scipy.stats import chi2

    count = rla.matvecs_needed(0.1)
    failure = chi2.sf(1.1 * count, count) + chi2.cdf(0.9 * count, count)
    assert 1e-3 < failure < 0.05
    assert rla.matvecs_needed(0.1, intrinsic_dimension=10) == math.ceil(count / 10)
    budget = rla.matvecs_needed(0.5, method="hutch++")
    A = torch.diag(1 / torch.arange(1.0, 101))
    for seed in range(10):
        assert abs(rla.trace(A, "hutch++", budget, seed=seed).value / A.trace() - 1) < 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": torch.ones(3, 4)}, "square"),
        ({"A": torch.full((200, 200), math.nan)}, "NaN"),
        ({"A": torch.full((2, 2), math.inf)}, "NaN or Inf"),
        ({"A": 1e38 * torch.eye(20)}, "overflows"),
        ({"method": "exact"}, "method must be"),
        ({"distribution": "uniform"}, "distribution must be"),
        ({"matvecs": 3}, "at least 4"),
        ({"rtol": -1}, "rtol"),
        ({"confidence": 0.9}, "Pass rtol"),
        ({"method": "xnystrace"}, "Hermitian"),
        ({"A": -torch.eye(200), "method": "xnystrace"}, "semidefinite.*x'Ax = -1"),
        ({"A": with_spectrum(torch.linspace(-1, 1, 200)), "method": "nystrom++"}, "semidefinite"),
    ],
)
def test_errors_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        rla.trace(**{"A": randn(200, 200), **arguments})
