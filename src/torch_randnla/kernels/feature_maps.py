"""Turning random projections into features whose inner products are unbiased for a kernel."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_finite
from torch_randnla.core.precision import cast_like, in_double
from torch_randnla.core.random import Stream
from torch_randnla.kernels.functions import DOT_PRODUCT, SHIFT_INVARIANT, Kernel
from torch_randnla.kernels.projections import METHODS, Projection, draw_projection

# The names under which a module holds the random part of a feature map.
TENSORS = ("directions", "rows", "radii", "phase")

# Further than this many bandwidths from the origin, float32 phases lose their fourth decimal.
_FAR = 256.0


@dataclass(frozen=True)
class FeatureMap:
    """A map from a block of points to ``size`` random features each."""

    kernel: Kernel
    size: int
    projection: Projection
    phase: Tensor

    @classmethod
    def draw(cls, kernel: Kernel, method: str, features: int, size: int, rng: Stream) -> Self:
        projection = draw_projection(kernel, method, features, _groups(kernel, size), rng)
        phase = 2 * math.pi * rng.uniform((), projection.directions.device)
        return cls(kernel, size, projection, phase.float())

    @classmethod
    def held_by(cls, module: torch.nn.Module, kernel: Kernel, size: int) -> Self:
        *projection, phase = (getattr(module, name) for name in TENSORS)
        return cls(kernel, size, Projection(*projection), phase)

    def tensors(self, device: torch.device) -> dict[str, Tensor | None]:
        pairs = zip(TENSORS, (*self.projection, self.phase), strict=True)
        return {name: None if tensor is None else tensor.to(device) for name, tensor in pairs}

    def __call__(self, x: Tensor) -> Tensor:
        u = x / self.kernel.scale(x)
        if self.kernel.name == "angular":
            return self.projection(u).sign() * self.size**-0.5
        if self.kernel.name in DOT_PRODUCT:
            return self._maclaurin(self.projection(u))
        if x.dtype == torch.float32 and (torch.linalg.vector_norm(u.detach(), dim=1) > _FAR).any():
            return cast_like(self(in_double(x)), x)
        angles, pairs = self.projection(u), self.size // 2
        # A frequency left without a partner is made unbiased by a random phase.
        paired, single = angles[:, :pairs], angles[:, pairs:] + self.phase.to(x.device)
        features = torch.cat((paired.cos(), paired.sin(), single.cos()), dim=1)
        return features.mul_(math.sqrt(2 / self.size))

    def _maclaurin(self, projections: Tensor) -> Tensor:
        """E Π_i <w_i, x><w_i, y> = <x, y>^j, for j independent directions with E ww' = I."""
        series = self.kernel.series
        factors = iter(projections.split(_groups(self.kernel, self.size), dim=1))
        products, parts = projections.new_ones(len(projections), self.size), []
        for degree, count in enumerate(_features_by_degree(series, self.size)):
            if degree > 0:
                products = products * next(factors)
            parts.append(products[:, :count] * math.sqrt(series[degree] / max(count, 1)))
            products = products[:, count:]
        features = torch.cat(parts, dim=1)
        check_finite("A feature", features, "It overflows: raise the bandwidth, or use float64.")
        return features


def feature_method(kernel: Kernel, method: str | None = None) -> str:
    """``method``, or the default for this kernel, if the kernel has such features."""
    if kernel.name in ("callable", "precomputed"):
        raise ValueError(
            f"A {kernel.name} kernel has no random features. Name a kernel, or use Nyström "
            "features, which take any."
        )
    if kernel.name == "laplace_l1":
        check_choice("method, for the laplace_l1 kernel,", method, (None, "iid"))
        return "iid"
    check_choice("method", method, (None, *METHODS))
    return method or "orthogonal"


def _groups(kernel: Kernel, size: int) -> list[int]:
    """The sizes of the groups of directions that must be independent of each other."""
    if kernel.name in SHIFT_INVARIANT:
        return [(size + 1) // 2]
    if kernel.name == "angular":
        return [size]
    # Group i holds the i-th factor of every feature of degree i or more.
    counts = _features_by_degree(kernel.series, size)
    return [sum(counts[i:]) for i in range(1, max(len(counts), 2))]


def _features_by_degree(series: list[float], total: int) -> list[int]:
    """One feature for the constant, which is then exact, and the rest as the coefficients go."""
    counts = [int(a > 0) for a in series]
    spare = total - sum(counts)
    if spare < 0:
        raise ValueError(
            f"This kernel needs at least {sum(counts)} features, one for each of its terms, but "
            f"got {total}."
        )
    shares = [0.0, *series[1:]] if any(series[1:]) else series
    for degree, share in enumerate(shares):
        counts[degree] += int(spare * share / sum(shares))
    counts[shares.index(max(shares))] += total - sum(counts)
    return counts
