"""The Triton kernels against the reference, through their real launch code.

They run on a GPU if there is one, and otherwise in Triton's interpreter. That has to be chosen
before Triton is imported, so one test runs this file again in a new process.
"""

import importlib.util
import itertools
import math
import os
import subprocess
import sys

import pytest
import torch

from tests.backends.layouts import LAYOUTS, assert_matches, laid_out
from torch_randnla.backends import registry
from torch_randnla.backends.reference import dense as reference_dense
from torch_randnla.backends.reference import hadamard as reference_hadamard
from torch_randnla.backends.reference import sparse_sign as reference_sparse_sign
from torch_randnla.backends.scatter import add_hashed
from torch_randnla.backends.window import Window
from torch_randnla.sketch import SRHT, Gaussian, SparseSign, hadamard_transform

if importlib.util.find_spec("triton") is None:
    pytest.skip("Triton is not installed", allow_module_level=True)

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = "cpu" if INTERPRETED else "cuda"
DTYPES = [torch.float32, torch.float64, torch.float16, torch.bfloat16]
SEEDS = [torch.tensor(seed) for seed in (1, -123456789012345, 2**63 - 1)]
# (outer, inner, start, width, rows)
WINDOWS = [
    (1, 1, 0, 1, 1),
    (1, 1, 5, 2100, 9),
    (3, 1, 1021, 300, 16),
    (20, 1, 0, 129, 50),
    (1, 70, 3, 200, 7),
    (2, 17, 250, 70, 301),
    (5, 2, 0, 64, 13),
]

