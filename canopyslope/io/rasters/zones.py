"""Polygons on a grid. A cell is in a polygon if its centre is, and a centre on a shared border is in one only."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import shapely
from affine import Affine
from dask.base import tokenize

from canopyslope.grid import Window
from canopyslope.io.rasters.coverage import Raster
from canopyslope.io.rasters.mosaic import as_array, chunk_windows
from canopyslope.methods.cells.spans import edges_of, in_cells, paint_spans, row_spans


class Painted:
    """A raster that is 1 inside the polygons, and 0 outside."""

    def __init__(self, polygons: Any, transform: Affine) -> None:
        self.shapes = shapely.transform(np.asarray(polygons, object), lambda xy: in_cells(xy, transform))
        self._index = shapely.STRtree(self.shapes)

    def __deepcopy__(self, memo: dict[Any, Any]) -> Painted:
        return self

    def near(self, window: Window, predicate: str = "intersects") -> np.ndarray:
        """The polygons that the window's centres touch; or, with "within", that hold them all."""
        top, bottom, left, right = window
        return np.sort(
            self._index.query(shapely.box(left - 0.01, top - 0.01, right - 0.99, bottom - 0.99), predicate)
        )

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(sorted(shapely.to_wkb(self.shapes)))).hexdigest()[:16]

    def has_data(self, window: Window) -> bool:
        return bool(len(self.near(window)))

    def covers(self, window: Window) -> bool:
        return bool(len(self.near(window, "within")))

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        name = f"paint-{tokenize(self.fingerprint, list(row_edges), list(col_edges))}"
        tasks = {
            (name, *chunk): (partial(_paint, self.shapes[self.near(window)], window),)
            for chunk, window in chunk_windows(row_edges, col_edges)
        }
        return as_array(name, tasks, row_edges, col_edges)


def _paint(shapes: np.ndarray, window: Window) -> np.ndarray:
    cells = np.zeros(window.shape, np.float32)
    corner = np.array([0, window.top, window.left, window.left], np.int32)
    paint_spans(cells, row_spans(*edges_of(shapes), *map(int, window)) - corner, 1.0)
    return cells


@dataclass(frozen=True)
class Mask:
    """1 where a cell is in any of `within`, if there are any, and in none of `excluded`; else 0."""

    within: list[Raster]
    excluded: list[Raster]

    def has_data(self, window: Window) -> bool:
        wanted = not self.within or any(raster.has_data(window) for raster in self.within)
        return wanted and not any(
            isinstance(raster, Painted) and raster.covers(window) for raster in self.excluded
        )

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        def in_any(rasters: list[Raster]) -> Any:
            return sum(raster.read(row_edges, col_edges) > 0.5 for raster in rasters) > 0

        kept = in_any(self.within) if self.within else True
        return (kept & ~in_any(self.excluded) if self.excluded else kept).astype(np.float32)  # type: ignore[union-attr]
