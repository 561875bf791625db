"""From the cells that were read to those that a patch works on: the DTM's voids are filled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.engine.halo import Block, Halo
from canopyslope.engine.patches.layers import Needs
from canopyslope.io.rasters.coverage import Coverage, Raster
from canopyslope.io.rasters.mosaic import Sum
from canopyslope.methods import voids
from canopyslope.methods.kernel import Spacing


def surface_to_fill_under(coverage: Coverage) -> dict[str, Raster]:
    """What to read as "dsm", whatever the layers. A CHM is added to the ground only when that is whole."""
    inputs, surface = coverage.attrs.get("inputs", {}), coverage.rasters.get("dsm")
    if surface is None or (
        "points" in inputs and "dtm" not in inputs
    ):  # their terrain spans its gaps already
        return {}
    return {"dsm": surface.heights if isinstance(surface, Sum) else surface}


class Mending(NamedTuple):
    #: The cells of the halo that serve only the filling, and are cut off after it.
    margin: int
    spacing: Spacing
    from_chm: bool
    keeps_surface: bool

    @classmethod
    def of(cls, coverage: Coverage, needs: Needs) -> Mending:
        margin = voids.reach(coverage.cell_size) if surface_to_fill_under(coverage) else 0
        return cls(
            margin, coverage.cell_size, isinstance(coverage.rasters.get("dsm"), Sum), needs >= Needs.DSM
        )

    def __call__(self, block: Block) -> Block:
        """Where there were voids, the block also has the cells "voids"."""
        if not self.margin:
            return block
        cells, inner = dict(block.cells), slice(self.margin, -self.margin)
        cells["dtm"], found = voids.fill_voids(cells["dtm"], cells["dsm"], self.spacing)
        if found is not None:
            cells["voids"] = found
        if not self.keeps_surface:
            del cells["dsm"]
        elif self.from_chm:
            cells["dsm"] = cells["dtm"] + cells["dsm"]
        cells = {name: np.ascontiguousarray(layer[inner, inner]) for name, layer in cells.items()}
        return Block(cells, block.window, Halo(*(depth - self.margin for depth in block.halo)))
