"""Field trees and plots placed in a finished run, of which only the parts under them are ever read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from canopyslope import __version__
from canopyslope.engine.ledger import add_products
from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.storage.folder import plain_json
from canopyslope.io.tables.column_names import PLOT_NAMES, TREE_NAMES, parse_columns
from canopyslope.io.tables.field import FieldTable, read_table
from canopyslope.io.tables.vectors import polygons_of
from canopyslope.io.writers.csv_text import for_excel
from canopyslope.report.page import refresh_report
from canopyslope.results.folder import RunFolder

_FORMAT_VERSION = 1
_TALLEST_TREE, _WIDEST_CROWN = 130.0, 100.0  # m
_PLACES_AT_ONCE = 64


def read_field(
    run: RunFolder, source: Any, needs: Sequence[Sequence[str]], columns: Any, crs: Any
) -> FieldTable:
    """Field trees with `x` and `y` in the run's CRS, NaN where they have no position."""
    table = read_table(
        source, run.crs, option="--field", names=TREE_NAMES, needs=needs, columns=columns, crs=crs
    )
    rows, centres = table.rows, shapely.centroid(table.rows.geometry.to_numpy())
    rows["x"], rows["y"] = shapely.bounds(centres)[:, :2].T
    if "crown_radius" in rows and "crown_width" not in rows:
        rows["crown_width"] = 2 * rows["crown_radius"]
    for role, limit in (("height", _TALLEST_TREE), ("crown_width", _WIDEST_CROWN)):
        if role in rows and (rows[role] > limit).any():
            raise InputError(
                f"{table.name}, line {rows[role].idxmax()}: no tree has a {role} of {rows[role].max():g} m. "
                f"Correct the cell, or put the column's unit in the header, as in '{role} (ft)'."
            )
    return table


def read_plots(
    run: RunFolder,
    source: Any,
    radius: float | None,
    side: float | None,
    columns: Any,
    crs: Any,
    target: str | None = None,
) -> FieldTable:
    """Plots as polygons in the run's CRS, each with a name in `plot`."""
    given = {role: size for role, size in (("radius", radius), ("side", side)) if size is not None}
    if len(given) > 1 or not all(0 < size < np.inf for size in given.values()):
        raise InputError("A plot has one size. Give either --radius or --side, in metres and above 0.")
    needs = [["x"], ["y"]] if given else [["x"], ["y"], ["radius", "side", "area"]]
    if target is not None:
        columns = parse_columns("--plots-columns", columns, PLOT_NAMES) | {"target": target}
    table = read_table(
        source, run.crs, option="--plots", names=PLOT_NAMES, needs=needs, columns=columns, crs=crs
    )
    rows, shapes = table.rows, table.rows.geometry.to_numpy().copy()
    sizes = (pd.DataFrame(given, rows.index) if given else rows).reindex(columns=["radius", "side"])
    if not given and "area" in rows:  # a plot that has only an area is round
        sizes["radius"] = sizes["radius"].fillna(np.sqrt(rows["area"] / np.pi).where(sizes["side"].isna()))
    reach = sizes["radius"].fillna(sizes["side"] / 2).to_numpy() / metres_per_unit(run.geobox)
    is_centre = shapely.get_dimensions(shapes) == 0
    if (sizeless := is_centre & np.isnan(reach)).any():
        raise InputError(
            f"{table.name}, line {rows.index[sizeless][0]}: the plot has a centre but no size. "
            "Give --radius or --side, or fill a column of that name."
        )
    if given and not is_centre.any():
        log.warning("%s has no plot centres, so --%s is not used.", table.name, *given)
    for style, chosen in (("round", sizes["radius"].notna()), ("square", sizes["radius"].isna())):
        chosen = is_centre & chosen.to_numpy()
        shapes[chosen] = shapely.buffer(shapes[chosen], reach[chosen], quad_segs=64, cap_style=style)
    numbers = pd.Series([str(number + 1) for number in range(len(rows))], rows.index)
    told = {role: rows[role] for role in ("cluster", "target") if role in rows}
    outlines = gpd.GeoDataFrame(
        {"plot": rows.get("plot", numbers).fillna("#" + numbers)} | told, geometry=shapes, crs=rows.crs
    )
    return table._replace(rows=polygons_of(outlines, None, table.name))


