"""Which tiles line up, which grid a survey gets, and where a crop lies in it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import rasterio.crs
from affine import Affine
from numpy.typing import ArrayLike
from odc.geo.geobox import GeoBox
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.rasters.units import horizontal_crs

TOLERANCE = 0.01  # cells; text headers round their coordinates
_WGS84 = "EPSG:4326"
_WORLD_METHODS = (
    "Mercator",
    "Popular Visualisation",
    "Equidistant Cylindrical",
    "Lambert Cylindrical",
    "Sinusoidal",
    "Mollweide",
    "Equal Earth",
)


class Grid(NamedTuple):
    """A GeoBox in plain values, which may be rotated, and is cheap to compare and to send to workers."""

    shape: tuple[int, int]
    transform: Affine
    crs: str | None  # horizontal

    @classmethod
    def of(cls, geobox: GeoBox) -> Grid:
        crs = None if geobox.crs is None else horizontal(geobox.crs.wkt)
        return cls((geobox.height, geobox.width), geobox.transform, crs)

    @property
    def geobox(self) -> GeoBox:
        return GeoBox(self.shape, self.transform, self.crs)

    @property
    def whole(self) -> Window:
        return Window(0, self.shape[0], 0, self.shape[1])

    @property
    def cell_size(self) -> tuple[float, float]:
        """Metres between rows and between columns; on the ground, where the CRS's own are not."""
        t, (rows, cols) = self.transform, self.shape
        if not is_world_wide(self.crs):
            unit = metres_per_unit(self.crs)
            return math.hypot(t.b, t.e) * unit, math.hypot(t.a, t.d) * unit
        x, y = t @ (cols / 2 + np.array([0, 0, 1]), rows / 2 + np.array([1, 0, 0]))
        down, across = Geod(ellps="WGS84").line_lengths(*reproject(x, y, self.crs, _WGS84))
        return down, across

    def part(self, window: Window) -> Grid:
        return Grid(window.shape, self.transform @ Affine.translation(window.left, window.top), self.crs)

    def extent(self) -> str:
        return describe_extent(footprints([self], self.crs)[0])


class AlignedTiles(NamedTuple):
    """Tiles whose cells line up, as indices into a list of grids, and their places in a grid of them all."""

    grid: Grid
    members: list[int]
    places: list[Window]


@lru_cache(maxsize=256)
def parsed(crs: str) -> CRS:
    return CRS.from_user_input(crs)


@lru_cache(maxsize=256)
def horizontal(wkt: str) -> str:
    """One spelling for the horizontal part of a CRS: its EPSG code, if it has one."""
    crs = horizontal_crs(parsed(wkt))
    # GDAL also knows a CRS from an ESRI .prj, which has other names and no order of axes.
    code = crs.to_epsg() or rasterio.crs.CRS.from_wkt(crs.to_wkt()).to_epsg()
    return f"EPSG:{code}" if code else crs.to_wkt()


def metres_per_unit(crs: str | None) -> float:
    return 1.0 if crs is None else parsed(crs).axis_info[0].unit_conversion_factor


def crs_name(crs: str | None) -> str:
    return "no CRS" if crs is None else crs if crs.startswith("EPSG:") else parsed(crs).name


@lru_cache(maxsize=256)
def is_world_wide(crs: str | None) -> bool:
    """Whether the CRS is in degrees, or a world projection whose metres are not those on the ground."""
    if crs is None:
        return False
    own = parsed(crs).source_crs if parsed(crs).is_bound else parsed(crs)
    assert own is not None
    method = own.coordinate_operation.method_name if own.coordinate_operation else ""
    return own.is_geographic or method.startswith(_WORLD_METHODS)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    except ProjError:
        raise InputError(
            f"Coordinates cannot be converted from {crs_name(source)} to {crs_name(target)}. "
            "Give all inputs the same CRS."
        ) from None


def reproject(x: ArrayLike, y: ArrayLike, source: str | None, target: str | None) -> tuple[Any, ...]:
    """Coordinates without a CRS are taken to be in that of the others."""
    if source is None or target is None or source == target:
        return x, y
    return _transformer(source, target).transform(x, y)


