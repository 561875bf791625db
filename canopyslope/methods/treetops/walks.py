"""Walks over a surface: up to a peak, and from a peak over its saddle to higher ground.

No walk goes farther from its start than its reach, which is what keeps it exact in chunks.
"""

import heapq

import numpy as np

from canopyslope.methods.cells.disk import within
from canopyslope.methods.kernel import Spacing, inner, kernel
from canopyslope.methods.treetops.peaks import is_higher

NOWHERE = -1
NO_SEEDS = np.empty((0, 0), np.float32)
NEIGHBOURS = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


def climb(
    surface: np.ndarray, starts: np.ndarray, origins: np.ndarray, reaches: np.ndarray, spacing: Spacing
) -> np.ndarray:
    """The peak to which steepest ascent leads from each start; NOWHERE if it leaves its origin's reach."""
    cells, moves = starts.astype(np.int64), np.array(NEIGHBOURS)
    _climb(surface, cells, origins, reaches, moves, np.sqrt(((moves * spacing) ** 2).sum(axis=1)), spacing)
    return cells


@inner
def _climb(
    surface: np.ndarray,
    cells: np.ndarray,
    origins: np.ndarray,
    reaches: np.ndarray,
    moves: np.ndarray,
    lengths: np.ndarray,
    spacing: Spacing,
) -> None:
    rows, cols = surface.shape
    for index in range(len(cells)):
        cell, best, origin = NOWHERE, cells[index], origins[index]
        while best != cell:
            cell, steepest = best, -1.0
            row, col = cell // cols, cell % cols
            inside = 0 < row < rows - 1 and 0 < col < cols - 1
            if not (inside and within(row - origin // cols, col - origin % cols, reaches[index], spacing)):
                cell = NOWHERE
                break
            for k in range(8):
                other = cell + moves[k, 0] * cols + moves[k, 1]
                z, other_z = surface[row, col], surface[row + moves[k, 0], col + moves[k, 1]]
                if is_higher(other_z, other, z, cell) and (other_z - z) / lengths[k] > steepest:
                    best, steepest = other, (other_z - z) / lengths[k]
        cells[index] = cell


@kernel
def higher_ground(
    surface: np.ndarray,
    peaks: np.ndarray,
    reaches: np.ndarray,
    depths: np.ndarray,
    wall: float,
    seeds: np.ndarray,
    spacing: Spacing,
) -> np.ndarray:
    """For each peak, the first higher cell that joins its island as the water falls; NOWHERE if none does.

    The water falls by the peak's depth at most, and cells more than `wall` above the peak are out of play.
    It also stops at the level of `seeds` under any cell of the island, unless that array is empty: the island
    is then the patch that morphological reconstruction from those seeds leaves.
    """
    rows, cols = surface.shape
    z, seed = surface.ravel(), seeds.ravel()
    bits = z.view(np.int32)
    found = np.full(len(peaks), NOWHERE)
    seen_from = np.full(rows * cols, NOWHERE, np.int32)
    shore = [0]  # a heap of ranks
    for index, peak in enumerate(peaks):
        peak_row, peak_col = divmod(np.uint32(peak), np.uint32(cols))
        level, floor, ceiling = np.float64(z[peak]), z[peak] - depths[index], z[peak] + wall
        seen_from[peak], cell = index, peak
        shore.clear()
        while found[index] == NOWHERE or z[cell] >= level:
            level = min(level, z[cell])
            if len(seed):
                floor = max(floor, min(level, seed[cell]))
            if level <= floor:
                found[index] = NOWHERE if floor < z[peak] else cell  # a peak under water has no island
                break
            if found[index] == NOWHERE and is_higher(z[cell], cell, z[peak], peak):
                found[index] = cell
                if not len(seed):  # else the higher ground may yet hold a seed that floods the saddle
                    break
            row, col = divmod(np.uint32(cell), np.uint32(cols))
            down, right = np.int64(row) - peak_row, np.int64(col) - peak_col
            if not (0 < row < rows - 1 and 0 < col < cols - 1):  # so far out, no answer is needed
                break
            for dr, dc in NEIGHBOURS:
                other = np.uint64(cell + dr * cols + dc)
                if (seen_from[other] != index) & (floor < z[other]) & (z[other] <= ceiling):
                    seen_from[other] = index
                    if within(down + dr, right + dc, reaches[index], spacing):
                        heapq.heappush(shore, _rank(bits[other], cell + dr * cols + dc))
            if not shore:
                break
            cell = heapq.heappop(shore) & 0xFFFFFFFF
    return found


@kernel
def _rank(bits: int, cell: int) -> int:
    """One integer that sorts cells from high to low, from the bits of a float32, and ends in the cell."""
    height = bits if bits >= 0 else -(bits & 0x7FFFFFFF)
    return (-height << 32) | cell
