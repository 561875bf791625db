"""What the page says in words, and how it writes numbers."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any, NamedTuple

from markupsafe import Markup, escape
from pyproj import CRS, Proj
from pyproj.exceptions import ProjError

from canopyslope.methods.biomass.allometry import EQUATIONS
from canopyslope.methods.biomass.carbon import BIOMASS, CARBON, CO2_PER_CARBON

Summary = dict[str, Any]
_FOLDERS = re.compile(
    r"(?:(?<![^\s(])/|\b[A-Z]:\\)(?:[^/\\\s]+[/\\])*?(?=[^/\\]+[/\\][^/\\\s]+[/\\]?(?:\s|$))"
)
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905


class Quantity(NamedTuple):
    """A calibrated figure of the survey or of a stand."""

    name: str
    unit: str
    is_total: bool
    factor: float = 1.0

    def value(self, row: Summary) -> float | None:
        return self._scaled(row.get("total" if self.is_total else "estimate"))

    def of(self, row: Summary) -> tuple[str, str]:
        """The value and its 95 % interval, as they are written."""
        low, high = (self._scaled(row.get("total_" * self.is_total + end)) for end in ("ci_low", "ci_high"))
        return amount(self.value(row)), interval(low, high)

    def _scaled(self, value: float | None) -> float | None:
        return None if value is None else value * self.factor


class Basis(NamedTuple):
    """What a calibration gives, with the page's spelling of its units."""

    name: str
    per_hectare: str
    #: The unit of a sum over hectares; empty if the target has no such sum.
    total: str
    #: Tonnes of carbon in one of `total`; None if the target is no mass.
    carbon: float | None = None

    @classmethod
    def of(cls, calibration: Summary, carbon_fraction: float) -> Basis:
        known = {
            BIOMASS: cls("biomass", "t/ha", "t", carbon_fraction),
            CARBON: cls("carbon", "t/ha", "t", 1.0),
            "m³/ha": cls("volume", "m³/ha", "m³"),
            "m²/ha": cls("basal area", "m²/ha", "m²"),
            "1/ha": cls("stems", "stems/ha", "stems"),
        }
        return known.get(calibration["unit"], cls(calibration["target"], calibration["unit"], ""))

    @property
    def quantities(self) -> list[Quantity]:
        found = [Quantity(self.name, self.total, True)] if self.total else []
        found += [Quantity(self.name, self.per_hectare, False)]
        if self.carbon and self.name != "carbon":
            found += [Quantity("carbon", "t", True, self.carbon)]
        return found + ([Quantity("CO₂e", "t", True, self.carbon * CO2_PER_CARBON)] if self.carbon else [])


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


def hectares(value: float) -> str:
    """Exact enough to turn a figure per hectare into its total."""
    return number(value, f",.{sum(abs(value) < limit for limit in (0.1, 100, 1000))}f")


def interval(low: float | None, high: float | None, style: str = "") -> str:
    """Empty if it is not known."""
    if low is None or high is None:
        return ""
    return " to ".join(number(end, style) if style else amount(end) for end in (low, high))


def bias_interval(biomass: Summary) -> str:
    """Of a run, a slope class or a stand, in per cent. Formats 1 and 2 have none."""
    low, high = biomass.get("plain_bias_interval") or map(
        biomass.get, ("plain_bias_ci_low", "plain_bias_ci_high")
    )
    return interval(low, high, "+.1f")


def percent(share: float | None, style: str = ".0f") -> str:
    return number(None if share is None else 100 * share, style)


def spread(values: dict[str, float | None]) -> str:
    return number(values["mean"]) + ("" if values["std"] is None else f" ± {number(values['std'])}")


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def p_value(p: float | None) -> str:
    text = "p < 0.001" if p is not None and p < 0.001 else f"p = {number(p, '.3f')}"
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def unbroken(text: str) -> Markup:
    """The text as HTML, in the page's spelling of units. No line ends inside a quantity or an option."""
    text = re.sub(r"(?<=\d )Mg\b|(?<=\bin )Mg(?=/ha)", "t", text.replace(" in degrees", " in °"))
    tied = re.sub(r"(?<=\d) (?=(m|ha|t|to)\b|%)|(?<=\d to) ", "\N{NO-BREAK SPACE}", text)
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


def has_surface(summary: Summary) -> bool:
    return not summary["inputs"].keys().isdisjoint({"dsm", "chm", "points"})
