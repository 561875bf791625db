"""Any regular xarray raster, made fit to be written."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError
from canopyslope.io.rasters.maps import open_grid

_GRID_ATTRS = {"grid_mapping", "coordinates", "_CRS"}
_NODATA_ATTRS = ("_FillValue", "missing_value", "fill_value", "nodata")  # as rioxarray reads them
_LAYER_NAME = re.compile(r"(?!\.|(x|y|spatial_ref)$)[^/\\]+")


def gridded_layers(maps: xr.Dataset | xr.DataArray) -> tuple[dict[str, xr.Variable], GeoBox]:  # type: ignore[type-arg, unused-ignore]
    """The layers as numbers on (y, x), with NaN for missing floats, and their grid. Computes nothing."""
    import rioxarray  # noqa: F401

    if isinstance(maps, xr.DataArray):
        maps = maps.to_dataset(name="layer" if maps.name is None else maps.name)
    if not isinstance(maps, xr.Dataset):
        raise InputError(f"Cannot write a {type(maps).__name__} as a map. Give a DataArray or a Dataset.")
    layers = {str(name): _layer(str(name), layer) for name, layer in maps.items() if layer.ndim}
    if not layers:
        raise InputError("There is no layer to write. Give variables with the dimensions y and x.")

    mapping = maps.variables.get(maps.rio.grid_mapping)
    stated = [float(number) for number in getattr(mapping, "attrs", {}).get("GeoTransform", "").split()]
    if any(stated[2::2]):  # rotated
        return layers, open_grid(maps, "the maps")
    if not {"x", "y"} <= set(maps.coords):
        raise InputError("The maps have no x and y coordinates. Assign those of the cells' centres.")
    left, width, _, top, _, height = stated or [np.nan] * 6
    left, width = _axis("x", maps.x.values, left, width)
    top, height = _axis("y", maps.y.values, top, height)
    shape, crs = (maps.sizes["y"], maps.sizes["x"]), maps.rio.crs
    wkt = crs.to_wkt(version="WKT2_2019") if crs else None  # the older version cannot hold every CRS
    return layers, GeoBox(shape, Affine(width, 0, left, 0, height, top), wkt)


def _layer(name: str, layer: xr.DataArray) -> xr.Variable:  # type: ignore[type-arg, unused-ignore]
    if not _LAYER_NAME.fullmatch(name):
        raise InputError(f"A layer cannot be called '{name}'. Rename it.")
    cells = layer.variable.squeeze(
        [dim for dim in layer.dims if dim not in ("y", "x") and layer.sizes[dim] == 1]
    )
    if set(cells.dims) != {"y", "x"} or not cells.size:
        raise InputError(f"Layer '{name}' has the sizes {dict(layer.sizes)}. Give cells on y and x alone.")
    if cells.dtype.kind not in "biuf":
        raise InputError(f"Layer '{name}' holds {cells.dtype}. Give real numbers or booleans.")
    attrs = {key: value for key, value in layer.attrs.items() if key not in _GRID_ATTRS}
    declared = [n for key in _NODATA_ATTRS for n in _numbers(attrs.pop(key, None))]
    if cells.dtype.kind == "b":
        cells = cells.astype(np.uint8)
    elif cells.dtype.kind == "f":
        for nodata in declared:
            cells = cells if np.isnan(nodata) else cells.where(cells != cells.dtype.type(nodata))
        cells = cells.astype(np.promote_types(cells.dtype, np.float32), copy=False)
    else:
        # A cast to integers may have left a value behind that they cannot hold.
        limits, declared = np.iinfo(cells.dtype), declared + _numbers(layer.encoding.get("_FillValue"))
        if held := [n for n in declared if limits.min <= n <= limits.max and n == int(n)]:
            attrs["_FillValue"] = int(held[0])
    cells = cells.transpose("y", "x").copy(deep=False)
    cells.attrs = attrs
    return cells


def _numbers(attribute: object) -> list[float]:
    return [item for item in np.ravel(np.asarray(attribute)).tolist() if isinstance(item, int | float)]


def _axis(name: str, centres: np.ndarray, edge: float, step: float) -> tuple[float, float]:
    """The first edge and the step. The stated ones are exact, but go stale when a raster is sliced."""
    places = np.arange(len(centres)) + 0.5
    rounding = 2 * float(np.spacing(np.abs(centres).max()))

    def fits(edge: float, step: float, share: float) -> bool:
        return bool(np.abs(edge + step * places - centres).max() <= rounding + share * abs(step))

    if fits(edge, step, 1e-6):
        return edge, step
    first = float(centres[0])
    if len(centres) > 1 and not fits(first - step / 2, step, 1e-6):
        step = (float(centres[-1]) - first) / (len(centres) - 1)
    if not step or not fits(first - step / 2, step, 0.01):
        raise InputError(f"The {name} coordinates give no regular cell size. Put the maps on a regular grid.")
    return first - step / 2, step
