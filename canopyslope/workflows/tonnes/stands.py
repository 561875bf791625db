"""A row of areas, heights and tonnes for each of the user's polygons."""

from __future__ import annotations

import json
import os
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from canopyslope.engine.ledger import add_products
from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.storage.folder import Folder
from canopyslope.io.tables.vectors import name_of, read_polygons
from canopyslope.io.writers.parquet import read_arrays
from canopyslope.methods.biomass.calibrated import PLOTS_FOR_A_STAND, Calibrated
from canopyslope.report.page import refresh_report
from canopyslope.report.stands import stands_view
from canopyslope.results.export import destination, write_stands
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import RunLike, folder_of
from canopyslope.workflows.zonal import sums as zonal

CARBON_FRACTION = 0.47
_CO2_PER_CARBON = 44 / 12
_TOP_TREES = 100  # the tallest of each hectare make the top height


def stands(
    run: RunLike,
    stands: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    carbon_fraction: float = CARBON_FRACTION,
    overwrite: bool = False,
) -> gpd.GeoDataFrame:
    """A row for each polygon, with its own attributes, written to the run's folder as stands.csv and stands.gpkg.

    `stands` is a vector file or a GeoDataFrame in any CRS. A tree belongs to each polygon that holds its apex, and
    on a shared border to one of them. After `calibrate`, each row also has the estimate and its 95 % interval.
    `output` names one more .gpkg or .csv file to write.
    """
    run = folder_of(run)
    if not 0 < carbon_fraction <= 1:
        raise InputError(
            f"--carbon-fraction cannot be {carbon_fraction}. Give a share above 0 and up to 1, such as 0.47."
        )
    # Any layer with gaps tells what was surveyed.
    layers = [name for name in ("chm", "chm_corrected", "mean_slope") if name in run.summary["layers"]]
    zonal.require_layers(run, ["chm_corrected"] if "chm" not in layers else [])
    url = None if output is None else Folder(output).url
    if url in (run.files.locate(RunFolder.STANDS_CSV), run.files.locate(RunFolder.STANDS_GPKG)):
        output = None
    elif isinstance(stands, str | os.PathLike) and url == Folder(stands).url:
        raise InputError(f"The output would replace its input {name_of(stands)}. Choose another name.")
    copy = None if output is None else destination(output, [".gpkg", ".csv"], overwrite)
    polygons, calibration = read_polygons(stands, run.crs), run.added(RunFolder.CALIBRATION)
    calibrated = Calibrated(**read_arrays(run.files, RunFolder.CALIBRATION_CELLS)) if calibration else None

    spans = zonal.polygon_spans(run, polygons.geometry)
    sums = zonal.cell_sums(run, layers, spans, int(calibrated.side) if calibrated else None)
    if sums.empty:
        raise InputError(
            f"No polygon of {name_of(stands)} overlaps the survey. Check that they belong to it, and their CRS."
        )
    table = _measure(
        run, polygons, spans, sums.groupby("zone").sum().reindex(range(len(polygons)), fill_value=0)
    )
    table["carbon_mg"] = carbon_fraction * table["agb_mg"]
    table["co2e_mg"], table["agb_basis"] = _CO2_PER_CARBON * table["carbon_mg"], "uncalibrated"
    if calibration and calibrated:
        table = table.join(_estimates(calibrated, calibration, polygons, sums[layers[0]]["cells"]))
        for name, column in (("total", "estimate"), ("total_ci_low", "ci_low"), ("total_ci_high", "ci_high")):
            table[name] = table[column] * table["surveyed_ha"]
        if calibration["unit"] == "Mg/ha":
            table["calibrated_carbon_mg"] = carbon_fraction * table["total"]
            table["calibrated_co2e_mg"] = _CO2_PER_CARBON * table["calibrated_carbon_mg"]
    if partly := int((table["surveyed_fraction"] < 0.95).sum()):
        log.warning(
            f"{partly} of {len(table)} stands are not wholly surveyed. Their figures are of the part that is."
        )

    own = _own_attributes(polygons, list(table))
    result = gpd.GeoDataFrame(own.join(table), geometry=polygons.geometry.to_numpy(), crs=run.crs)
    with run.files.expecting_to_write():
        add_products(run.files, [RunFolder.STANDS_CSV, RunFolder.STANDS_GPKG, RunFolder.STANDS_VIEW])
        for name in RunFolder.STANDS_CSV, RunFolder.STANDS_GPKG:
            with run.files.publish(name) as path:
                write_stands(path, result)
        view = stands_view(result, names_of(own), metres_per_unit(run.geobox))
        view |= {"source": name_of(stands), "calibrated": bool(calibration)}
        run.files.write(RunFolder.STANDS_VIEW, json.dumps(view).encode())
    if copy is not None:
        with copy as path:
            write_stands(path, result)
    refresh_report(run)
    return result


