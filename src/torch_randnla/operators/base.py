"""A matrix that is known only by its products, and sums and products of such matrices."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, cast, overload

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.blocks import LARGE_TEMPORARY, identity_columns
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import full_precision, working_dtype
from torch_randnla.operators.arrays import as_vector, from_numpy, is_scalar

if TYPE_CHECKING:
    import scipy.sparse.linalg


class LinearOperator:
    """An m×n matrix that multiplies blocks of vectors.

    It supports ``A @ X``, ``X @ A``, ``A @ B``, ``A + B``, ``A - B``, ``c * A``, ``A.T`` and
    ``A.H``. Make one with `as_operator`, or subclass it: call ``__init__`` and define
    ``_matmat``, and ``_rmatmat`` unless the matrix is Hermitian. Both receive a two-dimensional
    block of the operator's own dtype, which they must not change.

    Args:
        shape: ``(m, n)``.
        dtype: The dtype of the blocks that it is given, and of their products.
        device: Where those blocks are.
        hermitian: A promise that the matrix equals its conjugate transpose. False only means that
            nothing is known. Default: False.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> class Flip(rla.LinearOperator):
        ...     def _matmat(self, X):
        ...         return X.flip(0)
        >>> A = Flip((2, 2), torch.float32, "cpu", hermitian=True)
        >>> A.shifted(10) @ torch.tensor([1.0, 2.0])
        tensor([12., 21.])
    """

    # Makes NumPy hand `array @ A` to __rmatmul__.
    __array_ufunc__ = None
    # `as_operator`, for the operands of sums. It builds on the subclasses, and so sets itself here.
    _convert: ClassVar[Callable[..., LinearOperator]]

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: torch.dtype,
        device: torch.device | str,
        hermitian: bool = False,
    ) -> None:
        if hermitian and shape[0] != shape[1]:
            raise ValueError(f"hermitian=True needs a square shape, but got {tuple(shape)}.")
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = dtype
        self.device = torch.device(device)
        self.hermitian = hermitian

    def _matmat(self, X: Tensor) -> Tensor:
        """A X, for an n×k block."""
        raise NotImplementedError(f"{type(self).__name__} must define _matmat.")

    def _rmatmat(self, Y: Tensor) -> Tensor:
        """A* Y, for an m×k block."""
        if self.hermitian:
            return self._matmat(Y)
        raise ValueError(
            "This method needs products with the adjoint of A, which has none. Pass adjoint= or "
            "hermitian=True to as_operator, or define _rmatmat in a subclass."
        )

    @overload
    def __matmul__(self, other: LinearOperator) -> LinearOperator: ...

    @overload
    def __matmul__(self, other: Tensor | np.ndarray) -> Tensor: ...

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LinearOperator):
            return _Product(self, other)
        if isinstance(other, np.ndarray):
            other = from_numpy(other).to(self.device)
        if not isinstance(other, Tensor):
            return NotImplemented
        if other.ndim not in (1, 2) or other.shape[0] != self.shape[1]:
            raise ValueError(
                f"An operator of shape {self.shape} multiplies a vector or a block with "
                f"{self.shape[1]} rows, but got shape {tuple(other.shape)}."
            )
        if other.layout != torch.strided:
            other = other.to_dense()
        return self._apply(other) if other.ndim == 2 else self._apply(other[:, None])[:, 0]

    def __rmatmul__(self, other: Tensor | np.ndarray) -> Tensor:
        if isinstance(other, np.ndarray):
            other = from_numpy(other).to(self.device)
        if not isinstance(other, Tensor):
            return NotImplemented
        return (self.T @ other.transpose(0, -1)).transpose(0, -1)

    @full_precision
    def _apply(self, X: Tensor) -> Tensor:
        """The product, in the operator's own precision and the operands' common dtype."""
        dtype = torch.promote_types(self.dtype, X.dtype)
        remedy = "Multiply fewer columns at a time."
        check_fits("The product", (self.shape[0], X.shape[1]), dtype, self.device, remedy)
        if X.shape[1] == 0:
            return X.new_zeros(self.shape[0], 0, dtype=dtype)
        if X.is_complex() and not self.dtype.is_complex:
            parts = self._matmat(torch.cat((X.real, X.imag), dim=1).to(self.dtype))
            return torch.complex(*parts.to(dtype.to_real()).chunk(2, dim=1))
        return self._matmat(X.to(self.dtype)).to(dtype)

    @property
    def H(self) -> LinearOperator:
        """The conjugate transpose."""
        return self if self.hermitian else _Transposed(self, conjugate=True)

    @property
    def T(self) -> LinearOperator:
        """The transpose."""
        return _Transposed(self, conjugate=False) if self.dtype.is_complex else self.H

    def __add__(self, other: Any) -> LinearOperator:
        return _Sum(self, _operand(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> LinearOperator:
        return self + -_operand(other)

    def __rsub__(self, other: Any) -> LinearOperator:
        return -self + other

    def _diagonal_of(self, name: str, values: Any, size: int) -> LinearOperator:
        return LinearOperator._convert(as_vector(name, values, size, self), diagonal=True)

    def __mul__(self, scalar: complex | Tensor) -> LinearOperator:
        if isinstance(scalar, np.generic):
            scalar = scalar.item()
        if isinstance(scalar, Tensor) and scalar.numel() == 1:
            return _Scaled(self, scalar.reshape(()))
        # A column scales the rows and a row the columns, as they broadcast against a tensor.
        (m, n), shape = self.shape, scalar.shape if isinstance(scalar, Tensor) else None
        if isinstance(scalar, Tensor) and shape == (m, 1):
            return self._diagonal_of("The factor", scalar[:, 0], m) @ self
        if isinstance(scalar, Tensor) and shape in ((n,), (1, n)):
            return self @ self._diagonal_of("The factor", scalar.reshape(n), n)
        if not isinstance(scalar, numbers.Complex):
            found = type(scalar).__name__ if shape is None else f"shape {tuple(shape)}"
            raise TypeError(
                f"An operator can be scaled only by a number, or by a tensor of shape ({m}, 1) or "
                f"({n},), but got {found}. Use @ for a matrix product."
            )
        return _Scaled(self, scalar)

    __rmul__ = __mul__

    def __truediv__(self, scalar: complex | Tensor) -> LinearOperator:
        return self * (1 / scalar)

    def __neg__(self) -> LinearOperator:
        return self * -1

    def shifted(self, shift: complex | Tensor | np.ndarray | LinearOperator) -> LinearOperator:
        """A + shift·I for a number, and A + diag(shift) for a vector or a diagonal operator.

        The result has the precision of A, and its products are differentiable in ``shift``.
        """
        if isinstance(shift, LinearOperator):
            return self + shift
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"shifted needs a square shape, but got {self.shape}.")
        if is_scalar(shift):
            return self + _Identity(self) * cast("complex | Tensor", shift)
        return self + self._diagonal_of("shift", shift, self.shape[0])

    def to_dense(self) -> Tensor:
        """The matrix itself, from one product per column."""
        m, n = self.shape
        remedy = "Work with its products instead."
        check_fits(f"A dense {m}×{n} matrix", self.shape, self.dtype, self.device, remedy)
        out = torch.empty(m, n, dtype=self.dtype, device=self.device)
        step = max(1, LARGE_TEMPORARY // max(m, n, 1))
        for start in range(0, n, step):
            out[:, start : start + step] = self @ identity_columns(n, start, step, self)
        return out

    def to_scipy(self) -> scipy.sparse.linalg.LinearOperator:
        """The same matrix, for SciPy's solvers."""
        import scipy.sparse.linalg

        def on_arrays(A: LinearOperator) -> Callable[[np.ndarray], np.ndarray]:
            return lambda x: (A @ np.asanyarray(x)).numpy(force=True)

        forward, adjoint = on_arrays(self), on_arrays(self.H)
        dtype = torch.empty(0, dtype=self.dtype, device="cpu").numpy().dtype
        return scipy.sparse.linalg.LinearOperator(
            self.shape,
            matvec=forward,
            rmatvec=adjoint,
            matmat=forward,
            rmatmat=adjoint,
            dtype=dtype,
        )

    def __repr__(self) -> str:
        name = "LinearOperator" if type(self).__name__[0] == "_" else type(self).__name__
        return f"{name}(shape={self.shape}, dtype={self.dtype}, device='{self.device}')"


