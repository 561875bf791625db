"""The CRS of a LAS file and the unit of its heights, from WKT or from GeoTIFF keys."""

from __future__ import annotations

import os
import struct
import warnings
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from canopyslope.io.rasters.files.declared import unit_in_esri_text, unit_in_keys
from canopyslope.io.rasters.units import horizontal_crs, vertical_unit
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.sources import find_tiles, listed

_WKT, _KEYS, _DOUBLES, _TEXTS = 2112, 34735, 34736, 34737
_VERTICAL_CRS_KEY = 4096


def georeference(records: dict[int, bytes], is_wkt: bool) -> tuple[CRS | None, float | None]:
    """The horizontal CRS, and the metres in a unit of height, as far as a file's records state them.

    The header's WKT bit says which description holds. The other is heard only where it agrees, or stands alone.
    """
    return _interpret(is_wkt, *(records.get(kind, b"") for kind in (_WKT, _KEYS, _DOUBLES, _TEXTS)))


def catalog_crs(source: Any, suffixes: Collection[str], option: str) -> CRS | None:
    """The one CRS that a STAC catalog or an Entwine index states for its tiles, if any."""
    stated = {footprint.crs for footprint in find_tiles(source, suffixes, option).values() if footprint}
    for index in (os.fspath(name) for name in listed(source) if os.fspath(name).endswith("ept.json")):
        with suppress(OSError, ValueError, LookupError, TypeError):
            folder, name = Folder.holding(index)
            srs = folder.read_json(name)["srs"]
            stated.add(srs.get("wkt") or f"{srs['authority']}:{srs['horizontal']}")
    return _parsed(stated.pop()) if len(stated) == 1 else None


def same_crs(one: CRS, other: CRS) -> bool:
    if one is other or one.equals(other, ignore_axis_order=True):
        return True
    return (code := one.to_epsg()) is not None and code == other.to_epsg()


@lru_cache(64)  # the tiles of a survey repeat one description
def _interpret(
    is_wkt: bool, wkt: bytes, directory: bytes, doubles: bytes, texts: bytes
) -> tuple[CRS | None, float | None]:
    keys = np.frombuffer(directory, "<u2", len(directory) // 8 * 4).reshape(-1, 4)[1:]
    keys = keys[keys[:, 0] > 0]  # some writers pad with a key of zeros, over which GDAL drops them all
    codes = {key: code for key, place, _, code in keys.tolist() if place == 0}
    text = wkt.decode(errors="replace").strip("\0 \r\n")
    from_text, from_keys = _parsed(text), _from_keys(keys, doubles, texts)
    by_text = _horizontal(from_text), vertical_unit(from_text) or unit_in_esri_text(text)
    by_keys = (
        _horizontal(from_keys),
        (
            unit_in_esri_text(texts.decode("latin-1"))
            or unit_in_keys(directory)
            or vertical_unit(from_keys)
            or vertical_unit(_parsed(codes.get(_VERTICAL_CRS_KEY)))
        ),
    )
    (crs, unit), (other_crs, other_unit) = (by_text, by_keys) if is_wkt else (by_keys, by_text)
    if crs is not None and other_crs is not None and not same_crs(crs, other_crs):
        return crs, unit
    return crs or other_crs, unit or other_unit


def _horizontal(crs: CRS | None) -> CRS | None:
    crs = crs and horizontal_crs(crs)
    return crs.source_crs if crs is not None and crs.is_bound else crs


def _parsed(description: str | int | None) -> CRS | None:
    with suppress(CRSError):
        return CRS.from_user_input(description) if description else None
    return None


def _from_keys(keys: np.ndarray, doubles: bytes, texts: bytes) -> CRS | None:
    """The CRS of GeoTIFF keys, which GDAL reads from a TIFF of one cell: laspy knows only EPSG codes."""
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.io import MemoryFile

    if not len(keys):
        return None
    short, ascii_, double = (3, 2), (2, 1), (12, 8)  # TIFF's number for a type, and its size
    cell = {256: 1, 257: 1, 258: 8, 262: 1, 273: 0, 279: 1}
    tags = [(tag, short, struct.pack("<H", value)) for tag, value in cell.items()]
    tags.append((_KEYS, short, np.vstack([(1, 1, 0, len(keys)), keys]).astype("<u2").tobytes()))
    tags += [(_DOUBLES, double, doubles)] if doubles else []
    tags += [(_TEXTS, ascii_, texts.replace(b"\0", b"|") + b"\0")] if texts else []
    entries, values, values_start = b"", b"", 14 + 12 * len(tags)
    for tag, (kind, size), content in tags:
        inline = len(content) <= 4
        place = content if inline else struct.pack("<I", values_start + len(values))
        entries += struct.pack("<HHI4s", tag, kind, len(content) // size, place)
        values += b"" if inline else content
    tiff = b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4) + values
    quietly = warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)
    with quietly, MemoryFile(tiff) as file, file.open() as raster:
        crs = _parsed(raster.crs.to_wkt() if raster.crs else None)
    return None if crs is None or crs.is_engineering else crs
