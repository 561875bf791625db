"""Fill the cells that no return happened to hit, and leave lakes and gaps their whole outline."""

import numpy as np

from canopyslope.methods.kernel import kernel


def fill_holes(cells: np.ndarray, radius: float) -> np.ndarray:
    """Fills each empty cell that lies in no empty disk of `radius` cells. The reach is twice the radius."""
    rows, cols = np.mgrid[-int(radius) : int(radius) + 1, -int(radius) : int(radius) + 1]
    inside = rows**2 + cols**2 <= radius**2
    offsets = np.stack([rows[inside], cols[inside], (rows**2 + cols**2)[inside]], axis=1)
    half_widths, empty = inside.sum(axis=1) // 2, np.isnan(cells)
    disk_centres = _far_from(~empty, empty, half_widths)
    holes = _far_from(disk_centres, empty, half_widths)
    return _filled(cells, holes, offsets[np.argsort(offsets[:, 2], kind="stable")][1:])


@kernel
def _far_from(marks: np.ndarray, candidates: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
    """The candidates with no mark in their disk."""
    (rows, cols), reach = marks.shape, len(half_widths) // 2
    before = np.zeros((rows, cols + 1), np.int32)
    for row in range(rows):
        for col in range(cols):
            before[row, col + 1] = before[row, col] + marks[row, col]
    far = np.zeros((rows, cols), np.bool_)
    for row in range(rows):
        for col in range(cols):
            if not candidates[row, col] or marks[row, col]:
                continue
            for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
                half = half_widths[other - row + reach]
                if before[other, min(col + half + 1, cols)] > before[other, max(col - half, 0)]:
                    break
            else:
                far[row, col] = True
    return far


@kernel
def _filled(cells: np.ndarray, holes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The cells with their holes filled by inverse squared distance, from the nearest three and any ties."""
    filled, (rows, cols) = cells.copy(), cells.shape
    for row in range(rows):
        for col in range(cols):
            if not holes[row, col]:
                continue
            weighted, weights, count = 0.0, 0.0, 0
            for k in range(len(offsets)):
                y, x, squared = row + offsets[k, 0], col + offsets[k, 1], offsets[k, 2]
                if count >= 3 and squared > offsets[k - 1, 2]:
                    break
                if 0 <= y < rows and 0 <= x < cols and not np.isnan(cells[y, x]):
                    weighted = weighted + cells[y, x] / squared
                    weights = weights + 1 / squared
                    count = count + 1
            filled[row, col] = weighted / weights
    return filled
