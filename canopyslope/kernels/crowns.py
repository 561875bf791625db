"""Crowns: which apex each cell looks most like a part of, in one piece and without holes; and their measures."""

import numpy as np

from canopyslope.kernels import kernel
from canopyslope.kernels.rays import Rays
from canopyslope.kernels.walks import NEIGHBOURS

NO_CROWN = -1
RISE = np.float32(2.2)  # a metre of rise on the way from the apex counts as this many metres of distance
AVERTED = np.float32(1.6)  # the way counts this much more, for each unit of cosine that a cell turns away
TILT = np.float32(0.25)  # of a cell's drop in the ground, which counts as depth: crowns overhang downhill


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
    (rows, cols), z, is_canopy = smooth.shape, smooth.ravel(), canopy.ravel()
    numbers, cheapest = np.full(len(z), NO_CROWN, np.int32), np.full(len(z), np.inf, np.float32)
    # Of each cell of the rays: its elevation, missing once the ray has left the canopy, and the rise so far.
    level, climbed = np.empty(len(rays.rows), np.float32), np.zeros(len(rays.rows), np.float32)
    for number, apex in enumerate(apexes):
        row, col = divmod(apex, cols)
        level[0], numbers[apex], cheapest[apex] = z[apex], number, 0
        for k in range(1, counts[number]):
            before, r, c = rays.before[k], np.uint64(row + rays.rows[k]), np.uint64(col + rays.cols[k])
            cell = r * np.uint64(cols) + c
            if np.isnan(level[before]) or r >= np.uint64(rows) or c >= np.uint64(cols) or not is_canopy[cell]:
                level[k] = np.nan
                continue
            level[k], climbed[k] = z[cell], climbed[before] + max(z[cell] - level[before], np.float32(0))
            cosine = uphill[cell, 0] * rays.inward_south[k] + uphill[cell, 1] * rays.inward_east[k]
            cost = (rays.distances[k] + RISE * climbed[k]) * (
                np.float32(1) + AVERTED * (np.float32(1) - cosine)
            )
            cheaper = cost < cheapest[cell]
            numbers[cell] = np.int32(number) if cheaper else numbers[cell]
            cheapest[cell] = cost if cheaper else cheapest[cell]
    return numbers.reshape(rows, cols)


@kernel
def trim_crowns(
    claimed: np.ndarray, surface: np.ndarray, dtm: np.ndarray, apexes: np.ndarray, depths: np.ndarray
) -> np.ndarray:
    """Of the cells that each apex claimed, those above its crown's base that hang together, holes and all."""
    (rows, cols), claims, z, ground = claimed.shape, claimed.ravel(), surface.ravel(), dtm.ravel()
    crowns = np.full(len(z), NO_CROWN, np.int32)
    queue = np.empty(len(z), np.int32)
    steps = (-cols, -1, 1, cols)
    is_border = np.ones((rows, cols), np.bool_)
    is_border[1:-1, 1:-1] = False
    border = is_border.ravel()
    for number, apex in enumerate(apexes):
        crowns[apex], queue[0], done, count = number, apex, 0, 1
        while done < count:
            for step in steps:
                cell = np.uint64(queue[done] + step)
                if claims[cell] == number and crowns[cell] == NO_CROWN and not border[cell]:
                    depth = z[apex] - z[cell] + TILT * (ground[apex] - ground[cell])
                    if not depth >= depths[number]:
                        crowns[cell], queue[count], count = number, cell, count + 1
            done += 1
    _fill_holes(crowns, z, border, cols, queue)
    return crowns.reshape(rows, cols)


@kernel
def _fill_holes(crowns: np.ndarray, z: np.ndarray, border: np.ndarray, cols: int, queue: np.ndarray) -> None:
    """A patch of no crown goes to the crown that alone surrounds it, unless it has missing cells."""
    seen = crowns != NO_CROWN
    for start in range(len(crowns)):
        if seen[start] or border[start]:
            continue
        owner, is_hole = crowns[start - 1], True
        seen[start], queue[0], done, count = True, start, 0, 1
        while done < count:
            is_hole &= not np.isnan(z[np.uint32(queue[done])])
            for step in (-cols, -1, 1, cols):
                cell = np.uint64(queue[done] + step)
                if border[cell] or crowns[cell] != NO_CROWN:
                    is_hole &= crowns[cell] == owner
                elif not seen[cell]:
                    seen[cell], queue[count], count = True, cell, count + 1
            done += 1
        for inside in queue[: count if is_hole else 0]:
            crowns[inside] = owner


@kernel
def group_cells(crown: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells of all crowns, crown after crown and each from north to south, and where each crown starts."""
    starts = np.zeros(count + 2, np.int64)
    for number in crown:
        if number != NO_CROWN:
            starts[number + 2] += 1
    starts = np.cumsum(starts)
    cells = np.empty(starts[-1], np.int32)
    for cell, number in enumerate(crown):
        if number != NO_CROWN:
            cells[starts[number + 1]] = cell
            starts[number + 1] += 1
    return cells, starts[:-1]


@kernel
def measure_crowns(
    cells: np.ndarray, starts: np.ndarray, apexes: np.ndarray, chm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cell under each crown's centre of gravity, weighted by height, and whether it touches a gap."""
    cols, height = chm.shape[1], chm.ravel()
    centroids, touches_gap = apexes.copy(), np.zeros(len(apexes), np.bool_)
    for number, apex in enumerate(apexes):
        weight = south = east = 0.0
        apex_row, apex_col = divmod(apex, cols)
        for cell in cells[starts[number] : starts[number + 1]]:
            # Offsets from the apex, unlike rows and columns, are the same in every chunk.
            row, col = divmod(np.uint32(cell), np.uint32(cols))
            if np.isnan(height[cell]):
                touches_gap[number] = True
                continue
            weight += height[cell]
            south += height[cell] * np.float64(row - apex_row)
            east += height[cell] * np.float64(col - apex_col)
            around = np.float32(0)
            for dr, dc in NEIGHBOURS:
                around += height[np.uint64(cell + dr * cols + dc)]
            touches_gap[number] |= np.isnan(around)
        if weight > 0:
            centroids[number] += int(np.rint(south / weight)) * cols + int(np.rint(east / weight))
    return centroids, touches_gap
