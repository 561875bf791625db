"""Khosravipour et al. (2015): open, reconstruct, subtract, and take each patch's highest cell."""

from collections.abc import Callable

import numpy as np

from canopyslope.canopy.semivariogram import LAGS
from canopyslope.canopy.surface import Surface
from canopyslope.canopy.window import Detector
from canopyslope.kernels import walks
from canopyslope.kernels.focal import focal_maximum

PATCH_REACH = 5.0  # m; how far from a peak the reconstruction is followed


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
