"""Exact integrals of a raster over the cells of another grid, however that is scaled, shifted or turned.

By Green's theorem, the integral over a cell is that of the raster's running row sums along its outline.
Neighbours share their edges, so the cost is one pass over the raster and one walk along each edge.
"""

import numpy as np

from canopyslope.methods.kernel import kernel


@kernel
def cell_integrals(values: np.ndarray, cols: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sum of value × area, and the area with a value, in each cell of the other grid.

    `cols` and `rows` place that grid's corners among the cells of `values`. Areas are in those cells.
    """
    running = np.zeros((values.shape[0], values.shape[1] + 1, 2))
    for row in range(values.shape[0]):
        for col in range(values.shape[1]):
            valid = np.isfinite(values[row, col])
            running[row, col + 1, 0] = running[row, col, 0] + (values[row, col] if valid else 0.0)
            running[row, col + 1, 1] = running[row, col, 1] + valid

    high, wide = cols.shape[0] - 1, cols.shape[1] - 1
    across, down = np.zeros((high + 1, wide + 1, 2)), np.zeros((high + 1, wide + 1, 2))
    for i in range(high + 1):
        for j in range(wide + 1):
            if j < wide:
                _walk(running, cols[i, j], rows[i, j], cols[i, j + 1], rows[i, j + 1], across[i, j])
            if i < high:
                _walk(running, cols[i, j], rows[i, j], cols[i + 1, j], rows[i + 1, j], down[i, j])

    integrals = np.zeros((2, high, wide))
    for i in range(high):
        for j in range(wide):
            total = across[i, j, 0] + down[i, j + 1, 0] - across[i + 1, j, 0] - down[i, j, 0]
            area = across[i, j, 1] + down[i, j + 1, 1] - across[i + 1, j, 1] - down[i, j, 1]
            # The outline of a mirrored grid runs the other way round. Less area than this is rounding.
            if abs(area) > 1e-6:
                integrals[0, i, j], integrals[1, i, j] = total * np.sign(area), abs(area)
    return integrals


@kernel
def _walk(running: np.ndarray, x0: float, y0: float, x1: float, y1: float, integral: np.ndarray) -> None:
    """Adds ∫ running dy along an edge. In a cell it is linear, so a piece's midpoint gives its mean."""
    if not np.isfinite(x0 + y0 + x1 + y1):
        integral[:] = np.nan
        return
    if y0 == y1:
        return
    sign, wide = 1.0, running.shape[1] - 1
    if y1 < y0:
        sign, x0, y0, x1, y1 = -1.0, x1, y1, x0, y0
    lean = (x1 - x0) / (y1 - y0)
    for row in range(max(int(np.floor(y0)), 0), min(int(np.ceil(y1)), running.shape[0])):
        top, bottom = max(y0, row), min(y1, row + 1)
        enters, leaves = x0 + lean * (top - y0), x0 + lean * (bottom - y0)
        west, east = min(enters, leaves), max(enters, leaves)
        start = west
        while True:
            stop = east if start >= wide else min(east, max(np.floor(start) + 1, 0.0))
            share = (stop - start) / (east - west) if east > west else 1.0
            middle = min(max((start + stop) / 2, 0.0), wide)
            col = min(int(middle), wide - 1)
            for k in range(2):
                step = running[row, col + 1, k] - running[row, col, k]
                integral[k] += sign * share * (bottom - top) * (running[row, col, k] + step * (middle - col))
            if stop >= east:
                break
            start = stop
