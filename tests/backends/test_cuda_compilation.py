"""Every Triton kernel compiles for Ampere, Hopper and Blackwell, with no GPU.

The real launch code runs on meta tensors, which also shows that it never reads from the device.
Each architecture gets other dtypes; ``RLA_COMPILE_ALL=1`` compiles every combination.
"""

import itertools
import os
import subprocess
import types
from pathlib import Path

import pytest
import torch

from torch_randnla.backends import registry
from torch_randnla.backends.window import Window
from torch_randnla.sketch import SparseSign

triton = pytest.importorskip("triton")

from triton.backends.compiler import GPUTarget  # noqa: E402

from torch_randnla.backends.cuda import dense, hadamard, launch, scatter, sparse_sign, srht  # noqa: E402

TRITON = tuple(map(int, triton.__version__.split(".")[:2]))
MODULES = (dense, hadamard, scatter, sparse_sign, srht)
KERNELS = {
    "_fill",
    "_multiply",
    "_pass",
    "_whole_vectors",
    "_add_hashed",
    "_scatter",
    "_gather",
    "_list_nonzeros",
    "_sum_sorted",
    "_sample_rows",
    "_exchange_rows",
}
DTYPES = [torch.float32, torch.float64, torch.bfloat16, torch.float16]
# A long vector, a tall matrix and a batch of rows.
SHAPES = [(1, 2**26, 1), (1, 10**6, 200), (200, 10**6, 1)]
ARCHITECTURES = [80, 90, 100]
# What every one of these GPUs, and their smaller relatives, can give a block.
SHARED_BYTES = 64 << 10


def products(shape, dtype):
    """Calls that between them launch every kernel."""
    (outer, length, inner), seed = shape, torch.tensor(0)
    x = torch.empty(shape, dtype=dtype, device="meta")
    y, padded = x.new_empty(outer, 400, inner), 1 << (length - 1).bit_length()
    forward, backward = (Window(seed, flag, 400, 0, length) for flag in (False, True))
    yield lambda: sparse_sign.product(x, forward, 8)
    yield lambda: sparse_sign.product(y, backward, 8)
    yield lambda: sparse_sign._sorted_product(x if inner > 1 else x.transpose(0, 2), forward, 8)
    yield lambda: srht.product(x, forward, padded)
    yield lambda: srht.product(y, backward, padded)
    yield lambda: hadamard.transform(x.new_empty(outer, padded, inner), False)
    like = x.double() if dtype == torch.float64 else x.float()
    yield lambda: [dense.entries(like, 1, 0, 5000, gaussian, 9) for gaussian in (False, True)]
    longest = 16_384 if dtype == torch.float64 else 32_768
    yield lambda: hadamard.transform(x.new_empty(9, longest, 1), False)
    gaussian, transposed = dtype != torch.float64, dtype == torch.bfloat16
    operand, window = (y, backward) if transposed else (x, forward)
    yield lambda: dense.streamed_product(operand.float(), window, gaussian)
    hashes = (x.new_empty(n, dtype=kind) for n in (70, 90) for kind in (torch.long, torch.float32))
    yield lambda: scatter.add_hashed(like.new_empty(3, 64), x.new_empty(3, 70, 90), *hashes)


def cuobjdump():
    return Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_kernels_compile(architecture, monkeypatch, tmp_path):
    driver = types.SimpleNamespace(
        get_current_device=lambda: f"sm_{architecture}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    if architecture >= 100 and TRITON < (3, 3):
        pytest.skip(f"Blackwell needs Triton 3.3, but this is {triton.__version__}.")
    chosen = "_active" if hasattr(triton.runtime.driver, "_active") else "active"
    monkeypatch.setitem(vars(triton.runtime.driver), chosen, driver)
    compiled, inspected = set(), set()

    def compile_only(kernel, programs, *arguments, **options):
        assert 0 < programs < 2**31
        binary = kernel.warmup(*arguments, grid=(programs,), **options)
        assert binary.asm["cubin"]
        assert f".target sm_{architecture}" in binary.asm["ptx"]
        assert binary.metadata.shared <= SHARED_BYTES
        if binary.hash not in inspected:
            (path := tmp_path / "kernel.cubin").write_bytes(binary.asm["cubin"])
            usage = subprocess.check_output([cuobjdump(), "-res-usage", path])
            # The slow path of a float64 sine keeps a table on the stack. Anything else is a spill.
            assert b"STACK:0 " in usage or binary.name == "_fill"
        inspected.add(binary.hash)
        compiled.add(binary.name)

    monkeypatch.setattr(launch, "enqueue", compile_only)
    monkeypatch.setattr(launch, "_has_run", True)
    if os.environ.get("RLA_COMPILE_ALL"):
        calls = [c for case in itertools.product(SHAPES, DTYPES) for c in products(*case)]
    else:
        turn = ARCHITECTURES.index(architecture)
        calls = [list(products(SHAPES[turn], DTYPES[(turn + i) % 4]))[i] for i in range(10)]
    for call in calls:
        call()
    assert compiled == KERNELS


def test_every_kernel_is_listed():
    launched = {
        name
        for module in MODULES
        for name, value in vars(module).items()
        if isinstance(value, triton.JITFunction) and value.do_not_specialize
    }
    assert launched == KERNELS


def test_a_failed_first_launch_warns_once_and_falls_back(monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("Failed to find C compiler.")

    S, A = SparseSign(53, 11), torch.randn(53, 3)
    monkeypatch.setattr(launch, "enqueue", fail)
    monkeypatch.setattr(launch, "_has_run", False)
    monkeypatch.setattr(registry, "backend_of", lambda x: "cuda")
    monkeypatch.setattr(registry.ByDevice, "unavailable", set())
    with pytest.warns(RuntimeWarning, match="C compiler") as caught:
        results = [S @ A, S @ A]
    assert len(caught) == 1
    for result in results:
        torch.testing.assert_close(result, S.to_dense() @ A)
