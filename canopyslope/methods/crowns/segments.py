"""Crowns as Duan et al. (2015) take them from an orthophoto: a median filter, then region merging.

Two neighbours merge if each is the other's best, and if that adds less than SCALE² of heterogeneity (Baatz and
Schäpe 2000). For a segment of n cells, with a border l long in a box of perimeter b, and deviations σ of its bands:

    (1 − SHAPE)·n·Σσ + SHAPE·(COMPACTNESS·l·√n + (1 − COMPACTNESS)·n·l/b)
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.cells.colours import unpack
from canopyslope.methods.cells.disk import cells_within
from canopyslope.methods.crowns.delineator import Delineator, View
from canopyslope.methods.crowns.growth import CROWN_REACH, NO_CROWN, claim_cells, trimmed
from canopyslope.methods.kernel import kernel
from canopyslope.methods.surface import GAP_HEIGHT, Surface, envelope
from canopyslope.methods.treetops.pairing import Treetops
from canopyslope.methods.treetops.window import Detector

PIXEL, MEDIAN_REACH = 0.2, 0.7  # m; the paper's pixel, and half of its 7 × 7 window
SCALE, SHAPE, COMPACTNESS = 12.0, 0.7, 0.75  # the middles of the paper's ranges
BLOCK = 20.0  # m; merging has no finite reach, so it stops at the lines of a fixed grid

# Of each segment: its cells, the length of its border, its box, and the sums and squares of its three bands.
_CELLS, _BORDER, _TOP, _BOTTOM, _LEFT, _RIGHT, _SUMS, _SQUARES, _FACTS = 0, 1, 2, 3, 4, 5, 6, 9, 12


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
                found = merge_regions(np.ascontiguousarray(bands[:, *part]), scale)
                segments[part] = np.where(found < 0, -1, found + number * side**2)
        return replace(self, segments=segments)

    def delineate(
        self, surface: Surface, treetops: Treetops, detector: Detector
    ) -> tuple[Treetops, np.ndarray]:
        """A segment goes, whole, to the tree that claims most of it."""
        assert self.segments is not None
        apexes = treetops.apexes
        claimed = claim_cells(surface, apexes, detector.spacing)
        seen = (self.segments >= 0) & (claimed != NO_CROWN)
        pairs, votes = np.unique(self.segments[seen] * len(apexes) + claimed[seen], return_counts=True)
        segments, trees = np.divmod(pairs[np.argsort(-votes, kind="stable")], max(len(apexes), 1))
        segments, winners = np.unique(segments, return_index=True)
        claimed[seen] = trees[winners][np.searchsorted(segments, self.segments[seen])]
        # A tree that won not even the segment of its own apex is part of the one that did.
        kept = claimed.take(apexes) == np.arange(len(apexes))
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, NO_CROWN), NO_CROWN).astype(np.int32)
        outer = envelope(surface, detector.spacing)
        return treetops.without(apexes[~kept]), trimmed(numbers[claimed], outer, surface, apexes[kept])


@kernel
def median_filter(band: np.ndarray, wanted: np.ndarray, high: int, wide: int) -> np.ndarray:
    """The median of the valid cells in a box of these half-sides, for whole values of 0 to 255."""
    rows, cols = band.shape
    medians, counts = np.full((rows, cols), np.nan, np.float32), np.zeros(256, np.int32)
    for row in range(rows):
        counts[:] = 0
        total = median = below = 0
        for col in range(-wide, cols):
            for edge, change in ((col + wide, 1), (col - wide - 1, -1)):
                for near in range(max(row - high, 0), min(row + high + 1, rows) if 0 <= edge < cols else 0):
                    if not np.isnan(band[near, edge]):
                        value = int(band[near, edge])
                        counts[value] += change
                        total, below = total + change, below + change * (value < median)
            if col >= 0 and wanted[row, col]:
                while below > total // 2:
                    median -= 1
                    below -= counts[median]
                while below + counts[median] <= total // 2:
                    below += counts[median]
                    median += 1
                medians[row, col] = median
    return medians


@kernel
def _heterogeneity(facts: np.ndarray) -> float:
    n, border, colour = facts[_CELLS], facts[_BORDER], 0.0
    for band in range(3):
        colour += np.sqrt(max(n * facts[_SQUARES + band] - facts[_SUMS + band] ** 2, 0.0))
    box = 2 * (facts[_BOTTOM] - facts[_TOP] + facts[_RIGHT] - facts[_LEFT])
    form = COMPACTNESS * border * np.sqrt(n) + (1 - COMPACTNESS) * n * border / box
    return (1 - SHAPE) * colour + SHAPE * form


@kernel
def _join(one: np.ndarray, other: np.ndarray, shared: float, joined: np.ndarray) -> None:
    for fact in range(_FACTS):
        if fact in (_TOP, _LEFT):
            joined[fact] = min(one[fact], other[fact])
        elif fact in (_BOTTOM, _RIGHT):
            joined[fact] = max(one[fact], other[fact])
        else:
            joined[fact] = one[fact] + other[fact]
    joined[_BORDER] -= 2 * shared


@kernel
def merge_regions(bands: np.ndarray, scale: float) -> np.ndarray:
    """For each cell, the first cell of its segment; −1 where the bands are missing."""
    _, rows, cols = bands.shape
    size = rows * cols
    segments, facts, own = np.full(size, -1), np.zeros((size, _FACTS)), np.zeros(size)
    # Each segment's cells are a chain.
    following, last = np.full(size, -1), np.arange(size)
    for cell in range(size):
        row, col = divmod(cell, cols)
        if not np.isnan(bands[0, row, col]):
            segments[cell] = cell
            for fact, value in enumerate((1, 4, row, row + 1, col, col + 1)):
                facts[cell, fact] = value
            for band in range(3):
                facts[cell, _SUMS + band] = bands[band, row, col]
                facts[cell, _SQUARES + band] = bands[band, row, col] ** 2
            own[cell] = _heterogeneity(facts[cell])

    shared, neighbours, joined = np.zeros(size), np.empty(size, np.int64), np.empty(_FACTS)
    best, best_border, merged = np.full(size, -1), np.zeros(size), True
    while merged:
        for segment in range(size):
            if segments[segment] != segment:
                continue
            cell, count, least = segment, 0, scale**2
            while cell >= 0:
                row, col = divmod(cell, cols)
                for r, c in ((row - 1, col), (row, col - 1), (row, col + 1), (row + 1, col)):
                    other = segments[r * cols + c] if 0 <= r < rows and 0 <= c < cols else -1
                    if other >= 0 and other != segment:
                        neighbours[count] = other
                        count += shared[other] == 0
                        shared[other] += 1
                cell = following[cell]
            best[segment] = -1
            for other in neighbours[:count]:
                _join(facts[segment], facts[other], shared[other], joined)
                cost = _heterogeneity(joined) - (own[segment] + own[other])
                if cost < least or (cost == least and other < best[segment]):
                    least, best[segment], best_border[segment] = cost, other, shared[other]
                shared[other] = 0
        # Two segments merge if each is the other's best.
        merged = False
        for segment in range(size):
            other = best[segment]
            if segments[segment] == segment and other > segment and best[other] == segment:
                _join(facts[segment], facts[other], best_border[segment], facts[segment])
                own[segment], merged = _heterogeneity(facts[segment]), True
                following[last[segment]], last[segment] = other, last[other]
                while other >= 0:
                    segments[other], other = segment, following[other]
    return segments.reshape(rows, cols)
