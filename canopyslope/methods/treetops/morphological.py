"""Treetops of Khosravipour et al. (2015): open, reconstruct, subtract, and take each patch's highest cell.

In the paper, tops closer together than the range of a spherical semivariogram count as not displaced. The range of
the raw surface is the width of whole crowns, which would excuse every displacement, so here it is fitted to what
the opening removes.
"""

from collections.abc import Callable

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.cells.focal import focal_maximum
from canopyslope.methods.cells.sums import block_sums
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import Surface
from canopyslope.methods.treetops import walks
from canopyslope.methods.treetops.window import Detector

PATCH_REACH = 5.0  # m; how far from a peak the reconstruction is followed
LAGS = 10  # cells; the longest of the semivariogram


class MorphologicalDetector(Detector):
    pairs_lower_tops = False

    @property
    def reach(self) -> float:
        return 2 * self.widest + PATCH_REACH

    @property
    def pairing_reach(self) -> float:
        return max(super().pairing_reach, 2 * self.widest + LAGS * max(self.spacing))

    def tops(self, surface: Surface) -> np.ndarray:
        """Reconstruction fills the surface around a peak up to a level, and the patch is the island above it.

        So it is enough to flood each peak down to that level, and see whether a higher cell turns up.
        """
        peaks, opened = self._candidates(surface.cells, surface.chm), self._opening(surface.cells)
        reaches, depths = np.full(len(peaks), PATCH_REACH), np.full(len(peaks), np.inf)
        higher = walks.higher_ground(surface.cells, peaks, reaches, depths, np.inf, opened, self.spacing)
        return peaks[higher == walks.NOWHERE]

    def tree_slope(self, at_apex: np.ndarray, in_crown: Callable[[], np.ndarray]) -> np.ndarray:
        return in_crown()

    def texture(self, chm: np.ndarray) -> np.ndarray:
        return chm - self._opening(chm)

    def _opening(self, surface: np.ndarray) -> np.ndarray:
        """The surface without what is narrower than the disk."""
        half_widths = self.window.half_widths
        return focal_maximum(-focal_maximum(-surface, half_widths), half_widths)


def semivariance_sums(texture: np.ndarray, core: Window) -> np.ndarray:
    """The sums and counts of squared differences, by direction and lag, of pairs that start in the chunk."""
    top, bottom, left, right = core
    edges = np.array([0, bottom - top]), np.array([0, right - left])
    sums = np.empty((2, 2, LAGS), np.int64)
    for lag in range(1, LAGS + 1):
        for axis, (down, across) in enumerate([(lag, 0), (0, lag)]):
            other = texture[top + down : bottom + down, left + across : right + across]
            sums[:, axis, lag - 1] = block_sums(np.square(other - texture[core.slices]), *edges)[:, 0, 0]
    return sums


def spherical_range(sums: np.ndarray, spacing: Spacing) -> float:
    """The range in metres of the spherical model that fits best; 0 if the canopy has no texture."""
    lags = np.outer(spacing, np.arange(1, LAGS + 1))[sums[1] > 0]
    semivariance = sums[0][sums[1] > 0] / sums[1][sums[1] > 0] / 2
    if not semivariance.any():
        return 0.0
    ranges = np.linspace(lags.min(), lags.max(), 500)
    share = np.minimum(lags / ranges[:, np.newaxis], 1)
    curves = 1.5 * share - 0.5 * share**3
    explained = (curves @ semivariance) ** 2 / (curves**2).sum(axis=1)
    return float(ranges[np.argmax(explained)])
