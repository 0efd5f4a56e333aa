"""The CPU kernels among threads, forks, cold and warm caches, and other processors."""

import multiprocessing
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests.sketch.families import FAMILIES
from torch_randnla.backends.cpu import launch, machine
from torch_randnla.backends.cpu.simd import Pointer
from torch_randnla.sketch import SRHT, SparseSign, hadamard_transform

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_kernels_run_on_the_threads_of_torch(two_threads):
    assert machine.threads_for(10**7) == 2
    assert machine.threads_for(100) == 1


def test_kernels_find_the_threads_of_an_older_torch(two_threads, monkeypatch):
    if machine.openmp_parallel() is None:
        pytest.skip("This build of torch has no OpenMP.")
    monkeypatch.setattr(machine, "parallel_for", lambda: None)
    assert machine.threads_for(10**7) == 2
    S, A = SparseSign(30_000, 40), torch.randn(30_000, 20, dtype=torch.float64)
    assert_close(S @ A, S.to_dense(torch.float64) @ A)


def test_python_threads_share_sketches(two_threads):
    sketches = [make(6000, 40) for make in FAMILIES.values()]
    inputs = torch.randn(4, 6000, 20, dtype=torch.float64)

    def apply_all(A):
        return torch.stack([S @ A for S in sketches])

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(apply_all, [*inputs] * 2))
    matrices = torch.stack([S.to_dense(torch.float64) for S in sketches])
    for A, result in zip([*inputs] * 2, results, strict=True):
        assert_close(result, matrices @ A)


@needs_fork
def test_forked_data_loader_workers(two_threads):
    sketches = [make(6000, 40) for make in FAMILIES.values()]
    data = torch.randn(2, 6000, 20)

    def collate(batch):
        return torch.stack([S @ batch[0] for S in sketches])

    expected = [collate([A]) for A in data]
    loader = DataLoader(
        data, collate_fn=collate, num_workers=1, multiprocessing_context="fork", timeout=300
    )
    assert_close(list(loader), expected, atol=1e-3, rtol=1e-4)


@needs_fork
def test_a_fork_that_keeps_its_thread_count_does_not_hang(two_threads):
    A = torch.randn(2**14, 20)
    functions = [SparseSign(2**14, 40).__matmul__, SRHT(2**14, 40).__matmul__]
    functions.append(lambda A: hadamard_transform(A, 0)[:40])
    expected = [function(A) for function in functions]

    def child():
        for function, result in zip(functions, expected, strict=True):
            assert_close(function(A), result, atol=1e-3, rtol=1e-4)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(300)
    assert process.exitcode == 0


def test_numba_loads_late_and_a_warm_start_compiles_nothing():
    SparseSign(100, 10) @ torch.ones(100, 20)
    python("""
        import sys, torch, torch_randnla as rla
        S = rla.sketch.SparseSign(100, 10)
        assert not {"numba", "triton", "torch._dynamo"} & set(sys.modules)
        from numba.core import event
        with event.install_recorder("numba:run_pass") as passes:
            torch.testing.assert_close(S @ torch.eye(100, 20), S.to_dense()[:, :20])
        assert not passes.buffer
        assert "torch_randnla.backends.cpu.sparse_sign" in sys.modules
    """)


def fill(first: int, last: int, scratch: Pointer, out: Pointer) -> None:
    for i in range(first, last):
        out[i] = i


@pytest.mark.parametrize("fault", ["nowhere to write", "damaged"])
def test_a_useless_cache_is_done_without(fault, tmp_path, monkeypatch):
    def run():
        out = torch.zeros(5)
        launch.Kernel(fill).bind(torch.float32, 1, 5, 0)(out.data_ptr())
        return out.tolist()

    def read_only(self):
        raise PermissionError

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if fault == "damaged":
        run()
        (index,) = tmp_path.rglob("*.nbi")
        index.write_bytes(b"rubbish")
    else:
        monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", read_only)
    assert run() == [0, 1, 2, 3, 4]


def test_a_processor_with_narrow_vectors():
    """Numba's generic target has 16-byte vectors and no masked loads."""
    output = python(
        """
        import torch
        from torch_randnla.backends.cpu import simd
        from torch_randnla.sketch import SRHT, SparseSign, hadamard_transform
        x = torch.randn(7, 256)
        for S in (SparseSign(256, 10), SRHT(256, 10)):
            torch.testing.assert_close(S(x), x @ S.to_dense().T)
        H = torch.ones(1, 1)
        for _ in range(8):
            H = torch.kron(torch.tensor([[1.0, 1], [1, -1]]), H)
        torch.testing.assert_close(hadamard_transform(x), x @ H / 16)
        torch.testing.assert_close(hadamard_transform(x.T, 0), H @ x.T / 16)
        print(simd.VECTOR_BYTES)
        """,
        NUMBA_CPU_NAME="generic",
    )
    assert output.strip() == "16"
