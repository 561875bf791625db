"""Users' polygons and points, from any vector file, in the CRS of the survey."""

from __future__ import annotations

import io
import os
import re
import warnings
from contextlib import suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely

from canopyslope.errors import InputError, log, redact
from canopyslope.io.storage.folder import is_url, without_file_scheme
from canopyslope.io.storage.remote import AbsentError, remote_bytes
from canopyslope.io.tables.spreadsheet import Sheet, decimal_mark, decode, read_sheets, tidy, to_number

_GEOJSON = {".geojson", ".json"}
_TABLES, _BOX = {".csv", ".tsv", ".txt", ".xlsx"}, ("xmin", "ymin", "xmax", "ymax")
_PARQUET = {".parquet", ".geoparquet", ".pq"}
_VECTOR_SUFFIXES = {".gpkg", ".shp", *_GEOJSON, ".fgb", ".kml", ".gml", ".gdb", ".zip", *_PARQUET}


def read_polygons(source: Any, crs: Any) -> gpd.GeoDataFrame:
    """The valid, flat polygons of a file, URL or GeoDataFrame, in `crs`, or as they are if that is None.

    A multi-part polygon stays one row. The index is the row's position in the source.
    `file#layer` names a layer.
    """
    return polygons_of(read_features(source, "Polygon"), crs, name_of(source))


def read_outlines(source: Any, crs: Any) -> gpd.GeoDataFrame:
    """Polygons; or boxes, from a table with the columns xmin, ymin, xmax and ymax in `crs`."""
    name = name_of(source)
    if isinstance(source, pd.DataFrame) and not isinstance(source, gpd.GeoDataFrame):
        sheets = [Sheet(enumerate([list(source.columns), *source.to_numpy().tolist()]))]
    elif isinstance(source, str | os.PathLike) and _suffix(os.fspath(source)) in _TABLES:
        sheets = read_sheets(read_bytes(source), name)
    else:
        return read_polygons(source, crs)
    for sheet in sheets:
        for _, header in islice(sheet.rows, 20):
            names = [re.sub("[^a-z]", "", str(tidy(cell)).lower()) for cell in header]
            if set(_BOX) <= set(names):
                boxes = _boxes(list(sheet.rows), [names.index(side) for side in _BOX], name)
                return polygons_of(gpd.GeoDataFrame(geometry=boxes, crs=crs), crs, name)
    if isinstance(source, pd.DataFrame) or b"POLYGON" not in read_bytes(source):
        raise InputError(
            f"{name} lacks the columns xmin, ymin, xmax and ymax. Give boxes with those, or polygons."
        )
    return read_polygons(source, crs)


def _boxes(rows: list[tuple[int, list[Any]]], columns: list[int], name: str) -> np.ndarray:
    cells = [[tidy(row[column]) if column < len(row) else "" for column in columns] for _, row in rows]
    mark, sides = decimal_mark([cell for row in cells for cell in row]), np.empty((len(rows), 4))
    for index, ((line, _), row) in enumerate(zip(rows, cells, strict=True)):
        for side, cell in enumerate(row):
            try:
                sides[index, side] = to_number(cell, mark, None)
            except ValueError as error:
                raise InputError(f"{name}, line {line}: '{cell}' {error}.") from None
    return shapely.box(*sides.T)


def name_of(source: Any) -> str:
    """How messages call a source."""
    return f"the {type(source).__name__}" if isinstance(source, pd.DataFrame | pd.Series) else redact(source)


def is_vector(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return _suffix(split_part(source)[0]) in _VECTOR_SUFFIXES
    return isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries)


def split_part(source: Any) -> tuple[str, str | None]:
    """The file and the layer or sheet of `file#part`. A file's own name may hold a # too."""
    text = without_file_scheme(os.fspath(source))
    path, _, part = text.rpartition("#")
    is_part = (
        path and not os.path.exists(text) and ("://" in path or os.path.exists(os.path.expanduser(path)))
    )
    return (path, part) if is_part else (text, None)


def read_bytes(source: Any) -> bytes:
    """The content of a file or URL."""
    text = without_file_scheme(os.fspath(source))
    if is_url(text):
        return remote_bytes(text)
    try:
        return Path(text).expanduser().read_bytes()
    except FileNotFoundError:
        raise InputError(f"{name_of(source)} was not found. Check its path.") from None
    except OSError as error:
        raise InputError(
            f"{name_of(source)} cannot be read: {error.strerror}. Give a readable file."
        ) from None


def read_features(source: Any, *kinds: str) -> gpd.GeoDataFrame:
    """All rows of a source. Of several layers, the only one with geometries of these kinds is taken."""
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    if isinstance(source, gpd.GeoDataFrame):
        frame = source
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"A {type(source).__name__} holds no shapes. Give a vector file or a GeoDataFrame.")
    else:
        try:
            frame = _read_file(source, kinds)
        except InputError:
            raise
        except (RuntimeError, ValueError, OSError) as error:
            lacks_index = ".shx" in str(error).lower()
            remedy = (
                "Put its .shx beside it"
                if lacks_index
                else "Give a GeoPackage, Shapefile, GeoJSON or GeoParquet"
            )
            raise InputError(f"{name_of(source)} is damaged, or no vector file. {remedy}.") from error
    if getattr(frame, "active_geometry_name", None) not in frame.columns:
        raise InputError(f"{name_of(source)} is a table without shapes. Give a file with geometry.")
    frame = frame.reset_index(drop=True)
    if frame.active_geometry_name == "geometry":
        return frame
    return frame.drop(columns="geometry", errors="ignore").rename_geometry("geometry")


