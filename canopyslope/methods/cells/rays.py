"""A disk as straight rays from its centre, for summing along the way from an apex to each cell."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from canopyslope.methods.cells.disk import disk
from canopyslope.methods.kernel import Spacing, kernel

STEP = 0.5  # m; along a ray, unless cells are larger. Finer steps would add up the noise of a drone's DSM
LEVEL = np.float32(0.5)  # a gradient this gentle says little of where its apex is


class Rays(NamedTuple):
    """The cells of a disk, nearest first. A cell's value follows from that of the one before it on its ray."""

    rows: np.ndarray
    cols: np.ndarray
    distances: np.ndarray
    #: The index of the cell before, and one over the metres from it.
    before: np.ndarray
    per_step: np.ndarray
    #: Factors that turn a surface's gradient to the south and to the east into its rise towards the centre.
    inward_south: np.ndarray
    inward_east: np.ndarray


def stride(spacing: Spacing) -> int:
    """The cells of one step along a ray."""
    return max(round(STEP / max(spacing)), 1)


@lru_cache(maxsize=4)
def rays(radius: float, spacing: Spacing) -> Rays:
    rows, cols, distances, _ = disk(radius, spacing)
    index = np.zeros((2 * rows.max() + 1, 2 * cols.max() + 1), np.uint32)
    index[rows, cols] = np.arange(len(rows))
    ring = np.maximum(np.maximum(abs(rows), abs(cols)), 1)
    share = np.maximum(ring - stride(spacing), 0) / ring
    before = index[np.rint(rows * share).astype(int), np.rint(cols * share).astype(int)]
    steps = np.hypot((rows - rows[before]) * spacing[0], (cols - cols[before]) * spacing[1])
    length = np.maximum(distances, 1e-9)
    floats = 1 / np.maximum(steps, 1e-9), -rows * spacing[0] / length, -cols * spacing[1] / length
    return Rays(rows, cols, distances.astype("f4"), before, *(values.astype("f4") for values in floats))


@kernel
def place_rays(apex: int, shape: tuple[int, int], rays: Rays, cells: np.ndarray) -> None:
    """Fills `cells` with the first cells of the rays from an apex. Those beyond the array become cell 0."""
    (row, col), down, right = divmod(apex, shape[1]), rays.rows, rays.cols
    for k in range(len(cells)):
        r, c = row + down[k], col + right[k]
        cells[k] = r * shape[1] + c if (r >= 0) & (r < shape[0]) & (c >= 0) & (c < shape[1]) else 0


@kernel
def facing(surface: np.ndarray, spacing: Spacing) -> np.ndarray:
    """Each cell's direction uphill, to the south and to the east: of length 1 if steep, and 0 if level."""
    rows, cols = surface.shape
    uphill = np.zeros((rows, cols, 2), np.float32)
    per_row, per_col, zero = np.float32(0.5 / spacing[0]), np.float32(0.5 / spacing[1]), np.float32(0)
    for row in range(1, rows - 1):
        north, here, south, result = surface[row - 1], surface[row], surface[row + 1], uphill[row].ravel()
        for west in range(cols - 2):
            down = (south[west + 1] - north[west + 1]) * per_row
            across = (here[west + 2] - here[west]) * per_col
            down, across = down if down == down else zero, across if across == across else zero
            scale = np.float32(1) / (np.sqrt(down * down + across * across) + LEVEL)
            result[2 * west + 2], result[2 * west + 3] = down * scale, across * scale
    return uphill.reshape(-1, 2)
