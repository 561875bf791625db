"""A COG of ours as a lazy Dataset, with one variable for each named band."""

from __future__ import annotations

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

    with _open(folder, name) as file:
        dtype, geobox = np.dtype(file.dtypes[0]), GeoBox(file.shape, file.transform, file.crs)
        chunks = da.core.normalize_chunks(DEFAULT_CHUNK_SIZE, file.shape)
        variables = {}
        for band, (description, units) in enumerate(zip(file.descriptions, file.units, strict=True), 1):
            read = partial(_read, folder, name, band)
            cells = da.map_blocks(read, chunks=chunks, dtype=dtype, meta=np.empty((0, 0), dtype))
            attrs = {"long_name": file.tags(band).get("long_name", description), "units": units or "1"}
            attrs["grid_mapping"] = "spatial_ref"
            variables[description] = ("y", "x"), cells, attrs
    return xr.Dataset(variables, grid_coords(geobox))


def _open(folder: Folder, name: str) -> Any:
    if folder.is_local:
        return rasterio.open(folder.locate(name))
    import fsspec

    filesystem, path = fsspec.core.url_to_fs(folder.locate(name))
    return rasterio.open(path, opener=filesystem)


def _read(folder: Folder, name: str, band: int, block_info: Any = None) -> np.ndarray:
    with _open(folder, name) as file:
        return file.read(
            band, window=rasterio.windows.Window.from_slices(*block_info[None]["array-location"])
        )
