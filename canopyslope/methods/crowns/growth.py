"""Crowns grown from their apexes, each in one piece and without holes.

1. A cell of canopy goes to the apex with the cheapest straight way to it, through canopy and within WIDEST_CROWN:

       cost = (distance + RISE·rise) · (1 + AVERTED·(1 − cos φ))

   `rise` is the sum of the upward steps on the way, and φ the angle between the cell's uphill and the apex. The cost
   is LOWER_HALF times that for a cell over half of CROWN_DEPTH below the apex. On a slope, a tree would otherwise
   take cells from its downhill neighbour, only to drop them in step 2.
2. The crown keeps the cells for which (apex − cell) + TILT·(ground at apex − ground at cell) < CROWN_DEPTH,
   and which hang together with the apex. Cells are read from the surface's `envelope`, so that crowns are as
   wide in cells of any size up to 1 m.
3. A hole that one crown alone surrounds is filled, unless it has missing cells.

The rule is this package's own. docs/accuracy.md says which data chose its constants.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from canopyslope.methods.cells.disk import disk
from canopyslope.methods.kernel import Spacing, inner
from canopyslope.methods.surface import GAP_HEIGHT, Surface, envelope

# Each is metres, and metres more for each metre of the tree's height.
WIDEST_CROWN = (5.0, 0.2)  # its radius
CROWN_DEPTH = (1.8, 0.25)  # what lies deeper below the apex does not show as crown from above
CROWN_REACH = 15.0  # m; the widest radius of all
RISE = np.float32(2.2)  # a metre of rise on the way from the apex counts as this many metres of distance
AVERTED = np.float32(1.6)  # the way counts this much more, for each unit of cosine that a cell turns away
LEVEL = np.float32(0.5)  # a gradient this gentle says little of where its apex is, and halves cos φ
LOWER_HALF = np.float32(2.0)  # the way counts this many times, to the lower half of the crown's depth
TILT = np.float32(0.5)  # of a cell's drop in the ground, which counts as depth: crowns overhang downhill
STEP = 0.5  # m; along a way, unless cells are larger. Finer steps would add up the noise of a drone's DSM

NO_CROWN = -1
_UNCLAIMED = 0x7F800000_FFFFFFFF  # an infinite float32 cost, and NO_CROWN


class _Ways(NamedTuple):
    """The cells around an apex, nearest first. Each one's rise follows from that of the one before it."""

    offsets: np.ndarray
    before: np.ndarray
    distances: np.ndarray
    #: The unit vector to the apex.
    south: np.ndarray
    east: np.ndarray


