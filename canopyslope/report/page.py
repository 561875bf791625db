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
from canopyslope.io.storage.room import NoRoomError
from canopyslope.methods.biomass.carbon import CARBON_FRACTION
from canopyslope.methods.biomass.regression import formula
from canopyslope.report import charts, headline, repeat, svg, wording
from canopyslope.report.example import Example
from canopyslope.report.maps import Maps
from canopyslope.report.stands import Stands
from canopyslope.report.viewer import field_plots, map_data
from canopyslope.report.wording import Basis
from canopyslope.results.folder import RunFolder


def write_report(run: RunFolder) -> None:
    """Called within `run.writing`, it shows that command's drafts and joins its commit."""
    with run.writing() as drafts:
        page = _templates().get_template("page.html").render(_content(run))
        drafts.write(RunFolder.REPORT, page.encode(errors="replace"))  # a file's name need not be Unicode


def retitle(run: RunFolder, title: str) -> None:
    """Writes the page under a new title, and saves the title in the summary for later commands."""
    with run.writing() as drafts:
        run.summary["title"] = title
        write_report(run)
        drafts.write_json(RunFolder.SUMMARY, run.summary)


def refresh_report(run: RunFolder) -> None:
    """Writes the page, and only warns if that fails: a fault in it must not lose a command's results."""
    try:
        write_report(run)
    except NoRoomError:  # no fault of the page, and the old results are still whole
        raise
    except Exception as error:
        log.warning(
            f"The results are complete, but {RunFolder.REPORT} could not be written: {redact(error).rstrip('.')}. "
            f"`canopyslope report --debug {run}` tries again."
        )


def _content(run: RunFolder) -> dict[str, Any]:
    summary, maps = run.summary, Maps(run)
    names = RunFolder.VALIDATION, RunFolder.PLOTS, RunFolder.CALIBRATION, RunFolder.STANDS_VIEW
    validation, plots, calibration, view = (run.added(name) for name in names)
    basis = (
        Basis.of(calibration, (view or {}).get("carbon_fraction", CARBON_FRACTION)) if calibration else None
    )
    uncalibrated = front = headline.uncalibrated(summary, maps.means)
    survey = {"surveyed_ha": summary["grid"]["valid_hectares"]} | summary.get("biomass", {})
    if calibration and basis:
        front, survey = (
            headline.calibrated(summary, maps.means, calibration, basis),
            survey | calibration["survey"],
        )
    stands = Stands(view, basis if view["calibrated"] else None, survey) if view else None
    outlines, marked = stands.outlines if stands else [], field_plots(run, calibration, plots)
    later = {"calibrate": calibration, "stands": view}
    if view and not view["calibrated"]:
        later = dict(reversed(later.items()))
    later = {"validate": validation, "plots": plots} | later
    warnings = run.warnings + (calibration["warnings"] if calibration else [])
    script = _templates().get_template("map.js").render()
    return summary | {
        "survey": summary.get("title")
        or wording.survey_name(summary)
        or "A forest survey, corrected for slope",
        "date": wording.long_date(summary.get("date")),
        "place": wording.place(maps.extent, run.crs) if maps.pieces else "",
        "crs": wording.crs_name(run.crs),
        "basis": basis,
        "front": front,
        "uncalibrated": uncalibrated,
        "warnings": warnings,
        "notes": [notice for notice in summary["notices"] if notice not in warnings],
        "commands": repeat.commands(summary, later),
        "equation": wording.equation(summary["settings"]["allometry"]),
        "map": map_data(maps, basis, metres_per_unit(run.geobox), outlines, marked),
        "up": ["North", "East", "South", "West"][axis_bearings(run.geobox)[1] // 90],
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "stands": stands,
        "calibration": calibration,
        "records": {name: record for name, record in later.items() if record and "options" in record},
        "calibrated_plots": calibration and basis and charts.calibrated_plots(calibration, basis.per_hectare),
        "example": Example.of(run),
        "sample": charts.Displacements.of(run),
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
    )
    environment.globals |= {
        "Canvas": svg.Canvas,
        "swatch": svg.swatch,
        "formula": formula,
        "interval": wording.interval,
        "bias_interval": wording.bias_interval,
        "LAYERS": LAYERS,
    }
    environment.filters |= {
        "n": wording.number,
        "amount": wording.amount,
        "percent": wording.percent,
        "spread": wording.spread,
        "counted": wording.counted,
        "p": wording.p_value,
        "unbroken": wording.unbroken,
        "setting": wording.setting,
        "short": wording.without_folders,
    }
    return environment
