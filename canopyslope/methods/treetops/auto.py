"""The default detector: every peak of the smoothed surface is a tree, unless it is a bump on a higher one.

Which peaks are mere bumps on the crown of a higher one.
"""

import numpy as np

from canopyslope.methods.cells.disk import SLACK, Disk, disk
from canopyslope.methods.kernel import kernel
from canopyslope.methods.surface import GAP_HEIGHT, MEND_REACH, Surface
from canopyslope.methods.treetops import walks
from canopyslope.methods.treetops.peaks import find_peaks, is_higher
from canopyslope.methods.treetops.walks import NEIGHBOURS
from canopyslope.methods.treetops.window import CLIMB_REACH, Detector

# Each is metres, and metres more for each metre of height.
BUMP_REACH = (4.0, 0.1)  # a peak farther from a higher one is a tree of its own
VALLEY = (0.3, 0.015)  # what parts two trees that stand side by side
WIDEST = 10.0  # m
MERGE_STEPS = 2

CUT_CROWN = 2.0  # a peak on the edge of the data may be a flank, and needs a valley this many times as deep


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


@kernel
def bump_parents(
    surface: np.ndarray,
    is_peak: np.ndarray,
    peaks: np.ndarray,
    reaches: np.ndarray,
    depths: np.ndarray,
    widest: Disk,
) -> np.ndarray:
    """For each peak, the nearest higher one that no valley parts it from, or else itself.

    A valley is measured from the straight line between the two peaks, so a tilt of the ground does not change
    it. It must have the peak's depth close by, and less and less towards the end of its reach.
    """
    cols, z, marked = surface.shape[1], surface.ravel(), is_peak.ravel()
    offsets, parents = widest.rows * cols + widest.cols, peaks.copy()
    for index, peak in enumerate(peaks):
        around = np.float32(0)
        for dr, dc in NEIGHBOURS:
            around += z[peak + dr * cols + dc]
        depth = depths[index] * (CUT_CROWN if np.isnan(around) else 1.0)
        for k in range(1, np.searchsorted(widest.distances, reaches[index] * SLACK, side="right")):
            other = np.uint64(peak + offsets[k])
            if other >= np.uint64(len(z)) or not marked[other]:
                continue
            if 0 <= peak % cols + widest.cols[k] < cols and is_higher(
                z[other], peak + offsets[k], z[peak], peak
            ):
                needed = depth * (1 - widest.distances[k] / reaches[index])
                if not _has_valley(z, cols, peak, widest.rows[k], widest.cols[k], needed):
                    parents[index] = peak + offsets[k]
                    break
    return parents


@kernel
def _has_valley(z: np.ndarray, cols: int, start: int, down: int, right: int, depth: float) -> bool:
    steps, rise = max(abs(down), abs(right)), z[start + down * cols + right] - z[start]
    for step in range(1, steps):
        share = step / steps
        cell = start + int(np.rint(share * down)) * cols + int(np.rint(share * right))
        if not share * rise - (z[cell] - z[start]) < depth:  # a gap parts them too
            return True
    return False


@kernel
def highest_around(surface: np.ndarray, chm: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Of each cell and its neighbours, the highest that has a height."""
    cols, z, height = surface.shape[1], surface.ravel(), chm.ravel()
    highest = cells.copy()
    for index, cell in enumerate(cells):
        for dr, dc in NEIGHBOURS:
            other, best = cell + dr * cols + dc, highest[index]
            if not np.isnan(height[other]) and (np.isnan(height[best]) or z[other] > z[best]):
                highest[index] = other
    return highest