def _operand(other: Any) -> LinearOperator:
    if isinstance(other, numbers.Number):
        raise TypeError(f"Cannot add {other} to an operator. Use A.shifted({other}) for A + cI.")
    return LinearOperator._convert(other)


def _common_dtype(A: LinearOperator, B: LinearOperator) -> torch.dtype:
    if A.device.type != B.device.type:
        raise ValueError(f"The operators are on {A.device} and {B.device}. Move one of them.")
    return torch.promote_types(A.dtype, B.dtype)


class _Identity(LinearOperator):
    def __init__(self, like: LinearOperator) -> None:
        super().__init__(like.shape, like.dtype, like.device, hermitian=True)

    def _matmat(self, X: Tensor) -> Tensor:
        return X


class _Transposed(LinearOperator):
    def __init__(self, A: LinearOperator, conjugate: bool) -> None:
        super().__init__((A.shape[1], A.shape[0]), A.dtype, A.device, A.hermitian)
        self.A, self.conjugate = A, conjugate

    def _through(self, product: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        if self.conjugate:
            return product(X)
        return product(X.conj().resolve_conj()).conj().resolve_conj()

    def _matmat(self, X: Tensor) -> Tensor:
        return self._through(self.A._rmatmat, X)

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return self._through(self.A._matmat, Y)

    @property
    def H(self) -> LinearOperator:
        return self.A if self.conjugate else super().H


class _Sum(LinearOperator):
    def __init__(self, A: LinearOperator, B: LinearOperator) -> None:
        if A.shape != B.shape:
            raise ValueError(f"Cannot add operators of shapes {A.shape} and {B.shape}.")
        super().__init__(A.shape, _common_dtype(A, B), A.device, A.hermitian and B.hermitian)
        self.A, self.B = A, B

    def _matmat(self, X: Tensor) -> Tensor:
        return self.A @ X + self.B @ X

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return self.A.H @ Y + self.B.H @ Y


class _Product(LinearOperator):
    def __init__(self, A: LinearOperator, B: LinearOperator) -> None:
        if A.shape[1] != B.shape[0]:
            raise ValueError(f"Cannot multiply operators of shapes {A.shape} and {B.shape}.")
        gram = A.H is B or B.H is A
        super().__init__((A.shape[0], B.shape[1]), _common_dtype(A, B), A.device, gram)
        self.A, self.B = A, B

    def _matmat(self, X: Tensor) -> Tensor:
        return self.A @ (self.B @ X)

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return self.B.H @ (self.A.H @ Y)


class _Scaled(LinearOperator):
    def __init__(self, A: LinearOperator, scalar: Any) -> None:
        real = not (scalar.is_complex() if isinstance(scalar, Tensor) else type(scalar) is complex)
        dtype = A.dtype if real else working_dtype(A.dtype).to_complex()
        super().__init__(A.shape, dtype, A.device, A.hermitian and real)
        self.A, self.scalar = A, scalar

    def _matmat(self, X: Tensor) -> Tensor:
        return self.scalar * (self.A @ X)

    def _rmatmat(self, Y: Tensor) -> Tensor:
        c = self.scalar
        return (c.conj() if isinstance(c, Tensor) else c.conjugate()) * (self.A.H @ Y)
