"""`NystromFeatures`: features from a point's kernel values at a few of the training points."""

from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.precision import full_precision
from torch_randnla.core.random import Seed, Stream, resolve_seed
from torch_randnla.kernels.fitted import KernelModule
from torch_randnla.kernels.functions import Bandwidth, KernelLike, make_kernel
from torch_randnla.kernels.landmarks import (
    SAMPLINGS,
    best_subset,
    check_count,
    choose_landmarks,
    trace_error,
)
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.kernels.points import ArrayLike, block_rows
from torch_randnla.kernels.tiles import Tiling
from torch_randnla.linalg.cholesky import whiten
from torch_randnla.linalg.norms import length


class NystromFeatures(KernelModule):
    """A map z of the last axis with <z(x), z(y)> = k(x, S) k(S, S)⁻¹ k(S, y) ≈ k(x, y).

    The landmarks S are rows of the data given to `fit` (Williams and Seeger, 2001). The output is
    differentiable in the input; the fit is a constant.

    Args:
        rank: The number of features. If fewer landmarks already give the kernel to rounding, the
            remaining features are zero.
        kernel: A name or a function of two blocks of points: "gaussian", "laplace", "laplace_l1",
            "matern", "linear", "polynomial", "dot_product" or "angular", whose formulas
            `KernelMatrix` gives. With "precomputed", `fit` takes the kernel matrix, and a point is
            its row of kernel values at all the training points. Default: ``"gaussian"``.
        bandwidth: A positive number, or one for each feature. Default: the median distance between
            the points for the kernels of a distance, and otherwise 1.
        sampling: "rpcholesky", randomly pivoted Cholesky, is the most accurate, and stores a number
            for each point and candidate while it fits. "leverage" draws by recursive
            `ridge_leverage_scores`. "uniform" is the fastest, and misses small clusters. Default:
            ``"rpcholesky"``.
        oversample: How many more candidates than ``rank`` "rpcholesky" draws, to keep those that
            capture the most. The default is ``rank``. Zero fits several times faster.
        seed: An int, a ``torch.Generator``, or None for the global generator. Default: drawn from
            torch's global generator.
        **options: The kernel's options: ``nu=1.5`` for "matern", ``degree=3`` and ``offset=1`` for
            "polynomial", and ``coefficients`` for "dot_product".

    Attributes:
        indices: The landmarks' rows in the training data.
        landmarks: Those rows; for a precomputed kernel, the indices again.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> X = torch.linspace(0, 3, 200)[:, None]
        >>> rla.kernels.NystromFeatures(8, seed=0).fit(X).error(X) < 1e-3
        True
    """

    _VALUES = ("rank", "sampling", "oversample", "seed")
    _TENSORS = ("indices", "landmarks", "factor")
    _AXES: ClassVar = {
        "indices": ("points",),
        "landmarks": ("points", "in_features"),
        "factor": ("points", "points"),
    }

    indices: Tensor
    landmarks: Tensor
    factor: Tensor

    def __init__(
        self,
        rank: int,
        kernel: KernelLike = "gaussian",
        bandwidth: Bandwidth = None,
        *,
        sampling: Literal["rpcholesky", "leverage", "uniform"] = "rpcholesky",
        oversample: int | None = None,
        seed: Seed = None,
        **options: Any,
    ) -> None:
        super().__init__(make_kernel(kernel, bandwidth, options))
        check_choice("sampling", sampling, SAMPLINGS)
        self.rank, self.sampling = check_int("rank", rank), sampling
        if oversample is None:
            oversample = self.rank if sampling == "rpcholesky" else 0
        self.oversample = check_int("oversample", oversample, 0)
        if self.oversample and sampling != "rpcholesky":
            raise ValueError(f'oversample goes with sampling="rpcholesky", not with {sampling!r}.')
        self.seed = resolve_seed(seed)

    @property
    def out_features(self) -> int:
        return self.rank

    @full_precision
    @torch.no_grad()
    def fit(self, X: ArrayLike, *, progress: bool | None = None) -> Self:
        """Choose the landmarks among the rows of ``X``.

        ``progress`` shows a bar; by default on a terminal, after two seconds.
        """
        K = self._training_matrix(X)
        check_count("rank", self.rank, K)
        count = min(self.rank + self.oversample, K.shape[0])
        found = choose_landmarks(K, count, self.sampling, Stream(self.seed), progress)
        if len(found.indices) > self.rank:
            found = best_subset(found, self.rank)
        return self._commit(
            K.kernel, K.X, indices=found.indices, landmarks=found.centres, factor=found.factor
        )

    def forward(self, x: ArrayLike) -> Tensor:
        """The features, of shape (..., rank), for ``x`` of shape (..., in_features)."""
        return self._map(self._features, self._new_points(x), (self.rank,), self.rank)

    def _features(self, x: Tensor) -> Tensor:
        features = whiten(Tiling(self._kernel, x, self.landmarks).to_dense(), self.factor)
        missing = self.rank - len(self.factor)
        return torch.nn.functional.pad(features, (0, missing)) if missing else features

    def transform(self, x: ArrayLike) -> Tensor:
        """The same as calling the module on ``x``."""
        return self(x)

    def fit_transform(self, X: ArrayLike, *, progress: bool | None = None) -> Tensor:
        """`fit` with ``progress``, and then the features of ``X``."""
        return self.fit(X, progress=progress)(X)

    @full_precision
    @torch.no_grad()
    def error(self, X: ArrayLike) -> float:
        """The relative trace error tr(K - ZZ') / tr K on the rows of ``X``, without forming K.

        For a precomputed kernel, ``X`` is the training matrix.
        """
        self._new_points(X)
        K = KernelMatrix(X, self._kernel)
        blocks = K.X.to(self._home).split(block_rows(self.rank))
        return trace_error(K, sum(length(self._features(x)) ** 2 for x in blocks))

    def extra_repr(self) -> str:
        return f"{self.rank}, {self._kernel.describe()}, sampling={self.sampling!r}"
