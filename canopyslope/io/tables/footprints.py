"""The places that a user wants figures for, such as plots or GEDI shots, and their own columns beside ours."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit, proj_crs
from canopyslope.io.tables.column_names import PLOT_NAMES
from canopyslope.io.tables.field import MISSING, FieldTable, read_table
from canopyslope.io.tables.vectors import is_vector, polygons_of

_SIZES = ("radius", "side", "area")
_WHOLE = r"-?(?:0|[1-9][0-9]*)"  # 007 is a name
_DECIMAL = r"[+-]?(?:(?:0|[1-9][0-9]{0,14})(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


class Footprints(NamedTuple):
    """A row for each of the user's, in the survey's CRS."""

    table: FieldTable
    #: A polygon, the centre of a circle, or None for a row that has neither.
    shapes: np.ndarray
    #: Of the circles, in the CRS's unit; NaN for the others.
    radii: np.ndarray
    #: The shapes to give back: the user's own, unless those have no CRS or a wrong one.
    geometry: gpd.GeoSeries


def read_footprints(
    grid: GeoBox, source: Any, radius: float | None, side: float | None, columns: Any, crs: Any
) -> Footprints:
    """What was given as --at."""
    read = partial(
        read_table, source, proj_crs(grid), option="--at", needs=[["x"], ["y"]], columns=columns, crs=crs
    )
    # Sizes are looked for only if points need them, since a polygon's "area" may be the name of a district.
    names = {role: PLOT_NAMES[role] for role in ("x", "y", "wkt")}
    table = read(names=names | dict.fromkeys(_SIZES, ()))
    shapes = table.rows.geometry.to_numpy()
    is_centre, is_polygon = shapely.get_num_coordinates(shapes) == 1, shapely.get_dimensions(shapes) == 2
    if radius is None and side is None and is_centre.any():
        table = read(names=names | {role: PLOT_NAMES[role] for role in _SIZES})
    radii, sides = sizes_of(table, is_centre, radius, side) / metres_per_unit(grid)

    outlines, is_square = shapes.copy(), ~np.isnan(sides)
    outlines[np.isnan(radii)] = None
    outlines[is_square] = shapely.box(
        *(shapely.bounds(shapes) + np.outer(sides / 2, [-1, -1, 1, 1]))[is_square].T
    )
    if is_polygon.any():
        polygons = polygons_of(gpd.GeoDataFrame(geometry=shapes)[is_polygon], None, table.name)
        outlines[polygons.index] = polygons.geometry.to_numpy()
    is_placed = isinstance(table.own, gpd.GeoDataFrame) and table.own.crs and crs is None
    return Footprints(table, outlines, radii, (table.own if is_placed else table.rows).geometry)


def sizes_of(
    table: FieldTable, is_centre: np.ndarray, radius: float | None, side: float | None
) -> np.ndarray:
    """The radii and the sides in metres, from the options or else the columns. Each centre has one, and NaN."""
    given = {role: size for role, size in (("radius", radius), ("side", side)) if size is not None}
    if len(given) > 1 or not all(0 < size < np.inf for size in given.values()):
        raise InputError("A plot has one size. Give either --radius or --side, in metres and above 0.")
    if given and not is_centre.any():
        log.warning("%s has no plot centres, so --%s is not used.", table.name, *given)
    rows = pd.DataFrame(given, table.rows.index) if given else table.rows
    sizes = rows.reindex(columns=list(_SIZES)).astype(float)
    # A plot that has only an area is round.
    radii = sizes["radius"].fillna(np.sqrt(sizes["area"] / np.pi).where(sizes["side"].isna()))
    if (sizeless := is_centre & radii.isna() & sizes["side"].isna()).any():
        raise InputError(
            f"{table.name}, line {sizeless.idxmax()}: the plot has a centre but no size. "
            "Give --radius or --side, or fill a column of that name."
        )
    return np.where(is_centre, [radii, sizes["side"].where(radii.isna())], np.nan)


def own_columns(own: pd.DataFrame, ours: Iterable[str]) -> pd.DataFrame:
    """Without shapes. One that is named as a column of `ours`, in either case, gets the prefix input_."""
    own = pd.DataFrame(own.drop(columns="geometry")) if isinstance(own, gpd.GeoDataFrame) else own
    is_blank = [
        name == "" and bool((cells == "").all()) for name, cells in own.items()
    ]  # as after a last delimiter
    own = own.loc[:, ~np.array(is_blank, bool)]
    taken, names = {name.lower() for name in ours}, []
    for name in map(str, own.columns):
        while not name or name.lower() in taken:
            name = f"input_{name}"
        names.append(name)
        taken.add(name.lower())
    return own.set_axis(names, axis=1)


def as_typed(own: pd.DataFrame, source: Any) -> pd.DataFrame:
    """The columns of a spreadsheet become numbers where all their cells are, and no digit is lost."""
    if isinstance(source, pd.DataFrame) or is_vector(source):
        return own
    return pd.DataFrame({name: _typed(cells) for name, cells in own.items()}, own.index)


def _typed(cells: pd.Series) -> pd.Series:
    text = cells.astype("string")
    numbers = text.mask(text.isin(MISSING))
    if numbers.str.fullmatch(_WHOLE).all():
        for dtype in "Int64", "UInt64":
            with suppress(OverflowError, TypeError):
                whole = pd.Series([None if pd.isna(n) else int(n) for n in numbers], cells.index, dtype)
                return whole if whole.hasnans else whole.astype(dtype.lower())
    # 1,234 may be either of two numbers.
    elif numbers.str.fullmatch(_DECIMAL).all() and not _has_thousands(numbers):
        return numbers.str.replace(",", ".").astype("Float64").astype(float)
    return text.mask(text == "")


def _has_thousands(numbers: pd.Series) -> bool:
    with_comma = numbers[numbers.str.contains(",", na=False)]
    return len(with_comma) > 0 and bool(with_comma.str.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}").all())
