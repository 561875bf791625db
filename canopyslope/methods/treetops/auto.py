"""The default detector: every peak of the mended surface is a tree, unless it is a bump on a higher one.

A peak of height h is a bump if a higher peak lies at a distance d within its reach r = BUMP_REACH(h), and the
surface between them nowhere sinks VALLEY(h)·(1 − d/r) under the straight line from one to the other. A tilt of
the ground moves that line with the surface, and so changes no valley. The apex is the highest surveyed cell at or
beside the peak. The rule is this package's own; docs/accuracy.md says which data chose its constants.
"""

import numpy as np

from canopyslope.methods.cells.disk import SLACK, disk
from canopyslope.methods.kernel import inner
from canopyslope.methods.surface import GAP_HEIGHT, MEND_REACH, Surface
from canopyslope.methods.treetops import walks
from canopyslope.methods.treetops.peaks import find_peaks, is_higher
from canopyslope.methods.treetops.window import CLIMB_REACH, Detector

# Each is metres, and metres more for each metre of height.
BUMP_REACH = (4.0, 0.1)  # a peak farther from a higher one is a tree of its own
VALLEY = (0.3, 0.015)  # what parts two trees that stand side by side
WIDEST = 10.0  # m; the longest reach
CUT_CROWN = 2.0  # a peak on the edge of the data may be a flank, and needs a valley this many times as deep
MERGE_STEPS = 2  # a climb goes on from this many bumps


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
        tops = _highest_around(surface, peaks[self._parents(surface, is_peak, peaks) == peaks])
        is_top = np.zeros(is_peak.shape, bool)
        is_top.flat[tops] = surface.chm.take(tops) >= self.min_height
        is_top[[0, -1]] = is_top[:, [0, -1]] = False  # kernels cannot read the outermost ring's neighbours
        return np.flatnonzero(is_top)

    def climb(self, surface: Surface, tops: np.ndarray, is_apex: np.ndarray) -> np.ndarray:
        """The apex that each CHM top climbs to, or NOWHERE. From a bump, the climb goes on to its tree."""
        is_peak, reaches = self._peaks(surface), np.full(len(tops), CLIMB_REACH)
        peaks = walks.climb(surface.smooth, tops, tops, reaches, self.spacing)
        apexes, moving = np.full(len(tops), walks.NOWHERE), np.arange(len(tops))
        for _ in range(MERGE_STEPS + 1):
            moving = moving[(peaks[moving] != walks.NOWHERE) & is_peak.take(peaks[moving])]
            highest = _highest_around(surface, peaks[moving])
            apexes[moving[is_apex[highest]]] = highest[is_apex[highest]]
            moving = moving[~is_apex[highest]]
            parents = self._parents(surface, is_peak, peaks[moving])
            peaks[moving] = walks.climb(surface.smooth, parents, tops[moving], reaches, self.spacing)
        return apexes

    def _peaks(self, surface: Surface) -> np.ndarray:
        return find_peaks(surface.smooth) & (surface.heights >= min(GAP_HEIGHT, self.min_height))

    def _parents(self, surface: Surface, is_peak: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """For each peak, the nearest higher one that no valley parts it from, or else itself."""
        heights, (rows, cols, distances, _) = (
            surface.heights.take(peaks).astype(float),
            disk(WIDEST, self.spacing),
        )
        z, width, parents = surface.smooth.ravel(), is_peak.shape[1], peaks.copy()
        reaches = np.minimum(BUMP_REACH[0] + BUMP_REACH[1] * heights, WIDEST)
        is_cut = np.isnan(z.take(_with_neighbours(peaks, width))).any(axis=1)
        depths = (VALLEY[0] + VALLEY[1] * heights) * np.where(is_cut, CUT_CROWN, 1.0)
        counts = np.searchsorted(distances, reaches * SLACK, side="right")
        around = rows * width + cols, rows, cols, distances
        _merge_bumps(z, is_peak.ravel(), width, (counts, reaches, depths), around, parents)
        return parents


def _with_neighbours(cells: np.ndarray, width: int) -> np.ndarray:
    """Nine columns: the cells, and their neighbours."""
    return np.add.outer(cells, np.dot([(0, 0), *walks.NEIGHBOURS], (width, 1)))


def _highest_around(surface: Surface, cells: np.ndarray) -> np.ndarray:
    """Of each cell and its neighbours, the highest that has a height."""
    around = _with_neighbours(cells, surface.chm.shape[1])
    z = np.where(np.isnan(surface.chm.take(around)), -np.inf, surface.cells.take(around))
    return around[np.arange(len(cells)), z.argmax(axis=1)]


@inner
def _merge_bumps(
    z: np.ndarray,
    is_peak: np.ndarray,
    width: int,
    rules: tuple[np.ndarray, ...],
    around: tuple[np.ndarray, ...],
    peaks: np.ndarray,
) -> None:
    """Replaces each peak that is a bump with its parent."""
    (counts, reaches, depths), (offsets, rows, cols, distances) = rules, around
    for index in range(len(peaks)):
        peak = peaks[index]
        for k in range(np.uint64(1), np.uint64(counts[index])):
            other = peak + offsets[k]
            if np.uint64(other) >= np.uint64(len(z)) or not is_peak[np.uint64(other)]:
                continue
            if is_higher(z[other], other, z[peak], peak) and 0 <= peak % width + cols[k] < width:
                depth = depths[index] * (1 - distances[k] / reaches[index])
                steps, rise = max(abs(rows[k]), abs(cols[k])), z[other] - z[peak]
                for step in range(1, steps):
                    share = step / steps
                    cell = peak + int(np.rint(share * rows[k])) * width + int(np.rint(share * cols[k]))
                    if not share * rise - (z[cell] - z[peak]) < depth:  # a valley, or a gap
                        break
                else:
                    peaks[index] = other
                    break
