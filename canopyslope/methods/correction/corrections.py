"""The two corrections as values. They differ in which crowns they measure whole, from the ground at the stem.

A cell's lift is the ground at its stem minus the ground under it, so its corrected height is CHM − lift.
"""

from typing import NamedTuple

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.correction.blended import LOWEST, blend, bounded, margin
from canopyslope.methods.correction.domes import SKIRT_REACH, find_domes
from canopyslope.methods.correction.uncertainty import ERRORS, apex_error, cell_error
from canopyslope.methods.crowns.growth import NO_CROWN
from canopyslope.methods.crowns.profile import Crowns
from canopyslope.methods.kernel import Spacing
from canopyslope.methods.surface import MEND_REACH, Surface


class Lift(NamedTuple):
    """All are metres. The lift is never more than the canopy is tall."""

    metres: np.ndarray
    standard_error: np.ndarray
    #: The standard error of the height of a tree whose apex is in the cell.
    apex_error: np.ndarray


class Blended:
    """A crown is measured whole only where its cells are beyond doubt: the user's own, and smooth domes."""

    def reach(self, crown_reach: float, spacing: Spacing) -> float:
        """Metres within which a cell can change a lift, given those within which it can change a crown."""
        blending = max(cells * size for cells, size in zip(margin(spacing), spacing, strict=True))
        return max(blending + MEND_REACH, crown_reach + SKIRT_REACH)

    def lift(
        self, surface: Surface, crowns: Crowns, drawn: bool, tan: np.ndarray, spacing: Spacing, core: Window
    ) -> Lift:
        """For the cells of `core`, whose slope is `tan` θ. The crowns are `drawn` if they are the user's."""
        numbers, ground, chm = (layer[core.slices] for layer in (crowns.numbers, surface.dtm, surface.chm))
        in_crown = numbers != NO_CROWN
        likely, smoothness = blend(surface, in_crown, tan, spacing, core)
        spread = cell_error(tan, smoothness, in_crown)
        at_apex = apex_error(spread, likely)
        lift, error = self._in_doubt(likely, spread, crowns, surface, core)

        domes = find_domes(surface, crowns, spacing)[core.slices]
        owners = np.where(in_crown, numbers, domes) if drawn else domes
        whole, on_dome = owners != NO_CROWN, domes != NO_CROWN
        lift[whole] = bounded(crowns.stem_elevation[owners[whole]] - ground[whole], chm[whole])
        error[whole] = spread[whole]  # the crown is known, but not quite where its stem stands
        error[on_dome] = at_apex[on_dome] = ERRORS.narrow * tan[on_dome]
        return Lift(lift, error * (chm >= LOWEST), at_apex)

    def _in_doubt(
        self, likely: np.ndarray, spread: np.ndarray, crowns: Crowns, surface: Surface, core: Window
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lift and its standard error where it is not sure whose a cell is, given those of the blend."""
        return likely, spread


class Crownwise(Blended):
    """Duan et al. (2015): every crown whole. Vegetation in no crown keeps its plain height."""

    def _in_doubt(
        self, likely: np.ndarray, spread: np.ndarray, crowns: Crowns, surface: Surface, core: Window
    ) -> tuple[np.ndarray, np.ndarray]:
        stems = crowns.paint(crowns.stem_elevation, np.nan, core.slices)
        lift = bounded(np.nan_to_num(stems - surface.dtm[core.slices]), surface.chm[core.slices])
        # The blend is the best guess at the truth, so a lift is the less sure the farther it is from that.
        return lift, np.hypot(spread, lift - likely)


CORRECTIONS = {"blended": Blended(), "crownwise": Crownwise()}
