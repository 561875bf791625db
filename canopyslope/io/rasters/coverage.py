"""Aligned rasters on one grid: what the readers of rasters and of points hand to the engine.

A survey reaches the user as a plain lazy Dataset. The `Coverage` behind it is remembered, because it can do
what a Dataset cannot: cut any window into any chunks without a graph of the whole survey, tell from headers
where there is nothing to read, and reach outside a crop for the halo.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import dask.array as da
import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from canopyslope.grid import (
    DEFAULT_CHUNK_SIZE,
    Window,
    chunk_edges,
    grid_coords,
    metres_per_unit,
)


class Raster(Protocol):
    """Lazy float32 cells on a north-up grid, NaN where missing."""

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        """The cells between the first and last edges, with one chunk between each pair of edges."""

    def has_data(self, window: Window) -> bool:
        """False only if the window is certainly empty. Reads no cells."""


@dataclass(frozen=True)
class ArrayRaster:
    """A raster that is a tidy NumPy or Dask array already."""

    cells: da.Array | np.ndarray

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        part = self.cells[row_edges[0] : row_edges[-1], col_edges[0] : col_edges[-1]]
        chunks = tuple(np.diff(row_edges).tolist()), tuple(np.diff(col_edges).tolist())
        return part.rechunk(chunks) if isinstance(part, da.Array) else da.from_array(part, chunks)

    def has_data(self, window: Window) -> bool:
        return True


@dataclass(frozen=True)
class Saved:
    """A raster that is dear to make, with a copy of one window. What is fitted to a sample may read beyond that."""

    original: Raster
    copy: Raster
    window: Window

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        wanted = Window(row_edges[0], row_edges[-1], col_edges[0], col_edges[-1])
        is_saved = wanted.clipped_to(self.window) == wanted
        return (self.copy if is_saved else self.original).read(row_edges, col_edges)

    def has_data(self, window: Window) -> bool:
        return self.original.has_data(window)


@dataclass(frozen=True)
class Coverage:
    """Named rasters on the whole grid of a survey, and the part of it that is wanted."""

    geobox: GeoBox
    rasters: Mapping[str, Raster]
    window: Window
    chunk_size: int | None = None
    #: Plain JSON. "inputs" identifies what was opened, "notices" says what was assumed, and "warnings" repeats
    #: those of the notices that may make a result wrong.
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def cell_size(self) -> tuple[float, float]:
        """Metres between rows, and between columns."""
        unit, transform = metres_per_unit(self.geobox), self.geobox.transform
        return -transform.e * unit, transform.a * unit

    @property
    def cropped_geobox(self) -> GeoBox:
        return self.geobox[self.window.slices]

    def noting(self, notices: Sequence[str] = (), warnings: Sequence[str] = ()) -> Coverage:
        added = {"notices": [*notices, *warnings], "warnings": warnings}
        return replace(
            self, attrs={**self.attrs, **{key: [*self.attrs.get(key, []), *added[key]] for key in added}}
        )

    def to_dataset(self) -> xr.Dataset:
        size, (top, bottom, left, right) = self.chunk_size or DEFAULT_CHUNK_SIZE, self.window
        edges = chunk_edges(top, bottom, size), chunk_edges(left, right, size)
        arrays = {name: raster.read(*edges) for name, raster in self.rasters.items()}
        dataset = xr.Dataset(
            {name: (("y", "x"), array, {"units": "m"}) for name, array in arrays.items()},
            grid_coords(self.cropped_geobox),
            dict(self.attrs),
        )
        dataset.encoding["coverage"] = self, {name: array.name for name, array in arrays.items()}
        return dataset

    @staticmethod
    def behind(dataset: xr.Dataset) -> Coverage | None:
        """The coverage that made this Dataset, unless the Dataset has been changed since."""
        coverage, names = dataset.encoding.get("coverage", (None, None))
        if names != {name: getattr(variable.data, "name", None) for name, variable in dataset.items()}:
            return None
        coords = grid_coords(coverage.cropped_geobox)
        same = all(name in dataset.coords and dataset[name].identical(coords[name]) for name in ("x", "y"))
        return coverage if same else None
