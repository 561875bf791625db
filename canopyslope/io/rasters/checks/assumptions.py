"""Fills in a missing CRS, unit of height or nodata value, and says what was assumed."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from statistics import mode
from typing import Any

from pyproj import CRS

from canopyslope.errors import InputError, log
from canopyslope.io.rasters import grids
from canopyslope.io.rasters.files.headers import Header
from canopyslope.io.rasters.files.tile import Coding
from canopyslope.io.rasters.units import (
    height_unit,
    named_unit,
    unit_name,
    vertical_datum,
    vertical_unit,
    z_units,
)

#: A placeholder in a notice, which becomes "the DTM" or "the DTM and the DSM".
INPUTS = "\0"


class Notices:
    """Says each thing once, however many inputs and tiles it holds for."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, int], list[str]] = {}

    def add(self, text: str, name: str = "", level: int = logging.INFO) -> None:
        names = self._found.setdefault((text, level), [])
        if name not in names:
            names.append(name)

    def publish(self, earlier: Mapping[str, Any]) -> dict[str, list[str]]:
        """Logs those that are not among the `earlier` ones. Returns all `notices`, and the `warnings` among them."""
        texts, warnings = list(earlier.get("notices", [])), list(earlier.get("warnings", []))
        for (template, level), names in self._found.items():
            text = template.replace(INPUTS, " and ".join(f"the {name.upper()}" for name in names))
            if text not in texts:
                log.log(level, "%s", text)
                texts.append(text)
                warnings += [text] * (level >= logging.WARNING)
        return {"notices": texts, "warnings": warnings}


def settle_crs(
    inputs: Mapping[str, list[Header]], given: CRS | None, notices: Notices, of_points: str | None = None
) -> dict[str, list[Header]]:
    """The headers, where those without a CRS have that of --crs, or else that of the others."""
    stated = {
        name: [h.crs for h in headers if h.crs and _is_known(h.crs)] for name, headers in inputs.items()
    }
    anywhere = [crs for found in stated.values() for crs in found]
    settled = {}
    for name, headers in inputs.items():
        own = dict.fromkeys(header.crs for header in headers)
        others = mode(stated[name] or anywhere or [of_points])
        chosen = {crs: _crs_for(crs, given, others, name, notices) for crs in own}
        settled[name] = [h if chosen[h.crs] == h.crs else replace(h, crs=chosen[h.crs]) for h in headers]
        for header in settled[name]:
            _check_degrees(header)
    return settled


def _crs_for(
    own: str | None, given: CRS | None, others: str | None, name: str, notices: Notices
) -> str | None:
    if own and _is_known(own):
        if given is None:
            return own
        if grids.horizontal(given.to_wkt()) == grids.horizontal(own):
            return own if vertical_unit(grids.parsed(own)) else given.to_wkt()
        text = (
            f"--crs only names a missing CRS, so {grids.crs_name(grids.horizontal(own))} stays for {INPUTS}."
        )
        notices.add(text, name, logging.WARNING)
        return own
    if given is not None:
        crs = given.to_wkt()
        notices.add(
            f"The CRS of {INPUTS} is taken from --crs: {grids.crs_name(grids.horizontal(crs))}.", name
        )
        return crs
    if others:
        label = grids.crs_name(grids.horizontal(others))
        notices.add(f"Where the CRS of {INPUTS} is missing, that of the rest is assumed: {label}.", name)
        return others
    if own and grids.metres_per_unit(own) != 1:
        return own  # a local grid in feet
    text = f"No CRS is given for {INPUTS}, so coordinates are assumed to be in metres. Name one with --crs."
    notices.add(text, name, logging.WARNING)
    return None


def _is_known(crs: str) -> bool:
    """GDAL gives a local CRS for one that it cannot make out."""
    return not crs.startswith(("LOCAL_CS", "ENGCRS"))


def _check_degrees(header: Header) -> None:
    t = header.transform
    if header.crs and abs(t.f) > 91 and grids.parsed(header.crs).is_geographic:
        raise InputError(
            f"{header.name} lies nowhere on Earth: its CRS is in degrees, and its latitude would be "
            f"{t.f:.0f}. Correct the CRS."
        )
    if header.crs is None and abs(t.determinant) < 0.002**2 and abs(t.c) <= 360 and abs(t.f) <= 90:
        raise InputError(
            f"{header.name} has no CRS, and its cells of {abs(t.a):.3g} units look like degrees. "
            "Name the CRS, as in --crs EPSG:4326."
        )


