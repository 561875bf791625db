"""Walks over a surface: up to a peak, and from a peak over its saddle to higher ground.

No walk goes farther from its start than its reach, which is what keeps it exact in chunks.
"""

import heapq

import numpy as np

from canopyslope.kernels import Spacing, kernel
from canopyslope.kernels.disk import within
from canopyslope.kernels.treetops import is_higher

NOWHERE = -1
NEIGHBOURS = ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))


@kernel
def climb(
    surface: np.ndarray, starts: np.ndarray, origins: np.ndarray, reaches: np.ndarray, spacing: Spacing
) -> np.ndarray:
    """The peak to which steepest ascent leads from each start; NOWHERE if it leaves its origin's reach."""
    peaks = np.full(len(starts), NOWHERE)
    for index, start in enumerate(starts):
        if start != NOWHERE:
            peaks[index] = _climb(surface, start, origins[index], reaches[index], spacing)
    return peaks


@kernel
def _climb(surface: np.ndarray, cell: int, origin: int, reach: float, spacing: Spacing) -> int:
    rows, cols = surface.shape
    while True:
        row, col = divmod(cell, cols)
        inside = 0 < row < rows - 1 and 0 < col < cols - 1
        if not (inside and within(row - origin // cols, col - origin % cols, reach, spacing)):
            return NOWHERE
        z, best, steepest = surface[row, col], cell, -1.0
        for dr, dc in NEIGHBOURS:
            other, other_z = cell + dr * cols + dc, surface[row + dr, col + dc]
            if is_higher(other_z, other, z, cell):
                gradient = (other_z - z) / np.sqrt((dr * spacing[0]) ** 2 + (dc * spacing[1]) ** 2)
                if gradient > steepest:
                    best, steepest = other, gradient
        if best == cell:
            return cell
        cell = best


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
    z = surface.ravel()
    found = np.full(len(peaks), NOWHERE)
    seen_from = np.full(rows * cols, NOWHERE, np.int32)
    shore = [(np.float32(0), 0)]  # a heap, with the highest cell first
    for index, peak in enumerate(peaks):
        peak_row, peak_col = divmod(peak, cols)
        level, floor = np.float64(z[peak]), z[peak] - depths[index]
        shore.clear()
        shore.append((-z[peak], peak))
        seen_from[peak] = index
        while shore:
            cell = heapq.heappop(shore)[1]
            row, col = divmod(cell, cols)
            if found[index] != NOWHERE and z[cell] < level:
                break
            level = min(level, z[cell])
            if seeds.size:
                floor = max(floor, min(level, seeds[row, col]))
            if level <= floor:
                found[index] = NOWHERE if floor < z[peak] else cell  # a peak under water has no island
                break
            if found[index] == NOWHERE and is_higher(z[cell], cell, z[peak], peak):
                found[index] = cell
                if not seeds.size:  # else the higher ground may yet hold a seed that floods the saddle
                    break
            if not (0 < row < rows - 1 and 0 < col < cols - 1):
                continue
            for dr, dc in NEIGHBOURS:
                other = cell + dr * cols + dc
                if seen_from[other] != index and floor < z[other] <= z[peak] + wall:
                    seen_from[other] = index
                    if within(row + dr - peak_row, col + dc - peak_col, reaches[index], spacing):
                        heapq.heappush(shore, (-z[other], other))
    return found
