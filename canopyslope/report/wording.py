"""What the page says in words, and how it writes numbers."""

from __future__ import annotations

import os
import re
import shlex
from contextlib import suppress
from typing import Any

from markupsafe import Markup, escape
from pyproj import CRS, Proj
from pyproj.exceptions import ProjError

from canopyslope.engine.patches.layers import Needs, choose_layers
from canopyslope.methods.biomass.allometry import EQUATIONS
from canopyslope.settings import Settings

Summary = dict[str, Any]
Means = dict[str, float | None]
_NEGLIGIBLE = 0.005  # what would be written as 0.00
_FOLDERS = re.compile(
    r"(?:(?<![^\s(])/|\b[A-Z]:\\)(?:[^/\\\s]+[/\\])*?(?=[^/\\]+[/\\][^/\\\s]+[/\\]?(?:\s|$))"
)
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_NO_FILE = re.compile(r"\(array\)|the \w*(DataFrame|Series)|and \d+ more")


def number(value: float | None, style: str = ",.2f") -> str:
    if value is None:
        return "–"
    text = format(value, style)
    return text.replace("-", "−") if re.search("[1-9]", text) else text.lstrip("+-")


def amount(value: float | None) -> str:
    """No decimals from 100 up, one from 1 up, and else two."""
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
    """The text as HTML, in which no line ends between a number and its unit, or within an option."""
    tied = re.sub(r"(?<=\d) (?=(m|ha|tonnes)\b|%)", "\N{NO-BREAK SPACE}", text)
    return Markup(re.sub(r"(?<!\S)--[a-z-]+", r'<code class="option">\g<0></code>', str(escape(tied))))


