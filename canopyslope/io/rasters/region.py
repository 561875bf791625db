"""Which of a catalog's tiles lie near the part of a survey that is wanted. The others are never opened."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from affine import Affine
from pyproj import Proj
from pyproj.aoi import AreaOfInterest
from pyproj.database import query_crs_info
from pyproj.enums import PJType
from pyproj.exceptions import CRSError, ProjError

from canopyslope.errors import InputError, log
from canopyslope.io.rasters import grids
from canopyslope.io.rasters.units import parse_crs
from canopyslope.io.storage.sources import find_tiles, listed

if TYPE_CHECKING:
    from canopyslope.io.storage.catalogs import Footprint

#: Metres. It holds the halo of the default settings, also with the gridding of points.
REACH = 200.0
_DEGREES = "EPSG:4326"


class Region:
    """`bounds` are in the CRS of the survey's grid, which is that of the first input."""

    def __init__(self, bounds: Sequence[float] | None, within: Any, crs: Any, reach: float = REACH) -> None:
        self.reach, self.is_part = reach, bounds is not None or within is not None
        self._bounds, self._within, self._given_crs = bounds, within, parse_crs(crs)
        self._grid_crs: list[str | None] = []
        self._shapes: list[Any] = []
        #: How many tiles were left out so far.
        self.left_out = 0

    def widened(self, reach: float) -> Region:
        return Region(self._bounds, self._within, self._given_crs, reach)

    def settle(self, crs: str | None) -> None:
        """Names the CRS of the survey's grid, unless an earlier input has."""
        self._grid_crs = self._grid_crs or [crs]

    def tiles(
        self, source: Any, suffixes: Collection[str], option: str, crs_of: Callable[[str], Any]
    ) -> tuple[list[str], tuple[float, ...] | None]:
        """The paths to open, and xmin, ymin, xmax and ymax of the tiles left out, in the grid's CRS, or None.

        `crs_of` opens a tile for its CRS. It is called once, and only if the catalog names none.
        """
        found = find_tiles(source, suffixes, option)
        placed = {path: footprint for path, footprint in found.items() if footprint}
        if not placed or not self.is_part:
            return list(found), None
        own = self._own_crs(placed, crs_of)
        if own is None and any(footprint.in_degrees for footprint in placed.values()):
            return list(found), None
        if not self._grid_crs:
            x, y = np.median(_boxes(placed.values(), own, own).reshape(-1, 2), axis=0)
            self.settle(grids.metric_crs(grids.Grid((0, 0), Affine.translation(x, y), own)))
        boxes = _boxes(placed.values(), own, crs := self._grid_crs[0])
        far = np.isfinite(boxes).all(axis=1) & ~self._is_near(boxes, crs)
        if not far.any():
            return list(found), None
        if far.sum() == len(found):
            raise InputError(
                f"The region and the tiles of {option} do not overlap. Give --bounds or --within inside "
                f"{grids.describe_extent(grids.envelope(boxes))} ({grids.crs_name(crs)})."
            )
        log.info(
            f"{far.sum():,} of the {len(found):,} tiles of {option} lie outside the region, and are not opened."
        )
        self.left_out += int(far.sum())
        left_out = {path for path, is_far in zip(placed, far, strict=True) if is_far}
        # Tiles that are reprojected get the UTM zone of those that are opened.
        extent = grids.envelope(boxes[far]) if crs == own else None
        return [path for path in found if path not in left_out], extent

    def _own_crs(self, placed: dict[str, Footprint], crs_of: Callable[[str], Any]) -> str | None:
        """The CRS of the tiles: as the catalog says, or else as one of them does."""
        for footprint in placed.values():
            if stated := _stated_crs(footprint):
                return stated
        if self._grid_crs:
            return self._grid_crs[0]
        *paths, last = self._nearest_first(placed)
        for path in paths:
            with suppress(InputError):  # which matters only if that tile is needed
                crs = crs_of(path)
                break
        else:
            crs = crs_of(last)
        crs = parse_crs(crs) or self._given_crs
        return None if crs is None else grids.horizontal(crs.to_wkt())

    def _nearest_first(self, placed: dict[str, Footprint]) -> list[str]:
        """The paths by their distance from the region, were it in any CRS that is in use where they lie."""
        if not all(footprint.in_degrees for footprint in placed.values()):
            return list(placed)
        boxes = _boxes(placed.values(), None, _DEGREES)
        x, y = np.median(boxes.reshape(-1, 2), axis=0).tolist()
        places = []
        if self._bounds is None:
            zone = grids.metric_crs(grids.Grid((0, 0), Affine.translation(x, y), _DEGREES))
            inside = _shapes(listed(self._within)[0], zone)[0].representative_point()
            places.append(grids.reproject(inside.x, inside.y, zone, _DEGREES))
        else:
            east, north = np.reshape(self._bounds, (2, 2)).mean(axis=0)
            for known in query_crs_info("EPSG", [PJType.PROJECTED_CRS], AreaOfInterest(x, y, x, y)):
                with suppress(ProjError):
                    places.append(Proj(f"EPSG:{known.code}")(east, north, inverse=True))
        gaps = np.full(len(boxes), np.inf)
        for place in np.array(places):
            gaps = np.fmin(gaps, np.maximum(boxes[:, :2] - place, place - boxes[:, 2:]).max(axis=1))
        return [path for _, path in sorted(zip(gaps, placed, strict=True))]

    def _is_near(self, boxes: np.ndarray, crs: str | None) -> np.ndarray:
        reach = self.reach / grids.metres_per_unit(crs)
        boxes, near = (
            np.nan_to_num(boxes) + np.array([-reach, -reach, reach, reach]),
            np.ones(len(boxes), bool),
        )
        if self._bounds is not None:
            near &= ((boxes[:, :2] < self._bounds[2:]) & (boxes[:, 2:] > self._bounds[:2])).all(axis=1)
        if self._within is not None:
            import shapely

            self._shapes = self._shapes or [
                one for mask in listed(self._within) for one in _shapes(mask, crs)
            ]
            tree = shapely.STRtree(self._shapes)
            near &= np.isin(np.arange(len(boxes)), tree.query(shapely.box(*boxes.T), "intersects")[0])
        return near


def _stated_crs(footprint: Footprint) -> str | None:
    with suppress(CRSError):
        return footprint.crs and grids.horizontal(footprint.crs)
    return None


def _boxes(footprints: Collection[Footprint], own: str | None, crs: str | None) -> np.ndarray:
    """For each, xmin, ymin, xmax and ymax in `crs`. `own` is the CRS of the tiles that state none."""
    boxes = []
    for footprint in footprints:
        source = _DEGREES if footprint.in_degrees else _stated_crs(footprint) or own
        x, y = np.transpose(footprint.outline)
        x, y = grids.reproject(x, y, source, crs)
        boxes.append([min(x), min(y), max(x), max(y)])
    return np.array(boxes, float)


def _shapes(mask: Any, crs: str | None) -> list[Any]:
    """The polygons of a mask, or the box around its raster."""
    import shapely

    from canopyslope.io.rasters.maps import open_grid
    from canopyslope.io.tables.vectors import has_shapes, read_polygons

    if has_shapes(mask):
        return list(read_polygons(mask, crs).geometry)
    return [shapely.box(*grids.footprints([grids.Grid.of(open_grid(mask, "--within"))], crs)[0])]
