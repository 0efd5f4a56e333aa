"""Checking the user's points, and cutting them into blocks."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.blocks import TEMPORARY
from torch_randnla.core.checks import check_finite
from torch_randnla.core.precision import working_dtype
from torch_randnla.operators.arrays import as_tensor

# A dense tensor or a NumPy array.
ArrayLike: TypeAlias = Any

_MIN_BLOCK_ROWS = 1024  # BLAS loses speed on fewer.


def as_real(name: str, value: ArrayLike) -> Tensor:
    """``value`` as a dense, real and finite tensor of float32 or float64."""
    tensor = as_tensor(value)
    if tensor is None:
        raise TypeError(f"{name} must be a tensor or a NumPy array, not {type(value).__name__}.")
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} must be dense, but is sparse. Convert it first.")
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, but is {tensor.dtype}. Use torch.view_as_real.")
    tensor = tensor.to(working_dtype(tensor.dtype))
    check_finite(name, tensor)
    return tensor


def as_points(name: str, value: ArrayLike, features: int | None = None) -> Tensor:
    """A nonempty matrix with a point in each row."""
    X = as_real(name, value)
    if X.ndim != 2:
        remedy = f"{name}.flatten(1)" if X.ndim > 2 else f"{name}.reshape(-1, 1) for one feature"
        raise ValueError(
            f"{name} must have shape (points, features), but has shape {tuple(X.shape)}. "
            f"Pass {remedy}."
        )
    if X.numel() == 0:
        raise ValueError(f"{name} needs a point and a feature, but has shape {tuple(X.shape)}.")
    if features is not None:
        check_features(name, X, features)
    return X


def check_features(name: str, X: Tensor, features: int, meaning: str = "features") -> None:
    if X.ndim == 0 or X.shape[-1] != features:
        raise ValueError(
            f"{name} must have {features} {meaning} on its last axis, but has shape "
            f"{tuple(X.shape)}."
        )


def block_rows(width: int) -> int:
    """How many rows of this width to work on at a time."""
    return max(_MIN_BLOCK_ROWS, TEMPORARY // max(width, 1))


def map_blocks(function: Callable[[Tensor], Tensor], blocks: Sequence[Tensor]) -> Tensor:
    """The results for each block of rows, stacked, without holding them twice."""
    first = function(blocks[0])
    if len(blocks) == 1:
        return first
    if first.requires_grad:
        return torch.cat([first, *map(function, blocks[1:])])
    sizes = [len(block) for block in blocks]
    out = first.new_empty(sum(sizes), *first.shape[1:])
    for i, part in enumerate(out.split(sizes)):
        part.copy_(function(blocks[i]) if i else first)
    return out
