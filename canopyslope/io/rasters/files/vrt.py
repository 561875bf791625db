"""A VRT as the tiles that it lists.

Most VRTs only lay whole files side by side. Those files are then read directly, which decodes each block
once, skips the gaps, and spares each task the parsing of a long list. Any other VRT is left to GDAL.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from affine import Affine

from canopyslope.errors import InputError, redact
from canopyslope.grid import Window
from canopyslope.io.rasters.files.headers import Header, check_size, file_version, read_header
from canopyslope.io.rasters.files.tile import RasterFile, Tile
from canopyslope.io.storage.network import is_url, sibling

_PLAIN_SOURCES = {"SimpleSource", "ComplexSource"}
_PLAIN_PARTS = {"SourceFilename", "SourceBand", "SourceProperties", "SrcRect", "DstRect", "NODATA"}
_MAX_DEPTH = 8


def vrt_headers(path: str, vrt: Header, xml: str, each: Callable[..., Any]) -> list[Header]:
    """Headers for the VRT at `path`, with the tile that GDAL would put on top first. `each` is a `map`."""
    root = ElementTree.fromstring(xml)
    bands = [[part for part in band if part.tag.endswith("Source")] for band in root.findall("VRTRasterBand")]
    if (sources := bands[0]) and _is_plain(path, vrt, root, sources) and _are_alike(bands):
        tiles = list(each(lambda source: _placed(path, vrt, source), reversed(sources)))
        if all(tiles):
            return tiles
    check_size(vrt.name, vrt.shape)
    return [replace(vrt, version=" ".join([vrt.version, *_versions_behind(path, root, 0)]))]


def _is_plain(path: str, vrt: Header, root: Element, sources: list[Element]) -> bool:
    """Whether the VRT only lays whole files side by side, without resampling, scaling or a mask."""
    if root.find(".//MaskBand") is not None or any(part.get("subClass") for part in root.iter()):
        return False
    places = []
    for source in sources:
        taken, place = _rectangle(source.find("SrcRect")), _rectangle(source.find("DstRect"))
        if (
            source.tag not in _PLAIN_SOURCES
            or not {part.tag for part in source} <= _PLAIN_PARTS
            or source.findtext("SourceBand", "1") != "1"
            or _file_of(path, source.find("SourceFilename")) is None
            or place is None
            or taken != place.relative_to(place)
        ):
            return False
        places.append(place)
    tops, bottoms, lefts, rights = zip(*places, strict=True)
    fills = (min(tops), min(lefts), max(bottoms), max(rights)) == (0, 0, *vrt.shape)
    return fills and isinstance(vrt.cells, Tile) and not any(vrt.cells.flipped)


def _are_alike(bands: list[list[Element]]) -> bool:
    """Whether each band takes the band of its own number from the same files, in the same way."""

    def way(source: Element, band: int) -> list[Any]:
        parts = [(part.tag, part.text, part.attrib) for part in source if part.tag != "SourceBand"]
        return [source.findtext("SourceBand", "1") == str(band), *parts]

    ways = [[way(source, number) for source in sources] for number, sources in enumerate(bands, 1)]
    return all(one == ways[0] for one in ways)


def _rectangle(element: Element | None) -> Window | None:
    """The rectangle, if it is one of whole cells."""
    if element is None:
        return None
    numbers = [float(element.get(name, "0.5")) for name in ("yOff", "ySize", "xOff", "xSize")]
    if not all(abs(number) < 1e9 and abs(number - round(number)) < 1e-3 for number in numbers):
        return None
    top, rows, left, cols = map(round, numbers)
    return Window(top, top + rows, left, left + cols)


def _placed(path: str, vrt: Header, source: Element) -> Header | None:
    """The header of one tile as the VRT shows it, or None if the VRT does more than to place it."""
    file, place = _file_of(path, source.find("SourceFilename")), _rectangle(source.find("DstRect"))
    assert file is not None and place is not None
    assert isinstance(vrt.cells, Tile) and isinstance(vrt.cells.store, RasterFile)
    tile, xml = read_header(file, vrt.cells.store.band, placed=True)
    assert isinstance(tile.cells, Tile)
    if xml is not None or tile.shape != place.shape or (tile.dtype.kind == "f" and vrt.dtype.kind != "f"):
        return None
    skipped = [float(part.text or "nan") for part in source.findall("NODATA")]
    scaling = vrt if vrt.is_scaled else tile
    return replace(
        tile,
        transform=vrt.transform @ Affine.translation(place.left, place.top),
        crs=vrt.crs or tile.crs,
        cells=replace(tile.cells, flipped=(False, False)),
        nodata=(*tile.nodata, *vrt.nodata, *skipped),
        scale=scaling.scale,
        offset=scaling.offset,
        band_unit=vrt.band_unit or tile.band_unit,
        declares_gaps=vrt.declares_gaps or tile.declares_gaps,
        flipped=(False, False),
        bands=vrt.bands,
        labels={**tile.labels, **vrt.labels},
        listed_in=vrt.name,
    )


def _file_of(vrt_path: str, element: Element | None) -> str | None:
    """The path or URL that an element names, or None for a name that only GDAL understands."""
    name = "" if element is None else (element.text or "").removeprefix("/vsicurl/")
    if is_url(name):
        return name
    if element is None or not name or name.startswith("/vsi") or ":" in os.path.splitdrive(name)[1]:
        return None
    if element.get("relativeToVRT") != "1" or os.path.isabs(name):
        return os.path.abspath(name)
    if is_url(vrt_path):
        return sibling(vrt_path, name)
    return os.path.normpath(os.path.join(os.path.dirname(os.path.realpath(vrt_path)), name))


def _versions_behind(path: str, root: Element, depth: int) -> list[str]:
    """The versions of all files that the VRT lists, also through other VRTs."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{redact(path)} is a VRT that lists itself. Build it again from the tiles alone.")
    elements = [*root.iter("SourceFilename"), *root.iter("SourceDataset")]
    versions = []
    for file in sorted({file for element in elements if (file := _file_of(path, element))}):
        versions.append(file_version(file)[1])
        if redact(file).lower().endswith(".vrt") and (xml := read_header(file, placed=True)[1]):
            versions += _versions_behind(file, ElementTree.fromstring(xml), depth + 1)
    return versions
