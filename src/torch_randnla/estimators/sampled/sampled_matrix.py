"""What the estimates of a whole matrix by sampling share: their result, input and budget."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.core.checks import check_int, check_real
from torch_randnla.core.random import Stream
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.budget import Budget
from torch_randnla.lowrank.svd_methods import SVDSettings, decompose
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.stored import SparseOperator

_DEFAULT_RTOL = 0.1  # The samples grow as its inverse square.


@dataclass(frozen=True, eq=False, repr=False)
class SampledMatrix:
    """An unbiased estimate of a matrix.

    Attributes:
        value: The estimate.
        error: The root-mean-square Frobenius distance of such estimates from the matrix.
        samples: How many terms were drawn; or all that there are, if ``value`` is exact.
    """

    value: Tensor
    error: Tensor
    samples: int

    def __repr__(self) -> str:
        shape = tuple(self.value.shape)
        return (
            f"SampledMatrix(shape={shape}, error={float(self.error):.3g}, samples={self.samples})"
        )


def sampled(value: Tensor, error: float, samples: int) -> SampledMatrix:
    distance = torch.tensor(error, dtype=value.dtype.to_real(), device=value.device)
    return SampledMatrix(value, distance, samples)


def stored_matrix(
    name: str, A: MatrixLike, rng: Stream, dtype: torch.dtype | None = None
) -> MatrixAccess:
    tensor = as_tensor(A)
    if tensor is None:
        raise TypeError(
            f"{name} must be a dense or sparse matrix, whose entries can be sampled, but got "
            f"{type(A).__name__}."
        )
    if tensor.ndim != 2 or 0 in tensor.shape:
        raise ValueError(
            f"{name} must be a matrix with entries, but has shape {tuple(tensor.shape)}."
        )
    operator = as_operator(tensor.detach())
    if dtype is not None and operator.dtype != dtype:
        operator = as_operator(tensor.detach(), dtype=dtype)
    return MatrixAccess(operator, rng, name)


def checked_budget(
    name: str, count: int | None, rtol: float | None, failure: float
) -> tuple[int | None, float, float]:
    if count is not None and rtol is not None:
        raise ValueError(f"Pass {name} or rtol, not both.")
    return (
        None if count is None else check_int(name, count),
        _DEFAULT_RTOL if rtol is None else check_real("rtol", rtol, strict=True),
        check_real("failure", failure, 0, 1, strict=True),
    )


def spectral_norm(A: MatrixAccess, weights: Tensor | None = None) -> float:
    """‖A·diag(weights)‖, to about a percent."""
    if weights is not None:
        column, n = weights.to(A.dtype)[:, None], len(weights)
        scaling = as_operator(column.mul, (n, n), hermitian=True, dtype=A.dtype, device=A.device)
        A = MatrixAccess(A.A @ scaling, A.rng, A.name)
    return float(decompose(A, Budget("svd", 1), SVDSettings(rtol=0.01)).triplets[1])


def tensor_of(A: MatrixAccess) -> Tensor:
    if A.dense is not None:
        return A.dense
    assert isinstance(A.A, SparseOperator)
    return A.A.tensor.to_sparse_coo().coalesce()