def grow_crowns(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """For each cell, the index in `apexes` of its crown, or NO_CROWN."""
    return trimmed(claim_cells(surface, apexes, spacing), envelope(surface, spacing), surface, apexes)


def claim_cells(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """Step 1: for each cell, the index of the cheapest apex, or NO_CROWN."""
    smooth, cols = surface.smooth, surface.smooth.shape[1]
    stride = max(round(STEP / max(spacing)), 1)
    ways, tops = _ways(spacing, stride, cols), smooth.take(apexes)
    counts = np.searchsorted(
        ways.distances, WIDEST_CROWN[0] + WIDEST_CROWN[1] * surface.chm.take(apexes), "right"
    )
    layers, claims = np.empty((3, *smooth.shape), np.float32), np.empty(smooth.shape, np.uint64)
    layers[:, [0, -1]], claims[[0, -1]] = np.nan, _UNCLAIMED
    _claim(
        (smooth.ravel(), surface.heights.ravel(), *layers.reshape(3, -1), claims.ravel()),
        (cols, stride, np.float32(0.5 / spacing[0]), np.float32(0.5 / spacing[1])),
        (apexes, apexes + ways.offsets.max(), tops, tops - _depths(surface, apexes) / 2, counts),
        ways,
        np.zeros((5, len(ways.offsets)), np.float32),
    )
    return claims.astype(np.int32)


def trimmed(claimed: np.ndarray, outer: np.ndarray, surface: Surface, apexes: np.ndarray) -> np.ndarray:
    """Steps 2 and 3, with the elevations of `outer`."""
    cols, crowns, queue = claimed.shape[1], claimed.copy(), np.empty(claimed.size, np.uint32)
    crowns[[0, -1]] = crowns[:, [0, -1]] = crowns.flat[apexes] = NO_CROWN
    flat, limits = crowns.ravel(), (outer.take(apexes), surface.dtm.take(apexes), _depths(surface, apexes))
    if len(apexes):
        _spread(flat, outer.ravel(), surface.dtm.ravel(), apexes, limits, cols, queue)
    np.maximum(crowns, NO_CROWN, out=crowns)

    # The first cell of a hole has one crown to its north and to its west.
    north, west, here = flat[1:-cols], flat[cols:-1], flat[cols + 1 :]
    corners = np.flatnonzero((here == NO_CROWN) & (north == west) & (west != NO_CROWN)) + cols + 1
    closed = np.isnan(outer).astype(np.int32)
    closed[[0, -1]] = closed[:, [0, -1]] = 1
    _fill_holes(corners, closed.ravel(), cols, queue, flat)
    return crowns


def _depths(surface: Surface, apexes: np.ndarray) -> np.ndarray:
    return CROWN_DEPTH[0] + CROWN_DEPTH[1] * surface.chm.take(apexes)


@lru_cache(maxsize=8)
def _ways(spacing: Spacing, stride: int, width: int) -> _Ways:
    rows, cols, distances, _ = disk(CROWN_REACH, spacing)
    index = np.zeros((2 * rows.max() + 1, 2 * cols.max() + 1), np.uint32)
    index[rows, cols] = np.arange(len(rows))
    ring = np.maximum(np.maximum(abs(rows), abs(cols)), 1)
    share = np.maximum(ring - stride, 0) / ring
    before = index[np.rint(rows * share).astype(int), np.rint(cols * share).astype(int)]
    inward = -np.array([rows * spacing[0], cols * spacing[1]]) / np.maximum(distances, 1e-9)
    return _Ways(rows * width + cols, before, distances.astype(np.float32), *inward.astype(np.float32))


@inner
def _claim(
    layers: tuple[np.ndarray, ...],
    grid: tuple[int, int, np.float32, np.float32],
    trees: tuple[np.ndarray, ...],
    ways: _Ways,
    work: np.ndarray,
) -> None:
    """A claim has its cost in the high bits and its tree in the low ones, so the least claim wins.

    Each row is prepared just before the first tree that reaches it, which finds it in the processor's cache.
    """
    (smooth, heights, canopy, up_south, up_east, claims), (cols, stride, per_row, per_col) = layers, grid
    (apexes, farthest, tops, middles, counts), (offsets, before, distances, south, east) = trees, ways
    zero, one, nan, last_cell = np.float32(0), np.float32(1), np.float32(np.nan), np.uint64(len(canopy) - 1)
    levels, rises, facing_south, facing_east, costs = work[0], work[1], work[2], work[3], work[4]
    tree, width, beside = 0, np.uint64(cols), np.uint64(1)
    for start in range(cols, len(canopy) - cols, cols):
        for at in range(np.uint64(start), np.uint64(start + cols)):
            down = (smooth[at + width] - smooth[at - width]) * per_row
            across = (smooth[at + beside] - smooth[at - beside]) * per_col
            down, across = down if down == down else zero, across if across == across else zero
            scale = one / (np.sqrt(down * down + across * across) + LEVEL)
            up_south[at], up_east[at] = down * scale, across * scale
        for at in range(np.uint64(start), np.uint64(start + cols)):
            canopy[at] = smooth[at] + (zero if heights[at] >= GAP_HEIGHT else nan)
            claims[at] = _UNCLAIMED
        for col in range(stride):  # no way goes on in the next row
            canopy[start + col] = canopy[start + cols - 1 - col] = nan

        while tree < len(apexes) and min(farthest[tree], len(canopy) - cols - 1) < start + cols:
            apex, middle, count = apexes[tree], middles[tree], np.uint64(counts[tree])
            levels[0], claims[apex] = tops[tree], tree
            for k in range(np.uint64(1), count):
                cell = min(np.uint64(apex + offsets[k]), last_cell)
                step = canopy[cell] - levels[before[k]]
                rises[k] = rises[before[k]] + (step + abs(step)) * np.float32(0.5)  # missing beyond a gap
                levels[k], facing_south[k], facing_east[k] = canopy[cell], up_south[cell], up_east[cell]
            for k in range(count):  # apart, so that the compiler can take eight cells at a time
                cosine = facing_south[k] * south[k] + facing_east[k] * east[k]
                cost = (distances[k] + RISE * rises[k]) * (one + AVERTED * (one - cosine))
                costs[k] = cost * (LOWER_HALF if levels[k] <= middle else one)
            for k in range(np.uint64(1), count):
                cell = min(np.uint64(apex + offsets[k]), last_cell)
                claim = np.uint64(np.float32(costs[k]).view(np.uint32)) << np.uint64(32) | np.uint64(tree)
                claims[cell] = min(claims[cell], claim)
            tree += 1


@inner
def _spread(
    crowns: np.ndarray,
    z: np.ndarray,
    dtm: np.ndarray,
    apexes: np.ndarray,
    limits: tuple[np.ndarray, ...],
    cols: int,
    queue: np.ndarray,
) -> None:
    """Floods each crown from its apex. The cells that it may have wait for it as −2 − its number."""
    tops, grounds, depths = limits
    for cell in range(len(crowns)):
        owner = np.uint32(max(crowns[cell], 0))
        too_deep = tops[owner] - z[cell] + TILT * (grounds[owner] - dtm[cell]) >= depths[owner]
        crowns[cell] = (-2 - crowns[cell]) | -np.int32(too_deep)
    for tree in range(len(apexes)):
        queue[0], crowns[apexes[tree]], done, found = apexes[tree], tree, 0, 1
        while done < found:
            cell, done = queue[np.uint64(done)], done + 1
            for step in (-cols, -1, 1, cols):  # without branches, which the processor would guess wrong
                other = queue[np.uint64(found)] = np.uint64(cell + step)
                is_waiting = crowns[other] == -2 - tree
                crowns[other] += is_waiting * (2 * tree + 2)
                found += is_waiting


@inner
def _fill_holes(
    corners: np.ndarray, visits: np.ndarray, cols: int, queue: np.ndarray, crowns: np.ndarray
) -> None:
    """Floods from each corner until it meets another crown, or a cell that `visits` marks as part of no hole."""
    for index in range(len(corners)):
        corner, visit = corners[index], index + 2
        tree, is_hole = crowns[corner - 1], visits[corner] == 0
        queue[0], visits[corner], done, found = corner, visit, 0, 1
        while is_hole and done < found:
            for step in (-cols, -1, 1, cols):
                other = queue[done] + step
                if crowns[other] == NO_CROWN and visits[other] == 0:
                    queue[found], visits[other], found = other, visit, found + 1
                elif crowns[other] != tree and visits[other] != visit:
                    is_hole = False
            done += 1
        for k in range(found * is_hole):
            crowns[queue[k]] = tree
