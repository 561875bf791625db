"""The default way to cut the canopy into crowns, and the steps that the other ways replace."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.crowns.growth import CROWN_REACH, grow_crowns
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import Surface
from canopyslope.methods.treetops.pairing import Treetops
from canopyslope.methods.treetops.window import Detector


class View(NamedTuple):
    """The place, cell size, canopy heights and orthophoto of one patch."""

    frame: Window
    spacing: Spacing
    heights: np.ndarray
    #: Packed colours.
    photo: np.ndarray | None


class Delineator:
    """Crowns around the detector's trees, from the heights alone. Other delineators build on this one."""

    #: No cell of a crown is farther from its apex, along a row or a column.
    crown_reach = CROWN_REACH
    #: How far away a cell can change what `for_tops` gives.
    sight = 0.0

    def reach(self, detector: Detector) -> float:
        """Metres within which a cell can change a crown: across the crown, on to a rival apex, and its window."""
        return max(3 * CROWN_REACH + detector.apex_reach, detector.pairing_reach)

    def on(self, frame: Window) -> Delineator:
        """A copy that holds only the data for this window, to be sent to a worker."""
        return self

    def taught(self, weights: tuple[float, ...]) -> Delineator:
        """A copy with the weights that turn the orthophoto's colours into a foliage index."""
        return self

    def within(self, view: View) -> Delineator:
        """A copy that is bound to the arrays of one patch."""
        return self

    def for_tops(self, surface: Surface) -> Surface:
        """The surface on which treetops are sought."""
        return surface

    def delineate(
        self, surface: Surface, treetops: Treetops, detector: Detector
    ) -> tuple[Treetops, np.ndarray]:
        """The trees, and the number of each cell's crown. `treetops` is what the detector found."""
        return treetops, grow_crowns(surface, treetops.apexes, detector.spacing)
