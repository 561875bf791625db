"""One row for each tree, with its measured and its expected error."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from canopyslope import models
from canopyslope.engine.patches.columns import TREE_COLUMNS
from canopyslope.engine.patches.patch import Patch
from canopyslope.methods.correction.lean import lean_factor
from canopyslope.methods.treetops.pairing import Status, distance

if TYPE_CHECKING:
    import pandas as pd

Table = dict[str, np.ndarray]
_EXCESS_STEPS = 1000  # to a metre; sums of whole steps do not depend on their order


def tree_rows(patch: Patch) -> Table:
    """The trees whose cell is in the chunk. In place of `outlier` they have the `excess` it follows from."""
    treetops, crowns, spacing = patch.treetops, patch.crowns, patch.spacing
    mine = patch.in_core(treetops.cells)
    cells, status, has_apex = treetops.cells[mine], treetops.status[mine], treetops.has_apex[mine]
    has_top = status != Status.dsm_only
    tops = np.where(has_top, treetops.chm_tops[mine], cells)

    def of_crown(values: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
        column = np.full(len(cells), otherwise)
        column[has_apex] = values[mine[treetops.has_apex]]
        return column

    (x, y), (x_chm, y_chm) = patch.coordinates(cells), patch.coordinates(tops)
    dh = np.where(has_top & has_apex, distance(cells, tops, patch.chm.shape[1], spacing), np.nan)

    def angle_of_fall(surface: np.ndarray) -> np.ndarray:
        return np.degrees(
            np.arctan((surface.take(cells) - surface.take(tops)) / np.where(dh > 0, dh, np.nan))
        )

    at_apex = patch.mean_slope.take(cells)
    slope = patch.detector.tree_slope(
        at_apex, lambda: np.where(has_apex, of_crown(crowns.mean(patch.slope)), at_apex).astype(np.float32)
    )
    height = patch.chm.take(cells) / lean_factor(slope, patch.settings.lean)
    height_chm = patch.chm.take(tops)
    model_radius, model_angle = patch.crown_model(lambda raster: raster.take(cells))
    area = of_crown(np.diff(crowns.starts) * spacing[0] * spacing[1], 0.0)
    radius = np.sqrt(area / np.pi).astype(np.float32)

    def biomass(heights: np.ndarray) -> np.ndarray:
        mass = np.zeros(len(cells))
        mass[has_apex] = patch.site.allometry.biomass(heights[has_apex], 2 * radius[has_apex])
        return mass

    columns = {
        "tree_id": patch.ids(cells),
        "x": x,
        "y": y,
        "elevation": patch.dsm.take(cells),
        "height": height,
        "height_uncertainty": patch.height_uncertainty(cells),
        "stem_elevation": of_crown(crowns.stem_elevation),
        "x_chm": np.where(has_top, x_chm, np.nan),
        "y_chm": np.where(has_top, y_chm, np.nan),
        "height_chm": np.where(has_top, height_chm, np.nan),
        "dh": dh,
        "dv": np.where(np.isnan(dh), np.nan, height_chm - height),
        "terrain_angle": angle_of_fall(patch.dtm),
        "crown_angle": angle_of_fall(patch.dsm),
        "mean_slope": slope,
        "crown_area": area,
        "crown_radius": radius,
        "profile_slope": np.degrees(np.arctan(of_crown(crowns.ground_gradient))),
        "profile_gradient": of_crown(crowns.profile_gradient),
        "profile_curvature": of_crown(crowns.profile_curvature),
        "profile_reach": of_crown(crowns.profile_reach),
        "dv_sphere": models.sphere(slope, model_radius).dv,
        "dv_cone": models.cone(slope, model_radius, model_angle).dv,
        "dv_expected": of_crown(crowns.dv_expected),
        "agb": biomass(height),
        # A lower top is a false pair, and no error of slope.
        "agb_chm": biomass(np.maximum(height_chm, height)),
        "edge": patch.detector.sees_gap(cells, patch.chm) | (of_crown(crowns.touches_gap, 0) > 0),
    }
    typed = {name: values.astype(TREE_COLUMNS[name].dtype) for name, values in columns.items()}
    return typed | {"status": status, "excess": np.where(has_apex, _excess(patch.dsm, cells), np.nan)}


def boxed_rows(box: np.ndarray) -> Table:
    """`tree_rows` of one chunk of a lazy array of patches."""
    return tree_rows(box[0, 0])


def duplicate_tops(patch: Patch) -> Table:
    """The CHM tops of the chunk that have no row of their own."""
    cells = patch.treetops.duplicates[patch.in_core(patch.treetops.duplicates)]
    (x, y), slope = patch.coordinates(cells), patch.mean_slope.take(cells)
    return {"tree_id": patch.ids(cells), "x": x, "y": y, "height": patch.chm.take(cells), "mean_slope": slope}


def plain_rows(patch: Patch) -> Table:
    """The trees of the chunk as they come out when the CHM is taken for the canopy."""
    treetops, crowns = patch.plain_trees
    mine = patch.in_core(treetops.cells)
    cells, sizes = treetops.cells[mine], np.bincount(crowns.ravel() + 1, minlength=len(mine) + 1)[1:][mine]
    x, y = patch.coordinates(cells)
    height = patch.chm.take(cells)
    area = sizes * patch.spacing[0] * patch.spacing[1]
    columns = {
        "tree_id": patch.ids(cells),
        "x": x,
        "y": y,
        "height": height,
        "crown_area": area.astype(np.float32),
    }
    mass = patch.site.allometry.biomass(height, 2 * np.sqrt(area / np.pi).astype(np.float32))
    return columns | {"mean_slope": patch.mean_slope.take(cells), "agb": mass}


def _excess(dsm: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each cell minus the mean of the 3 × 3 cells around it, in millimetres."""
    total, count = np.zeros(len(cells)), np.zeros(len(cells))
    for offset in np.add.outer(np.arange(-1, 2) * dsm.shape[1], np.arange(-1, 2)).flat:
        below = dsm.take(cells) - dsm.take(cells + offset)
        total, count = total + np.nan_to_num(below), count + ~np.isnan(below)
    return np.rint(total / count * _EXCESS_STEPS)


def excess_sums(rows: Table) -> list[int]:
    """The count, sum and sum of squares that the outlier rule needs of each chunk."""
    excess = rows["excess"][~np.isnan(rows["excess"])].astype(np.int64)
    return [len(excess), int(excess.sum()), int((excess**2).sum())]


def outlier_limit(sums: Iterable[Sequence[int]]) -> float:
    """Three standard deviations above the mean excess of all apexes in the survey."""
    count, total, squares = (sum(terms) for terms in zip([0, 0, 0], *sums, strict=True))
    if count < 2:
        return math.inf
    return total / count + 3 * math.sqrt((count * squares - total**2) / (count * (count - 1)))


def flag_outliers(rows: Table, limit: float) -> Table:
    flagged = rows | {"outlier": rows["excess"] > limit}
    return {name: flagged[name] for name in TREE_COLUMNS}


def merge_rows(parts: Sequence[Table]) -> Table:
    """The rows of several chunks, in the order of their ids."""
    order = np.argsort(np.concatenate([part["tree_id"] for part in parts]), kind="stable")
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


def no_trees() -> Table:
    empty = {name: np.empty(0, column.dtype) for name, column in TREE_COLUMNS.items()}
    return empty | {"status": np.empty(0, np.int8)}


def as_frame(rows: Table) -> pd.DataFrame:
    import pandas as pd

    names = pd.Series([status.name for status in Status]).array
    return pd.DataFrame(rows | {"status": names.take(rows["status"])}, copy=False)
