"""What a user can set, with its default and help, and the three papers' presets."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Real
from typing import Any, NamedTuple, TypedDict

from canopyslope.errors import InputError

SHRUB_HEIGHT = 1.8  # m; lower heights are not canopy
FIT = "fit"  # in place of R or ψ: take it from the survey's own trees
_NUMBER = r"(\d+\.?\d*|\.\d+)"
LINEAR_WINDOW = re.compile(rf"{_NUMBER}\+{_NUMBER}\*h")


class Preset(NamedTuple):
    """A paper's settings, and how it gridded its points."""

    settings: dict[str, Any]
    gridding: dict[str, Any]


PRESETS = {
    "alexander2018": Preset(
        {"window_radius": 15.0, "min_height": 10.0, "slope_radius": 10.0},
        {"resolution": 1.0, "dtm_method": "mean", "dsm_method": "max"},
    ),
    "khosravipour2015": Preset(
        {"detector": "morphological", "window_radius": 0.525, "crown_radius": 3.5},
        {"resolution": 0.15, "dtm_method": "tin", "dsm_method": "pitfree"},
    ),
    "duan2015": Preset(
        {"correction": "crownwise", "stem": "centroid", "ortho_method": "segments"},
        {"resolution": 0.3, "dtm_method": "tin", "dsm_method": "idw"},
    ),
}


def _setting(default: Any, metavar: str, help: str) -> Any:
    return field(default=default, metadata={"metavar": metavar, "help": help})


@dataclass(frozen=True)
class Settings:
    """Everything that decides a result, apart from the survey itself."""

    window_radius: float | str = _setting(
        "auto", "M|auto|A+B*h", "Radius of the treetop window, or of the morphological detector's disk."
    )
    min_height: float = _setting(5.0, "M", "Lowest height of a treetop.")
    slope_radius: float = _setting(10.0, "M", "Radius of the disk of the mean slope; 0 for a cell's own.")
    crown_radius: Any = _setting(3.5, "M|RASTER|fit", "Crown radius R of the sphere and cone maps.")
    crown_angle: Any = _setting(45.0, "DEG|RASTER|fit", "Crown angle ψ of the cone maps.")
    detector: str = _setting("window", "window|morphological", "How treetops are found.")
    stem: str = _setting("apex", "apex|centroid", "The point of a crown under which its stem stands.")
    crowns: Any = _setting(
        None, "POLYGONS", "Your own crown polygons, or a detector's boxes, in place of ours."
    )
    ortho: Any = _setting(None, "SRC", "An orthophoto, to find better crowns with. May be repeated.")
    ortho_method: str = _setting(
        "relief", "relief|segments", "Colour deepens the seams, or is cut into segments."
    )
    within: Any = _setting(None, "POLYGONS", "Keep only what lies in these polygons.")
    exclude: Any = _setting(
        None, "POLYGONS|RASTER", "Leave out these polygons, or the cells that are not 0. May be repeated."
    )
    allometry: Any = _setting(
        "angiosperm",
        "angiosperm|gymnosperm|A,B,C",
        "An equation of Jucker et al. (2017), or A·H^B·CD^C in kg.",
    )
    biomass_cell: float = _setting(100.0, "M", "Cell size of biomass.tif.")
    tch_model: tuple[float, float] | None = _setting(
        None, "A,B", "Also map biomass as A·TCH^B Mg/ha, from the mean canopy height."
    )
    correction: str = _setting(
        "blended",
        "blended|crownwise",
        "Measure a cell from a blend of likely stems, or each crown from its own.",
    )
    lean: float = _setting(
        0.0, "DEG", "How far stems lean downhill on a slope of 45°; `validate` estimates it."
    )

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "window_radius": _window_radius(self.window_radius),
            "min_height": _number("min_height", self.min_height, zero=True),
            "slope_radius": _number("slope_radius", self.slope_radius, zero=True),
            "crown_radius": _number_or_raster("crown_radius", self.crown_radius),
            "crown_angle": _number_or_raster("crown_angle", self.crown_angle, zero=True, below=90),
            "biomass_cell": _number("biomass_cell", self.biomass_cell),
            "allometry": _allometry(self.allometry),
            "tch_model": _tch_model(self.tch_model),
            "lean": _lean(self.lean),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        check_choice("--detector", self.detector, ["window", "morphological"])
        check_choice("--ortho-method", self.ortho_method, ["relief", "segments"])
        check_choice("--stem", self.stem, ["apex", "centroid"])
        check_choice("--correction", self.correction, ["blended", "crownwise"])
        if self.detector == "morphological" and "h" in str(self.window_radius):
            raise InputError(
                f"The morphological detector has one disk for all heights, so --window-radius "
                f"{self.window_radius} does not suit it. Give a radius in metres, or auto."
            )

    @classmethod
    def from_options(cls, preset: str | None = None, **options: Any) -> Settings:
        """The defaults, then the preset, then every option that is not None."""
        for name in options:
            check_choice("setting", name, [setting.name for setting in fields(cls)])
        given = {name: value for name, value in options.items() if value is not None}
        if preset is None:
            return cls(**given)
        check_choice("--preset", preset, list(PRESETS))
        return cls(**PRESETS[preset].settings | given)


