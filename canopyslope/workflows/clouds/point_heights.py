"""The heights of points, corrected as the cells of a run are.

    blended     (z − the ground at the cell's centre − lift) / f,   with lift = chm − f · chm_corrected
    crownwise   (z − the ground at the crown's stem) / f,           as in Duan et al. (2015)

f is the `lean_factor`. Runs of formats 1 and 2 are crown-wise. Between crowns, such a run's points take the lift.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import shapely
from dask.delayed import Delayed

from canopyslope.errors import InputError, log
from canopyslope.grid import DEFAULT_CHUNK_SIZE
from canopyslope.io.points.cloud import open_cloud
from canopyslope.io.points.georeference import same_crs
from canopyslope.io.points.spool import Spool, gather
from canopyslope.io.points.survey import GridPlan, suitable_resolution
from canopyslope.methods.correction.lean import lean_factor
from canopyslope.methods.points.gridding import SURFACE, Gridder
from canopyslope.methods.points.lattice import Z_STEPS, Box
from canopyslope.methods.points.terrain import ground_at
from canopyslope.results.folder import RunFolder
from canopyslope.settings import SHRUB_HEIGHT

if TYPE_CHECKING:
    import geopandas as gpd

_LIFT = {"chm", "chm_corrected"}  # the layers that give it
_BLOCK = 512  # m; the points of a slab are taken in squares of this size, however far they are spread
_MOST_OFFSET = 5.0  # m between the run's ground and the cloud's, before they cannot be the same survey


def plot_heights(source: Any, run: RunFolder, polygons: gpd.GeoSeries) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each plot, the plain and the corrected heights of the same points: the first returns above 1.8 m.

    The polygons are in the run's CRS. Only the files near them are decoded.
    """
    plan, graph = open_for_run(source, run, None, None, "--points", dsm_method="idw"), dict[Any, Any]()
    lattice = plan.gridder.lattice  # its method spools the first returns
    windows = [lattice.window(polygon.bounds).grown(1, 1) for polygon in polygons]
    keys = list({spool.key: None for window in windows for spool in plan.lazy_spools(window, graph)})
    spools = list(dask.compute(*(Delayed(key, graph) for key in keys)))
    normaliser = Normaliser(plan.gridder, spools, run, str(plan.cloud))
    boxes = map(lattice.box, windows)
    heights = []
    for polygon, box in zip(polygons, boxes, strict=True):
        points = gather(normaliser.spools, SURFACE, box)
        points = points[shapely.intersects_xy(polygon, *lattice.coordinates(points))]
        plain, corrected, _ = normaliser.heights(points, np.ones(len(points), bool))
        heights.append((plain[plain > SHRUB_HEIGHT], corrected[plain > SHRUB_HEIGHT]))
    return heights


def open_for_run(
    source: Any, run: RunFolder, crs: Any, z_unit: str | None, option: str, dsm_method: str = "max"
) -> GridPlan:
    if "crown_id" not in run.maps or not run.has_trees:
        raise InputError(
            f"{run} has no crowns. Run it again with a DSM, with crown_id among its --layers, "
            "and without --no-trees."
        )
    settings = run.summary["settings"]
    if settings.get("lean") and "mean_slope" not in run.maps:
        raise InputError(
            f"{run} has no slopes, which its --lean needs. Run it again with mean_slope among its --layers."
        )
    if _is_blended(settings) and not _LIFT.issubset(run.maps):
        log.warning(
            f"{run} lacks the layer chm or chm_corrected, so its points are corrected crown by crown."
        )
    # The options with which the run read its points still hold.
    options = run.summary["inputs"].get("options", {}) if "points" in run.summary["inputs"] else {}
    classes: dict[str, Any] = {name: options.get(name) for name in ("ground", "drop_classes")}
    classes["ground_points"] = run.summary["inputs"].get("ground_points", {}).get("sources")
    cloud = open_cloud(
        source,
        crs=crs or options.get("crs"),
        z_unit=z_unit or options.get("z_unit"),
        option=option,
        **classes,
    )
    if cloud.crs and run.crs and not same_crs(cloud.crs, run.crs):
        raise InputError(
            f"{cloud} is in {cloud.crs.name}, but the run {run} is in {run.crs.name}. "
            "Give the run that was made from these points."
        )
    if not shapely.box(*cloud.bounds).intersects(shapely.box(*run.geobox.boundingbox)):
        raise InputError(f"{cloud} and the run {run} do not overlap. Give the run of these points.")
    lattice = cloud.lattice(max(suitable_resolution(cloud.pulse_density), 1.0))
    return GridPlan(cloud, Gridder(lattice, dsm_method=dsm_method), lattice.whole, DEFAULT_CHUNK_SIZE, {})


def _is_blended(settings: dict[str, Any]) -> bool:
    """Inside a user's own crowns the correction is crown-wise."""
    return settings.get("correction") == "blended" and not settings.get("crowns")


