"""NumPy arrays and SciPy sparse matrices as tensors, sharing memory where torch can."""

import numbers
import sys
import types
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.precision import working_dtype
from torch_randnla.core.random import Typed


def _spend_sparse_notices() -> None:
    """Draw out torch's notices about its sparse layouts, each of which it gives only once.

    The layout is our choice, so the user should not see them. Filtering them at each call would
    change the warning filters of all threads.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse .*(beta state|invariant checks)")
        torch.ones(1, 1, device="cpu").to_sparse_csr()


_spend_sparse_notices()


def _refuse_mask(count: int) -> None:
    if count:
        raise ValueError(
            f"This array has {count} masked entries, whose hidden values would be taken for data. "
            "Drop those rows, or fill the entries first, as with array.filled(value)."
        )


def _writable_alias(array: np.ndarray) -> np.ndarray:
    """The same memory without the read-only flag, which torch warns of. It is never written to."""
    interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
    return np.asarray(types.SimpleNamespace(__array_interface__=interface, owner=array))


def _promoted(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "biu":
        return array.astype(np.float64)
    if array.dtype.kind not in "fc":
        raise TypeError(f"A matrix must hold numbers, but this array has dtype {array.dtype}.")
    return array


def from_numpy(array: np.ndarray) -> Tensor:
    """A tensor on the array's memory, which may be read-only or mapped. Integers become float64."""
    if type(array) is not np.ndarray:
        _refuse_mask(int(np.count_nonzero(np.ma.getmask(array))))
    array = _promoted(np.asarray(array))
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array if array.flags.writeable else _writable_alias(array))


def is_scipy_sparse(A: Any) -> bool:
    # Nobody holds a SciPy matrix without having imported SciPy, so we need not import it.
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(A))


def from_scipy_sparse(A: Any) -> Tensor:
    csr = A.tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    pointers, columns = (torch.tensor(i, dtype=torch.int64) for i in (csr.indptr, csr.indices))
    return torch.sparse_csr_tensor(
        pointers, columns, from_numpy(csr.data), csr.shape, check_invariants=False
    )


def as_tensor(A: Any) -> Tensor | None:
    """``A`` as a dense or sparse tensor, or None if it does not store its entries."""
    if isinstance(A, torch.masked.MaskedTensor):
        raise TypeError("A MaskedTensor is not taken. Fill its entries with A.to_tensor(value).")
    if isinstance(A, Tensor):
        return A
    if isinstance(A, np.ndarray):
        return from_numpy(A)
    return from_scipy_sparse(A) if is_scipy_sparse(A) else None


def is_scalar(value: Any) -> bool:
    """Whether ``value`` is one number, perhaps inside a tensor."""
    if isinstance(value, Tensor):
        return value.numel() == 1
    return isinstance(value, numbers.Number | np.generic)


def as_vector(name: str, value: Any, size: int, like: Typed) -> Tensor:
    """A dense vector of this size, on the device and in the precision of ``like``."""
    vector = as_tensor(np.asarray(value) if isinstance(value, list | tuple) else value)
    if vector is None:
        raise TypeError(f"{name} must be a number or a vector, but got {type(value).__name__}.")
    if vector.shape != (size,):
        raise ValueError(
            f"{name} must be a number or a vector of length {size}, but has shape "
            f"{tuple(vector.shape)}."
        )
    dtype = working_dtype(like.dtype)
    dtype = dtype.to_complex() if vector.is_complex() else dtype.to_real()
    return (vector if vector.layout == torch.strided else vector.to_dense()).to(like.device, dtype)
