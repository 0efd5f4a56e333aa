"""The figure and the look that all plots share."""

from typing import Any


def new_figure(size: tuple[float, float]) -> Any:
    """An empty figure of this width and height in inches."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise RuntimeError("Plots need matplotlib. Run: pip install matplotlib") from error
    return plt.figure(figsize=size, dpi=150, layout="constrained")


def style_axes(ax: Any) -> Any:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.6)
    return ax


def new_axes(columns: int = 1, size: tuple[float, float] = (6.0, 3.8)) -> Any:
    """The axes of a new figure: one, or an array of ``columns`` side by side."""
    figure = new_figure(size)
    axes = figure.subplots(1, columns)
    for ax in figure.axes:
        style_axes(ax)
    return axes
