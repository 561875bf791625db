"""A COG of ours as a lazy Dataset, with one variable for each named band."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import rasterio
import rasterio.windows
import xarray as xr
from odc.geo.geobox import GeoBox

from canopyslope.grid import DEFAULT_CHUNK_SIZE, grid_coords
from canopyslope.io.storage.folder import Folder


def open_bands(folder: Folder, name: str) -> xr.Dataset:
    import rioxarray  # noqa: F401 (gives the result its `.rio`)

    size = _size(folder, name)
    with open_cog(folder, name, size) as file:
        dtype, geobox = np.dtype(file.dtypes[0]), GeoBox(file.shape, file.transform, file.crs)
        chunks = da.core.normalize_chunks(DEFAULT_CHUNK_SIZE, file.shape)
        variables = {}
        for band, (description, units) in enumerate(zip(file.descriptions, file.units, strict=True), 1):
            read = partial(_read, folder, name, size, band)
            cells = da.map_blocks(read, chunks=chunks, dtype=dtype, meta=np.empty((0, 0), dtype))
            attrs = {"long_name": file.tags(band).get("long_name", description), "units": units or "1"}
            attrs["grid_mapping"] = "spatial_ref"
            variables[description] = ("y", "x"), cells, attrs
    return xr.Dataset(variables, grid_coords(geobox))


def open_cog(folder: Folder, name: str, size: int | None = None) -> Any:
    """As `rasterio.open`. Knowing the size of a remote file saves a request."""
    if folder.is_local:
        return rasterio.open(folder.locate(name))
    from canopyslope.io.storage.remote import open_remote

    return open_remote(folder.locate(name), size or _size(folder, name), driver="GTiff")


def _size(folder: Folder, name: str) -> int:
    with folder.open(name) as stream:
        return stream.seek(0, os.SEEK_END)


def _read(folder: Folder, name: str, size: int, band: int, block_info: Any = None) -> np.ndarray:
    with open_cog(folder, name, size) as file:
        return file.read(
            band, window=rasterio.windows.Window.from_slices(*block_info[None]["array-location"])
        )
