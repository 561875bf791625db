"""Plot heights before and after the correction, and how well each explains the field's (Duan et al. 2015)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.tables.field import FieldTable
from canopyslope.io.tables.footprints import as_typed, own_columns
from canopyslope.io.tables.inventory import members, read_field, read_plots
from canopyslope.methods.field.metrics import HEIGHT_METRICS, THRESHOLDS, lorey_height, plot_metrics
from canopyslope.methods.field.stepwise import MIN_SAMPLES, stepwise
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import folder_of
from canopyslope.settings import SHRUB_HEIGHT
from canopyslope.workflows.field import sites
from canopyslope.workflows.zonal.tables import open_zonal

STAGES = ("before", "after")
_MIN_COVER = 0.5
_OUTLINE = ("x", "y", "wkt", "radius", "side", "area")
_ABOUT = {
    "before, after": f"plain and corrected heights, m, of the cells or first returns above {SHRUB_HEIGHT} m",
    "h10 … h90, hmean": "their deciles and mean",
    "p_k": "the share of heights that the correction changes by more than k m",
    "mean_k": "the mean size of those changes, m; 0 if there is none",
    "heights, differences": "means over the plots that have canopy",
    "valid_fraction": "the share of the plot that has data",
    "lorey_height": "the mean field height weighted by basal area, m",
    "r2, rmse": "of Lorey's height, on the plots that the model was fitted to",
    "cv_r2, cv_rmse": "in the 10-fold cross-validation that chose the terms; `predicted` is from it",
    "nested_r2, nested_rmse": "with the terms chosen anew without each fold: what to expect on new plots",
}


class Plots(NamedTuple):
    """The content of `plots.json` and of `plots.csv`."""

    summary: dict[str, Any]
    table: pd.DataFrame


def plots(
    run: Any,
    plots: Any,
    field: Any = None,
    *,
    radius: float | None = None,
    side: float | None = None,
    points: Any = None,
    plots_columns: Any = None,
    plots_crs: Any = None,
    field_columns: Any = None,
    field_crs: Any = None,
) -> Plots:
    """Compare plot heights before and after the correction, and write the result into the run's folder.

    `plots` holds polygons, or centres with a `radius` or `side` in metres. Heights come from the maps, or
    from the cloud `points`. With `field` trees, Lorey's height is regressed on the deciles and the mean.
    The table ends with the plots' own columns. `plots_columns` and `field_columns` name columns, as in
    "x=E,y=N"; `plots_crs` and `field_crs` are by default the file's own, or else the run's.
    """
    arguments, run = dict(locals()), folder_of(run)
    if field is None and (field_columns, field_crs) != (None, None):
        raise InputError("--field-columns and --field-crs describe field trees. Add --field FILE.")
    if not points and not {"chm", "chm_corrected"} <= set(run.summary["layers"]):
        raise InputError(f"{run} lacks the layer chm or chm_corrected. Run it again with both in --layers.")
    given = read_plots(run.geobox, plots, radius, side, plots_columns, plots_crs)
    trees = (
        None
        if field is None
        else read_field(run.geobox, field, [["height"], ["dbh"]], field_columns, field_crs)
    )

    table = _measure(run, given, points)
    wooded = table[table["n_heights"] > 0]
    for chosen, what in (
        (table["valid_fraction"] == 0, "lie outside the survey"),
        (
            table["valid_fraction"].between(0, _MIN_COVER, "neither"),
            "have data on less than half of their area",
        ),
        ((table["valid_fraction"] > 0) & (table["n_heights"] == 0), f"have nothing above {SHRUB_HEIGHT} m"),
    ):
        if chosen.any():
            names = ", ".join(table["plot"][chosen][:5]) + (", …" if chosen.sum() > 5 else "")
            log.warning("%s: %d of %d plots %s: %s.", given.name, chosen.sum(), len(table), what, names)
    summary: dict[str, Any] = {
        "plots": {
            "source": given.name,
            "columns": given.columns,
            "count": len(table),
            "with_canopy": len(wooded),
        },
        "heights_from": "points" if points else "maps",
        "heights": {
            name: {stage: wooded[f"{name}_{stage}"].mean() for stage in STAGES} for name in HEIGHT_METRICS
        },
        "differences": [
            {"k": k, "p_k": wooded[f"p_{k}"].mean(), "mean_k": wooded[f"mean_{k}"].mean()} for k in THRESHOLDS
        ],
        "field": None,
        "regression": None,
    }
    if trees is not None:
        summary["field"] = _add_lorey_height(table, given, trees)
        sites.warn_of_feet(trees.name, table["lorey_height"], table["h90_before"])
        summary["regression"] = _regress(table)
    summary |= {"table": table.round(4).to_dict("records"), "about": _ABOUT}
    own = _other_columns(given, table)
    summary = sites.save(run, "plots.json", summary, "plots.csv", table.round(4).join(own), arguments)
    return Plots(summary, table.join(as_typed(own, plots)).reset_index(drop=True))


def _measure(run: RunFolder, given: FieldTable, points: Any) -> pd.DataFrame:
    outlines = given.rows.geometry
    layers = [name for name in ("chm", "chm_corrected", "mean_slope") if name in run.summary["layers"]]
    with open_zonal(run, quiet=True) as zonal:
        rows = [
            {"plot": name} | _measure_plot(run, outline, cells.astype(float), with_heights=not points)
            for name, outline, cells in zip(
                given.rows["plot"], outlines, zonal.cells(outlines, layers), strict=True
            )
        ]
    table = pd.DataFrame(rows, given.rows.index)
    if not table["valid_fraction"].any():
        raise sites.nothing_inside(run, given, "--plots")
    if points:
        from canopyslope.workflows.clouds.point_heights import plot_heights

        table = table.join(
            pd.DataFrame([plot_metrics(*pair) for pair in plot_heights(points, run, outlines)], table.index)
        )
    return table


def _measure_plot(run: RunFolder, outline: Any, cells: pd.DataFrame, with_heights: bool) -> dict[str, float]:
    has_data = float(len(cells) > 0) if cells.empty else cells.iloc[:, 0].notna().mean()
    in_grid = outline.intersection(shapely.box(*run.geobox.boundingbox)).area / outline.area
    row = {
        "x": outline.centroid.x,
        "y": outline.centroid.y,
        "area": outline.area * metres_per_unit(run.geobox) ** 2,
        "valid_fraction": in_grid * has_data,
        "mean_slope": cells["mean_slope"].mean() if "mean_slope" in cells else np.nan,
    }
    if with_heights:
        canopy = cells[(cells["chm"] > SHRUB_HEIGHT) & cells["chm_corrected"].notna()]
        row |= plot_metrics(canopy["chm"].to_numpy(), canopy["chm_corrected"].to_numpy())
    return row


def _other_columns(given: FieldTable, ours: pd.DataFrame) -> pd.DataFrame:
    """The user's own, but for those that `plot`, `x`, `y` and `area` stand for."""
    repeated = [name for role, name in given.columns.items() if role in _OUTLINE or name == role == "plot"]
    return own_columns(given.own.drop(columns=repeated, errors="ignore"), ours).loc[ours.index]