def polygons_of(features: gpd.GeoDataFrame, crs: Any, name: str) -> gpd.GeoDataFrame:
    """The features that have an area, repaired and in `crs`."""
    features = in_crs(features, crs, name)
    shapes = shapely.force_2d(features.geometry.to_numpy())
    broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    # "structure" keeps ground that a ring encloses twice; the default method would make a hole of it.
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    for row in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapes[row])
        shapes[row] = shapely.union_all(parts[shapely.area(parts) > 0])
    usable = shapely.area(shapes) > 0
    if not usable.any():
        held = ", ".join(features.geom_type.dropna().unique())
        raise InputError(
            f"{name} has no polygons{f' with an area, only {held}' if held else ''}. Give polygons."
        )
    if repaired := int((broken & usable).sum()):
        log.info("%s: repaired %d of %d polygons, which were invalid.", name, repaired, usable.sum())
    if not usable.all():
        log.warning(
            "%s: left out %d of %d rows, which are empty or no polygons.", name, (~usable).sum(), len(usable)
        )
    return features.set_geometry(gpd.GeoSeries(shapes, features.index, features.crs))[usable]


def in_crs(features: gpd.GeoDataFrame, crs: Any, name: str) -> gpd.GeoDataFrame:
    """The features in `crs`. Those that state no CRS, or one that cannot be theirs, are taken to be in it."""
    crs = None if crs is None else pyproj.CRS.from_user_input(crs)
    own = features.crs
    if own is not None and (own.is_engineering or own.name.lower().startswith("undefined")):
        own = None
    # GeoJSON without a "crs" member claims degrees, whatever was written into it.
    if own is not None and own.is_geographic and (features.bounds.abs().median() > 360).any():
        log.warning("%s claims longitude and latitude, but its coordinates are too large for degrees.", name)
        own = None
    if own is None:
        if crs is not None:
            log.info("%s is taken to be in the survey's CRS.", name)
        return features.set_crs(crs, allow_override=True)
    if crs is None:
        if own.is_geographic:
            raise InputError(
                f"{name} is in longitude and latitude, but the survey has no CRS to bring it to. "
                "Give the survey one with --crs."
            )
        return features
    with suppress(pyproj.exceptions.ProjError):
        moved = features.to_crs(crs)
        # One mistyped latitude loses its own row, and not the file.
        placed = np.isfinite(moved.bounds).all(axis=1)
        if placed.any() or features.bounds.isna().all(axis=None):
            return moved.set_geometry(moved.geometry.where(placed, None))
    raise InputError(
        f"{name} cannot be brought from {own.name} to {crs.name}. "
        "Check its CRS, and that x is the easting or longitude."
    )


def _suffix(text: str) -> str:
    return PurePosixPath(text.split("?")[0] if "://" in text else text).suffix.lower()


def _read_file(source: Any, kinds: tuple[str, ...]) -> Any:
    text, layer = split_part(source)
    suffix, name = _suffix(text), name_of(text)
    if suffix in _PARQUET and "://" in text:
        return gpd.read_parquet(io.BytesIO(read_bytes(text)))
    if "://" not in text and suffix not in _GEOJSON:
        path = Path(text).expanduser()
        if not path.exists():
            raise InputError(f"{name} was not found. Check its path.")
        return gpd.read_parquet(path) if suffix in _PARQUET else _read_layer(path, layer, kinds, name)
    with TemporaryDirectory() as folder:
        copy = Path(folder, f"layer{suffix}")
        content = read_bytes(text)
        # GDAL knows GeoJSON only in UTF-8, and Windows saves it otherwise.
        copy.write_bytes(decode(content, name).encode() if suffix in _GEOJSON else content)
        if suffix == ".shp":
            address, mark, query = text.partition("?")
            for sidecar in ("shx", "dbf", "prj", "cpg"):
                ending = sidecar.upper() if address.endswith("SHP") else sidecar
                with suppress(AbsentError):  # only the .shx is needed, and GDAL says when it is missing
                    content = read_bytes(address[:-3] + ending + mark + query)
                    copy.with_suffix(f".{sidecar}").write_bytes(content)
        return _read_layer(copy, layer, kinds, name)


def _read_layer(path: Path, layer: str | None, kinds: tuple[str, ...], name: str) -> Any:
    with warnings.catch_warnings():
        # GDAL warns of open rings and of measures, which are repaired or dropped here.
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.simplefilter("ignore", UserWarning)
        layers = {title: kind for title, kind in pyogrio.list_layers(path) if kind}
        if layer is None:
            fitting = [title for title, kind in layers.items() if any(word in kind for word in kinds)] or [
                *layers
            ]
            if len(fitting) > 1:
                raise InputError(
                    f"{name} has the layers {', '.join(fitting)}. Name one, as in '{name}#{fitting[0]}'."
                )
            layer = fitting[0] if fitting else None
        elif layer not in layers:
            raise InputError(f"{name} has no layer {layer}. Its layers: {', '.join(layers)}.")
        return gpd.read_file(path, layer=layer, on_invalid="fix")
