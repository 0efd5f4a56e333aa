"""Refusing a request that cannot fit in memory, and recognizing a failure to allocate."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

_ALWAYS_FITS = 1 << 26  # Below this, looking up the limit costs more than allocating.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Only accelerators' allocators raise torch.OutOfMemoryError. The CPU's, oneDNN, cuBLAS, cuDNN and
# Metal raise a plain RuntimeError with one of these phrases.
_EXHAUSTED = (
    "out of memory",
    "can't allocate memory",
    "cannot allocate memory",
    "not enough memory",
    "bad_alloc",
    "bad allocation",
    "_alloc_failed",
    "_allocation_failed",
)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error, or one that it was raised from, is a failure to allocate on any device."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    if isinstance(error, RuntimeError | OSError):
        message = str(error).lower()
        if any(phrase in message for phrase in _EXHAUSTED):
            return True
    return error.__cause__ is not None and is_out_of_memory(error.__cause__)


@contextlib.contextmanager
def suppress_unless_out_of_memory(*kinds: type[Exception]) -> Iterator[None]:
    """Like ``contextlib.suppress``, but a failure to allocate is raised."""
    try:
        yield
    except kinds as error:
        if is_out_of_memory(error):
            raise


def memory_limit(device: torch.device) -> float:
    """The most bytes that this process could ever hold on ``device``; infinite if unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    if device.type != "cpu":
        return limits[0]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(cap)
    return min(limits)


def check_fits(
    what: str, shape: Sequence[int], dtype: torch.dtype, device: torch.device, remedy: str
) -> None:
    """Raise if an array of this shape is larger than the device's memory."""
    size = math.prod(shape) * dtype.itemsize
    if size > _ALWAYS_FITS and size > (limit := memory_limit(device)):
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB, but the memory of {device} is "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )
