"""A batch of matrices that share each product, and the dense pieces that take a batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.core.precision import Typed, in_double
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.basis import extend_basis, orthonormalize
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_norms
from torch_randnla.operators.base import LinearOperator


class OperatorBatch(CountedOperator):
    """Matrices of size n×n, given by a function of a block of shape (*batch, n, k).

    ``matvecs`` counts the products with each one of them.
    """

    def __init__(
        self,
        multiply: Callable[[Tensor], Tensor],
        batch: tuple[int, ...],
        n: int,
        like: Typed,
        caller: str,
    ) -> None:
        super().__init__(LinearOperator((n, n), like.dtype, like.device), caller)
        self.multiply, self.batch = multiply, batch

    def attached(self, X: Tensor) -> Tensor:
        return self._checked(self.multiply(X))


def lengths(X: Tensor) -> Tensor:
    """The length of each column of each matrix."""
    columns = X.movedim(-2, 0)
    return column_norms(columns.flatten(1)).reshape(columns.shape[1:])


def exact_grams(X: Tensor, Y: Tensor) -> Tensor:
    """X*Y for each pair of matrices, multiplied in double precision."""
    return gram(X, Y, exact=True) if X.ndim == 2 else in_double(X).mH @ in_double(Y)


def extend_bases(Q: Tensor, X: Tensor) -> Tensor:
    """`extend_basis` for each pair of matrices."""
    if X.ndim == 2:
        return extend_basis(Q, X)
    return orthonormalize(torch.cat((Q, X), dim=-1))[..., Q.shape[-1] :]


def no_columns(A: CountedOperator) -> Tensor:
    """An empty block for ``A`` to grow."""
    return torch.empty(*A.batch, A.shape[0], 0, dtype=A.dtype, device=A.device)


def diagonals(M: Tensor) -> Tensor:
    return M.diagonal(dim1=-2, dim2=-1)
