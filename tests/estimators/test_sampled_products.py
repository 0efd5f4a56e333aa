import math

import pytest
import torch

import torch_randnla as rla
from torch_randnla.estimators.sampled import sparsification
from torch_randnla.estimators.sampled.sample_counts import bernstein_samples, chernoff_samples
from torch_randnla.estimators.sampled.sampled_products import sampled_matmul
from torch_randnla.estimators.sampled.sparsification import sparsify

DRAWS = 300


def factors(dtype=torch.float64):
    scales = torch.rand(40) ** 2
    return (torch.randn(4, 40, dtype=dtype) + 1) * scales, torch.randn(40, 3, dtype=dtype) + 1


def assert_mean(samples, expected):
    """Within four standard errors, which are small enough to show a bias."""
    error = (samples.mean(0) - expected).abs()
    assert (error <= 4 * samples.std(0) / len(samples) ** 0.5 + 1e-9).all()


@pytest.mark.parametrize(
    "method, dtype",
    [("optimal", torch.complex128), ("uniform", torch.float64), ("sketch", torch.float64)],
)
def test_product_and_its_squared_error_are_unbiased(method, dtype):
    (A, B), c = factors(dtype), 12
    sizes, exact = A.norm(dim=0) * B.norm(dim=1), A @ B
    expected = {
        "optimal": sizes.sum() ** 2 - exact.norm() ** 2,
        "uniform": 40 * sizes.square().sum() - exact.norm() ** 2,
        "sketch": (A.norm() * B.norm()) ** 2 + exact.norm() ** 2 - 2 * sizes.square().sum(),
    }[method] / c
    results = [sampled_matmul(A, B, c, method=method, seed=seed) for seed in range(DRAWS)]
    values = torch.stack([result.value for result in results])
    assert_mean(values, exact)
    assert_mean((values - exact).abs().square().sum((1, 2)), expected)
    assert_mean(torch.stack([result.error**2 for result in results]), expected)


@pytest.mark.parametrize("method", ["optimal", "uniform", "sketch"])
def test_sparse_vector_zero_and_exact_products(method):
    A, B = factors()
    dense = sampled_matmul(A, B, 9, method=method, seed=0).value
    for pair in ((A.to_sparse(), B), (A, B.to_sparse()), (A.to_sparse(), B.to_sparse())):
        torch.testing.assert_close(sampled_matmul(*pair, 9, method=method, seed=0).value, dense)
        torch.testing.assert_close(sampled_matmul(*pair, 40, method=method).value, A @ B)
    assert sampled_matmul(A.float(), B[:, 0].numpy(), 9, method=method).value.shape == (4,)
    zero = sampled_matmul(0 * A, B, 9, method=method)
    assert not zero.value.any() and zero.error == 0
    scaled = sampled_matmul(1e18 * A.float(), 1e18 * B.float(), 9, method=method, seed=0)
    torch.testing.assert_close(scaled.value.double() / 1e36, dense, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("method", ["optimal", "uniform"])
def test_product_count_is_bernsteins_and_meets_rtol(method):
    A, B = torch.rand(6, 20_000).double() * torch.rand(20_000), torch.rand(20_000, 5).double()
    A, B = (X / torch.linalg.matrix_norm(X, 2) for X in (A, B))
    a, b = A.norm(dim=0), B.norm(dim=1)
    p = a * b / (a @ b) if method == "optimal" else torch.full_like(a, 1 / 20_000)
    moments = (A * b**2 / p) @ A.T, (B.T * a**2 / p) @ B
    variance = max(torch.linalg.matrix_norm(M, 2) for M in moments)
    expected = (2 * variance / 0.01 + 4 * (a * b / p).max() / 0.3) * math.log(11 / 0.05)
    result = sampled_matmul(A, B, method=method)
    assert result.samples == pytest.approx(float(expected), rel=0.01)
    assert torch.linalg.matrix_norm(result.value - A @ B, 2) < 0.1


@pytest.mark.parametrize("method, sparse", [("hybrid", False), ("uniform", True)])
def test_sparsify_is_unbiased_with_the_error_it_states(method, sparse, monkeypatch):
    monkeypatch.setattr(sparsification, "SHARED_CACHE", 12)
    A = (torch.rand(5, 6, dtype=torch.complex128) + 0.3) * (torch.rand(5, 6) < 0.8)
    matrix = A.to_sparse() if sparse else A
    results = [sparsify(matrix, 15, method=method, seed=seed) for seed in range(DRAWS)]
    assert all(r.value.is_sparse and len(r.value.values()) <= 15 for r in results)
    values = torch.stack([result.value.to_dense() for result in results])
    assert_mean(values, A)
    assert_mean((values - A).abs().square().sum((1, 2)), results[0].error ** 2)


def test_sparsify_to_a_tolerance_and_whole():
    A = torch.rand(500, 400) + 1
    result = sparsify(A, rtol=0.4, seed=0)
    assert result.samples < A.numel() / 2
    assert torch.linalg.matrix_norm(A - result.value, 2) < 0.4 * torch.linalg.matrix_norm(A, 2)
    for matrix, nnz in ((torch.eye(5), 5), (torch.eye(5), None), (torch.zeros(3, 4), None)):
        whole = sparsify(matrix.to_sparse(), nnz)
        assert torch.equal(whole.value.to_dense(), matrix) and whole.error == 0


def test_counts_are_the_least_that_meet_their_bounds():
    def tail(s):
        return 30 * math.exp(-s * 0.2**2 / 2 / (3 + 2 * 5 * 0.2 / 3))

    count = bernstein_samples((10, 20), 3, 5, 0.2, failure=0.01)
    assert tail(count) <= 0.01 < tail(count - 1)
    count = chernoff_samples(8, 0.5, coherence=2)
    assert count == math.ceil(16 * math.log(0.05 / 16) / math.log(math.exp(0.5) / 1.5**1.5))


def test_chernoffs_count_embeds_a_subspace():
    U = torch.linalg.qr(torch.randn(2000, 5).double() * torch.rand(2000, 1) ** 8)[0]
    p, count = U.square().sum(1) / 5, chernoff_samples(5, 0.3)
    for _ in range(20):
        rows = torch.multinomial(p, count, replacement=True)
        squares = torch.linalg.svdvals(U[rows] / (count * p[rows, None]).sqrt()).square()
        assert (squares - 1).abs().max() < 0.3


def test_bad_input():
    A, B = factors()
    nan = A.index_fill(1, torch.tensor([3]), torch.nan)
    for error, message, action in [
        (ValueError, "Cannot multiply", lambda: sampled_matmul(A, A, 3)),
        (ValueError, "A contains NaN", lambda: sampled_matmul(nan, B, 3, method="uniform")),
        (ValueError, "B contains NaN", lambda: sampled_matmul(A, nan.T, 3, method="sketch")),
        (ValueError, "overflows", lambda: sampled_matmul(1e30 * A.float(), 1e30 * B.float(), 3)),
        (ValueError, "not both", lambda: sampled_matmul(A, B, 3, rtol=0.1)),
        (ValueError, "needs samples", lambda: sampled_matmul(A, B, method="sketch")),
        (TypeError, "dense or sparse", lambda: sparsify(rla.as_operator(A), 3)),
        (ValueError, "NaN or Inf", lambda: sparsify(nan, 3)),
        (ValueError, "at least 1", lambda: sparsify(A, 0)),
        (ValueError, "distortion", lambda: chernoff_samples(3, 1.0)),
    ]:
        with pytest.raises(error, match=message):
            action()
