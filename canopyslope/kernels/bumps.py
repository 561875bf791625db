"""Which peaks are mere bumps on the crown of a higher one."""

import numpy as np

from canopyslope.kernels import kernel
from canopyslope.kernels.disk import SLACK, Disk
from canopyslope.kernels.treetops import is_higher
from canopyslope.kernels.walks import NEIGHBOURS

CUT_CROWN = 2.0  # a peak on the edge of the data may be a flank, and needs a valley this many times as deep


@kernel
def bump_parents(
    surface: np.ndarray,
    is_peak: np.ndarray,
    peaks: np.ndarray,
    reaches: np.ndarray,
    depths: np.ndarray,
    widest: Disk,
) -> np.ndarray:
    """For each peak, the nearest higher one that no valley parts it from, or else itself.

    A valley is measured from the straight line between the two peaks, so a tilt of the ground does not change
    it. It must have the peak's depth close by, and less and less towards the end of its reach.
    """
    cols, z, marked = surface.shape[1], surface.ravel(), is_peak.ravel()
    offsets, parents = widest.rows * cols + widest.cols, peaks.copy()
    for index, peak in enumerate(peaks):
        around = np.float32(0)
        for dr, dc in NEIGHBOURS:
            around += z[peak + dr * cols + dc]
        depth = depths[index] * (CUT_CROWN if np.isnan(around) else 1.0)
        for k in range(1, np.searchsorted(widest.distances, reaches[index] * SLACK, side="right")):
            other = np.uint64(peak + offsets[k])
            if other >= np.uint64(len(z)) or not marked[other]:
                continue
            if 0 <= peak % cols + widest.cols[k] < cols and is_higher(
                z[other], peak + offsets[k], z[peak], peak
            ):
                needed = depth * (1 - widest.distances[k] / reaches[index])
                if not _has_valley(z, cols, peak, widest.rows[k], widest.cols[k], needed):
                    parents[index] = peak + offsets[k]
                    break
    return parents


@kernel
def _has_valley(z: np.ndarray, cols: int, start: int, down: int, right: int, depth: float) -> bool:
    steps, rise = max(abs(down), abs(right)), z[start + down * cols + right] - z[start]
    for step in range(1, steps):
        share = step / steps
        cell = start + int(np.rint(share * down)) * cols + int(np.rint(share * right))
        if not share * rise - (z[cell] - z[start]) < depth:  # a gap parts them too
            return True
    return False


@kernel
def highest_around(surface: np.ndarray, chm: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Of each cell and its neighbours, the highest that has a height."""
    cols, z, height = surface.shape[1], surface.ravel(), chm.ravel()
    highest = cells.copy()
    for index, cell in enumerate(cells):
        for dr, dc in NEIGHBOURS:
            other, best = cell + dr * cols + dc, highest[index]
            if not np.isnan(height[other]) and (np.isnan(height[best]) or z[other] > z[best]):
                highest[index] = other
    return highest
