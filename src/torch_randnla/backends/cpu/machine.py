"""The threads, caches and memory of this machine.

Kernels run on torch's own thread pool. A second pool would compete with its workers, which spin
for milliseconds after every torch op.
"""

import contextlib
import ctypes
import functools
import mmap
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_randnla.compat import l2_cache_bytes

# Fewer additions than this do not pay for waking a thread.
_WORK_PER_THREAD = 1 << 16
HUGE_PAGE = 1 << 21  # Linux's size on x86-64, and on Arm with 4 KiB pages.
_KEPT_SCRATCH = 1 << 24  # Holds two threads' largest tiles and sums; larger needs are freed.
CPU = torch.device("cpu")

# OpenMP's workers do not survive a fork, and waiting for them would hang.
forked = False
_per_thread = threading.local()


def _note_fork() -> None:
    global forked
    forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _torch_function(symbol: str, *argtypes: Any) -> Any:
    """A C function of torch's library or of one that it links, or None."""
    for name in ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll"):
        with contextlib.suppress(OSError, AttributeError):
            function = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / name))[symbol]
            function.argtypes = argtypes
            return function
    return None


@functools.cache
def parallel_for() -> Any:
    """``torch_parallel_for(begin, end, grain, function, context)``, of torch's stable C API."""
    return _torch_function("torch_parallel_for", *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 2)


@functools.cache
def openmp_parallel() -> Any:
    """``GOMP_parallel(function, context, threads, flags)``: the same pool, for an older torch."""
    return _torch_function("GOMP_parallel", *[ctypes.c_void_p] * 2, *[ctypes.c_uint] * 2)


def threads_for(work: int) -> int:
    """How many threads to use for about ``work`` additions."""
    if work < 2 * _WORK_PER_THREAD or forked or not (parallel_for() or openmp_parallel()):
        return 1
    return min(torch.get_num_threads(), work // _WORK_PER_THREAD)


@functools.cache
def cache_bytes() -> int:
    """The size of one core's second-level cache, within the range that the tiles are made for."""
    size = l2_cache_bytes() or 1 << 20
    return min(max(size, 1 << 18), 1 << 21)


@functools.cache
def _madvise() -> Any:
    function = ctypes.CDLL(None).madvise
    function.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
    return function


def allocate(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An empty tensor, in huge pages if it is large.

    Faulting in small pages takes several times as long as a kernel takes to fill them.
    """
    out = torch.empty(size=shape, dtype=dtype, device=CPU)
    if out.nbytes >= 2 * HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -out.data_ptr() % mmap.PAGESIZE
        _madvise()(out.data_ptr() + skipped, out.nbytes - skipped, mmap.MADV_HUGEPAGE)
    return out


def _whole_pages(size: int) -> Tensor:
    """Memory that starts on a huge page. Small pages land unevenly on the sets of a cache."""
    room = allocate((size + HUGE_PAGE,), torch.uint8)
    return room[-room.data_ptr() % HUGE_PAGE :]


def scratch(size: int) -> Tensor:
    """At least ``size`` bytes, to use until this thread asks again."""
    if size > _KEPT_SCRATCH:
        return _whole_pages(size)
    try:
        return _per_thread.scratch
    except AttributeError:
        _per_thread.scratch = _whole_pages(_KEPT_SCRATCH)
        return _per_thread.scratch
