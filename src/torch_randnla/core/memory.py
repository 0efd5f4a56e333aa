"""Refusing a request that cannot fit in memory, before anything is allocated."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

import torch

_ALWAYS_FITS = 1 << 26  # Below this, looking up the limit costs more than allocating.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
