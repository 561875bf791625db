"""Treetops on a DSM or a CHM: by a moving window, or by morphology."""

import math

import numpy as np

from canopyslope.kernels import Spacing, walks
from canopyslope.kernels.disk import disk
from canopyslope.kernels.focal import focal_maximum, varying_maximum
from canopyslope.kernels.treetops import find_peaks, highest_in_window, window_has_gap
from canopyslope.settings import Settings

PATCH_REACH = 5.0  # m; how far from a peak the morphological reconstruction is followed
WALL = 3.0  # m; a rise above a peak, in a single step, that only another crown makes
BUMP_DEPTH = 0.04  # of the height; a peak that stands less above its saddle may be a bump on another crown
NO_SEEDS = np.empty((0, 0), np.float32)


def fusion_radius(heights: np.ndarray) -> np.ndarray:
    """Half the crown width that FUSION expects of a tree."""
    return (2.51503 + 0.009 * heights**2) / 2


class Detector:
    """Finds the tops of a surface, as flat indices from north to south and west to east."""

    def __init__(self, settings: Settings, spacing: Spacing) -> None:
        self.rule, self.spacing, self.min_height = settings.window, spacing, settings.min_height
        self.morphological = settings.detector == "morphological"
        self.holds_neighbours = self.rule.follows_height or self.morphological
        self.narrowest = math.hypot(*spacing) if self.holds_neighbours else self.rule.base
        self.widest = max(self.rule.widest, self.narrowest)

    @property
    def reach(self) -> float:
        """How far away a cell can change the verdict on a top, or on a bump."""
        return 2 * self.widest + PATCH_REACH if self.morphological else self.widest

    def radii(self, heights: np.ndarray) -> np.ndarray:
        return np.clip(self.rule.base + self.rule.growth * heights.astype(float), self.narrowest, self.widest)

    def tops(self, surface: np.ndarray, chm: np.ndarray) -> np.ndarray:
        if self.narrowest >= math.hypot(*self.spacing):
            cells = np.flatnonzero(find_peaks(surface))
        else:  # any cell may be a top, but none of the outermost ring, whose neighbours kernels cannot read
            cells = np.flatnonzero(np.pad(~np.isnan(surface[1:-1, 1:-1]), 1))
        cells = cells[chm.take(cells) >= self.min_height]
        if self.morphological:
            return cells[self._leads_its_patch(surface, cells)]
        window = disk(self.widest, self.spacing)
        cells = cells[highest_in_window(surface, cells, self.radii(chm.take(cells)), window)]
        return cells[self.summits(surface, cells, chm) == cells] if self.rule.merges_bumps else cells

    def summits(self, surface: np.ndarray, peaks: np.ndarray, chm: np.ndarray) -> np.ndarray:
        """Each peak itself or, if it is a mere bump, the higher peak close by across its shallow saddle."""
        heights = chm.take(peaks).astype(float)
        reaches = self.radii(heights)
        if self.rule.merges_bumps:
            reaches = np.clip(fusion_radius(heights), reaches, self.widest)
        across = walks.higher_ground(
            surface, peaks, reaches, BUMP_DEPTH * heights, WALL, NO_SEEDS, self.spacing
        )
        higher = walks.climb(surface, across, peaks, reaches, self.spacing)
        return np.where(higher == walks.NOWHERE, peaks, higher)

    def maximum(self, surface: np.ndarray, chm: np.ndarray) -> np.ndarray:
        """The highest cell in each cell's window."""
        window = disk(self.widest, self.spacing)
        if self.rule.follows_height:
            return varying_maximum(surface, self.radii(chm), window)
        return focal_maximum(surface, window.half_widths)

    def sees_gap(self, cells: np.ndarray, chm: np.ndarray) -> np.ndarray:
        return window_has_gap(chm, cells, self.radii(chm.take(cells)), disk(self.widest, self.spacing))

    def opening(self, surface: np.ndarray) -> np.ndarray:
        """The surface without what is narrower than the disk."""
        half_widths = disk(self.widest, self.spacing).half_widths
        return focal_maximum(-focal_maximum(-surface, half_widths), half_widths)

    def _leads_its_patch(self, surface: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """Khosravipour et al. (2015): open, reconstruct, subtract, and take each patch's highest cell.

        Reconstruction fills the surface around a peak up to a level, and the patch is the island above it. So
        it is enough to flood each peak down to that level, and see whether a higher cell turns up.
        """
        opened = self.opening(surface)
        reaches, depths = np.full(len(peaks), PATCH_REACH), np.full(len(peaks), np.inf)
        higher = walks.higher_ground(surface, peaks, reaches, depths, np.inf, opened, self.spacing)
        return higher == walks.NOWHERE
