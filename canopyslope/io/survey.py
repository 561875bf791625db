"""A DTM and a DSM as one lazy Dataset."""

from __future__ import annotations

from typing import Any

import numpy as np
import rioxarray
import xarray as xr
from dask.base import tokenize
from odc.geo.geobox import GeoBox

from canopyslope.coverage import ArrayRaster, Coverage, Raster, Window
from canopyslope.io.sources import expand_sources


def _open(source: Any, option: str) -> tuple[GeoBox, Raster, dict[str, Any]]:
    if not isinstance(source, xr.DataArray):
        path = expand_sources(source, [".tif"], option)[0]
        source = rioxarray.open_rasterio(path, masked=True, chunks=1024, lock=False).squeeze("band")
    cells = source.transpose("y", "x").data.astype(np.float32)
    geobox = GeoBox(cells.shape, source.rio.transform(), source.rio.crs)
    return geobox, ArrayRaster(cells), {"sources": [], "files": 1, "fingerprint": tokenize(cells)}


def open_survey(dtm: Any, dsm: Any = None, *, chunk_size: int | None = None, **options: Any) -> xr.Dataset:
    rasters, inputs = {}, {}
    for name, source in {"dtm": dtm, "dsm": dsm}.items():
        if source is not None:
            geobox, rasters[name], inputs[name] = _open(source, f"--{name}")
    window = Window(0, geobox.height, 0, geobox.width)
    attrs = {"inputs": inputs | {"options": {}}, "notices": []}
    return Coverage(geobox, rasters, window, chunk_size, attrs).to_dataset()


def coverage_of(survey: xr.Dataset) -> Coverage:
    return Coverage.behind(survey) or coverage_of(open_survey(survey["dtm"], survey.get("dsm")))


def align_raster(source: Any, geobox: GeoBox, *, option: str) -> tuple[Raster, dict[str, Any]]:
    return _open(source, option)[1:]
