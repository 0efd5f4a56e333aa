"""`Kernel`: a kernel function with its parameters, checked once and evaluated on blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_finite, check_int, check_real
from torch_randnla.core.precision import in_double
from torch_randnla.kernels.distances import manhattan_distances, median_distance, squared_distances
from torch_randnla.kernels.points import as_real
from torch_randnla.kernels.profiles import MAX_SMOOTHNESS, decay, matern, safe_sqrt

KernelName: TypeAlias = Literal[
    "gaussian", "laplace", "laplace_l1", "matern", "linear", "polynomial", "dot_product", "angular"
]
KernelLike: TypeAlias = KernelName | Literal["precomputed"] | Callable[[Tensor, Tensor], Tensor]
Bandwidth: TypeAlias = float | Tensor | None

SHIFT_INVARIANT = ("gaussian", "laplace", "laplace_l1", "matern")
DOT_PRODUCT = ("linear", "polynomial", "dot_product")
NAMES = (*SHIFT_INVARIANT, *DOT_PRODUCT, "angular", "precomputed")

_DEFAULT_OPTIONS: dict[str, dict[str, Any]] = {
    "matern": {"nu": 1.5},
    "polynomial": {"degree": 3, "offset": 1.0},
    "dot_product": {"coefficients": None},
}
_DIAGONAL_BLOCK = 128  # Trades the entries off the diagonal against the number of calls.


@dataclass(frozen=True, eq=False)
class Kernel:
    """k(x / bandwidth, y / bandwidth). Make one with `make_kernel`.

    For a precomputed kernel, a first argument is a row of kernel values and a second argument
    is a column's index.
    """

    function: KernelLike | str
    bandwidth: Bandwidth
    options: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.function if isinstance(self.function, str) else "callable"

    @property
    def needs_bandwidth(self) -> bool:
        return self.bandwidth is None and self.name in SHIFT_INVARIANT

    @property
    def smoothness(self) -> float:
        """The ν of a shift-invariant kernel, as a member of the Matérn family."""
        return math.inf if self.name == "gaussian" else self.options.get("nu", 0.5)

    @property
    def series(self) -> list[float]:
        """The coefficients of a dot-product kernel in the powers of <x, y>."""
        if self.name == "polynomial":
            p, c = self.options["degree"], self.options["offset"]
            return [math.comb(p, j) * c ** (p - j) for j in range(p + 1)]
        return self.options.get("coefficients", [0.0, 1.0])

    def for_points(self, X: Tensor) -> Kernel:
        """This kernel with its default bandwidth taken from ``X``."""
        if self.needs_bandwidth:
            return replace(self, bandwidth=median_distance(X, self.name == "laplace_l1"))
        self.check_features(X.shape[1])
        return self

    def check_features(self, features: int) -> None:
        width = self.bandwidth
        if isinstance(width, Tensor) and width.numel() not in (1, features):
            raise ValueError(
                f"bandwidth has {width.numel()} entries, but the points have {features} features. "
                "Give one number, or one for each feature."
            )

    def frozen(self) -> Kernel:
        """A copy whose bandwidth is a constant."""
        if isinstance(self.bandwidth, Tensor):
            return replace(self, bandwidth=self.bandwidth.detach().clone())
        return self

    def widened(self, X: Tensor) -> Tensor:
        """``X`` in float64, if that helps: a user's function or matrix has its own precision."""
        return X if self.name in ("callable", "precomputed") else in_double(X)

    def centres(self, X: Tensor, index: Tensor) -> Tensor:
        """A copy of the points ``index``, in the form of a second argument."""
        return index if self.name == "precomputed" else X[index]

    def transposed(self) -> Kernel:
        """k(y, x), which differs only for a user's function of two different sets of points."""
        function = self.function
        return replace(self, function=lambda x, y: function(y, x).T) if callable(function) else self

    def is_tracked(self, x: Tensor, y: Tensor) -> bool:
        """Whether values at these points record a graph."""
        if not torch.is_grad_enabled():
            return False
        if any(isinstance(t, Tensor) and t.requires_grad for t in (x, y, self.bandwidth)):
            return True
        # A user's function may hold parameters of its own.
        return callable(self.function) and self(x[:1], y[:1]).requires_grad

    def scale(self, like: Tensor) -> Tensor:
        """The bandwidth as a scalar or a vector, in the dtype and on the device of ``like``."""
        if isinstance(self.bandwidth, Tensor):
            # Checked on every use, since an optimizer may have moved it.
            return _positive(self.bandwidth).to(like).squeeze()
        return like.new_full((), 1.0 if self.bandwidth is None else self.bandwidth)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """The len(x)×len(y) block of kernel values."""
        if self.name == "precomputed":
            return x[:, y]
        if len(x) == 0 or len(y) == 0:
            return x.new_zeros(len(x), len(y))
        scale = self.scale(x)
        if self.name == "gaussian":
            return decay(squared_distances(x, y, scale, smooth=True), 0.5)
        if self.name == "laplace_l1":
            return decay(manhattan_distances(x, y, scale))
        if self.name in SHIFT_INVARIANT:
            nu = self.smoothness
            return matern(squared_distances(x, y, scale, smooth=nu >= 1.5), nu)
        x, y = x / scale, y / scale
        if self.name == "angular":
            return _angular(x, y)
        if self.name in DOT_PRODUCT:
            return self._of_products(x @ y.T)
        return self._call_function(x, y)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        """k(x_i, y_i) for each row."""
        blocks = zip(x.split(_DIAGONAL_BLOCK), y.split(_DIAGONAL_BLOCK), strict=True)
        return torch.cat([self(a, b).diagonal().clone() for a, b in blocks])

    def diagonal(self, x: Tensor) -> Tensor:
        """k(x_i, x_i) for each row."""
        if self.name in SHIFT_INVARIANT:
            return x.new_ones(len(x))
        if self.name == "angular":
            return x.any(1).to(x.dtype)
        if self.name in DOT_PRODUCT:
            return self._of_products((x / self.scale(x)).square().sum(1))
        return self.paired(x, x)

    def _of_products(self, products: Tensor) -> Tensor:
        if self.name == "linear":
            values = products
        elif self.name == "polynomial":
            values = (products + self.options["offset"]) ** self.options["degree"]
        else:
            values = torch.zeros_like(products)
            for coefficient in reversed(self.series):
                values = values * products + coefficient
        remedy = "Its values overflow: raise the bandwidth, or use float64."
        check_finite(f"The {self.name} kernel", values, remedy)
        return values

    def _call_function(self, x: Tensor, y: Tensor) -> Tensor:
        assert callable(self.function)
        values = self.function(x, y)
        if not isinstance(values, Tensor) or values.shape != (len(x), len(y)):
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"kernel must map blocks of shapes {tuple(x.shape)} and {tuple(y.shape)} to a "
                f"tensor of shape {(len(x), len(y))}, but returned {got}."
            )
        return as_real("The result of kernel", values).to(x.dtype)

    def describe(self) -> str:
        parts = {"kernel": self.name, "bandwidth": self.bandwidth, **self.options}
        if isinstance(self.bandwidth, Tensor):
            size = self.bandwidth.numel()
            parts["bandwidth"] = self.bandwidth.item() if size == 1 else f"{size} values"
        return ", ".join(
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in parts.items()
            if value is not None
        )


