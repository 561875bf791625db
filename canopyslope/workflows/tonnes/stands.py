"""A row of areas, heights and tonnes for each of the user's polygons."""

from __future__ import annotations

import json
import os
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from canopyslope import __version__
from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.output import Output
from canopyslope.io.tables.footprints import own_columns
from canopyslope.io.tables.vectors import name_of, read_polygons
from canopyslope.methods.biomass.calibrated import PLOTS_FOR_A_STAND
from canopyslope.methods.biomass.carbon import CARBON_FRACTION, CO2_PER_CARBON, carbon_of
from canopyslope.methods.correction.uncertainty import bias_interval
from canopyslope.report.page import refresh_report
from canopyslope.report.stands import stands_view
from canopyslope.results.export import write_stands
from canopyslope.results.folder import RunFolder, digest
from canopyslope.results.run import RunLike, folder_of
from canopyslope.workflows.tonnes.audit import input_record
from canopyslope.workflows.tonnes.calibration import Squares, Summary, model_of, plots_of, read_own
from canopyslope.workflows.tonnes.canopy import cell_area
from canopyslope.workflows.zonal.tables import Zonal, open_zonal, require_layers

_TOP_TREES = 100  # the tallest of each hectare make the top height


def stands(
    run: RunLike,
    stands: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    carbon_fraction: float = CARBON_FRACTION,
    overwrite: bool = False,
    quiet: bool = False,
) -> gpd.GeoDataFrame:
    """A row for each polygon, with its own attributes, written to the run's folder as stands.csv and stands.gpkg.

    `stands` is a vector file or a GeoDataFrame in any CRS. A tree belongs to each polygon that holds its apex, and
    on a shared border to one of them. After `calibrate`, each row leads with its calibrated total, carbon and CO₂e,
    and their 95 % intervals. `output` names one more .gpkg or .csv file to write.
    """
    run = folder_of(run)
    if not 0 < carbon_fraction <= 1:
        raise InputError(
            f"--carbon-fraction cannot be {carbon_fraction}. Give a share above 0 and up to 1, such as 0.47."
        )
    # Any layer with gaps tells what was surveyed.
    layers = [name for name in ("chm", "chm_corrected", "mean_slope") if name in run.summary["layers"]]
    require_layers(run, ["chm_corrected"] if "chm" not in layers else [])
    own_files, copy = (run.STANDS_CSV, run.STANDS_GPKG), None
    if output is not None and Folder(output).url not in map(run.files.locate, own_files):
        copy = Output(output, [".gpkg", ".csv"], overwrite, [stands, run.own_files])
    polygons, calibration = read_polygons(stands, run.crs), read_own(run)
    shapes = polygons.geometry.to_numpy()

    with open_zonal(run, quiet=quiet) as zonal:
        sums = zonal.sums(shapes, layers, calibration[1].side if calibration else None)
        if sums.empty:
            raise InputError(
                f"No polygon of {name_of(stands)} overlaps the survey. Check that they belong to it, and their CRS."
            )
        table = _measure(zonal, shapes, sums.groupby("zone").sum().reindex(range(len(shapes)), fill_value=0))
    table["carbon_mg"] = carbon_fraction * table["agb_mg"]
    table["co2e_mg"], table["agb_basis"] = CO2_PER_CARBON * table["carbon_mg"], "uncalibrated"
    if calibration:
        means = _means(run, *calibration, shapes, sums[layers[0]]["cells"] * cell_area(run) / 10_000)
        totals = _totals(means, table["surveyed_ha"], calibration[0]["unit"], carbon_fraction)
        table = pd.concat([table.iloc[:, :2], totals, means, table.iloc[:, 2:]], axis=1)
    if partly := int((table["surveyed_fraction"] < 0.95).sum()):
        log.warning(
            f"{partly} of {len(table)} stands are not wholly surveyed. Their figures are of the part that is."
        )

    # A GeoPackage keeps fid and geom for itself.
    own = own_columns(polygons, [*table, "fid", "geom"]).reset_index(drop=True)
    result = gpd.GeoDataFrame(own.join(table), geometry=shapes, crs=run.crs)
    view = stands_view(result.iloc[:, own.shape[1] :], names_of(own), metres_per_unit(run.geobox)) | {
        "source": name_of(stands),
        "carbon_fraction": carbon_fraction,
        "calibration": digest(run.added(run.CALIBRATION)),
        "canopyslope": __version__,
        "inputs": {"stands": input_record(stands)},
        "options": {"carbon_fraction": carbon_fraction},
    }
    with run.writing([stands], also=copy) as drafts:
        for file in [*map(drafts.publish, own_files), *([copy.file()] if copy else [])]:
            with file as path:
                write_stands(path, result)
        drafts.write(run.STANDS_VIEW, json.dumps(view).encode())
        refresh_report(run)
    return result