def setting(value: Any) -> str:
    """A setting's value as it is typed on the command line."""
    if isinstance(value, list):
        return ",".join(map(setting, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def without_folders(text: str) -> str:
    """A client has no use for the folders of the analyst's machine, so a path keeps its last two parts."""
    return _FOLDERS.sub("", text)


def survey_name(summary: Summary) -> str:
    """For a run without a title: the last parts of the first input's path; nothing for an array."""
    inputs = summary["inputs"]
    first = next((inputs[name] for name in ("points", "dsm", "chm", "dtm") if name in inputs), None)
    if not first or not first.get("files"):
        return ""
    name = "/".join(re.split(r"[/\\]+", first["sources"][0].rstrip("/\\"))[-2:])
    return name + (" and others" if len(first["sources"]) > 1 else "")


def long_date(iso: str | None) -> str:
    return f"{int(iso[8:])} {_MONTHS[int(iso[5:7]) - 1]} {iso[:4]}" if iso else ""


def place(extent: tuple[tuple[float, float], ...], crs: CRS | None) -> str:
    """The survey's centre, in degrees if its CRS allows that."""
    x, y = (sum(span) / 2 for span in extent)
    if crs is None or crs.geodetic_crs is None:
        return f"x {x:,.0f}, y {y:,.0f}"
    with suppress(ProjError):
        east, north = Proj(crs)(x, y, inverse=True, errcheck=True)
        return f"{abs(north):.4f}° {'SN'[north >= 0]}, {abs(east):.4f}° {'WE'[east >= 0]}"
    return ""


def equation(name: str) -> str:
    return f"the {name} equation of Jucker et al. (2017)" if name in EQUATIONS else "the user's own equation"


def crs_name(crs: CRS | None) -> str:
    return "no coordinate system" if crs is None else crs.name


def answer(summary: Summary, means: Means) -> tuple[str, str]:
    """The page's main finding in a sentence, and its details."""
    if "trees" not in summary["counts"]:
        cause = "This run did not look for trees" if _has_surface(summary) else "This run had only the ground"
        return _from_the_model(summary, means), f"{cause}, so no error was measured and no biomass estimated."
    measured, biomass = summary["statistics"]["measured"], summary["biomass"]
    if not measured["trees"]:
        cause = "None of the tops could be measured on both the surface and the CHM"
        if not summary["counts"]["trees"]:
            cause = f"No tree of {summary['settings']['min_height']:g} m or more was found"
        return f"{cause}.", _from_the_model(summary, means)

    dv = measured["dv"]
    # A run of format 1 knows only what the heights add.
    total, percent = biomass["agb_mg"], biomass.get("plain_bias_percent", biomass["bias_percent"]) or 0
    if max(dv["max"], -dv["mean"]) < _NEGLIGIBLE and abs(percent) < 0.05:
        return (
            "Slope adds nothing to the height of this survey's trees.",
            "Its biomass needs no correction for slope.",
        )
    side, tonnes = "high" if percent >= 0 else "low", amount(abs(total * percent / 100))
    finding = f"A plain canopy height model would put the biomass {abs(percent):.1f} % too {side}, by {tonnes} tonnes."
    # The morphological detector can pair an apex with a lower CHM top, so a few trees may come out short.
    mean = f"{number(abs(dv['mean']))} m" if abs(dv["mean"]) >= _NEGLIGIBLE else "less than 0.01 m"
    detail = f"It makes the trees {mean} too {'tall' if dv['mean'] >= 0 else 'short'}"
    if measured["trees"] > 1:
        detail += " on average" + (f", and up to {amount(dv['max'])} m" if dv["mean"] >= 0 else "")
    if "plain_bias_percent" in biomass:
        heights, crowns = (
            number(biomass[f"plain_bias_from_{part}_percent"], "+.1f") for part in ("heights", "crowns")
        )
        detail += (
            f", which gives {heights} %. The other {crowns} % comes from the crowns that the slope reshapes"
        )
    return finding, f"{detail}."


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


def warnings(summary: Summary, calibration: Summary | None) -> list[str]:
    """What may make the result wrong. A run of format 1 does not tell these from its other notices."""
    return summary.get("warnings", []) + (calibration["warnings"] if calibration else [])


def key_figures(summary: Summary, means: Means, calibration: Summary | None) -> list[tuple[str, str, str]]:
    """The number, unit and meaning of each figure at the head of the page."""
    slope = number(means["mean_slope"], ".0f") + "°" * (means["mean_slope"] is not None)
    area = amount(summary["grid"]["valid_hectares"]), "ha", f"surveyed, mean slope {slope}"
    biomass = summary.get("biomass")
    if not biomass or not biomass["trees"]:
        return [area, (number(means["dv_sphere"], "+.2f"), "m", "mean height error, by the model")]
    tonnes = amount(biomass["agb_mg"]), "t", "biomass, uncalibrated"
    if calibration and calibration["unit"] == "Mg/ha":
        total, low, high = (
            amount(calibration["survey"][key]) for key in ("total", "total_ci_low", "total_ci_high")
        )
        tonnes = total, "t", f"biomass, 95 % interval {low} to {high}"
    bias = number(biomass.get("plain_bias_percent", biomass["bias_percent"]), "+.1f"), "%", "bias avoided"
    return [area, tonnes, bias, (f"{biomass['trees']:,}", "", "trees" if biomass["trees"] > 1 else "tree")]


def command(summary: Summary) -> str | None:
    """The command that repeats the run; None if something in it came from Python and not from a file."""
    inputs, settings = dict(summary["inputs"]), summary["settings"]
    options = inputs.pop("options", {})
    given = [(name, source) for name, described in inputs.items() for source in described["sources"]]
    unnamed = any(_NO_FILE.fullmatch(source) for _, source in given)
    if unnamed or not given or "(" in settings["allometry"]:
        return None

    if paths := [source for _, source in given if os.path.isabs(source)]:
        home = os.path.commonpath([os.path.dirname(path.rstrip("/")) for path in paths])
        given = [
            (name, os.path.relpath(source, home) if source in paths else source) for name, source in given
        ]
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
