"""The default detector: every peak of the smoothed surface is a tree, unless it is a bump on a higher one."""

import numpy as np

from canopyslope.canopy.surface import GAP_HEIGHT, MEND_REACH, Surface
from canopyslope.canopy.window import CLIMB_REACH, Detector
from canopyslope.kernels import walks
from canopyslope.kernels.bumps import bump_parents, highest_around
from canopyslope.kernels.disk import disk
from canopyslope.kernels.treetops import find_peaks

# Each is metres, and metres more for each metre of height.
BUMP_REACH = (4.0, 0.1)  # a peak farther from a higher one is a tree of its own
VALLEY = (0.3, 0.015)  # what parts two trees that stand side by side
WIDEST = 10.0  # m
MERGE_STEPS = 2


class AutoDetector(Detector):
    # The small trees beside a tall one are found too, and their climb ends on its apex.
    pairs_lower_tops = False
    smooths = True

    @property
    def reach(self) -> float:
        return WIDEST + MEND_REACH + 3 * max(self.spacing)

    @property
    def apex_reach(self) -> float:
        return self.reach

    @property
    def pairing_reach(self) -> float:
        return 2 * CLIMB_REACH + self.reach

    def tops(self, surface: Surface) -> np.ndarray:
        is_peak = self._peaks(surface)
        peaks = np.flatnonzero(is_peak)
        tops = highest_around(
            surface.cells, surface.chm, peaks[self._parents(surface, is_peak, peaks) == peaks]
        )
        rows, cols = np.divmod(tops, surface.cells.shape[1])
        # Kernels cannot read the neighbours of the outermost ring.
        inside = (rows % (len(surface.cells) - 1) > 0) & (cols % (surface.cells.shape[1] - 1) > 0)
        return np.unique(tops[inside & (surface.chm.take(tops) >= self.min_height)])

    def climb(self, surface: Surface, tops: np.ndarray, is_apex: np.ndarray) -> np.ndarray:
        """A bump hands its climbers on to its tree."""
        is_peak, reaches = self._peaks(surface), np.full(len(tops), CLIMB_REACH)
        peaks = walks.climb(surface.smooth, tops, tops, reaches, self.spacing)
        apexes, moving = np.full(len(tops), walks.NOWHERE), np.arange(len(tops))
        for _ in range(MERGE_STEPS + 1):
            moving = moving[(peaks[moving] != walks.NOWHERE) & is_peak.take(peaks[moving])]
            highest = highest_around(surface.cells, surface.chm, peaks[moving])
            apexes[moving[is_apex[highest]]] = highest[is_apex[highest]]
            moving = moving[~is_apex[highest]]
            parents = self._parents(surface, is_peak, peaks[moving])
            peaks[moving] = walks.climb(surface.smooth, parents, tops[moving], reaches, self.spacing)
        return apexes

    def _peaks(self, surface: Surface) -> np.ndarray:
        return find_peaks(surface.smooth) & (surface.heights >= min(GAP_HEIGHT, self.min_height))

    def _parents(self, surface: Surface, is_peak: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        heights = surface.heights.take(peaks).astype(float)
        reaches = np.minimum(BUMP_REACH[0] + BUMP_REACH[1] * heights, WIDEST)
        depths = VALLEY[0] + VALLEY[1] * heights
        return bump_parents(surface.smooth, is_peak, peaks, reaches, depths, disk(WIDEST, self.spacing))