def _measure(zonal: Zonal, shapes: np.ndarray, sums: pd.DataFrame) -> pd.DataFrame:
    """The uncalibrated columns, from each stand's sums of the layers."""
    run, index = zonal.run, sums.index
    area = shapely.area(shapes) * metres_per_unit(run.geobox) ** 2 / 10_000
    surveyed = sums.iloc[:, 0] * cell_area(run) / 10_000
    hectares = surveyed.where(surveyed > 0)
    trees = zonal.trees(shapes, ["height", "height_chm", "agb"])
    trees["height_chm"] = np.fmax(trees["height_chm"], trees["height"])
    by_stand = trees.groupby("zone")

    def mean_of(layer: str) -> Any:
        return sums[layer]["sum"] / sums[layer]["cells"] if layer in sums else np.nan

    def top(column: str) -> pd.Series:
        wanted = np.maximum(np.rint(_TOP_TREES * surveyed.to_numpy()), 1)[trees["zone"].to_numpy(int)]
        return (
            trees[by_stand[column].rank(method="first", ascending=False) <= wanted]
            .groupby("zone")[column]
            .mean()
        )

    def tonnes(table: pd.DataFrame) -> pd.Series:
        return (table.groupby("zone")["agb"].sum().reindex(index, fill_value=0) / 1000).where(surveyed > 0)

    count = by_stand.size().reindex(index, fill_value=0)
    agb = tonnes(trees)
    plain = tonnes(zonal.trees(shapes, ["agb"], plain=True))
    if not run.has_plain_trees:
        log.warning(
            f"{run} is of format 1, which has no trees of the plain CHM. Run it again to get their bias."
        )
        plain *= np.nan
    bias = 100 * (plain / agb.where(agb > 0) - 1)
    low, high = bias_interval(bias, mean_of("mean_slope"))
    columns = {
        "area_ha": area,
        "surveyed_ha": surveyed,
        "surveyed_fraction": np.minimum(surveyed / area, 1),
        "mean_slope": mean_of("mean_slope"),
        "trees": count,
        "trees_per_ha": count / hectares,
        "mean_height": by_stand["height"].mean(),
        "mean_height_chm": by_stand["height_chm"].mean(),
        "top_height": top("height"),
        "top_height_chm": top("height_chm"),
        "tch": mean_of("chm"),
        "tch_corrected": mean_of("chm_corrected"),
        "agb_mg": agb,
        "agb_mg_ha": agb / hectares,
        "agb_plain_mg": plain,
        "agb_plain_mg_ha": plain / hectares,
        "plain_bias_percent": bias,
        "plain_bias_ci_low": low,
        "plain_bias_ci_high": high,
    }
    return pd.DataFrame(columns, index).rename_axis(None)


def _means(
    run: RunFolder, summary: Summary, squares: Squares, shapes: np.ndarray, hectares: pd.Series
) -> pd.DataFrame:
    """Each stand's calibrated mean and its interval, from the hectares that it has in each square."""
    zones, numbers = (hectares.index.get_level_values(level).to_numpy() for level in (0, 1))
    calibrated, design, parts = model_of(summary)[1], squares.design_of(numbers), hectares.to_numpy()
    places = squares.plots_in(run, summary)
    centres = np.where(np.isnan(places[:, 0]), None, shapely.points(np.nan_to_num(places)))
    stand, plot = shapely.STRtree(centres).query(shapes, "intersects")
    sampled = np.bincount(stand, minlength=len(shapes)) / len(places)
    table = pd.DataFrame(calibrated.means(zones, design, parts, sampled).interval(calibrated.freedom))
    table["unit"], table["estimator"] = summary["unit"], "model"
    if summary["estimator"]["name"] == "assisted":
        plots = plots_of(summary)
        for zone in np.intersect1d(stand, zones):
            inside = np.isin(np.arange(len(places)), plot[stand == zone])
            if (few := len(np.unique(plots.clusters[inside]))) >= PLOTS_FOR_A_STAND:
                own = plots.assisted_mean(inside, design[zones == zone], parts[zones == zone]).interval(
                    few - 1
                )
                table.loc[zone, [*own, "estimator"]] = [*own.values(), "assisted"]
    return table


def _totals(means: pd.DataFrame, hectares: pd.Series, unit: str, carbon_fraction: float) -> pd.DataFrame:
    totals = means[["estimate", "ci_low", "ci_high"]].mul(hectares, axis=0)
    totals = totals.set_axis(["total", "total_ci_low", "total_ci_high"], axis=1)
    carbon = carbon_of(totals, unit, carbon_fraction)
    return totals.assign(**{f"calibrated_{name}": values for name, values in carbon.items()})


def names_of(own: pd.DataFrame) -> pd.Series:
    """The stands' names: the column with the most distinct values, or else their numbers."""
    distinct = {name: own[name].astype(str).nunique() for name in own if own[name].dtype.kind in "Oiu"}
    best = max(distinct, key=lambda name: (distinct[name], own[name].dtype.kind == "O"), default=None)
    numbers = pd.Series(own.index + 1).astype(str)
    return (
        numbers if best is None else own[best].astype(str).where(own[best].notna(), numbers).str.slice(0, 120)
    )
