import math

import pytest
import scipy.sparse
import torch

import torch_randnla as rla
from tests.lowrank.matrices import (
    DTYPES,
    FORMS,
    as_products,
    assert_orthonormal,
    best_error,
    decay,
    relative_error,
    rounding,
    wide,
    with_spectrum,
)

METHODS = ["auto", "plain", "subspace", "krylov", "sampling"]


def diagonal(values):
    column = values.float()[:, None]
    return rla.as_operator(lambda X: column * X, (len(values),) * 2, hermitian=True)


def stored_diagonal(values):
    return scipy.sparse.diags_array(values.float().numpy()).tocsr()


def worst(S, values):
    return float((S / values[: len(S)] - 1).abs().max())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", "subspace"])
@pytest.mark.parametrize("shape", [(300, 150), (150, 300), (260, 210), (210, 260)])
def test_default_accuracy_on_a_slow_decay(method, dtype, shape):
    values = decay(150, 0.5)
    A = with_spectrum(*shape, values, dtype)
    U, S, Vh = result = rla.svd(A, 25, method=method)
    assert (U.dtype, S.dtype, Vh.shape) == (dtype, dtype.to_real(), (25, shape[1]))
    assert worst(S, values) < 1e-3 and result.value_error <= 1e-3 and result.converged
    assert_orthonormal(U)
    assert_orthonormal(Vh.mH)
    assert relative_error(wide(U).mH @ wide(A), S[:, None] * Vh) < rounding(dtype)


@pytest.mark.parametrize("shape", [(200, 100), (170, 220)])
@pytest.mark.parametrize("condition", [30, 250, 600, 3000])
@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_squaring_the_matrix_loses_nothing(shape, condition, scale):
    values = torch.cat((torch.tensor([float(condition)]), 3 * decay(99, 0.02))) * scale
    A = with_spectrum(*shape, values, torch.float32)
    U, S, Vh = result = rla.svd(A, 10)
    assert worst(S, values) < 1e-3
    assert_orthonormal(U)
    assert_orthonormal(Vh.mH)
    assert result.error == pytest.approx(relative_error(A, result.to_dense()), rel=0.02)


J = torch.arange(1, 1001).double()
HARD_SPECTRA = {
    "repeated beyond the block": torch.cat((torch.ones(45), 0.5 * J**-0.5)),
    "a cluster beyond the block": torch.cat((torch.linspace(1.01, 1, 60), 0.9 * J**-0.1)),
    "nearly flat": 1 - J / 2000,
    "spikes over a flat bulk": torch.cat((torch.tensor([1.02, 1.01]), 1 - J / 20000)),
    "giants over a flat bulk": torch.cat((torch.full((3,), 1e3), 1 - J / 1001)),
    "identity": J**0,
    "geometric": 0.92 ** J[:600],
}


@pytest.mark.parametrize("name", HARD_SPECTRA)
@pytest.mark.parametrize("rank", [10, 50])
@pytest.mark.parametrize("form", [diagonal, stored_diagonal])
def test_spectra_on_which_the_values_pause(name, rank, form):
    values = HARD_SPECTRA[name]
    U, S, _ = rla.svd(form(values), rank, seed=0)
    assert worst(S, values) < 1e-3
    assert_orthonormal(U)


