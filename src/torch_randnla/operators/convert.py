"""`as_operator`: one interface to every kind of matrix."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.checks import check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import working_dtype
from torch_randnla.operators.arrays import as_tensor, from_numpy
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.diagonal import DiagonalOperator
from torch_randnla.operators.shards import is_dtensor
from torch_randnla.operators.stored import DenseOperator, SparseOperator

# A dense or sparse tensor, a NumPy array, a SciPy sparse matrix or operator, or one of ours.
MatrixLike: TypeAlias = Any
BlockFunction: TypeAlias = Callable[[Tensor], Tensor]


class FunctionOperator(LinearOperator):
    """A matrix given by the user's functions, whose results are checked."""

    def __init__(
        self,
        forward: BlockFunction,
        adjoint: BlockFunction | None,
        shape: tuple[int, int],
        dtype: torch.dtype,
        device: torch.device | str,
        hermitian: bool,
    ) -> None:
        super().__init__(shape, working_dtype(dtype), device, hermitian)
        self._forward, self._adjoint = forward, adjoint
        self._input_dtype = dtype if dtype.is_floating_point else self.dtype

    def _call(self, name: str, function: BlockFunction, X: Tensor, rows: int) -> Tensor:
        # A copy, so that a function that works in place, or returns its input, harms nothing.
        Y = function(X.to(self._input_dtype, copy=True))
        if isinstance(Y, np.ndarray):
            Y = from_numpy(Y).to(self.device)
        if not isinstance(Y, Tensor):
            raise TypeError(f"{name} must return a tensor, but returned {type(Y).__name__}.")
        if Y.shape != (rows, X.shape[1]):
            raise ValueError(
                f"{name} must map a block of shape {tuple(X.shape)} to {(rows, X.shape[1])}, but "
                f"returned {tuple(Y.shape)}. Apply the matrix to every column, and check shape=."
            )
        if Y.is_complex() and not self.dtype.is_complex:
            raise TypeError(f"{name} returned complex numbers. Pass dtype={Y.dtype}.")
        return Y.to(self.dtype)

    def _matmat(self, X: Tensor) -> Tensor:
        return self._call("The operator's function", self._forward, X, self.shape[0])

    def _rmatmat(self, Y: Tensor) -> Tensor:
        if self._adjoint is None:
            return super()._rmatmat(Y)
        return self._call("adjoint", self._adjoint, Y, self.shape[1])


def _from_scipy_operator(A: Any, hermitian: bool) -> LinearOperator:
    def forward(X: Tensor) -> Tensor:
        return from_numpy(A.matmat(X.numpy(force=True)))

    def adjoint(Y: Tensor) -> Tensor:
        try:
            return from_numpy(A.rmatmat(Y.numpy(force=True)))
        except (NotImplementedError, TypeError) as error:
            raise ValueError(
                "This method needs products with the adjoint of A. Give the SciPy operator an "
                "rmatvec, or wrap it in as_operator(A, hermitian=True)."
            ) from error

    dtype = from_numpy(np.empty(0, A.dtype)).dtype
    return FunctionOperator(
        forward, None if hermitian else adjoint, A.shape, dtype, "cpu", hermitian
    )


def _converted(tensor: Tensor, dtype: Any, device: Any) -> Tensor:
    if is_dtensor(tensor):
        raise TypeError(
            "Only the sketches, lstsq, qr, svd and rangefinder take a DTensor. "
            "Pass A.full_tensor()."
        )
    if tensor.is_complex() and dtype is not None and not dtype.is_complex:
        raise TypeError(f"dtype={dtype} would drop the imaginary part of A. Leave dtype out.")
    return tensor.to(device=device, dtype=dtype)


def _from_diagonal(values: Any, dtype: Any, device: Any) -> LinearOperator:
    vector = as_tensor(values)
    if vector is None:
        raise TypeError(
            f"diagonal=True needs a tensor or an array, but got {type(values).__name__}."
        )
    if vector.ndim != 1:
        raise ValueError(
            f"diagonal=True needs a vector, but A has shape {tuple(vector.shape)}. Pass "
            "A.flatten(), or A.diagonal() for the diagonal of a matrix."
        )
    vector = _converted(vector, dtype, device)
    return DiagonalOperator(vector if vector.layout == torch.strided else vector.to_dense())


