"""The area-weighted mean of a layer in the cells of any other grid, chunk by chunk."""

from __future__ import annotations

import os
from collections import defaultdict
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import dask.array as da
import numpy as np
import odc.geo.xr  # noqa: F401 (gives arrays their `.odc`)
import pyproj
import rioxarray
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from odc.geo.geobox import GeoBox
from rasterio.errors import RasterioError

from canopyslope.errors import InputError, log, redact
from canopyslope.grid import DEFAULT_CHUNK_SIZE, Window, chunk_edges
from canopyslope.methods.cells.overlay import cell_integrals

_SIZE = DEFAULT_CHUNK_SIZE


def regrid(layer: Any, like: Any) -> xr.DataArray:
    """The area-weighted mean of `layer` in each cell of the grid of `like`, as a lazy DataArray.

    Each is a raster's path or URL, or a DataArray; `like` may also be a Dataset. They may differ in CRS, cell
    size and rotation. Missing cells take no part, and a cell without any valid area is NaN.
    """
    layer, like = one_band(layer, "The layer"), open_grid(like)
    source, target = geobox_of(layer), geobox_of(like)
    if (source.crs is None) != (target.crs is None):
        log.warning("Only one of the layer and the grid has a CRS, so both are taken to be in that one.")
    dims = like.odc.spatial_dims
    coords = {
        name: coord for name, coord in like.coords.items() if coord.dims and set(coord.dims) <= set(dims)
    }
    attrs = {key: layer.attrs[key] for key in ("units", "long_name") if key in layer.attrs}
    mean = xr.DataArray(area_mean(layer.data, source, target), coords, dims, layer.name, attrs)
    mean = mean.rio.set_spatial_dims(dims[1], dims[0])
    if target.crs is not None:
        mean.rio.write_crs(target.crs.wkt, inplace=True)
    return mean.rio.write_transform(target.transform, inplace=True)


def area_mean(cells: Any, source: GeoBox, target: GeoBox) -> da.Array:
    """Lazy float32 means of the valid cells of a NumPy or Dask array, NaN where there is none.

    Each chunk is reduced to sums on the target's cells by itself, so memory stays that of a few chunks,
    even where one target cell spans many chunks.
    """
    cells = cells if isinstance(cells, da.Array) else da.from_array(cells, _SIZE)
    name = f"regrid-{tokenize(cells, source, target)}"
    graph: dict[Any, Any] = {}
    parts = defaultdict(list)
    spans = [list(pairwise(np.cumsum((0, *sizes)).tolist())) for sizes in cells.chunks]
    for (i, rows), (j, cols) in product(*map(enumerate, spans)):
        block = source[slice(*rows), slice(*cols)]
        for chunk, window in _touched(block, target):
            key = (f"sums-{name}", i, j, *chunk)
            graph[key] = (_sums, (cells.name, i, j), block, target[window.slices])
            parts[chunk].append((key, window.top % _SIZE, window.left % _SIZE))
    if not parts:
        raise InputError("The layer and the grid do not overlap. Check that each has the right CRS.")
    chunks = tuple(tuple(np.diff(chunk_edges(0, size, _SIZE)).tolist()) for size in target.shape)
    for (i, high), (j, wide) in product(*map(enumerate, chunks)):
        graph[name, i, j] = (_mean, high, wide, [list(part) for part in parts[i, j]])
    return da.Array(HighLevelGraph.from_collections(name, graph, [cells]), name, chunks, np.float32)


