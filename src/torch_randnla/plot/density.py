"""A spectral density with its error band, and the Marchenko-Pastur law."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_randnla.plot.style import add_legend, new_axes

#: Below this share of the largest eigenvalue, single precision does not tell one from zero.
_SMALLEST = 1e-6
_LINEAR_DECADES = 1 / 0.9  # The width that matplotlib gives each half of the linear part.


class LogAxis(NamedTuple):
    """An eigenvalue axis whose places are in decades.

    With a ``threshold`` it runs both ways, and is linear within that distance of zero.
    """

    threshold: float | None

    @classmethod
    def fitting(cls, nodes: np.ndarray, weights: np.ndarray) -> "LogAxis":
        """The axis for this mass. The linear part holds less than a quarter of it."""
        sizes = np.abs(nodes)
        least = _SMALLEST * sizes.max() or 1.0
        if nodes.min() > least:
            return cls(None)
        order = sizes.argsort()
        quartile = sizes[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 4)]
        return cls(10.0 ** math.floor(math.log10(max(quartile, least))))

    def places(self, x: np.ndarray) -> np.ndarray:
        if self.threshold is None:
            return np.log10(x)
        size = np.abs(x) / self.threshold
        return np.sign(x) * (_LINEAR_DECADES * np.minimum(size, 1) + np.log10(np.maximum(size, 1)))

    def eigenvalues(self, places: np.ndarray) -> np.ndarray:
        if self.threshold is None:
            return 10.0**places
        linear = np.clip(places / _LINEAR_DECADES, -1, 1)
        return self.threshold * linear * 10.0 ** np.maximum(np.abs(places) - _LINEAR_DECADES, 0)

    def apply(self, ax: Any) -> None:
        if self.threshold is None:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=self.threshold)
            ax.xaxis.get_major_locator().set_params(numticks=9)
        ax.set_ylabel("Density per decade")
        ax.autoscale(axis="x")


def draw_density(
    ax: Any,
    grid: np.ndarray,
    values: np.ndarray,
    band: tuple[np.ndarray, np.ndarray] | None,
    floor: float | None,
    label: str | None,
    color: Any,
) -> Any:
    """Draw on ``ax`` or a new figure. With a ``floor``, the axis is logarithmic down to it."""
    ax = new_axes() if ax is None else ax
    bottom, top = floor or 0.0, (values if band is None else band[1]).max() * (3 if floor else 1.08)
    if ax.lines:
        # Leave room for the curves that are there.
        bottom, top = min(bottom, ax.get_ylim()[0] or bottom), max(top, ax.get_ylim()[1])
    # Far below the axis, but positive, so that curves leave it at their true slope.
    least = bottom * 1e-6
    (line,) = ax.plot(grid, np.maximum(values, least), linewidth=1.3, label=label, color=color)
    if band is not None:
        low, high = (np.maximum(edge, least) for edge in band)
        ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_yscale("log" if floor else "linear")
    ax.set(xlabel="Eigenvalue", ylabel="Density", ylim=(bottom, top))
    ax.margins(x=0.01)
    if label is not None:
        add_legend(ax)
    return ax


def draw_marchenko_pastur(ax: Any, ratio: float, variance: float, axis: LogAxis | None) -> None:
    """Overlay the law's continuous part. For a ratio above 1, the rest of its mass is at zero."""
    low, high = variance * (1 - ratio**0.5) ** 2, variance * (1 + ratio**0.5) ** 2
    # Points crowd toward the edges, where the curve is steep.
    x = low + (high - low) * np.sin(np.linspace(1e-3, np.pi / 2 - 1e-3, 400)) ** 2
    density = np.sqrt((high - x) * (x - low)) / (2 * np.pi * variance * ratio * x)
    if axis is not None:
        density /= np.gradient(axis.places(x), x)
    ax.plot(x, density, "--", color="0.15", linewidth=1.1, label="Marchenko–Pastur")
    add_legend(ax)
