"""Crowns that the user drew: each polygon is one tree, as in Duan et al. (2015)."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from affine import Affine

from canopyslope.grid import Window
from canopyslope.methods.crowns.delineator import Delineator, View
from canopyslope.methods.crowns.growth import NO_CROWN, trimmed
from canopyslope.methods.crowns.repeats import are_repeats
from canopyslope.methods.surface import GAP_HEIGHT, Surface, envelope
from canopyslope.methods.treetops.pairing import Treetops
from canopyslope.methods.treetops.peaks import find_peaks
from canopyslope.methods.treetops.window import Detector

MAX_WIDTH = 100.0  # m; nothing wider is one tree's crown
ROUND = 0.25  # the squared distance from the centre over the area, on the circle that a square holds


class Outlines(Delineator):
    """The polygons of a whole survey, in its CRS, to be dealt out to the chunks."""

    def __init__(self, polygons: Any, transform: Affine, metres_per_unit: float) -> None:
        def widths(shapes: np.ndarray) -> np.ndarray:
            corners = shapely.bounds(shapes)
            return (corners[:, 2:] - corners[:, :2]).max(axis=1) * metres_per_unit

        # A multi-part polygon is one crown, unless its parts are scattered, as in a dissolved layer.
        shapes = np.asarray(polygons, object)
        scattered = widths(shapes) > MAX_WIDTH
        shapes = np.concatenate([shapes[~scattered], shapely.get_parts(shapes[scattered])])
        fits = widths(shapes) <= MAX_WIDTH
        self._are_boxes = _are_boxes(shapes)
        self.too_wide = int((~fits).sum())
        self.crown_reach = float(widths(shapes[fits]).max(initial=0))
        kept = shapes[fits][~are_repeats(shapes[fits], metres_per_unit)]
        self.repeated = int(fits.sum()) - len(kept)
        # Sorted, so that the order of the file's rows decides no overlap.
        self._wkb, first = np.unique(shapely.to_wkb(kept), return_index=True)
        self._index, self._transform = shapely.STRtree(kept[first]), transform

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(self._wkb)).hexdigest()[:16]

    def reach(self, detector: Detector) -> float:
        return max(self.crown_reach, super().reach(detector))

    def on(self, window: Window) -> Drawn:
        a = self._transform
        x, y = a.c + a.a * np.array(window[2:]), a.f + a.e * np.array(window[:2])
        near = np.sort(self._index.query(shapely.box(x[0], y[1], x[1], y[0])))
        return Drawn(self._wkb[near], self._are_boxes, window, a)


@dataclass(frozen=True)
class Drawn(Delineator):
    """The polygons that may touch a patch."""

    wkb: np.ndarray
    are_boxes: bool
    frame: Window
    transform: Affine

    def within(self, view: View) -> Drawn:
        return replace(self, frame=view.frame)

    def delineate(
        self, surface: Surface, treetops: Treetops, detector: Detector
    ) -> tuple[Treetops, np.ndarray]:
        """The trees, and the number of each cell's crown. Apex and CHM top are a polygon's highest peaks."""
        dsm, chm = surface.cells, surface.chm
        cells, owners, outward = _rasterize(shapely.from_wkb(self.wkb), self.frame, self.transform)
        # Pits and one-cell gaps are part of a crown, but neither can be its apex.
        canopy = surface.heights.take(cells) >= GAP_HEIGHT
        canopy &= np.isin(owners, owners[canopy & ~np.isnan(chm.take(cells))])
        cells, owners, outward = cells[canopy], owners[canopy], outward[canopy]

        def highest(surface: np.ndarray) -> np.ndarray:
            # A peak comes first, because an outline often catches the flank of a taller neighbour.
            keys = -surface.take(cells), ~find_peaks(surface).take(cells), np.isnan(chm.take(cells)), owners
            order = np.lexsort((cells, *keys))
            return cells[order[np.unique(owners[order], return_index=True)[1]]]

        apexes, tops = highest(dsm), highest(chm)
        tops = np.where(chm.take(tops) >= chm.take(apexes), tops, apexes)
        trees = np.flatnonzero(chm.take(apexes) >= detector.min_height)
        trees = trees[np.argsort(apexes[trees])]
        number_of = np.full(len(self.wkb), NO_CROWN, np.int32)
        number_of[np.unique(owners)[trees]] = np.arange(len(trees))
        numbers = np.full(dsm.shape, NO_CROWN, np.int32)
        numbers.flat[cells] = number_of[owners]
        if self.are_boxes:
            # A box holds more than its crown: in its corners, only what hangs together with the top is kept.
            shaped = envelope(surface, detector.spacing)
            middle = cells[(outward <= ROUND) & (numbers.take(cells) != NO_CROWN)]
            shaped.flat[middle] = shaped.take(apexes[trees][numbers.take(middle)])
            numbers = trimmed(numbers, shaped, surface._replace(dtm=np.zeros_like(shaped)), apexes[trees])
        return Treetops.paired(apexes[trees], tops[trees]), numbers


def _are_boxes(shapes: np.ndarray) -> bool:
    """Whether all are rectangles, as a detector gives them. A change of CRS may have turned them."""
    if not (shapely.get_num_coordinates(shapes) == 5).all():
        return False
    return bool((shapely.area(shapes) >= 0.98 * shapely.area(shapely.oriented_envelope(shapes))).all())


def _rasterize(polygons: np.ndarray, frame: Window, a: Affine) -> tuple[np.ndarray, ...]:
    """The cells whose centres lie in a polygon; that polygon, or the one they are deepest in; and how deep."""
    x = a.c + a.a * (np.arange(frame.left, frame.right) + 0.5)
    y = a.f + a.e * (np.arange(frame.top, frame.bottom) + 0.5)
    west, south, east, north = shapely.bounds(polygons).T
    # The outermost ring is left out, as in every kernel.
    left, top = np.searchsorted(x[1:-1], west) + 1, np.searchsorted(-y[1:-1], -north) + 1
    width = np.searchsorted(x[1:-1], east, "right") + 1 - left
    count = width * (np.searchsorted(-y[1:-1], -south, "right") + 1 - top)
    owners = np.repeat(np.arange(len(polygons)), count)
    down, right = np.divmod(
        np.arange(len(owners)) - np.repeat(np.cumsum(count) - count, count), width[owners]
    )
    rows, cols = top[owners] + down, left[owners] + right
    shapely.prepare(polygons)
    inside = shapely.intersects_xy(polygons[owners], x[cols], y[rows])
    owners, rows, cols = owners[inside], rows[inside], cols[inside]

    centres = shapely.get_coordinates(shapely.centroid(polygons))[owners]
    outward = (x[cols] - centres[:, 0]) ** 2 + (y[rows] - centres[:, 1]) ** 2
    outward /= shapely.area(polygons)[owners]
    order = np.argsort(outward, kind="stable")
    cells, first = np.unique((rows * len(x) + cols)[order], return_index=True)
    return cells, owners[order[first]], outward[order[first]]