def _touched(block: GeoBox, target: GeoBox) -> list[tuple[tuple[int, int], Window]]:
    """The target's cells under a block, cut at the edges of the target's chunks."""
    mesh = np.meshgrid(np.linspace(0, block.width, 9), np.linspace(0, block.height, 9))
    cols, rows = _carry(mesh[0], mesh[1], block, target)
    if not (placed := np.isfinite(cols + rows)).any():
        return []
    pieces = []
    for places, size in ((rows[placed], target.height), (cols[placed], target.width)):
        # One cell more on each side, since the block's edges may be curved there.
        start, stop = max(int(np.floor(places.min())) - 1, 0), min(int(np.ceil(places.max())) + 1, size)
        inner = range((start // _SIZE + 1) * _SIZE, stop, _SIZE)
        pieces.append(list(pairwise([start, *inner, stop])) if start < stop else [])
    return [((r[0] // _SIZE, c[0] // _SIZE), Window(*r, *c)) for r, c in product(*pieces)]


def _carry(cols: np.ndarray, rows: np.ndarray, origin: GeoBox, to: GeoBox) -> tuple[np.ndarray, np.ndarray]:
    """Places counted in the cells of one grid, in those of another."""
    a, b = origin.transform, ~to.transform
    x, y = a.a * cols + a.b * rows + a.c, a.d * cols + a.e * rows + a.f
    if origin.crs is not None and to.crs is not None and origin.crs != to.crs:
        x, y = _transformer(origin.crs.wkt, to.crs.wkt).transform(x, y)
    with np.errstate(invalid="ignore"):  # places outside a projection are infinite
        return b.a * x + b.b * y + b.c, b.d * x + b.e * y + b.f


@lru_cache(maxsize=8)
def _transformer(origin: str, to: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(origin, to, always_xy=True)


def _sums(values: np.ndarray, block: GeoBox, target: GeoBox) -> np.ndarray:
    mesh = np.meshgrid(np.arange(target.width + 1.0), np.arange(target.height + 1.0))
    # Edges that the two grids share must not leave slivers of rounding error.
    cols, rows = (
        np.where(np.abs(places - np.rint(places)) < 1e-6, np.rint(places), places)
        for places in _carry(mesh[0], mesh[1], target, block)
    )
    return cell_integrals(np.ascontiguousarray(values, np.float32), cols, rows)


def _mean(high: int, wide: int, parts: list[list[Any]]) -> np.ndarray:
    sums = np.zeros((2, high, wide))
    for part, top, left in parts:
        sums[:, top : top + part.shape[1], left : left + part.shape[2]] += part
    return np.divide(sums[0], sums[1], out=np.full((high, wide), np.nan), where=sums[1] > 0).astype(
        np.float32
    )


def open_grid(raster: Any) -> Any:
    if isinstance(raster, xr.DataArray | xr.Dataset):
        return raster
    if not isinstance(raster, str | os.PathLike):
        raise InputError(
            f"A {type(raster).__name__} has no place on the map. Give a raster file or a DataArray."
        )
    try:
        chunks = {"band": 1, "y": DEFAULT_CHUNK_SIZE, "x": DEFAULT_CHUNK_SIZE}
        return rioxarray.open_rasterio(os.path.expanduser(raster), mask_and_scale=True, chunks=chunks)
    except RasterioError as error:
        raise InputError(f"{redact(raster)} was not found, or is no raster. Check its path.") from error


def one_band(raster: Any, what: str) -> xr.DataArray:
    """The raster as (y, x), with NaN where it is missing."""
    array = open_grid(raster)
    if isinstance(array, xr.DataArray):
        geobox_of(array)
        dims = array.odc.spatial_dims
        others = [dim for dim in array.dims if dim not in dims]
        if all(array.sizes[dim] == 1 for dim in others):
            nodata, array = array.rio.nodata, array.squeeze(others, drop=True).transpose(*dims)
            if nodata is None or np.isnan(nodata):
                return array
            cells = array.data if array.chunks else array.chunk(DEFAULT_CHUNK_SIZE).data
            return array.copy(data=np.where(cells == nodata, np.float32(np.nan), cells))
    name = what if array is raster else redact(raster)
    raise InputError(f"{name} has several bands or layers. Pick one, and give it as a DataArray.")


def geobox_of(raster: Any) -> GeoBox:
    geobox = raster.odc.geobox
    if not isinstance(geobox, GeoBox):
        raise InputError(
            "An array without x and y coordinates has no place on the map. Open it with rioxarray."
        )
    return geobox
