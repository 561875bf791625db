"""The tags that describe a map in a GeoTIFF: its place, CRS, names and units. GDAL writes them, for one cell."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
from affine import Affine
from pyproj import CRS

from canopyslope.io.writers.tiff import NODATA, Tag, read_tags

Attributes = Mapping[str, Any]
_ASCII = 2


def describe(
    mapping: Attributes, bands: Mapping[str, Attributes], dtype: np.dtype, nodata: float | None
) -> tuple[dict[int, Tag], bytes | None]:
    """From a CF grid mapping and each band's attributes: the tags, and a .aux.xml if they cannot hold the CRS."""
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.io import MemoryFile

    wkt, side_file = mapping.get("crs_wkt"), None
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        tiff = _one_cell(mapping, bands, dtype, "STANDARD")
        with MemoryFile(tiff) as file, file.open() as cell:
            kept = cell.crs
        if wkt and kept != wkt and not (kept and CRS(kept).to_2d().equals(CRS(wkt).to_2d(), True)):
            side_file = f"<PAMDataset><SRS>{escape(wkt)}</SRS></PAMDataset>\n".encode()
            # Esri's citation holds more projections, should the two files part.
            tiff = tiff if kept else _one_cell(mapping, bands, dtype, "ESRI_PE")
    # As text, since rasterio would round 64 bits to a float.
    missing = {} if nodata is None else {NODATA: Tag(_ASCII, f"{nodata}\0".encode())}
    return read_tags(tiff) | missing, side_file


def _one_cell(mapping: Attributes, bands: Mapping[str, Attributes], dtype: np.dtype, keys: str) -> bytes:
    from rasterio.io import MemoryFile

    profile = {
        "count": len(bands),
        "dtype": dtype.name,
        "crs": mapping.get("crs_wkt"),
        "transform": Affine.from_gdal(*map(float, mapping["GeoTransform"].split())),
        "geotiff_keys_flavor": keys,
    }
    layout = {"photometric": "minisblack", "interleave": "pixel", "endianness": "little"}
    with MemoryFile() as file:
        with file.open(driver="GTiff", width=1, height=1, **profile, **layout) as cell:
            cell.descriptions = list(bands)
            cell.units = [str(attrs.get("units", "")) for attrs in bands.values()]
            cell.scales = [attrs.get("scale_factor", 1) for attrs in bands.values()]
            cell.offsets = [attrs.get("add_offset", 0) for attrs in bands.values()]
            for band, attrs in enumerate(bands.values(), 1):
                if isinstance(attrs.get("long_name"), str):
                    cell.update_tags(band, long_name=attrs["long_name"])
        return bytes(file.read())
