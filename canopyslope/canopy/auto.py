"""The default detector: a narrow window, after which the bumps on broad crowns are merged."""

import numpy as np

from canopyslope.canopy.window import CLIMB_REACH, Detector
from canopyslope.kernels import walks

MERGE_STEPS = 2


def fusion_radius(heights: np.ndarray) -> np.ndarray:
    """Half the crown width that FUSION expects of a tree."""
    return (2.51503 + 0.009 * heights**2) / 2


class AutoDetector(Detector):
    # So narrow a window finds the small trees beside a tall one, and their climb ends on its apex.
    pairs_lower_tops = False

    @property
    def pairing_reach(self) -> float:
        return 2 * CLIMB_REACH + self.reach

    def tops(self, surface: np.ndarray, chm: np.ndarray) -> np.ndarray:
        cells = super().tops(surface, chm)
        return cells[self.summits(surface, cells, chm) == cells]

    def climb(self, dsm: np.ndarray, chm: np.ndarray, tops: np.ndarray, is_apex: np.ndarray) -> np.ndarray:
        """A bump that was merged into a tree hands its climbers on to that tree."""
        peaks, moving = super().climb(dsm, chm, tops, is_apex), np.arange(len(tops))
        for _ in range(MERGE_STEPS):
            at = peaks[moving]
            moving = moving[(at != walks.NOWHERE) & ~is_apex[at] & ~np.isnan(chm.take(at))]
            summits = self.summits(dsm, peaks[moving], chm)
            moving, summits = moving[summits != peaks[moving]], summits[summits != peaks[moving]]
            reaches = np.full(len(moving), CLIMB_REACH)
            peaks[moving] = walks.climb(dsm, summits, tops[moving], reaches, self.spacing)
        return peaks

    def _bump_reaches(self, heights: np.ndarray) -> np.ndarray:
        return np.clip(fusion_radius(heights), self.radii(heights), self.widest)
