"""Local maxima. Of two equal cells, the first from north to south and west to east counts as higher."""

import numpy as np

from canopyslope.kernels import kernel
from canopyslope.kernels.disk import SLACK, Disk


@kernel
def is_higher(z: float, cell: int, other_z: float, other: int) -> bool:
    return z > other_z or (z == other_z and cell < other)


@kernel
def find_peaks(surface: np.ndarray) -> np.ndarray:
    """True where none of the eight neighbours is higher."""
    rows, cols = surface.shape
    peak = np.zeros((rows, cols), np.bool_)
    for row in range(1, rows - 1):
        north, here, south, flags = surface[row - 1], surface[row], surface[row + 1], peak[row]
        # Without branches, so that the compiler can take eight cells at a time.
        for west in range(cols - 2):
            col, east = west + 1, west + 2
            z = here[col]
            earlier = (north[west] >= z) | (north[col] >= z) | (north[east] >= z) | (here[west] >= z)
            later = (here[east] > z) | (south[west] > z) | (south[col] > z) | (south[east] > z)
            flags[col] = ~(earlier | later | np.isnan(z))
    return peak


@kernel
def highest_in_window(surface: np.ndarray, cells: np.ndarray, radii: np.ndarray, widest: Disk) -> np.ndarray:
    """For each cell, whether none within its radius is higher. The nearest are the likeliest to be."""
    cols, z = surface.shape[1], surface.ravel()
    offsets = widest.rows * cols + widest.cols
    highest = np.ones(len(cells), np.bool_)
    for index, cell in enumerate(cells):
        top, radius = z[cell], radii[index] * SLACK
        for k in range(1, len(offsets)):
            if widest.distances[k] > radius:
                break
            other = cell + offsets[k]
            # Nearly every cell is lower, so the dearer tests come last.
            rival = np.uint64(other) < np.uint64(len(z)) and z[np.uint64(other)] >= top
            if rival and 0 <= cell % cols + widest.cols[k] < cols and is_higher(z[other], other, top, cell):
                highest[index] = False
                break
    return highest


@kernel
def window_has_gap(surface: np.ndarray, cells: np.ndarray, radii: np.ndarray, widest: Disk) -> np.ndarray:
    """For each cell, whether any within its radius is missing."""
    rows, cols = surface.shape
    has_gap = np.zeros(len(cells), np.bool_)
    for index, cell in enumerate(cells):
        row, col = divmod(cell, cols)
        for k in range(np.searchsorted(widest.distances, radii[index] * SLACK, side="right")):
            r, c = row + widest.rows[k], col + widest.cols[k]
            if not (0 <= r < rows and 0 <= c < cols) or np.isnan(surface[r, c]):
                has_gap[index] = True
                break
    return has_gap