@dataclass(frozen=True)
class Normaliser:
    gridder: Gridder
    spools: list[Spool]
    run: RunFolder
    subject: str  # of messages

    def heights(self, points: np.ndarray, is_vegetation: np.ndarray) -> tuple[np.ndarray, ...]:
        """Plain heights and corrected heights in metres, and the trees' ids."""
        lattice, reach = self.gridder.lattice, self.gridder.ground_reach
        ids, (plain, corrected) = np.zeros(len(points), np.int64), np.empty((2, len(points)))
        margin = reach + lattice.length(self.run.geobox.transform.a * lattice.resolution / lattice.cell)
        for part in lattice.groups(points, _BLOCK):
            here = points.take(part, axis=0)
            ground = self.gridder.ground(partial(gather, self.spools), Box.around(here).grown(margin))[0]
            plain[part] = corrected[part] = here[:, 2] / Z_STEPS - ground_at(ground, here, reach) / Z_STEPS
            # Were the ground and its shrubs measured from a stem, those uphill of it would pass for canopy.
            if len(canopy := part[is_vegetation[part] & (plain[part] > SHRUB_HEIGHT)]):
                corrected[canopy], ids[canopy] = self._canopy(
                    points.take(canopy, axis=0), plain[canopy], ground
                )
        return plain, corrected, ids

    def _canopy(
        self, points: np.ndarray, plain: np.ndarray, ground: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The corrected heights of points in the canopy, and their trees."""
        lattice, grid, settings = (
            self.gridder.lattice,
            self.run.geobox.transform,
            self.run.summary["settings"],
        )
        (x, y), elevation = lattice.coordinates(points), points[:, 2] / Z_STEPS
        rows, cols = np.floor([(y - grid.f) / grid.e, (x - grid.c) / grid.a]).astype(np.int64)
        layer = partial(self._cells_at, rows, cols)
        factor = lean_factor(layer("mean_slope"), lean) if (lean := settings.get("lean")) else 1.0
        has_lift = _LIFT.issubset(self.run.maps)
        lift = layer("chm") - factor * layer("chm_corrected") if has_lift else np.zeros(len(points))

        ids, stems = layer("crown_id", outside=0), np.full(len(points), np.nan)
        if (crowned := ids != 0).any():
            stems[crowned] = self._stem_elevations(ids[crowned], x[crowned], y[crowned])
            self._check_same_ground(stems - elevation + plain, ids[crowned])
        if has_lift and _is_blended(settings):
            cells = np.column_stack([cols, rows, rows]).astype(np.int32)
            centres = lattice.place(
                cells, np.array([grid.a, grid.e, 0]), np.array([grid.c + grid.a / 2, grid.f + grid.e / 2, 0])
            )
            heights = np.maximum(
                elevation - ground_at(ground, centres, self.gridder.ground_reach) / Z_STEPS - lift, 0
            )
        else:
            heights = np.where(np.isnan(stems), plain - lift, elevation - stems)
        return np.where(np.isnan(heights), plain, heights / factor), ids

    def _cells_at(self, rows: np.ndarray, cols: np.ndarray, name: str, outside: float = np.nan) -> np.ndarray:
        """The values of the run's layer in those cells."""
        (height, width), layer = self.run.geobox.shape, self.run.maps[name]
        values = np.full(len(rows), outside, layer.dtype)
        inside = (rows >= 0) & (rows < height) & (cols >= 0) & (cols < width)
        if inside.any():
            rows, cols = rows[inside], cols[inside]
            part = layer.data[rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]
            # This is a task already, and so reads for itself.
            values[inside] = part.compute(scheduler=dask.local.get_sync)[rows - rows.min(), cols - cols.min()]
        return values

    def _stem_elevations(self, ids: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        lattice = self.gridder.lattice
        margin = 2 * self.run.summary["grid"]["crown_reach"] * lattice.cell / lattice.resolution
        bounds = x.min() - margin, y.min() - margin, x.max() + margin, y.max() + margin
        trees = self.run.read_trees(bounds, ["tree_id", "stem_elevation"]).set_index("tree_id")
        return trees["stem_elevation"].reindex(ids).to_numpy(float)

    def _check_same_ground(self, offsets: np.ndarray, ids: np.ndarray) -> None:
        """Refuses points whose ground, over ten crowns or more, lies metres off the run's stems."""
        offsets = offsets[np.isfinite(offsets)]
        if len(offsets) and abs(offset := np.median(offsets)) > _MOST_OFFSET and len(np.unique(ids)) >= 10:
            raise InputError(
                f"The ground of {self.subject} lies {abs(offset):.0f} m {'below' if offset > 0 else 'above'} "
                f"that of the run {self.run}. Give the run of these points, or check --z-unit and the "
                "vertical datum."
            )
