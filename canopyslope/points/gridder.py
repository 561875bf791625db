"""From slabs to shelves, and from shelves to the DTM and DSM of any window."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from canopyslope.coverage import Window
from canopyslope.errors import InputError
from canopyslope.points.cells import highest, highest_points, inverse_distance, percentile
from canopyslope.points.ground import ground_at, mean_terrain, tin_terrain
from canopyslope.points.holes import fill_holes
from canopyslope.points.las import LasFile, Returns, Slab
from canopyslope.points.lattice import Z_STEPS, Box, Lattice
from canopyslope.points.pitfree import pit_free
from canopyslope.points.shelves import GROUND, SURFACE, Shelf, gather, pack

DTM_METHODS = {"tin": tin_terrain, "mean": mean_terrain}
DSM_METHODS = ("max", "p95", "idw", "pitfree")


@dataclass(frozen=True)
class Gridder:
    lattice: Lattice
    dtm_method: str = "tin"
    dsm_method: str = "max"

    @property
    def ground_reach(self) -> int:
        """The widest gap in the ground that the TIN spans, in steps."""
        return self.lattice.length(50.0, cells=20)

    @property
    def hole_radius(self) -> int:
        """An empty disk of this many steps is a lake or a gap; anything narrower is a hole."""
        return self.lattice.length(2.5, cells=1.5)

    @property
    def halo(self) -> int:
        """The cells around a window whose points can matter to it."""
        return self._cells(self.ground_reach) + 2 * self._cells(2 * self.hole_radius) + 4

    def _cells(self, steps: int) -> int:
        return -(-steps // self.lattice.steps)

    def place(self, returns: Returns, file: LasFile) -> np.ndarray:
        """The returns on the lattice."""
        lattice = self.lattice
        points = lattice.place(returns.raw, returns.scales, returns.offsets)
        if len(points):
            box, claimed = Box.around(points), lattice.box(lattice.window(file.bounds))
            if not claimed.grown(lattice.steps).holds(box):
                raise InputError(
                    f"{file} has points outside the bounds in its header, by which the work is planned. "
                    "Repair the header (lasinfo -repair, or pdal translate), or copy the file again."
                )
            if not lattice.box(lattice.whole).holds(box):
                lattice.move_inside(points)
        return points

    def shelve(self, slab: Slab) -> bytes:
        """The points of the slab that the methods need."""
        returns = slab.returns()
        points = self.place(returns, slab.file)
        ground = points.compress(returns.is_ground, axis=0)
        if self.dsm_method in ("idw", "pitfree"):
            points = points.compress(returns.is_first, axis=0)
        if self.dsm_method in ("max", "pitfree") and len(points):
            north, south, west, east = (edge // self.lattice.steps for edge in Box.around(points))
            window = Window(north, south + 1, west, east + 1)
            # Points that are scattered more thinly seldom share a cell, and their window could be vast.
            if window.shape[0] * window.shape[1] <= 8 * len(points):
                points = self._one_to_a_cell(points, window)
        return pack(ground, points)

    def _one_to_a_cell(self, points: np.ndarray, window: Window) -> np.ndarray:
        best = highest_points(points, window, self.lattice.steps)
        return points.take(best[best >= 0], axis=0)

    def rasters(self, window: Window, shelves: Sequence[Shelf]) -> dict[str, np.ndarray]:
        """The window's `dtm` and `dsm`, in float32 metres."""
        lattice, steps = self.lattice, self.lattice.steps
        ground = gather(shelves, GROUND, lattice.box(window.grown(self.halo, self.halo)))
        wide = window.grown(*[self._cells(2 * self.hole_radius)] * 2).clipped_to(lattice.whole)
        surface = self._surface(wide, shelves, ground)
        dsm = fill_holes(surface, self.hole_radius / steps)[window.relative_to(wide).slices]
        dtm = DTM_METHODS[self.dtm_method](ground, window, steps, self.ground_reach, ~np.isnan(dsm))
        return {"dtm": (dtm / Z_STEPS).astype(np.float32), "dsm": (dsm / Z_STEPS).astype(np.float32)}

    def _surface(self, window: Window, shelves: Sequence[Shelf], ground: np.ndarray) -> np.ndarray:
        lattice, steps, reach = self.lattice, self.lattice.steps, 2 * self.hole_radius
        around = window.grown(*[self._cells(reach) + 1 if self.dsm_method == "pitfree" else 1] * 2)
        points = gather(shelves, SURFACE, lattice.box(around))
        if self.dsm_method == "max":
            return highest(points, window, steps)
        if self.dsm_method == "p95":
            return percentile(points, window, steps, 0.95)
        if self.dsm_method == "idw":
            return inverse_distance(points, window, steps)
        points = self._one_to_a_cell(points, around)
        heights = points[:, 2] - ground_at(ground, points, self.ground_reach)
        # Fine cells go with dense scans, whose pits are small, and whose gaps a long edge would bridge.
        longest_edge = lattice.length(min(2.0, 8 * lattice.resolution), cells=3)
        return pit_free(points, heights, window, steps, reach, longest_edge)
