"""The door for field data: trees and plots in the survey's CRS, and which tree is in which plot."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit, proj_crs
from canopyslope.io.tables.column_names import PLOT_NAMES, STEM_NAMES, TREE_NAMES, parse_columns
from canopyslope.io.tables.field import FieldTable, read_table
from canopyslope.io.tables.footprints import sizes_of
from canopyslope.io.tables.spreadsheet import METRES
from canopyslope.io.tables.vectors import polygons_of
from canopyslope.settings import check_choice

_TALLEST_TREE, _WIDEST_CROWN = 130.0, 100.0  # m
#: The US Forest Inventory and Analysis is known by these columns, and states its units only in its manual.
_FIA, _FIA_UNITS = {"STATUSCD", "TPA_UNADJ", "PLT_CN"}, {"dbh": ("DIA", "in"), "height": ("HT", "ft")}


def read_field(
    grid: GeoBox,
    source: Any,
    needs: Sequence[Sequence[str]],
    columns: Any,
    crs: Any,
    units: Mapping[str, str] | None = None,
) -> FieldTable:
    """Field trees with `x` and `y` in the grid's CRS, NaN where they have no position.

    A command that sums their stems gives `units`, even if empty, and also gets the roles of STEM_NAMES.
    """
    for unit in (units or {}).values():
        check_choice("--field-units", unit, list(METRES))
    names, metres = (
        TREE_NAMES if units is None else STEM_NAMES,
        {role: METRES[unit] for role, unit in (units or {}).items()},
    )
    table = read_table(
        source,
        proj_crs(grid),
        option="--field",
        names=names,
        needs=needs,
        columns=columns,
        crs=crs,
        units=metres,
    )
    rows, centres = table.rows, shapely.centroid(table.rows.geometry.to_numpy())
    rows["x"], rows["y"] = shapely.bounds(centres)[:, :2].T
    if "crown_radius" in rows and "crown_width" not in rows:
        rows["crown_width"] = 2 * rows["crown_radius"]
    if _FIA & {str(column).upper() for column in table.own}:
        for role, (column, unit) in _FIA_UNITS.items():
            if table.columns.get(role, "").upper() == column and role not in metres:
                log.info(
                    f"{table.name} has the columns of the FIA, so its {column} is taken to be in {unit}."
                )
                rows[role] *= METRES[unit] / METRES["cm" if role == "dbh" else "m"]
                table.columns[role] += f" ({unit})"
    for role, limit in (("height", _TALLEST_TREE), ("crown_width", _WIDEST_CROWN)):
        if role in rows and (rows[role] > limit).any():
            unit = "ft" if rows[role].median() < 100 else "dm" if rows[role].median() < 500 else "cm"
            option = (
                f", or give --field-units {role}={unit}" if units is not None and role == "height" else ""
            )
            raise InputError(
                f"{table.name}, line {rows[role].idxmax()}: no tree has a {role} of {rows[role].max():g} m. "
                f"Correct the cell, or put the column's unit in the header, as in '{role} ({unit})'{option}."
            )
    return table


def read_plots(
    grid: GeoBox,
    source: Any,
    radius: float | None,
    side: float | None,
    columns: Any,
    crs: Any,
    target: str | None = None,
) -> FieldTable:
    """Plots as polygons in the grid's CRS, each with a name in `plot`."""
    needs = [["x"], ["y"], *([["radius", "side", "area"]] if radius is None and side is None else [])]
    if target is not None:
        columns = parse_columns("--plots-columns", columns, PLOT_NAMES) | {"target": target}
    table = read_table(
        source, proj_crs(grid), option="--plots", names=PLOT_NAMES, needs=needs, columns=columns, crs=crs
    )
    rows, shapes = table.rows, table.rows.geometry.to_numpy().copy()
    radii, sides = sizes_of(table, shapely.get_dimensions(shapes) == 0, radius, side) / metres_per_unit(grid)
    for style, reach in ("round", radii), ("square", sides / 2):
        chosen = ~np.isnan(reach)
        shapes[chosen] = shapely.buffer(shapes[chosen], reach[chosen], quad_segs=64, cap_style=style)
    numbers = pd.Series([str(number + 1) for number in range(len(rows))], rows.index)
    others = {role: rows[role] for role in ("cluster", "census", "target") if role in rows}
    outlines = gpd.GeoDataFrame(
        {"plot": rows.get("plot", numbers).fillna("#" + numbers)} | others, geometry=shapes, crs=rows.crs
    )
    return table._replace(rows=polygons_of(outlines, None, table.name))


def members(given: FieldTable, trees: gpd.GeoDataFrame) -> tuple[pd.DataFrame, str]:
    """Which tree is in which plot, by row position.

    A plot's name counts before a position, which is uncertain at the edge, unless the two mostly disagree.
    """
    stems = shapely.STRtree(shapely.centroid(trees.geometry.to_numpy()))
    by_position = pd.DataFrame(
        stems.query(given.rows.geometry.to_numpy(), "intersects").T, columns=["plot", "tree"]
    )
    if "plot" in trees and "plot" in given.columns:
        plot_keys, tree_keys = (
            pd.DataFrame({"key": [_plot_key(name) for name in rows["plot"]], role: range(len(rows))})
            for role, rows in (("plot", given.rows), ("tree", trees))
        )
        if plot_keys["key"].is_unique:
            by_name = plot_keys.merge(tree_keys, on="key")[["plot", "tree"]]
            if 2 * len(by_name.merge(by_position)) >= by_position["tree"].nunique():
                return by_name, "plot name"
        elif by_position.empty:
            twice = given.rows["plot"][plot_keys["key"].duplicated().to_numpy()].iloc[0]
            raise InputError(f"{given.name} has several plots called {twice}. Give each its own name.")
        if not by_position.empty:
            log.warning(
                "The plot names of %s do not fit the trees' positions, so positions are used.", given.name
            )
    return by_position, "position"


def _plot_key(name: Any) -> str:
    """Spreadsheets turn plot 007 into 7."""
    return re.sub(r"^0+(?=\d)", "", str(name).casefold())