class Options(TypedDict, total=False):
    """The keywords of `Settings`, for editors and type checkers. None stands for the default."""

    preset: str | None
    window_radius: float | str | None
    min_height: float | None
    slope_radius: float | None
    crown_radius: Any
    crown_angle: Any
    detector: str | None
    stem: str | None
    crowns: Any
    ortho: Any
    ortho_method: str | None
    within: Any
    exclude: Any
    allometry: str | Callable[..., Any] | tuple[float, float, float] | None
    biomass_cell: float | None
    tch_model: tuple[float, float] | str | None
    correction: str | None
    lean: float | None


def check_choice(what: str, value: object, choices: list[str]) -> None:
    if value not in choices:
        close = get_close_matches(str(value), choices, n=1)
        remedy = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(choices)}."
        raise InputError(f"Unknown {what} '{value}'. {remedy}")


def _as_float(value: object) -> float | None:
    try:
        return float(value) if isinstance(value, Real | str) else None
    except ValueError:
        return None


def _number(name: str, value: object, *, zero: bool = False, below: float = math.inf) -> float:
    number = _as_float(value)
    if number is None or not 0 <= number < below or (number == 0 and not zero):
        wanted = ("of 0 or more" if zero else "above 0") + (f" and below {below}" if below < math.inf else "")
        raise InputError(f"--{name.replace('_', '-')} cannot be {value}. Give a number {wanted}.")
    return number


def _number_or_raster(name: str, value: object, **limits: Any) -> Any:
    return value if _as_float(value) is None else _number(name, value, **limits)


def _lean(value: object) -> float:
    degrees = _as_float(value)
    if degrees is None or not abs(degrees) < 45:
        raise InputError(f"--lean cannot be {value}. Give degrees between -45 and 45; downhill is above 0.")
    return degrees


def _window_radius(value: object) -> float | str:
    if _as_float(value) is not None:
        return _number("window_radius", value)
    text = str(value).replace(" ", "").lower()
    if text != "auto" and not LINEAR_WINDOW.fullmatch(text):
        raise InputError(
            f"--window-radius cannot be '{value}'. Give metres (5), auto, or a rule of the height (1+0.03*h)."
        )
    return text


def power_law(option: str, value: Any, formula: str) -> tuple[float, float, float]:
    """The three coefficients of a·x^b·y^c."""
    parts = [
        _as_float(part)
        for part in (
            value.split(",") if isinstance(value, str) else value if isinstance(value, Sequence) else []
        )
    ]
    numbers = [part for part in parts if part is not None and math.isfinite(part)]
    if (
        len(parts) != 3
        or len(numbers) != 3
        or numbers[0] <= 0
        or not all(-1 <= power <= 5 for power in numbers[1:])
    ):
        raise InputError(
            f"{option} cannot be {value}. Give A, B and C of {formula}, with A above 0 and powers up to 5."
        )
    return numbers[0], numbers[1], numbers[2]


def _allometry(value: Any) -> Any:
    if isinstance(value, str) and not re.search("[0-9]", value):
        check_choice("--allometry", value, ["angiosperm", "gymnosperm"])
        return value
    return (
        value if callable(value) else power_law("--allometry", value, "A·H^B·CD^C, as in 0.016,2.013,2.013")
    )


def _tch_model(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    parts = value.split(",") if isinstance(value, str) else value
    if isinstance(parts, Real) or len(parts) != 2:
        raise InputError(f"--tch-model cannot be {value}. Give A and B of A·TCH^B, as in 2.5,1.4.")
    return _number("tch_model", parts[0]), _number("tch_model", parts[1])
