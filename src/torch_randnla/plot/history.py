"""Quantities over the steps of training."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from torch_randnla.plot.style import add_legend, new_figure, style_axes

_PANEL_WIDTH, _PANEL_HEIGHT, _ROW_HEIGHT = 5.4, 3.5, 0.14  # In inches.
_MOST_LABELS = 64  # A heat map with more rows labels only some, and grows no taller.
_MOST_MARKERS = 120  # More points than this merge into a line.
_LOG_RANGE = 100  # A positive quantity that spans this factor gets a logarithmic axis.
_SMALL_SHARE = 0.003  # The colours are logarithmic down to this share, and linear through zero.


class Curve(NamedTuple):
    """Values against steps, with NaN where one is missing. ``band`` is an interval's half-width."""

    label: str
    steps: Sequence[int]
    values: np.ndarray
    band: np.ndarray | None
    style: Literal["line", "points", "dashed"]


class Panel(NamedTuple):
    """Several curves always get a legend, and with ``legend`` so does one."""

    title: str
    curves: Sequence[Curve]
    legend: bool = False


class HeatMap(NamedTuple):
    """``shares`` has a row for each label and a column for each step."""

    title: str
    steps: Sequence[int]
    labels: Sequence[str]
    shares: np.ndarray


def _draw_curve(ax: Any, curve: Curve, opacity: float) -> None:
    label, steps, values, band, style = curve
    few = len(steps) <= _MOST_MARKERS
    if style == "dashed":
        ax.plot(steps, values, "--", color="C3", linewidth=1.2, label=label)
    elif style == "points":
        ax.plot(steps, values, "o", color="0.35", markersize=2.5 if few else 1, label=label)
        if band is not None and few:
            ax.vlines(steps, values - band, values + band, color="0.65", linewidth=0.7, zorder=1)
    else:
        marker = "o" if few else None
        (line,) = ax.plot(steps, values, marker=marker, markersize=2, linewidth=1.4, label=label)
        if band is not None:
            shade = {"color": line.get_color(), "alpha": opacity, "linewidth": 0}
            ax.fill_between(steps, values - band, values + band, **shade)


def _draw_panel(ax: Any, panel: Panel) -> None:
    for curve in panel.curves:
        # Many bands on top of each other would turn into one grey.
        _draw_curve(ax, curve, 0.2 if len(panel.curves) <= 4 else 0.07)
    values = np.concatenate([curve.values for curve in panel.curves])
    values = values[np.isfinite(values)]
    if len(values) and 0 < _LOG_RANGE * values.min() < values.max():
        ax.set(yscale="log", ylim=(values.min() / 1.5, values.max() * 1.5))
    ax.set(xlabel="step", title=panel.title)
    ax.xaxis.get_major_locator().set_params(integer=True)
    if panel.legend or len(panel.curves) > 1:
        add_legend(ax)


def _draw_heat_map(ax: Any, heat_map: HeatMap) -> None:
    from matplotlib.colors import SymLogNorm
    from matplotlib.ticker import FuncFormatter

    title, steps, labels, shares = heat_map
    top = max(float(np.nanmax(np.abs(shares))), 10 * _SMALL_SHARE)
    norm = SymLogNorm(_SMALL_SHARE, 0.3, vmin=-top, vmax=top)
    points = np.array(steps, float)
    middles = (points[1:] + points[:-1]) / 2 if len(points) > 1 else points[:0]
    margins = (middles[0] - points[0], points[-1] - middles[-1]) if len(middles) else (0.5, 0.5)
    edges = np.concatenate(([points[0] - margins[0]], middles, [points[-1] + margins[1]]))
    rows = np.arange(len(labels) + 1) - 0.5
    mesh = ax.pcolormesh(edges, rows, shares, cmap="RdBu_r", norm=norm, rasterized=True)
    shown = range(0, len(labels), math.ceil(len(labels) / _MOST_LABELS))
    ax.set_yticks(shown, [labels[k] for k in shown], fontsize=7)
    ax.set(xlabel="step", title=title, ylim=(rows[-1], rows[0]))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(False)
    ticks = [x for x in (-1, -0.1, -0.01, 0, 0.01, 0.1, 1) if abs(x) <= top]
    percent = FuncFormatter(lambda x, _: f"{x:.0%}")
    ax.figure.colorbar(mesh, ax=ax, ticks=ticks, format=percent, pad=0.015, fraction=0.03)


def _new_axes(panels: int, heat_map: HeatMap | None) -> list[Any]:
    columns = 1 if panels == 1 else 2
    rows = math.ceil(panels / columns)
    heights = [0.5 + _PANEL_HEIGHT * rows]
    if heat_map is not None:
        heights.append(1 + _ROW_HEIGHT * min(max(len(heat_map.labels), 6), _MOST_LABELS))
    figure = new_figure((_PANEL_WIDTH * columns, sum(heights)))
    # The heat map is laid out by itself, so that its long labels do not squeeze the panels.
    parts = [figure] if heat_map is None else figure.subfigures(2, height_ratios=heights)
    grid = parts[0].add_gridspec(rows, columns)
    axes = [parts[0].add_subplot(grid[k]) for k in range(panels)]
    return [style_axes(ax) for ax in (*axes, *(part.subplots() for part in parts[1:]))]


def draw_panels(panels: Sequence[Panel], heat_map: HeatMap | None, axes: Any = None) -> Any:
    """Draw the panels and then the heat map, as far as ``axes`` reach, and return the figure."""
    axes = _new_axes(len(panels), heat_map) if axes is None else list(np.ravel(axes))
    for ax, panel in zip(axes, panels, strict=False):
        _draw_panel(ax, panel)
    if heat_map is not None and len(axes) > len(panels):
        _draw_heat_map(axes[len(panels)], heat_map)
    return axes[0].get_figure().figure
