"""Units of height that a file declares, and that GDAL or PROJ pass over."""

from __future__ import annotations

import os
import re
import struct
from contextlib import suppress
from typing import IO

from canopyslope.io.rasters.units import FOOT, US_FOOT, named_unit
from canopyslope.io.storage.archives import open_local
from canopyslope.io.storage.network import is_url, open_url, side_text

KEYS, TEXTS = 34735, 34737  # TIFF tags, and LAS records
_VERTICAL_UNIT_KEY = 4099
_UNIT_CODES = {9001: 1.0, 9002: FOOT, 9003: US_FOOT}
_VERTCS = re.compile(r'VERTCS\[.*?UNIT\["([^"]*)",\s*([\d.]+)', re.DOTALL)


def unit_in_keys(directory: bytes, order: str = "<") -> float | None:
    """Metres per unit of height by GeoTIFF's VerticalUnitsGeoKey, which overrules the unit of the vertical CRS."""
    keys = struct.iter_unpack(f"{order}4H", directory[8 : len(directory) // 8 * 8])
    return next(
        (_UNIT_CODES.get(code) for key, place, _, code in keys if (key, place) == (_VERTICAL_UNIT_KEY, 0)),
        None,
    )


def unit_in_esri_text(text: str) -> float | None:
    """Metres per unit of height by a VERTCS anywhere in ESRI's WKT. Where its length is 1, its name counts."""
    if not (found := _VERTCS.search(text)):
        return None
    return float(found[2]) if float(found[2]) != 1 else named_unit(found[1]) or 1.0


def declared_unit(path: str, driver: str) -> float | None:
    """Metres in a unit of height of a raster file."""
    if driver == "GTiff":
        with _open(path) as file, suppress(struct.error):
            order, tags = _geo_tags(file)
            return unit_in_esri_text(tags.get(TEXTS, b"").decode("latin-1")) or unit_in_keys(
                tags.get(KEYS, b""), order
            )
    elif is_url(path):
        return unit_in_esri_text(side_text(path, ".prj") or "")
    else:
        for suffix in ".prj", ".PRJ":
            with suppress(OSError), open_local(os.path.splitext(path)[0] + suffix) as file:
                return unit_in_esri_text(file.read().decode("latin-1"))
    return None


def _open(path: str) -> IO[bytes]:
    if is_url(path):
        return open_url(path, 2**14)[0]
    return open_local(path)


def _geo_tags(file: IO[bytes]) -> tuple[str, dict[int, bytes]]:
    """The byte order of a TIFF or BigTIFF, and the keys and texts of its first directory."""
    head = file.read(16)
    order = "<" if head[:2] == b"II" else ">"
    pointer, count, start = ("Q", "Q", 8) if 43 in head[2:4] else ("I", "H", 4)
    file.seek(struct.unpack_from(order + pointer, head, start)[0])
    (entries,) = struct.unpack(order + count, file.read(struct.calcsize(order + count)))
    entry, tags = struct.Struct(f"{order}HH{pointer}{pointer}"), {}
    for tag, _, length, offset in entry.iter_unpack(file.read(min(entries, 4096) * entry.size)):
        if tag in (KEYS, TEXTS) and (size := length * (2 if tag == KEYS else 1)) > 8:
            file.seek(offset)
            tags[tag] = file.read(min(size, 2**16))
    return order, tags
