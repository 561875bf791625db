"""The whole survey over a hillshade, from the overview that its run left."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from canopyslope.coverage import metres_per_unit
from canopyslope.report import colours, extras
from canopyslope.report.drawing import Drawing, Picture, Scale, Span, round_top
from canopyslope.results import layout

if TYPE_CHECKING:
    from canopyslope.results.run import Run

_TREES_IN_VIEW = 8  # a smoothed value rests on about this many trees at least
_FINEST = 120  # the eye takes in no more patches than this across a map
_SPARSEST = 0.005  # of a map; a survey that covers less does not show on it
_FLAT = 3.0  # degrees; below this a crown of 3.5 m radius gains less than 5 mm
_ASPECTS = (0.8, 5.0)  # a survey narrower or wider than this gets a margin


class Maps:
    """Each map is None if the run has nothing to show on it."""

    def __init__(self, run: Run) -> None:
        self._run, layers = run, extras.arrays(run, layout.OVERVIEW)
        self._stride = int(layers.pop("stride"))
        size = run.summary["grid"]["cell_size"]
        self._spacing = size["y"] * self._stride, size["x"] * self._stride
        # A grid may be much larger than the survey in it.
        rows, cols = (np.flatnonzero(~np.isnan(layers["dtm"]).all(axis)) for axis in (1, 0))
        self._box = (slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)) if len(rows) else None
        self._layers = {name: cells[self._box] for name, cells in layers.items()} if self._box else {}

    @cached_property
    def means(self) -> dict[str, float | None]:
        """Of the slope and the sphere's error. The overview stands in for a layer that was not asked for."""
        means = {}
        for name in "mean_slope", "dv_sphere":
            cells = self._layers.get(name, np.empty(0))
            known = cells[~np.isnan(cells)]
            sampled = {"mean": float(known.mean(dtype=float)) if known.size else None}
            means[name] = self._run.summary["layers"].get(name, sampled)["mean"]
        return means

    def telling(self) -> list[Drawing]:
        """The maps that are worth a look. All are blank for a few specks, and some on flat ground."""
        if not self._layers or np.mean(~np.isnan(self._layers["dtm"])) < _SPARSEST:
            return []
        steep = (self._layers["mean_slope"] >= _FLAT).any()
        makers = (self.slope, self.error, self.biomass, self.bias) if steep else (self.slope, self.biomass)
        return [drawing for make in makers if (drawing := make())]

    def slope(self) -> Drawing | None:
        if not self._layers:
            return None
        radius = self._run.summary["settings"]["slope_radius"]
        caption = f"The mean within {radius:g} m of each cell." if radius else "Of each cell."
        return self._map(
            "Slope of the ground", caption, self._layers["mean_slope"], colours.SLOPE, 10, "degrees"
        )

    def error(self) -> Drawing | None:
        if self._has_trees:
            trees = self._smooth["trees"]
            values = self._smooth["dv_expected"] / np.where(trees > trees.max() / 200, trees, np.nan)
            caption = f"From each tree's own crown shape and slope, {self._averaged}."
            if np.isnan(values[~np.isnan(self._layers["dtm"])]).any():
                caption += " Grey ground has no trees."
        elif self._layers:
            values, radius = self._layers["dv_sphere"], self._run.summary["settings"]["crown_radius"]
            size = "of the given radius" if isinstance(radius, str) else f"of {radius:g} m radius"
            caption = f"How much too tall a CHM would make a spherical crown {size}."
        else:
            return None
        return self._map("Expected height error", caption, values, colours.ERROR, 0.1, "metres too tall")

    def biomass(self) -> Drawing | None:
        if not self._has_trees:
            return None
        caption = f"Above ground, from the true heights, {self._averaged}."
        return self._map("Biomass", caption, self._density("agb"), colours.BIOMASS, 1, "tonnes per hectare")

    def bias(self) -> Drawing | None:
        if not self._has_trees:
            return None
        caption = f"What the CHM's heights add, {self._averaged}."
        label = "tonnes per hectare too much"
        return self._map("Biomass bias", caption, self._density("bias"), colours.BIAS, 1, label)

    @property
    def _has_trees(self) -> bool:
        return "trees" in self._layers and bool(self._layers["trees"].any())

    @cached_property
    def _width(self) -> int:
        """Of the smoothing window, in cells: an odd number."""
        surveyed = ~np.isnan(self._layers["chm"])
        per_tree = surveyed.sum() / self._layers["trees"].sum()
        width = max(np.sqrt(_TREES_IN_VIEW * per_tree) / 1.5, max(surveyed.shape) / _FINEST)
        return int(min(width, max(surveyed.shape) / 10)) | 1

    @property
    def _averaged(self) -> str:
        metres = max(1.8 * self._width - 0.8, 1) * np.mean(self._spacing)
        return f"averaged over about {float(f'{metres:.1g}'):,g} m"

    @cached_property
    def _smooth(self) -> dict[str, np.ndarray]:
        from scipy.ndimage import uniform_filter

        layers = self._layers
        sums = {name: layers[name] for name in ("trees", "dv_expected", "agb")}
        sums |= {"bias": layers["agb_chm"] - layers["agb"], "cells": (~np.isnan(layers["chm"])).astype("f4")}
        for _ in range(3):  # three boxes make a bell, at a cost that does not grow with their width
            sums = {name: uniform_filter(cells, self._width) for name, cells in sums.items()}
        return sums

    def _density(self, name: str) -> np.ndarray:
        """Tonnes per hectare of surveyed ground, so that borders and pits do not look bare."""
        cells = self._smooth["cells"]
        return (
            10
            * self._smooth[name]
            / (np.where(cells > 0.3 * cells.max(), cells, np.nan) * np.prod(self._spacing))
        )

    @cached_property
    def _relief(self) -> np.ndarray:
        light = colours.hillshade(self._layers["dtm"], self._spacing)
        return colours.enlarged(colours.relief(light, 0.36))

    def _map(
        self, title: str, caption: str, values: np.ndarray, ramp: colours.Ramp, least: float, label: str
    ) -> Drawing:
        assert self._box
        geobox, (rows, cols) = self._run._geobox, self._box
        a, stride = geobox.transform, self._stride
        x = a.c + a.a * stride * cols.start, a.c + a.a * stride * cols.stop
        y = a.f + a.e * stride * rows.stop, a.f + a.e * stride * rows.start
        scale = Scale(ramp, round_top(values[~np.isnan(self._layers["dtm"])], least, 99), label)
        painted = colours.paint(colours.enlarged(values), scale.colours, scale.top)
        picture = Picture(colours.shade(painted, self._relief), x, y)
        return Drawing(
            title,
            caption,
            *framed(x, y),
            to_scale=True,
            picture=picture,
            metres_per_unit=metres_per_unit(geobox),
            scale=scale,
        )


def framed(x: Span, y: Span) -> tuple[Span, Span]:
    """The spans, widened to a shape that fits a page."""
    width, height = x[1] - x[0], y[1] - y[0]
    across, along = max(height * _ASPECTS[0] - width, 0) / 2, max(width / _ASPECTS[1] - height, 0) / 2
    return (x[0] - across, x[1] + across), (y[0] - along, y[1] + along)
