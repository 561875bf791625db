"""A survey with its settings, cut into lazy patches whose halo follows from the reach of each step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from canopyslope.engine.halo import MAX_HALO, Block, Halo, boxed, chunk_size_for, on_blocks, overlap
from canopyslope.engine.patches.ground import Mending, surface_to_fill_under
from canopyslope.engine.patches.layers import Needs
from canopyslope.engine.patches.patch import Patch, Site
from canopyslope.errors import InputError
from canopyslope.grid import Window, axis_bearings
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.methods import spikes
from canopyslope.methods.biomass.allometry import Allometry
from canopyslope.methods.cells.disk import SLACK
from canopyslope.methods.crowns.delineator import Delineator
from canopyslope.methods.treetops.window import Detector
from canopyslope.settings import Settings


@dataclass(frozen=True)
class Study:
    #: With the rasters "crown_radius" and "crown_angle", where those settings are no numbers; "mask" and "ortho".
    coverage: Coverage
    settings: Settings
    detector: Detector
    delineator: Delineator
    allometry: Allometry

    @property
    def available(self) -> Needs:
        return Needs.CROWNS if "dsm" in self.coverage.rasters else Needs.DTM

    def halo(self, needs: Needs) -> Halo:
        """The cells that are read around a chunk: those of its patch, and those that fill the DTM's voids."""
        return Halo(*(cells + Mending.of(self.coverage, needs).margin for cells in self._patch_halo(needs)))

    def _patch_halo(self, needs: Needs) -> Halo:
        spacing, settings, detector = self.coverage.cell_size, self.settings, self.detector
        # Each chain of steps reaches some metres, and some cells more for the neighbours it looks at.
        chains = [("--slope-radius", settings.slope_radius, 1)]
        if needs >= Needs.DSM:
            chains += [("--window-radius", detector.reach + self.delineator.sight, 1 + spikes.REACH_CELLS)]
        if needs >= Needs.CROWNS:
            chains += [("--window-radius", self.delineator.reach(detector), 2 + spikes.REACH_CELLS)]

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
        return [name for name in self.coverage.rasters if name not in ("dsm", "ortho") or needs >= Needs.DSM]

    def has_data(self, window: Window) -> bool:
        """False only if the window is certainly empty, or masked out. Reads no cells."""
        rasters = self.coverage.rasters
        surveyed = any(rasters[name].has_data(window) for name in ("dtm", "dsm") if name in rasters)
        return surveyed and ("mask" not in rasters or rasters["mask"].has_data(window))

    def chunk_size(self, needs: Needs) -> int:
        wanted = self.coverage.chunk_size or chunk_size_for(self._patch_halo(needs), None)
        return chunk_size_for(self.halo(needs), wanted)

    def patches(self, needs: Needs, window: Window, chunk_size: int) -> da.Array:
        """One lazy `Patch` for each chunk of the window."""
        coverage, halo, mending = (
            self._to_read(needs),
            self._patch_halo(needs),
            Mending.of(self.coverage, needs),
        )
        blocks = overlap(coverage, list(coverage.rasters), window, self.halo(needs), chunk_size)
        dealt = np.empty(blocks.shape, object)
        if needs >= Needs.DSM:
            dealt.flat[:] = [self.delineator.on(chunk.grown(*halo)) for chunk in window.tiles(chunk_size)]
        delineators = da.from_array(dealt, chunks=1, name=False)
        return da.map_blocks(
            partial(_patch, self._site, mending), blocks, delineators, meta=dealt[:0, :0], token="patch"
        )

    def tasks(
        self, work: Callable[[Patch], Any], needs: Needs, batch: Window, chunks: Sequence[Window]
    ) -> list[Delayed]:
        """The result of `work` on the `Patch` of each of these chunks of the batch."""
        coverage, halo = self._to_read(needs), self._patch_halo(needs)
        job = partial(_work, work, self._site, Mending.of(self.coverage, needs))
        jobs = {chunk: partial(job, self.delineator.on(chunk.grown(*halo))) for chunk in chunks}
        return on_blocks(
            coverage, list(coverage.rasters), jobs, batch, self.halo(needs), self.chunk_size(needs)
        )

    def _to_read(self, needs: Needs) -> Coverage:
        rasters = {name: self.coverage.rasters[name] for name in self.rasters_for(needs)}
        return replace(self.coverage, rasters=rasters | surface_to_fill_under(self.coverage))

    @property
    def _site(self) -> Site:
        geobox = self.coverage.geobox
        return Site(
            self.settings,
            self.detector,
            self.allometry,
            geobox.transform,
            geobox.width,
            axis_bearings(geobox),
        )


def _work(
    work: Callable[[Patch], Any], site: Site, mending: Mending, delineator: Delineator, block: Block
) -> Any:
    return work(Patch(mending(block), site, delineator))


def _patch(site: Site, mending: Mending, block: np.ndarray, delineator: np.ndarray) -> np.ndarray:
    return boxed(Patch(mending(block[0, 0]), site, delineator[0, 0]))
