"""From returns to the DTM and DSM of any window: take the noise out, interpolate, and fill the holes.

Each step has a finite reach, and `Gridder.halo` is their sum, so a window's cells are those of the whole survey.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.points import noise
from canopyslope.methods.points.cells import highest, highest_points, inverse_distance, percentile
from canopyslope.methods.points.ground import find_ground, with_margin
from canopyslope.methods.points.holes import fill_holes
from canopyslope.methods.points.lattice import Z_STEPS, Box, Lattice
from canopyslope.methods.points.pitfree import pit_free
from canopyslope.methods.points.terrain import ground_at, mean_terrain, tin_terrain

DTM_METHODS = {"tin": tin_terrain, "mean": mean_terrain}
DSM_METHODS = ("max", "p95", "idw", "pitfree")

#: The kinds of returns that are kept apart: the ground, those that make the DSM, and for the ground filter
#: the lowest and the highest.
GROUND, SURFACE, CANDIDATES, TOPS = LAYERS = range(4)
#: Gives a survey's returns of one kind in a box.
PointSource = Callable[[int, Box], np.ndarray]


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
        terrain = self._cells(self.ground_reach) + self._cells(self.lattice.length(noise.REACH))
        return terrain + 2 * self._cells(2 * self.hole_radius) + 4

    def _cells(self, steps: int) -> int:
        return -(-steps // self.lattice.steps)

    def ground(self, source: PointSource, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The ground points in the box, and apart from them the echoes that were classed as ground."""
        wide = box.grown(self.lattice.length(noise.REACH))
        points = source(GROUND, wide)
        inside, echoes = box.has(points), noise.is_echo(points, self.lattice, wide)
        return points.compress(inside & ~echoes, axis=0), points[inside & echoes]

    def filtered(self, source: PointSource, block: Box) -> np.ndarray:
        """The ground that the filter finds in one of its blocks, and in the margin."""
        box = with_margin(self.lattice, block)
        return find_ground(self.lattice, block, source(CANDIDATES, box), source(TOPS, box))

    def rasters(self, window: Window, source: PointSource) -> tuple[dict[str, np.ndarray], dict[str, int]]:
        """The window's `dtm` and `dsm` in float32 metres, and the counts of the noise that was removed from it."""
        lattice, steps, fill = self.lattice, self.lattice.steps, self._cells(2 * self.hole_radius)
        margin = self.halo - self._cells(lattice.length(noise.REACH))
        ground, echoes = self.ground(source, lattice.box(window.grown(margin, margin)))
        wide = window.grown(fill, fill).clipped_to(lattice.whole)
        around = wide.grown(*[fill + 1 if self.dsm_method == "pitfree" else 1] * 2)
        box = lattice.box(around).grown(lattice.length(2 * noise.COLUMN))
        points = source(SURFACE, box)
        is_noise = noise.is_floating(points, ground, lattice, box.grown(1))
        removed = {"high": points[is_noise], "low": echoes}
        if len(echoes):
            suspects = np.flatnonzero(np.isin(points[:, 0], echoes[:, 0]))
            is_noise[suspects] |= np.isin(points[suspects].view("V12"), echoes.view("V12")).ravel()
        surface = self._surface(wide, around, points[~is_noise] if is_noise.any() else points, ground)
        dsm = fill_holes(surface, self.hole_radius / steps)[window.relative_to(wide).slices]
        dtm = DTM_METHODS[self.dtm_method](ground, window, steps, self.ground_reach, ~np.isnan(dsm))
        rasters = {"dtm": (dtm / Z_STEPS).astype(np.float32), "dsm": (dsm / Z_STEPS).astype(np.float32)}
        return rasters, {kind: int(lattice.box(window).has(some).sum()) for kind, some in removed.items()}

    def _surface(self, window: Window, around: Window, points: np.ndarray, ground: np.ndarray) -> np.ndarray:
        lattice, steps = self.lattice, self.lattice.steps
        if self.dsm_method == "max":
            return highest(points, window, steps)
        if self.dsm_method == "p95":
            return percentile(points, window, steps, 0.95)
        if self.dsm_method == "idw":
            return inverse_distance(points, window, steps)
        best = highest_points(points, around, steps)
        points = points.take(best[best >= 0], axis=0)
        heights = points[:, 2] - ground_at(ground, points, self.ground_reach)
        # Fine cells go with dense scans, whose pits are small, and whose gaps a long edge would bridge.
        longest_edge = lattice.length(min(2.0, 8 * lattice.resolution), cells=3)
        return pit_free(points, heights, window, steps, 2 * self.hole_radius, longest_edge)
