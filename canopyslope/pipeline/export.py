"""Trees and crown outlines in the formats of a desktop GIS or a spreadsheet."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely

from canopyslope.coverage import Window
from canopyslope.errors import InputError
from canopyslope.io.csv_text import to_csv
from canopyslope.io.folder import Folder
from canopyslope.io.tables import stream_points
from canopyslope.pipeline import layout
from canopyslope.pipeline.results import Run

_TILE = 2048  # cells


def export_trees(run: Run, path: str | os.PathLike[str], overwrite: bool) -> None:
    parts = stream_points(run._folder, run._of_trees(layout.TREES))
    with _destination(path, [".gpkg", ".csv"], overwrite) as draft:
        if draft.suffix.lower() == ".gpkg":
            _write_geopackage(
                draft, "trees", "Point", ((p, shapely.points(p["x"], p["y"])) for p in parts), run
            )
        else:
            with draft.open("wb") as file:
                for index, part in enumerate(parts):
                    file.write(to_csv(part, header=index == 0))


def export_crowns(run: Run, path: str | os.PathLike[str], overwrite: bool) -> None:
    if "crown_id" not in run.summary["layers"]:
        raise InputError(
            f"The run in {run._folder} lacks the layer crown_id. Run it again with that in --layers."
        )
    with _destination(path, [".gpkg"], overwrite) as draft:
        _write_geopackage(draft, "crowns", "MultiPolygon", _crowns(run), run)


def _crowns(run: Run) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
    """Tile by tile, the trees whose apex is in it, and their whole crowns."""
    geobox, grid = run._geobox, run.summary["grid"]
    whole = Window(0, geobox.height, 0, geobox.width)
    reach = [int(grid["crown_reach"] / grid["cell_size"][axis]) + 1 for axis in "yx"]
    for tile in whole.tiles(_TILE):
        trees = run.read_trees(tuple(geobox[tile.slices].boundingbox))
        trees = trees[trees["status"] != "unresolved"]
        outlines: list[list[shapely.Polygon]] = [[] for _ in range(len(trees))]
        if len(trees):
            around = tile.grown(*reach).clipped_to(whole).slices
            ids, wanted = run.maps["crown_id"][around].values, trees["tree_id"].to_numpy()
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
    path: Path, layer: str, kind: str, parts: Iterable[tuple[pd.DataFrame, np.ndarray]], run: Run
) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # the run has said so already
        for table, shapes in parts:
            frame = gpd.GeoDataFrame(table, geometry=gpd.array.from_shapely(shapes), crs=run.crs)
            # Version 1.2 is the newest that older GDAL and QGIS open without a complaint.
            options = {"mode": "a"} if path.exists() else {"dataset_options": {"VERSION": "1.2"}}
            frame.to_file(path, driver="GPKG", layer=layer, geometry_type=kind, index=False, **options)