def cells_under(run: RunFolder, layers: Sequence[str], boxes: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
    """For each box (xmin, ymin, xmax, ymax), the layers' cells that it touches, and their `x` and `y`."""
    import dask

    grid, arrays = run.geobox.transform, {name: run.maps[name].data for name in layers}
    for first in range(0, len(boxes), _PLACES_AT_ONCE):
        batch = []
        for west, south, east, north in boxes[first : first + _PLACES_AT_ONCE]:
            rows = _span((north - grid.f) / grid.e, (south - grid.f) / grid.e, run.geobox.height)
            cols = _span((west - grid.c) / grid.a, (east - grid.c) / grid.a, run.geobox.width)
            centres = {
                "x": grid.c + grid.a * (np.arange(cols.start, cols.stop) + 0.5),
                "y": grid.f + grid.e * (np.arange(rows.start, rows.stop) + 0.5),
            }
            batch.append({name: array[rows, cols] for name, array in arrays.items()} | centres)
        yield from dask.compute(*batch)


def nothing_inside(run: RunFolder, table: FieldTable, option: str) -> InputError:
    """Why none of a table's rows lies in the survey, as far as the coordinates tell."""
    if table.rows.geometry.isna().all():
        return InputError(
            f"{table.name} has no row with a position. Name the columns with {option}-columns x=…,y=…."
        )
    x, y = np.nanmedian(shapely.bounds(table.rows.geometry.to_numpy())[:, :2], axis=0)
    west, south, east, north = run.geobox.boundingbox
    if west <= x <= east and south <= y <= north:
        remedy = "The survey has no data at that place"
    elif west <= y <= east and south <= x <= north and "x" in table.columns:
        remedy = f"x and y seem swapped: add {option}-columns 'x={table.columns['y']},y={table.columns['x']}'"
    elif abs(x) <= 180 and abs(y) <= 90:
        remedy = f"If these are longitude and latitude, add {option}-crs EPSG:4326"
    else:
        remedy = f"Give its CRS with {option}-crs, or other columns with {option}-columns"
    return InputError(
        f"Nothing in {table.name} lies in the survey: it is near x {x:.2f}, y {y:.2f}, and the survey spans "
        f"x {west:.0f} to {east:.0f}, y {south:.0f} to {north:.0f}. {remedy}."
    )


def warn_of_feet(name: str, field_heights: Any, lidar_heights: Any) -> None:
    """Heights in feet pass for tall trees in metres, until they stand beside the survey's."""
    measured, seen = pd.Series(field_heights).max(), pd.Series(lidar_heights).max()
    if measured > 2 * seen:
        log.warning(
            "%s has trees of up to %.0f m where the survey has %.0f m. If its heights are in feet, "
            "say so in the header, as in 'height (ft)'.",
            name,
            measured,
            seen,
        )


def save(
    run: RunFolder, summary_name: str, summary: dict[str, Any], table_name: str, table: pd.DataFrame
) -> dict[str, Any]:
    """Write a result into the run's folder, and give its summary as it was written."""
    summary = plain_json({"format_version": _FORMAT_VERSION, "canopyslope": __version__} | summary)
    with run.files.expecting_to_write():
        add_products(run.files, [summary_name, table_name])
        run.files.write(table_name, for_excel(table))
        run.files.write_json(summary_name, summary)
    refresh_report(run)
    return summary


def _span(start: float, stop: float, size: int) -> slice:
    return slice(*(int(np.clip(edge, 0, size)) for edge in (np.floor(start), np.floor(stop) + 1)))
