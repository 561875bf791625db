"""The first screen: a few figures and sentences for a client, in plain words and all on one basis."""

from __future__ import annotations

from typing import Any, NamedTuple

from canopyslope.report.wording import (
    Basis,
    Summary,
    amount,
    bias_interval,
    counted,
    has_surface,
    hectares,
    number,
)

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
        error = Figure(number(means["dv_sphere"], "+.2f"), "m", "mean height error, by a model")
        return Headline([area, error], _from_the_ground(summary, means), [_CAUSE, _why_unmeasured(summary)])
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
    source = (
        f"This is calibrated with {counted(calibration['plots']['count'], 'field plot')}. "
        "An interval holds the true value 19 times in 20, as far as the plots can tell."
    )
    return Headline([*figures, _area(survey["area_ha"], means)], finding, [source, _changed(summary)])


def _changed(summary: Summary) -> str:
    dv = summary["statistics"]["measured"]["dv"]["mean"] or 0
    if dv < _NEGLIGIBLE:
        return (
            "Slope adds nothing to the height of these trees, so correcting for it changed next to nothing."
        )
    return (
        f"Correcting for slope took {number(dv)} m off the mean tree's height. That hardly changes a calibrated "
        "total, because the field plots absorb an error that they share with the rest. It matters where the ground "
        "is steeper or gentler than at the plots."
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
    finding = f"Uncorrected for slope, the biomass would be {abs(percent):.1f} % too {side}, by {tonnes} t"
    finding += f" ({likely})." if (likely := _likely(biomass)) else "."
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


def _from_the_ground(summary: Summary, means: Means) -> str:
    slope, dv, radius = means["mean_slope"], means["dv_sphere"], summary["settings"]["crown_radius"]
    if slope is None or dv is None:
        return "The survey has too few neighbouring cells here to tell the slope of its ground."
    if dv < _NEGLIGIBLE:
        return f"The mean slope is {number(slope, '.0f')}°, too little to make trees seem taller."
    size = "of the given radius" if isinstance(radius, str) else f"of {radius:g} m radius"
    return (
        f"On a mean slope of {number(slope, '.0f')}°, trees here would come out {number(dv)} m too "
        f"tall on average, if their crowns are spheres {size}."
    )
