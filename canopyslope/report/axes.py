"""A drawing on a matplotlib Axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from canopyslope.report.colours import INK
from canopyslope.report.drawing import Area, Dots, Drawing, Line, Mark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 0.75  # to a pixel


def draw(drawing: Drawing, ax: Axes) -> None:
    for order, mark in enumerate(drawing.marks):
        _add(mark, ax, drawing.y[0], zorder=2 + order / 100)
    legend = {"loc": "upper left", "fontsize": "small", "framealpha": 0.95, "edgecolor": "none"}
    if drawing.picture:
        rgb, x, y = drawing.picture
        ax.imshow(rgb, extent=(*x, *y), origin="upper", interpolation="bilinear")
        ax.set(xticks=[], yticks=[])
        share, length = drawing.scale_bar
        bar = AnchoredSizeBar(
            ax.transAxes, share, length, "lower left", pad=0.4, borderpad=0.4, sep=4, size_vertical=0.004
        )
        bar.patch.set(alpha=0.95, edgecolor="none")
        ax.add_artist(bar)
        legend["loc"] = "lower right"
    else:
        ax.spines[["top", "right"]].set_visible(False)
        if drawing.to_scale:
            legend["loc"] = "lower left"
    if scale := drawing.scale:
        classes = ScalarMappable(Normalize(scale.bottom, scale.top), ListedColormap(scale.colours / 255))
        ax.figure.colorbar(classes, ax=ax, label=scale.label, ticks=list(scale.ticks), shrink=0.8)
    ax.set(xlim=drawing.x, ylim=drawing.y, xlabel=drawing.xlabel, ylabel=drawing.ylabel, title=drawing.title)
    ax.set_aspect("equal" if drawing.to_scale else "auto")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**legend)


def _add(mark: Mark, ax: Axes, foot: float, zorder: float) -> None:
    if isinstance(mark, Line):
        ax.plot(
            mark.x,
            mark.y,
            "--" if mark.dashed else "-",
            color=mark.colour,
            linewidth=_POINTS * mark.width,
            solid_capstyle="round",
            label=mark.label,
            zorder=zorder,
        )
    elif isinstance(mark, Area):
        x, y = mark.x[~np.isnan(mark.y)], mark.y[~np.isnan(mark.y)]
        ax.fill_between(x, foot, y, color=mark.colour, linewidth=0, label=mark.label, zorder=zorder)
    elif isinstance(mark, Dots):
        ax.scatter(
            mark.x,
            mark.y,
            (_POINTS * mark.size) ** 2,
            color=mark.colour,
            alpha=mark.opacity,
            edgecolors="white",
            linewidths=0.9 * (mark.opacity == 1),
            label=mark.label,
            zorder=zorder,
        )
    else:
        side = {0: "left", 0.5: "center", 1: "right"}[mark.anchor]
        ax.text(mark.x, mark.y, mark.text, color=INK, weight="bold", ha=side, va="center", zorder=zorder)
