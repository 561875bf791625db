"""Layers in a Zarr store of format 2, which xarray, GDAL and QGIS all read.

A chunk of such a store is one compressed file, so workers write theirs with no lock and no shared state.
They call the codec themselves, because zarr's event loop and copies cost as much as the compression.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import dask.threaded
import numpy as np
import xarray as xr
from numcodecs import Blosc
from numpy.typing import DTypeLike
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError
from canopyslope.grid import DEFAULT_CHUNK_SIZE, Window, grid_coords
from canopyslope.io.storage.folder import Folder, plain_json
from canopyslope.io.storage.output import Output
from canopyslope.io.writers.gridded import gridded_layers

CODEC = Blosc(cname="lz4", clevel=5, shuffle=Blosc.SHUFFLE)
# A chunk's header tells readers which of the two it is.
_UNSHUFFLED = Blosc(cname="lz4", clevel=9, shuffle=Blosc.NOSHUFFLE)


def to_zarr(
    maps: xr.Dataset | xr.DataArray, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Computes the maps and writes them as a Zarr store, chunk by chunk.

    `path` may be an fsspec URL. The store appears there only when it is whole. With `overwrite`, an existing
    Zarr store is replaced; anything else at `path` is left alone.
    """
    write_zarr(maps, Output(path, None, overwrite, is_store=True))


def write_zarr(maps: xr.Dataset | xr.DataArray, output: Output) -> None:
    with output.writing() as drafts:
        write_maps(maps, drafts / output.name)


def write_maps(maps: xr.Dataset | xr.DataArray, folder: Folder) -> MapStore:
    """Writes all layers in one computation, so that the work they share is done once."""
    layers, geobox = gridded_layers(maps)
    chunks = [layer.data.chunksize for layer in layers.values() if layer.chunks]
    size = max(chunks[0]) if chunks and 256 <= max(chunks[0]) <= 4096 else DEFAULT_CHUNK_SIZE
    described = {name: (layer.dtype, layer.attrs) for name, layer in layers.items()}
    with Folder.holding(folder.url)[0].expecting_to_write():
        store = MapStore.create(
            folder, geobox, described, size, maps.attrs if isinstance(maps, xr.Dataset) else {}
        )

    arrays = [layer.chunk({"y": size, "x": size}).data for layer in layers.values()]
    writes = da.map_blocks(_write_chunks, *arrays, store=store, chunks=(1, 1), meta=np.empty((0, 0), bool))
    # Cells that are in this process already gain nothing from a trip to a cluster.
    writes.compute(scheduler=None if chunks else dask.threaded.get)
    if len(store.written(next(iter(layers)))) < writes.size:
        raise _unseen(folder)
    return store


def _write_chunks(*blocks: np.ndarray, store: MapStore, block_id: tuple[int, int]) -> np.ndarray:
    for name, cells in zip(store.dtypes, blocks, strict=True):
        store.write(name, store.chunk_window(*block_id), cells)
    return np.ones((1, 1), bool)


