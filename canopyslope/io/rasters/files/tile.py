"""Reads a window of one file as float32 cells, north up and NaN where missing.

A file is open only while one window is read. That costs a fortieth of the decoding, and in return threads
share nothing, open files never outnumber them, and GDAL's block cache is emptied as it goes.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from canopyslope.errors import InputError, redact
from canopyslope.grid import Window
from canopyslope.io.storage.archives import check_crc, for_gdal
from canopyslope.io.storage.network import is_url, reaching

_HUGE = 1e9  # beyond any height in any unit, and below the ends of int32 and float32
_CELLS_PER_OPENING = 2**22  # what GDAL's cache may hold for one thread


class Coding(NamedTuple):
    """How stored numbers become values."""

    missing: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    #: For masks: any value but 0 becomes 1.
    as_flags: bool = False

    def decode(self, stored: np.ndarray, *, in_place: bool = False) -> np.ndarray:
        cells = stored if stored.dtype == np.float32 and in_place else np.empty(stored.shape, np.float32)
        if stored.size == 0:
            return cells
        # Two quick reductions show that most windows need no other pass.
        low, high = float(np.fmin.reduce(stored, axis=None)), float(np.fmax.reduce(stored, axis=None))
        precision = stored.dtype.type if stored.dtype.kind == "f" else float
        marks = [precision(mark) for mark in self.missing if abs(mark) <= _HUGE]
        gaps = [stored == mark for mark in marks if low <= mark <= high]
        gaps += [stored < -_HUGE] if low < -_HUGE else []
        gaps += [stored > _HUGE] if high > _HUGE else []
        with np.errstate(over="ignore", invalid="ignore"):
            if (self.scale, self.offset) != (1, 0):
                cells[...] = stored * np.float64(self.scale) + self.offset
            elif self.as_flags:
                cells[...] = np.sign(np.abs(stored))
            elif cells is not stored:
                cells[...] = stored
        for gap in gaps:
            np.copyto(cells, np.nan, where=gap)
        return cells


class Store(Protocol):
    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """The stored numbers, and the mask if there is one."""


class _CellsOnly(rasterio.DatasetReader):  # type: ignore[misc]
    """A file opened without its georeferencing, and without rasterio's warning of that."""

    def read_transform(self) -> list[float]:
        return [0, 1, 0, 0, 0, -1]


