"""Matrices whose entries can be read one block at a time."""

import torch
from torch import Tensor

from torch_randnla.core.blocks import TEMPORARY, block_length
from torch_randnla.core.memory import check_fits
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.stored import DenseOperator, SparseOperator

_DIAGONAL_BLOCK = 32  # Trades the entries off the diagonal against the number of calls.


class EntryOperator(LinearOperator):
    """A matrix whose entries are computed on demand, such as a kernel matrix.

    Subclass it: call ``__init__(shape, dtype, device, hermitian)`` and define `entries`.
    Everything else follows from that, though `diagonal` is worth defining too: the default
    computes 32 entries for each one that it keeps.

    Args:
        shape: ``(m, n)``.
        dtype: The dtype of the entries.
        device: Where they are computed.
        hermitian: A promise that the matrix equals its conjugate transpose. Default: False.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> class Minimum(rla.EntryOperator):
        ...     def entries(self, rows, columns):
        ...         return torch.minimum(rows[:, None], columns).float()
        >>> Minimum((3, 3), torch.float32, "cpu", hermitian=True) @ torch.ones(3)
        tensor([0., 2., 3.])
    """

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The submatrix ``A[rows][:, columns]``, for two vectors of indices that may repeat."""
        raise NotImplementedError(f"{type(self).__name__} must define entries.")

    def _range(self, size: int) -> Tensor:
        return torch.arange(size, device=self.device)

    def columns(self, index: Tensor) -> Tensor:
        """The submatrix ``A[:, index]``."""
        return self.entries(self._range(self.shape[0]), index)

    def diagonal(self) -> Tensor:
        """The main diagonal."""
        blocks = self._range(min(self.shape)).split(_DIAGONAL_BLOCK)
        return torch.cat([self.entries(block, block).diagonal() for block in blocks])

    def _blocks(self, size: int, width: int) -> tuple[Tensor, ...]:
        return self._range(size).split(block_length(TEMPORARY, width))

    def _matmat(self, X: Tensor) -> Tensor:
        m, n = self.shape
        every = self._range(n)
        return torch.cat([self.entries(rows, every) @ X for rows in self._blocks(m, n)])

    def _rmatmat(self, Y: Tensor) -> Tensor:
        if self.hermitian:
            return self._matmat(Y)
        m, n = self.shape
        return torch.cat([self.columns(index).mH @ Y for index in self._blocks(n, m)])

    def to_dense(self) -> Tensor:
        m, n = self.shape
        remedy = "Work with its products or its columns instead."
        check_fits(f"A dense {m}×{n} matrix", self.shape, self.dtype, self.device, remedy)
        return self.columns(self._range(n))


class _DenseEntries(EntryOperator):
    def __init__(self, A: DenseOperator) -> None:
        super().__init__(A.shape, A.dtype, A.device, A.hermitian)
        self.tensor = A.tensor

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.tensor[rows[:, None], columns].to(self.dtype)

    def columns(self, index: Tensor) -> Tensor:
        return self.tensor[:, index].to(self.dtype)

    def diagonal(self) -> Tensor:
        return self.tensor.diagonal().to(self.dtype, copy=True)


class _SparseEntries(EntryOperator):
    def __init__(self, A: SparseOperator) -> None:
        super().__init__(A.shape, A.dtype, A.device, A.hermitian)
        self.tensor = A.tensor.to_sparse_coo().coalesce()

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.tensor.index_select(0, rows).index_select(1, columns).to_dense()

    def columns(self, index: Tensor) -> Tensor:
        return self.tensor.index_select(1, index).to_dense()

    def diagonal(self) -> Tensor:
        (rows, columns), values = self.tensor.indices(), self.tensor.values()
        on = rows == columns
        return values.new_zeros(min(self.shape)).index_put((rows[on],), values[on])


def entries_of(A: LinearOperator) -> EntryOperator | None:
    """Access to the entries of ``A``, or None if it is known only by its products."""
    if isinstance(A, DenseOperator):
        return _DenseEntries(A)
    if isinstance(A, SparseOperator):
        return _SparseEntries(A)
    return A if isinstance(A, EntryOperator) else None
