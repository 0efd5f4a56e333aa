"""Operators whose entries are stored in a tensor."""

import functools

import torch
from torch import Tensor

from torch_randnla.core.blocks import SHARED_CACHE, block_length
from torch_randnla.core.long_sums import inner, is_long
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import working_dtype
from torch_randnla.operators.base import LinearOperator


class DenseOperator(LinearOperator):
    """A dense matrix, held as ``tensor`` without a copy.

    ``tensor`` keeps its own dtype. A half or integer one is cast a block of rows at a time.
    """

    def __init__(self, tensor: Tensor, hermitian: bool = False) -> None:
        m, n = tensor.shape
        super().__init__((m, n), working_dtype(tensor.dtype), tensor.device, hermitian)
        self.tensor = tensor
        self._block_rows = block_length(SHARED_CACHE, n)

    def _matmat(self, X: Tensor) -> Tensor:
        if self.tensor.dtype == self.dtype:
            return inner(X.conj(), self.tensor.T).T if is_long(X) else self.tensor @ X
        return torch.cat([rows.to(self.dtype) @ X for rows in self.tensor.split(self._block_rows)])

    def _rmatmat(self, Y: Tensor) -> Tensor:
        # (Y* A)* conjugates the small operand, where A* Y could copy the large one.
        if self.tensor.dtype == self.dtype:
            return (inner(Y, self.tensor) if is_long(Y) else Y.mH @ self.tensor).mH.resolve_conj()
        pairs = zip(self.tensor.split(self._block_rows), Y.split(self._block_rows), strict=True)
        terms = (y.mH @ rows.to(self.dtype) for rows, y in pairs)
        return functools.reduce(torch.add, terms).mH.resolve_conj()

    def to_dense(self) -> Tensor:
        return self.tensor.to(self.dtype, copy=True)


class SparseOperator(LinearOperator):
    """A sparse matrix, held as ``tensor`` in the CSR layout and the working dtype."""

    def __init__(self, tensor: Tensor, hermitian: bool = False) -> None:
        m, n = tensor.shape
        super().__init__((m, n), working_dtype(tensor.dtype), tensor.device, hermitian)
        if tensor.layout in (torch.sparse_bsr, torch.sparse_bsc):
            tensor = tensor.to_sparse_coo()
        if tensor.layout != torch.sparse_csr:
            check_fits("The rows' index", (m,), torch.int64, self.device, "Drop the empty rows.")
        self.tensor = tensor.to(self.dtype).to_sparse_csr()

    def _transpose(self) -> Tensor:
        remedy = "Drop the empty columns."
        check_fits("The columns' index", self.shape[1:], torch.int64, self.device, remedy)
        return self.tensor.t().to_sparse_csr()

    @functools.cached_property
    def _constant_transpose(self) -> Tensor:
        with torch.no_grad():
            return self._transpose()

    def _matmat(self, X: Tensor) -> Tensor:
        return self.tensor @ X.resolve_conj().contiguous()

    def _rmatmat(self, Y: Tensor) -> Tensor:
        tracked = self.tensor.requires_grad and torch.is_grad_enabled()
        transpose = self._transpose() if tracked else self._constant_transpose
        return (transpose @ Y.conj().resolve_conj().contiguous()).conj().resolve_conj()

    def to_dense(self) -> Tensor:
        check_fits(
            "This matrix, made dense,", self.shape, self.dtype, self.device, "Keep it sparse."
        )
        return self.tensor.to_dense()