def height_codings(
    inputs: Mapping[str, list[Header]], z_unit: str | None, nodata: float | None, notices: Notices
) -> dict[str, list[Coding]]:
    """For each header, how its stored numbers become metres."""
    kinds = {name: dict.fromkeys((h.crs, h.band_unit) for h in headers) for name, headers in inputs.items()}
    # A vertical CRS speaks for the whole survey, and a band's unit only for the tiles of its own input.
    vertical = [band or unit for found in kinds.values() for crs, band in found if (unit := _vertical(crs))]
    codings, given = {}, _given_units(inputs, z_unit, notices)
    for name, headers in inputs.items():
        stated = [unit for crs, band in kinds[name] if (unit := band or _vertical(crs))] or vertical
        units = {kind: _unit(*kind, given[name], stated, name, notices) for kind in kinds[name]}
        if name == "chm" and nodata != 0:
            headers = [_with_open_ground(header, notices) for header in headers]
        codings[name] = [header.coding(units[header.crs, header.band_unit], nodata) for header in headers]
        if nodata is None and not all(header.declares_gaps for header in headers):
            notices.add(
                f"No nodata value is declared for {INPUTS}, so NaN, -9999, -32768 and ±3.4e38 are taken as "
                "missing. Name any other with --nodata.",
                name,
            )
        if any(header.bands for header in headers):
            notices.add(f"Heights are read from the first band of {INPUTS}; the others are ignored.", name)
    return codings


def _with_open_ground(header: Header, notices: Notices) -> Header:
    """A CHM whose nodata value is 0 has no other way to say that the ground is open."""
    if header.lost_zeros:
        text = (
            "The nodata value of the CHM was 0, so its open ground is missing, and figures per hectare are too high. "
            "Give it with .fillna(0)."
        )
        notices.add(text, level=logging.WARNING)
    if 0 not in header.nodata or header.offset:
        return header
    text = (
        "The nodata value of the CHM is 0, which is also the height of open ground. Such cells count as open ground. "
        "If they were not surveyed, give --nodata 0, or the survey's outline as --within."
    )
    notices.add(text, level=logging.WARNING)
    return replace(header, nodata=tuple(value for value in header.nodata if value != 0))


def states_unit(headers: list[Header]) -> bool:
    return all(header.band_unit or _vertical(header.crs) for header in headers)


def _given_units(
    inputs: Mapping[str, list[Header]], z_unit: str | None, notices: Notices
) -> dict[str, str | None]:
    """--z-unit for each input. A bare cm or dm is for an integer CHM alone, if the DTM holds floats."""
    given = z_units(z_unit, list(inputs))
    if "chm" in inputs and (named_unit(z_unit) or 1) <= 0.1:
        if all(h.dtype.kind == "f" for h in inputs["dtm"]) and all(
            h.dtype.kind != "f" for h in inputs["chm"]
        ):
            notices.add(
                f"--z-unit {z_unit} is taken to be that of the CHM alone, since the DTM holds no integers."
            )
            return given | {"dtm": None}
        text = f"--z-unit {z_unit} is taken for the DTM too. If only the CHM is in it, give --z-unit 'chm={z_unit}'."
        notices.add(text, level=logging.WARNING)
    return given


def check_datums(inputs: Mapping[str, list[Header]], notices: Notices) -> None:
    """Warns if the DTM and DSM name different vertical datums. That of a CHM does not matter."""
    ground, surface = (
        {
            datum
            for crs in {h.crs for h in inputs.get(name, [])}
            if crs and (datum := vertical_datum(grids.parsed(crs)))
        }
        for name in ("dtm", "dsm")
    )
    if len(datums := sorted(ground | surface)) > 1:
        notices.add(
            f"The files name different vertical datums: {' and '.join(datums)}. Their heights are used as they are, so "
            "any gap between the datums goes into the trees. Convert them to one first (gdalwarp -t_srs).",
            level=logging.WARNING,
        )


def _vertical(crs: str | None) -> float | None:
    return vertical_unit(grids.parsed(crs)) if crs else None


def _unit(
    wkt: str | None,
    band_unit: float | None,
    z_unit: str | None,
    stated: list[float],
    name: str,
    notices: Notices,
) -> float:
    crs = grids.parsed(wkt) if wkt else None
    metres, notice = height_unit(crs, z_unit, INPUTS, band_unit)
    guessed = not (z_unit or band_unit or _vertical(wkt))
    if guessed and stated:
        metres = stated[0]
        if metres != 1 or notice:
            notice = (
                f"Where the unit of height of {INPUTS} is missing, that of the rest is assumed: "
                f"{unit_name(metres)}. If it is another, give --z-unit."
            )
    if notice:
        notices.add(notice, name, logging.WARNING if guessed else logging.INFO)
    return metres
