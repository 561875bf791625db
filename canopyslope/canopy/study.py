"""A survey with its settings, cut into lazy patches whose halo follows from the reach of each step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np

from canopyslope.canopy.crowns import CROWN_REACH, JOIN_REACH
from canopyslope.canopy.layers import Needs
from canopyslope.canopy.pairing import pairing_reach
from canopyslope.canopy.patch import Patch, Site
from canopyslope.canopy.semivariogram import LAGS
from canopyslope.canopy.treetops import Detector
from canopyslope.coverage import Coverage, Window, chunk_edges
from canopyslope.engine.halo import MAX_HALO, Halo, boxed, chunk_size_for, overlap
from canopyslope.errors import InputError
from canopyslope.kernels import spikes
from canopyslope.kernels.disk import SLACK
from canopyslope.settings import Settings

if TYPE_CHECKING:
    from canopyslope.canopy.outlines import Outlines


@dataclass(frozen=True)
class Study:
    #: With the rasters "crown_radius" and "crown_angle", where those settings are no numbers.
    coverage: Coverage
    settings: Settings
    outlines: Outlines | None = None

    @property
    def available(self) -> Needs:
        return Needs.CROWNS if "dsm" in self.coverage.rasters else Needs.DTM

    @property
    def crown_reach(self) -> float:
        """No cell of a crown is farther from its apex, along a row or a column."""
        return CROWN_REACH if self.outlines is None else self.outlines.reach

    def halo(self, needs: Needs) -> Halo:
        spacing, settings = self.coverage.cell_size, self.settings
        detector = Detector(settings, spacing)
        # Each chain of steps reaches some metres, and some cells more for the neighbours it looks at.
        chains = [("--slope-radius", settings.slope_radius, 1)]
        if needs >= Needs.DSM:
            chains += [("--window-radius", detector.reach, 1 + spikes.REACH_CELLS)]
        if needs >= Needs.CROWNS:
            # A cell takes values from its whole crown, and that from every apex and lesser peak in it.
            drawn = self.outlines is not None
            reach = (
                self.crown_reach if drawn else 2 * CROWN_REACH + max(pairing_reach(detector), JOIN_REACH[1])
            )
            chains += [("--window-radius", reach, 2 + spikes.REACH_CELLS)]
            if detector.morphological:
                chains += [("--window-radius", 2 * detector.widest, LAGS + spikes.REACH_CELLS)]

        for option, metres, cells in chains:
            if (wide := metres / min(spacing) + cells) > MAX_HALO:
                raise InputError(
                    f"With cells of {min(spacing):g} m, each chunk would need a halo of {wide:,.0f} cells, and "
                    f"the limit is {MAX_HALO:,}. Give a smaller {option}, or a coarser --resolution."
                )
        return Halo(
            *(max(int(metres * SLACK / size) + cells for _, metres, cells in chains) for size in spacing)
        )

    def rasters_for(self, needs: Needs) -> list[str]:
        return [name for name in self.coverage.rasters if name != "dsm" or needs >= Needs.DSM]

    def chunk_size(self, needs: Needs) -> int:
        return chunk_size_for(self.halo(needs), self.coverage.chunk_size)

    def patches(self, needs: Needs, window: Window, chunk_size: int) -> da.Array:
        """One lazy `Patch` for each chunk of the window."""
        coverage, halo = self.coverage, self.halo(needs)
        arrays = [overlap(coverage, self.rasters_for(needs), window, halo, chunk_size)]
        if needs >= Needs.CROWNS and self.outlines is not None:
            rows = pairwise(chunk_edges(window.top, window.bottom, chunk_size))
            cols = list(pairwise(chunk_edges(window.left, window.right, chunk_size)))
            dealt = [[boxed(self.outlines.within(Window(*r, *c).grown(*halo))) for c in cols] for r in rows]
            arrays += [da.from_array(np.block(dealt), chunks=1, name=False)]
        site = Site(self.settings, coverage.geobox.transform, coverage.geobox.width, coverage.cell_size)
        return da.map_blocks(partial(_patch, site), *arrays, meta=np.empty((0, 0), object), token="patch")


def _patch(site: Site, block: np.ndarray, outlines: np.ndarray | None = None) -> np.ndarray:
    return boxed(Patch(block[0, 0], site, None if outlines is None else outlines[0, 0]))
