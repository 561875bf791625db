"""The canopy that belongs to each tree, and what follows from its shape."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.canopy.ownership import CROWN_REACH, ground_lift
from canopyslope.canopy.pairing import Stand
from canopyslope.canopy.surface import GAP_HEIGHT, Surface
from canopyslope.canopy.window import Detector
from canopyslope.coverage import Window
from canopyslope.kernels import Spacing
from canopyslope.kernels.crowns import group_cells, measure_crowns, nearest_apexes, trim_crowns
from canopyslope.kernels.profiles import fit_profiles
from canopyslope.kernels.rays import facing, rays

# Each is metres, and metres more for each metre of the tree's height.
WIDEST_CROWN = (5.0, 0.2)  # its radius
CROWN_DEPTH = (1.8, 0.25)  # what lies deeper below the apex does not show as crown from above


class Crowns(NamedTuple):
    """One value for each apex, apart from the first three."""

    #: The number of each cell's crown, or NO_CROWN.
    numbers: np.ndarray
    #: The cells of all crowns, and where each crown's begin.
    cells: np.ndarray
    starts: np.ndarray
    apexes: np.ndarray
    stem_elevation: np.ndarray
    touches_gap: np.ndarray
    ground_gradient: np.ndarray
    profile_gradient: np.ndarray
    profile_curvature: np.ndarray
    profile_reach: np.ndarray

    @property
    def dv_expected(self) -> np.ndarray:
        """The largest d·tan θ − a·d − k·d² within the reach: a paraboloid's DV, on a slope lessened by a."""
        gain, curvature = np.maximum(self.ground_gradient - self.profile_gradient, 0), self.profile_curvature
        dh = np.minimum(gain / np.maximum(2 * curvature, 1e-30), self.profile_reach)
        return (dh * gain - curvature * dh**2).astype(np.float32)

    def paint(self, values: np.ndarray, elsewhere: float, part: tuple[slice, slice]) -> np.ndarray:
        """Each crown's value over its cells."""
        return np.append(values, values.dtype.type(elsewhere)).take(self.numbers[part])

    def mean(self, layer: np.ndarray) -> np.ndarray:
        """The mean of the layer's valid cells in each crown."""
        values = layer.take(self.cells).astype(float)
        valid = ~np.isnan(values)
        owners = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))[valid]
        total, count = (np.bincount(owners, w, len(self.starts) - 1) for w in (values[valid], None))
        return np.where(count > 0, total, np.nan) / np.maximum(count, 1)


class View(NamedTuple):
    """What a delineator is told of a patch before it is asked for crowns."""

    frame: Window
    spacing: Spacing
    heights: np.ndarray
    #: Packed colours.
    photo: np.ndarray | None


class Delineator:
    """Crowns around the detector's trees, from the heights alone. Other delineators build on this one."""

    #: No cell of a crown is farther from its apex, along a row or a column.
    crown_reach = CROWN_REACH
    #: How far away a cell can change what `for_tops` gives.
    sight = 0.0

    def reach(self, detector: Detector) -> float:
        """A cell takes values from its whole crown, and that from every apex that claims a part of it."""
        return max(3 * CROWN_REACH + detector.apex_reach, detector.pairing_reach)

    def on(self, frame: Window) -> Delineator:
        """Itself, with no more data than these cells need."""
        return self

    def taught(self, weights: tuple[float, ...]) -> Delineator:
        """Itself, knowing the colour of the crowns' tops in the survey's orthophoto."""
        return self

    def within(self, view: View) -> Delineator:
        """Itself, ready for the arrays of one patch."""
        return self

    def for_tops(self, surface: Surface) -> Surface:
        """The surface as the detector is to see it."""
        return surface

    def delineate(self, surface: Surface, stand: Stand, detector: Detector) -> tuple[Stand, np.ndarray]:
        """The trees, and the number of each cell's crown. `stand` is what the detector found."""
        return stand, grow_crowns(surface, stand.apexes, detector.spacing)

    def lift(
        self, surface: Surface, stand: Stand, crowns: Crowns, spacing: Spacing, core: Window
    ) -> np.ndarray:
        """How far above the ground of each cell of `core` lies that which its corrected height is measured from."""
        return ground_lift(surface, crowns.apexes, crowns.stem_elevation, crowns.numbers, spacing, core)


def grow_crowns(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """The number of the apex whose crown each cell is part of."""
    return trimmed(claim_cells(surface, apexes, spacing), surface, apexes)


def claim_cells(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    heights, around = surface.chm.take(apexes), rays(CROWN_REACH, spacing)
    counts = np.searchsorted(around.distances, WIDEST_CROWN[0] + WIDEST_CROWN[1] * heights, side="right")
    uphill, canopy = facing(surface.smooth, spacing), surface.heights >= GAP_HEIGHT
    return nearest_apexes(surface.smooth, uphill, canopy, apexes, counts, around)


def trimmed(claimed: np.ndarray, surface: Surface, apexes: np.ndarray) -> np.ndarray:
    depths = CROWN_DEPTH[0] + CROWN_DEPTH[1] * surface.chm.take(apexes)
    return trim_crowns(claimed, surface.filled, surface.dtm, apexes, depths)


def describe(
    numbers: np.ndarray, apexes: np.ndarray, surface: Surface, stem: str, spacing: Spacing
) -> Crowns:
    dtm, dsm, chm = surface.dtm, surface.cells, surface.chm
    cells, starts = group_cells(numbers.ravel(), len(apexes))
    centroids, touches_gap = measure_crowns(cells, starts, apexes, chm)
    ground = dtm.take(apexes)
    if stem == "centroid":
        ground = np.where(np.isnan(dtm.take(centroids)), ground, dtm.take(centroids))
    profiles = fit_profiles(cells, starts, apexes, dsm, dtm, spacing)
    return Crowns(numbers, cells, starts, apexes, ground, touches_gap, *profiles)
