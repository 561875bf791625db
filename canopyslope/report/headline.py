"""The first screen: a few figures and sentences for a client, in plain words and all on one basis."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from canopyslope.methods.correction.uncertainty import dv_range
from canopyslope.report.wording import (
    Basis,
    Summary,
    amount,
    bias_interval,
    counted,
    has_surface,
    hectares,
    interval,
    number,
)
from canopyslope.results.statistics import real_dv_range

Means = dict[str, float | None]
_NEGLIGIBLE = 0.005  # what would be written as 0.00
_CAUSE = "On a slope, a laser survey measures the downhill side of each crown from lower ground."
_TRUST = (
    "The biomass is uncalibrated: it comes from a general equation and no field plots, and can be out by a factor "
    "of two or more. Calibrate it with plots before you quote it."
)


class Figure(NamedTuple):
    number: str
    unit: str
    meaning: str
    interval: str = ""


class Headline(NamedTuple):
    figures: list[Figure]
    finding: str
    #: Paragraphs.
    details: list[str]


def uncalibrated(summary: Summary, means: Means) -> Headline:
    """What the run alone can say."""
    surveyed, biomass = summary["grid"]["valid_hectares"], summary.get("biomass")
    area = _area(surveyed, means)
    if not biomass or not biomass["trees"] or not summary["statistics"]["measured"]["trees"]:
        return _from_the_ground(summary, means, area)
    total, percent = biomass["agb_mg"], _bias_percent(biomass)
    figures = [
        Figure(amount(total), "t", "biomass, uncalibrated"),
        Figure(amount(total / surveyed), "t/ha", "mean, uncalibrated"),
        Figure(number(percent, "+.1f"), "%", "error from slope, removed", _likely(biomass)),
        Figure(f"{biomass['trees']:,}", "", "trees" if biomass["trees"] > 1 else "tree"),
        area,
    ]
    finding, detail = _slope_error(summary)
    return Headline(figures, finding, [detail, _TRUST])


def calibrated(summary: Summary, means: Means, calibration: Summary, basis: Basis) -> Headline:
    """What the run and the field plots say together."""
    survey = calibration["survey"]
    figures = [
        Figure(value, quantity.unit, quantity.name, span and f"95 % interval {span}")
        for quantity in basis.quantities
        for value, span in [quantity.of(survey)]
    ]
    first, verb = figures[0], "hold" if basis.total else "average"
    finding = (
        f"The {hectares(survey['area_ha'])} ha surveyed {verb} {first.number} {first.unit} of {first.meaning}"
    )
    finding += f" ({first.interval} {first.unit})." if first.interval else "."
    plots = counted(calibration["plots"]["count"], "field plot")
    source = f"This is calibrated with {plots}."
    if "model" in calibration.get("inputs", {}):
        source = f"This is calibrated by a model from another run, which was fitted to {plots}."
    source += " An interval holds the true value 19 times in 20, as far as the plots can tell."
    change = _changed(summary, calibration, basis)
    return Headline([*figures, _area(survey["area_ha"], means)], finding, [source, change])


def _changed(summary: Summary, calibration: Summary, basis: Basis) -> str:
    """What the correction did to a calibrated result. Only a fit to this run's own plots can say so in figures."""
    dv = summary["statistics"]["measured"]["dv"]["mean"] or 0
    if abs(dv) < _NEGLIGIBLE:
        return "Slope adds nothing to the height of these trees, so there was next to nothing to correct."
    text = f"Correcting for slope made the trees {number(abs(dv))} m {'shorter' if dv > 0 else 'taller'} on average. "
    total, plain = calibration["survey"]["total"], calibration.get("correction", {}).get("total_uncorrected")
    if total and plain is not None:
        share = f"{abs(100 * (plain / total - 1)):.1f} % {'more' if plain >= total else 'less'}"
        share = "the same" if share.startswith("0.0 ") else share
        text += f"Without it, the same plots would give {share}"
        text += f": {amount(plain)} {basis.total}. " if basis.total else ". "
    return text + (
        "Field plots absorb the average error, so the correction mostly matters where the ground is steeper or "
        "gentler than at the plots."
    )


