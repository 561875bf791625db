"""The header of a raster file: its grid, CRS, nodata value, scale and unit. No cell is read."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import rasterio
from affine import Affine, loadsw
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags

from canopyslope.errors import InputError, redact
from canopyslope.io.rasters.files.declared import declared_unit
from canopyslope.io.rasters.files.tile import Coding, RasterFile, Tile, damaged
from canopyslope.io.rasters.units import named_unit
from canopyslope.io.storage.archives import local_version
from canopyslope.io.storage.network import is_url, remote_version, side_text

MAX_SIDE = 2_000_000  # cells
MAX_FILE_CELLS = 10**11
MAX_BLOCK_CELLS = 2**28
_TEXT_DRIVERS = {"AAIGrid", "GRASSASCIIGrid", "XYZ"}
_TEXT_BLOCK_CELLS = 2**24  # a text file is parsed from its start, so it is read in few and large bands
_USUAL_NODATA = (-9999.0, -99999.0, -32768.0, -32767.0)


@dataclass(frozen=True)
class Header:
    """One file or array of an input."""

    name: str
    #: Changes when the cells may have.
    version: str
    shape: tuple[int, int]
    #: After flipping, so north up unless the grid is rotated.
    transform: Affine
    crs: str | None  # WKT
    dtype: np.dtype
    #: A Tile, or a NumPy or Dask array that is flipped and not yet decoded.
    cells: Tile | np.ndarray
    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    band_unit: float | None = None  # m
    #: Whether missing cells are marked by a nodata value, a mask or xarray's NaN.
    declares_gaps: bool = True
    #: Whether xarray has made NaN of its zeros.
    lost_zeros: bool = False
    #: The names of all bands, if there are several and none was chosen.
    bands: tuple[str, ...] = ()
    #: The band's `long_name` and `units`, as far as it has them.
    labels: Mapping[str, str] = field(default_factory=dict)
    #: The bands to take as red, green and blue; none if it cannot be a photo.
    colour_bands: tuple[int, ...] = ()
    is_photo: bool = False
    overviews: tuple[int, ...] = ()  # their factors
    #: Whether rows are stored from the south, and columns from the east.
    flipped: tuple[bool, bool] = (False, False)
    #: The VRT that lists this file.
    listed_in: str | None = None

    @property
    def address(self) -> str:
        """The name, or the whole URL, whose query may be all that tells two files apart. Not for messages."""
        store = getattr(self.cells, "store", None)
        return getattr(getattr(store, "file", store), "path", self.name)

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def coding(self, unit: float, nodata: float | None) -> Coding:
        """From stored numbers to metres, where `unit` is the metres in one unit of height."""
        missing = [*self.nodata, *([] if nodata is None else [nodata])]
        # Among scaled integers, -9999 can be an ordinary height.
        if not self.is_scaled or (not self.declares_gaps and self.offset == 0):
            missing += _USUAL_NODATA
        if self.dtype.kind in "iu" and self.dtype.itemsize == 2 and not self.declares_gaps:
            missing += [np.iinfo(self.dtype).max, -32768]
        marks = sorted({float(value) for value in missing if math.isfinite(value)})
        return Coding(tuple(marks), self.scale * unit, self.offset * unit)


def north_up(name: str, transform: Affine, shape: tuple[int, int]) -> tuple[Affine, tuple[bool, bool]]:
    """The transform after flipping, and whether rows and columns are flipped for it."""
    if not all(map(math.isfinite, transform[:6])) or transform.determinant == 0:
        raise InputError(f"{name} has cells of no size, or no finite position. Repair its georeferencing.")
    a, b, c, d, e, f = transform[:6]
    rows, cols = shape
    if abs(b) * rows > 1e-3 * abs(a) or abs(d) * cols > 1e-3 * abs(e):
        return transform, (False, False)
    return Affine(abs(a), 0, min(c, c + a * cols), 0, -abs(e), max(f, f + e * rows)), (e > 0, a < 0)


def check_size(name: str, shape: tuple[int, int]) -> None:
    if max(shape) > MAX_SIDE or math.prod(shape) > MAX_FILE_CELLS:
        raise InputError(
            f"{name} claims {shape[1]:,} × {shape[0]:,} cells, and the limit for one file is {MAX_SIDE:,} a "
            f"side and {MAX_FILE_CELLS:,} in all. If its header is not corrupt, cut it into tiles."
        )


def file_version(path: str) -> tuple[int, str]:
    """The file's size, and a text that changes when the file does."""
    if is_url(path):
        return remote_version(path)
    try:
        size, changed = local_version(path)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    return size, f"{size} {changed}"


