"""Field trees and plots placed in a finished run, of which only the parts under them are ever read."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from canopyslope import __version__
from canopyslope.errors import InputError, log, redact
from canopyslope.io.storage.folder import Folder, plain_json
from canopyslope.io.tables.field import FieldTable
from canopyslope.io.writers.csv_text import for_excel
from canopyslope.report.page import refresh_report
from canopyslope.results.folder import RunFolder
from canopyslope.workflows.tonnes.audit import as_option, input_record

_FORMAT_VERSION = 1
_PLACES_AT_ONCE = 64
_INPUTS = ("field", "plots", "points")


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
    run: RunFolder,
    summary_name: str,
    summary: dict[str, Any],
    table_name: str,
    table: pd.DataFrame,
    given: dict[str, Any],
) -> dict[str, Any]:
    """Write a result into the run's folder with the arguments that were `given`, and give its summary as written."""
    inputs = [given.get(name) for name in _INPUTS]
    records = {name: input_record(given[name]) for name in ("field", "plots") if given[name] is not None}
    points = given.get("points") or []
    for number, source in enumerate(points if isinstance(points, list | tuple) else [points], 1):
        is_file = isinstance(source, str | os.PathLike)  # and too large for a checksum
        name = redact(Folder(source).url) if is_file else f"the {type(source).__name__}"
        records[f"points {number}"] = {"source": name, "is_file": is_file, "sha256": None}
    options = {name: as_option(value) for name, value in given.items() if name not in ("run", *_INPUTS)}
    summary = summary | {"inputs": records, "options": options}
    summary = plain_json({"format_version": _FORMAT_VERSION, "canopyslope": __version__} | summary)
    with run.writing(inputs) as drafts:
        drafts.write(table_name, for_excel(table))
        drafts.write_json(summary_name, summary)
        refresh_report(run)
    return summary


def _span(start: float, stop: float, size: int) -> slice:
    return slice(*(int(np.clip(edge, 0, size)) for edge in (np.floor(start), np.floor(stop) + 1)))
