"""Crowns: which apex each cell looks most like a part of, in one piece and without holes; and their measures."""

from __future__ import annotations

import numpy as np

from canopyslope.methods.cells.rays import Rays, facing, place_rays, rays
from canopyslope.methods.kernel import Spacing, kernel
from canopyslope.methods.surface import GAP_HEIGHT, Surface

# Each is metres, and metres more for each metre of the tree's height.
WIDEST_CROWN = (5.0, 0.2)  # its radius
CROWN_DEPTH = (1.8, 0.25)  # what lies deeper below the apex does not show as crown from above

NO_CROWN = -1
RISE = np.float32(2.2)  # a metre of rise on the way from the apex counts as this many metres of distance
AVERTED = np.float32(1.6)  # the way counts this much more, for each unit of cosine that a cell turns away
TILT = np.float32(0.25)  # of a cell's drop in the ground, which counts as depth: crowns overhang downhill
_OUT_OR_IN = np.array([np.nan, 0], np.float32)

CROWN_REACH = 15.0  # m; no tree has a claim farther from its apex


def grow_crowns(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """The number of the apex whose crown each cell is part of."""
    return trimmed(claim_cells(surface, apexes, spacing), surface, apexes)


def claim_cells(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    heights, around = surface.chm.take(apexes), rays(CROWN_REACH, spacing)
    counts = np.searchsorted(around.distances, WIDEST_CROWN[0] + WIDEST_CROWN[1] * heights, side="right")
    uphill, canopy = facing(surface.smooth, spacing), surface.heights >= GAP_HEIGHT
    return nearest_apexes(surface.smooth, uphill, canopy, apexes, counts, around)


def trimmed(claimed: np.ndarray, surface: Surface, apexes: np.ndarray) -> np.ndarray:
    depths = CROWN_DEPTH[0] + CROWN_DEPTH[1] * surface.chm.take(apexes)
    return trim_crowns(claimed, surface.filled, surface.dtm, apexes, depths)


@kernel
def nearest_apexes(
    smooth: np.ndarray,
    uphill: np.ndarray,
    canopy: np.ndarray,
    apexes: np.ndarray,
    counts: np.ndarray,
    rays: Rays,
) -> np.ndarray:
    """The number of the apex with the cheapest straight way to each cell. Each takes its `count` of the rays."""
    z, is_canopy, size = smooth.ravel(), canopy.ravel(), len(rays.rows)
    numbers, cheapest = np.full(len(z), NO_CROWN, np.int32), np.full(len(z), np.inf, np.float32)
    cells, work, one = np.empty(size, np.uint32), np.zeros((3, size), np.float32), np.float32(1)
    # Of each cell of the rays. The rise so far is missing once the ray has left the canopy.
    level, climbed, turn = work[0], work[1], work[2]
    for number, apex in enumerate(apexes):
        count = counts[number]
        place_rays(apex, smooth.shape, rays, cells[:count])
        for k in range(count):
            cell = cells[k]
            level[k] = z[cell] + _OUT_OR_IN[np.uint8(is_canopy[cell] & (cell > 0))]
            turn[k] = one - (uphill[cell, 0] * rays.inward_south[k] + uphill[cell, 1] * rays.inward_east[k])
        level[0], numbers[apex], cheapest[apex] = z[apex], number, 0
        for k in range(1, count):
            before, cell = rays.before[k], cells[k]
            step = level[k] - level[before]
            climbed[k] = climbed[before] + (step + abs(step)) * np.float32(0.5)
            cost = (rays.distances[k] + RISE * climbed[k]) * (one + AVERTED * turn[k])
            least, owner = cheapest[cell], numbers[cell]
            numbers[cell] = owner + np.int32(cost < least) * (
                np.int32(number) - owner
            )  # a branch would be a guess
            cheapest[cell] = cost if cost < least else least
    return numbers.reshape(smooth.shape)


@kernel
def trim_crowns(
    claimed: np.ndarray, surface: np.ndarray, dtm: np.ndarray, apexes: np.ndarray, depths: np.ndarray
) -> np.ndarray:
    """Of the cells that each apex claimed, those above its crown's base that hang together, holes and all."""
    (rows, cols), claims, z, ground = claimed.shape, claimed.ravel(), surface.ravel(), dtm.ravel()
    crowns, tops = np.full(len(z), NO_CROWN, np.int32), np.zeros((len(apexes) + 1, 3), np.float32)
    for number, apex in enumerate(apexes):
        tops[number + 1, 0], tops[number + 1, 1], tops[number + 1, 2] = z[apex], ground[apex], depths[number]
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            cell = np.uint64(row * cols + col)
            own = np.uint32(claims[cell] + 1)
            depth = tops[own, 0] - z[cell] + TILT * (tops[own, 1] - ground[cell])
            crowns[cell] = own * (not depth >= tops[own, 2]) - 1
    for number, apex in enumerate(apexes):
        crowns[apex] = number

    patches, count = _patches(crowns, cols)
    owners = np.full(count, NO_CROWN, np.int32)
    for number, apex in enumerate(apexes):
        owners[patches[apex]] = number
    for place, patch in enumerate(patches):
        crowns[place] = owners[patch]
    _fill_holes(crowns, z, cols)
    return crowns.reshape(rows, cols)


@kernel
def _fill_holes(crowns: np.ndarray, z: np.ndarray, cols: int) -> None:
    """A patch of no crown goes to the crown that alone surrounds it, unless it has missing cells."""
    patches, count = _patches(crowns, cols)
    # The lowest and the highest number around each patch.
    low, high = np.full(count, len(z), np.int32), np.full(count, NO_CROWN, np.int32)
    for cell in range(cols, len(z) - cols):
        if crowns[cell] == NO_CROWN:
            patch = patches[cell]
            least, most = NO_CROWN if np.isnan(z[cell]) else low[patch], high[patch]
            for step in (-cols, -1, 1, cols):
                other = crowns[np.uint64(cell + step)]
                least, most = min(least, np.uint32(other)), max(most, other)
            low[patch], high[patch] = least, most
    low[patches[0]] = NO_CROWN  # the outermost ring is one patch
    for cell in range(len(z)):
        patch = patches[cell]
        crowns[cell] = max(crowns[cell], high[patch] if low[patch] == high[patch] else NO_CROWN)


@kernel
def _patches(labels: np.ndarray, cols: int) -> tuple[np.ndarray, int]:
    """A number, below the count, for each patch of equal cells that share sides. It joins the runs of the rows."""
    runs, parents = np.zeros(len(labels), np.uint32), np.arange(len(labels), dtype=np.uint32)
    joins, run, found = np.empty(len(labels), np.uint32), 0, 0
    for cell in range(1, len(labels)):
        run += labels[cell] != labels[cell - 1]
        runs[cell] = run
    for above in range(len(labels) - cols):
        below = np.uint64(above + cols)
        joins[found] = above
        is_new = (runs[below] != runs[below - np.uint64(1)]) | (runs[above] != runs[above - 1])
        found += is_new & (labels[below] == labels[above])
    for above in joins[:found]:
        one, other = runs[above], runs[above + np.uint32(cols)]
        while parents[one] != one:
            parents[one] = parents[parents[one]]
            one = parents[one]
        while parents[other] != other:
            other = parents[other]
        parents[max(one, other)] = min(one, other)
    for each in range(run + 1):
        parents[each] = parents[parents[each]]
    for cell in range(len(labels)):
        runs[cell] = parents[runs[cell]]
    return runs, run + 1
