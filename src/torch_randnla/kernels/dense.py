"""Gram matrices that are summed over blocks of rows, and their factors."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, double_device, eps, in_double, sum_in_double
from torch_randnla.linalg.cholesky import jittered_cholesky
from torch_randnla.linalg.gram import add_gram, lower_gram

_MOST_JITTER = 1e-3  # More than this is no rounding error, even in float32.


def rounding_level(dtype: torch.dtype, size: int) -> float:
    """The norm of the rounding errors in a matrix of this size with a unit diagonal."""
    return float(2 * eps(dtype) * size**0.5)


def new_gram(size: int, device: torch.device) -> Tensor:
    remedy, device = "Use fewer landmarks or features.", double_device(device)
    check_fits(f"A {size}×{size} Gram matrix", (3, size, size), torch.float64, device, remedy)
    return torch.zeros(size, size, dtype=torch.float64, device=device)


def add_rows(lower: Tensor, rows: Tensor) -> None:
    """Add the Gram matrix of these rows to the lower triangle of a `new_gram`."""
    if lower.device == rows.device:
        add_gram(lower.T, rows)
    else:
        lower += in_double(lower_gram(rows.T))


def kernel_cholesky(A: Tensor, jitter: float, shift: float = 0.0) -> Tensor:
    """The `jittered_cholesky` factor of the kernel matrix A + shift·I. It overwrites A."""
    diagonal = A.diagonal().add_(shift)
    check_finite("The kernel matrix", diagonal, "It overflows: scale the points, or use float64.")
    # The row of a zero diagonal entry is zero, and any pivot will do for it.
    diagonal.masked_fill_(diagonal == 0, 1)
    if (L := jittered_cholesky(A, jitter, _MOST_JITTER)) is None:
        raise ValueError(
            "The kernel must be positive semidefinite, but its matrix has a negative eigenvalue. "
            "Check that it is a similarity and not a distance."
        )
    return L


@dataclass(frozen=True)
class Scatter:
    """The mean m of the rows z seen so far, and S = Σ (z - m)(z - m)', all in float64.

    ``matrix`` is the lower triangle of S, or the sketch SΩ if there is a ``test`` matrix Ω.
    """

    count: int
    mean: Tensor
    matrix: Tensor
    trace: float = 0.0
    test: Tensor | None = None

    @classmethod
    def empty(cls, size: int, device: torch.device, test: Tensor | None = None) -> Self:
        matrix = new_gram(size, device) if test is None else in_double(torch.zeros_like(test))
        return cls(0, matrix.new_zeros(size), matrix, 0.0, test)

    def absorb(self, block: Tensor) -> Self:
        """With these rows too (Chan, Golub and LeVeque, 1979). It takes over ``matrix``."""
        count, mean = self.count + len(block), sum_in_double(block, 0) / len(block)
        step = mean - self.mean
        # One more row accounts for the distance between the two means.
        rows = block.new_empty(len(block) + 1, block.shape[1])
        torch.sub(block, cast_like(mean, block), out=rows[1:])
        rows[0] = cast_like(step * (self.count * len(block) / count) ** 0.5, block)
        if self.test is None:
            add_rows(self.matrix, rows)
        else:
            self.matrix.add_(in_double(rows.T @ (rows @ cast_like(self.test, rows))))
        trace = self.trace + float(sum_in_double(torch.linalg.vecdot(rows, rows)))
        return replace(self, count=count, mean=self.mean + step * len(block) / count, trace=trace)
