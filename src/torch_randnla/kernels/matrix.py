"""`KernelMatrix`: the matrix of a kernel's values, which is never stored."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, full_precision
from torch_randnla.kernels.functions import Bandwidth, KernelLike, make_kernel
from torch_randnla.kernels.points import ArrayLike, as_points
from torch_randnla.kernels.tiles import Tiling
from torch_randnla.operators.entries import EntryOperator

_SYMMETRY_SAMPLE = 32  # Enough to expose an asymmetric kernel, at no cost.
_SYMMETRY_BLOCK = 512  # Keeps the temporaries small beside the matrix.


class KernelMatrix(EntryOperator):
    """The matrix K[i, j] = k(X[i], X[j]), as an operator that computes its entries on demand.

    A product takes memory for one tile, also in the backward pass. Products, entries, columns
    and the diagonal are differentiable in the points, in a tensor ``bandwidth`` and in the
    parameters of a kernel function. The points are held without a copy.

    With u = x / bandwidth, v = y / bandwidth and r = |u - v|, the kernels are

    - "gaussian": exp(-r²/2)
    - "laplace": exp(-r); "laplace_l1" has the Manhattan distance for r
    - "matern": of smoothness ``nu=1.5``, which is (1 + √3 r) exp(-√3 r)
    - "linear": <u, v>
    - "polynomial": (offset + <u, v>)^degree, with ``degree=3`` and ``offset=1``
    - "dot_product": Σ_j coefficients[j] <u, v>^j
    - "angular": 1 - 2θ/π, for the angle θ between u and v
    - a function from an m×d and an n×d block, u and v, to the m×n block of values
    - "precomputed": ``X`` is the matrix itself

    Args:
        X: The n×d points.
        kernel: One of the above. Default: ``"gaussian"``.
        bandwidth: A positive number, or one for each feature. The default is the median distance
            between the rows of ``X``, taken as a constant, for the kernels of r, and otherwise 1.
        Y: Other points, for the rectangular matrix k(X[i], Y[j]). Default: ``X``.
        cache_bytes: How much of the matrix products may keep for later products. Half of a
            symmetric matrix is all of it. The points and the bandwidth must then stay unchanged,
            and products that record a graph do not use it. Default: 0.
        **options: The kernel's options: ``nu=1.5`` for "matern", ``degree=3`` and ``offset=1`` for
            "polynomial", and ``coefficients`` for "dot_product".

    Examples:
        >>> import torch, torch_randnla as rla
        >>> K = rla.kernels.KernelMatrix(torch.tensor([[1.0], [2.0]]), "linear")
        >>> K @ torch.ones(2)
        tensor([3., 6.])
    """

    @full_precision
    def __init__(
        self,
        X: ArrayLike,
        kernel: KernelLike = "gaussian",
        bandwidth: Bandwidth = None,
        *,
        Y: ArrayLike | None = None,
        cache_bytes: int = 0,
        **options: Any,
    ) -> None:
        requested = make_kernel(kernel, bandwidth, options)
        self._precomputed = requested.name == "precomputed"
        X = as_points("X", X)
        if Y is not None:
            if self._precomputed:
                raise ValueError("A precomputed kernel takes the matrix as X. Leave Y out.")
            Y = as_points("Y", Y, X.shape[1])
            if Y.device != X.device:
                raise ValueError(f"X is on {X.device} and Y on {Y.device}. Move one of them.")
            dtype = torch.promote_types(X.dtype, Y.dtype)
            X, Y = X.to(dtype), Y.to(dtype)
        super().__init__((len(X), len(X if Y is None else Y)), X.dtype, X.device, Y is None)
        self.X, self.Y = X, X if Y is None else Y
        self.kernel = requested.for_points(X)
        self._cached = (
            self._tiling(cache_bytes) if check_int("cache_bytes", cache_bytes, 0) else None
        )
        with torch.no_grad():
            if self._precomputed:
                check_symmetric("A precomputed kernel matrix X", X)
            elif self.hermitian and requested.name == "callable":
                sample = X[:: -(-len(X) // _SYMMETRY_SAMPLE)]
                check_symmetric("The result of kernel(X, X)", self.kernel(sample, sample))

    @property
    def bandwidth(self) -> Bandwidth:
        """The bandwidth in use: the one given, or the median distance."""
        return self.kernel.bandwidth

    def _tiling(self, cache_bytes: int = 0) -> Tiling:
        return Tiling(self.kernel, self.X, None if self.hermitian else self.Y, cache_bytes)

    def _index(self, name: str, index: Any, size: int) -> Tensor:
        if isinstance(index, slice):
            return self._range(size)[index]
        index = torch.as_tensor(index, device=self.device)
        fractional = index.is_floating_point() and index.numel() > 0
        if index.ndim != 1 or fractional or index.dtype == torch.bool:
            raise TypeError(
                f"{name} must be a slice or a vector of integers, but is {index.dtype} of shape "
                f"{tuple(index.shape)}."
            )
        index = index.long()
        if len(outside := index[(index < -size) | (index >= size)]):
            raise ValueError(f"{name} holds {int(outside[0])}, but there are {size} points.")
        return index

    def _check_fits(self, m: int, n: int) -> None:
        remedy = "Work with products, or with fewer rows and columns at a time."
        check_fits(f"A dense {m}×{n} kernel matrix", (m, n), self.dtype, self.device, remedy)

    @full_precision
    def entries(self, rows: Any, columns: Any) -> Tensor:
        """The submatrix ``K[rows][:, columns]``, for two slices or vectors of indices."""
        same = self.hermitian and rows is columns
        rows = self._index("rows", rows, self.shape[0])
        columns = self._index("columns", columns, self.shape[1])
        self._check_fits(len(rows), len(columns))
        if self._precomputed:
            return self.X[rows[:, None], columns]
        return Tiling(self.kernel, self.X[rows], None if same else self.Y[columns]).to_dense()

    @full_precision
    def columns(self, index: Any) -> Tensor:
        """The submatrix ``K[:, index]``."""
        index = self._index("index", index, self.shape[1])
        self._check_fits(self.shape[0], len(index))
        if self._precomputed:
            return self.X[:, index]
        if self.hermitian:
            # Each column is then contiguous, as a factorization wants it.
            return Tiling(self.kernel, self.X[index], self.X).to_dense().T
        return Tiling(self.kernel, self.X, self.Y[index]).to_dense()

    @full_precision
    def diagonal(self) -> Tensor:
        """The main diagonal."""
        if self._precomputed:
            return self.X.diagonal().clone()
        if self.hermitian:
            return self.kernel.diagonal(self.X)
        size = min(self.shape)
        return self.kernel.paired(self.X[:size], self.Y[:size])

    @full_precision
    def to_dense(self) -> Tensor:
        """The matrix itself."""
        self._check_fits(*self.shape)
        return self.X.clone() if self._precomputed else self._tiling().to_dense()

    def _matmat(self, X: Tensor) -> Tensor:
        if self._precomputed:
            return self.X @ X
        if self._cached is None or X.requires_grad or self.kernel.is_tracked(self.X, self.Y):
            return self._tiling() @ X
        return self._cached @ X

    def _rmatmat(self, Y: Tensor) -> Tensor:
        if self.hermitian:
            return self._matmat(Y)
        return Tiling(self.kernel.transposed(), self.Y, self.X) @ Y

    def __repr__(self) -> str:
        return f"KernelMatrix(shape={self.shape}, {self.kernel.describe()}, dtype={self.dtype})"


def check_symmetric(name: str, K: Tensor) -> None:
    if K.shape[0] != K.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {tuple(K.shape)}.")
    # Entries are often computed in single precision, whatever they are stored in.
    tolerance = eps(torch.float32) ** 0.5 * max(abs(float(end)) for end in K.aminmax())
    for rows, columns in zip(K.split(_SYMMETRY_BLOCK), K.split(_SYMMETRY_BLOCK, 1), strict=True):
        if (defect := float((rows - columns.T).abs_().max())) > tolerance:
            raise ValueError(
                f"{name} must be symmetric, but differs from its transpose by {defect:.3g}."
            )
