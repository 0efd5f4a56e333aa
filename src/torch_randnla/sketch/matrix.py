"""The products that a sketch, its transpose and a range of its columns all support."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_randnla.backends.ops import DTYPES
from torch_randnla.core.blocks import LARGE_TEMPORARY, block_length, identity_columns
from torch_randnla.core.checks import check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import wide, working_dtype
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_operator, check_vectors_fit
from torch_randnla.operators.shards import Shards, is_dtensor, shards_of
from torch_randnla.operators.stored import DenseOperator, SparseOperator
from torch_randnla.sketch.sparse import flat_index, stored_entries


def as_input(x: Any) -> Tensor:
    """``x`` as a tensor of a dtype that the kernels take. Integers are promoted."""
    if type(x) is Tensor and x.dtype in DTYPES and not x.is_nested:
        return x
    tensor = as_tensor(x)
    if tensor is None:
        raise TypeError(f"The input must be a tensor or an array, but got {type(x).__name__}.")
    if tensor.is_nested or tensor.is_quantized:
        raise TypeError("The input is a nested or quantized tensor. Convert it to a plain one.")
    if tensor.dtype in DTYPES:
        return tensor
    if tensor.is_floating_point() or tensor.is_complex():
        raise TypeError(f"Sketches do not take {tensor.dtype}. Convert the input to a wider dtype.")
    return tensor.to(torch.get_default_dtype())


def as_axis(x: Tensor, dim: int) -> int:
    if x.ndim == 0:
        raise ValueError("The input must have at least one axis, but is a scalar.")
    if type(dim) is not int or not -x.ndim <= dim < x.ndim:
        dim = check_int("dim", dim, -x.ndim, x.ndim - 1)
    return dim % x.ndim


def check_result_fits(x: Tensor, axis: int, size: int) -> None:
    """Refuse to map an axis of a dense tensor to so many entries that memory cannot hold them."""
    if size > x.shape[axis] and not torch.compiler.is_compiling():
        shape = (*x.shape[:axis], size, *x.shape[axis + 1 :])
        check_fits("The product with the sketch", shape, x.dtype, x.device, "Map fewer vectors.")


class SketchMatrix:
    """A random matrix that is applied without being formed."""

    # Makes NumPy hand `array @ S` to __rmatmul__.
    __array_ufunc__ = None

    def _parts(self) -> tuple[Any, int, int, bool, bool]:
        """The `Sketch`, a range of its columns, and whether to transpose and to conjugate them."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        sketch, start, stop, transposed, _ = self._parts()
        return (
            (stop - start, sketch.out_features)
            if transposed
            else (sketch.out_features, stop - start)
        )

    @property
    def T(self) -> SketchView:
        """The transpose."""
        sketch, start, stop, transposed, conjugated = self._parts()
        return SketchView(sketch, start, stop, not transposed, conjugated)

    @property
    def H(self) -> SketchView:
        """The conjugate transpose. It differs from `T` only for an `SRFT` on complex data."""
        sketch, start, stop, transposed, conjugated = self._parts()
        return SketchView(sketch, start, stop, not transposed, not conjugated)

    def columns(self, start: int, stop: int) -> SketchView:
        """Columns ``start:stop``. The products ``S.columns(a, b) @ A[a:b]`` add up to ``S @ A``.

        Args:
            start: The first column.
            stop: The column after the last. It may equal ``start``.

        Returns:
            A view that multiplies as a sketch does, and that follows this one through `resample`.
        """
        sketch, first, last, transposed, conjugated = self._parts()
        if transposed:
            raise ValueError("Take the columns before transposing: S.columns(start, stop).T.")
        start = check_int("start", start, 0, last - first)
        stop = check_int("stop", stop, start, last - first)
        return SketchView(sketch, first + start, first + stop, False, conjugated)

    def _check_length(self, x: Tensor, axis: int) -> None:
        if x.shape[axis] != (length := self.shape[1]):
            raise ValueError(
                f"A sketch of shape {self.shape} needs length {length} along axis {axis}, but the "
                f"input has shape {tuple(x.shape)}. S(x) maps the last axis, and S @ A the rows."
            )

    def _along(self, x: Any, dim: int) -> Tensor:
        """Multiply axis ``dim`` of ``x``."""
        if is_dtensor(x):
            with shards_of("The input", x, None) as shards:
                return self._along_shards(x, dim, shards)
        sketch, start, stop, transposed, conjugated = self._parts()
        x = as_input(x)
        axis = as_axis(x, dim)
        self._check_length(x, axis)
        if x.layout != torch.strided:
            return self._along_sparse(x, axis)
        check_result_fits(x, axis, self.shape[0])
        if conjugated and x.is_complex():
            return sketch._product(x.conj_physical(), axis, transposed, start, stop).conj_physical()
        return sketch._product(x, axis, transposed, start, stop)

    def _along_shards(self, x: Any, dim: int, shards: Shards) -> Tensor:
        """Each rank multiplies its own shard of a DTensor, and only sketches are communicated.

        The result is replicated if axis ``dim`` is sharded, and otherwise laid out like ``x``.
        """
        axis, local, parts = as_axis(x, dim), as_input(shards.local), self._parts()
        shards.check_same("the sketch or its seed", (parts, axis))
        if not shards.placement.is_shard(axis):
            return shards.sharded(self._along(local, axis))
        self._check_length(x, axis)
        if parts[3]:
            raise ValueError(
                "The transpose of a sketch needs all of the axis that it maps. Replicate the "
                "input, and use S.columns(start, stop).T for some rows of the result."
            )
        partial = self.columns(shards.start, shards.stop)._along(wide(local), axis)
        return shards.summed(partial).to(local.dtype)

    def _along_sparse(self, x: Tensor, axis: int) -> Tensor:
        sketch, start, _, transposed, _ = self._parts()
        index, values = stored_entries(x)
        values = values.to(working_dtype(x.dtype))
        others = [*x.shape[:axis], *x.shape[axis + 1 :]]
        remedy = "The result is dense; use fewer out_features, or sketch the other axis."
        check_fits("The sketch", (self.shape[0], *others), values.dtype, x.device, remedy)
        column = flat_index(index, x.shape, [i for i in range(x.ndim) if i != axis])
        count = math.prod(others)
        out = None
        if not transposed:
            out = sketch._sparse_product(index[axis] + start, column, values, count)
        if out is None:
            index, shape = torch.stack((index[axis], column)), (x.shape[axis], count)
            matrix = torch.sparse_coo_tensor(index, values, shape, check_invariants=True)
            out = self._through_products(SparseOperator(matrix))
        return out.reshape(self.shape[0], *others).movedim(0, axis).to(x.dtype).contiguous()

    def _through_products(self, A: LinearOperator) -> Tensor:
        """The product with an operator, from whichever of its sides takes fewer vectors."""
        (rows, length), count = self.shape, A.shape[1]
        check_fits("The sketch", (rows, count), A.dtype, A.device, "Use fewer out_features.")
        check_vectors_fit("The sketch", A)
        step = max(1, LARGE_TEMPORARY // max(length, count, rows, 1))
        if rows < count and _has_adjoint(A):
            blocks = (
                self.H @ identity_columns(rows, i, step, A) for i in range(0, rows or 1, step)
            )
            return torch.cat([(A.H @ block).mH for block in blocks])
        blocks = (A @ identity_columns(count, i, step, A) for i in range(0, count or 1, step))
        return torch.cat([self._along(block, 0) for block in blocks], dim=1)

    def _times_operator(self, A: LinearOperator) -> Tensor:
        if A.shape[0] != self.shape[1]:
            raise ValueError(f"Cannot multiply a sketch of shape {self.shape} by shape {A.shape}.")
        if not isinstance(A, DenseOperator | SparseOperator):
            return self._through_products(A)
        if A.tensor.dtype == A.dtype:
            return self._along(A.tensor, 0)
        blocks = A.tensor.split(block_length(LARGE_TEMPORARY, A.shape[0]), dim=1)
        return torch.cat([self._along(block.to(A.dtype), 0) for block in blocks], dim=1)

    def __matmul__(self, A: MatrixLike) -> Tensor:
        """The dense product with a vector, any kind of matrix, or a batch of matrices."""
        tensor = A if isinstance(A, Tensor) else as_tensor(A)
        if tensor is not None:
            return self._along(tensor, -2 if tensor.ndim > 1 else -1)
        if isinstance(A, SketchMatrix):
            raise TypeError("Apply sketches one at a time, as S2 @ (S1 @ A), or use to_operator().")
        return self._times_operator(as_operator(A))

    def __rmatmul__(self, A: MatrixLike) -> Tensor:
        tensor = A if isinstance(A, Tensor) else as_tensor(A)
        if tensor is not None:
            return self.T._along(tensor, -1)
        A = as_operator(A)
        if isinstance(A, DenseOperator | SparseOperator) and A.tensor.dtype == A.dtype:
            return self.T._along(A.tensor, -1)
        return (self.T @ A.T).T

    def to_dense(
        self, dtype: torch.dtype | None = None, *, device: torch.device | str | None = None
    ) -> Tensor:
        """The matrix itself, as a tensor of shape `shape`.

        Args:
            dtype: Its dtype; by default the one given to the sketch's ``to``, or else torch's
                default.
            device: Its device, with the same default.
        """
        sketch, start, stop, transposed, conjugated = self._parts()
        like = sketch._like(dtype, device)
        remedy = "Apply it with S @ A, which never forms it."
        check_fits("This sketch, made dense,", self.shape, like.dtype, like.device, remedy)
        matrix = sketch._dense(start, stop, like.to(working_dtype(like.dtype))).to(like.dtype)
        matrix = matrix.conj_physical() if conjugated else matrix
        return (matrix.T if transposed else matrix).contiguous()

    def to_operator(
        self, dtype: torch.dtype | None = None, *, device: torch.device | str | None = None
    ) -> LinearOperator:
        """The same matrix as a `LinearOperator`, whose products with others stay lazy.

        Args:
            dtype: Its dtype; by default the one given to the sketch's ``to``, or else torch's
                default.
            device: Its device, with the same default.
        """
        like = self._parts()[0]._like(dtype, device)
        return as_operator(
            self.__matmul__, self.shape, self.H.__matmul__, dtype=like.dtype, device=like.device
        )


class SketchView(SketchMatrix):
    """Some columns of a sketch, or their transpose. It follows the sketch through `resample`."""

    def __init__(
        self, sketch: Any, start: int, stop: int, transposed: bool, conjugated: bool
    ) -> None:
        self._view = (sketch, start, stop, transposed, conjugated)

    def _parts(self) -> tuple[Any, int, int, bool, bool]:
        return self._view

    def __call__(self, x: Tensor, *, dim: int = -1) -> Tensor:
        return self._along(x, dim)

    def __repr__(self) -> str:
        sketch, start, stop, transposed, conjugated = self._view
        columns = "" if stop - start == sketch.in_features else f".columns({start}, {stop})"
        return f"{sketch}{columns}" + ("", ".T", ".H.T", ".H")[transposed + 2 * conjugated]


def _has_adjoint(A: LinearOperator) -> bool:
    try:
        A.H @ torch.zeros(A.shape[0], dtype=A.dtype, device=A.device)
    except ValueError:
        return False
    return True
