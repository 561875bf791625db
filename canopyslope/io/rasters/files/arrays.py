"""Headers for DataArrays and Zarr stores, whose grids are given by coordinates."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np
import rioxarray  # noqa: F401 (the .rio accessor)
import xarray as xr
from affine import Affine
from dask.base import tokenize

from canopyslope.errors import InputError, redact
from canopyslope.io.rasters.files.headers import Header, band_number, file_version, north_up
from canopyslope.io.rasters.files.tile import StoredArray, Tile, damaged
from canopyslope.io.rasters.units import named_unit, parse_crs
from canopyslope.io.storage.network import file_system, is_url, is_web, reaching, version_of

_AXIS_NAMES = {"Y": ("y", "lat", "latitude", "northing"), "X": ("x", "lon", "longitude", "easting")}


def array_header(array: xr.DataArray, name: str, version: str | None = None) -> Header:
    """`name` is what messages call the array. Without a `version`, one is made from its cells or graph."""
    array = _as_rows_and_columns(array, name)
    shape = array.shape[0], array.shape[1]
    transform, flipped = north_up(name, _transform(array, name), shape)
    cells: Any
    if array.chunks is None and not array.variable._in_memory:
        blocks = array.encoding.get("preferred_chunks", {})
        rows, cols = (int(np.max(blocks.get(dim, 1))) for dim in array.dims)
        cells = Tile(StoredArray(name, array.variable), shape, (rows, cols), flipped)
        version = version or _unloaded_version(array)
    else:
        cells = array.data[:: -1 if flipped[0] else 1, :: -1 if flipped[1] else 1]
        version = tokenize(np.ascontiguousarray(cells) if array.chunks is None else cells.name)
    # What xarray has decoded already has moved from the attributes to the encoding.
    marks = [array.attrs.get(key, ()) for key in ("_FillValue", "missing_value", "nodata", "nodatavals")]
    nodata = tuple(float(value) for mark in marks for value in np.ravel(mark) if value is not None)
    return Header(
        name,
        version,
        shape,
        transform,
        _crs(array),
        array.dtype,
        cells,
        nodata,
        float(array.attrs.get("scale_factor", 1)),
        float(array.attrs.get("add_offset", 0)),
        named_unit(array.attrs.get("units")),
        declares_gaps=bool(nodata) or array.dtype.kind == "f",
        lost_zeros=bool(np.all(array.encoding.get("_FillValue") == 0))
        and not array.encoding.get("add_offset"),
        flipped=flipped,
        labels={key: array.attrs[key] for key in ("long_name", "units") if key in array.attrs},
    )


def map_dims(array: xr.DataArray | xr.Dataset, name: str) -> tuple[Any, Any]:
    """The dimensions along y and x."""

    def axis(letter: str) -> Any:
        for dim in array.dims:
            if str(dim).lower() in _AXIS_NAMES[letter] or array[dim].attrs.get("axis") == letter:
                return dim
        raise InputError(f"{name} has the dimensions {tuple(array.dims)}. Rename two of them to y and x.")

    return axis("Y"), axis("X")


def _as_rows_and_columns(array: xr.DataArray, name: str) -> xr.DataArray:
    dims = map_dims(array, name)
    others = [dim for dim in array.dims if dim not in dims]
    for dim in others:
        if array.sizes[dim] != 1:
            raise InputError(
                f"{name} has {array.sizes[dim]} steps along '{dim}'. Choose one, as in .isel({dim}=0)."
            )
    if array.size == 0 or array.dtype.kind not in "fiu":
        raise InputError(f"{name} holds no numbers: it is {array.dtype} of shape {array.shape}.")
    return array.squeeze(others).transpose(*dims)


def _transform(array: xr.DataArray, name: str) -> Affine:
    """From the coordinates, since the stored transform goes stale when an array is sliced."""
    mapping = array.coords.get(array.rio.grid_mapping)
    text = None if mapping is None else mapping.attrs.get("GeoTransform")
    stored = Affine.from_gdal(*map(float, text.split())) if text else None
    y, x = array.dims
    if y in array.coords and x in array.coords:
        if stored is not None and (stored.b or stored.d):  # odc-geo numbers the cells of a rotated grid
            (left, width), (top, height) = (_axis(array[dim], name, (0, 1)) for dim in (x, y))
            return stored @ Affine(width, 0, left, 0, height, top)
        left, width = _axis(array[x], name, None if stored is None else (stored.c, stored.a))
        top, height = _axis(array[y], name, None if stored is None else (stored.f, stored.e))
        return Affine(width, 0, left, 0, height, top)
    if stored is None:
        raise InputError(
            f"{name} has no {x} and {y} coordinates, so the size of its cells is unknown. "
            "Assign the coordinates of the cell centres."
        )
    if "xc" in array.coords and "yc" in array.coords:  # rioxarray's centres of rotated cells
        col, row = ~stored @ (float(array.xc[0, 0]), float(array.yc[0, 0]))
        return stored @ Affine.translation(round(col - 0.5), round(row - 0.5))
    return stored


def _axis(coordinate: xr.DataArray, name: str, stored: tuple[float, float] | None) -> tuple[float, float]:
    """The outer edge of the first cell, and the step. The stored ones are kept if they fit, being exact."""
    centres, steps = coordinate.values.astype(np.float64), np.arange(coordinate.size) + 0.5
    rounding = float(np.spacing(np.abs(coordinate.values).max())) if coordinate.dtype.kind == "f" else 0.0
    candidates = []
    if stored and stored[1]:
        edge, step = stored
        shifted = edge + step * np.round((centres[0] - edge) / step - 0.5)
        candidates += [(shifted, step, 1e-6), (centres[0] - step / 2, step, 1e-6)]
    if coordinate.size > 1:
        step = float(f"{(centres[-1] - centres[0]) / (coordinate.size - 1):.9g}")
        candidates.append((centres[0] - step / 2, step, 0.02))
    for edge, step, tolerance in candidates:
        if np.abs(edge + step * steps - centres).max() <= tolerance * abs(step) + rounding:
            return float(edge), step
    raise InputError(
        f"The {coordinate.name} coordinates of {name} do not give one cell size. "
        "Give two or more evenly spaced cell centres."
    )


def _crs(array: xr.DataArray) -> str | None:
    gdal = array.attrs.get("_CRS", {})  # as GDAL writes it to Zarr
    crs = array.rio.crs or parse_crs(gdal.get("wkt") or gdal.get("projjson") or gdal.get("url"))
    return crs.to_wkt() if crs else None


def _unloaded_version(array: xr.DataArray) -> str:
    source = str(array.encoding.get("source", ""))
    if not os.path.isfile(source):
        return tokenize(array.variable)
    choices = {str(key): str(value.values) for key, value in array.coords.items() if value.ndim == 0}
    return f"{os.path.realpath(source)} {file_version(source)[1]} {array.name} {choices}"


def zarr_header(path: str, wanted: str, band: int | str | None = None) -> Header:
    """The map that the path ends with or that `band` names; else the only one, or the one called `wanted`."""
    name = redact(path)
    store, variable = _store_and_variable(path)

    def open_store() -> xr.Dataset:
        # Without consolidated metadata a store has to be listed, which a web server cannot do.
        return xr.open_zarr(store, chunks=None, consolidated=is_web(store), decode_coords="all")

    try:
        dataset = reaching(path, open_store) if is_url(path) else open_store()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(name, f"xarray cannot open it: {redact(error)}") from None
    scalars = [key for key, value in dataset.items() if value.ndim == 0]
    dataset = dataset.set_coords(scalars)
    maps = sorted(str(key) for key, value in dataset.items() if value.ndim >= 2)
    if band is not None and not variable:
        variable = maps[band_number(name, maps, band) - 1]
    chosen = [key for key in maps if key == variable or (not variable and key.lower() == wanted)]
    if not chosen and (variable or len(maps) != 1):
        raise InputError(
            f"{name} holds the maps [{', '.join(maps)}], and none is called {variable or wanted}. "
            f"Name one, as in {redact(store)}/{maps[0] if maps else wanted}."
        )
    variable = (chosen or maps)[0]
    name = f"{redact(store)}/{variable}"
    return array_header(dataset[variable], name, _store_version(store, variable))


def _store_and_variable(path: str) -> tuple[str, str | None]:
    path = path.rstrip("/")
    if inside := re.fullmatch(r"(.*\.zarr)[/\\]([^/\\?]+)", path, re.IGNORECASE):
        return inside[1], inside[2]
    return path, None


def _store_version(store: str, variable: str) -> str:
    if is_web(store):
        return ""
    fs, path = file_system(store)
    fs.invalidate_cache()
    files = reaching(store, lambda: fs.find(f"{path}/{variable}", detail=True))
    return tokenize([version_of(files[name]) for name in sorted(files)])