@pytest.mark.parametrize("dtype, last", [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_small_values_keep_their_digits(dtype, last):
    values = last ** (torch.arange(100).double() / 29)
    assert worst(rla.svd(with_spectrum(200, 100, values, dtype), 30).S, values) < 1e-3


def test_tighter_rtol_and_giving_up():
    values = decay(200, 0.2)
    A = with_spectrum(300, 200, values)
    assert worst(rla.svd(A, 5, rtol=1e-10).S, values) < 1e-10
    with pytest.warns(rla.ConvergenceWarning, match="max_iterations"):
        result = rla.svd(A, 5, max_iterations=2, rtol=1e-6)
    assert not result.converged and result.value_error > 1e-6


def test_plain_meets_the_gaussian_bound_and_iterations_help():
    values, k, p = decay(80), 6, 5
    A = with_spectrum(100, 80, values)
    errors = [rla.svd(A, k + p, method="plain", oversample=0, seed=s).error for s in range(30)]
    assert torch.stack(errors).square().mean() < (1 + k / (p - 1)) * best_error(values, k) ** 2
    plain, subspace, krylov = (
        rla.svd(A, k, method=method, iterations=q, oversample=2, seed=0)
        for method, q in (("plain", 0), ("subspace", 2), ("krylov", 2))
    )
    assert plain.error > subspace.error > krylov.error >= best_error(values, k)
    assert (values[:k] - krylov.S).min() > -1e-14 and math.isnan(plain.value_error)


def test_fixed_iterations_span_what_they_should():
    A, S = with_spectrum(60, 50, decay(50)), rla.sketch.Gaussian(50, 4, seed=0)
    blocks = [A @ S.to_dense(torch.float64).T]
    for _ in range(2):
        blocks.append(A @ (A.T @ blocks[-1]))
    for method, span in (("subspace", blocks[-1]), ("krylov", torch.cat(blocks, 1))):
        expected = torch.linalg.svdvals(torch.linalg.qr(span)[0].T @ A)[:4]
        torch.testing.assert_close(rla.svd(A, 4, method=method, iterations=2, sketch=S).S, expected)


def test_sampling_meets_its_additive_bound():
    values, k, c = decay(60), 3, 300
    A = with_spectrum(60, 2000, values) * torch.rand(2000).double() ** 4
    best = best_error(torch.linalg.svdvals(A), k) ** 2
    for seed in range(3):
        result = rla.svd(A, k, method="sampling", oversample=c - k, seed=seed)
        assert best <= result.error**2 < best + 0.1 * (4 * k / c) ** 0.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [0.2, 1e-5])
@pytest.mark.parametrize("form", ["numpy", "operator"])
def test_tolerance(method, tol, form):
    values = decay(160) if tol > 0.1 else 0.8 ** torch.arange(160).double()
    A = with_spectrum(200, 160, values, torch.float32)
    result = rla.svd(FORMS[form](A), tol=tol, method=method, seed=0)
    fewest = next(k for k in range(160) if best_error(values, k) <= tol)
    assert relative_error(A, result.to_dense()) <= tol * (1.1 if form == "operator" else 1.01)
    assert result.rank <= (2 * fewest if method in ("plain", "sampling") else fewest + 1)


def test_tolerance_that_cannot_be_met():
    A = with_spectrum(300, 200, decay(5), torch.float32)
    with pytest.warns(rla.ConvergenceWarning, match="rank 2 "):
        assert not rla.svd(A, 2, tol=1e-3).converged
    with pytest.warns(rla.ConvergenceWarning, match="double precision"):
        assert rla.svd(A, tol=1e-12).rank == 5


def test_tolerance_that_takes_every_triplet():
    A = torch.randn(150, 70).double()
    for method in ("krylov", "subspace", "plain"):
        for matrix in (A, A.T):
            assert (
                relative_error(matrix, rla.svd(matrix, tol=1e-8, method=method).to_dense()) < 1e-12
            )


@pytest.mark.parametrize("sketch", ["sparse_sign", "srht"])
@pytest.mark.parametrize("form", ["numpy", "coo", "operator"])
def test_sketch_families(sketch, form):
    A = with_spectrum(90, 100, decay(5), torch.complex128)
    result = rla.svd(FORMS[form](A), 5, method="plain", sketch=sketch)
    assert relative_error(A, result.to_dense()) < 1e-13


def test_a_sketch_wider_than_the_matrix():
    A, S = torch.randn(50, 6).double(), rla.sketch.Gaussian(6, 9, seed=0)
    assert relative_error(A, rla.svd(A, 6, method="plain", sketch=S).to_dense()) < 1e-13


def test_tall_matrix_that_is_summed_in_slabs():
    A = torch.randn(16_389, 70) * decay(70).float()
    A[-1] += 30
    U, S, _ = rla.svd(A, 5)
    assert worst(S, torch.linalg.svdvals(A.double())) < 1e-3
    assert_orthonormal(U)


def test_pixel_values_with_six_power_steps():
    A = 255 - torch.rand(400, 300)
    result = rla.svd(A, 4, method="subspace", iterations=6)
    assert worst(result.S, torch.linalg.svdvals(A.double())) < 0.05


def test_batches():
    A = torch.stack([with_spectrum(90, 80, decay(80, p), seed=p) for p in (1, 2, 3, 4)])
    A = A.view(2, 2, 90, 80)
    result = rla.svd(A, 5)
    torch.testing.assert_close(result.S, torch.linalg.svdvals(A)[..., :5], rtol=1e-3, atol=0)
    by_tol = rla.svd(A, tol=0.3)
    errors = torch.linalg.matrix_norm(A - by_tol.to_dense()) / torch.linalg.matrix_norm(A)
    torch.testing.assert_close(by_tol.error, errors)
    assert errors.max() <= 0.3 and by_tol.rank == rla.svd(A[0, 0], tol=0.3).rank
    assert rla.svd(A[:0], 5).U.shape == (0, 2, 90, 5)


def test_rangefinder():
    values = decay(100)
    A = with_spectrum(120, 100, values, torch.complex128)
    Q, B = result = rla.rangefinder(as_products(A), 8)
    assert_orthonormal(Q)
    torch.testing.assert_close(B, Q.mH @ A)
    assert relative_error(A, result.to_dense()) < 1.001 * best_error(values, 8)


def test_plot_shows_the_error_at_each_rank():
    values = decay(40)
    line = rla.svd(with_spectrum(50, 40, values), 6).plot().lines[0]
    assert line.get_ydata() == pytest.approx([best_error(values, k) for k in range(1, 7)])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "power"}, "method must be one of"),
        ({"method": "plain", "iterations": 2}, "does not iterate"),
        ({"method": "plain", "rtol": 0.1}, "cannot be promised"),
        ({"sketch": "fourier"}, "sketch must be one of"),
        ({"sketch": rla.sketch.Gaussian(9, 2, seed=0)}, "fewer than rank"),
        ({"tol": 2.0}, "tol must be"),
        ({"oversample": -1}, "oversample must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        rla.svd(torch.eye(9), 3, **options)
