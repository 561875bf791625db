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

import numpy as np

from canopyslope.methods.cells.rays import facing, rays, stride
from canopyslope.methods.kernel import Spacing, inner
from canopyslope.methods.surface import GAP_HEIGHT, Surface, envelope

# Each is metres, and metres more for each metre of the tree's height.
WIDEST_CROWN = (5.0, 0.2)  # its radius
CROWN_DEPTH = (1.8, 0.25)  # what lies deeper below the apex does not show as crown from above
CROWN_REACH = 15.0  # m; the widest radius of all
RISE = np.float32(2.2)  # a metre of rise on the way from the apex counts as this many metres of distance
AVERTED = np.float32(1.6)  # the way counts this much more, for each unit of cosine that a cell turns away
LOWER_HALF = np.float32(2.0)
TILT = np.float32(0.5)  # of a cell's drop in the ground, which counts as depth: crowns overhang downhill

NO_CROWN = -1
_UNCLAIMED = 0x7F800000_FFFFFFFF  # an infinite float32 cost, and NO_CROWN


def grow_crowns(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """For each cell, the index in `apexes` of its crown, or NO_CROWN."""
    return trimmed(claim_cells(surface, apexes, spacing), envelope(surface, spacing), surface, apexes)


def claim_cells(surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
    """Step 1: for each cell, the index of the cheapest apex, or NO_CROWN."""
    ray, radii = rays(CROWN_REACH, spacing), WIDEST_CROWN[0] + WIDEST_CROWN[1] * surface.chm.take(apexes)
    canopy = np.where(surface.heights >= GAP_HEIGHT, surface.smooth, np.float32(np.nan))
    canopy[:, : stride(spacing)] = canopy[:, -stride(spacing) :] = np.nan  # no ray goes on in the next row
    claims = np.full(canopy.size, _UNCLAIMED, np.uint64)
    tops, counts = surface.smooth.take(apexes), np.searchsorted(ray.distances, radii, side="right")
    _claim(
        (canopy.ravel(), facing(surface.smooth, spacing).ravel()),
        (apexes, tops, tops - _depths(surface, apexes) / 2, counts),
        (ray.rows * canopy.shape[1] + ray.cols, ray.before, ray.distances, ray.inward_south, ray.inward_east),
        np.zeros((len(ray.rows), 2), np.float32),
        claims,
    )
    return claims.astype(np.int32).reshape(canopy.shape)


def trimmed(claimed: np.ndarray, outer: np.ndarray, surface: Surface, apexes: np.ndarray) -> np.ndarray:
    """Steps 2 and 3, with the elevations of `outer`."""
    z, cols, closed = outer.ravel(), claimed.shape[1], np.isnan(outer)
    pending, crowns = claimed.copy(), np.full(z.size, NO_CROWN, np.int32)
    pending[[0, -1]] = pending[:, [0, -1]] = pending.flat[apexes] = NO_CROWN
    closed[[0, -1]] = closed[:, [0, -1]] = True
    depths, queue = _depths(surface, apexes), np.empty(z.size, np.uint32)
    _spread(pending.ravel(), z, surface.dtm.ravel(), apexes, depths, cols, queue, crowns)
    # The first cell of a hole has one crown to its north and to its west.
    north, west, here = crowns[1:-cols], crowns[cols:-1], crowns[cols + 1 :]
    corners = np.flatnonzero((here == NO_CROWN) & (north == west) & (west != NO_CROWN)) + cols + 1
    _fill_holes(corners, closed.ravel().astype(np.int32), cols, queue, crowns)
    return crowns.reshape(claimed.shape)


def _depths(surface: Surface, apexes: np.ndarray) -> np.ndarray:
    return CROWN_DEPTH[0] + CROWN_DEPTH[1] * surface.chm.take(apexes)


@inner
def _claim(
    layers: tuple[np.ndarray, ...],
    trees: tuple[np.ndarray, ...],
    ray: tuple[np.ndarray, ...],
    ways: np.ndarray,
    claims: np.ndarray,
) -> None:
    """A claim has its cost in the high bits and its tree in the low ones, so the least claim wins."""
    (canopy, uphill), (apexes, tops, middles, counts) = layers, trees
    offsets, before, distances, south, east = ray
    one, last_cell = np.float32(1), np.uint64(len(canopy) - 1)
    for tree in range(len(apexes)):
        apex, middle, ways[0, 0] = apexes[tree], middles[tree], tops[tree]
        claims[apex] = tree
        for k in range(np.uint64(1), np.uint64(counts[tree])):
            cell = min(np.uint64(apex + offsets[k]), last_cell)
            step = canopy[cell] - ways[before[k], 0]
            rise = ways[before[k], 1] + (step + abs(step)) * np.float32(0.5)  # missing beyond a gap
            ways[k, 0], ways[k, 1] = canopy[cell], rise
            cosine = uphill[cell + cell] * south[k] + uphill[cell + cell + np.uint64(1)] * east[k]
            cost = (distances[k] + RISE * rise) * (one + AVERTED * (one - cosine))
            cost = np.float32(cost * (LOWER_HALF if canopy[cell] <= middle else one))
            claim = np.uint64(cost.view(np.uint32)) << np.uint64(32) | np.uint64(tree)
            claims[cell] = min(claims[cell], claim)


@inner
def _spread(
    pending: np.ndarray,
    z: np.ndarray,
    dtm: np.ndarray,
    apexes: np.ndarray,
    depths: np.ndarray,
    cols: int,
    queue: np.ndarray,
    crowns: np.ndarray,
) -> None:
    """Floods each crown from its apex, over the cells that it claimed and that are not too deep."""
    for tree in range(len(apexes)):
        top, ground = z[apexes[tree]], dtm[apexes[tree]]
        queue[0], done, found = apexes[tree], 0, 1
        while done < found:
            cell, done = queue[np.uint64(done)], done + 1
            if done > 1 and top - z[cell] + TILT * (ground - dtm[cell]) >= depths[tree]:
                continue
            crowns[cell] = tree
            for step in (-cols, -1, 1, cols):  # without branches, which the processor would guess wrong
                other = queue[np.uint64(found)] = np.uint64(cell + step)
                is_own = pending[other] == tree
                pending[other] |= -np.int32(is_own)
                found += is_own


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
