"""From slabs to spools, and from spools to the DTM and DSM of any window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.points.las import LasFile, Returns, Role, Slab
from canopyslope.io.points.spool import CANDIDATES, GROUND, NO_POINTS, SURFACE, Spool, gather, pack
from canopyslope.methods.points import noise
from canopyslope.methods.points.cells import highest, highest_points, inverse_distance, percentile
from canopyslope.methods.points.ground import Densification
from canopyslope.methods.points.holes import fill_holes
from canopyslope.methods.points.lattice import Z_STEPS, Box, Lattice
from canopyslope.methods.points.pitfree import pit_free
from canopyslope.methods.points.terrain import ground_at, mean_terrain, tin_terrain

DTM_METHODS = {"tin": tin_terrain, "mean": mean_terrain}
DSM_METHODS = ("max", "p95", "idw", "pitfree")
_PIECE = 1024.0  # m


@dataclass(frozen=True)
class Gridder:
    lattice: Lattice
    dtm_method: str = "tin"
    dsm_method: str = "max"
    filter: Densification = Densification()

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
        terrain = self._cells(self.ground_reach) + self._cells(self.lattice.length(noise.REACH))
        return terrain + 2 * self._cells(2 * self.hole_radius) + 4

    def _cells(self, steps: int) -> int:
        return -(-steps // self.lattice.steps)

    def place(self, returns: Returns, file: LasFile) -> tuple[np.ndarray, np.ndarray]:
        """The returns on the lattice, and whether each is a stray, outside the bounds that the rest were found in."""
        lattice = self.lattice
        points = lattice.place(returns.raw, returns.scales, returns.offsets)
        strays = np.zeros(len(returns.raw), bool)
        if len(points):
            box, claimed = Box.around(points), lattice.box(lattice.window(file.bounds)).grown(lattice.steps)
            if not claimed.holds(box):
                strays = ~claimed.has(points)
                if not file.parts and (strays & ~returns.is_void).any():
                    raise InputError(
                        f"{file} has points outside the bounds in its header, by which the work is planned. "
                        "Repair the header (lasinfo -repair, or pdal translate), or copy the file again."
                    )
            if not lattice.box(lattice.whole).holds(box):
                lattice.move_inside(points)
        return points, strays

    def spool(self, slab: Slab, with_surface: bool = True) -> tuple[bytes, dict[str, int]]:
        """The points of the slab that the methods need, and the counts of those that are left out."""
        returns, file = slab.returns(), slab.file
        points, strays = self.place(returns, file)
        counts = {f"class {c}": n for c in file.dropped if (n := int(np.count_nonzero(returns.classes == c)))}
        counts["strays"], kept = int(np.count_nonzero(strays & ~returns.is_void)), ~(returns.is_void | strays)
        ground, surface, candidates = points.compress(kept & returns.is_ground, axis=0), NO_POINTS, NO_POINTS
        if file.role is Role.unclassified:
            candidates = self.filter.candidates(self.lattice, points.compress(kept & returns.is_last, axis=0))
        if with_surface:
            kept &= returns.is_first if self.dsm_method in ("idw", "pitfree") else True
            surface = points if kept.all() else points.compress(kept, axis=0)
        return pack(ground, surface, candidates), counts

    def filter_box(self, block: Box) -> Box:
        return block.grown(self.lattice.length(self.filter.reach))

    def find_ground(self, block: Box, spools: Sequence[Spool]) -> bytes:
        """A spool of the ground that the filter finds in one of its blocks."""
        ground = self.filter.ground(self.lattice, block, gather(spools, CANDIDATES, self.filter_box(block)))
        return pack(ground.compress(block.has(ground), axis=0))

    def ground(self, spools: Sequence[Spool], box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The ground points in the box, and apart from them the echoes that were classed as ground."""
        wide = box.grown(self.lattice.length(noise.REACH))
        points = gather(spools, GROUND, wide)
        inside, squares = box.has(points), self.lattice.squares
        echoes = self._judged(
            points, wide, lambda some, part: noise.sunken(some, *squares(part, noise.PATCH))
        )
        return points.compress(inside & ~echoes, axis=0), points[inside & echoes]

    def _judged(
        self, points: np.ndarray, box: Box, is_noise: Callable[[np.ndarray, Box], np.ndarray]
    ) -> np.ndarray:
        """Noise is sought in cells of a few metres, so a box of coarse cells is taken a piece at a time."""
        size, reach = self.lattice.length(_PIECE), self.lattice.length(noise.REACH)
        if max(box.south - box.north, box.east - box.west) <= 2 * size:
            return is_noise(points, box)
        flags = np.zeros(len(points), bool)
        for west, north in (np.unique(points[:, :2] // size, axis=0).astype(int) * size).tolist():
            piece = Box(north, north + size, west, west + size)
            some = points[near := piece.grown(reach).has(points)]
            flags[near] |= is_noise(some, Box.around(some).grown(reach)) & piece.has(some)
        return flags

    def _one_to_a_cell(self, points: np.ndarray, window: Window) -> np.ndarray:
        best = highest_points(points, window, self.lattice.steps)
        return points.take(best[best >= 0], axis=0)

    def rasters(
        self, window: Window, spools: Sequence[Spool]
    ) -> tuple[dict[str, np.ndarray], dict[str, int]]:
        """The window's `dtm` and `dsm` in float32 metres, and the counts of the noise that was removed from it."""
        lattice, steps = self.lattice, self.lattice.steps
        spare = self._cells(lattice.length(noise.REACH))
        ground, echoes = self.ground(spools, lattice.box(window.grown(*[self.halo - spare] * 2)))
        wide = window.grown(*[self._cells(2 * self.hole_radius)] * 2).clipped_to(lattice.whole)
        around = wide.grown(
            *[self._cells(2 * self.hole_radius) + 1 if self.dsm_method == "pitfree" else 1] * 2
        )
        box = lattice.box(around).grown(lattice.length(2 * noise.COLUMN))

        def is_floating(some: np.ndarray, part: Box) -> np.ndarray:
            columns = lattice.squares(part, noise.COLUMN)
            return noise.above(some, noise.ceilings(some, ground, *columns), *columns)

        points = gather(spools, SURFACE, box)
        floating = self._judged(points, box.grown(1), is_floating)
        counts = {"high": points[floating], "low": echoes}
        if len(echoes):
            suspects = np.flatnonzero(np.isin(points[:, 0], echoes[:, 0]))
            floating[suspects] |= np.isin(points[suspects].view("V12"), echoes.view("V12")).ravel()
        surface = self._surface(wide, around, points[~floating] if floating.any() else points, ground)
        dsm = fill_holes(surface, self.hole_radius / steps)[window.relative_to(wide).slices]
        dtm = DTM_METHODS[self.dtm_method](ground, window, steps, self.ground_reach, ~np.isnan(dsm))
        rasters = {"dtm": (dtm / Z_STEPS).astype(np.float32), "dsm": (dsm / Z_STEPS).astype(np.float32)}
        return rasters, {
            kind: int(lattice.box(window).has(removed).sum()) for kind, removed in counts.items()
        }

    def _surface(self, window: Window, around: Window, points: np.ndarray, ground: np.ndarray) -> np.ndarray:
        lattice, steps, reach = self.lattice, self.lattice.steps, 2 * self.hole_radius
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
