"""The highest, mean, percentile or weighted elevation of each cell's points.

Lengths and elevations are in steps; missing is NaN. Sums are of whole numbers, so the order of the points does not
matter. Points outside the window are ignored.
"""

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.kernel import kernel
from canopyslope.methods.points.lattice import Box, Lattice


@kernel
def _cell(east: int, south: int, window: Window, steps: int) -> int:
    """The flat index in the window, or -1."""
    row, col = south // steps, east // steps
    if window.top <= row < window.bottom and window.left <= col < window.right:
        return (row - window.top) * (window.right - window.left) + col - window.left
    return -1


@kernel
def highest_points(points: np.ndarray, window: Window, steps: int) -> np.ndarray:
    """The row of `points` that is highest in each cell, or -1. Of equals, the one to the south-east."""
    best = np.full((window.bottom - window.top, window.right - window.left), -1, np.int32)
    flat = best.ravel()
    for i in range(len(points)):
        cell = _cell(points[i, 0], points[i, 1], window, steps)
        if cell >= 0:
            j = flat[cell]
            z, south, east = points[i, 2], points[i, 1], points[i, 0]
            if j < 0 or (z, south, east) > (points[j, 2], points[j, 1], points[j, 0]):
                flat[cell] = i
    return best


def extreme_points(lattice: Lattice, points: np.ndarray, metres: float, sign: int = -1) -> np.ndarray:
    """The row of the lowest point in each square of that size; with a `sign` of 1, of the highest."""
    window, size, (east, south) = lattice.squares(Box.around(points), metres)
    corner = np.array([window.left * size - east, window.top * size - south, 0], np.int32)
    best = highest_points(
        (points - corner) * np.array([1, 1, sign], np.int32), window.relative_to(window), size
    )
    return best[best >= 0]


@kernel
def highest(points: np.ndarray, window: Window, steps: int) -> np.ndarray:
    tops = np.full((window.bottom - window.top, window.right - window.left), np.nan)
    flat = tops.ravel()
    for i in range(len(points)):
        cell = _cell(points[i, 0], points[i, 1], window, steps)
        if cell >= 0:
            flat[cell] = np.fmax(flat[cell], points[i, 2])
    return tops


@kernel
def sums(points: np.ndarray, window: Window, steps: int) -> np.ndarray:
    """For each cell, the sums of east, south and elevation, and the count."""
    rows, cols = window.bottom - window.top, window.right - window.left
    totals = np.zeros((rows * cols, 4), np.int64)
    for i in range(len(points)):
        cell = _cell(points[i, 0], points[i, 1], window, steps)
        if cell >= 0:
            for axis in range(3):
                totals[cell, axis] += points[i, axis]
            totals[cell, 3] += 1
    return totals.reshape(rows, cols, 4)


def percentile(points: np.ndarray, window: Window, steps: int, share: float) -> np.ndarray:
    """That quantile of each cell's elevations: linear between the two nearest ranks, as NumPy's and R's."""
    keys = _cell_and_elevation(points, window, steps)
    keys.sort()
    return _ranked(keys, window.shape[0] * window.shape[1], share).reshape(window.shape)


@kernel
def _cell_and_elevation(points: np.ndarray, window: Window, steps: int) -> np.ndarray:
    keys = np.empty(len(points), np.int64)
    for i in range(len(points)):
        keys[i] = _cell(points[i, 0], points[i, 1], window, steps) * 2**32 + 2**31 + points[i, 2]
    return keys


@kernel
def _ranked(keys: np.ndarray, cells: int, share: float) -> np.ndarray:
    values, first = np.full(cells, np.nan), 0
    for last in range(len(keys)):
        cell = keys[last] >> 32
        if last + 1 < len(keys) and keys[last + 1] >> 32 == cell:
            continue
        if cell >= 0:
            rank = share * (last - first)
            below = first + int(rank)
            rise = keys[min(below + 1, last)] - keys[below]
            values[cell] = keys[below] % 2**32 - 2**31 + rank % 1 * rise
        first = last + 1
    return values


@kernel
def inverse_distance(points: np.ndarray, window: Window, steps: int) -> np.ndarray:
    """The points within one cell's width of each centre, weighted by 1 / (d² + (a tenth of that width)²)."""
    rows, cols = window.bottom - window.top, window.right - window.left
    weighted, weights = np.zeros(rows * cols, np.int64), np.zeros(rows * cols, np.int64)
    half = steps // 2
    for i in range(len(points)):
        east, south = points[i, 0], points[i, 1]
        # The centre to the north-west of the point, and the three others around it.
        left, top = east - (east - half) % steps, south - (south - half) % steps
        for y in (top, top + steps):
            for x in (left, left + steps):
                cell, squared = _cell(x, y, window, steps), (x - east) ** 2 + (y - south) ** 2
                if cell >= 0 and squared <= steps**2:
                    weight = 2**16 * steps**2 // (100 * squared + steps**2)
                    weighted[cell] += weight * points[i, 2]
                    weights[cell] += weight
    return (weighted / weights).reshape(rows, cols)
