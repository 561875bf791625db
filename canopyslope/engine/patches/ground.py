"""From the cells that were read to those that a patch works on: the DTM's voids are filled."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from canopyslope.engine.halo import Block, Halo
from canopyslope.grid import Window
from canopyslope.io.rasters.coverage import Coverage, Raster
from canopyslope.io.rasters.mosaic import Sum
from canopyslope.methods import voids
from canopyslope.methods.kernel import Spacing


def surface_above(coverage: Coverage) -> Raster | None:
    """The DSM or the CHM, under which voids are filled. A terrain from points spans its gaps already."""
    inputs, surface = coverage.attrs.get("inputs", {}), coverage.rasters.get("dsm")
    if "points" in inputs and "dtm" not in inputs:
        return None
    return surface.heights if isinstance(surface, Sum) else surface


def is_on_cluster(raster: Raster) -> bool:
    """Whether its cells were persisted there, so that a task cannot read them by itself."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and distributed.futures_of(raster.read([0, 1], [0, 1])))


class Filling(NamedTuple):
    """Fills a block whose "dsm" is what `surface_above` gives."""

    #: The cells of the halo that serve only the filling; 0 if there is none to do.
    margin: int
    spacing: Spacing
    whole: Window
    from_chm: bool

    @classmethod
    def of(cls, coverage: Coverage) -> Filling:
        margin = 0 if surface_above(coverage) is None else voids.reach(coverage.cell_size)
        whole = Window(0, coverage.geobox.height, 0, coverage.geobox.width)
        return cls(margin, coverage.cell_size, whole, isinstance(coverage.rasters.get("dsm"), Sum))

    def __call__(self, block: Block, unread: Raster | None = None) -> Block:
        """The block gains the cells "voids" if it had any. An `unread` surface is read only if the DTM has gaps."""
        if not self.margin:
            return block
        cells, frame = dict(block.cells), block.window.grown(*block.halo)
        if unread is not None:
            surveyed = frame.clipped_to(self.whole)
            if not np.isnan(cells["dtm"][part := surveyed.relative_to(frame).slices]).any():
                return block
            cells["dsm"] = np.full(frame.shape, np.nan, np.float32)
            cells["dsm"][part] = unread.read(surveyed[:2], surveyed[2:]).compute(scheduler="synchronous")
        cells["dtm"], found = voids.fill_voids(cells["dtm"], cells["dsm"], self.spacing)
        if self.from_chm:
            cells["dsm"] = cells["dtm"] + cells["dsm"]
        return block._replace(cells=cells if found is None else cells | {"voids": found})


def cut(block: Block, chunk: Window, halo: Halo, names: list[str]) -> Block:
    """The named cells of a chunk with its halo, from a block that holds them."""
    part = chunk.grown(*halo).relative_to(block.window.grown(*block.halo)).slices
    kept = (name for name in [*names, "voids"] if name in block.cells)
    return Block({name: np.ascontiguousarray(block.cells[name][part]) for name in kept}, chunk, halo)
