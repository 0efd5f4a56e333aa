"""The distribution of the eigenvalues of a Hermitian matrix, as estimated from probes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.blocks import TEMPORARY
from torch_randnla.core.checks import check_finite, check_int, check_real
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import eps, to_device
from torch_randnla.estimators.sampling import FEW_SIGNS, RunningEstimate, average, exactly
from torch_randnla.krylov.expansion import Rule
from torch_randnla.operators.arrays import from_numpy


def check_interval(low: Any, high: Any) -> tuple[float, float]:
    """Two numbers in order, which may be infinite."""
    ends = [
        float(end) if end in (-math.inf, math.inf) else check_real(name, end, -math.inf)
        for name, end in (("low", low), ("high", high))
    ]
    if ends[0] > ends[1]:
        raise ValueError(f"low must not exceed high, but got {ends[0]:g} and {ends[1]:g}.")
    return ends[0], ends[1]


@dataclass(frozen=True, eq=False, repr=False)
class Density:
    """A spectral density of total mass 1. Call it on a grid to evaluate it.

    Attributes:
        size: The number of eigenvalues.
        matvecs: The number of products with the matrix that it took.
        bandwidth: The default standard deviation of the Gaussian that blurs each node.
    """

    size: int
    matvecs: int
    bandwidth: float
    _dtype: torch.dtype
    _rule: Rule  # A row for each probe, with weights that sum to 1.
    _coarse: Rule | None  # The same from fewer steps; None if the rule is the whole spectrum.
    _spreads: Tensor  # How far from each node its eigenvalues may lie.
    _blurred: bool = False  # Whether the weights are spread that far already.
    _device: torch.device | None = None  # That of the matrix; by default that of the rule.

    @property
    def nodes(self) -> Tensor:
        """The points that carry the mass, ascending."""
        return self._flat()[0]

    @property
    def weights(self) -> Tensor:
        """The mass at each of ``nodes``."""
        return self._flat()[1]

    def _flat(self) -> tuple[Tensor, Tensor]:
        used = self._rule.weights > 0
        nodes, order = self._rule.nodes[used].sort(stable=True)
        return self._narrow(nodes), self._narrow(self._rule.weights[used][order] / len(used))

    def _narrow(self, x: Tensor) -> Tensor:
        dtype = self._dtype.to_complex() if x.is_complex() else self._dtype
        return to_device(x.to(dtype), self._device or x.device)

    def _average(self, samples: Tensor) -> RunningEstimate:
        return exactly(samples[0]) if self._coarse is None else average(samples)

    def _estimate(self, summary: RunningEstimate, shape: torch.Size) -> Estimate:
        value, stderr = self._narrow(summary.value), self._narrow(summary.stderr)
        samples = (
            None if shape or summary.samples is None else self._narrow(summary.samples.flatten())
        )
        return Estimate(
            value.view(shape), stderr.view(shape), self.matvecs, dof=summary.dof, samples=samples
        )

    def _points(self, name: str, points: Any, dtype: torch.dtype) -> Tensor:
        points = from_numpy(points) if isinstance(points, np.ndarray) else points
        points = points.to(self._spreads.device) if isinstance(points, Tensor) else points
        points = torch.as_tensor(points, dtype=dtype, device=self._spreads.device).detach()
        check_finite(name, points)
        return points

    @staticmethod
    def _convolve(rule: Rule, kernel: Any, points: Tensor) -> Tensor:
        """Σ weights · kernel(node - point), with a row for each probe and a column per point."""
        chunks = points.flatten().split(max(1, TEMPORARY // rule.nodes.numel()))
        nodes, weights = rule.nodes[..., None], rule.weights[..., None]
        return torch.cat([(weights * kernel(nodes - chunk)).sum(dim=1) for chunk in chunks], dim=1)

    def evaluate(self, grid: Any, *, bandwidth: float | None = None) -> Estimate:
        """The blurred density at the points of ``grid``, with its error from the probes.

        ``bandwidth`` is the width of the blur; by default that of this density.
        """
        width = self.bandwidth if bandwidth is None else bandwidth
        width = check_real("bandwidth", width, strict=True)
        grid = self._points("grid", grid, torch.float64)
        samples = self._convolve(self._rule, lambda d: torch.exp(-0.5 * (d / width) ** 2), grid)
        return self._estimate(self._average(samples / (width * math.tau**0.5)), grid.shape)

    def __call__(self, grid: Any, *, bandwidth: float | None = None) -> Tensor:
        """The values of `evaluate`."""
        return self.evaluate(grid, bandwidth=bandwidth).value

    def count(self, low: float = -math.inf, high: float = math.inf) -> Estimate:
        """The number of eigenvalues from ``low`` to ``high``, both included.

        ``stderr`` includes the mass so near an end that the steps cannot tell its side. That part
        is cautious where the density is smooth, and vanishes in a gap of the spectrum.
        """
        low, high = check_interval(low, high)
        nodes, weights = self._rule
        slack = 8 * eps(self._dtype) * nodes.abs().max() + 1e-300
        distances = torch.stack((low - slack - nodes, high + slack - nodes))
        distances = distances / self._spreads.clamp_min(slack / 100)
        below = torch.special.ndtr(8 * distances if self._blurred else distances)
        summary = self._average(self.size * (weights * (below[1] - below[0])).sum(dim=1))
        if self._coarse is not None:
            summary = summary.widened(self._hidden(summary, low, high))
            summary = summary.widened(self.size * self._misplaced(distances).sum())
        return self._estimate(summary, torch.Size())

    def _hidden(self, count: RunningEstimate, low: float, high: float) -> float:
        """An error for a count on which a few sign probes agree, as they may by chance.

        They all see, or all miss, an eigenvector with two entries once in 2^(probes - 1) times.
        """
        probes, agree = len(self._rule.nodes), count.stderr <= 1e-3
        if probes >= FEW_SIGNS or not agree or (low, high) == (-math.inf, math.inf):
            return 0.0
        return 2 ** ((1 - probes) / 2)

    def _misplaced(self, distances: Tensor) -> Tensor:
        """For each end, a standard error for the mass on its wrong side."""

        def mass(shares: Tensor) -> Tensor:
            return (self._rule.weights * shares).sum(dim=2).mean(dim=1)

        crossing = torch.special.ndtr(-distances.abs())
        if not self._blurred:
            # Any node may be one repeated eigenvalue, with all of its weight on one side.
            return 0.6 * mass(crossing)
        # Blurring a level density moves no mass on balance; a step or a spike in it does.
        step = mass(crossing * distances.sign())
        spike = mass(2 * crossing - torch.special.ndtr(-distances.abs() / 2))
        return 1.5 * step.abs() + 2 * spike.abs()

    def stieltjes(self, z: Any) -> Estimate:
        """m(z), the mean of 1 / (λ - z), at complex points or real ones clear of the spectrum.

        ``stderr`` includes the change that the last steps made, which grows near the real axis.
        """
        is_complex = torch.as_tensor(z).is_complex()
        z = self._points("z", z, torch.complex128 if is_complex else torch.float64)
        samples = self._convolve(self._rule, torch.reciprocal, z)
        check_finite("m(z)", samples, "Move z off the eigenvalues.")
        summary = self._average(samples)
        if self._coarse is not None:
            coarse = self._convolve(self._coarse, torch.reciprocal, z)
            summary = summary.widened((samples - coarse).abs().mean(dim=0))
        return self._estimate(summary, z.shape)

    def plot(
        self,
        ax: Any = None,
        *,
        log: bool = True,
        bandwidth: float | None = None,
        level: float = 0.95,
        marchenko_pastur: float | tuple[float, float] | None = None,
        label: str | None = None,
        color: Any = None,
        points: int = 2000,
        log_eigenvalues: bool = False,
    ) -> Any:
        """Draw the density with an error band, and return the matplotlib axes.

        Args:
            ax: The axes to draw on; by default those of a new figure.
            log: Whether the vertical axis is logarithmic, which shows single outliers.
            bandwidth: The blur, instead of ``self.bandwidth``.
            level: The confidence of the band.
            marchenko_pastur: Overlay the law of XX*/n for a p×n matrix X of independent entries:
                the ratio p/n, or the ratio and the entries' variance. By default the variance is
                the mean eigenvalue.
            label: The curve's name in the legend.
            color: Its color.
            points: The size of the grid.
            log_eigenvalues: Make the eigenvalue axis logarithmic, on both sides of a linear part
                around zero unless all are positive. The density and ``bandwidth`` are then per
                decade and in decades. The decades nearest zero hold few nodes, so a gap there may
                only mean too few steps. Default: False.
        """
        from torch_randnla.plot.density import draw_density, draw_marchenko_pastur

        shown, axis = self._in_decades() if log_eigenvalues else (self, None)
        width = shown.bandwidth if bandwidth is None else bandwidth
        width = check_real("bandwidth", width, strict=True)
        law = None if marchenko_pastur is None else self._law(marchenko_pastur)
        nodes = shown._rule.nodes
        ends = float(nodes.min()) - 4 * width, float(nodes.max()) + 4 * width
        grid = torch.linspace(*ends, check_int("points", points, 2), dtype=torch.float64)
        curve = shown.evaluate(grid, bandwidth=width)
        band = curve.interval(level) if bool(curve.stderr.isfinite().all()) else None
        # A hundredth of the peak that one eigenvalue makes.
        blur = math.hypot(width, float(self._spreads.max()) if shown._blurred else 0.0)
        floor = 0.01 / (self.size * blur * math.tau**0.5)
        ax = draw_density(
            ax,
            grid.numpy(force=True) if axis is None else axis.eigenvalues(grid.numpy(force=True)),
            curve.value.numpy(force=True),
            band and (band[0].numpy(force=True), band[1].numpy(force=True)),
            floor if log else None,
            label,
            color,
        )
        if axis is not None:
            axis.apply(ax)
        if law is not None:
            draw_marchenko_pastur(ax, *law, axis)
        return ax

    def _in_decades(self) -> tuple["Density", Any]:
        """The density of the eigenvalues' places on a logarithmic axis, and that axis."""
        from torch_randnla.plot.density import LogAxis

        nodes, weights = (x.numpy(force=True) for x in self._rule)
        used = weights != 0
        axis = LogAxis.fitting(nodes[used], abs(weights[used]))
        # The padding of the rule is moved to where it widens no axis.
        places = axis.places(nodes * used + nodes[used][0] * ~used)
        rule = Rule(self._rule.nodes.new_tensor(places), self._rule.weights)
        # A quadrature has few nodes in the decades near zero, which a narrow blur would show.
        width = max(float(places.max() - places.min()), 0.1) / 80
        return replace(self, bandwidth=width, _rule=rule, _blurred=False), axis

    def _law(self, given: float | tuple[float, float]) -> tuple[float, float]:
        mean = float(self._rule.integrate(lambda x: x).mean())
        ratio, variance = given if isinstance(given, tuple | list) else (given, mean)
        return (
            check_real("The Marchenko-Pastur ratio", ratio, strict=True),
            check_real("The Marchenko-Pastur variance", variance, strict=True),
        )

    def __repr__(self) -> str:
        low, high = self.nodes[[0, -1]].tolist()
        return (
            f"Density({self.size} eigenvalues in [{low:.4g}, {high:.4g}], matvecs={self.matvecs})"
        )
