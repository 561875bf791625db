"""The pit-free surface of Khosravipour et al. (2014, 2015). Lengths and elevations are in steps."""

from itertools import chain, count

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.points.cells import highest
from canopyslope.methods.points.lattice import Z_STEPS
from canopyslope.methods.points.tin import tin_cells


def pit_free(
    points: np.ndarray, heights: np.ndarray, window: Window, steps: int, reach: int, longest_edge: int
) -> np.ndarray:
    """The highest of the TINs of all points, and of those whose `heights` pass 2, 5, 10, 15, … m.

    The upper TINs go without their long triangles, so each spans the pits of a crown but not the gaps between
    crowns.
    """
    cells = tin_cells(points, window, steps, reach)
    tops = _tops(points, window, steps, uncovered=np.isnan(cells))
    for metres in chain([2], count(5, 5)):
        above = heights >= metres * Z_STEPS
        points, heights = points[above], heights[above]
        if len(points) < 3:
            break
        np.fmax(cells, tin_cells(points, window, steps, reach, longest_edge), out=cells)
    return np.fmax(cells, tops)


def _tops(points: np.ndarray, window: Window, steps: int, uncovered: np.ndarray) -> np.ndarray:
    """The highest return of each cell that tops its neighbours, or that no triangle covers.

    An apex is seldom at a cell's centre, so a TIN alone would take decimetres off every pointed tree.
    """
    wide, (rows, cols) = highest(points, window.grown(1, 1), steps), window.shape
    own, around = wide[1:-1, 1:-1], np.full(window.shape, np.nan)
    for row, col in np.ndindex(3, 3):
        np.fmax(around, wide[row : row + rows, col : col + cols], out=around)
    return np.where((own == around) | uncovered, own, np.nan)
