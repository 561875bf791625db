"""Trees and crown outlines in the formats of a desktop GIS or a spreadsheet."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely
from pyproj import CRS

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.storage.commit import writing
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.output import Output
from canopyslope.io.tables.vectors import read_features
from canopyslope.io.writers.csv_text import for_excel, to_csv
from canopyslope.io.writers.parquet import stream_points
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import unpacked
from canopyslope.results.styles import add_vector_style

_TILE = 2048  # cells


def export(
    run: RunFolder, files: Iterable[tuple[str | os.PathLike[str], list[str]]], overwrite: bool
) -> None:
    """Writes each file's layers, of "trees", "crowns" and "stands". A CSV takes the trees or the stands alone."""
    run.require_trees()
    wanted: dict[str, list[str]] = {}
    for path, layers in files:  # two spellings may name one file
        folder, name = Folder.holding(path)
        place = os.path.realpath(folder.locate(name)) if folder.is_local else folder.locate(name)
        wanted[place] = list(dict.fromkeys([*wanted.get(place, []), *layers]))
    for layer in dict.fromkeys(layer for layers in wanted.values() for layer in layers):
        _require(run, layer)
    inputs = [run.own_files, run.summary["inputs"]]
    outputs = [
        Output(path, [".gpkg"] + [".csv"] * (layers in (["trees"], ["stands"])), overwrite, inputs)
        for path, layers in wanted.items()
    ]
    with writing(*outputs):
        for output, layers in zip(outputs, wanted.values(), strict=True):
            with output.file() as draft:
                _write(run, draft, layers)
        run.require_unchanged()


def _require(run: RunFolder, layer: str) -> None:
    if layer == "crowns" and "crown_id" not in run.summary["layers"]:
        raise InputError(f"The run in {run} lacks the layer crown_id. Run it again with that in --layers.")
    if layer == "stands" and not run.has(RunFolder.STANDS_GPKG):
        raise InputError(f"The run in {run} has no stands. Make them with `canopyslope stands`.")
    if layer == "stands" and (run.added(RunFolder.STANDS_VIEW) or {}).get("outdated"):
        raise InputError(
            f"The stands in {run} come from an earlier calibration. Make them again with `canopyslope stands`."
        )


def _write(run: RunFolder, path: Path, layers: Sequence[str]) -> None:
    folder, tallest = run.files, run.summary["statistics"]["measured"]["height"]["max"] or 40.0
    if "trees" in layers and path.suffix.lower() == ".csv":
        with path.open("wb") as file:
            for index, part in enumerate(stream_points(folder, RunFolder.TREES)):
                file.write(to_csv(part, header=index == 0))
    elif "trees" in layers:
        parts = stream_points(folder, RunFolder.TREES)
        _write_layer(path, "trees", "Point", ((p, shapely.points(p["x"], p["y"])) for p in parts), run.crs)
        add_vector_style(path, "trees", "height", "m", tallest, is_point=True)
    if "crowns" in layers:
        _write_layer(path, "crowns", "MultiPolygon", _crowns(run), run.crs)
        add_vector_style(path, "crowns", "height", "m", tallest, is_point=False)
    if "stands" in layers:
        write_stands(path, read_features(f"{folder.locate(RunFolder.STANDS_GPKG)}#stands"))


def write_stands(path: Path, stands: gpd.GeoDataFrame) -> None:
    table = pd.DataFrame(stands.drop(columns="geometry"))
    if path.suffix.lower() == ".csv":
        path.write_bytes(for_excel(table))
        return
    _write_layer(path, "stands", "MultiPolygon", [(table, stands.geometry.to_numpy())], stands.crs)
    calibrated = "agb_basis" in table and "estimate" in table.loc[:, "area_ha":]
    column, units = (
        ("estimate", table["unit"].iloc[0]) if calibrated else ("agb_mg_ha", "Mg/ha, uncalibrated")
    )
    add_vector_style(path, "stands", column, units, table[column].max(), is_point=False)


def _crowns(run: RunFolder) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Tile by tile, the trees whose apex is in it, and their whole crowns."""
    geobox, crown_id, grid = run.geobox, run.maps["crown_id"], run.summary["grid"]
    whole = Window(0, geobox.height, 0, geobox.width)
    reach = [int(grid["crown_reach"] / grid["cell_size"][axis]) + 1 for axis in "yx"]
    pieces = [piece for piece, _ in unpacked(run.arrays(RunFolder.OVERVIEW))]
    for tile in whole.occupied(_TILE, lambda window: any(all(window.clipped_to(p).shape) for p in pieces)):
        trees = run.read_trees(tuple(geobox[tile.slices].boundingbox))
        trees = trees[trees["status"] != "unresolved"]
        outlines: list[list[shapely.Polygon]] = [[] for _ in range(len(trees))]
        if len(trees):
            around = tile.grown(*reach).clipped_to(whole).slices
            ids, wanted = crown_id[around].values, trees["tree_id"].to_numpy()
            numbers = np.minimum(np.searchsorted(wanted, ids), len(wanted) - 1).astype(np.int32)
            shapes = rasterio.features.shapes(
                numbers, wanted[numbers] == ids, transform=geobox[around].transform
            )
            for piece, number in shapes:
                outlines[int(number)].append(shapely.geometry.shape(piece))
        yield trees, np.array([shapely.MultiPolygon(parts) for parts in outlines], object)


def _write_layer(
    path: Path, layer: str, kind: str, parts: Iterable[tuple[pd.DataFrame, np.ndarray]], crs: CRS | None
) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # the run has said so already
        for table, shapes in parts:
            frame = gpd.GeoDataFrame(table, geometry=gpd.array.from_shapely(shapes), crs=crs)
            # Version 1.2 is the newest that older GDAL and QGIS open without a complaint.
            options = {"mode": "a"} if path.exists() else {"dataset_options": {"VERSION": "1.2"}}
            frame.to_file(
                path,
                "GPKG",
                layer=layer,
                geometry_type=kind,
                promote_to_multi=kind != "Point",
                index=False,
                **options,
            )
