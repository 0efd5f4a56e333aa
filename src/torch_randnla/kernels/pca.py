"""`KernelPCA`: principal components in a kernel's feature space."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.precision import cast_like, full_precision, in_double
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, Stream, resolve_seed
from torch_randnla.kernels import principal
from torch_randnla.kernels.dense import Scatter
from torch_randnla.kernels.feature_maps import TENSORS, FeatureMap, feature_method
from torch_randnla.kernels.fitted import KernelModule
from torch_randnla.kernels.functions import Bandwidth, KernelLike, make_kernel
from torch_randnla.kernels.landmarks import SAMPLINGS, check_count, choose_landmarks
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.kernels.points import ArrayLike, as_points, block_rows
from torch_randnla.kernels.tiles import Tiling
from torch_randnla.operators.arrays import as_tensor

_RANDOM = ("random_features", "streaming")
_STREAM_TENSORS = ("mean", "sketch", "test")


class KernelPCA(KernelModule):
    """Kernel principal component analysis (Schölkopf, Smola and Müller, 1998).

    The output is a point's score on each component. New points are centred on the mean of the
    training points in feature space. A component beyond the numerical rank has eigenvalue zero
    and scores zero. Scores are differentiable in the input; the fit is a constant.

    Args:
        rank: The number of components.
        kernel: A name or a function of two blocks of points: "gaussian", "laplace", "laplace_l1",
            "matern", "linear", "polynomial", "dot_product" or "angular", whose formulas
            `KernelMatrix` gives. With "precomputed", `fit` takes the kernel matrix, and a point is
            its row of kernel values at all the training points. Default: ``"gaussian"``.
        bandwidth: A positive number, or one for each feature. Default: the median distance between
            the points for the kernels of a distance, and otherwise 1. A stream takes it from its
            first batch.
        method: "exact" runs `eigsh` on the centred kernel matrix, with a pass over it in each
            iteration. "nystrom" and "random_features" are PCA of those features. "streaming" keeps
            only a Nyström sketch of the random features' covariance, and has `partial_fit`.
            Default: ``"exact"``.
        features: The number of landmarks or random features. The default is 1,024 or four times the
            rank, whichever is more, and no more landmarks than points.
        sampling: For "nystrom": how to choose the landmarks: by randomly pivoted Cholesky
            ("rpcholesky"), which is the most accurate and stores a number for each point and
            landmark, by ridge "leverage" scores, or at random ("uniform"). Default:
            ``"rpcholesky"``.
        sketch_size: The columns of the stream's sketch; by default 256 or eight times the rank.
        rtol: The residual of the eigenpairs, relative to their eigenvalues. Default: 1e-4 in single
            precision and 1e-8 in double.
        cache_bytes: How many bytes of the kernel matrix the iterations may keep, to save computing
            it again. Default: 1 GiB.
        seed: An int, a ``torch.Generator``, or None for the global generator. Default: drawn from
            torch's global generator.
        **options: The kernel's options: ``nu=1.5`` for "matern", ``degree=3`` and ``offset=1`` for
            "polynomial", and ``coefficients`` for "dot_product".

    Attributes:
        eigenvalues: Those of the centred kernel matrix, descending. Divided by ``count`` they are
            the variances of the scores. A stream's are lower bounds on those of its features.
        count: The number of points fitted.
        converged: False, after a warning, if ``rtol`` was missed.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> X = torch.linspace(0, 3, 200)[:, None]
        >>> rla.kernels.KernelPCA(2, seed=0).fit_transform(X).shape
        torch.Size([200, 2])
    """

    _VALUES = (
        *("rank", "method", "features", "sampling", "sketch_size", "rtol", "cache_bytes", "seed"),
        *("count", "scatter_trace", "converged"),
    )
    _TENSORS = (
        *("eigenvalues", "coefficients", "offset", "origin", "centres"),
        *TENSORS,
        *_STREAM_TENSORS,
    )
    _UNUSED_IN_FORWARD = _STREAM_TENSORS
    _AXES: ClassVar = {
        "eigenvalues": ("rank",),
        "coefficients": ("terms", "rank"),
        "offset": ("rank",),
        "origin": ("in_features",),
        "centres": ("terms", "in_features"),
        "mean": ("terms",),
        "sketch": ("terms", "columns"),
        "test": ("terms", "columns"),
    }

    eigenvalues: Tensor
    coefficients: Tensor
    offset: Tensor
    origin: Tensor | None
    centres: Tensor | None
    mean: Tensor
    sketch: Tensor
    test: Tensor

    def __init__(
        self,
        rank: int,
        kernel: KernelLike = "gaussian",
        bandwidth: Bandwidth = None,
        *,
        method: Literal["exact", "nystrom", "random_features", "streaming"] = "exact",
        features: int | None = None,
        sampling: Literal["rpcholesky", "leverage", "uniform"] = "rpcholesky",
        sketch_size: int | None = None,
        rtol: float | None = None,
        cache_bytes: int = 1 << 30,
        seed: Seed = None,
        **options: Any,
    ) -> None:
        super().__init__(make_kernel(kernel, bandwidth, options))
        check_choice("method", method, ("exact", "nystrom", *_RANDOM))
        check_choice("sampling", sampling, SAMPLINGS)
        if method in _RANDOM:
            feature_method(self._kernel)
        if method == "exact" and features is not None:
            raise ValueError('The exact method uses no features. Pass method="nystrom" with them.')
        self.rank, self.method, self.sampling = check_int("rank", rank), method, sampling
        self.features = None if features is None else check_int("features", features, rank)
        size = max(256, 8 * self.rank) if sketch_size is None else sketch_size
        self.sketch_size = check_int("sketch_size", size, rank)
        self.rtol = None if rtol is None else check_real("rtol", rtol)
        self.cache_bytes = check_int("cache_bytes", cache_bytes, 0)
        self.seed = resolve_seed(seed)
        self.count, self.scatter_trace = 0, 0.0
        self.converged: bool | None = None

    @property
    def explained_variance_ratio(self) -> Tensor:
        """Each component's share of the whole variance in feature space."""
        self._check_fitted()
        return self.eigenvalues / (self.scatter_trace or 1.0)

    @property
    def _size(self) -> int:
        return self.features or max(1024, 4 * self.rank)

    @full_precision
    @torch.no_grad()
    def fit(self, X: ArrayLike, *, progress: bool | None = None) -> Self:
        """Find the components of the rows of ``X``.

        With random features, streamed or not, ``X`` may also be an iterable of batches, such as a
        ``DataLoader``, which is read once. Of a batch that is a tuple or a list, the first entry
        counts. ``progress`` shows a bar; by default on a terminal, after two seconds.
        """
        if self.method in _RANDOM:
            return self._fit_stream(_batches(X), progress)
        K = self._training_matrix(X)
        check_count("rank", self.rank, K)
        X, rng, (origin, dtype) = K.X, Stream(self.seed), principal.frame(K.kernel, K.X)
        cache_bytes = self.cache_bytes if self.method == "exact" else 0
        K = KernelMatrix(_moved(X, origin, dtype), K.kernel, cache_bytes=cache_bytes)
        if self.method == "exact":
            centres = K.kernel.centres(K.X, torch.arange(len(X), device=K.device))
            found = principal.of_matrix(K, self.rank, self.rtol, rng, progress)
        else:
            check_count("features", self.features or 0, K)
            landmarks = choose_landmarks(K, min(self._size, len(X)), self.sampling, rng, progress)
            centres = landmarks.centres
            found = principal.of_landmarks(landmarks, self.rank, self.rtol, rng, progress)
        fitted = found._asdict()
        return self._commit(K.kernel, X, origin=origin, centres=centres, count=len(X), **fitted)

    @full_precision
    @torch.no_grad()
    def partial_fit(self, X: ArrayLike) -> Self:
        """Add the batch of points ``X`` to a stream, and update the components.

        The update costs as much as a few thousand points, so prefer large batches, or `fit`.
        """
        if self.method != "streaming":
            raise RuntimeError(f'partial_fit needs method="streaming", not {self.method!r}.')
        return self._fit_stream(iter([X]), False, resume=self.count > 0)

    def _fit_stream(
        self, batches: Iterator[ArrayLike], progress: bool | None, resume: bool = False
    ) -> Self:
        stream = self._resumed() if resume else None
        width, device = (self.in_features, self._anchor.device) if resume else (None, None)
        with progress_bar(progress, "features", unit="point") as advance:
            for batch in batches:
                X = as_points("X", batch, width)
                X = X.to(device)
                width, device = X.shape[1], X.device
                features, origin, dtype, scatter = stream or self._started(X)
                for block in X.split(2 * block_rows(features.size)):
                    block = _moved(block, origin, dtype)
                    scatter = scatter.absorb(features(block))
                    advance(len(block))
                stream = features, origin, dtype, scatter
        if stream is None:
            raise ValueError("X holds no batch. If it is a generator, it may have been used up.")
        features, origin, dtype, scatter = stream
        found = principal.of_scatter(scatter, self.rank, dtype, self.rtol, Stream(self.seed))
        fitted = found._asdict() | features.tensors(scatter.mean.device)
        if scatter.test is not None:
            fitted |= {"mean": scatter.mean, "sketch": scatter.matrix, "test": scatter.test}
        return self._commit(features.kernel, X, origin=origin, count=scatter.count, **fitted)

    def _started(self, X: Tensor) -> "_Stream":
        if self._requested.needs_bandwidth and bool((X[0] == X).all()):
            raise ValueError(
                "The first batch has no two distinct points to take a bandwidth from. Pass "
                "bandwidth=, or a larger batch."
            )
        kernel, rng, size = self._requested.frozen().for_points(X), Stream(self.seed), self._size
        features = FeatureMap.draw(kernel, feature_method(kernel), X.shape[1], size, rng)
        test = None
        if self.method == "streaming":
            test = principal.sketching_matrix(size, min(self.sketch_size, size), X.device, rng)
        return features, *principal.frame(kernel, X), Scatter.empty(size, X.device, test)

    def _resumed(self) -> "_Stream":
        # A copy of the sketch, so that a batch that fails half way leaves the stream as it was.
        scatter = Scatter(self.count, self.mean, self.sketch.clone(), self.scatter_trace, self.test)
        features = FeatureMap.held_by(self, self._kernel, len(self.mean))
        return features, self.origin, self.coefficients.dtype, scatter

    def forward(self, x: ArrayLike) -> Tensor:
        """The scores, of shape (..., rank), for ``x`` of shape (..., in_features)."""
        x = self._new_points(x)
        width = len(self.coefficients) if self.centres is None else x.shape[-1]
        return self._map(self._scores, x, (self.rank,), width)

    def _scores(self, x: Tensor) -> Tensor:
        x = _moved(x, self.origin, torch.promote_types(x.dtype, self.coefficients.dtype))
        if self.centres is not None:
            return Tiling(self._kernel, x, self.centres) @ self.coefficients - self.offset
        features = FeatureMap.held_by(self, self._kernel, len(self.coefficients))
        return features(x) @ self.coefficients.to(x.dtype) - self.offset

    def transform(self, x: ArrayLike) -> Tensor:
        """The same as calling the module on ``x``."""
        return self(x)

    def fit_transform(self, X: ArrayLike, *, progress: bool | None = None) -> Tensor:
        """`fit` with ``progress``, and then the scores of the rows of ``X``."""
        X = as_points("X", X)
        self.fit(X, progress=progress)
        if self.method == "exact" and not (X.requires_grad and torch.is_grad_enabled()):
            # The eigenvectors are the scores already, which saves a pass over the matrix.
            return cast_like(self.coefficients * self.eigenvalues, X)
        return self(X)

    def extra_repr(self) -> str:
        return f"{self.rank}, {self._kernel.describe()}, method={self.method!r}"


_Stream = tuple[FeatureMap, Tensor | None, torch.dtype, Scatter]


def _moved(X: Tensor, origin: Tensor | None, dtype: torch.dtype) -> Tensor:
    X = X if origin is None else X - origin.to(X.device)
    return in_double(X) if dtype == torch.float64 else X.to(dtype)


def _batches(X: Any) -> Iterator[ArrayLike]:
    if as_tensor(X) is not None or not isinstance(X, Iterable):
        return iter([X])
    return (batch[0] if isinstance(batch, tuple | list) else batch for batch in X)
