"""A batch of dense systems."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import to_device, working_dtype
from torch_randnla.solvers.least_squares.small import solve_small
from torch_randnla.solvers.results import LeastSquaresSolution

# Up to this many multiply-adds a system, the host solves it sooner than a GPU is asked about it.
_MOST_HOST_WORK = 1e7


def _on_host(
    A: Tensor, b: Tensor, solve: Callable[[Tensor, Tensor], LeastSquaresSolution], plain: bool
) -> LeastSquaresSolution:
    result = solve_batch(A.cpu(), b.cpu(), solve, plain)
    moved: dict[str, Any] = {
        name: to_device(x, A.device) for name, x in vars(result).items() if isinstance(x, Tensor)
    }
    return dataclasses.replace(result, **moved)


def solve_batch(
    A: Tensor, b: Tensor, solve: Callable[[Tensor, Tensor], LeastSquaresSolution], plain: bool
) -> LeastSquaresSolution:
    """One solve for each matrix of a batch, with the broadcasting of `torch.linalg.lstsq`.

    ``plain`` says that no option stands in the way of solving small systems all at once.
    """
    n, m = sorted(A.shape[-2:])
    if not A.is_cpu and A.device == b.device and m * n * n <= _MOST_HOST_WORK:
        return _on_host(A, b, solve, plain)
    vectors = b.ndim == 1 or b.shape == A.shape[:-1]
    tail = b.shape[-1:] if vectors else b.shape[-2:]
    try:
        batch = torch.broadcast_shapes(A.shape[:-2], b.shape[: b.ndim - len(tail)])
    except RuntimeError:
        batch = None
    if batch is None or tail[:1] != A.shape[-2:-1]:
        raise ValueError(
            f"A has shape {tuple(A.shape)}, so b must have shape (*batch, {A.shape[-2]}) or "
            f"(*batch, {A.shape[-2]}, k), but has shape {tuple(b.shape)}."
        )
    A, b = A.expand(*batch, *A.shape[-2:]), b.expand(*batch, *tail)
    if plain and batch and (fit := solve_small(A.flatten(0, -3), b.flatten(0, len(batch) - 1))):
        names = ("solution", "residual", "backward_error", "rank")
        return dataclasses.replace(fit, **{n: getattr(fit, n).unflatten(0, batch) for n in names})
    results = [solve(A[i], b[i]) for i in itertools.product(*map(range, batch))]

    def stacked(name: str, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        if not results:
            return A.new_zeros(*batch, *shape, dtype=dtype)
        parts = [torch.as_tensor(getattr(result, name), device=A.device) for result in results]
        return torch.stack(parts).view(*batch, *shape)

    dtype, ranked = working_dtype(A.dtype), all(result.rank is not None for result in results)
    return LeastSquaresSolution(
        stacked("solution", (A.shape[-1], *tail[1:]), dtype),
        max((result.iterations for result in results), default=0),
        all(result.converged for result in results),
        stacked("residual", tail[1:], dtype.to_real()),
        stacked("backward_error", tail[1:], dtype.to_real()),
        stacked("rank", (), torch.int64) if ranked else None,
        ", ".join(sorted({result.method for result in results})),
    )
