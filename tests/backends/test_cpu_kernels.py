"""The Numba kernels against the reference, on shapes that reach every path and every edge."""

import itertools
import random

import pytest
import torch

from tests.backends.layouts import LAYOUTS, assert_matches, laid_out
from torch_randnla.backends.cpu import hadamard, machine, sparse_sign, srht
from torch_randnla.backends.reference import hadamard as reference_hadamard
from torch_randnla.backends.reference import sparse_sign as reference_sparse_sign
from torch_randnla.backends.window import Window

DTYPES = [torch.float32, torch.float64, torch.bfloat16]
BATCHES = [(1, 1), (2, 1), (1, 2), (1, 3), (5, 1), (1, 16), (37, 1), (1, 37), (3, 20), (19, 2)]
SEED = torch.tensor(-123456789012345)


@pytest.fixture(params=[1, 3], ids=["one thread", "three threads, small cache"])
def threads(request, monkeypatch):
    """Tasks are cut for this many threads, however small the input and however few there are."""
    monkeypatch.setattr(machine, "threads_for", lambda work: request.param)
    if request.param > 1:
        monkeypatch.setattr(machine, "cache_bytes", lambda: 1 << 13)


def windows(transposed, dtype):
    rng = random.Random(0)
    for (outer, inner), layout in itertools.product([*BATCHES, (1, 210), (130, 1)], LAYOUTS):
        width = rng.choice([1, 7, 64, 129, 700, 5000 if outer * inner < 20 else 300])
        start, rows = rng.choice([0, 0, 5, 1021]), rng.choice([1, 9, 16, 50, 301])
        window = Window(SEED, transposed, rows, start, start + width)
        yield laid_out((outer, rows if transposed else width, inner), layout, dtype), window, rng


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("transposed", [False, True])
def test_sparse_sign(threads, transposed, dtype):
    for x, window, rng in windows(transposed, dtype):
        nnz = min(window.rows, rng.choice([1, 2, 3, 8, 8, 13, 16]))
        expected = reference_sparse_sign.product(x.double(), window, nnz)
        assert_matches(sparse_sign.product(x, window, nnz), expected, dtype)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("transposed", [False, True])
def test_srht(threads, transposed, dtype):
    for x, window, _ in windows(transposed, dtype):
        padded = 1 << (max(window.stop, window.rows) - 1).bit_length()
        expected = reference_hadamard.srht(x.double(), window, padded)
        assert_matches(srht.product(x, window, padded), expected, dtype)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("inner", "width", "rows"), [(1, 150_001, 3000), (2, 400_000, 40_000), (40, 9000, 2500)]
)
def test_srht_with_blocks_of_many_leaves(transposed, inner, width, rows):
    window = Window(SEED, transposed, rows, 777, 777 + width)
    x = torch.randn(1, rows if transposed else width, inner)
    padded = 1 << window.stop.bit_length()
    expected = reference_hadamard.srht(x.double(), window, padded)
    assert_matches(srht.product(x, window, padded), expected, x.dtype)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_hadamard(threads, dtype):
    layouts = itertools.cycle(LAYOUTS)
    for (outer, inner), bits in itertools.product([*BATCHES, (1, 5000), (700, 1)], range(19)):
        if outer * inner << bits > (1 << 18 if outer * inner == 1 else 1 << 16):
            continue
        x = laid_out((outer, 1 << bits, inner), next(layouts), dtype)
        expected = reference_hadamard.transform(x.double(), False)
        assert_matches(hadamard.transform(x, False), expected, dtype)
        padded = torch.full((outer + 2, *x.shape[1:]), 7.0, dtype=dtype)
        hadamard.transform(padded[1:-1].copy_(x), True)
        assert_matches(padded[1:-1], expected, dtype)
        assert (padded[[0, -1]] == 7).all()


@pytest.mark.parametrize("inner", [1, 5])
def test_columns_beyond_32_bits(inner):
    window = Window(SEED, False, 40, 2**40 + 3, 2**40 + 203)
    x = torch.randn(1, 200, inner, dtype=torch.float64)
    expected = reference_sparse_sign.product(x, window, 8)
    assert_matches(sparse_sign.product(x, window, 8), expected, x.dtype)
