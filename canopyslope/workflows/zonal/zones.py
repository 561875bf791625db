"""Zones on a run's grid: polygons, circles, or the cells of another grid. They may overlap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from affine import Affine

from canopyslope.grid import Window
from canopyslope.methods.cells.spans import circle_spans, downward, edges_of, expanded, in_cells, row_spans

_EVERYWHERE = Window(-(2**30), 2**30, -(2**30), 2**30)
_CELLS_AT_ONCE = 2**22  # bounds the memory of a chunk under many overlapping zones
_NARROW = 4  # cells; a wider square or circle is sure to hold a centre


@dataclass(frozen=True)
class Zones:
    """Outlines in cells whose centres are whole numbers."""

    ids: np.ndarray
    #: (x0, y0, x1, y1) around each, and whether it is the circle that fills this box.
    boxes: np.ndarray
    is_circle: np.ndarray
    #: The outlines of the others, as `row_spans` takes them.
    edges: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, shapes: Any, transform: Affine, radii: np.ndarray | None = None) -> Zones:
        """Polygons in map coordinates, numbered from 0. Where there is a radius, the shape is a circle's centre."""
        shapes = np.asarray(shapes, object)
        radii = np.full(len(shapes), np.nan) if radii is None else radii
        is_circle = ~np.isnan(radii)
        bounds = shapely.bounds(shapes) + np.nan_to_num(radii)[:, None] * [-1, -1, 1, 1]
        boxes = np.sort(in_cells(bounds.reshape(-1, 2, 2), transform), axis=1).reshape(-1, 4)
        polygons = shapely.transform(np.where(is_circle, None, shapes), lambda xy: in_cells(xy, transform))
        return cls(np.arange(len(shapes)), boxes, is_circle, *edges_of(polygons))

    @classmethod
    def of_rings(cls, ids: np.ndarray, rings: np.ndarray) -> Zones:
        """From zone × corner × (x, y)."""
        edges = downward(np.concatenate([rings, np.roll(rings, -1, axis=1)], axis=2).reshape(-1, 4))
        boxes = np.hstack([rings.min(axis=1), rings.max(axis=1)])
        return cls(ids, boxes, np.zeros(len(ids), bool), edges, np.arange(len(ids) + 1) * rings.shape[1])

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, places: np.ndarray) -> Zones:
        starts, stops = self.starts[places], self.starts[places + 1]
        edges = self.edges[expanded(starts, stops)[1]], np.concatenate([[0], np.cumsum(stops - starts)])
        return Zones(self.ids[places], self.boxes[places], self.is_circle[places], *edges)

    def near(self, window: Window) -> Zones:
        """Those whose box reaches a cell of the window."""
        return self.take(np.flatnonzero(self._box_cells(window) > 0))

    def batches(self, window: Window) -> Iterator[Zones]:
        batch = np.cumsum(self._box_cells(window)) // _CELLS_AT_ONCE
        return map(self.take, np.split(np.arange(len(self)), np.flatnonzero(np.diff(batch)) + 1))

    def within(self, window: Window) -> np.ndarray:
        """Whether the window holds all the cells of each."""
        return self._box_cells(window) == self._box_cells(_EVERYWHERE)

    def spans(self, window: Window) -> np.ndarray:
        """Rows of (place among these zones, row, first column, end column) in the window, zone by zone."""
        spans, circles = row_spans(self.edges, self.starts, *window), np.flatnonzero(self.is_circle)
        if not len(circles):
            return spans
        of_circles = circle_spans(self.boxes[circles], *window)
        of_circles[:, 0] = circles[of_circles[:, 0]]
        spans = np.concatenate([spans, of_circles])
        return spans[np.argsort(spans[:, 0], kind="stable")]

    def sizes(self, window: Window = _EVERYWHERE) -> np.ndarray:
        """How many cells each holds, by default on the grid or beyond it."""
        spans = self.spans(window)
        return np.bincount(spans[:, 0], spans[:, 3] - spans[:, 2], len(self))

    def with_a_cell_each(self) -> Zones:
        """A zone that falls between the cells' centres gets the cell under its middle."""
        narrow = np.flatnonzero((self.boxes[:, 2:] - self.boxes[:, :2]).min(axis=1) < _NARROW)
        empty = narrow[self.take(narrow).sizes() == 0]
        boxes, is_circle = self.boxes.copy(), self.is_circle.copy()
        middles = np.rint((boxes[empty, :2] + boxes[empty, 2:]) / 2)
        boxes[empty], is_circle[empty] = np.hstack([middles - 0.25, middles + 0.25]), True
        return replace(self, boxes=boxes, is_circle=is_circle)

    def _box_cells(self, window: Window) -> np.ndarray:
        x0, y0, x1, y1 = self.boxes.T
        across = np.ceil(np.minimum(x1, window.right)) - np.ceil(np.maximum(x0, window.left))
        down = np.ceil(np.minimum(y1, window.bottom)) - np.ceil(np.maximum(y0, window.top))
        return np.maximum(across, 0) * np.maximum(down, 0)
