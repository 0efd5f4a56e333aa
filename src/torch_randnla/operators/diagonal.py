"""Diagonal matrices, held as vectors."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite
from torch_randnla.core.precision import working_dtype
from torch_randnla.operators.arrays import as_vector, is_scalar
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.entries import EntryOperator


class DiagonalOperator(EntryOperator):
    """diag(values), without a copy. Make one with ``as_operator(values, diagonal=True)``."""

    serves_one_shift = True  # Beside this preconditioner, `solve` reads a vector as a diagonal.

    def __init__(self, values: Tensor) -> None:
        n, dtype = len(values), working_dtype(values.dtype)
        super().__init__((n, n), dtype, values.device, hermitian=not dtype.is_complex)
        self.values = values

    def diagonal(self) -> Tensor:
        return self.values.to(self.dtype, copy=True)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return torch.where(rows[:, None] == columns, self.values[columns].to(self.dtype), 0)

    def inverse(self) -> "DiagonalOperator":
        """The inverse, which as a preconditioner is Jacobi's."""
        reciprocals = self.diagonal().reciprocal()
        check_finite("The inverse of this diagonal", reciprocals, "Add a shift to its zeros.")
        return DiagonalOperator(reciprocals)

    def _matmat(self, X: Tensor) -> Tensor:
        return self.values.to(self.dtype)[:, None] * X

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return self.values.to(self.dtype).conj()[:, None] * Y


def diagonal_entries(name: str, value: Any, like: LinearOperator) -> Tensor | None:
    """A vector or a diagonal operator, as finite real numbers with one for each row of ``like``.

    They have its device and precision, and keep their graph. A single number gives None.
    """
    if isinstance(value, DiagonalOperator):
        value = value.values
    elif is_scalar(value):
        return None
    values = as_vector(name, value, like.shape[0], like)
    if values.is_complex():
        raise TypeError(f"{name} must be real, but has dtype {values.dtype}.")
    check_finite(name, values)
    return values
