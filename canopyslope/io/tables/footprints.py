"""The places that a user wants figures for, such as plots or GEDI shots, and their own columns beside ours."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from canopyslope.errors import InputError, log
from canopyslope.io.tables.column_names import PLOT_NAMES
from canopyslope.io.tables.field import FieldTable, read_table
from canopyslope.io.tables.vectors import is_vector, polygons_of

_SIZES = ("radius", "side", "area")
_MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", "NULL")
_WHOLE = r"-?(?:0|[1-9][0-9]*)"  # 007 is a name
_DECIMAL = r"[+-]?(?:(?:0|[1-9][0-9]{0,14})(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


class Footprints(NamedTuple):
    """A row for each of the user's, in the survey's CRS."""

    table: FieldTable
    #: A polygon, the centre of a circle, or None for a row that has neither.
    shapes: np.ndarray
    #: Of the circles, in the CRS's unit; NaN for the others.
    radii: np.ndarray


def read_footprints(
    source: Any,
    survey_crs: Any,
    unit: float,
    radius: float | None,
    side: float | None,
    columns: Any,
    crs: Any,
) -> Footprints:
    """What was given as --at. `unit` is that of the survey's CRS, in metres."""
    given = {role: size for role, size in (("radius", radius), ("side", side)) if size is not None}
    if len(given) > 1 or not all(0 < size < np.inf for size in given.values()):
        raise InputError("A footprint has one size. Give either --radius or --side, in metres and above 0.")

    def read(sized: bool) -> FieldTable:
        names = {role: PLOT_NAMES[role] for role in ("x", "y", "wkt")}
        names |= {role: PLOT_NAMES[role] if sized else [] for role in _SIZES}
        needs = [["x"], ["y"]]
        return read_table(
            source, survey_crs, option="--at", names=names, needs=needs, columns=columns, crs=crs
        )

    table = read(sized=False)  # a polygon's "area" may be anything, such as the name of a district
    shapes = table.rows.geometry.to_numpy()
    is_centre, is_polygon = shapely.get_num_coordinates(shapes) == 1, shapely.get_dimensions(shapes) == 2
    if given and not is_centre.any():
        log.warning("%s has no points, so --%s is not used.", table.name, *given)
    if not given and is_centre.any():
        table = read(sized=True)
    sizes = (pd.DataFrame(given, table.rows.index) if given else table.rows).reindex(columns=list(_SIZES))
    radii = sizes["radius"].fillna(np.sqrt(sizes["area"] / np.pi).where(sizes["side"].isna())).to_numpy(float)
    half_sides = sizes["side"].to_numpy(float) / 2 / unit
    if (sizeless := is_centre & np.isnan(radii) & np.isnan(half_sides)).any():
        raise InputError(
            f"{table.name}, line {table.rows.index[sizeless][0]}: the point has no size. "
            "Give --radius or --side, or fill a column of that name."
        )

    outlines, (x, y) = np.full(len(shapes), None), shapely.bounds(shapes)[:, :2].T
    is_circle = is_centre & ~np.isnan(radii)
    is_square = is_centre & ~is_circle
    outlines[is_circle] = shapes[is_circle]
    outlines[is_square] = shapely.box(
        *np.array([x - half_sides, y - half_sides, x + half_sides, y + half_sides])[:, is_square]
    )
    if is_polygon.any():
        polygons = polygons_of(gpd.GeoDataFrame(geometry=shapes)[is_polygon], None, table.name)
        outlines[polygons.index] = polygons.geometry.to_numpy()
    return Footprints(table, outlines, np.where(is_circle, radii / unit, np.nan))


def own_columns(own: pd.DataFrame, ours: Iterable[str]) -> pd.DataFrame:
    """Without shapes. One that is named as a column of `ours`, in either case, gets the prefix input_."""
    own = pd.DataFrame(own.drop(columns="geometry")) if isinstance(own, gpd.GeoDataFrame) else own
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
    numbers = text.mask(text.isin(_MISSING))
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
