"""The user's matrix as the iterations see it: counted, checked, and cut off from autograd."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_randnla.core.checks import check_finite, is_finite
from torch_randnla.core.iterating import iterating
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Stream
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_norms
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import check_vectors_fit
from torch_randnla.operators.stored import DenseOperator, SparseOperator

# Defaults are sized by these, not by the machine, so that a seed gives one answer everywhere.
_BLOCK_BYTES = 1 << 28
_WORKSPACE_BYTES = 1 << 32

# The largest |A - A*| / |A| that passes for rounding. The second admits float32 data made double.
_ASYMMETRY = {torch.float32: 5e-4, torch.float64: 2e-6}

# Part of the message with which an operator says that it has no adjoint.
_NO_ADJOINT = "adjoint of A"


class CountedOperator(LinearOperator):
    """Products with ``A`` on behalf of the public function ``caller``.

    Attributes:
        matvecs: The number of columns multiplied so far.
        tracked: Whether a product has depended on a tensor that requires grad.
    """

    checking = True  # Whether each product is searched for NaN and Inf.
    batch: tuple[int, ...] = ()  # The leading axes of a block, for a batch of matrices.

    def __init__(self, A: LinearOperator, caller: str) -> None:
        super().__init__(A.shape, A.dtype, A.device, A.hermitian)
        check_vectors_fit(caller, A)
        self.A, self.caller = A, caller
        self.identity = object()
        self.matvecs = 0
        self.tracked = False
        self._advance: Callable[[int], object] = lambda count: None

    @contextlib.contextmanager
    def showing(self, progress: bool | None, total: int | None = None) -> Iterator[None]:
        """Count the products on a progress bar."""
        silent = self._advance
        with progress_bar(progress, self.caller, total, "matvec") as self._advance:
            yield
        self._advance = silent

    def _checked(self, Y: Tensor) -> Tensor:
        self.matvecs += Y.shape[-1]
        self.tracked |= Y.requires_grad or unpack_dual(Y).tangent is not None
        self._advance(Y.shape[-1])
        if self.checking:
            self.refuse_nonfinite(Y)
        return Y

    def refuse_nonfinite(self, derived: Tensor) -> None:
        """Raise if a product, or a sum over its entries, holds NaN or Inf."""
        if not is_finite(derived):
            raise ValueError(
                f"{self.caller} got NaN or Inf from a product with A. Check the entries of A, "
                "or the function that multiplies by it."
            )

    def attached(self, X: Tensor) -> Tensor:
        """A X with its autograd graph."""
        return self._checked(self.A @ X)

    def _matmat(self, X: Tensor) -> Tensor:
        # Not under no_grad: the user's function may call autograd itself.
        return self.attached(X).detach()

    def _rmatmat(self, Y: Tensor) -> Tensor:
        if not self.hermitian:
            try:
                return self._checked(self.A.H @ Y).detach()
            except ValueError as error:
                if _NO_ADJOINT not in str(error) or not self._test_hermitian():
                    raise
        return self._matmat(Y)

    def has_adjoint(self) -> bool:
        """Whether products with A* can be made, by trying one unless A is a stored matrix."""
        if self.hermitian or isinstance(self.A, DenseOperator | SparseOperator):
            return True
        try:
            self._rmatmat(torch.ones(self.shape[0], 1, dtype=self.dtype, device=self.device))
        except ValueError as error:
            if _NO_ADJOINT not in str(error):
                raise
            return False
        return True

    @property
    def block_width(self) -> int:
        """How many vectors to multiply at once."""
        return max(1, _BLOCK_BYTES // self._vector_bytes)

    @property
    def workspace(self) -> int:
        """How many vectors a call may hold unless it is asked for more."""
        return _WORKSPACE_BYTES // self._vector_bytes

    @property
    def _vector_bytes(self) -> int:
        return max(*self.shape, 1) * max(math.prod(self.batch), 1) * self.dtype.itemsize

    def _test_hermitian(self) -> bool:
        if self.shape[0] == self.shape[1]:
            X = Stream(0).probes(self.shape[0], min(3, self.block_width + 1), self, "gaussian")
            self.hermitian = _asymmetry(X, self @ X) <= _ASYMMETRY[self.dtype.to_real()]
        return self.hermitian

    def require_hermitian(self, X: Tensor | None = None, Y: Tensor | None = None) -> None:
        """Raise unless A is Hermitian, by a test of one small product if that was not promised.

        The test is free given random probes X, with entries of size 1, and Y = A X.
        """
        if self.hermitian or self.shape[0] == 0:
            return
        if X is not None and Y is not None and X.shape[1] > 1:
            self.hermitian = _asymmetry(X, Y) <= _ASYMMETRY[self.dtype.to_real()]
        else:
            self._test_hermitian()
        if not self.hermitian:
            raise ValueError(
                f"{self.caller} needs a Hermitian (symmetric) matrix, but x'Ay differs from y'Ax. "
                "Pass (A + A.H) / 2, or as_operator(A, hermitian=True) if the difference is only "
                "noise in the products."
            )


@contextlib.contextmanager
def unchecked(A: LinearOperator) -> Iterator[None]:
    """Skip the check of each product, for an iteration that sees NaN in what it reads anyway."""
    if not isinstance(A, CountedOperator):
        yield
        return
    before, A.checking = A.checking, False
    try:
        with iterating(A.identity):
            yield
    finally:
        A.checking = before


def _asymmetry(X: Tensor, Y: Tensor) -> float:
    """An estimate of |A - A*| / |A| in the Frobenius norm, from Y = A X."""
    size = float(column_norms(Y).max())
    if size == 0:
        return 0.0
    G = gram(X, Y) / size
    return float((G - G.mH).abs().square().mean().sqrt())


def as_block(A: LinearOperator, name: str, v: Any) -> Tensor:
    """The vector or block ``v`` as a detached n×k block, in a dtype that holds A v."""
    tensor = as_tensor(v)
    if tensor is None:
        raise TypeError(f"{name} must be a tensor or an array, but got {type(v).__name__}.")
    if tensor.ndim not in (1, 2) or tensor.shape[0] != A.shape[1]:
        raise ValueError(
            f"{name} must be a vector or a block with {A.shape[1]} rows, but has shape "
            f"{tuple(tensor.shape)}."
        )
    dtype = A.dtype.to_complex() if tensor.is_complex() else A.dtype
    block = tensor.detach().to_dense().to(dtype).to(A.device)
    check_finite(name, block)
    return block if block.ndim == 2 else block[:, None]
