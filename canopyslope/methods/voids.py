"""Fills the voids that a DTM has under crowns, where no pulse reached the ground.

The cells around a void are joined in a Delaunay triangulation, as ground returns are, so a plane stays a plane. Only
triangles whose circumcircle is at most WIDEST across count. At the survey's edge, where no triangle reaches, the
filled ground is continued for a few cells. Each answer rests on the cells within `reach`.
"""

from enum import IntEnum
from itertools import product

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.points.tin import tin_cells

WIDEST = 30.0  # m; the crown of a large broadleaf. Across more, a gully may hide.
_MOST_CELLS = 300  # in place of WIDEST, where cells are under 0.1 m
_FRINGE = 4  # cells
_STEPS, _PER_METRE = 2, 10_000  # the TIN counts in half cells, and in tenths of a millimetre


class Void(IntEnum):
    """What became of a cell that has a surface and no ground."""

    FILLED = 1
    #: At the edge of the survey, or of a wide void.
    LEFT = 2
    #: More than half of WIDEST from any ground.
    REMOTE = 3


def reach(spacing: Spacing) -> int:
    """In cells: the widest void, the neighbours that tell its rim, and two for each cell of the fringe."""
    return _widest(spacing) + 2 + 2 * _FRINGE


def _widest(spacing: Spacing) -> int:
    return min(round(WIDEST / max(spacing)), _MOST_CELLS)


def fill_voids(
    dtm: np.ndarray, surface: np.ndarray, spacing: Spacing
) -> tuple[np.ndarray, np.ndarray | None]:
    """The DTM with its voids filled, and each cell's `Void` or 0. None if no surface lies above a void."""
    missing = np.isnan(dtm)
    if not missing.any() or not (covered := missing & ~np.isnan(surface)).any():
        return dtm, None
    rows, cols = (np.flatnonzero(covered.any(axis)) for axis in (1, 0))
    around = Window(rows[0], rows[-1] + 1, cols[0], cols[-1] + 1).grown(*[reach(spacing)] * 2)
    part = around.clipped_to(Window(0, dtm.shape[0], 0, dtm.shape[1])).slices
    filled, voids = dtm.copy(), np.zeros(dtm.shape, np.float32)
    filled[part], voids[part] = _filled(dtm[part], surface[part], _widest(spacing))
    return filled, voids


def _filled(dtm: np.ndarray, surface: np.ndarray, widest: int) -> tuple[np.ndarray, ...]:
    missing = np.isnan(dtm)
    covered = missing & ~np.isnan(surface)
    rows, cols = np.nonzero(_with_neighbours(missing) & ~missing)
    heights = np.rint(dtm[rows, cols].astype(float).clip(-1e5, 1e5) * _PER_METRE)
    rim = np.stack([_STEPS * cols + 1, _STEPS * rows + 1, heights], axis=1).astype(np.int32)
    tin = tin_cells(rim, Window(0, dtm.shape[0], 0, dtm.shape[1]), _STEPS, _STEPS * widest) / _PER_METRE
    # A pit in the surface needs its ground too, for the slope of the cells beside it.
    filled = np.where(missing & _with_neighbours(covered), tin, dtm)
    # Zeros that no ground encloses are the collar of a CHM, or the sea.
    covered &= (surface != 0) | ~np.isnan(filled)
    for _ in range(_FRINGE):
        _continue(filled, covered & np.isnan(filled) & _with_neighbours(missing & ~np.isnan(filled)))
    left = covered & np.isnan(filled)
    voids = np.where(left, Void.LEFT, Void.FILLED * covered)
    if left.any():
        from scipy.ndimage import distance_transform_edt

        voids[left & (distance_transform_edt(missing) > max(widest / 2, 1) if len(rim) else True)] = (
            Void.REMOTE
        )
    return filled, voids


def _continue(ground: np.ndarray, wanted: np.ndarray) -> None:
    """Gives the wanted cells the mean of the lines through the next two cells in each direction."""
    (rows, cols), padded = np.nonzero(wanted), np.pad(ground, 2, constant_values=np.nan)
    total, count = np.zeros((2, len(rows)))
    for down, across in product((-1, 0, 1), repeat=2):
        near, far = (padded[rows + 2 + n * down, cols + 2 + n * across] for n in (1, 2))
        total, count = total + np.nan_to_num(2 * near - far), count + ~np.isnan(near + far)
    ground[rows, cols] = total / np.where(count, count, np.nan)


def _with_neighbours(cells: np.ndarray) -> np.ndarray:
    padded = np.pad(cells, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
