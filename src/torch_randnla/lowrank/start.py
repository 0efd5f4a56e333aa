"""Reading the ``start=`` argument of `svd`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite
from torch_randnla.core.precision import cast_like
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.results import RangeResult, SVDResult
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.shards import whole


def _as_stack(start: Any, count: int, batch: tuple[int, ...]) -> Sequence[Tensor]:
    tensor = as_tensor(whole("start", start))
    if tensor is None:
        raise TypeError(
            f"start must be an earlier result of svd, or a tensor of vectors, but got "
            f"{type(start).__name__}."
        )
    tensor = tensor.detach().to_dense()
    tensor = tensor[:, None] if tensor.ndim == 1 else tensor
    if tensor.ndim == 2:
        return [tensor] * count
    if tensor.ndim == 0 or tuple(tensor.shape[:-2]) != batch:
        raise ValueError(
            f"start must be one matrix, or have the batch shape {batch} of A, but has shape "
            f"{tuple(tensor.shape)}."
        )
    return tensor.reshape(math.prod(batch), *tensor.shape[-2:]).unbind()


def _right_vectors(target: MatrixAccess, vectors: Tensor, either_side: bool) -> Tensor | None:
    m, n = target.shape
    if vectors.is_complex() and not target.dtype.is_complex:
        raise TypeError("start is complex, but the matrix is real. Pass real vectors.")
    vectors = cast_like(vectors, target)
    check_finite("start", vectors, "Leave start out to begin afresh.")
    if len(vectors) != n:
        if either_side and len(vectors) == m and len(target.rows.counts) == 1:
            vectors = target.check(target.adjoint_times(vectors))
        elif either_side and vectors.shape[1] == n:
            vectors = vectors.mH.resolve_conj()
        else:
            raise ValueError(
                f"start must hold vectors of length {n}, as Vh does, or columns of length {m}, as "
                f"U does, but they have shape {tuple(vectors.shape)}. Is it of another matrix?"
            )
    return vectors / nonzero_or_one(column_norms(vectors)) if vectors.numel() else None


@torch.no_grad()
def starts_for(
    targets: Sequence[MatrixAccess], start: Any, batch: tuple[int, ...] = ()
) -> list[Tensor | None]:
    """For each matrix, unit columns on its right side that stand for the subspace ``start``."""
    if start is None:
        return [None] * len(targets)
    is_result = isinstance(start, SVDResult | RangeResult)
    if is_result:
        start = whole("start", start.Vh if isinstance(start, SVDResult) else start.B).mH
    pairs = zip(targets, _as_stack(start, len(targets), batch), strict=True)
    return [_right_vectors(target, vectors, not is_result) for target, vectors in pairs]
