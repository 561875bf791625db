"""Crowns from the heights and an orthophoto together.

A lit crown is bright or green against the shadow and the ground around it. So the foliage index is added to the
surface as if it were height: it deepens the seams that the LiDAR hardly sees, and the rest is as without it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from canopyslope.canopy import foliage
from canopyslope.canopy.crowns import Delineator, View, claim_cells, trimmed
from canopyslope.canopy.ownership import CROWN_REACH
from canopyslope.canopy.pairing import Stand
from canopyslope.canopy.surface import Surface
from canopyslope.canopy.window import Detector
from canopyslope.kernels import Spacing

# The metres of height that a unit of the foliage index counts as: for tops, for borders, and for the crown's base.
TOPS, BORDERS, BASE = 2.0, 6.0, 8.0
LEAST_LIT = (
    2.5,
    0.15,
)  # m², and m² more for each metre of height; what shows less is a branch or understorey


@dataclass(frozen=True)
class PicturedCrowns(Delineator):
    weights: tuple[float, ...] = ()
    #: Of one patch.
    index: np.ndarray | None = None
    sight = foliage.REACH

    def reach(self, detector: Detector) -> float:
        """The crowns are grown twice."""
        return super().reach(detector) + 2 * CROWN_REACH + self.sight

    def taught(self, weights: tuple[float, ...]) -> PicturedCrowns:
        return replace(self, weights=weights)

    def within(self, view: View) -> Delineator:
        if view.photo is None:
            return Delineator()
        return replace(
            self, index=foliage.foliage_index(view.photo, view.heights, self.weights, view.spacing)
        )

    def for_tops(self, surface: Surface) -> Surface:
        return surface._replace(smooth=self._raised(surface.smooth, TOPS))

    def delineate(self, surface: Surface, stand: Stand, detector: Detector) -> tuple[Stand, np.ndarray]:
        assert self.index is not None
        apexes, spacing = stand.apexes, detector.spacing
        crowns = self._grow(surface, apexes, spacing)
        lit = np.clip(1 + np.nan_to_num(self.index), 0, 1) * np.float32(spacing[0] * spacing[1])
        areas = np.bincount(crowns.ravel() + 1, lit.ravel(), len(apexes) + 1)[1:]
        shows = (areas >= LEAST_LIT[0] + LEAST_LIT[1] * surface.chm.take(apexes)) | np.isnan(
            self.index.take(apexes)
        )
        return stand.without(apexes[~shows]), self._grow(surface, apexes[shows], spacing)

    def _grow(self, surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
        claimed = claim_cells(surface._replace(smooth=self._raised(surface.smooth, BORDERS)), apexes, spacing)
        filled = self._raised(surface.filled, BASE)
        filled.flat[apexes] = surface.filled.take(apexes)
        return trimmed(claimed, surface._replace(filled=filled), apexes)

    def _raised(self, cells: np.ndarray, metres: float) -> np.ndarray:
        assert self.index is not None
        return cells + np.float32(metres) * np.nan_to_num(self.index)
