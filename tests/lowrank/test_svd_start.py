"""`svd` from the subspace of a nearby matrix."""

import pytest
import torch

import torch_randnla as rla
from tests.lowrank.matrices import as_products, assert_orthonormal, decay, with_spectrum

VALUES = decay(200, 0.3)
FORMS = {"dense": lambda A: A, "operator": as_products}


def worst(result, A):
    return float((result.S / torch.linalg.svdvals(A)[..., : result.rank] - 1).abs().max())


def moved(A, size=1e-3):
    return A + size * torch.randn_like(A) / max(A.shape) ** 0.5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(260, 200), (200, 260)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_start_saves_iterations(form, shape, dtype):
    A = with_spectrum(*shape, VALUES, dtype)
    B, earlier = moved(A), rla.svd(A, 20)
    cold, warm = (rla.svd(FORMS[form](B), 20, start=start) for start in (None, earlier))
    assert warm.iterations < cold.iterations
    assert worst(warm, B) < 1e-3
    assert_orthonormal(warm.U)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("height", [1.02, 1.3, 10])
def test_a_direction_that_the_start_lacks_is_found(form, height):
    values = VALUES.clone()
    earlier = rla.svd(with_spectrum(260, 200, values), 10, rtol=1e-10)
    values[150] = height * values[9]
    A = with_spectrum(260, 200, values)
    for seed in range(3):
        assert worst(rla.svd(FORMS[form](A), 10, start=earlier, seed=seed), A) < 1e-3


def test_one_product_a_step_tracks_a_drifting_matrix():
    A = with_spectrum(260, 200, VALUES)
    found = rla.svd(A, 10)
    for _ in range(10):
        A = moved(A, 0.01)
        found = rla.svd(A, 10, method="plain", start=found)
    assert worst(found, A) < 2e-3 < 0.1 < worst(rla.svd(A, 10, method="plain"), A)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_every_form_of_a_start(dtype):
    A = with_spectrum(260, 200, VALUES, dtype)
    exact = rla.svd(A, 6, rtol=1e-10)
    starts = (
        exact.Vh,
        exact.Vh.mH.resolve_conj().numpy(),
        exact.U,
        rla.rangefinder(A, 9, rtol=1e-10),
    )
    for start in starts:
        assert worst(rla.svd(A, 6, method="plain", start=start), A) < 1e-8
    centred = rla.pca(A, 6, rtol=1e-10)
    torch.testing.assert_close(rla.pca(A, 6, method="plain", start=centred).S, centred.S)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "start",
    [torch.zeros(200, 3), torch.ones(200, 30), torch.ones(200, 0), torch.ones(200), torch.eye(200)],
)
def test_a_useless_start_does_no_harm(form, start):
    A = with_spectrum(260, 200, VALUES)
    assert worst(rla.svd(FORMS[form](A), 6, start=start), A) < 1e-3


def test_batches_tolerances_and_gradients():
    A = torch.stack([with_spectrum(90, 80, decay(80), seed=seed) for seed in range(2)])
    earlier = rla.svd(A, 4, rtol=1e-10)
    assert worst(rla.svd(A, 4, method="plain", start=earlier), A) < 1e-8
    assert rla.svd(A, tol=0.2, start=earlier).rank == rla.svd(A, tol=0.2).rank
    A.requires_grad_()
    (gradient,) = torch.autograd.grad(rla.svd(A, 4, start=rla.svd(A, 4)).S.sum(), A)
    torch.testing.assert_close(gradient, earlier.U @ earlier.Vh, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": torch.ones(7, 2)}, ValueError, "length 9"),
        ({"start": torch.full((9, 2), torch.nan)}, ValueError, "start contains NaN"),
        ({"start": torch.ones(3, 9, 2)}, ValueError, "batch shape"),
        ({"start": torch.ones(9, 2) * 1j}, TypeError, "complex"),
        ({"start": "previous"}, TypeError, "earlier result"),
        ({"start": torch.ones(9, 2), "sketch": "srht"}, ValueError, "only one"),
    ],
)
def test_bad_starts(options, error, message):
    with pytest.raises(error, match=message):
        rla.svd(torch.eye(9), 3, **options)
