"""The value of a raster between its cell centres.

A new cell is the mean of the old cells under a box that is a whole number of them wide. For a width of one
that is bilinear interpolation, and for any width it leaves a plane a plane, so slopes do not ripple.
"""

from __future__ import annotations

import math

import numpy as np

from canopyslope.methods.kernel import kernel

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
def _share(step: int, width: int, left_out: float) -> float:
    """How much of a cell lies under the box along one axis."""
    return 1 - left_out if step == 0 else left_out if step == width else 1.0


@kernel
def _beside_gap(
    cells: np.ndarray, corner: tuple[int, int], v: float, u: float, box: tuple[int, int]
) -> float:
    row, col = math.floor(v + 1e-6) - corner[0], math.floor(u + 1e-6) - corner[1]
    if box[0] == box[1] == 1 and math.isnan(_cell(cells, row, col)):
        return math.nan
    (top, row_part), (left, col_part) = _box_start(v, box[0]), _box_start(u, box[1])
    total = weight = lost_down = lost_across = 0.0
    for i in range(box[0] + 1):
        for j in range(box[1] + 1):
            share = _share(i, box[0], row_part) * _share(j, box[1], col_part)
            value = _cell(cells, top + i - corner[0], left + j - corner[1])
            if math.isnan(value):
                lost_down += share * (top + i + 0.5 - v)
                lost_across += share * (left + j + 0.5 - u)
            else:
                total += share * value
                weight += share
    if weight == 0:
        return math.nan
    # The valid cells lie to one side, and their mean is off by that much of the slope.
    total += lost_down * _gradient(cells, row, col, 1, 0) + lost_across * _gradient(cells, row, col, 0, 1)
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
            if not math.isfinite(u + v):
                out[row, col] = math.nan
                continue
            # Positions count from the corner of the whole raster, so that no sum depends on the window.
            (top, row_part), (left, col_part) = _box_start(v, box[0]), _box_start(u, box[1])
            top, left, total = top - corner[0], left - corner[1], math.nan
            if 0 <= top < cells.shape[0] - box[0] and 0 <= left < cells.shape[1] - box[1]:
                total = 0.0
                for m in range(box[0] + 1):
                    for n in range(box[1] + 1):
                        share = _share(m, box[0], row_part) * _share(n, box[1], col_part)
                        total += share * cells[top + m, left + n]
            if math.isnan(total):
                out[row, col] = _beside_gap(cells, corner, v, u, box)
            else:
                out[row, col] = total / (box[0] * box[1])