def read_header(
    path: str, band: int | str | None = None, *, placed: bool = False
) -> tuple[Header, str | None]:
    """The header of one band (by default the first) of a file that GDAL reads and, of a VRT, its XML.

    A file that is `placed` by a VRT needs no georeferencing of its own.
    """
    name, (size, version) = redact(path), file_version(path)
    if size == 0:
        raise damaged(name, "it is empty")
    file = RasterFile(path, size)
    with file.open() as dataset:
        if dataset.count or not dataset.subdatasets or is_url(path):
            return _header(file, dataset, version, band, placed)
        variables = [entry.rpartition(":")[2] for entry in dataset.subdatasets]
        file = replace(
            file, driver=dataset.driver, variable=variables[band_number(name, variables, band) - 1]
        )
    with file.open() as dataset:
        header, _ = _header(file, dataset, f"{version} {file.variable}", None, placed)
    if band is None:
        header = replace(header, bands=tuple(variables))
    return header, None


def band_number(name: str, bands: Sequence[str], band: int | str | None) -> int:
    """The number, from 1, of the band with that name (in any case) or number. The first by default."""
    wanted = "1" if band is None else str(band).strip()
    matches = [number for number, title in enumerate(bands, 1) if title.lower() == wanted.lower()]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(bands):
        return int(wanted)
    if len(matches) != 1:
        count = "several bands called" if matches else "no band"
        raise InputError(f"{name} has {count} {wanted}. Choose from {describe_bands(bands)}.")
    return matches[0]


def describe_bands(bands: Sequence[str]) -> str:
    return ", ".join(f"{number} ({title})" if title else str(number) for number, title in enumerate(bands, 1))


