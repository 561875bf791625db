"""The value of a raster between its cell centres.

A new cell is the mean of the old cells under a box that is a whole number of them wide. For a width of one
that is bilinear interpolation, and for any width it leaves a plane a plane, so slopes do not ripple.
"""

from __future__ import annotations

import math

import numpy as np

from canopyslope.kernels import kernel

NODE_STEP = 32  # cells between the points whose positions are transformed exactly
GRADIENT_REACH = 2  # cells


@kernel
def _cell(cells: np.ndarray, row: int, col: int) -> float:
    inside = 0 <= row < cells.shape[0] and 0 <= col < cells.shape[1]
    return float(cells[row, col]) if inside else math.nan


@kernel
def _gradient(cells: np.ndarray, row: int, col: int, down: int, across: int) -> float:
    """The gentlest of the steps near a cell, or 0 unless they agree: a crown's flank is not extended."""
    low, high, count = math.inf, -math.inf, 0
    for k in range(-GRADIENT_REACH, GRADIENT_REACH):
        before = _cell(cells, row + k * down, col + k * across)
        step = _cell(cells, row + (k + 1) * down, col + (k + 1) * across) - before
        if not math.isnan(step):
            low, high, count = min(low, step), max(high, step), count + 1
    if count < 2:
        return 0.0
    return low if low > 0 else min(high, 0.0)


@kernel
def _box_start(centre: float, width: int) -> tuple[int, float]:
    """The first cell under the box, and the part of it that is left out."""
    start = centre - width / 2
    first = math.floor(start + 1e-6)
    return first, (start - first if start - first > 1e-6 else 0.0)


@kernel
def _sample(cells: np.ndarray, top: int, left: int, v: float, u: float, height: int, width: int) -> float:
    # Positions count from the corner of the whole raster, so that no sum depends on the window.
    row, col = math.floor(v + 1e-6) - top, math.floor(u + 1e-6) - left
    if height == width == 1 and math.isnan(_cell(cells, row, col)):
        return math.nan
    (first_row, row_part), (first_col, col_part) = _box_start(v, height), _box_start(u, width)
    total = weight = lost_down = lost_across = 0.0
    for i in range(height + 1):
        row_weight = 1 - row_part if i == 0 else row_part if i == height else 1.0
        for j in range(width + 1):
            share = row_weight * (1 - col_part if j == 0 else col_part if j == width else 1.0)
            value = _cell(cells, first_row + i - top, first_col + j - left)
            if math.isnan(value):
                lost_down += share * (first_row + i + 0.5 - v)
                lost_across += share * (first_col + j + 0.5 - u)
            else:
                total += share * value
                weight += share
    if weight == 0:
        return math.nan
    # Beside a gap the valid cells lie to one side, and their mean is off by that much of the slope.
    if lost_down != 0:
        total += lost_down * _gradient(cells, row, col, 1, 0)
    if lost_across != 0:
        total += lost_across * _gradient(cells, row, col, 0, 1)
    return total / weight


@kernel
def resample(
    cells: np.ndarray,
    corner: tuple[int, int],
    nodes: np.ndarray,
    skip: tuple[int, int],
    box: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Fills `out` from the old `cells`, whose first is at row and column `corner`.

    `nodes` holds the old row and column of every NODE_STEP-th new cell, and `out` starts `skip` cells past
    the first of them.
    """
    line = np.empty((2, nodes.shape[2]))
    for row in range(out.shape[0]):
        i, down = divmod(row + skip[0], NODE_STEP)
        for axis in range(2):
            for j in range(nodes.shape[2]):
                above = nodes[axis, i, j]
                line[axis, j] = above + (nodes[axis, i + 1, j] - above) * (down / NODE_STEP)
        for col in range(out.shape[1]):
            j, across = divmod(col + skip[1], NODE_STEP)
            v = line[0, j] + (line[0, j + 1] - line[0, j]) * (across / NODE_STEP)
            u = line[1, j] + (line[1, j + 1] - line[1, j]) * (across / NODE_STEP)
            known = math.isfinite(u + v)
            out[row, col] = _sample(cells, corner[0], corner[1], v, u, box[0], box[1]) if known else math.nan