def outlines(grids: Sequence[Grid], crs: str | None, steps: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """For each grid, x and y in `crs` of a mesh of steps × steps points, from corner to corner by rows."""
    a, b, c, d, e, f = np.array([grid.transform[:6] for grid in grids]).T[:, :, None]
    rows, cols = np.array([grid.shape for grid in grids]).T[:, :, None]
    across, down = (mesh.ravel() for mesh in np.meshgrid(*[np.linspace(0, 1, steps)] * 2))
    x, y = c + a * cols * across + b * rows * down, f + d * cols * across + e * rows * down
    for own in {grid.crs for grid in grids}:
        these = np.array([grid.crs == own for grid in grids])
        x[these], y[these] = reproject(x[these], y[these], own, crs)
    return x, y


def footprints(grids: Sequence[Grid], crs: str | None) -> np.ndarray:
    """For each grid, xmin, ymin, xmax and ymax in `crs`."""
    x, y = outlines(grids, crs, steps=9)
    return np.stack([x.min(axis=1), y.min(axis=1), x.max(axis=1), y.max(axis=1)], axis=1)


def envelope(boxes: np.ndarray) -> tuple[float, ...]:
    return *boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist()


def describe_extent(box: Sequence[float]) -> str:
    return "x {0:.10g} to {2:.10g}, y {1:.10g} to {3:.10g}".format(*(round(side, 5) for side in box))


def _places(x: np.ndarray, y: np.ndarray, shapes: np.ndarray, on: Grid) -> tuple[np.ndarray, np.ndarray]:
    """From the corners of grids: whether each lines up with `on`, and its window there."""
    with np.errstate(invalid="ignore"):
        cols, rows = ~on.transform @ (x, y)
        top, left = np.round(rows[:, :1]), np.round(cols[:, :1])
        bottom, right = top + shapes[:, :1], left + shapes[:, 1:]
        misfit = np.hstack(
            [rows - np.hstack([top, top, bottom, bottom]), cols - np.hstack([left, right] * 2)]
        )
        fits = (np.abs(misfit) <= TOLERANCE).all(axis=1)
    return fits, np.hstack([top, bottom, left, right])[fits].astype(np.int64)


def place_on(grid: Grid, other: Grid) -> Window | None:
    """The window of `other` that `grid` covers, or None if their cells do not line up."""
    fits, windows = _places(*outlines([grid], other.crs), np.array([grid.shape]), other)
    return Window(*windows[0].tolist()) if fits[0] else None


def aligned_tiles(grids: Sequence[Grid]) -> list[AlignedTiles]:
    """The grids in groups that line up, the group with the most cells first."""
    shapes, remaining = np.array([grid.shape for grid in grids]), np.arange(len(grids))
    corners = {crs: outlines(grids, crs) for crs in {grid.crs for grid in grids}}
    found = []
    while remaining.size:
        seed = grids[remaining[0]]
        x, y = corners[seed.crs]
        fits, windows = _places(x[remaining], y[remaining], shapes[remaining], seed)
        if not fits[0]:
            raise InputError(f"Cells of {seed.transform.a:g} units cannot be placed at {seed.extent()}.")
        low, high = windows.min(axis=0).tolist(), windows.max(axis=0).tolist()
        around = Window(low[0], high[1], low[2], high[3])
        places = [Window(*window).relative_to(around) for window in windows.tolist()]
        found.append(AlignedTiles(seed.part(around), remaining[fits].tolist(), places))
        remaining = remaining[~fits]
    return sorted(found, key=lambda group: -int(shapes[group.members].prod(axis=1).sum()))


def covering(transform: Affine, box: Sequence[float]) -> Window:
    """The cells of a north-up grid that reach into a box of xmin, ymin, xmax and ymax."""
    (left, top), (right, bottom) = ~transform @ (box[0], box[3]), ~transform @ (box[2], box[1])
    top, left = math.floor(top + TOLERANCE), math.floor(left + TOLERANCE)
    bottom, right = math.ceil(bottom - TOLERANCE), math.ceil(right - TOLERANCE)
    return Window(top, max(bottom, top + 1), left, max(right, left + 1))


def metric_crs(grid: Grid) -> str | None:
    """The grid's CRS if slopes can be measured along its axes, or else the local UTM zone."""
    if grid.crs is None or parsed(grid.crs).is_engineering:
        return grid.crs
    if not is_world_wide(grid.crs) and not is_rotated(grid):
        return grid.crs
    x, y = outlines([grid], _WGS84, steps=3)
    longitude, latitude = x[0, 4], y[0, 4]
    if not (math.isfinite(longitude) and abs(latitude) <= 90):
        raise InputError(
            f"The extent {grid.extent()} lies nowhere on Earth in {crs_name(grid.crs)}. Correct the CRS."
        )
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + math.floor((longitude + 180) / 6) % 60}"


def is_rotated(grid: Grid) -> bool:
    return grid.transform.b != 0 or grid.transform.d != 0


def choose_grid(groups: Sequence[AlignedTiles], resolution: float | None) -> Grid:
    """A north-up grid around all the tiles: that of the largest group, if slopes can be measured on it."""
    main = groups[0].grid
    crs, sizes = metric_crs(main), main.cell_size
    box = envelope(footprints([group.grid for group in groups], crs))
    unit = metres_per_unit(crs)
    if crs != main.crs or is_rotated(main):
        size = (resolution or float(f"{math.sqrt(math.prod(sizes)):.2g}")) / unit
        transform = Affine(size, 0, 0, 0, -size, 0)
    elif resolution and not np.allclose(sizes, resolution, rtol=1e-5, atol=0):
        transform = Affine(resolution / unit, 0, main.transform.c, 0, -resolution / unit, main.transform.f)
    elif len(groups) == 1:
        return main
    else:
        transform = main.transform
    return Grid((0, 0), transform, crs).part(covering(transform, box))
