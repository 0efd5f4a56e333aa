"""`RandomFeatures`: a random map whose inner products are unbiased for a kernel."""

from dataclasses import replace
from typing import Any, Literal, Self

from torch import Tensor, nn

from torch_randnla.core.checks import check_int
from torch_randnla.core.random import Seed, Stream
from torch_randnla.kernels.feature_maps import TENSORS, FeatureMap, feature_method
from torch_randnla.kernels.fitted import KernelModule
from torch_randnla.kernels.functions import Bandwidth, KernelName, make_kernel
from torch_randnla.kernels.points import ArrayLike, as_points


class RandomFeatures(KernelModule):
    """A map z of the last axis with E <z(x), z(y)> = k(x, y).

    The shift-invariant kernels get Fourier features in cosine and sine pairs (Rahimi and Recht,
    2007), the angular kernel gets signs (Charikar, 2002), and the dot-product kernels get
    products of projections (Kar and Karnick, 2012). The error of an entry falls as
    1/√out_features. If the data are at hand, `NystromFeatures` is usually more accurate.

    The output is differentiable in the input and in a tensor ``bandwidth``. An ``nn.Parameter``
    given as the bandwidth becomes a parameter of the module.

    Args:
        in_features: The dimension of a point.
        out_features: The number of features.
        kernel: The name of a kernel: "gaussian", "laplace", "laplace_l1", "matern", "linear",
            "polynomial", "dot_product" or "angular", whose formulas `KernelMatrix` gives. Default:
            ``"gaussian"``.
        bandwidth: A positive number, or one for each feature. Default: for the kernels of a
            distance, the median distance between the points given to `fit`; otherwise 1.
        method: "orthogonal", the default, has the least variance. "iid" draws independent
            directions, and is the only choice for "laplace_l1". "structured" replaces the matrix of
            directions by Hadamard transforms, for points of many dimensions.
        seed: An int, a ``torch.Generator``, or None for the global generator. Default: drawn from
            torch's global generator.
        **options: The kernel's options: ``nu=1.5`` for "matern", ``degree=3`` and ``offset=1`` for
            "polynomial", and ``coefficients`` for "dot_product".

    Examples:
        >>> import torch, torch_randnla as rla
        >>> features = rla.kernels.RandomFeatures(3, 4096, bandwidth=1.0, seed=0)
        >>> x, y = features(torch.eye(3)[:2])
        >>> round(float(x @ y), 1)  # exp(-1)
        0.4
    """

    _VALUES = ("out_features", "method")
    _TENSORS = TENSORS

    def __init__(
        self,
        in_features: int,
        out_features: int,
        kernel: KernelName = "gaussian",
        bandwidth: Bandwidth = None,
        *,
        method: Literal["orthogonal", "iid", "structured"] | None = None,
        seed: Seed = None,
        **options: Any,
    ) -> None:
        super().__init__(make_kernel(kernel, bandwidth, options))
        self.in_features = in_features = check_int("in_features", in_features)
        self.out_features = size = check_int("out_features", out_features)
        self._kernel.check_features(in_features)
        self.method = feature_method(self._kernel, method)
        if isinstance(bandwidth, nn.Parameter):
            self.learned_bandwidth = bandwidth
        drawn = FeatureMap.draw(self._kernel, self.method, in_features, size, Stream(seed))
        for name, tensor in drawn.tensors(self._anchor.device).items():
            setattr(self, name, tensor)

    @property
    def bandwidth(self) -> Bandwidth:
        """The bandwidth in use: the one given, or the median distance of the fitted points."""
        return getattr(self, "learned_bandwidth", self._kernel.bandwidth)

    def fit(self, X: ArrayLike) -> Self:
        """Set the bandwidth, unless one was given, to the median distance of the rows of ``X``."""
        self._kernel = self._requested.for_points(as_points("X", X, self.in_features))
        return self

    def forward(self, x: ArrayLike) -> Tensor:
        """The features, of shape (..., out_features), for ``x`` of shape (..., in_features)."""
        if self._kernel.needs_bandwidth:
            raise RuntimeError(
                "This RandomFeatures has no bandwidth. Pass bandwidth=, or call fit first."
            )
        kernel = replace(self._kernel, bandwidth=self.bandwidth)
        features = FeatureMap.held_by(self, kernel, self.out_features)
        return self._map(features, self._new_points(x), (self.out_features,), self.out_features)

    def transform(self, x: ArrayLike) -> Tensor:
        """The same as calling the module on ``x``."""
        return self(x)

    def fit_transform(self, X: ArrayLike) -> Tensor:
        """`fit`, and then the features of ``X``."""
        return self.fit(X)(X)

    def get_extra_state(self) -> dict[str, Any]:
        state = super().get_extra_state()
        if hasattr(self, "learned_bandwidth"):
            state["bandwidth"] = self.learned_bandwidth.detach().clone()
        return state

    def extra_repr(self) -> str:
        kernel = replace(self._kernel, bandwidth=self.bandwidth).describe()
        return f"{self.in_features}, {self.out_features}, {kernel}, method={self.method!r}"
