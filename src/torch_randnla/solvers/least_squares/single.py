"""One system: its shapes, and complex b with a real matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_real
from torch_randnla.core.random import Seed
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.shards import RowRange
from torch_randnla.solvers.arguments import as_block, as_start, as_vectors
from torch_randnla.solvers.least_squares.problem import Problem
from torch_randnla.solvers.least_squares.settings import Settings
from torch_randnla.solvers.results import LeastSquaresSolution


def _side_by_side(X: Tensor) -> Tensor:
    return torch.cat((X.real, X.imag), dim=1)


def _joined(X: Tensor) -> Tensor:
    return torch.complex(*X.tensor_split(2, dim=1))


def solve_system(
    A: LinearOperator,
    b: Any,
    method: str,
    ridge: float | Tensor,
    settings: Settings,
    x0: Any,
    callback: Callable[[Tensor], object] | None,
    seed: Seed,
    progress: bool | None,
    preconditioner: LinearOperator | None = None,
    rows: RowRange | None = None,
) -> LeastSquaresSolution:
    """With ``rows``, A and b are shards of a system that is not empty."""
    b = as_vectors("b", b, A.shape[0], A)
    B, start, shape = as_block(b), as_start(x0, b, A), (A.shape[1], *b.shape[1:])
    value = check_real("ridge", ridge)
    if isinstance(ridge, Tensor):
        ridge = ridge.reshape(()).to(A.device, A.dtype.to_real())
    if rows is None and (0 in A.shape or B.shape[1] == 0):
        zeros = B.real.new_zeros(b.shape[1:])
        residual = (column_norms(B.detach()) > 0).to(zeros).view(zeros.shape)
        rank = 0 if 0 in A.shape else None
        return LeastSquaresSolution(B.new_zeros(shape), 0, True, residual, zeros, rank, method)

    # A real matrix is never made complex: it solves for the two parts side by side.
    split = b.is_complex() and not A.dtype.is_complex

    def shaped(X: Tensor) -> Tensor:
        return (_joined(X) if split else X).reshape(shape)

    if split:
        B, start = _side_by_side(B), None if start is None else _side_by_side(start)
    show = None if callback is None else lambda X: callback(shaped(X))
    problem = Problem(A, value, method, settings, seed, rows)
    result = problem.solve(B, ridge, start, show, progress, preconditioner)
    residual, error = result.residual, result.backward_error
    if split:
        norms = problem.T.norms(B.detach())
        residual = column_norms((residual * norms).view(2, -1))
        residual = residual / nonzero_or_one(column_norms(norms.view(2, -1)))
        error = error.view(2, -1).amax(dim=0)
    return dataclasses.replace(
        result,
        solution=shaped(result.solution),
        residual=residual.view(b.shape[1:]),
        backward_error=error.view(b.shape[1:]),
    )