def _area(surveyed: float, means: Means) -> Figure:
    slope = "" if means["mean_slope"] is None else f", mean slope {number(means['mean_slope'], '.0f')}°"
    return Figure(hectares(surveyed), "ha", f"surveyed{slope}")


def _bias_percent(biomass: dict[str, Any]) -> float:
    """A run of format 1 knows only what the heights add."""
    return biomass.get("plain_bias_percent", biomass["bias_percent"]) or 0


def _likely(biomass: dict[str, Any]) -> str:
    span = bias_interval(biomass)
    return span and f"likely {span} %"


def _slope_error(summary: Summary) -> tuple[str, str]:
    """What slope would have done to the biomass, and how."""
    measured, biomass = summary["statistics"]["measured"], summary["biomass"]
    dv, percent = measured["dv"], _bias_percent(biomass)
    if max(dv["max"], -dv["mean"]) < _NEGLIGIBLE and abs(percent) < 0.05:
        return "Slope adds nothing to the height of these trees.", "Their biomass needs no correction for it."
    side, tonnes = "high" if percent >= 0 else "low", amount(abs(biomass["agb_mg"] * percent / 100))
    likely = _likely(biomass) and f" ({_likely(biomass)})"
    finding = (
        f"Uncorrected for slope, the biomass would be {abs(percent):.1f} % too {side}{likely}, by {tonnes} t."
    )
    # The morphological detector can pair an apex with a lower CHM top, so a few trees may come out short.
    mean = f"{number(abs(dv['mean']))} m" if abs(dv["mean"]) >= _NEGLIGIBLE else "less than 0.01 m"
    detail = f"{_CAUSE} It makes the trees {mean} too {'tall' if dv['mean'] >= 0 else 'short'}"
    if measured["trees"] > 1:
        detail += " on average" + (f", and up to {amount(dv['max'])} m" if dv["mean"] >= 0 else "")
    if "plain_bias_percent" in biomass:
        heights, crowns = (
            number(biomass[f"plain_bias_from_{part}_percent"], "+.1f") for part in ("heights", "crowns")
        )
        detail += (
            f", which gives {heights} %. The other {crowns} %, from crowns that it reshapes, is less sure"
        )
    if lean := summary["settings"].get("lean"):
        detail += f". These figures take stems to lean downhill, by {number(lean, 'g')}° on a slope of 45°"
    return finding, f"{detail}."


def _why_unmeasured(summary: Summary) -> str:
    counts = summary["counts"]
    if "trees" not in counts:
        cause = "This run did not look for trees" if has_surface(summary) else "This run had only the ground"
    elif counts["trees"]:
        cause = "None of the treetops could be found both with and without the slope"
    else:
        cause = f"No tree of {summary['settings']['min_height']:g} m or more was found"
    return f"{cause}, so no error was measured."


def _from_the_ground(summary: Summary, means: Means, area: Figure) -> Headline:
    """What real crowns would show on the survey's slopes."""
    slope, why = means["mean_slope"], _why_unmeasured(summary)
    if slope is None:
        return Headline(
            [area], "The survey has too few neighbouring cells to tell the slope of its ground.", [why]
        )
    low, high = real_dv_range(summary) or dv_range(1 / math.cos(math.radians(slope)))
    if high < _NEGLIGIBLE:
        return Headline(
            [area], f"The mean slope is {slope:.0f}°, too little to make trees seem taller.", [why]
        )
    span = interval(low, high, ".2f")
    finding = f"On a mean slope of {slope:.0f}°, trees here would come out {span} m too tall on average."
    source = (
        "The range is that of five real forests, from narrow pines to wide broadleaves, whose trees were set on "
        "slopes. A survey of the canopy itself gives this forest's own figure."
    )
    figure = Figure(span, "m", "likely mean error of tree heights")
    return Headline([figure, area], finding, [f"{_CAUSE} {why}", source])
