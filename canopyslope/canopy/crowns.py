"""The canopy that belongs to each tree, and what follows from its shape."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from canopyslope.canopy.auto import fusion_radius
from canopyslope.canopy.pairing import Stand
from canopyslope.canopy.window import WALL, Detector
from canopyslope.coverage import Window
from canopyslope.kernels import Spacing, walks
from canopyslope.kernels.crowns import follow_to_apexes, group_cells, measure_crowns, point_uphill
from canopyslope.kernels.profiles import fit_profiles

CROWN_REACH = 15.0  # m from the apex
GAP_HEIGHT = 2.0  # m; lower vegetation is no canopy
CROWN_DEPTH = 2 / 3  # of the tree's height; what lies deeper below the apex is understorey
STEP = 2.0  # m; a sudden step this high leads onto another crown
JOIN_DEPTH = 0.15  # of its height; a lesser peak that stands higher above its saddle is no part of a crown
JOIN_REACH = (5.0, 8.0)  # m; between a lesser peak and the next one up, for small and for tall trees


class Crowns(NamedTuple):
    """One value for each apex, apart from the first three."""

    #: The number of each cell's crown, or NO_CROWN.
    numbers: np.ndarray
    #: The cells of all crowns, and where each crown's begin.
    cells: np.ndarray
    starts: np.ndarray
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


class Delineator:
    """Crowns as the ascent basins of the detector's trees. Other delineators build on this one."""

    #: No cell of a crown is farther from its apex, along a row or a column.
    crown_reach = CROWN_REACH

    def reach(self, detector: Detector) -> float:
        """A cell takes values from its whole crown, and that from every apex and lesser peak in it."""
        return 2 * CROWN_REACH + max(detector.pairing_reach, JOIN_REACH[1])

    def on(self, frame: Window) -> Delineator:
        """Itself, with no more data than these cells need."""
        return self

    def delineate(
        self, dsm: np.ndarray, chm: np.ndarray, detect: Callable[[], Stand], detector: Detector
    ) -> tuple[Stand, np.ndarray]:
        """The trees, and the number of each cell's crown."""
        stand = detect()
        return stand, _basins(dsm, chm, stand.apexes, detector.spacing)


def _basins(dsm: np.ndarray, chm: np.ndarray, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """The number of the apex whose crown each cell is part of."""
    canopy = np.where(chm >= GAP_HEIGHT, dsm, np.float32(np.nan))
    uphill = point_uphill(canopy, STEP, spacing)

    # A lesser peak joins the ground across its saddle, if that rises to a peak close by.
    peaks = np.flatnonzero(uphill == np.arange(len(uphill), dtype=np.int32))
    peaks = np.setdiff1d(peaks, apexes, assume_unique=True)
    heights = chm.take(peaks).astype(float)
    reaches = np.clip(fusion_radius(heights), *JOIN_REACH)
    across = walks.higher_ground(canopy, peaks, reaches, JOIN_DEPTH * heights, WALL, walks.NO_SEEDS, spacing)
    close = walks.climb(canopy, across, peaks, reaches, spacing) != walks.NOWHERE
    uphill[peaks] = np.where(close, across, walks.NOWHERE)

    bases = dsm.take(apexes) - CROWN_DEPTH * chm.take(apexes)
    return follow_to_apexes(canopy, uphill, apexes, bases, CROWN_REACH, spacing).reshape(dsm.shape)


def describe(
    numbers: np.ndarray,
    apexes: np.ndarray,
    dtm: np.ndarray,
    dsm: np.ndarray,
    chm: np.ndarray,
    stem: str,
    spacing: Spacing,
) -> Crowns:
    cells, starts = group_cells(numbers.ravel(), len(apexes))
    centroids, touches_gap = measure_crowns(cells, starts, apexes, chm)
    ground = dtm.take(apexes)
    if stem == "centroid":
        ground = np.where(np.isnan(dtm.take(centroids)), ground, dtm.take(centroids))
    profiles = fit_profiles(cells, starts, apexes, dsm, dtm, spacing)
    return Crowns(numbers, cells, starts, ground, touches_gap, *profiles)
