"""report.html: one page that needs no other file, and is the same for the same run."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2

from canopyslope.canopy.layers import LAYERS
from canopyslope.errors import log, redact
from canopyslope.report import charts, extras, svg, wording
from canopyslope.report.example import Example
from canopyslope.report.maps import Maps
from canopyslope.results import layout

if TYPE_CHECKING:
    from canopyslope.results.run import Run


def write_report(run: Run) -> None:
    page = _templates().get_template("page.html").render(_content(run))
    with run._folder.expecting_to_write():
        run._folder.write(layout.REPORT, page.encode(errors="replace"))  # a file's name need not be Unicode


def refresh_report(run: Run) -> None:
    """For those whose own work is done, and must not be lost to a fault in the page."""
    try:
        write_report(run)
    except Exception as error:
        log.warning(
            f"The results are complete, but {layout.REPORT} could not be written: {redact(error).rstrip('.')}. "
            f"`canopyslope report --debug {run._folder}` tries again."
        )


def _content(run: Run) -> dict[str, Any]:
    maps, example, sample = Maps(run), Example.of(run), charts.Displacements.of(run)
    validation, plots = (extras.field_check(run, name) for name in ("validation.json", "plots.json"))
    return run.summary | {
        "survey": wording.survey_name(run.summary),
        "crs": wording.crs_name(run.crs),
        "answer": wording.answer(run.summary, maps.means),
        "notices": wording.notices(run.summary),
        "figures": wording.key_figures(run.summary, maps.means),
        "command": wording.command(run.summary),
        "maps": maps.telling(),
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
        "colour_bar": svg.colour_bar,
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
    }
    return environment
