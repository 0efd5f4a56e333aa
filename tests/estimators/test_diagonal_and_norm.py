import pytest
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
from torch_randnla.krylov import products

ORDERS = {"fro": 2, "schatten4": 4, 2: float("inf")}


def true_norm(A, ord):
    return float(torch.linalg.vector_norm(torch.linalg.svdvals(A).double(), ORDERS[ord]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_xdiag_matches_its_definition(dtype):
    M, blocks = randn(30, 30, dtype=dtype), []
    A = rla.as_operator(
        lambda X: blocks.append(X) or M @ X, M.shape, lambda Y: M.mH @ Y, dtype=dtype
    )
    estimate, samples = rla.diagonal(A, matvecs=10, seed=0), []
    for i, omega in enumerate(blocks[0].T):
        Q = torch.linalg.qr(M @ blocks[0][:, torch.arange(5) != i]).Q
        inside = Q @ Q.mH @ M
        samples.append(inside.diagonal() + (M - inside) @ omega / omega)
    torch.testing.assert_close(estimate.value, torch.stack(samples).mean(dim=0))
    assert estimate.matvecs == 10


def test_hutchinson_diagonal_in_blocks_matches_plain_statistics(monkeypatch):
    monkeypatch.setattr(products, "_BLOCK_BYTES", 4 * 30 * 8)
    M = randn(30, 30)
    A, blocks = recording(M)
    estimate = rla.diagonal(A, "hutchinson", 11, seed=0)
    samples = torch.cat([X * (M @ X) for X in blocks], dim=1)
    assert len(blocks) == 3
    # The last of so few probes is the witness, which measures what the others' diagonal leaves.
    witness, others = blocks[-1][:, -1], samples[:, :-1].mean(dim=1)
    residual = M @ witness - others * witness
    samples[:, -1] = others + witness * residual
    variance = 9 / 11 * samples.var(dim=1) + 2 / 11 * residual**2 * 111 / 121
    torch.testing.assert_close(estimate.value, samples.mean(dim=1))
    torch.testing.assert_close(estimate.stderr, (variance / 11) ** 0.5)


def test_xdiag_is_unbiased_when_signs_lose_rank():
    A = torch.diag(torch.tensor([1.0, 2, 3] + [0] * 7, dtype=torch.float64))
    assert_unbiased([rla.diagonal(A, matvecs=8, seed=s).value for s in range(600)], A.diagonal())


@pytest.mark.parametrize("dtype", DTYPES)
def test_exact_diagonals(dtype):
    A = randn(150, 4, dtype=dtype) @ randn(4, 150, dtype=dtype, seed=1)
    for M, options in [
        (A, {"matvecs": 20}),
        (0 * A, {}),
        (A[:7, :7], {}),
        (A.diag().diag(), {"method": "hutchinson", "matvecs": 2}),
    ]:
        found = rla.diagonal(M, seed=0, **options).value
        torch.testing.assert_close(found, M.diagonal(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("method", "rtol"), [("xdiag", 0.02), ("hutchinson", 0.9)])
def test_diagonal_to_a_tolerance(method, rtol):
    M = with_spectrum(spectrum("polynomial", 500))
    estimate = rla.diagonal(recording(M)[0], method, rtol=rtol, seed=0)
    assert 0 < estimate.stderr.norm() <= rtol * estimate.value.norm()
    assert (estimate.value - M.diagonal()).norm() < 1.5 * estimate.stderr.norm()


def test_methods_that_need_an_adjoint_say_so():
    A = recording(randn(200, 200))[0]
    for call in (lambda: rla.diagonal(A), lambda: rla.norm(A, 2)):
        with pytest.raises(ValueError, match="adjoint"):
            call()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(160, 120), (120, 160)])
@pytest.mark.parametrize("ord", ORDERS)
def test_norms(ord, shape, dtype):
    A = randn(*shape, dtype=dtype) / torch.arange(1, shape[1] + 1)
    estimate = rla.norm(A, ord, seed=0)
    assert estimate.value.dtype == dtype.to_real() and estimate.converged
    assert abs(estimate.value - true_norm(A, ord)) < 4 * estimate.stderr < 0.01 * estimate.value


@pytest.mark.parametrize("ord", ["fro", "schatten4"])
def test_norms_without_an_adjoint_are_unbiased_in_their_power(ord):
    M = randn(30, 20, dtype=torch.complex128)
    runs = [rla.norm(recording(M)[0], ord, matvecs=12, seed=s) for s in range(150)]
    assert_unbiased([e.value ** ORDERS[ord] for e in runs], true_norm(M, ord) ** ORDERS[ord])
    spread = torch.stack([e.value for e in runs]).std()
    assert 0.7 * spread < torch.stack([e.stderr for e in runs]).mean() < 1.5 * spread


@pytest.mark.parametrize("method", ["auto", "hutchinson"])
@pytest.mark.parametrize("ord", ORDERS)
def test_norms_of_extreme_and_degenerate_matrices(ord, method):
    A = with_spectrum(-100 * spectrum("polynomial", 120), torch.float32)
    for scale in (1e-18, 1e18):
        for M in (A, A[:3, :5], rla.as_operator(A, hermitian=True)):
            plain, scaled = (rla.norm(B, ord, method=method, seed=0) for B in (M, M * scale))
            assert float(scaled) / scale == pytest.approx(float(plain), rel=1e-3)
    assert float(rla.norm(A[:3, :5], ord, method=method)) == pytest.approx(
        true_norm(A[:3, :5], ord)
    )
    for M in (torch.zeros(150, 150), torch.zeros(2, 2), torch.empty(0, 4)):
        assert float(rla.norm(M, ord, method=method)) == 0


@pytest.mark.parametrize("ord", ORDERS)
def test_norm_budgets(ord):
    A = randn(400, 300)
    estimate = rla.norm(A, ord, rtol=0.005, seed=0)
    assert 0 < estimate.stderr <= 0.005 * estimate.value
    assert abs(estimate.value / true_norm(A, ord) - 1) < 0.015
    assert rla.norm(A, ord, matvecs=16, seed=0).matvecs <= 16
    with pytest.warns(rla.ConvergenceWarning, match="Raise matvecs"):
        assert not rla.norm(A, ord, matvecs=16, rtol=1e-6, seed=0).converged
