"""The canopy as surveyed, and mended so that single pulses do not decide what is a tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.kernels import Spacing
from canopyslope.kernels.disk import cells_within
from canopyslope.kernels.pits import blur, close_pits, fill_pits

GAP_HEIGHT = 2.0  # m; lower vegetation is no canopy
BLUR = 0.28  # m; the size of a shoot, as the σ of a Gaussian
PIT_RADIUS, PIT_DEPTH = 0.55, 2.0  # m; a hollow so narrow and so deep is a way between branches
MEND_REACH = 2 * PIT_RADIUS + 2.5 * BLUR  # m, and a cell more


class Surface(NamedTuple):
    """A DSM, or a CHM that is taken for one on level ground."""

    cells: np.ndarray
    #: Without pits and one-cell gaps; and that again without hollows between branches, and without shoots.
    filled: np.ndarray
    smooth: np.ndarray
    #: `cells` and `filled` above the ground, and the ground.
    chm: np.ndarray
    heights: np.ndarray
    dtm: np.ndarray

    @classmethod
    def level(cls, chm: np.ndarray, spacing: Spacing) -> Surface:
        filled, smooth = _mend(chm, spacing)
        return cls(chm, filled, smooth, chm, filled, np.zeros(chm.shape, np.float32))

    @classmethod
    def unmended(cls, cells: np.ndarray, chm: np.ndarray, dtm: np.ndarray) -> Surface:
        return cls(cells, cells, cells, chm, chm, dtm)

    def on(self, dtm: np.ndarray, dsm: np.ndarray, spacing: Spacing) -> Surface:
        """The same heights on their real ground."""
        return Surface(dsm, *_mend(dsm, spacing), self.chm, self.heights, dtm)


def _mend(cells: np.ndarray, spacing: Spacing) -> tuple[np.ndarray, np.ndarray]:
    filled = fill_pits(cells)
    high, wide = cells_within(PIT_RADIUS, spacing)
    smooth = close_pits(filled, high, wide, PIT_DEPTH) if high or wide else filled
    down, across = gaussian(BLUR, spacing)
    return filled, blur(smooth, down, across) if len(down) * len(across) > 1 else smooth


def gaussian(sigma: float, spacing: Spacing) -> tuple[np.ndarray, np.ndarray]:
    """The weights of a blur, along columns and along rows."""
    reaches = zip(cells_within(2.5 * sigma, spacing), spacing, strict=True)
    down, across = (np.exp(-0.5 * (size * np.arange(-n, n + 1) / sigma) ** 2) for n, size in reaches)
    return down.astype(np.float32), across.astype(np.float32)