def _angular(x: Tensor, y: Tensor) -> Tensor:
    """(2/π) arcsin cos θ, from the two chords: the arcsine loses half the digits near ±1."""

    def unit(points: Tensor) -> Tensor:
        largest = points.detach().abs().amax(1, keepdim=True)
        return torch.nn.functional.normalize(points / torch.where(largest > 0, largest, 1.0))

    u, v, one = unit(x), unit(y), x.new_ones(())
    apart, across = (safe_sqrt(squared_distances(u, w, one)) for w in (v, -v))
    nonzero = x.any(1)[:, None] & y.any(1)
    values = 1 - 4 / math.pi * torch.atan2(apart, torch.where(nonzero, across, 1.0))
    return values * nonzero


def _positive(bandwidth: Tensor) -> Tensor:
    valid = (bandwidth > 0) & bandwidth.isfinite()
    if not valid.all():
        value = float(bandwidth.detach()[~valid].flatten()[0])
        raise ValueError(f"bandwidth must be finite and above 0, but got {value:g}.")
    return bandwidth


def _checked_bandwidth(bandwidth: Any) -> Bandwidth:
    if bandwidth is None:
        return None
    if not isinstance(bandwidth, Tensor) and getattr(bandwidth, "ndim", 0) > 0:
        bandwidth = as_real("bandwidth", bandwidth)
    if not isinstance(bandwidth, Tensor):
        return check_real("bandwidth", bandwidth, strict=True)
    if bandwidth.ndim > 1 or bandwidth.is_complex():
        raise ValueError(
            "bandwidth must be a real number or a vector with one for each feature, but is "
            f"{bandwidth.dtype} of shape {tuple(bandwidth.shape)}."
        )
    return _positive(bandwidth)


def _checked_options(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    defaults = _DEFAULT_OPTIONS.get(name, {})
    for key in given.keys() - defaults.keys():
        allowed = f"Its options are: {', '.join(defaults)}." if defaults else "It has no options."
        raise TypeError(f"Unexpected argument {key!r} for the {name} kernel. {allowed}")
    options = {**defaults, **given}
    if name == "matern":
        options["nu"] = check_real("nu", options["nu"], 0.1, MAX_SMOOTHNESS)
    elif name == "polynomial":
        options["degree"] = check_int("degree", options["degree"])
        options["offset"] = check_real("offset", options["offset"])
    elif name == "dot_product":
        series = options["coefficients"] if hasattr(options["coefficients"], "__len__") else []
        options["coefficients"] = [check_real("each of coefficients", a) for a in series]
        if not any(options["coefficients"]):
            raise ValueError(
                "The dot_product kernel needs coefficients=[a0, a1, ...], not all of them zero."
            )
    return options


def make_kernel(kernel: KernelLike | str, bandwidth: Any, options: Mapping[str, Any]) -> Kernel:
    """The `Kernel` for a user's arguments."""
    if isinstance(kernel, Kernel):
        return kernel
    if not callable(kernel):
        check_choice("kernel, unless it is a function,", kernel, NAMES)
    if kernel == "precomputed" and bandwidth is not None:
        raise ValueError("A precomputed kernel has no bandwidth. Leave it out.")
    name = "callable" if callable(kernel) else kernel
    return Kernel(kernel, _checked_bandwidth(bandwidth), _checked_options(name, options))
