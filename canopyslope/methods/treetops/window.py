"""Treetops as the highest cells in a moving window (Alexander et al. 2018). Other detectors build on this one.

A top has a CHM of at least `min_height`, and no higher cell within its window's radius.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from canopyslope.methods.cells.disk import SLACK, Disk, disk
from canopyslope.methods.cells.focal import focal_maximum, varying_maximum
from canopyslope.methods.kernel import Spacing, inner, kernel
from canopyslope.methods.surface import Surface
from canopyslope.methods.treetops import walks
from canopyslope.methods.treetops.peaks import find_peaks, is_higher

CLIMB_REACH = 10.0  # m; from a CHM top to its apex, and on the way there
WALL = 3.0  # m; a rise above a peak, in a single step, that only another crown makes
BUMP_DEPTH = 0.04  # of the height; a peak that stands less above its saddle may be a bump on another crown


@dataclass(frozen=True)
class Detector:
    """The window's radius is `base + growth·h` around a cell of height h, within `narrowest` and `widest`.

    Cells are flat indices, from north to south and west to east.
    """

    base: float
    growth: float
    narrowest: float
    widest: float
    min_height: float
    spacing: Spacing
    #: A pair whose CHM top is lower than its apex counts, as in the paper.
    pairs_lower_tops: ClassVar[bool] = True
    #: Whether `tops` looks at the mended surfaces.
    smooths: ClassVar[bool] = False

    @property
    def reach(self) -> float:
        """How far away a cell can decide whether another is a top, or a bump."""
        return self.widest

    @property
    def pairing_reach(self) -> float:
        """How far away a cell can change a tree: by changing a rival top, or where that top climbs to."""
        return CLIMB_REACH + max(CLIMB_REACH, self.reach)

    @property
    def apex_reach(self) -> float:
        """How far away a cell can decide whether there is an apex, to which a CHM top may have climbed."""
        return self.pairing_reach

    @property
    def window(self) -> Disk:
        return disk(self.widest, self.spacing)

    def radii(self, heights: np.ndarray) -> np.ndarray:
        return np.clip(self.base + self.growth * heights.astype(float), self.narrowest, self.widest)

    def tops(self, surface: Surface) -> np.ndarray:
        cells = self._candidates(surface.cells, surface.chm)
        return cells[
            _highest_in_window(surface.cells, cells, self.radii(surface.chm.take(cells)), self.window)
        ]

    def climb(self, surface: Surface, tops: np.ndarray, is_apex: np.ndarray) -> np.ndarray:
        """The peak of the DSM that each CHM top belongs to, or NOWHERE."""
        return walks.climb(surface.cells, tops, tops, np.full(len(tops), CLIMB_REACH), self.spacing)

    def summits(self, surface: np.ndarray, peaks: np.ndarray, chm: np.ndarray) -> np.ndarray:
        """Each peak itself or, if it is a mere bump, the higher peak close by across its shallow saddle."""
        heights = chm.take(peaks).astype(float)
        reaches, depths = self.radii(heights), BUMP_DEPTH * heights
        across = walks.higher_ground(surface, peaks, reaches, depths, WALL, walks.NO_SEEDS, self.spacing)
        higher = walks.climb(surface, across, peaks, reaches, self.spacing)
        return np.where(higher == walks.NOWHERE, peaks, higher)

    def maximum(self, surface: np.ndarray, chm: np.ndarray) -> np.ndarray:
        """The highest cell in each cell's window."""
        if self.narrowest < self.widest:
            return varying_maximum(surface, self.radii(chm), self.window)
        return focal_maximum(surface, self.window.half_widths)

    def sees_gap(self, cells: np.ndarray, chm: np.ndarray) -> np.ndarray:
        """For each cell, whether any in its window is missing."""
        (rows, cols, distances, _), has_gap = self.window, np.zeros(len(cells), bool)
        counts = np.searchsorted(distances, self.radii(chm.take(cells)) * SLACK, side="right")
        _find_gaps(chm, cells, counts, rows, cols, has_gap)
        return has_gap

    def tree_slope(self, at_apex: np.ndarray, in_crown: Callable[[], np.ndarray]) -> np.ndarray:
        """The θ of each tree."""
        return at_apex

    def texture(self, chm: np.ndarray) -> np.ndarray | None:
        """The fine relief of the CHM, for a detector that excuses displacements shorter than its range."""
        return None

    def _candidates(self, surface: np.ndarray, chm: np.ndarray) -> np.ndarray:
        if self.narrowest >= math.hypot(*self.spacing):
            cells = np.flatnonzero(find_peaks(surface))
        else:  # any cell may be a top, but none of the outermost ring, whose neighbours kernels cannot read
            cells = np.flatnonzero(np.pad(~np.isnan(surface[1:-1, 1:-1]), 1))
        return cells[chm.take(cells) >= self.min_height]


@kernel
def _highest_in_window(surface: np.ndarray, cells: np.ndarray, radii: np.ndarray, widest: Disk) -> np.ndarray:
    """For each cell, whether none within its radius is higher. The nearest are the likeliest to be."""
    cols, z = surface.shape[1], surface.ravel()
    offsets = widest.rows * cols + widest.cols
    highest = np.ones(len(cells), np.bool_)
    for index, cell in enumerate(cells):
        top, radius = z[cell], radii[index] * SLACK
        for k in range(1, len(offsets)):
            if widest.distances[k] > radius:
                break
            other = cell + offsets[k]
            # Nearly every cell is lower, so the dearer tests come last.
            rival = np.uint64(other) < np.uint64(len(z)) and z[np.uint64(other)] >= top
            if rival and 0 <= cell % cols + widest.cols[k] < cols and is_higher(z[other], other, top, cell):
                highest[index] = False
                break
    return highest


@inner
def _find_gaps(
    chm: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    down: np.ndarray,
    right: np.ndarray,
    has_gap: np.ndarray,
) -> None:
    rows, cols = chm.shape
    for index in range(len(cells)):
        row, col = cells[index] // cols, cells[index] % cols
        for k in range(counts[index]):
            r, c = row + down[k], col + right[k]
            if not (0 <= r < rows and 0 <= c < cols) or np.isnan(chm[r, c]):
                has_gap[index] = True
                break