def _from_matrix(A: MatrixLike, hermitian: bool, dtype: Any, device: Any) -> LinearOperator | None:
    if isinstance(A, LinearOperator):
        if hermitian and not A.hermitian:
            return FunctionOperator(A._matmat, None, A.shape, A.dtype, A.device, True)
        return A
    scipy_linalg = sys.modules.get("scipy.sparse.linalg")
    if scipy_linalg is not None and isinstance(A, scipy_linalg.LinearOperator):
        return _from_scipy_operator(A, hermitian)
    tensor = as_tensor(A)
    if tensor is None:
        return None
    tensor = _converted(tensor, dtype, device)
    if tensor.ndim != 2:
        hint = " For a diagonal matrix, pass as_operator(A, diagonal=True)." * (tensor.ndim == 1)
        raise ValueError(f"A must be a matrix, but has shape {tuple(tensor.shape)}.{hint}")
    return (DenseOperator if tensor.layout == torch.strided else SparseOperator)(tensor, hermitian)


def as_operator(
    A: MatrixLike,
    shape: tuple[int, int] | None = None,
    adjoint: BlockFunction | None = None,
    hermitian: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    *,
    diagonal: bool = False,
) -> LinearOperator:
    """Wrap a matrix, a diagonal, or a function that multiplies by a matrix.

    Args:
        A: A dense or sparse tensor, a NumPy array, a SciPy sparse matrix or ``LinearOperator``, a
            `LinearOperator`, or a function from an n×k block to an m×k block.
        shape: ``(m, n)``. A function needs it. Default: the shape of the matrix.
        adjoint: The function that multiplies by the conjugate transpose. Default: none, so that
            only the methods which multiply by ``A`` alone can be used.
        hermitian: A promise that the matrix equals its conjugate transpose. Default: False.
        dtype: What a function is called with, or what a stored matrix is converted to. Default: the
            matrix's own, and torch's default for a function.
        device: Where a function's blocks are made, or where a stored matrix is moved. Default: the
            matrix's own, and torch's default for a function.
        diagonal: Whether ``A`` is a vector that stands for diag(A). The operator then also has
            ``.diagonal()`` and ``.inverse()``. Default: False.

    Returns:
        A `LinearOperator`, whose products are differentiable in the tensors that it is made of.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> running_sum = rla.as_operator(lambda X: X.cumsum(0), shape=(3, 3))
        >>> weights = rla.as_operator(torch.tensor([1.0, 10.0, 100.0]), diagonal=True)
        >>> (running_sum @ weights) @ torch.ones(3)
        tensor([  1.,  11., 111.])
    """
    if diagonal:
        A = _from_diagonal(A, dtype, device)
    operator = _from_matrix(A, hermitian, dtype, device)
    if operator is not None:
        if adjoint is not None:
            raise ValueError("adjoint= goes with a function, but A is a matrix. Leave it out.")
        if shape is not None and tuple(shape) != operator.shape:
            raise ValueError(f"shape is {tuple(shape)}, but A has shape {operator.shape}.")
        if (dtype is not None and working_dtype(dtype) != operator.dtype) or (
            device is not None and torch.device(device).type != operator.device.type
        ):
            raise ValueError(f"{operator} cannot be converted. Leave dtype and device out.")
        return operator
    if not callable(A):
        raise TypeError(
            "A must be a tensor, a NumPy array, a SciPy sparse matrix or a linear operator, but "
            f"got {type(A).__name__}."
        )
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(
            f"A function needs shape=(m, n), but got {shape!r}. "
            "Wrap it as rla.as_operator(fn, shape=(m, n))."
        )
    size = check_int("shape[0]", shape[0], 0), check_int("shape[1]", shape[1], 0)
    dtype = torch.get_default_dtype() if dtype is None else dtype
    device = torch.get_default_device() if device is None else device
    return FunctionOperator(A, adjoint, size, dtype, device, hermitian)


LinearOperator._convert = as_operator


def check_vectors_fit(caller: str, A: LinearOperator) -> None:
    """Refuse a matrix so large that memory cannot hold even a vector and its product."""
    what = f"{caller}, for two vectors of a {A.shape[0]}×{A.shape[1]} matrix,"
    check_fits(
        what, (sum(A.shape),), A.dtype, A.device, "Check the shape, or work on a part of it."
    )


def as_square(A: MatrixLike, caller: str) -> LinearOperator:
    """`as_operator`, for a function that needs a square matrix."""
    operator = as_operator(A)
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"{caller} needs a square matrix, but A has shape {operator.shape}.")
    check_vectors_fit(caller, operator)
    return operator
