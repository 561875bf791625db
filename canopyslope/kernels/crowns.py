"""Crowns as ascent basins: each canopy cell points uphill, and belongs to the apex its pointers lead to."""

import numpy as np

from canopyslope.kernels import Spacing, kernel
from canopyslope.kernels.disk import within
from canopyslope.kernels.walks import NEIGHBOURS, NOWHERE

NO_CROWN = -1
_UNKNOWN = -2


@kernel
def point_uphill(canopy: np.ndarray, wall: float, spacing: Spacing) -> np.ndarray:
    """Each cell's next cell uphill on its own crown; itself if there is none.

    A crown is a dome: no step up it is steeper than the step before. So a step counts only as steep as the one
    that led to the cell, and one that rises by `wall` more than that leads onto a neighbour's crown.
    """
    rows, cols = canopy.shape
    uphill = np.full(rows * cols, NOWHERE, np.int32)
    per_metre = [np.float32(1 / np.hypot(dr * spacing[0], dc * spacing[1])) for dr, dc in NEIGHBOURS]
    steepest = np.empty(cols - 2, np.float32)
    for row in range(1, rows - 1):
        first = row * cols + 1
        here, best = canopy[row, 1:-1], uphill[first : first + cols - 2]
        for col in range(cols - 2):
            best[col], steepest[col] = NOWHERE if np.isnan(here[col]) else first + col, -np.inf
        # One direction at a time and without branches, so that the compiler can take eight cells at once.
        for k, (dr, dc) in enumerate(NEIGHBOURS):
            ahead, behind = canopy[row + dr, 1 + dc :], canopy[row - dr, 1 - dc :]
            step, scale, limit = dr * cols + dc, per_metre[k], np.float32(wall)
            for col in range(cols - 2):
                rise, before = ahead[col] - here[col], here[col] - behind[col]
                gradient = (before if before < rise else rise) * scale
                higher = (rise > 0) | ((rise == 0) & (step < 0))
                better = higher & ~((rise > limit) & (rise - before > limit)) & (gradient > steepest[col])
                steepest[col] = gradient if better else steepest[col]
                best[col] = np.int32(first + col + step) if better else best[col]
    return uphill


@kernel
def follow_to_apexes(
    canopy: np.ndarray,
    uphill: np.ndarray,
    apexes: np.ndarray,
    bases: np.ndarray,
    reach: float,
    spacing: Spacing,
) -> np.ndarray:
    """The number of each cell's apex, if the whole way there is above its crown's base and within its reach."""
    columns = canopy.shape[1]
    crown = np.full(len(uphill), _UNKNOWN, np.int32)
    for number, apex in enumerate(apexes):
        crown[apex] = number
    apex_rows, apex_cols = apexes // columns, apexes % columns
    way = np.empty(len(uphill), np.int32)
    for start in range(len(uphill)):
        cell, steps = start, 0
        while cell != NOWHERE and crown[cell] == _UNKNOWN:
            way[steps], crown[cell] = cell, NO_CROWN
            cell, steps = uphill[cell], steps + 1
        number = NO_CROWN if cell == NOWHERE else crown[cell]
        while steps and number != NO_CROWN:
            steps -= 1
            row, col = divmod(np.uint32(way[steps]), np.uint32(columns))
            near = within(row - apex_rows[number], col - apex_cols[number], reach, spacing)
            if not near or canopy[row, col] < bases[number]:
                break
            crown[way[steps]] = number
    return crown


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
