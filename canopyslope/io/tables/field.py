"""Tables of field trees and of plots, from a spreadsheet, a vector file or a DataFrame, with tidy columns."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from canopyslope.errors import InputError, log
from canopyslope.io.tables import vectors
from canopyslope.io.tables.column_names import (
    ANY_WILL_DO,
    LABELS,
    LONGITUDE,
    Names,
    find_columns,
    parse_columns,
    split_unit,
)
from canopyslope.io.tables.quantities import ACRE, is_density
from canopyslope.io.tables.spreadsheet import METRES, Sheet, decimal_mark, read_sheets, tidy, to_number
from canopyslope.io.tables.vector_files import read_bytes, split_part

_HEADER_WITHIN = 100  # rows
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "moyenne"}
#: The roles that are lengths, and their customary units in metres.
_LENGTHS = dict.fromkeys(["height", "crown_width", "crown_radius", "radius", "side"], 1.0) | {
    "dbh": 0.01,
    "girth": 0.01,
}
_CODES = (99, 99.9, 99.99, 888, 999, 999.9, 999.99, 8888, 9999, 9999.9, 99999, 999999)
MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", "NULL")
Row = tuple[int, list[Any]]


class FieldTable(NamedTuple):
    """A column for each role found: lengths in metres, labels as text, and shapes in the survey's CRS.

    The index is the row's line in the file, counted from 1. A row without a position has no shape.
    """

    rows: gpd.GeoDataFrame
    name: str
    #: The user's column for each role.
    columns: dict[str, str]
    #: All the user's columns, and shapes, as they were and indexed as `rows`. Those of a CSV are text.
    own: pd.DataFrame


@dataclass(frozen=True)
class _Request:
    name: str
    option: str
    names: Names
    chosen: dict[str, str]
    needs: Sequence[Sequence[str]]

    def find(self, header: Sequence[Any]) -> dict[str, list[int]]:
        return find_columns(header, self.names, self.chosen)

    def lacking(self, header: Sequence[Any]) -> list[Sequence[str]]:
        found = set(self.find(header))
        found |= {"x", "y", "radius"} if "wkt" in found else set()
        return [roles for roles in [*([role] for role in self.chosen), *self.needs] if not found & set(roles)]


def read_table(
    source: Any,
    survey_crs: Any,
    *,
    option: str,
    names: Names,
    needs: Sequence[Sequence[str]],
    columns: Any = None,
    crs: Any = None,
    units: Mapping[str, float] | None = None,
) -> FieldTable:
    """Read what was given as `option`. Of each group of roles in `needs`, the table must have one.

    `units` are in metres, and win over the header's. A role whose column is given as "none" is not read.
    """
    name, own_crs = vectors.name_of(source), _parse_crs(crs, option)
    chosen = parse_columns(f"{option}-columns", columns, names)
    names = {role: groups for role, groups in names.items() if chosen.get(role) != "none"}
    chosen, shapes = {role: column for role, column in chosen.items() if role in names}, None
    if (plain := vectors.plain_table(source)) is not None:
        source = plain
    elif vectors.is_vector(source):
        own = vectors.read_features(source, *(["Polygon", "Point"] if "side" in names else ["Point"]))
        shapes, source = own.geometry, pd.DataFrame(own.drop(columns="geometry"))
        names = {role: groups for role, groups in names.items() if role not in ("x", "y", "wkt")}
        needs = [roles for roles in needs if not {"x", "y", "radius"} & set(roles)]
    request = _Request(name, option, names, chosen, needs)
    if isinstance(source, pd.DataFrame):
        source = source.reset_index(drop=source.index.name is None or source.index.name in source)
        header = [tidy(str(column)) for column in source.columns]
        cells = source.set_axis(range(1, len(source) + 1))
        own = cells if shapes is None else own.set_axis(cells.index)
    elif isinstance(source, str | os.PathLike):
        header, rows = _read_spreadsheet(source, request)
        own = cells = pd.DataFrame([row for _, row in rows], [line for line, _ in rows], header, dtype=object)
    else:
        raise InputError(f"{option} cannot be a {type(source).__name__}. Give a file or a DataFrame.")

    used = _resolve(header, request)
    if not len(cells):
        raise InputError(f"{name} has no rows below its header. Give a table with data.")
    # A column of that name may hold anything, such as a plot's or a crown's shape in a word.
    if "wkt" in used and ("x" in used or not any("(" in str(cell) for cell in cells.iloc[:, used["wkt"]])):
        del used["wkt"]
        _resolve(header, replace(request, names={role: names[role] for role in names if role != "wkt"}))
    table = _convert(header, cells, used, name, units or {})
    if shapes is not None:
        geometry = gpd.GeoSeries(shapes.to_numpy(), table.index, own_crs or shapes.crs)
    elif "x" in used:
        in_degrees = set(split_unit(header[used["x"]])[0]) & set(LONGITUDE.split())
        x, y = table.pop("x"), table.pop("y")
        geometry = gpd.GeoSeries.from_xy(x, y, crs=own_crs or ("EPSG:4326" if in_degrees else None))
        geometry = geometry.where(x.notna() & y.notna(), None)
    elif "wkt" in used:
        geometry = _from_wkt(table.pop("wkt"), own_crs, name)
    else:
        geometry = gpd.GeoSeries([None] * len(table), table.index)
    located = gpd.GeoDataFrame(table, geometry=geometry)
    if not shapely.is_missing(geometry.to_numpy()).all():
        located = vectors.in_crs(located, survey_crs, name)
    taken = {role: str(header[index]) for role, index in used.items()}
    if taken:
        log.info("%s: %s.", name, ", ".join(f"{role} from '{column}'" for role, column in taken.items()))
    return FieldTable(located, name, taken, own)


def _from_wkt(texts: pd.Series, crs: pyproj.CRS | None, name: str) -> gpd.GeoSeries:
    """PostGIS puts SRID=4326; in front."""
    parts = texts.astype("string").str.extract(r"(?is)^(?:SRID=(\d+);)?(.*)$")
    shapes = shapely.from_wkt(parts[1].to_numpy(object, na_value=None), on_invalid="ignore")
    if (broken := shapely.is_missing(shapes) & texts.notna()).any():
        raise InputError(
            f"{name}, line {broken.idxmax()}: the shape is not valid WKT. Correct or empty the cell."
        )
    codes = parts[0].dropna()
    return gpd.GeoSeries(
        shapely.force_2d(shapes), texts.index, crs or (f"EPSG:{codes.iloc[0]}" if len(codes) else None)
    )


def _parse_crs(crs: Any, option: str) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{option}-crs {crs} is not a known CRS. Give a code such as EPSG:4326.") from None


def _read_spreadsheet(source: Any, request: _Request) -> tuple[list[Any], list[Row]]:
    """The header is the row that names the most roles, under whichever delimiter or on whichever sheet."""
    path, title = split_part(source)
    sheets = read_sheets(read_bytes(path), request.name)
    if title is not None:
        titles = [sheet.title for sheet in sheets if sheet.title]
        sheets = [sheet for sheet in sheets if sheet.title == title]
        if not sheets:
            raise InputError(
                f"{vectors.name_of(path)} has no sheet {title}. Its sheets: {', '.join(titles) or 'none'}."
            )

    def merit(row: Row) -> tuple[int, int]:
        return -len(request.lacking(row[1])), len(request.find(row[1]))

    candidates = []
    for sheet in sheets:
        if top := list(islice(sheet.rows, _HEADER_WITHIN)):
            best = max(top, key=lambda row: (*merit(row), len(row[1]) > 1))
            candidates.append((sheet, best, chain(top[top.index(best) + 1 :], sheet.rows)))
    if not candidates:
        raise InputError(f"{request.name} is empty. Give a table with a header and data.")
    # Spaces are the delimiter only as a last resort, since they also part the words of any title or header.
    if any(sheet.delimiter != " " and merit(row)[1] > 1 for sheet, row, _ in candidates):
        candidates = [candidate for candidate in candidates if candidate[0].delimiter != " "]
    complete = [sheet.title for sheet, row, _ in candidates if sheet.title and not request.lacking(row[1])]
    if len(complete) > 1:
        raise InputError(
            f"{request.name} has such a table on the sheets {', '.join(complete)}. "
            f"Name one, as in '{request.name}#{complete[0]}'."
        )
    sheet, (_, header), rows = max(
        candidates, key=lambda one: (*merit(one[1]), one[0].delimiter != " ", len(one[1][1]))
    )
    return (header, []) if request.lacking(header) else _body(header, rows, sheet, request.name)


def _body(header: list[Any], rows: Iterable[Row], sheet: Sheet, name: str) -> tuple[list[Any], list[Row]]:
    """The rows of data, as wide as the header, and the header with the units of a row of units."""
    body: list[Row] = []
    named, skipped = header, []
    for line, cells in rows:
        filled = [cell for cell in cells if cell != ""]
        if sheet.delimiter and any(
            "\n" in cell and cell.count(sheet.delimiter) >= len(header) - 1 for cell in filled
        ):
            raise InputError(
                f"{name}, line {line}: a quotation mark swallows the next rows. Close or remove it."
            )
        units = [str(cell).strip("()[]") for cell in _as_wide(cells, header)]
        is_unit = [not body and (unit.lower() in METRES or is_density(unit)) for unit in units]
        if cells != header and any(is_unit) and not re.search(r"(?<![a-z^-])[0-9]", " ".join(units)):
            named = [
                f"{column} ({unit})" if known else column
                for column, unit, known in zip(header, units, is_unit, strict=True)
            ]
        elif cells == header:
            continue
        elif _is_no_data(filled):
            skipped.append(line)
        elif sheet.delimiter and (
            any(cells[len(header) :]) or (sheet.delimiter == " " and len(cells) < len(header))
        ):
            raise InputError(
                f"{name}, line {line} has {len(cells)} cells, but the header has {len(header)}. "
                "If numbers or names hold commas or spaces, save the table with semicolons between the cells."
            )
        else:
            body.append((line, _as_wide(cells, header)))
    if skipped:
        log.info(f"{name}: totals and remarks are left out, on {lines_of(pd.Series(True, skipped))}.")
    return named, body


def _as_wide(cells: list[Any], header: list[Any]) -> list[Any]:
    return (cells + [""] * len(header))[: len(header)]


def _is_no_data(filled: list[Any]) -> bool:
    """Whether a row is a comment, a footnote, a subtitle or a total."""
    text = "".join(map(str, filled))
    letters, digits = sum(map(str.isalpha, text)), sum(map(str.isdigit, text))
    # Numbers in a single cell are no footnote: they may be a row with another delimiter.
    is_footnote = len(filled) == 1 and letters > digits
    is_subtitle = not digits and not 0 < sum(cell in MISSING for cell in filled) < len(filled)
    return (
        is_subtitle or is_footnote or text.startswith("# ") or str(filled[0]).lower().rstrip(":") in _TOTALS
    )


def _resolve(header: Sequence[Any], request: _Request) -> dict[str, int]:
    """The one column of each role."""
    listed = ", ".join(str(cell)[:30] for cell in header[:30] if cell != "") or "none"
    for roles in request.lacking(header):
        if roles[0] in request.chosen:
            raise InputError(
                f"{request.name} has no column '{request.chosen[roles[0]]}'. Its columns: {listed}."
            )
        instead = ", or give --radius or --side" if "radius" in roles else ""
        raise InputError(
            f"{request.name} has no column for {' or '.join(roles)} among: {listed}. "
            f"Name it with {request.option}-columns {roles[0]}=NAME{instead}."
        )
    found = request.find(header)
    for role, indices in found.items():
        if len(indices) > 1 and role not in ANY_WILL_DO:
            rivals = [str(header[index]) for index in indices]
            remedy = f"Choose with {request.option}-columns '{role}={rivals[0]}'"
            raise InputError(
                f"{request.name} has several columns for {role}: {', '.join(rivals)}. "
                f"{remedy if len(set(rivals)) > 1 else 'Rename or remove all but one'}."
            )
    if ("x" in found) != ("y" in found):
        raise InputError(f"{request.name} has only one of x and y. Name both with {request.option}-columns.")
    return {role: indices[0] for role, indices in found.items()}


def _convert(
    header: Sequence[Any], given: pd.DataFrame, used: dict[str, int], name: str, units: Mapping[str, float]
) -> pd.DataFrame:
    lines = given.index.tolist()
    cells = {role: [tidy(cell) for cell in given.iloc[:, index].tolist()] for role, index in used.items()}
    table_mark = decimal_mark([cell for role in cells.keys() - LABELS for cell in cells[role]])
    table = pd.DataFrame(index=pd.Index(lines, name="line"))
    for role, column in cells.items():
        if role in LABELS:
            labels = [_label(cell) for cell in column]
            table[role] = _one_spelling(labels) if role == "species" else labels
            continue
        mark = decimal_mark(column) or table_mark
        unit = _LENGTHS.get(role) and (units.get(role) or split_unit(header[used[role]])[1] or _LENGTHS[role])
        numbers = []
        for line, cell in zip(lines, column, strict=True):
            try:
                numbers.append(to_number(cell, mark, unit))
            except ValueError as error:
                raise InputError(f"{name}, line {line}: {role} '{cell[:40]}' {error}.") from None
        # No length is zero or negative, so 0 and -9999 stand for "not measured".
        table[role] = numbers if unit is None else np.where(np.array(numbers) > 0, numbers, np.nan)
        if role in ("height", "dbh", "girth", "target"):
            table[role] = _without_codes(table[role], unit or 1, f"{name}: '{header[used[role]]}'")
        if role == "area":
            table[role] = table[role].where(table[role] > 0) * _square_metres(header[used[role]], table[role])
    return table


def _square_metres(column: Any, areas: pd.Series) -> float:
    """Of the unit of a plot's area: m², unless the header names another or no plot could be so small."""
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(column)).lower()))
    if words & {"ac", "acre", "acres"}:
        return 10_000 * ACRE
    return 10_000 if "ha" in words or areas.max() < 10 else 1


