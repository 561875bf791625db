"""What the page says in words, and how it writes numbers."""

from __future__ import annotations

import re
import shlex
from typing import TYPE_CHECKING, Any

from markupsafe import Markup, escape

from canopyslope.canopy.layers import Needs, choose_layers
from canopyslope.settings import Settings

if TYPE_CHECKING:
    from pyproj import CRS

Summary = dict[str, Any]
Means = dict[str, float | None]
_NEGLIGIBLE = 0.005  # what would be written as 0.00
_COARSE = 2.0  # m; larger cells leave few to a crown
_NO_FILE = re.compile(r"\(array\)|the \w*(DataFrame|Series)|and \d+ more")


def number(value: float | None, style: str = ",.2f") -> str:
    if value is None:
        return "–"
    text = format(value, style)
    return text.replace("-", "−") if re.search("[1-9]", text) else text.lstrip("+-")


def amount(value: float | None) -> str:
    """With fewer decimals the larger it is."""
    return number(
        value, ",.0f" if abs(value or 0) >= 99.95 else ",.1f" if abs(value or 0) >= 0.995 else ".2f"
    )


def spread(values: dict[str, float | None]) -> str:
    return number(values["mean"]) + ("" if values["std"] is None else f" ± {number(values['std'])}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def p_value(p: float | None) -> str:
    text = "p < 0.001" if p is not None and p < 0.001 else f"p = {number(p, '.3f')}"
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def unbroken(text: str) -> Markup:
    """Escaped, and so that no line ends between a number and its unit, or within an option."""
    tied = re.sub(r"(?<=\d) (?=(m|ha|tonnes)\b|%)", "\N{NO-BREAK SPACE}", text)
    return Markup(re.sub(r"(?<!\S)--[a-z-]+", r'<code class="option">\g<0></code>', str(escape(tied))))


def setting(value: Any) -> str:
    """As it is typed."""
    if isinstance(value, list):
        return ",".join(map(setting, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def survey_name(summary: Summary) -> str:
    """The last parts of the first input's path; nothing for an array."""
    inputs = summary["inputs"]
    first = next((inputs[name] for name in ("points", "dsm", "chm", "dtm") if name in inputs), None)
    if not first or not first.get("files"):
        return ""
    name = "/".join(re.split(r"[/\\]+", first["sources"][0].rstrip("/\\"))[-2:])
    return name + (" and others" if len(first["sources"]) > 1 else "")


def crs_name(crs: CRS | None) -> str:
    return "no coordinate system" if crs is None else crs.name


def answer(summary: Summary, means: Means) -> tuple[str, str]:
    """The finding, and what follows from it."""
    if "trees" not in summary["counts"]:
        cause = "This run did not look for trees" if _has_surface(summary) else "This run had only the ground"
        return _from_the_model(summary, means), f"{cause}, so no error was measured and no biomass estimated."
    measured, biomass = summary["statistics"]["measured"], summary["biomass"]
    if not measured["trees"]:
        cause = "None of the tops could be measured on both the surface and the CHM"
        if not summary["counts"]["trees"]:
            cause = f"No tree of {summary['settings']['min_height']:g} m or more was found"
        return f"{cause}.", _from_the_model(summary, means)

    dv, count = measured["dv"], measured["trees"]
    trees = f"this survey's {count:,} measured trees" if count > 1 else "this survey's one measured tree"
    if max(dv["max"], -dv["mean"]) < _NEGLIGIBLE:
        total = amount(biomass["agb_mg"])
        return (
            f"Slope adds nothing to the height of {trees} in the canopy height model.",
            f"The biomass of {total} tonnes needs no correction for slope.",
        )
    # The morphological detector can pair an apex with a lower CHM top, so a few trees may come out short.
    mean = f"{number(abs(dv['mean']))} m" if abs(dv["mean"]) >= _NEGLIGIBLE else "less than 0.01 m"
    error = f"{mean} too {'tall' if dv['mean'] >= 0 else 'short'}"
    if count > 1:
        error += " on average" + (f", and up to {amount(dv['max'])} m" if dv["mean"] >= 0 else "")
    tonnes, total, percent = (biomass[name] for name in ("bias_mg", "agb_mg", "bias_percent"))
    weight = amount(abs(tonnes)) if abs(tonnes) >= _NEGLIGIBLE else "less than 0.01"
    mass = f"That adds {weight} tonnes of biomass that is not there"
    if tonnes < 0:
        mass = f"That hides {weight} tonnes of biomass"
    if percent is not None:
        mass += (
            f", {number(abs(percent), '.1f')} % {'of' if tonnes < 0 else 'on top of'} {amount(total)} tonnes"
        )
    return f"The canopy height model makes {trees} {error}.", f"{mass}."


def _has_surface(summary: Summary) -> bool:
    return not summary["inputs"].keys().isdisjoint({"dsm", "chm", "points"})


def _from_the_model(summary: Summary, means: Means) -> str:
    slope, dv, radius = means["mean_slope"], means["dv_sphere"], summary["settings"]["crown_radius"]
    if slope is None or dv is None:
        return "The survey has too few neighbouring cells here to tell the slope of its ground."
    if dv < _NEGLIGIBLE:
        return f"The mean slope is {number(slope, '.0f')}°, too little for a canopy height model to inflate trees."
    size = "of the given radius" if isinstance(radius, str) else f"of {radius:g} m radius"
    return (
        f"On a mean slope of {number(slope, '.0f')}°, a canopy height model would make trees here {number(dv)} m too "
        f"tall on average, if their crowns are spheres {size}."
    )


def notices(summary: Summary) -> list[str]:
    cell = max(summary["grid"]["cell_size"].values())
    coarse = (
        f"Cells of {cell:.3g} m hide the shape of most crowns, so much of the error goes unmeasured, and the count "
        "and biomass of the trees are unreliable."
    )
    return summary["notices"] + [coarse] * ("trees" in summary["counts"] and round(cell, 2) > _COARSE)


def key_figures(summary: Summary, means: Means) -> list[tuple[str, str, str]]:
    """Number, unit and meaning."""
    slope = number(means["mean_slope"], ".0f") + "°" * (means["mean_slope"] is not None), "", "mean slope"
    measured = summary.get("statistics", {}).get("measured")
    if not measured or not measured["trees"]:
        area = amount(summary["grid"]["valid_hectares"]), "ha", "surveyed"
        return [(number(means["dv_sphere"], "+.2f"), "m", "mean height error, by the model"), slope, area]
    return [
        (number(measured["dv"]["mean"], "+.2f"), "m", "mean height error, DV"),
        (number(summary["biomass"]["bias_percent"], "+.1f"), "%", "biomass bias"),
        (number(measured["dh"]["mean"]), "m", "mean shift of the top, DH"),
        slope,
    ]


def command(summary: Summary) -> str | None:
    """The command that repeats the run; None if something in it came from Python and not from a file."""
    inputs, settings = dict(summary["inputs"]), summary["settings"]
    options = inputs.pop("options", {})
    given = [(name, source) for name, described in inputs.items() for source in described["sources"]]
    unnamed = any(_NO_FILE.fullmatch(source) for _, source in given)
    if unnamed or not given or "(" in settings["allometry"]:
        return None

    defaults = Settings()
    given += [(name, value) for name, value in options.items() if value is not None]
    given += [
        (name, value)
        for name, value in settings.items()
        if name not in inputs and value != getattr(defaults, name, value)
    ]
    available = (
        Needs.DTM if not _has_surface(summary) else Needs.DSM if settings["no_trees"] else Needs.CROWNS
    )
    if settings["layers"] != choose_layers("default", available):
        given += [("layers", settings["layers"])]
    given += [("format", name) for name in settings["format"] if settings["format"] != ["zarr"]]
    words = [f"--{name.replace('_', '-')} {shlex.quote(setting(value))}" for name, value in given]
    if available == Needs.DSM:
        words += ["--no-trees"]
    return " \\\n    ".join(["canopyslope run", *words, "-o OUT"])