if INTERPRETED or torch.cuda.is_available():
    from torch_randnla.backends.cuda import dense, hadamard, scatter, sparse_sign, srht

    def cases(transposed):
        """Each window in two dtypes and layouts."""
        varied = zip(*map(itertools.cycle, (DTYPES, LAYOUTS, SEEDS)), strict=False)
        for (outer, inner, start, width, rows), (dtype, layout, seed) in zip(
            2 * WINDOWS, varied, strict=False
        ):
            x = laid_out((outer, rows if transposed else width, inner), layout, dtype, DEVICE)
            yield x, Window(seed, transposed, rows, start, start + width)

    @pytest.fixture
    def deterministic():
        torch.use_deterministic_algorithms(True)
        yield
        torch.use_deterministic_algorithms(False)

    def check_sparse_sign(transposed, most_rows=math.inf):
        for (x, window), nnz in zip(cases(transposed), itertools.cycle([8, 3, 1])):
            if window.rows > most_rows:
                continue
            nnz = min(nnz, window.rows)
            expected = reference_sparse_sign.product(x.cpu().double(), window, nnz)
            assert_matches(sparse_sign.product(x, window, nnz), expected, x.dtype)

    @pytest.mark.parametrize("transposed", [False, True])
    def test_sparse_sign(transposed):
        check_sparse_sign(transposed)

    def test_sorted_sparse_sign(deterministic, monkeypatch):
        monkeypatch.setattr(sparse_sign, "_SORTED_NONZEROS", 6000)
        monkeypatch.setattr(sparse_sign, "_scatter", None)
        # Each row is a program, and the interpreter runs those slowly.
        check_sparse_sign(False, 13 if INTERPRETED else math.inf)
        x, window = torch.randn(1, 3000, 3, device=DEVICE), Window(SEEDS[0], False, 8, 0, 3000)
        assert torch.equal(sparse_sign.product(x, window, 2), sparse_sign.product(x, window, 2))

    def test_columns_beyond_32_bits():
        window = Window(SEEDS[1], False, 40, 2**40 + 3, 2**40 + 203)
        x = torch.randn(1, 200, 1, dtype=torch.float64, device=DEVICE)
        expected = reference_sparse_sign.product(x.cpu(), window, 8)
        assert_matches(sparse_sign.product(x, window, 8), expected, x.dtype)

    @pytest.mark.parametrize("transposed", [False, True])
    @pytest.mark.parametrize("small_tiles", [False, True])
    def test_srht(transposed, small_tiles, monkeypatch):
        if small_tiles:
            monkeypatch.setattr(hadamard, "_TILE", 128)
            monkeypatch.setattr(hadamard, "_ACROSS", 4)
            monkeypatch.setattr(srht, "_WORK_ENTRIES", 1200)
        for x, window in itertools.islice(cases(transposed), 4 if small_tiles else None):
            padded = 1 << (max(window.stop, window.rows) - 1).bit_length()
            expected = reference_hadamard.srht(x.cpu().double(), window, padded)
            assert_matches(srht.product(x, window, padded), expected, x.dtype)

    @pytest.mark.parametrize("dtype", DTYPES, ids=str)
    def test_hadamard(dtype):
        shapes = [(3, 1, 1), (70, 2, 1), (3, 64, 1), (2, 8192, 1), (2, 4, 300), (1, 256, 33)]
        for shape, layout in zip(shapes, itertools.cycle(LAYOUTS)):
            x = laid_out(shape, layout, dtype, DEVICE)
            expected = reference_hadamard.transform(x.cpu().double(), False)
            assert_matches(hadamard.transform(x, False), expected, dtype)
            padded = x.new_full((len(x) + 2, *x.shape[1:]), 7.0)
            hadamard.transform(padded[1:-1].copy_(x), True)
            assert_matches(padded[1:-1], expected, dtype)
            assert (padded[[0, -1]] == 7).all()

    def test_hadamard_in_three_passes_does_not_overflow_float16(monkeypatch):
        monkeypatch.setattr(hadamard, "_TILE", 64)
        monkeypatch.setattr(hadamard, "_ACROSS", 16)
        monkeypatch.setattr(hadamard, "_WHOLE_BYTES", 0)
        x = (torch.randn(1, 1024, 1) * 100 + 1500).to(DEVICE, torch.float16)
        expected = reference_hadamard.transform(x.cpu().double(), False)
        assert_matches(hadamard.transform(x, False), expected, x.dtype)

    def test_hadamard_of_length_32768_takes_one_pass(monkeypatch):
        monkeypatch.setattr(hadamard, "_pass", None)
        x = laid_out((2, 32_768, 1), "sliced", torch.float32, DEVICE)
        expected = reference_hadamard.transform(x.cpu().double(), False)
        assert_matches(hadamard.transform(x, False), expected, x.dtype)

    @pytest.mark.skipif(INTERPRETED, reason="too long for the interpreter")
    def test_length_of_two_to_the_26():
        x, S = torch.randn(2**26), SRHT(2**26, 4096)
        for apply in (hadamard_transform, S):
            assert_matches(apply(x.to(DEVICE)), apply(x.double()), x.dtype)

    @pytest.mark.parametrize("gaussian", [False, True])
    @pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
    def test_dense_entries(gaussian, dtype):
        like, arguments = torch.empty(0, dtype=dtype), (-77, 2**33 + 3, 2**33 + 1500, gaussian, 3)
        expected = reference_dense.entries(like.double(), *arguments)
        assert_matches(dense.entries(like.to(DEVICE), *arguments), expected, dtype)

    @pytest.mark.parametrize("gaussian", [False, True])
    @pytest.mark.parametrize("transposed", [False, True])
    def test_dense_products_store_no_entries(gaussian, transposed, monkeypatch):
        monkeypatch.setattr(dense, "_fill", None)
        windows = [
            (1, 1, 2**40 + 1, 530, 9),
            (3, 2, 5, 70, 130),
            (1, 70, 0, 33, 1030),
            (5, 1, 3, 1, 1),
        ]
        for (outer, inner, start, width, rows), layout in zip(windows, LAYOUTS, strict=False):
            x = laid_out((outer, rows if transposed else width, inner), layout, DTYPES[0], DEVICE)
            window = Window(SEEDS[1], transposed, rows, start, start + width)
            span = (window.key(), start * rows, window.stop * rows, gaussian, rows)
            matrix = reference_dense.entries(torch.empty(0).double(), *span).view(width, rows)
            expected = (matrix if transposed else matrix.T) @ x.cpu().double()
            assert_matches(dense.streamed_product(x, window, gaussian), expected, x.dtype)

    @pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
    @pytest.mark.parametrize("rows", [(21,), (3, 21)])
    @pytest.mark.parametrize("backend", ["cuda", "reference"])
    def test_hashed_scatter(dtype, rows, backend, monkeypatch):
        monkeypatch.setattr(registry, "backend_of", lambda x: backend)
        monkeypatch.setattr(scatter, "reference", None)
        matrices = laid_out((3, 21, 70), "transposed", dtype, DEVICE)
        hashes = [(torch.randint(9, n), torch.randn(n).sign()) for n in (rows, (70,))]
        places = torch.nn.functional.one_hot(hashes[0][0][..., None] + hashes[1][0], 18)
        signed = matrices.cpu().double() * hashes[0][1][..., None] * hashes[1][1]
        sums = torch.ones(4, 18, dtype=dtype, device=DEVICE)
        add_hashed(sums[1:], matrices, *([x.to(DEVICE) for x in pair] for pair in hashes))
        assert_matches(sums[1:], 1 + (signed[..., None] * places).sum((1, 2)), dtype)
        assert (sums[0] == 1).all()

    @pytest.mark.filterwarnings("error::RuntimeWarning:torch_randnla")
    @pytest.mark.parametrize("family", [SparseSign, SRHT, Gaussian])
    def test_modules_dispatch_to_the_kernels(family, monkeypatch):
        S = family(100, 12, seed=3)
        with monkeypatch.context() as patch:
            patch.setattr(registry, "backend_of", lambda x: "reference")
            matrix = family(100, 12, seed=3).to_dense(torch.complex128).to(DEVICE)
        if INTERPRETED:
            monkeypatch.setattr(registry, "backend_of", lambda x: "cuda")
        loaded, load = [], registry._load
        monkeypatch.setattr(registry, "_load", lambda *where: loaded.append(where) or load(*where))
        A = torch.randn(100, 3, dtype=torch.complex128, device=DEVICE, requires_grad=True)
        Y = S @ A
        torch.testing.assert_close(Y, matrix @ A)
        torch.testing.assert_close(torch.autograd.grad(Y, A, Y)[0], matrix.mH @ Y)
        assert {backend for backend, _ in loaded} == {"cuda"}
        assert not registry.ByDevice.unavailable

    @pytest.mark.skipif(INTERPRETED, reason="needs a GPU")
    @pytest.mark.parametrize("family", [SparseSign, SRHT, Gaussian])
    def test_nothing_waits_for_the_gpu(family, deterministic):
        A = torch.randn(5000, 20, device=DEVICE)
        torch.cuda.set_sync_debug_mode("error")
        try:
            S = family(5000, 64)
            assert (S.T @ (S @ A)).shape == A.shape
        finally:
            torch.cuda.set_sync_debug_mode("default")

else:

    def test_in_the_interpreter():
        environment = {**os.environ, "TRITON_INTERPRET": "1"}
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        assert " passed" in result.stdout
