"""Trees and crown outlines in the formats of a desktop GIS or a spreadsheet."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox

from canopyslope.coverage import Window, proj_crs
from canopyslope.errors import InputError
from canopyslope.results import layout
from canopyslope.storage.csv_text import to_csv
from canopyslope.storage.folder import Folder
from canopyslope.writers.parquet import read_points, stream_points

_TILE = 2048  # cells


def export_trees(folder: Folder, geobox: GeoBox, path: str | os.PathLike[str], overwrite: bool) -> None:
    parts = stream_points(folder, layout.TREES)
    with _destination(path, [".gpkg", ".csv"], overwrite) as draft:
        if draft.suffix.lower() == ".gpkg":
            _write_geopackage(
                draft, "trees", "Point", ((p, shapely.points(p["x"], p["y"])) for p in parts), geobox
            )
        else:
            with draft.open("wb") as file:
                for index, part in enumerate(parts):
                    file.write(to_csv(part, header=index == 0))


def export_crowns(
    folder: Folder,
    geobox: GeoBox,
    crown_id: xr.DataArray,
    grid: dict[str, Any],
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    with _destination(path, [".gpkg"], overwrite) as draft:
        _write_geopackage(draft, "crowns", "MultiPolygon", _crowns(folder, geobox, crown_id, grid), geobox)


def _crowns(
    folder: Folder, geobox: GeoBox, crown_id: xr.DataArray, grid: dict[str, Any]
) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Tile by tile, the trees whose apex is in it, and their whole crowns."""
    whole = Window(0, geobox.height, 0, geobox.width)
    reach = [int(grid["crown_reach"] / grid["cell_size"][axis]) + 1 for axis in "yx"]
    for tile in whole.tiles(_TILE):
        trees = read_points(folder, layout.TREES, tuple(geobox[tile.slices].boundingbox))
        trees = trees[trees["status"] != "unresolved"]
        outlines: list[list[shapely.Polygon]] = [[] for _ in range(len(trees))]
        if len(trees):
            around = tile.grown(*reach).clipped_to(whole).slices
            ids, wanted = crown_id[around].values, trees["tree_id"].to_numpy()
            numbers = np.minimum(np.searchsorted(wanted, ids), len(wanted) - 1).astype(np.int32)
            pieces = rasterio.features.shapes(
                numbers, wanted[numbers] == ids, transform=geobox[around].transform
            )
            for piece, number in pieces:
                outlines[int(number)].append(shapely.geometry.shape(piece))
        yield trees, np.array([shapely.MultiPolygon(pieces) for pieces in outlines], object)


def _destination(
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


def _write_geopackage(
    path: Path, layer: str, kind: str, parts: Iterable[tuple[pd.DataFrame, np.ndarray]], geobox: GeoBox
) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # the run has said so already
        for table, shapes in parts:
            frame = gpd.GeoDataFrame(table, geometry=gpd.array.from_shapely(shapes), crs=proj_crs(geobox))
            # Version 1.2 is the newest that older GDAL and QGIS open without a complaint.
            options = {"mode": "a"} if path.exists() else {"dataset_options": {"VERSION": "1.2"}}
            frame.to_file(path, driver="GPKG", layer=layer, geometry_type=kind, index=False, **options)