def _add_lorey_height(table: pd.DataFrame, given: FieldTable, field: FieldTable) -> dict[str, Any]:
    trees = field.rows.dropna(subset=["height", "dbh"])
    if trees.empty:
        raise InputError(
            f"No tree of {field.name} has both a height and a stem diameter. Check those columns."
        )
    inside, assigned_by = members(given, trees)
    if inside.empty:
        if "plot" in trees and "plot" in given.columns:
            raise InputError(
                f"No tree of {field.name} belongs to a plot of {given.name}: the plot names differ "
                f"({trees['plot'].iloc[0]} and {table['plot'].iloc[0]}). Give both the same names."
            )
        raise InputError(
            f"No tree of {field.name} stands in a plot of {given.name}. "
            "Give both tables a column 'plot', or give the trees x and y, and their CRS with --field-crs."
        )
    groups = {plot: trees.iloc[own] for plot, own in inside.groupby("plot")["tree"]}
    table.insert(6, "field_trees", [len(groups.get(plot, ())) for plot in range(len(table))])
    heights = {plot: lorey_height(own["height"], own["dbh"]) for plot, own in groups.items()}
    table.insert(7, "lorey_height", [heights.get(plot, np.nan) for plot in range(len(table))])
    counts = {
        "rows": len(field.rows),
        "without_height_or_diameter": len(field.rows) - len(trees),
        "in_no_plot": len(trees) - inside["tree"].nunique(),
    }
    for key, why in (
        ("without_height_or_diameter", "lack a height or a diameter"),
        ("in_no_plot", "are in no plot"),
    ):
        if counts[key]:
            log.warning(
                "%s: %d of %d rows %s and are left out.", field.name, counts[key], counts["rows"], why
            )
    return {"source": field.name, "columns": field.columns, "assigned_by": assigned_by} | counts


def _regress(table: pd.DataFrame) -> dict[str, Any]:
    usable = table[
        table["lorey_height"].notna() & (table["n_heights"] > 0) & (table["valid_fraction"] >= _MIN_COVER)
    ]
    result: dict[str, Any] = {"plots": len(usable), "skipped": None}
    if len(usable) < MIN_SAMPLES:
        return result | {
            "skipped": f"The regression needs at least {MIN_SAMPLES} plots with field trees and canopy, "
            f"and there {'is' if len(usable) == 1 else 'are'} {len(usable)}."
        }
    if np.ptp(usable["lorey_height"]) < 1e-6:
        return result | {"skipped": "All plots have the same Lorey's height, so there is nothing to explain."}
    result |= {"plot": usable["plot"].tolist(), "lorey_height": usable["lorey_height"].tolist()}
    for stage in STAGES:
        predictors = pd.DataFrame({name: usable[f"{name}_{stage}"] for name in HEIGHT_METRICS})
        result[stage] = stepwise(predictors, usable["lorey_height"].to_numpy())
        table[f"lorey_predicted_{stage}"] = pd.Series(result[stage]["predicted"], usable.index)
    return result
