"""The canopy that belongs to each tree, and what follows from its shape."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.correction.claims import ground_lift
from canopyslope.methods.crowns.growth import (
    CROWN_REACH,
    grow_crowns,
)
from canopyslope.methods.crowns.profile import Crowns
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import Surface
from canopyslope.methods.treetops.pairing import Treetops
from canopyslope.methods.treetops.window import Detector


class View(NamedTuple):
    """What a delineator is told of a patch before it is asked for crowns."""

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
        """A cell takes values from its whole crown, and that from every apex that claims a part of it."""
        return max(3 * CROWN_REACH + detector.apex_reach, detector.pairing_reach)

    def on(self, frame: Window) -> Delineator:
        """Itself, with no more data than these cells need."""
        return self

    def taught(self, weights: tuple[float, ...]) -> Delineator:
        """Itself, knowing the colour of the crowns' tops in the survey's orthophoto."""
        return self

    def within(self, view: View) -> Delineator:
        """Itself, ready for the arrays of one patch."""
        return self

    def for_tops(self, surface: Surface) -> Surface:
        """The surface as the detector is to see it."""
        return surface

    def delineate(
        self, surface: Surface, treetops: Treetops, detector: Detector
    ) -> tuple[Treetops, np.ndarray]:
        """The trees, and the number of each cell's crown. `treetops` is what the detector found."""
        return treetops, grow_crowns(surface, treetops.apexes, detector.spacing)

    def lift(
        self, surface: Surface, treetops: Treetops, crowns: Crowns, spacing: Spacing, core: Window
    ) -> np.ndarray:
        """How far above the ground of each cell of `core` lies that which its corrected height is measured from."""
        return ground_lift(surface, crowns.apexes, crowns.stem_elevation, crowns.numbers, spacing, core)
