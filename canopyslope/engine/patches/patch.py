"""One chunk with its halo, and everything that is worked out on it: each thing once, and only if asked for."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from affine import Affine

from canopyslope import models
from canopyslope.engine.halo import Block
from canopyslope.grid import Window
from canopyslope.methods import terrain
from canopyslope.methods.biomass.allometry import Allometry
from canopyslope.methods.correction.corrections import CORRECTIONS, Lift
from canopyslope.methods.correction.lean import lean_factor
from canopyslope.methods.crowns.delineator import Delineator, View
from canopyslope.methods.crowns.profile import Crowns, describe
from canopyslope.methods.spikes import find_spikes, replace_spikes
from canopyslope.methods.surface import Surface
from canopyslope.methods.terrain import horn_slope
from canopyslope.methods.treetops.pairing import Treetops, pair_tops
from canopyslope.methods.treetops.window import Detector
from canopyslope.settings import Settings

_UNCERTAINTY_STEPS = 32  # to a metre; finer ones would mean nothing, and would not compress


class Site(NamedTuple):
    """What all patches of a survey share."""

    settings: Settings
    detector: Detector
    allometry: Allometry
    transform: Affine
    #: The width of the whole grid, from which the ids of trees follow.
    columns: int
    #: Where x and y point, in degrees from north.
    bearings: tuple[int, int]


if TYPE_CHECKING:
    from functools import cached_property as _once
else:

    def _once(compute: Callable[[Patch], Any]) -> property:
        """A cached property. That of functools has, in Python 3.11, one lock for all patches."""

        def get(patch: Patch) -> Any:
            with patch._lock:
                if compute.__name__ not in patch._known:
                    patch._known[compute.__name__] = compute(patch)
                return patch._known[compute.__name__]

        return property(get, doc=compute.__doc__)


class Patch:
    """Arrays cover the chunk and its halo, and are right within the chunk; `trim` cuts that part out."""

    def __init__(self, block: Block, site: Site, delineator: Delineator) -> None:
        self.block, self.site, self.delineator = block, site, delineator
        self.detector: Detector = site.detector
        self.settings, self.spacing = site.settings, site.detector.spacing
        self.window, self.frame = block.window, block.window.grown(*block.halo)
        self.core = self.window.relative_to(self.frame)
        self.dtm = block.cells["dtm"]
        self._known: dict[str, Any] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Patch, (self.block, self.site, self.delineator)

    def __sizeof__(self) -> int:
        """For Dask, which weighs what it holds: the inputs, and the several arrays that they grow into."""
        return 4 * sum(cells.nbytes for cells in self.block.cells.values())

    def trim(self, array: np.ndarray) -> np.ndarray:
        return self.masked(array[self.core.slices])

    def masked(self, cells: np.ndarray) -> np.ndarray:
        """The chunk's cells, missing where the user's mask leaves them out."""
        if "mask" not in self.block.cells:
            return cells
        missing = cells.dtype.type(np.nan if cells.dtype.kind == "f" else 0)
        return np.where(self.block.cells["mask"][self.core.slices] > 0, cells, missing)

    def in_core(self, cells: np.ndarray) -> np.ndarray:
        (rows, cols), core = np.divmod(cells, self.dtm.shape[1]), self.core
        inside = (core.top <= rows) & (rows < core.bottom) & (core.left <= cols) & (cols < core.right)
        return inside & (self.block.cells["mask"].take(cells) > 0) if "mask" in self.block.cells else inside

    def around_data(self) -> Patch:
        """The same patch without the empty margins of its chunk, so that a lone plot costs no more than its size."""
        surfaces = (self.block.cells[name] for name in ("dtm", "dsm") if name in self.block.cells)
        valid = np.logical_or.reduce([~np.isnan(self.trim(cells)) for cells in surfaces])
        rows, cols = (np.flatnonzero(valid.any(axis)).tolist() or [0] for axis in (1, 0))
        top, left = self.window.top, self.window.left
        window = Window(top + rows[0], top + rows[-1] + 1, left + cols[0], left + cols[-1] + 1)
        if window == self.window:
            return self
        frame = window.grown(*self.block.halo)
        part = frame.relative_to(self.frame)
        cells = {name: np.ascontiguousarray(layer[part.slices]) for name, layer in self.block.cells.items()}
        return Patch(Block(cells, window, self.block.halo), self.site, self.delineator)

    def flag(self, cells: np.ndarray) -> np.ndarray:
        flags = np.zeros(self.dtm.shape, np.uint8)
        flags.flat[cells] = 1
        return self.trim(flags)

    def place(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the cells on the survey's whole grid."""
        rows, cols = np.divmod(cells, self.dtm.shape[1])
        return rows + self.frame.top, cols + self.frame.left

    def ids(self, cells: np.ndarray) -> np.ndarray:
        rows, cols = self.place(cells)
        return rows * self.site.columns + cols + 1

    def coordinates(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (rows, cols), a = self.place(cells), self.site.transform
        return a.c + a.a * (cols + 0.5), a.f + a.e * (rows + 0.5)

    def crown_model(self, where: Callable[[np.ndarray], np.ndarray]) -> tuple[Any, Any]:
        """R and ψ: numbers, or the cells of their rasters that `where` picks. Impossible cells are missing."""

        def value(name: str, below: float) -> Any:
            if name not in self.block.cells:
                return np.float32(getattr(self.settings, name))
            cells = where(self.block.cells[name])
            return np.where((cells >= 0) & (cells < below), cells, np.float32(np.nan))

        return value("crown_radius", np.inf), value("crown_angle", 90)

    # The ground

    @_once
    def slope(self) -> np.ndarray:
        return horn_slope(self.dtm, self.spacing)

    @_once
    def aspect(self) -> np.ndarray:
        return terrain.aspect(self.dtm, self.spacing, self.site.bearings)

    @_once
    def mean_slope(self) -> np.ndarray:
        return terrain.mean_slope(self.slope, self.dtm, self.settings.slope_radius, self.spacing)

    @_once
    def theta(self) -> models._Angle:
        """The mean slope of the chunk alone, which the error models take."""
        return models._Angle(np.ascontiguousarray(self.trim(self.mean_slope)))

    @_once
    def sphere(self) -> models.Displacement:
        return models.sphere(self.theta, self.crown_model(self.trim)[0])

    @_once
    def cone(self) -> models.Displacement:
        return models.cone(self.theta, *self.crown_model(self.trim))

    # The canopy

    @_once
    def spike(self) -> np.ndarray:
        return find_spikes(self.block.cells["dsm"], self.dtm)

    @_once
    def dsm(self) -> np.ndarray:
        raw = self.block.cells["dsm"]
        return replace_spikes(raw, self.spike) if self.spike.any() else raw

    @_once
    def chm(self) -> np.ndarray:
        return self.dsm - self.dtm

    @_once
    def plain_surface(self) -> Surface:
        """The CHM as a user without this package sees it: as if the ground were level."""
        return Surface.level(self.chm, self.spacing)

    @_once
    def surface(self) -> Surface:
        return self.plain_surface.on(self.dtm, self.dsm, self.spacing)

    @_once
    def _method(self) -> Delineator:
        photo = self.block.cells.get("ortho")
        return self.delineator.within(View(self.frame, self.spacing, self.plain_surface.heights, photo))

    @_once
    def dsm_tops(self) -> np.ndarray:
        if not self.detector.smooths:
            return self.detector.tops(Surface.unmended(self.dsm, self.chm, self.dtm))
        return self.detector.tops(self._method.for_tops(self.surface))

    @_once
    def chm_tops(self) -> np.ndarray:
        if not self.detector.smooths:
            return self.detector.tops(Surface.unmended(self.chm, self.chm, self.dtm))
        return self.detector.tops(self._method.for_tops(self.plain_surface))

    # The trees

    @_once
    def _trees(self) -> tuple[Treetops, np.ndarray]:
        found = pair_tops(self._method.for_tops(self.surface), self.dsm_tops, self.chm_tops, self.detector)
        return self._method.delineate(self.surface, found, self.detector)

    @_once
    def plain_trees(self) -> tuple[Treetops, np.ndarray]:
        """The trees and crowns that the same method finds on the CHM."""
        found = Treetops.paired(self.chm_tops, self.chm_tops)
        return self._method.delineate(self.plain_surface, found, self.detector)

    @_once
    def treetops(self) -> Treetops:
        return self._trees[0]

    @_once
    def crowns(self) -> Crowns:
        return describe(self._trees[1], self.treetops.apexes, self.surface, self.settings.stem, self.spacing)

    def paint(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        """Each crown's value over its cells in the chunk."""
        return self.masked(self.crowns.paint(values, elsewhere, self.core.slices))

    # The corrected heights, of the chunk alone

    @_once
    def _lift(self) -> Lift:
        tan, drawn = np.fmax(self.theta.tan, np.float32(0)), self.settings.crowns is not None
        correction = CORRECTIONS[self.settings.correction]
        return correction.lift(self.surface, self.crowns, drawn, tan, self.spacing, self.core)

    @_once
    def chm_corrected(self) -> np.ndarray:
        upright, lean = self.trim(self.chm) - self._lift.metres, self.settings.lean
        return upright / lean_factor(self.theta.degrees, lean) if lean else upright

    @_once
    def chm_uncertainty(self) -> np.ndarray:
        steps = np.rint(self._lift.standard_error * _UNCERTAINTY_STEPS)
        return np.where(np.isnan(self.chm_corrected), np.float32(np.nan), steps / _UNCERTAINTY_STEPS)

    def height_uncertainty(self, apexes: np.ndarray) -> np.ndarray:
        rows, cols = np.divmod(apexes, self.dtm.shape[1])
        return self._lift.apex_error[rows - self.core.top, cols - self.core.left]
