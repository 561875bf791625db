"""Units of height, and the horizontal and vertical parts of a CRS."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from canopyslope.errors import InputError

FOOT = 0.3048
US_FOOT = 1200 / 3937

# Metres per unit, its name in notices, and its spellings in lower case without spaces or signs.
_UNITS = [
    (1.0, "metres", r"m|met(re|er)s?"),
    (FOOT, "feet", r"(international|intl?|i)?(ft|foot|feet)(international|intl)?"),
    (US_FOOT, "US survey feet", r"(us|ussurvey|survey)(ft|foot|feet)|(ft|foot|feet)us(survey)?"),
    (0.1, "decimetres", r"dm|decimet(re|er)s?"),
    (0.01, "centimetres", r"cm|centimet(re|er)s?"),
    (0.001, "millimetres", r"mm|millimet(re|er)s?"),
]


def named_unit(name: object) -> float | None:
    """Metres per unit, or None if this is not the name of a length."""
    letters = re.sub(r"[^a-z]", "", str(name).lower())
    return next((metres for metres, _, spelling in _UNITS if re.fullmatch(spelling, letters)), None)


def unit_name(metres: float) -> str:
    known = (name for length, name, _ in _UNITS if math.isclose(length, metres, rel_tol=1e-8))
    return next(known, f"units of {metres:g} m")


def parse_z_unit(z_unit: str | None) -> float | None:
    if z_unit is None:
        return None
    if (metres := named_unit(z_unit)) is None:
        raise InputError(f"Unknown --z-unit '{z_unit}'. Choose from m, ft, us-ft, dm, cm, mm.")
    return metres


def z_units(z_unit: str | None, names: Collection[str]) -> dict[str, str | None]:
    """The unit given for each input: "ft" is for all of them, and "chm=cm" for one alone."""
    if z_unit is None or "=" not in z_unit:
        parse_z_unit(z_unit)
        return dict.fromkeys(names, z_unit)
    given = {
        name.strip().lower(): unit for name, _, unit in (pair.partition("=") for pair in z_unit.split(","))
    }
    for name, unit in given.items():
        parse_z_unit(unit)
        if name not in names:
            raise InputError(f"--z-unit names '{name}', which is no input. Choose from {', '.join(names)}.")
    return {name: given.get(name) for name in names}


def vertical_datum(crs: CRS) -> str | None:
    """The name of the vertical datum, if the CRS states one."""
    if crs.is_compound:
        datum = crs.sub_crs_list[-1].datum
        return (
            None if datum is None or datum.name.lower().startswith(("unknown", "unspecified")) else datum.name
        )
    return "the ellipsoid" if len(crs.axis_info) > 2 else None


def parse_crs(crs: Any) -> CRS | None:
    try:
        return None if crs is None else CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"Unknown --crs '{crs}'. Give a code such as EPSG:2193, or WKT.") from None


def horizontal_crs(crs: CRS) -> CRS:
    """The CRS without its vertical part, which is no longer true once heights are in metres."""
    if crs.is_compound:
        return crs.sub_crs_list[0]
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def vertical_unit(crs: CRS | None) -> float | None:
    """Metres per unit of the CRS's vertical axis, if it has one."""
    axes = [] if crs is None else crs.axis_info
    return next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)


def height_unit(
    crs: CRS | None, z_unit: str | None, subject: str, band_unit: float | None = None
) -> tuple[float, str | None]:
    """Metres per unit of height, and a notice if anything is converted or assumed.

    `subject` is what the notice speaks of, such as "the DTM".
    """
    vertical = vertical_unit(crs)
    if (given := parse_z_unit(z_unit)) is not None:
        metres, origin = given, "--z-unit"
    # A band that says "ft" does not contradict a CRS that says which foot.
    elif band_unit and not (vertical and math.isclose(band_unit, vertical, rel_tol=1e-5)):
        metres, origin = band_unit, "the band's unit"
    elif vertical:
        metres, origin = vertical, "the vertical CRS"
    elif crs is None or crs.is_geographic or crs.axis_info[0].unit_conversion_factor == 1:
        return 1.0, None
    else:
        metres = crs.axis_info[0].unit_conversion_factor
        return metres, (
            f"The CRS of {subject} is in {unit_name(metres)} and names no vertical unit, so heights are "
            f"taken to be in {unit_name(metres)} too, and converted. If they are not, give --z-unit."
        )
    if metres == 1:
        return 1.0, None
    return (
        metres,
        f"Heights of {subject} are converted to metres from {unit_name(metres)}, as {origin} says.",
    )
