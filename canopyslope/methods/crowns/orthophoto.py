"""Crowns from the heights and an orthophoto together.

A lit crown is bright or green against the shadow and the ground around it. The foliage index says how much a cell
looks like one: w·(brightness, hue, hue), less the same of the exposed tops nearby. It is added to the surface as
if it were height, which deepens the seams that the LiDAR hardly sees. The weights w are fitted to the survey's own
heights (registration.py), so true and false colour, any order of bands and any brightness serve alike.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from canopyslope.methods.cells.colours import unpack
from canopyslope.methods.cells.disk import cells_within
from canopyslope.methods.crowns.delineator import Delineator, View
from canopyslope.methods.crowns.growth import CROWN_REACH, claim_cells, trimmed
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import GAP_HEIGHT, Surface, blur, envelope, gaussian
from canopyslope.methods.treetops.pairing import Treetops
from canopyslope.methods.treetops.window import Detector

# The metres of height that a unit of the foliage index counts as: for tops, for borders, and for the crown's base.
TOPS, BORDERS, BASE = 2.0, 6.0, 12.0
# A tree that shows less lit crown is a branch or understorey.
LEAST_LIT = (2.5, 0.15)  # m², and m² more for each metre of height
EXPOSED_RADIUS = 1.5  # m; a cell is exposed if nothing this near stands much higher
EXPOSED_DEPTH = (1.8, 0.15)  # metres, and metres more for each metre of height
SHOOT = 0.3  # m; the σ of the blur that hides single shoots
LIGHT_REACH = 10.0  # m; colours are compared this far only, since light changes with the slope and the flight
REACH = EXPOSED_RADIUS + LIGHT_REACH + 2.5 * SHOOT
_DARK = 2.0  # of 255; what is darker is noise


@dataclass(frozen=True)
class ReliefCrowns(Delineator):
    weights: tuple[float, ...] = ()
    #: Of one patch.
    index: np.ndarray | None = None
    sight = REACH

    def reach(self, detector: Detector) -> float:
        """The crowns are grown twice."""
        return super().reach(detector) + 2 * CROWN_REACH + self.sight

    def taught(self, weights: tuple[float, ...]) -> ReliefCrowns:
        return replace(self, weights=weights)

    def within(self, view: View) -> Delineator:
        if view.photo is None:
            return Delineator()
        return replace(self, index=foliage_index(view.photo, view.heights, self.weights, view.spacing))

    def for_tops(self, surface: Surface) -> Surface:
        return surface._replace(smooth=self._raised(surface.smooth, TOPS))

    def delineate(
        self, surface: Surface, treetops: Treetops, detector: Detector
    ) -> tuple[Treetops, np.ndarray]:
        assert self.index is not None
        apexes, spacing = treetops.apexes, detector.spacing
        crowns = self._grow(surface, apexes, spacing)
        lit = np.clip(1 + np.nan_to_num(self.index), 0, 1) * np.float32(spacing[0] * spacing[1])
        areas = np.bincount(crowns.ravel() + 1, lit.ravel(), len(apexes) + 1)[1:]
        shows = areas >= LEAST_LIT[0] + LEAST_LIT[1] * surface.chm.take(apexes)
        shows |= np.isnan(self.index.take(apexes))
        return treetops.without(apexes[~shows]), self._grow(surface, apexes[shows], spacing)

    def _grow(self, surface: Surface, apexes: np.ndarray, spacing: Spacing) -> np.ndarray:
        claimed = claim_cells(surface._replace(smooth=self._raised(surface.smooth, BORDERS)), apexes, spacing)
        outer = envelope(surface, spacing)
        raised = self._raised(outer, BASE)
        raised.flat[apexes] = outer.take(apexes)
        return trimmed(claimed, raised, surface, apexes)

    def _raised(self, cells: np.ndarray, metres: float) -> np.ndarray:
        assert self.index is not None
        return cells + np.float32(metres) * np.nan_to_num(self.index)


def colour_terms(photo: np.ndarray) -> np.ndarray:
    """Brightness and two hues, as logarithms, so that a change of light only adds a constant."""
    first, second, third = np.log(np.maximum(unpack(photo), np.float32(_DARK)))
    return np.array([(first + second + third) / 3, second - first, second - third])


def exposure(surface: np.ndarray, heights: np.ndarray, spacing: Spacing) -> np.ndarray:
    """1 on top of the canopy, down to 0 between crowns and on the ground."""
    box = [2 * max(n, 1) + 1 for n in cells_within(EXPOSED_RADIUS, spacing)]
    top, tallest = (maximum_filter(np.fmax(cells, -np.inf), box) for cells in (surface, heights))
    depth = (top - surface) / (EXPOSED_DEPTH[0] + EXPOSED_DEPTH[1] * np.maximum(tallest, 0))
    return np.clip(1 - depth, 0, 1) * (heights >= GAP_HEIGHT)


def local_mean(cells: np.ndarray, reach: float, spacing: Spacing) -> np.ndarray:
    return blur(cells, *(np.ones(2 * n + 1, np.float32) for n in cells_within(reach, spacing)))


def foliage_index(
    photo: np.ndarray, heights: np.ndarray, weights: tuple[float, ...], spacing: Spacing
) -> np.ndarray:
    """0 for the colour of the crowns' tops nearby, and less for shadow and ground; missing without an image."""
    terms = colour_terms(photo)
    look = weights[0] * terms[0] + weights[1] * terms[1] + weights[2] * terms[2]
    look = blur(look, *gaussian(SHOOT, spacing))
    exposed = np.where(
        np.isnan(look), np.float32(np.nan), np.nan_to_num(exposure(heights, heights, spacing)) ** 2
    )
    total, weight = (local_mean(cells, LIGHT_REACH, spacing) for cells in (look * exposed, exposed))
    return look - total / np.where(weight > 1e-4, weight, np.float32(np.nan))