@dataclass(frozen=True)
class MapStore:
    """Layers on one grid. Chunks that were never written read as NaN, or as 0 in layers of integers."""

    folder: Folder
    shape: tuple[int, int]
    chunk_shape: tuple[int, int]
    dtypes: Mapping[str, np.dtype]
    #: Of the layers of integers that declare one.
    fill_values: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def create(
        cls,
        folder: Folder,
        geobox: GeoBox,
        layers: Mapping[str, tuple[DTypeLike, Mapping[str, Any]]],
        chunk_size: int,
        attrs: Mapping[str, Any] | None = None,
        sparse: bool = False,
    ) -> MapStore:
        """Writes the metadata and the coordinates, and keeps any chunks that are there.

        In a `sparse` store some chunks may never be written, so its integers need a fill value.
        """
        import zarr

        rows, cols = geobox.shape
        dtypes = {name: np.dtype(dtype).newbyteorder("<") for name, (dtype, _) in layers.items()}
        fills = {name: own["_FillValue"] for name, (_, own) in layers.items() if "_FillValue" in own}
        store = cls(folder, (rows, cols), (min(chunk_size, rows), min(chunk_size, cols)), dtypes, fills)

        files: dict[str, Any] = {}  # in memory first, so that each reaches the folder whole
        group = zarr.create_group(files, zarr_format=2, attributes=plain_json(attrs or {}))
        create = partial(group.create_array, compressors=CODEC, config={"write_empty_chunks": True})
        for axis, coord in grid_coords(geobox).items():
            described = plain_json({**coord.attrs, "_ARRAY_DIMENSIONS": coord.dims})
            fill = np.nan if coord.ndim else None
            create(str(axis), data=coord.values, chunks=coord.shape, fill_value=fill, attributes=described)
        # xarray makes a coordinate of the grid mapping only if "coordinates" names it; GDAL reads "_CRS".
        placed: dict[str, Any] = {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
        if geobox.crs is not None:
            placed["_CRS"] = {"wkt": geobox.crs.wkt}
        for name, (_, layer_attrs) in layers.items():
            # xarray masks a fill value and so turns integers into floats, so they have one only if need be.
            fill = np.nan if dtypes[name].kind == "f" else 0 if sparse else None
            layout: dict[str, Any] = {
                "shape": store.shape,
                "chunks": store.chunk_shape,
                "dtype": dtypes[name],
            }
            described = plain_json({**layer_attrs, **placed, "_ARRAY_DIMENSIONS": ["y", "x"]})
            create(name, **layout, fill_value=fill, attributes=described)
        zarr.consolidate_metadata(files, zarr_format=2)
        contents = {name: content.to_bytes() for name, content in files.items()}
        # Some releases of zarr list the arrays in another order in each process.
        contents[".zmetadata"] = json.dumps(json.loads(contents[".zmetadata"]), sort_keys=True).encode()
        for name, content in contents.items():
            folder.write(name, content)
        return store

    def write(self, name: str, window: Window, cells: np.ndarray) -> None:
        """Writes the one chunk that holds `window`, and is missing around it."""
        (height, width), dtype = self.chunk_shape, self.dtypes[name]
        row, col = window.top // height, window.left // width
        place = self.chunk_window(row, col)
        if window != window.clipped_to(place) or cells.shape != window.shape:
            raise ValueError(f"{cells.shape} cells at {window} are not within one chunk of {self.folder}")
        if cells.shape == self.chunk_shape:
            chunk = np.ascontiguousarray(cells, dtype)
        else:
            chunk = missing_cells(self.chunk_shape, dtype)
            chunk[window.relative_to(place).slices] = cells
        try:
            self.folder.write(f"{name}/{row}.{col}", _encoded(chunk), make_parents=False, bulk=True)
        except FileNotFoundError as error:
            raise _unseen(self.folder) from error

    def read(self, name: str, row: int, col: int) -> np.ndarray:
        """A chunk that was written, at its full size even on the grid's edge."""
        chunk = np.empty(self.chunk_shape, self.dtypes[name])
        CODEC.decode(self.folder.read(f"{name}/{row}.{col}"), chunk)
        return chunk

    def written(self, name: str) -> set[tuple[int, int]]:
        """The row and column of each chunk of the layer that was written."""
        keys = (key.partition(".") for key in (self.folder / name).names())
        return {(int(row), int(col)) for row, _, col in keys if row.isdigit() and col.isdigit()}

    def chunks_under(self, window: Window) -> list[tuple[int, int]]:
        return blocks_under(window, self.chunk_shape)

    def chunk_window(self, row: int, col: int) -> Window:
        (height, width), (rows, cols) = self.chunk_shape, self.shape
        return Window(row * height, min((row + 1) * height, rows), col * width, min((col + 1) * width, cols))


def _encoded(chunk: np.ndarray) -> bytes:
    """Layers that are painted crown by crown repeat whole values. Unshuffled, they take half the room and less time."""
    sample = chunk[::32]
    repeats = np.count_nonzero(sample[:, 1:] == sample[:, :-1])
    return (_UNSHUFFLED if 2 * repeats > sample.size else CODEC).encode(chunk)


def blocks_under(window: Window, shape: tuple[int, int]) -> list[tuple[int, int]]:
    """The row and column of each block of that shape which the window touches."""
    rows, cols = (
        range(a // size, -(-b // size)) for (a, b), size in zip((window[:2], window[2:]), shape, strict=True)
    )
    return list(product(rows, cols))


def _unseen(folder: Folder) -> InputError:
    return InputError(
        f"A worker cannot see {folder}. Workers write for themselves, so give an output path on a disk that "
        "they all share, or on object storage."
    )


def missing_cells(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)


def open_maps(folder: Folder) -> xr.Dataset:
    """The layers of a store, lazily, with the `.rio` accessor ready."""
    import rioxarray  # noqa: F401

    store: Any = folder.url
    if not folder.is_local:
        from canopyslope.io.storage.remote import RetryingStore

        store = RetryingStore.from_url(folder.url, read_only=True)
    maps = xr.open_zarr(store, consolidated=True, zarr_format=2, mask_and_scale=False).set_coords(
        "spatial_ref"
    )
    for variable in maps.variables.values():
        # Ids stay integers, and nothing is left that NetCDF cannot hold.
        variable.attrs = {
            key: value for key, value in variable.attrs.items() if key not in ("_FillValue", "_CRS")
        }
        variable.encoding = {key: value for key, value in variable.encoding.items() if "chunks" in key}
    return maps
