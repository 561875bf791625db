"""Users' polygons and points, from any vector file, in the CRS of the survey."""

from __future__ import annotations

import json
import os
import re
import zipfile
from contextlib import suppress
from itertools import islice
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import shapely

from canopyslope.errors import InputError, log, redact
from canopyslope.io.tables.spreadsheet import Sheet, decimal_mark, read_sheets, tidy, to_number
from canopyslope.io.tables.vector_files import (
    PARQUET,
    is_vector_file,
    nullable,
    read_bytes,
    read_file,
    suffix_of,
)

_TABLES, _BOX = {".csv", ".tsv", ".txt", ".xlsx"}, ("xmin", "ymin", "xmax", "ymax")
_POLYGON = re.compile(r"(?i)(multi)?polygon\b")
_BEYOND_AREA = 6.0  # degrees; countries use one UTM zone for its neighbours too


def read_polygons(source: Any, crs: Any) -> gpd.GeoDataFrame:
    """The valid, flat polygons of a file, URL or GeoDataFrame, in `crs`, or as they are if that is None.

    A multi-part polygon stays one row. The index is the row's position in the source.
    `file#layer` names a layer.
    """
    return polygons_of(read_features(source, "Polygon"), crs, name_of(source))


def read_outlines(source: Any, crs: Any, extent: Any = None) -> gpd.GeoDataFrame:
    """Polygons; or boxes, from a table with the columns xmin, ymin, xmax and ymax in `crs`. There may be none.

    A detector may save both, and one of them in pixels. Then the polygons count, unless only the boxes reach into
    the survey's `extent` (xmin, ymin, xmax, ymax).
    """
    name, sheets = name_of(source), []
    if isinstance(source, pd.DataFrame) and not isinstance(source, gpd.GeoDataFrame):
        sheets = [Sheet(enumerate([list(source.columns), *source.to_numpy().tolist()]))]
    elif _is_table(source):
        sheets = read_sheets(read_bytes(source), name)
    for sheet in sheets:
        for _, header in islice(sheet.rows, 20):
            names = [re.sub("[^a-z]", "", str(tidy(cell)).lower()) for cell in header]
            if set(_BOX) <= set(names):
                rows = list(sheet.rows)
                found = [*_drawn(rows), _boxes(rows, [names.index(side) for side in _BOX], name)]
                if extent is not None:
                    found.sort(key=lambda shapes: not shapely.intersects(shapes, shapely.box(*extent)).any())
                features = gpd.GeoDataFrame(geometry=found[0], crs=crs)
                return polygons_of(features, crs, name) if rows else features
    if sheets and (
        isinstance(source, pd.DataFrame) or b"POLYGON" not in read_bytes(source).replace(b"\0", b"")
    ):
        raise InputError(
            f"{name} lacks the columns xmin, ymin, xmax and ymax. Give boxes with those, or polygons."
        )
    features = read_features(source, "Polygon")
    return polygons_of(features, crs, name) if len(features) else features


def _drawn(rows: list[tuple[int, list[Any]]]) -> list[np.ndarray]:
    """Each column that holds polygons as WKT."""
    columns = zip(*(row for _, row in rows), strict=False)
    return [
        shapely.from_wkt([str(cell) for cell in column], on_invalid="ignore")
        for column in columns
        if _POLYGON.match(str(column[0]))
    ]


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
        return is_vector_file(source)
    return isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries)


def has_shapes(source: Any) -> bool:
    """Whether a source that may also be a raster is for `read_polygons`, which takes a table of WKT too."""
    return is_vector(source) or _is_table(source)


def _is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and suffix_of(source) in _TABLES


