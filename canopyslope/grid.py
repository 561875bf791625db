"""Blocks of cells on a north-up grid, and the lengths and coordinates that the grid gives them."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox
from pyproj import CRS

DEFAULT_CHUNK_SIZE = 1024


class Window(NamedTuple):
    """A block of cells: rows `top` to `bottom` and columns `left` to `right`, the ends left out."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, rows: int, cols: int) -> Window:
        return Window(self.top - rows, self.bottom + rows, self.left - cols, self.right + cols)

    def clipped_to(self, other: Window) -> Window:
        """The cells that both hold; a window without rows or columns if there are none."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Window(top, max(top, bottom), left, max(left, right))

    def tiles(self, size: int) -> Iterator[Window]:
        """Its chunks, from north to south and west to east."""
        rows, cols = chunk_edges(self.top, self.bottom, size), chunk_edges(self.left, self.right, size)
        return (Window(*row, *col) for row, col in product(pairwise(rows), pairwise(cols)))

    def scattered(self, height: int, width: int) -> Iterator[Window]:
        """Its blocks of that size, in an order of which any first few are spread over it."""
        steps = np.arange(20_000)
        # Multiples of these two irrationals fill a square more evenly than chance does.
        rows = self.top + ((0.5 + steps * 0.7548776662) % 1 * self.shape[0]).astype(int)
        cols = self.left + ((0.5 + steps * 0.5698402910) % 1 * self.shape[1]).astype(int)
        corners = zip((rows - rows % height).tolist(), (cols - cols % width).tolist(), strict=True)
        return (
            Window(row, row + height, col, col + width).clipped_to(self)
            for row, col in dict.fromkeys(corners)
        )

    def occupied(self, size: int, has_data: Callable[[Window], bool]) -> Iterator[Window]:
        """Those of its chunks that may hold data. Halving finds them without a visit to each empty one."""
        if not has_data(self):
            return
        if max(self.shape) <= size:
            yield self
            return
        for half in self.split(-(-max(self.shape) // size) // 2 * size):
            yield from half.occupied(size, has_data)

    def trimmed(self, has_data: Callable[[Window], bool]) -> Window:
        """Without the margins that are certainly empty."""
        top, bottom, left, right = self

        def empty(edges: range, margin: Callable[[int], Window]) -> int:
            return bisect_left(edges, True, key=lambda edge: has_data(margin(edge)))

        top += empty(range(top + 1, bottom), lambda row: Window(top, row, left, right))
        bottom -= empty(range(bottom - 1, top, -1), lambda row: Window(row, bottom, left, right))
        left += empty(range(left + 1, right), lambda col: Window(top, bottom, left, col))
        right -= empty(range(right - 1, left, -1), lambda col: Window(top, bottom, col, right))
        return Window(top, bottom, left, right)

    def split(self, at: int) -> tuple[Window, Window]:
        """Cut across its longer side, so many cells from the start."""
        if self.shape[0] >= self.shape[1]:
            return self._replace(bottom=self.top + at), self._replace(top=self.top + at)
        return self._replace(right=self.left + at), self._replace(left=self.left + at)

    def relative_to(self, other: Window) -> Window:
        """The same cells, counted from the north-west corner of `other`."""
        return Window(
            self.top - other.top, self.bottom - other.top, self.left - other.left, self.right - other.left
        )


def chunk_edges(start: int, stop: int, size: int) -> list[int]:
    """Equal chunks and a shorter last one, as Zarr wants them."""
    return [*range(start, stop, size), stop]


def metres_per_unit(geobox: GeoBox) -> float:
    """The length of one unit of the grid's coordinates. A grid without a CRS is in metres."""
    return 1.0 if geobox.crs is None else geobox.crs.proj.axis_info[0].unit_conversion_factor


def proj_crs(geobox: GeoBox) -> CRS | None:
    return None if geobox.crs is None else geobox.crs.proj


def axis_bearings(geobox: GeoBox) -> tuple[int, int]:
    """Where x and y point, in degrees from north. In South Africa's CRSs that is west and south."""
    compass = {"north": 0, "east": 90, "south": 180, "west": 270}
    axes = [] if geobox.crs is None else geobox.crs.proj.axis_info[:2]
    x, y = [compass.get(axis.direction, 0) for axis in axes] or (90, 0)
    # GDAL swaps northing and easting, and at a pole both axes are said to point the same way.
    return (90, 0) if (x, y) == (0, 90) or (x - y) % 180 == 0 else (x, y)


def grid_coords(geobox: GeoBox) -> xr.Coordinates:
    """Cell centres and a CF grid mapping, as rioxarray reads them."""
    a, (rows, cols) = geobox.transform, geobox.shape
    mapping: dict[str, Any] = {"GeoTransform": " ".join(repr(float(v)) for v in a.to_gdal())}
    if geobox.crs is not None:
        mapping |= geobox.crs.proj.to_cf()
        mapping["spatial_ref"] = mapping["crs_wkt"]
    if a.b or a.d:  # no axis has a coordinate of its own, so the cells are numbered, as odc-geo does
        numbers = {name: np.arange(size) + 0.5 for name, size in (("y", rows), ("x", cols))}
        return xr.Coordinates({**numbers, "spatial_ref": ((), 0, mapping)})
    centres = {"y": a.f + a.e * (np.arange(rows) + 0.5), "x": a.c + a.a * (np.arange(cols) + 0.5)}
    unit, degrees = metres_per_unit(geobox), geobox.crs is not None and geobox.crs.geographic
    axes = {}
    for name, values in centres.items():
        names = (
            f"projection_{name}_coordinate",
            f"{name} coordinate of projection",
            "m" if unit == 1 else f"{unit!r} m",
        )
        if degrees:
            names = (
                ("longitude", "longitude", "degrees_east")
                if name == "x"
                else ("latitude", "latitude", "degrees_north")
            )
        axes[name] = (
            name,
            values,
            dict(zip(("standard_name", "long_name", "units"), names, strict=True), axis=name.upper()),
        )
    return xr.Coordinates({**axes, "spatial_ref": ((), 0, mapping)})


def geobox_of(layer: Any) -> GeoBox:
    """The grid of a DataArray that is known to have a regular one."""
    import odc.geo.xr  # noqa: F401

    return layer.odc.geobox