def _header(
    file: RasterFile, dataset: rasterio.DatasetReader, version: str, band: int | str | None, placed: bool
) -> tuple[Header, str | None]:
    path, name, shape, driver = file.path, file.name, dataset.shape, dataset.driver
    if dataset.count == 0 or "complex" in dataset.dtypes[0]:
        raise InputError(f"{name} holds no single band of real numbers. Export it as a GeoTIFF.")
    stored_transform, crs = _georeferencing(path, dataset)
    if driver != "VRT":  # which may list the tiles of a whole country
        check_size(name, shape)
    if stored_transform.is_identity and driver not in _TEXT_DRIVERS and not placed:
        raise InputError(
            f"{name} is not georeferenced, so the size of its cells is unknown. "
            "Put its world file (.tfw) beside it, or export it again as a GeoTIFF."
        )
    transform, flipped = north_up(name, stored_transform, shape)
    block = _block(name, dataset)
    if driver == "GTiff":
        _check_length(name, dataset, file.size)
    if driver == "HFA" and os.path.exists(spill := os.path.splitext(path)[0] + ".ige"):
        version += f" {file_version(spill)[1]}"
    titles = [
        title or dataset.tags(n).get("NETCDF_VARNAME", "") for n, title in enumerate(dataset.descriptions, 1)
    ]
    number = band_number(name, titles, band)
    mask_band, nodata = _mask_band(dataset, number), dataset.nodatavals[number - 1]
    unit = dataset.units[number - 1] or dataset.tags(number).get("units")
    file = replace(file, driver=file.driver or driver, mask_band=mask_band, band=number)
    if block[1] == shape[1]:
        file = replace(file, row_bytes=file.size // shape[0])
    header = Header(
        name,
        version if number == 1 else f"{version} band {number}",
        shape,
        transform,
        crs.to_wkt() if crs else None,
        np.dtype(dataset.dtypes[number - 1]),
        Tile(file, shape, block, flipped),
        () if nodata is None else (nodata,),
        dataset.scales[number - 1] or 1.0,
        dataset.offsets[number - 1],
        _band_unit(path, driver, unit),
        declares_gaps=nodata is not None or mask_band is not None,
        bands=tuple(titles) if band is None and dataset.count > 1 + bool(mask_band) else (),
        labels={key: text for key, text in {"long_name": titles[number - 1], "units": unit}.items() if text},
        flipped=flipped,
        colour_bands=_colour_bands(dataset),
        is_photo=dataset.count >= 3
        and (dataset.dtypes[0] == "uint8" or ColorInterp.red in dataset.colorinterp),
        overviews=tuple(dataset.overviews(1)) if dataset.count >= 3 else (),
    )
    return header, dataset.tags(ns="xml:VRT").get("xml:VRT", "") if driver == "VRT" else None


def _georeferencing(path: str, dataset: rasterio.DatasetReader) -> tuple[Affine, CRS | None]:
    transform, crs = dataset.transform, dataset.crs
    if is_url(path):  # rasterio's openers show GDAL a file of lines as empty, so these are read here
        world = side_text(path, ".tfw", ".tifw", ".wld") if transform.is_identity else None
        projection = side_text(path, ".prj") if not crs and dataset.driver != "GTiff" else None
        with suppress(ValueError):  # as GDAL does, pass over a side file that makes no sense
            transform = loadsw(world) if world else transform
            crs = CRS.from_user_input(projection) if projection else crs
    return transform, crs


def _band_unit(path: str, driver: str, unit: str | None) -> float | None:
    """GDAL makes a band's unit up from the vertical CRS, so what the file itself declares may overrule it."""
    metres = named_unit(unit)
    return metres if metres not in (None, 1.0) else declared_unit(path, driver) or metres


def _colour_bands(dataset: rasterio.DatasetReader) -> tuple[int, ...]:
    if dataset.count >= 3:
        return 1, 2, 3
    is_grey = dataset.dtypes[0] in ("uint8", "uint16") and dataset.colorinterp[0] != ColorInterp.palette
    return (1, 1, 1) if is_grey else ()


def _block(name: str, dataset: rasterio.DatasetReader) -> tuple[int, int]:
    if dataset.driver in _TEXT_DRIVERS:
        return max(1, _TEXT_BLOCK_CELLS // dataset.width), dataset.width
    rows, cols = dataset.block_shapes[0]
    if rows * cols > MAX_BLOCK_CELLS:
        raise InputError(
            f"{name} is stored in blocks of {cols:,} × {rows:,} cells, too large to decode (the limit is "
            f"{MAX_BLOCK_CELLS:,} cells). Rewrite it with gdal_translate -co TILED=YES."
        )
    return rows, cols


def _check_length(name: str, dataset: rasterio.DatasetReader, size: int) -> None:
    """A download that broke off lacks its last block, and the header shows that."""
    row, col = ((n - 1) // step for n, step in zip(dataset.shape, dataset.block_shapes[0], strict=True))
    start, length = (
        dataset.get_tag_item(f"BLOCK_{part}_{col}_{row}", "TIFF", 1) for part in ("OFFSET", "SIZE")
    )
    if start and length and int(start) + int(length) > size:
        raise damaged(name, f"it has {size:,} of at least {int(start) + int(length):,} bytes")


def _mask_band(dataset: rasterio.DatasetReader, chosen: int) -> int | None:
    """The number of an alpha or mask band; 0 for GDAL's own mask; None if there is neither."""
    for band in sorted(set(range(2, dataset.count + 1)) - {chosen}):
        label = (dataset.descriptions[band - 1] or "").lower()
        if dataset.colorinterp[band - 1] == ColorInterp.alpha or "alpha" in label or "mask" in label:
            return band
    return 0 if MaskFlags.per_dataset in dataset.mask_flag_enums[0] else None