def read_features(source: Any, *kinds: str) -> gpd.GeoDataFrame:
    """All rows of a source. Of several layers, the only one with geometries of these kinds is taken.

    Whole numbers with nulls are pandas' Int64. Lists and objects become JSON text, which every format can hold.
    """
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    if isinstance(source, gpd.GeoDataFrame):
        frame = source
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"A {type(source).__name__} holds no shapes. Give a vector file or a GeoDataFrame.")
    else:
        try:
            frame = read_file(source, kinds)
        except InputError:
            raise
        except (RuntimeError, ValueError, OSError, zipfile.BadZipFile) as error:
            remedy = "Give a GeoPackage, Shapefile, GeoJSON or GeoParquet"
            remedy = "Put its .shx beside it" if ".shx" in str(error).lower() else remedy
            raise InputError(f"{name_of(source)} is damaged, or no vector file. {remedy}.") from error
    if getattr(frame, "active_geometry_name", None) not in frame.columns:
        raise InputError(f"{name_of(source)} is a table without shapes. Give a file with geometry.")
    frame = _with_index_as_columns(frame)
    for position in np.flatnonzero([pd.api.types.is_object_dtype(dtype) for dtype in frame.dtypes]):
        if any(map(_is_nested, cells := frame.iloc[:, position])):
            frame.isetitem(position, cells.map(_as_json, na_action="ignore"))
    if frame.active_geometry_name == "geometry":
        return frame
    return frame.drop(columns="geometry", errors="ignore").rename_geometry("geometry")


def plain_table(source: Any) -> pd.DataFrame | None:
    """The rows of a Parquet file without geometry; None for any other source."""
    if not isinstance(source, str | os.PathLike) or suffix_of(source) not in PARQUET:
        return None
    with suppress(pa.ArrowException):  # `read_features` says what is wrong
        file = pq.ParquetFile(pa.BufferReader(read_bytes(source)))
        if b"geo" not in (file.schema_arrow.metadata or {}):
            return _with_index_as_columns(file.read().to_pandas(types_mapper=nullable))
    return None


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """An index with a name holds the user's ids."""
    return frame.reset_index(drop=any(name is None or name in frame for name in frame.index.names))


def _is_nested(cell: Any) -> bool:
    return isinstance(cell, list | tuple | dict | np.ndarray)


def _as_json(cell: Any) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return cell if isinstance(cell, str) else json.dumps(cell, ensure_ascii=False, default=plain)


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
    """The features in `crs`. Those that state no CRS, or one that cannot be theirs, are in it or in degrees."""
    crs = None if crs is None else pyproj.CRS.from_user_input(crs)
    own = features.crs
    if own is not None and (own.is_engineering or own.name.lower().startswith("undefined")):
        own = None
    # GeoJSON without a "crs" member claims degrees, whatever was written into it.
    if own is not None and own.is_geographic and (features.bounds.abs().median() > 360).any():
        log.warning("%s claims longitude and latitude, but its coordinates are too large for degrees.", name)
        own = None
    if own is None and _in_degrees(features, crs, name):
        log.info("%s states no CRS, and is taken to be in longitude and latitude (WGS 84).", name)
        own = pyproj.CRS(4326)
        features = features.set_crs(own, allow_override=True)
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


def _in_degrees(features: gpd.GeoDataFrame, crs: pyproj.CRS | None, name: str) -> bool:
    """Whether the coordinates are a longitude and latitude where `crs` is in use, and no metres in a plot."""
    west, south, east, north = box = features.total_bounds
    span = max(east - west, north - south)
    if not (np.abs(box).max() <= 360 and span < _BEYOND_AREA):
        return False
    # A CRS from a file's WKT knows its area only through its code.
    area = crs and (crs.area_of_use or ((code := crs.to_epsg()) and pyproj.CRS(code).area_of_use))
    if area:
        along = (west - area.west + _BEYOND_AREA) % 360 <= (area.east - area.west) % 360 + 2 * _BEYOND_AREA
        if along and area.south - _BEYOND_AREA <= south <= area.north + _BEYOND_AREA:
            return True
    if span < 1 and shapely.area(features.geometry.to_numpy()).max() > 0:  # no stand or crown is so small
        if area or max(-south, north) > 90:
            raise InputError(
                f"{name} states no CRS, and its coordinates look like degrees, but not those of the survey. "
                "Give the file its CRS, and check that x is the longitude."
            )
        return True
    return False
