"""report.html: one page that needs no other file, and is the same for the same run."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from canopyslope.engine.patches.layers import LAYERS
from canopyslope.errors import log, redact
from canopyslope.grid import axis_bearings, metres_per_unit
from canopyslope.report import charts, svg, wording
from canopyslope.report.example import Example
from canopyslope.report.maps import Maps
from canopyslope.report.viewer import map_data
from canopyslope.results.folder import RunFolder


def write_report(run: RunFolder) -> None:
    page = _templates().get_template("page.html").render(_content(run))
    with run.files.expecting_to_write():
        run.files.write(RunFolder.REPORT, page.encode(errors="replace"))  # a file's name need not be Unicode


def retitle(run: RunFolder, title: str) -> None:
    """Writes the page under a new title, and saves the title in the summary for later commands."""
    run.summary["title"] = title
    write_report(run)
    run.files.write_json(RunFolder.SUMMARY, run.summary)


def refresh_report(run: RunFolder) -> None:
    """Writes the page, and only warns if that fails: a fault in it must not lose a command's results."""
    try:
        write_report(run)
    except Exception as error:
        log.warning(
            f"The results are complete, but {RunFolder.REPORT} could not be written: {redact(error).rstrip('.')}. "
            f"`canopyslope report --debug {run}` tries again."
        )


def _content(run: RunFolder) -> dict[str, Any]:
    maps, example, sample = Maps(run), Example.of(run), charts.Displacements.of(run)
    names = RunFolder.VALIDATION, RunFolder.PLOTS, RunFolder.CALIBRATION, RunFolder.STANDS_VIEW
    validation, plots, calibration, stands = (run.added(name) for name in names)
    warnings = wording.warnings(run.summary, calibration)
    script = _templates().get_template("map.js").render()
    return run.summary | {
        "survey": run.summary.get("title") or wording.survey_name(run.summary),
        "date": wording.long_date(run.summary.get("date")),
        "place": wording.place(maps.extent, run.crs) if maps.pieces else "",
        "crs": wording.crs_name(run.crs),
        "answer": wording.answer(run.summary, maps.means),
        "warnings": warnings,
        "notes": [notice for notice in run.summary["notices"] if notice not in warnings],
        "figures": wording.key_figures(run.summary, maps.means, calibration),
        "command": wording.command(run.summary),
        "equation": wording.equation(run.summary["settings"]["allometry"]),
        "map": map_data(maps, metres_per_unit(run.geobox), stands["outlines"] if stands else []),
        "up": ["North", "East", "South", "West"][axis_bearings(run.geobox)[1] // 90],
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "stands": stands,
        "calibration": calibration,
        "calibrated_plots": charts.calibrated_plots(calibration),
        "example": example,
        "sample": sample,
        "validation": validation,
        "field_heights": charts.field_heights(validation),
        "plots": plots,
        "plot_heights": charts.plot_heights(plots),
    }


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("canopyslope.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "Canvas": svg.Canvas,
        "swatch": svg.swatch,
        "LAYERS": LAYERS,
    }
    environment.filters |= {
        "n": wording.number,
        "amount": wording.amount,
        "spread": wording.spread,
        "counted": wording.counted,
        "p": wording.p_value,
        "unbroken": wording.unbroken,
        "setting": wording.setting,
        "short": wording.without_folders,
    }
    return environment