def _measure(
    run: RunFolder, polygons: gpd.GeoDataFrame, spans: np.ndarray, sums: pd.DataFrame
) -> pd.DataFrame:
    size, index = run.summary["grid"]["cell_size"], sums.index
    area = polygons.area.to_numpy() * metres_per_unit(run.geobox) ** 2 / 10_000
    surveyed = sums.iloc[:, 0] * size["x"] * size["y"] / 10_000
    hectares = surveyed.where(surveyed > 0)
    trees = zonal.trees_in(run, spans, ["height", "height_chm", "agb"])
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
    plain = tonnes(zonal.trees_in(run, spans, ["agb"], True))
    if not run.has_plain_trees:
        log.warning(
            f"{run} is of format 1, which has no trees of the plain CHM. Run it again to get their bias."
        )
        plain *= np.nan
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
        "plain_bias_percent": 100 * (plain / agb.where(agb > 0) - 1),
    }
    return pd.DataFrame(columns, index).rename_axis(None)


def _estimates(
    calibrated: Calibrated, calibration: dict[str, Any], polygons: gpd.GeoDataFrame, cells: pd.Series
) -> pd.DataFrame:
    zones, squares = (cells.index.get_level_values(level).to_numpy() for level in (0, 1))
    table = pd.DataFrame(
        calibrated.by_model(zones, squares, cells.to_numpy(), len(polygons)).interval(calibrated.freedom)
    )
    table["estimator"], table["unit"] = "model", calibration["unit"]
    if calibration["estimator"]["name"] == "assisted":
        stand, plot = shapely.STRtree(shapely.points(calibrated.places)).query(
            polygons.geometry.to_numpy(), "intersects"
        )
        for zone in np.intersect1d(stand, zones):
            inside = np.isin(np.arange(len(calibrated.places)), plot[stand == zone])
            if (few := len(np.unique(calibrated.clusters[inside]))) >= PLOTS_FOR_A_STAND:
                own = calibrated.by_own_plots(
                    inside, squares[zones == zone], cells.to_numpy()[zones == zone]
                ).interval(few - 1)
                table.loc[zone, [*own, "estimator"]] = [*own.values(), "assisted"]
    return table


def _own_attributes(polygons: gpd.GeoDataFrame, ours: list[str]) -> pd.DataFrame:
    """The user's columns. One that is named as ours, or as a GeoPackage's own, gets the prefix input_."""
    own = pd.DataFrame(polygons.drop(columns="geometry")).reset_index(drop=True)
    taken = {*ours, "fid", "geom"}
    names = []
    for name in map(str, own.columns):
        while name.lower() in taken:
            name = f"input_{name}"
        names.append(name)
        taken.add(name.lower())
    return own.set_axis(names, axis=1)


def names_of(own: pd.DataFrame) -> pd.Series:
    """The stands' names: the column with the most distinct values, or else their numbers."""
    distinct = {name: own[name].astype(str).nunique() for name in own if own[name].dtype.kind in "Oiu"}
    best = max(distinct, key=lambda name: (distinct[name], own[name].dtype.kind == "O"), default=None)
    numbers = pd.Series(own.index + 1).astype(str)
    return (
        numbers if best is None else own[best].astype(str).where(own[best].notna(), numbers).str.slice(0, 60)
    )
