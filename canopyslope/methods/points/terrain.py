"""The terrain from ground returns. Lengths and elevations are in steps; missing is NaN.

Every value depends only on the returns within `reach` of its place.
"""

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.kernel import kernel
from canopyslope.methods.points.cells import sums
from canopyslope.methods.points.lattice import Box
from canopyslope.methods.points.tin import tin_at, tin_cells

_PATCHES = 25  # to the reach


def ground_at(ground: np.ndarray, places: np.ndarray, reach: int) -> np.ndarray:
    """The TIN at the places, extrapolated where it has no triangle."""
    elevations = tin_at(ground, places, reach)
    beyond = np.isnan(elevations)
    elevations[beyond] = _extrapolated(ground, places[beyond], reach)
    return elevations


def tin_terrain(ground: np.ndarray, window: Window, steps: int, reach: int, wanted: np.ndarray) -> np.ndarray:
    """The TIN at the cells' centres, extrapolated into the `wanted` cells that no triangle covers."""
    cells = tin_cells(ground, window, steps, reach)
    rows, cols = np.nonzero(wanted & np.isnan(cells))
    centres = np.stack([cols + window.left, rows + window.top], axis=1) * steps + steps // 2
    cells[rows, cols] = _extrapolated(ground, centres.astype(np.int32), reach)
    return cells


def mean_terrain(
    ground: np.ndarray, window: Window, steps: int, reach: int, wanted: np.ndarray
) -> np.ndarray:
    """The mean of each cell's returns. Empty cells take the TIN of the other cells' centroids."""
    wide = window.grown(*[reach // steps + 1] * 2)
    totals = sums(ground, wide, steps)
    occupied = totals[totals[..., 3] > 0]
    centroids = (occupied[:, :3] // occupied[:, 3:]).astype(np.int32)
    cells, own = tin_terrain(centroids, window, steps, reach, wanted), totals[window.relative_to(wide).slices]
    return np.divide(own[..., 2], own[..., 3], out=cells, where=own[..., 3] > 0)


def _extrapolated(ground: np.ndarray, places: np.ndarray, reach: int) -> np.ndarray:
    """Elevations on a plane fitted to the ground nearby, with weights of 1 / distance⁶.

    A mean of neighbours would level off the edge of a slope.
    The returns are first averaged in patches, so that the cost does not grow with their density.
    """
    if not len(places):
        return np.empty(0)
    patch, box = reach // _PATCHES, Box.around(places)
    window = Window(*(edge // patch for edge in box)).grown(_PATCHES, _PATCHES)
    return _planes(sums(ground, window, patch), window, patch, np.ascontiguousarray(places[:, :2]))


@kernel
def _planes(totals: np.ndarray, window: Window, patch: int, places: np.ndarray) -> np.ndarray:
    elevations, span = np.full(len(places), np.nan), _PATCHES - 1
    for i in range(len(places)):
        east, south = np.int64(places[i, 0]), np.int64(places[i, 1])
        row, col = south // patch - window.top, east // patch - window.left
        w = x = y = z = xx = xy = yy = xz = yz = 0.0
        for down in range(-span, span + 1):
            half = int(np.sqrt(span**2 - down**2))
            for other in range(col - half, col + half + 1):
                count = totals[row + down, other, 3]
                if count:
                    dx = (totals[row + down, other, 0] - count * east) / (count * patch)
                    dy = (totals[row + down, other, 1] - count * south) / (count * patch)
                    dz = totals[row + down, other, 2] / count
                    weight = 1 / (dx * dx + dy * dy + 0.25) ** 3
                    wx, wy = weight * dx, weight * dy
                    w, x, y, z = w + weight, x + wx, y + wy, z + weight * dz
                    xx, xy, yy, xz, yz = xx + wx * dx, xy + wx * dy, yy + wy * dy, xz + wx * dz, yz + wy * dz
        if w:
            x, y, z = x / w, y / w, z / w
            # Returns on a line say nothing of the slope across it; this term then makes it level.
            damping = 1e-4 * (xx + yy) / w + 1e-9
            xx, xy, yy = xx / w - x * x + damping, xy / w - x * y, yy / w - y * y + damping
            xz, yz = xz / w - x * z, yz / w - y * z
            elevations[i] = z - (x * (yy * xz - xy * yz) + y * (xx * yz - xy * xz)) / (xx * yy - xy * xy)
    return elevations
