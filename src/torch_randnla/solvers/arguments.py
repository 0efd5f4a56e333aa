"""Turning what a user passes to a solver into blocks and operators."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite
from torch_randnla.core.precision import working_dtype
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import as_operator, check_vectors_fit
from torch_randnla.operators.shards import is_dtensor


def as_vectors(name: str, value: Any, rows: int, A: LinearOperator) -> Tensor:
    """A finite dense vector or block with this many rows, in its common dtype with A."""
    check_vectors_fit("The solver", A)
    x = as_tensor(value)
    if x is None:
        raise TypeError(f"{name} must be a tensor or an array, but got {type(value).__name__}.")
    if is_dtensor(x):
        raise TypeError(f"{name} is a DTensor, but A is not. Pass {name}.full_tensor().")
    if x.ndim not in (1, 2) or len(x) != rows:
        raise ValueError(
            f"A has shape {A.shape}, so {name} must have shape ({rows},) or ({rows}, k), but has "
            f"shape {tuple(x.shape)}."
        )
    if isinstance(value, Tensor) and x.device.type != A.device.type:
        raise ValueError(f"A is on {A.device} and {name} is on {x.device}. Move one of them.")
    # The precision is that of A: its products are no better, whatever they are applied to.
    dtype = working_dtype(A.dtype)
    if x.layout != torch.strided:
        x = x.to_dense()
    x = x.to(A.device, dtype.to_complex() if x.is_complex() else dtype).resolve_conj()
    check_finite(name, x)
    return x


def as_block(x: Tensor) -> Tensor:
    return x if x.ndim == 2 else x[:, None]


def as_start(x0: Any, b: Tensor, A: LinearOperator) -> Tensor | None:
    """The user's first iterate as a block."""
    if x0 is None:
        return None
    start = as_vectors("x0", x0, A.shape[1], A).detach()
    if start.shape[1:] != b.shape[1:] or (start.is_complex() and not b.is_complex()):
        raise ValueError(
            f"x0 must have the solution's shape {(A.shape[1], *b.shape[1:])} and dtype {b.dtype}, "
            f"but has shape {tuple(start.shape)} and dtype {start.dtype}."
        )
    return as_block(start).to(b.dtype)


def _as_any_operator(P: Any, like: LinearOperator) -> LinearOperator:
    """`as_operator`, which here also takes the operators of other libraries by their ``@``."""
    ours = isinstance(P, LinearOperator) or as_tensor(P) is not None
    if ours or hasattr(P, "rmatmat") or not hasattr(P, "__matmul__"):
        return as_operator(P)
    return as_operator(
        lambda X: P @ X, tuple(P.shape), lambda Y: P.T @ Y, dtype=like.dtype, device=like.device
    )


def as_inverse(preconditioner: Any, A: LinearOperator) -> LinearOperator:
    """A matrix, operator or function that applies an approximate inverse, as an operator."""
    n = A.shape[1]
    if callable(preconditioner) and not hasattr(preconditioner, "shape"):
        return as_operator(preconditioner, (n, n), hermitian=True, dtype=A.dtype, device=A.device)
    if not hasattr(preconditioner, "shape"):
        raise TypeError(
            "preconditioner must be a matrix, an operator or a function that applies an "
            f"approximate inverse, but got {preconditioner!r}."
        )
    P = _as_any_operator(preconditioner, A)
    if P.shape != (n, n):
        raise ValueError(f"preconditioner must have shape {(n, n)}, but has shape {P.shape}.")
    if P.dtype.is_complex and not A.dtype.is_complex:
        raise TypeError(f"A is real, so preconditioner must be too, but has dtype {P.dtype}.")
    return P
