"""What every decomposition of a general matrix promises."""

from functools import partial

import pytest
import torch

import torch_randnla as rla
from tests.lowrank.matrices import DTYPES, FORMS, decay, relative_error, rounding, with_spectrum


def streamed(A, rank, seed=None, **options):
    A = rla.as_operator(A)
    return rla.StreamingSVD(A.shape, rank, dtype=A.dtype, seed=seed, **options).update(A).compute()


def variants(call, name, *values):
    return {f"{call.__name__}-{value}": partial(call, **{name: value}) for value in values}


CALLS = {
    **variants(rla.svd, "method", "auto", "plain", "subspace", "krylov", "sampling"),
    **variants(rla.interpolative, "side", "columns", "rows", "both"),
    **variants(rla.cur, "method", "interpolative", "leverage", "length"),
    **variants(rla.select_columns, "method", "leverage", "adaptive", "two_stage"),
    **variants(rla.pivoted_qr, "method", "accelerated", "greedy"),
    **variants(streamed, "method", "three_sketch", "two_sketch"),
    "rangefinder": rla.rangefinder,
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@every_call
def test_exact_on_low_rank_in_every_dtype_and_at_any_scale(call):
    for dtype in DTYPES:
        for scale in (1e-18, 1e18) if dtype.to_real() == torch.float32 else (1e-170, 1e170):
            A = with_spectrum(90, 70, decay(4), dtype)
            result = call(A * scale, 8, seed=0)
            assert result.to_dense().dtype == dtype and result.error.dtype == dtype.to_real()
            assert relative_error(A, result.to_dense() / scale) < 3 * rounding(dtype)
            assert result.error < 3 * rounding(dtype)


@every_call
def test_reports_its_error_for_every_form(call):
    A = with_spectrum(90, 70, decay(70), torch.complex128)
    for form, convert in FORMS.items():
        result = call(convert(A), 6, seed=0)
        estimated = form == "operator" or getattr(call, "func", None) is streamed
        true = relative_error(A, result.to_dense())
        assert float(result.error) == pytest.approx(true, rel=0.2 if estimated else 1e-9)
        assert true < 0.65


@every_call
def test_degenerate_shapes(call):
    for A in (torch.randn(1, 80), torch.randn(80, 1), torch.tensor([[2.0]]), torch.randn(7, 7)):
        for form in ("numpy", "operator"):
            result = call(FORMS[form](A), min(A.shape), seed=0)
            assert relative_error(A, result.to_dense()) < 1e-4
    for form in ("numpy", "coo", "operator"):
        zero = call(FORMS[form](torch.zeros(80, 70)), 3)
        assert zero.error == 0 and not zero.to_dense().any()


@every_call
def test_a_few_nonzero_rows_in_an_expanded_view(call):
    A = torch.zeros(100, 1).index_fill(0, torch.tensor([0, 1, 50]), 2.0).expand(100, 80)
    assert relative_error(A, call(A, 20, seed=0).to_dense()) < 1e-5


@every_call
def test_half_integer_and_autocast(call):
    pixels = torch.randint(256, (80, 70), dtype=torch.uint8)
    expected = call(pixels.float(), 4, seed=0).to_dense()
    with torch.autocast("cpu"):
        results = [call(x, 4, seed=0).to_dense() for x in (pixels, pixels.half(), pixels.float())]
    assert all(x.dtype == torch.float32 and relative_error(expected, x) < 1e-4 for x in results)


@every_call
def test_seeds_repeat_and_inputs_stay(call):
    A = torch.randn(180, 170)
    copy, state = A.clone(), torch.get_rng_state()
    assert torch.equal(call(A, 3, seed=5).to_dense(), call(A, 3, seed=5).to_dense())
    assert torch.equal(torch.get_rng_state(), state) and torch.equal(A, copy)
    if getattr(call, "keywords", {}).get("method") != "greedy":
        assert len({call(A, 3).to_dense().sum().item() for _ in range(3)}) == 3


@pytest.mark.parametrize("name", [*CALLS, "pca", "nystrom", "pivoted_cholesky"])
def test_bad_input(name):
    call, A = CALLS.get(name) or getattr(rla, name), torch.eye(70)
    with pytest.raises(ValueError, match="rank at most 70"):
        call(A, 71)
    with pytest.raises(ValueError, match="at least 1"):
        call(A, 0)
    with pytest.raises(TypeError, match="must be an integer"):
        call(A, 2.5)
    for value in (torch.nan, torch.inf):
        A[5, 5] = value
        for form in ("numpy", "coo") if name == "pivoted_cholesky" else FORMS:
            with pytest.raises(ValueError, match="NaN or Inf"):
                call(FORMS[form](A), 3)


@pytest.mark.parametrize("name", ["svd", "pca", "interpolative", "cur", "pivoted_qr", "streamed"])
def test_700_000_sparse_columns_are_never_made_dense(name):
    # Dense, this would be 56 GB.
    m, n = 20_000, 700_000
    index = torch.stack((torch.randperm(m)[:500], torch.randperm(n)[:500]))
    values = 0.1 ** torch.arange(500.0).clamp_max(4)
    A = torch.sparse_coo_tensor(index, values, (m, n), check_invariants=True)
    options = {"oversample": 2} if name in ("svd", "pca", "interpolative") else {}
    call = partial(streamed, size=4, probes=4) if name == "streamed" else getattr(rla, name)
    assert 0.009 < call(A, 2, seed=0, **options).error < 0.02 + 0.01 * (name == "streamed")


def test_a_request_beyond_memory_is_refused():
    A = rla.as_operator(lambda X: X, (10**9, 10**9), hermitian=True)
    for call in (rla.svd, rla.interpolative, streamed):
        with pytest.raises(ValueError, match="GiB"):
            call(A, 10**4)
