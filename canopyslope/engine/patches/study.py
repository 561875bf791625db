"""A survey with its settings, cut into lazy patches whose halo follows from the reach of each step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from canopyslope.engine.halo import MAX_HALO, Block, Halo, boxed, chunk_size_for, on_blocks, overlap
from canopyslope.engine.patches.ground import Filling, cut, is_on_cluster, surface_above
from canopyslope.engine.patches.layers import Needs
from canopyslope.engine.patches.patch import Patch, Site
from canopyslope.errors import InputError
from canopyslope.grid import Window, axis_bearings
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.methods import spikes
from canopyslope.methods.biomass.allometry import Allometry
from canopyslope.methods.cells.disk import SLACK
from canopyslope.methods.correction.corrections import CORRECTIONS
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
        return Halo(*(cells + Filling.of(self.coverage).margin for cells in self._patch_halo(needs)))

    def _patch_halo(self, needs: Needs) -> Halo:
        spacing, settings, detector = self.coverage.cell_size, self.settings, self.detector
        # Each chain of steps reaches some metres, and some cells more for the neighbours it looks at.
        chains = [("--slope-radius", settings.slope_radius, 1)]
        if needs >= Needs.DSM:
            chains += [("--window-radius", detector.reach + self.delineator.sight, 1 + spikes.REACH_CELLS)]
        if needs >= Needs.CROWNS:
            reach = CORRECTIONS[settings.correction].reach(self.delineator.reach(detector), spacing)
            chains += [("--window-radius", reach, 2 + spikes.REACH_CELLS)]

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
        return chunk_size_for(self._patch_halo(needs), self.coverage.chunk_size)

    def patches(self, needs: Needs, window: Window, chunk_size: int) -> da.Array:
        """One lazy `Patch` for each chunk of the window."""
        coverage, halo, surface = self._to_read(needs), self.halo(needs), surface_above(self.coverage)
        # The layers of the ground need the surface only over voids, and most DTMs have none.
        unread = surface if needs < Needs.DSM and surface and not is_on_cluster(surface) else None
        names = [name for name in coverage.rasters if name != "dsm" or unread is None]
        blocks = overlap(coverage, names, window, halo, size := chunk_size_for(halo, chunk_size))
        nothing, unread_box = np.empty((0, 0), object), da.from_array(boxed(unread), 1, name=False)
        blocks = da.map_blocks(partial(_fill, Filling.of(self.coverage)), blocks, unread_box, meta=nothing)
        dealt = np.empty([-(-side // chunk_size) for side in window.shape], object)
        dealt.flat[:] = self._makers(needs, window.tiles(chunk_size))
        if (share := size // chunk_size) > 1:  # chunks that are narrower than the halo share a block
            blocks = blocks.repeat(share, 0).repeat(share, 1)[: len(dealt), : dealt.shape[1]].rechunk(1)
        makers = da.from_array(dealt, chunks=1, name=False)
        return da.map_blocks(_boxed_patch, blocks, makers, meta=nothing, token="patch")

    def tasks(
        self, work: Callable[[Patch], Any], needs: Needs, batch: Window, chunks: Sequence[Window]
    ) -> list[Delayed]:
        """The result of `work` on the `Patch` of each of these chunks of the batch."""
        coverage, filling = self._to_read(needs), Filling.of(self.coverage)
        makers = zip(chunks, self._makers(needs, chunks), strict=True)
        jobs = {chunk: partial(_work, work, filling, make) for chunk, make in makers}
        return on_blocks(coverage, [*coverage.rasters], jobs, batch, self.halo(needs), self.chunk_size(needs))

    def _to_read(self, needs: Needs) -> Coverage:
        rasters = {name: self.coverage.rasters[name] for name in self.rasters_for(needs)}
        surface = surface_above(self.coverage)
        return replace(self.coverage, rasters=rasters if surface is None else rasters | {"dsm": surface})

    def _makers(self, needs: Needs, chunks: Iterable[Window]) -> list[Callable[[Block], Patch]]:
        """For each chunk, the function from a block that holds it to its patch."""
        halo = self._patch_halo(needs)
        make = partial(_patch, self._site, self.rasters_for(needs), halo)
        return [partial(make, chunk, self.delineator.on(chunk.grown(*halo))) for chunk in chunks]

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


def _patch(
    site: Site, names: list[str], halo: Halo, chunk: Window, delineator: Delineator, block: Block
) -> Patch:
    return Patch(cut(block, chunk, halo, names), site, delineator)


def _work(work: Callable[[Patch], Any], fill: Filling, make: Callable[[Block], Patch], block: Block) -> Any:
    return work(make(fill(block)))


def _fill(fill: Filling, block: np.ndarray, unread: np.ndarray) -> np.ndarray:
    return boxed(fill(block[0, 0], unread[0, 0]))


def _boxed_patch(block: np.ndarray, make: np.ndarray) -> np.ndarray:
    return boxed(make[0, 0](block[0, 0]))