def _without_codes(values: pd.Series, unit: float, column: str) -> pd.Series:
    """99, 999 and the like mean "not measured" where they stand far above the rest, or are heaped up."""
    typed = (values / unit).round(6)
    others = typed[~typed.isin(_CODES)]
    for code in sorted(set(_CODES).intersection(typed)):
        marked, near = typed == code, others[others.between(0.9 * code, 1.1 * code)]
        if code > (1.6 if code < 100 else 1.1) * others.max() or marked.sum() > 2 + 2 * max(
            near.value_counts(), default=0
        ):
            log.warning(f"{column} is {code:g} on {lines_of(marked)}, which is taken to mean 'not measured'.")
            values = values.mask(marked)
    return values


def lines_of(chosen: pd.Series) -> str:
    """Some rows of a table, for a message."""
    lines = chosen.index[chosen].get_level_values(0).unique().astype(str)
    first = ", ".join(lines[:6]) + ", …" * (len(lines) > 6)
    return f"line {first}" if len(lines) == 1 else f"{len(lines)} lines ({first})"


def _one_spelling(names: list[str | None]) -> list[str | None]:
    """Names that differ only in case and spaces all become the commonest of their spellings."""
    spellings: dict[str, str] = {}
    for name, _ in Counter(filter(None, names)).most_common():
        spellings.setdefault(" ".join(name.casefold().split()), name)
    return [name and spellings[" ".join(name.casefold().split())] for name in names]


def _label(cell: Any) -> str | None:
    if isinstance(cell, str):
        return None if cell in MISSING else re.sub(r"^(\d+)\.0$", r"\1", cell)
    return str(int(cell)) if float(cell).is_integer() else str(cell)
