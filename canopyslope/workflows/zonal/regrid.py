"""The area-weighted mean of layers in the cells of any other grid, chunk by chunk."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import Any, overload

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError
from canopyslope.grid import Window, geobox_of
from canopyslope.io.rasters.files.arrays import map_dims
from canopyslope.io.rasters.maps import open_grid, open_map
from canopyslope.methods.cells.overlay import cell_integrals
from canopyslope.results.blocks import Chunks
from canopyslope.results.folder import RunFolder
from canopyslope.workflows.zonal.other_grid import Overlay, Place, on_grid


@overload
def regrid(layer: xr.Dataset, like: Any) -> xr.Dataset: ...
@overload
def regrid(layer: Any, like: Any) -> xr.DataArray: ...
def regrid(layer: Any, like: Any) -> xr.DataArray | xr.Dataset:
    """The area-weighted mean of `layer` in each cell of the grid of `like`, lazily. A Dataset gives a Dataset.

    Each is a raster as `open_survey` takes it, a DataArray or a Dataset. They may differ in CRS, cell size and
    rotation. Missing cells take no part, and a cell without any valid area is NaN.
    """
    target, sources = open_grid(like, "--like"), {"layer": layer}
    if isinstance(layer, xr.Dataset):
        dims = set(map_dims(layer, "The Dataset of --layer"))
        sources = {str(name): array for name, array in layer.items() if dims <= set(array.dims)}
    layers = {name: open_layer(source, "--layer") for name, source in sources.items()}
    attrs = {
        name: {key: array.attrs[key] for key in ("units", "long_name") if key in array.attrs}
        for name, array in layers.items()
    }
    means = on_grid({name: (area_mean(layers[name], target), attrs[name]) for name in layers}, target, like)
    if isinstance(layer, xr.Dataset):
        return means
    mean = means["layer"].rename(layers["layer"].name)
    return mean.rio.set_spatial_dims(str(mean.dims[1]), str(mean.dims[0]))


def open_layer(source: Any, option: str) -> xr.DataArray:
    """A run's own layer knows where it is empty, unless it has been changed since."""
    layer = open_map(source, option, band_option=None)
    name, folder = getattr(source, "encoding", {}).get("run", (None, None))
    if name is not None and name == getattr(source.data, "name", None):
        run = RunFolder.open(folder)
        top, bottom, left, right = np.array(Chunks.of(run).occupied(run)).T
        layer.encoding["has_data"] = lambda box: np.any(
            (top < box.bottom) & (bottom > box.top) & (left < box.right) & (right > box.left)
        )
    return layer


def area_mean(layer: xr.DataArray, target: GeoBox) -> da.Array:
    """Lazy float32 means of the valid cells of a layer from `open_map`, NaN where there is none."""
    cells, overlay = layer.data if layer.chunks else layer.chunk().data, Overlay.of(geobox_of(layer), target)
    rows, cols = (np.cumsum((0, *sizes)).tolist() for sizes in cells.chunks)
    has_data, parts = layer.encoding.get("has_data", lambda _: True), defaultdict(list)

    def window(blocks: Window) -> Window:
        return Window(rows[blocks.top], rows[blocks.bottom], cols[blocks.left], cols[blocks.right])

    blocks = Window(0, len(rows) - 1, 0, len(cols) - 1)
    for block in blocks.occupied(1, lambda blocks: has_data(window(blocks))):
        for place, under in overlay.under(window(block)).items():
            parts[place].append(
                (partial(_sums, overlay, window(block), under), (cells.name, block.top, block.left))
            )
    if not parts:
        raise InputError("The layer and the grid do not overlap. Check that each has the right CRS.")
    return overlay.lazy(f"regrid-{tokenize(cells, overlay)}", parts, partial(_mean, overlay), 1, [cells])[0]


def _sums(overlay: Overlay, block: Window, under: Window, values: np.ndarray) -> tuple[Window, np.ndarray]:
    if np.isnan(values).all():
        return under, np.zeros((2, *under.shape))
    corners = np.meshgrid(np.arange(under.left, under.right + 1.0), np.arange(under.top, under.bottom + 1.0))
    # Edges that the two grids share must not leave slivers of rounding error.
    cols, rows = (
        np.where(np.abs(places - np.rint(places)) < 1e-6, np.rint(places), places) - start
        for places, start in zip(overlay.to_ours(*corners), (block.left, block.top), strict=True)
    )
    return under, cell_integrals(np.ascontiguousarray(values, np.float32), cols, rows)


def _mean(overlay: Overlay, place: Place, parts: list[tuple[Window, np.ndarray]]) -> np.ndarray:
    chunk = overlay.chunk(place)
    sums = np.zeros((2, *chunk.shape))
    for under, part in parts:
        sums[:, *under.relative_to(chunk).slices] += part
    return (sums[:1] / np.where(sums[1:] > 0, sums[1:], np.nan)).astype(np.float32)
