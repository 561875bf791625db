"""Trees and crown outlines in the formats of a desktop GIS or a spreadsheet."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox
from pyproj import CRS

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.storage.folder import Folder
from canopyslope.io.tables.vectors import read_features
from canopyslope.io.writers.csv_text import for_excel, to_csv
from canopyslope.io.writers.parquet import read_arrays, read_points, stream_points
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import unpacked
from canopyslope.results.styles import add_vector_style

if TYPE_CHECKING:
    pass

_TILE = 2048  # cells


def export(run: RunFolder, path: str | os.PathLike[str], layers: Sequence[str], overwrite: bool) -> None:
    """Writes "trees", "crowns" or "stands" to one GeoPackage. A CSV takes the trees or the stands alone."""
    folder, geobox = run.files, run.geobox
    run.require_trees()
    if "crowns" in layers and "crown_id" not in run.summary["layers"]:
        raise InputError(f"The run in {folder} lacks the layer crown_id. Run it again with that in --layers.")
    if "stands" in layers and not folder.exists(RunFolder.STANDS_GPKG):
        raise InputError(f"The run in {folder} has no stands. Make them with `canopyslope stands`.")
    tallest = run.summary["statistics"]["measured"]["height"]["max"] or 40.0
    with destination(
        path, [".gpkg"] + [".csv"] * (list(layers) in (["trees"], ["stands"])), overwrite
    ) as draft:
        if "trees" in layers and draft.suffix.lower() == ".csv":
            with draft.open("wb") as file:
                for index, part in enumerate(stream_points(folder, RunFolder.TREES)):
                    file.write(to_csv(part, header=index == 0))
        elif "trees" in layers:
            points = (
                (part, shapely.points(part["x"], part["y"]))
                for part in stream_points(folder, RunFolder.TREES)
            )
            _write_layer(draft, "trees", "Point", points, run.crs)
            add_vector_style(draft, "trees", "height", "m", tallest, is_point=True)
        if "crowns" in layers:
            outlines = _crowns(folder, geobox, run.maps["crown_id"], run.summary["grid"])
            _write_layer(draft, "crowns", "MultiPolygon", outlines, run.crs)
            add_vector_style(draft, "crowns", "height", "m", tallest, is_point=False)
        if "stands" in layers:
            write_stands(draft, read_features(f"{folder.locate(RunFolder.STANDS_GPKG)}#stands"))


def write_stands(path: Path, stands: gpd.GeoDataFrame) -> None:
    table = pd.DataFrame(stands.drop(columns="geometry"))
    if path.suffix.lower() == ".csv":
        path.write_bytes(for_excel(table))
        return
    _write_layer(path, "stands", "MultiPolygon", [(table, stands.geometry.to_numpy())], stands.crs)
    calibrated = "agb_basis" in table and "estimate" in table.loc[:, "agb_basis":]
    column, units = (
        ("estimate", table["unit"].iloc[0]) if calibrated else ("agb_mg_ha", "Mg/ha, uncalibrated")
    )
    add_vector_style(path, "stands", column, units, table[column].max(), is_point=False)


def _crowns(
    folder: Folder, geobox: GeoBox, crown_id: xr.DataArray, grid: dict[str, Any]
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Tile by tile, the trees whose apex is in it, and their whole crowns."""
    whole = Window(0, geobox.height, 0, geobox.width)
    reach = [int(grid["crown_reach"] / grid["cell_size"][axis]) + 1 for axis in "yx"]
    pieces = [piece for piece, _ in unpacked(read_arrays(folder, RunFolder.OVERVIEW))]
    for tile in whole.occupied(_TILE, lambda window: any(all(window.clipped_to(p).shape) for p in pieces)):
        trees = read_points(folder, RunFolder.TREES, tuple(geobox[tile.slices].boundingbox))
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


def destination(
    path: str | os.PathLike[str], suffixes: list[str], overwrite: bool
) -> AbstractContextManager[Path]:
    folder, name = Folder.holding(path)
    if Path(name).suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell a format from the name {folder / name}. End it in {' or '.join(suffixes)}."
        )
    if folder.exists(name) and not (overwrite and folder.is_file(name)):
        raise InputError(
            f"{folder / name} exists. Add --overwrite to replace the file, or choose another name."
        )
    return folder.publish(name)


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
