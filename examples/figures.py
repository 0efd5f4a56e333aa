"""The look that the examples' plots share."""

import matplotlib.pyplot as plt


def new_axes(columns=1, size=(6.0, 3.8)):
    """The axes of a new figure: one, or an array of `columns` side by side."""
    figure, axes = plt.subplots(1, columns, figsize=size, dpi=150, layout="constrained")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes
