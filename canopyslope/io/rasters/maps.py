"""A user's raster that is no survey, such as a biomass map, on its own grid."""

from __future__ import annotations

import re
from dataclasses import replace
from statistics import mode
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

from canopyslope.errors import InputError, log
from canopyslope.grid import DEFAULT_CHUNK_SIZE, chunk_edges
from canopyslope.io.rasters import grids
from canopyslope.io.rasters.delivery import Delivery, read_headers
from canopyslope.io.rasters.files.arrays import map_dims
from canopyslope.io.rasters.files.headers import Header, band_number, describe_bands
from canopyslope.io.rasters.files.tile import Coding, Tile
from canopyslope.io.rasters.grids import Grid
from canopyslope.io.rasters.units import unit_name, vertical_unit

_GDAL_VARIABLE = re.compile(r'(?i)(?:NETCDF|HDF5):"?(.+?)"?:([^:]+)')


def open_map(
    source: Any,
    option: str,
    *,
    band: int | str | None = None,
    band_option: str | None = "--band",
    heights: bool = False,
) -> xr.DataArray:
    """One band of any raster as a lazy float32 array, with scale and offset applied and NaN where missing.

    Files come north up unless they are rotated; a DataArray keeps its coordinates. `option` and `band_option` are
    for the messages. `heights` are converted to metres from the unit that the raster declares.

    The encoding holds its entry for the inputs (`input`), its files (`paths`), and `has_data` for a window of it.
    """
    if isinstance(source, xr.DataArray | xr.Dataset):
        source, band = _one_band(source, option, band, band_option), None
    headers = _headers(source, option, band)
    for header in headers:
        if header.bands:
            raise _several_bands(header.name, header.bands, band_option)
    units = [_metres(header) if heights else 1.0 for header in headers]
    for unit in sorted(set(units) - {1.0}):
        log.info("Heights of %s are converted to metres from %s.", option, unit_name(unit))
    codings = [header.coding(unit, None) for header, unit in zip(headers, units, strict=True)]
    delivery = Delivery(option, source, headers, codings)
    grid = _grid_around(delivery)
    raster = delivery.raster_on(grid)
    cells = raster.read(*(chunk_edges(0, side, DEFAULT_CHUNK_SIZE) for side in grid.shape))
    attrs, has_data = {**headers[0].labels, **({"units": "m"} if heights else {})}, raster.has_data
    if isinstance(source, xr.DataArray):
        steps = [-1 if flipped else 1 for flipped in headers[0].flipped]
        array = xr.DataArray(cells[:: steps[0], :: steps[1]], source.coords, source.dims, source.name, attrs)
        has_data = _everywhere
    else:
        array = xr.DataArray(cells, xr_coords(grid.geobox, dims=("y", "x")), ("y", "x"), attrs=attrs)
    array.rio.set_spatial_dims(str(array.dims[1]), str(array.dims[0]), inplace=True)
    if grid.crs is not None:
        array.rio.write_crs(grid.crs, inplace=True)
    array.rio.write_transform(
        _as_stored(grid, headers, isinstance(source, xr.DataArray)).transform, inplace=True
    )
    paths = [header.address for header in headers if isinstance(header.cells, Tile)]
    array.encoding |= {"input": delivery.description(), "paths": paths, "has_data": has_data}
    return array


def open_grid(source: Any, option: str) -> GeoBox:
    """The grid of any raster as it is stored, from its header alone. Tiles give the grid around them all."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        source = _one_band(source, option, 1, None)
    headers = _headers(source, option, 1)
    delivery = Delivery(option, source, headers, [Coding()] * len(headers))
    return _as_stored(_grid_around(delivery), headers, len(headers) == 1)


def _everywhere(window: Any) -> bool:
    return True


def _headers(source: Any, option: str, band: int | str | None) -> list[Header]:
    """Tiles without a CRS take that of the others."""
    if isinstance(source, str) and (variable := _GDAL_VARIABLE.fullmatch(source)):
        source, band = variable.groups()
    headers = read_headers(source, option, photo=None, band=band)
    usual = mode([header.crs for header in headers if header.crs] or [None])
    return [replace(header, crs=header.crs or usual) for header in headers]


def _metres(header: Header) -> float:
    return header.band_unit or vertical_unit(grids.parsed(header.crs) if header.crs else None) or 1.0


def _grid_around(delivery: Delivery) -> Grid:
    """The grid of most cells, extended over any tiles that do not line up with it."""
    main, *others = [group.grid for group in delivery.aligned_tiles]
    if not others:
        return main
    if grids.is_rotated(main):
        return grids.choose_grid(delivery.aligned_tiles, None)
    return main.part(
        grids.covering(main.transform, grids.envelope(grids.footprints([main, *others], main.crs)))
    )


def _as_stored(grid: Grid, headers: list[Header], unflip: bool) -> GeoBox:
    geobox, (rows, cols) = grid.geobox, headers[0].flipped if unflip else (False, False)
    geobox = geobox.flipy() if rows else geobox
    return geobox.flipx() if cols else geobox


def _one_band(
    raster: xr.DataArray | xr.Dataset, option: str, band: int | str | None, band_option: str | None
) -> xr.DataArray:
    """The chosen variable of a Dataset, or band of a DataArray, with the dimensions (y, x)."""
    name = f"The {type(raster).__name__} of {option}"
    dims = map_dims(raster, name)
    if isinstance(raster, xr.Dataset):
        layers = [layer for layer in raster.values() if set(dims) <= set(layer.dims)]
        if not layers:  # coordinates alone are a grid
            layers = [xr.broadcast(raster[dims[0]], raster[dims[1]])[0].chunk()]
        titles = [str(layer.name) for layer in layers]
    else:
        dim = next((dim for dim in raster.dims if dim not in dims and raster.sizes[dim] > 1), None)
        layers = [raster] if dim is None else [raster.isel({dim: n}) for n in range(raster.sizes[dim])]
        titles = np.ravel(raster.attrs.get("long_name", raster.name or "")).astype(str).tolist()
        if len(titles) != len(layers):
            titles = [value if isinstance(value, str) else "" for value in raster[dim].values.tolist()]
    if band is None and len(layers) > 1:
        raise _several_bands(name, titles, band_option)
    number = band_number(name, titles, band)
    layer = layers[number - 1]
    if set(layer.dims) != set(dims):
        if any(size > 1 for dim, size in layer.sizes.items() if dim not in dims):
            return _one_band(layer, option, 1 if band_option is None else None, None)
        layer = layer.squeeze([dim for dim in layer.dims if dim not in dims], drop=True)
    if len(layers) > 1 and not isinstance(layer.attrs.get("long_name", ""), str):
        layer = layer.assign_attrs(long_name=titles[number - 1])
    return layer.transpose(*dims)


def _several_bands(name: str, bands: Any, band_option: str | None) -> InputError:
    remedy = f"Choose one with {band_option}" if band_option else "Pick one, and give it as a DataArray"
    return InputError(f"{name} has several bands: {describe_bands(bands)}. {remedy}.")