@dataclass(frozen=True)
class RasterFile:
    """A file that GDAL reads."""

    path: str = field(repr=False)  # may hold a signed query
    size: int
    driver: str | None = None
    #: The band that is 0 where cells are missing; 0 for GDAL's own mask.
    mask_band: int | None = None
    band: int = 1
    #: The variable of a NetCDF or HDF file that holds several.
    variable: str | None = None
    #: The mean bytes of a row, if whole rows are stored one after another.
    row_bytes: int = 0

    @property
    def name(self) -> str:
        return redact(self.path)

    @contextmanager
    def open(
        self, *, cells_only: bool = False, overview: int | None = None, rows: int = 0
    ) -> Iterator[rasterio.DatasetReader]:
        """`rows` are how many will be read. From a server, strips then come in a dozen requests and not one each."""
        cells_only &= overview is None  # which may be in a file of its own
        alone = cells_only and self.driver == "GTiff" and self.mask_band != 0
        settings = {
            # Side files are sought by name, since listing a folder of thousands for each of them is slow.
            "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR" if alone else "TRUE",
            "AAIGRID_DATATYPE": "Float32",  # or GDAL reads the file through to choose one
            "GTIFF_REPORT_COMPD_CS": "YES",
            "GTIFF_IGNORE_READ_ERRORS": "NO",
        }
        try:
            with rasterio.Env(**settings), self._opened(cells_only, overview, rows) as dataset:
                yield dataset
        except (RasterioError, CPLE_BaseError) as error:
            raise self._explained(error) from None

    def _opened(self, cells_only: bool, overview: int | None, rows: int) -> Any:
        options = {"driver": self.driver} | ({} if overview is None else {"OVERVIEW_LEVEL": str(overview)})
        if is_url(self.path):
            from canopyslope.io.storage.remote import open_remote

            return open_remote(self.path, self.size, rows * self.row_bytes // 12, **options)
        if cells_only and self.driver == "GTiff":  # making out its CRS again would add a tenth
            return _CellsOnly(for_gdal(self.path), driver="GTiff", sharing=False, GEOREF_SOURCES="NONE")
        if self.variable:
            return rasterio.open(f'{self.driver}:"{for_gdal(self.path)}":{self.variable}')
        return rasterio.open(for_gdal(self.path), **options)

    def _explained(self, error: BaseException) -> InputError:
        cause = re.sub(r"/vsiriopener\S*/", "", redact(error.__cause__ or error)).rstrip(". ")
        if self.driver is None and "not recognized" in cause:
            points = self.name.lower().endswith((".las", ".laz"))
            remedy = "Give point clouds with --points" if points else "Give a GeoTIFF, VRT, ASCII grid or IMG"
            return InputError(f"{self.name} is not a raster, or is corrupt. {remedy}.")
        if "Permission denied" in cause or "No such file" in cause:
            return InputError(f"Cannot open {self.name} ({cause}). Check the path and its permissions.")
        return damaged(self.name, cause)

    def read(
        self, window: Window, bands: tuple[int, ...] | None = None, overview: int | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        ranges = window[:2], window[2:]
        check_crc(self.path)  # which GDAL skips
        with self.open(cells_only=True, overview=overview, rows=window.shape[0]) as dataset:
            if window.bottom > dataset.height or window.right > dataset.width:
                raise InputError(f"{self.name} has changed since it was opened. Start again.")
            stored = dataset.read(bands or self.band, window=ranges)
            if self.mask_band is None:
                return stored, None
            if self.mask_band == 0:
                return stored, dataset.read_masks(self.band, window=ranges)
            return stored, dataset.read(self.mask_band, window=ranges)


@dataclass(frozen=True)
class StoredArray:
    """An array that xarray has opened and not loaded, such as one in a Zarr store."""

    name: str
    variable: Any = field(repr=False)

    def read(self, window: Window) -> tuple[np.ndarray, None]:
        def load() -> np.ndarray:
            return np.array(self.variable[window.slices].values)

        if is_url(self.name):
            return reaching(self.name, load), None
        try:
            return load(), None
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise damaged(self.name, redact(error)) from None


@dataclass(frozen=True)
class Tile:
    """All that a worker needs to read one file. Windows count from its north-west corner."""

    store: Store
    shape: tuple[int, int]
    #: The rows and columns that can only be decoded together.
    block: tuple[int, int]
    #: Whether rows are stored from the south, and columns from the east.
    flipped: tuple[bool, bool] = (False, False)
    coding: Coding = Coding()

    def read(self, window: Window) -> np.ndarray:
        (rows, cols), (top, bottom, left, right) = self.shape, window
        if self.flipped[0]:
            top, bottom = rows - bottom, rows - top
        if self.flipped[1]:
            left, right = cols - right, cols - left
        decoded_width = max(right - left, self.block[1])
        step = max(1, _CELLS_PER_OPENING // (decoded_width * self.block[0])) * self.block[0]
        starts = range(top - top % self.block[0], bottom, step)
        slabs = [self._slab(Window(max(row, top), min(row + step, bottom), left, right)) for row in starts]
        cells = slabs[0] if len(slabs) == 1 else np.concatenate(slabs)
        return np.ascontiguousarray(cells[:: -1 if self.flipped[0] else 1, :: -1 if self.flipped[1] else 1])

    def _slab(self, window: Window) -> np.ndarray:
        stored, mask = self.store.read(window)
        cells = self.coding.decode(stored, in_place=True)
        if mask is not None:
            np.copyto(cells, np.nan, where=mask == 0)
        return cells


def damaged(name: str, cause: str) -> InputError:
    return InputError(f"{name} is truncated or corrupt ({cause}). Fetch it again, or leave it out.")
