"""Crowns as Duan et al. (2015) take them from an orthophoto: a median filter, then region merging."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from canopyslope.canopy.crowns import Delineator, View, claim_cells, trimmed
from canopyslope.canopy.ownership import CROWN_REACH
from canopyslope.canopy.pairing import Stand
from canopyslope.canopy.surface import GAP_HEIGHT, Surface
from canopyslope.canopy.window import Detector
from canopyslope.coverage import Window
from canopyslope.kernels.crowns import NO_CROWN
from canopyslope.kernels.disk import cells_within
from canopyslope.kernels.merging import median_filter, merge_regions
from canopyslope.rasters.colours import unpack

PIXEL, MEDIAN_REACH = 0.2, 0.7  # m; the paper's pixel, and half of its 7 × 7 window
SCALE, SHAPE, COMPACTNESS = 12.0, 0.7, 0.75  # the middles of the paper's ranges
BLOCK = 20.0  # m; merging has no finite reach, so it stops at the lines of a fixed grid


@dataclass(frozen=True)
class SegmentedCrowns(Delineator):
    #: Of one patch: the number of each cell's segment, or −1.
    segments: np.ndarray | None = None
    crown_reach = CROWN_REACH + BLOCK

    def reach(self, detector: Detector) -> float:
        return super().reach(detector) + 3 * BLOCK

    def within(self, view: View) -> Delineator:
        if view.photo is None:
            return Delineator()
        canopy = (view.heights >= GAP_HEIGHT) & ~np.isnan(view.photo)
        reach = cells_within(MEDIAN_REACH, view.spacing)
        bands = np.array([median_filter(band, canopy, *reach) for band in unpack(view.photo)])
        # Heterogeneity is summed over cells, so larger ones reach the paper's limit with fewer.
        scale = SCALE * PIXEL / np.sqrt(view.spacing[0] * view.spacing[1])
        side, frame = max(int(BLOCK / max(view.spacing)), 1), view.frame
        segments = np.full(canopy.shape, -1)
        lined_up = Window(frame.top // side * side, frame.bottom, frame.left // side * side, frame.right)
        for number, block in enumerate(lined_up.tiles(side)):
            part = block.clipped_to(frame).relative_to(frame).slices
            if canopy[part].any():
                found = merge_regions(np.ascontiguousarray(bands[:, *part]), scale, SHAPE, COMPACTNESS)
                segments[part] = np.where(found < 0, -1, found + number * side**2)
        return replace(self, segments=segments)

    def delineate(self, surface: Surface, stand: Stand, detector: Detector) -> tuple[Stand, np.ndarray]:
        """A segment goes, whole, to the tree that claims most of it."""
        assert self.segments is not None
        apexes = stand.apexes
        claimed = claim_cells(surface, apexes, detector.spacing)
        seen = (self.segments >= 0) & (claimed != NO_CROWN)
        pairs, votes = np.unique(self.segments[seen] * len(apexes) + claimed[seen], return_counts=True)
        segments, trees = np.divmod(pairs[np.argsort(-votes, kind="stable")], max(len(apexes), 1))
        segments, winners = np.unique(segments, return_index=True)
        claimed[seen] = trees[winners][np.searchsorted(segments, self.segments[seen])]
        # A tree that won not even the segment of its own apex is part of the one that did.
        kept = claimed.take(apexes) == np.arange(len(apexes))
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, NO_CROWN), NO_CROWN).astype(np.int32)
        return stand.without(apexes[~kept]), trimmed(numbers[claimed], surface, apexes[kept])
