"""The figure and the look that all plots share."""

from typing import Any

_LEGEND_CHARACTERS = 76  # What fits across a panel, where a handle takes the room of eight.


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


def add_legend(ax: Any) -> None:
    """A legend under the axes, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    figure, style = ax.get_figure().figure, {"frameon": False, "fontsize": 8, "handlelength": 1.5}
    if figure.get_layout_engine() is None:
        # Such a figure makes no room outside its axes.
        ax.legend(**style)
        return
    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=0)
    # The offset is in points, so that it clears the axis label at any size of the panel.
    below = offset_copy(ax.transAxes, figure, y=-32, units="points")
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=min(max(_LEGEND_CHARACTERS // (longest + 8), 1), 4),
        columnspacing=1.2,
        **style,
    )
