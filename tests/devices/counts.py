"""Counting what is slow on a GPU: waiting for it, and launching kernels."""

import collections
import contextlib
import sys
from dataclasses import dataclass, field

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# These return a number to the host, size their result by the data, or read a solver's status.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals", "linalg_lstsq"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# CUDA takes the matrices of a batch one at a time in these.
_ONE_BY_ONE = {"geqrf", "ormqr", "linalg_householder_product", "linalg_qr"}

_open = []


@dataclass(eq=False)
class Counts:
    #: Host synchronizations by the line of the library that caused them, or "outside" it.
    syncs: collections.Counter = field(default_factory=collections.Counter)
    #: Kernel launches by operation.
    launches: collections.Counter = field(default_factory=collections.Counter)


def _caller():
    frame = sys._getframe(2)
    while frame is not None:
        _, inside, name = frame.f_code.co_filename.rpartition("/torch_randnla/")
        if inside and not name.startswith(("tests/", ".venv", "core/precision.py", "core/tf32.py")):
            return f"{name}:{frame.f_lineno}"
        frame = frame.f_back
    return "outside"


def _waits(name, args, kwargs):
    if name == "copy_":
        return args[0].is_cpu != args[1].is_cpu and not any(args[2:])
    if name == "_to_copy":
        target = kwargs.get("device") or args[0].device
        return (target.type == "cpu") != args[0].is_cpu and not kwargs.get("non_blocking")
    if name in INDEXING:
        return any(i is not None and (i.is_cpu or i.dtype == torch.bool) for i in args[1])
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return name in _WAITING


def record(name, args, kwargs):
    """Enter one operation on a device in every open count."""
    if not _open:
        return
    launches = args[0].shape[:-2].numel() if name in _ONE_BY_ONE else 1
    place = _caller() if _waits(name, args, kwargs) else None
    for counts in _open:
        counts.launches[name] += launches
        if place:
            counts.syncs[place] += 1


class _RealDevice(TorchDispatchMode):
    """Records the operations of a real GPU. It cannot see into those made of others."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        on_device = any(isinstance(x, torch.Tensor) and not x.is_cpu for x in (*args, result))
        if on_device and not op.is_view and "empty" not in op.name():
            record(op.name().split("::")[1].split(".")[0], args, kwargs)
        return result


@contextlib.contextmanager
def counting():
    """Count what the block does on the device, in all threads. Use ``counts.syncs.total()``."""
    counts = Counts()
    watched = hasattr(torch, "sim") or _open
    with contextlib.nullcontext() if watched else _RealDevice():
        _open.append(counts)
        try:
            yield counts
        finally:
            _open.remove(counts)
