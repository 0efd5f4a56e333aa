"""The measures that `quadrature` integrates against: their points and their kernel means."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions

from torch_randnla.core.generators import PrivateGenerators, drawing_from
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import HOST, cast_like, double_device, has_float64, in_double
from torch_randnla.core.random import Stream
from torch_randnla.kernels.functions import Kernel
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.kernels.points import as_points
from torch_randnla.kernels.tiles import Tiling
from torch_randnla.linalg.cholesky import whiten

# A continuous measure is sampled in this many independent parts, whose spread is its error.
REPLICATES = 8
# The energy takes all pairs of points, so it uses only this many of each part.
_ENERGY_POINTS = 2048
_TOP = 1 - 2.0**-24  # The highest level that float32 keeps below 1.


class Embedding(NamedTuple):
    """A measure's kernel means ∫k(s, x)dμ(x) at the nodes, and its energy ∬k(x, y)dμ(x)dμ(y)."""

    means: Tensor
    energy: Callable[[], float]


def draw_points(measure: Any, count: int, rng: Stream) -> Tensor:
    """About ``count`` points from a distribution or a sampler, as `REPLICATES` equal parts."""
    size = -(-count // REPLICATES)
    check_fits("The sample", (count,), torch.float64, HOST, "Lower nodes or samples.")
    if not isinstance(measure, distributions.Distribution):
        points = as_points("The result of measure", _seeded(measure, size * REPLICATES, rng))
        if len(points) != size * REPLICATES:
            raise ValueError(
                f"measure({size * REPLICATES}) must return that many points, but returned "
                f"{len(points)}."
            )
        return points.detach()
    measure = _unwrapped(measure)
    first = _seeded(lambda n: measure.sample((n,)), 1, rng)
    if first.ndim > 2:
        raise ValueError(
            f"A draw from measure must be a number or a vector, but has shape "
            f"{tuple(first.shape[1:])}."
        )
    try:
        points = _sobol_points(measure, first, size, rng)
    except NotImplementedError:
        points = _seeded(lambda n: measure.sample((n,)), size * REPLICATES, rng)
    return as_points("A sample of measure", points.reshape(len(points), -1)).detach()


def _seeded(sample: Callable[[int], Tensor], count: int, rng: Stream) -> Tensor:
    """Call a sampler that uses the global generators, which stay as they are for all threads."""
    with drawing_from(PrivateGenerators(seed=rng.next_seed())):
        return sample(count)


def _unwrapped(measure: distributions.Distribution) -> distributions.Distribution:
    while isinstance(measure, distributions.Independent):
        measure = measure.base_dist
    return measure


def _sobol_points(measure: Any, first: Tensor, size: int, rng: Stream) -> Tensor:
    """Scrambled Sobol points through the quantile function, far more even than random ones."""
    gaussian = isinstance(measure, distributions.MultivariateNormal)
    dimension, engine = first.numel(), torch.quasirandom.SobolEngine
    if (measure.event_shape and not gaussian) or dimension > engine.MAXDIM:
        raise NotImplementedError
    parts = [
        engine(dimension, scramble=True, seed=rng.next_seed()).draw(size, dtype=torch.float64)
        for _ in range(REPLICATES)
    ]
    # The middle of each Sobol cell, since the quantile of 0 may be infinite.
    levels = (torch.cat(parts) + 2.0 ** -(engine.MAXBIT + 1)).to(double_device(first.device))
    if gaussian:
        points = (
            in_double(measure.loc) + torch.special.ndtri(levels) @ in_double(measure.scale_tril).T
        )
    else:
        inside = levels if has_float64(first.device) else cast_like(levels.clamp(max=_TOP), first)
        points = measure.icdf(inside)
    return cast_like(points, first)


def discrete(K: KernelMatrix, masses: Tensor, nodes: Tensor) -> Embedding:
    """The embedding of these masses on the points of ``K``."""
    if K.kernel.name == "precomputed":
        means = masses @ in_double(K.columns(nodes))
    else:
        means = in_double(Tiling(K.kernel, nodes, K.X) @ masses[:, None])[:, 0]
    return Embedding(means, functools.partial(_discrete_energy, K, masses))


def _discrete_energy(K: KernelMatrix, masses: Tensor) -> float:
    return float(masses @ in_double(K @ cast_like(masses, K)))


def sampled(kernel: Kernel, points: Tensor, nodes: Tensor, L: Tensor) -> Embedding:
    """The embedding of a measure, from `draw_points`. LL' is the kernel matrix of the nodes."""
    parts = points.unflatten(0, (REPLICATES, -1))
    means = _part_means(kernel, parts, nodes)
    few = parts[:, :_ENERGY_POINTS].clone()
    energy = functools.partial(_sampled_energy, kernel, few, nodes, L, whiten(means, L))
    return Embedding(means.mean(0), energy)


def _part_means(kernel: Kernel, parts: Tensor, nodes: Tensor) -> Tensor:
    ones = parts.new_ones(parts.shape[1], 1)
    sums = torch.cat([(Tiling(kernel, nodes, part) @ ones).T for part in parts])
    return in_double(sums) / len(ones)


def _sampled_energy(
    kernel: Kernel, parts: Tensor, nodes: Tensor, L: Tensor, features: Tensor
) -> float:
    """The energy that makes the formula for the squared error estimate the true one.

    The error has two orthogonal terms: the part of the kernel mean outside the span of the
    nodes, which products of different parts estimate without bias, and the sampling error inside
    that span, which is the variance of the parts' ``features``.
    """
    size = parts.shape[1]
    averages = torch.eye(REPLICATES).to(parts).repeat_interleave(size, 0) / size
    products = in_double(averages.T @ (Tiling(kernel, parts.flatten(0, 1)) @ averages))
    inside = whiten(_part_means(kernel, parts, nodes), L)
    products -= inside @ inside.T
    outside = float(products.sum() - products.trace()) / (REPLICATES * (REPLICATES - 1))
    variance = float(features.var(0).sum()) / REPLICATES
    return float(features.mean(0).square().sum()) + max(outside, 0.0) + variance


def closed_form(measure: Any, kernel: Kernel, nodes: Tensor) -> Embedding | None:
    """The embedding of a uniform or a normal distribution under the Gaussian kernel."""
    if kernel.name != "gaussian" or not isinstance(measure, distributions.Distribution):
        return None
    measure = _unwrapped(measure)

    def vector(parameter: Tensor) -> Tensor:
        return in_double(parameter.detach()).reshape(-1)

    if type(measure) is distributions.Uniform:
        low = vector(measure.low)
        return _gaussian_on_box(low, vector(measure.high), kernel.scale(low), nodes)
    if type(measure) is distributions.Normal:
        root = vector(measure.scale).diag()
    elif type(measure) is distributions.MultivariateNormal:
        root = in_double(measure.scale_tril.detach())
    else:
        return None
    return _gaussian_on_normal(vector(measure.loc), root, kernel.scale(root), nodes)


def _gaussian_on_box(low: Tensor, high: Tensor, bandwidth: Tensor, s: Tensor) -> Embedding:
    unit = math.sqrt(2) * bandwidth
    t = (high - low) / unit
    mass = torch.erf((high - s) / unit) - torch.erf((low - s) / unit)
    energy = math.sqrt(math.pi) / t * torch.erf(t) + torch.expm1(-(t**2)) / t**2
    return Embedding((math.sqrt(math.pi) / (2 * t) * mass).prod(1), energy.prod().item)


def _gaussian_on_normal(centre: Tensor, root: Tensor, bandwidth: Tensor, s: Tensor) -> Embedding:
    """For the covariance root·root', which is diagonalized in units of the bandwidth."""
    axes, spreads, _ = torch.linalg.svd(root / bandwidth.reshape(-1, 1))
    u, variances = (s - centre) / bandwidth @ axes, 1 + spreads**2
    means = torch.exp(-0.5 * (u**2 / variances + variances.log()).sum(1))
    return Embedding(means, (1 + 2 * spreads**2).rsqrt().prod().item)
