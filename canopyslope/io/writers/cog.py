"""Layers of a Zarr store as a cloud-optimised GeoTIFF. Workers compress the tiles, and one copies them.

GDAL's COG driver does not serve: it compresses in one process, and reads the whole map again for the overviews.
"""

from __future__ import annotations

import operator
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import accumulate, islice, product
from typing import Any, NamedTuple

import dask
import dask.threaded
import numpy as np
import xarray as xr

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.output import Output
from canopyslope.io.writers.geotags import describe
from canopyslope.io.writers.tiff import TILE, Key, compress, level_shapes, save_pyramid
from canopyslope.io.writers.zarr_store import CODEC, MapStore, blocks_under, missing_cells, write_maps

_BRANCH_LEVELS = 3  # so one job compresses 8 × 8 tiles and their overviews
_REMOTE_THREADS = 4  # of the one job that makes a COG from object storage
_DIRECTIONS = {"aspect"}  # the mean of 359° and 1° is not 180°
_OUR_NODATA = {"crown_id": 0, "spike": 255, "top_dsm": 255, "top_chm": 255}


def to_cog(
    layer: xr.DataArray | xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Computes a layer and writes it as a cloud-optimised GeoTIFF. A Dataset gives one band per variable.

    Integers keep the nodata value that they declare; bands that differ in theirs become floats with NaN. A CRS that
    a GeoTIFF cannot hold goes in a `.aux.xml` beside the file, where GDAL and QGIS find it.

    `path` may be an fsspec URL. The file appears there only when it is whole. Until then its chunks wait in a
    hidden Zarr store beside it, which lets any number of workers write at once.
    """
    write_cog(layer, Output(path, None, overwrite))


def write_cog(maps: xr.DataArray | xr.Dataset, output: Output) -> None:
    with output.writing() as drafts, drafts.scratch("chunks") as scratch:
        store = write_maps(maps, scratch / "maps.zarr")
        # Cells that are in this process already gain nothing from a trip to a cluster.
        scheduler = None if dask.is_dask_collection(maps) else dask.threaded.get
        write_cogs(
            [Cog(store, list(store.dtypes), scratch / "tiles", drafts, output.name)], on_dask(scheduler)
        )


def on_dask(scheduler: Any) -> Callable[[str, list[partial[Any]]], list[Any]]:
    """Stages for `write_cogs` without progress, on that scheduler or else on the current one."""
    return lambda _, jobs: list(
        dask.compute(*(dask.delayed(job, pure=False)() for job in jobs), scheduler=scheduler)
    )


def store_to_cog(store: MapStore, name: str | Sequence[str], folder: Folder, filename: str) -> None:
    """Writes one layer, or several as bands, by this thread alone."""
    with folder.scratch(f"{filename}.tiles") as scratch:
        cog = Cog(store, [name] if isinstance(name, str) else list(name), scratch, folder, filename)
        cog.finish([job() for job in cog.jobs()])


def write_cogs(cogs: Sequence[Cog], run: Callable[[str, list[partial[Any]]], list[Any]]) -> None:
    """`run` gives the results of a stage of jobs, in their order."""
    jobs = [cog.jobs() for cog in cogs]
    branches = iter(run("Compressing", [job for own in jobs for job in own]) if any(jobs) else [])
    copying = [
        partial(cog.finish, list(islice(branches, len(own)))) for cog, own in zip(cogs, jobs, strict=True)
    ]
    run("Writing", copying)


class Branch(NamedTuple):
    """One tile of an overview with all the finer ones under it, compressed end to end in a file of that name."""

    name: str
    root: Key
    sizes: dict[Key, int]


@dataclass(frozen=True)
class Cog:
    """Layers of a store on their way into a COG. Chunks that were never written cost nothing."""

    store: MapStore
    names: list[str]
    #: Where the compressed tiles wait. All workers must see it.
    scratch: Folder
    folder: Folder
    filename: str

    def jobs(self) -> list[partial[Branch]]:
        """Each compresses one branch. In object storage there are none, or every tile would be fetched twice."""
        if not self.store.folder.is_local:
            return []
        level, store = min(len(level_shapes(self.store.shape)) - 1, _BRANCH_LEVELS), self.store
        written: dict[tuple[int, int], set[tuple[str, int, int]]] = defaultdict(set)
        for name in self.names:
            for chunk in store.written(name):
                for root in blocks_under(store.chunk_window(*chunk), (TILE << level, TILE << level)):
                    written[root].add((name, *chunk))
        return [partial(self._compress_branch, (level, *root), written[root]) for root in sorted(written)]

    def finish(self, branches: Sequence[Branch]) -> None:
        """Makes the few overviews above the branches, and copies all tiles into place."""
        if not self.store.folder.is_local:
            self._finish_from_a_copy()
            return
        roots = {branch.root: branch.name for branch in branches}
        top = len(level_shapes(self.store.shape)) - 1, 0, 0
        if roots and top not in roots:

            def read(key: Key) -> np.ndarray:
                return CODEC.decode(self.scratch.read(f"{roots[key]}.root"), np.empty_like(self._blank))

            branches = [*branches, self._compress(top, set(roots), read, with_leaves=False)]
        dtype, nodata = self._coding
        metadata = self.store.folder.read_json(".zmetadata")["metadata"]
        bands = {name: metadata[f"{name}/.zattrs"] for name in self.names}
        description, side_file = describe(metadata["spatial_ref/.zattrs"], bands, dtype, nodata)
        if side_file:
            self.folder.write(f"{self.filename}.aux.xml", side_file)
        tiles: dict[Any, Any] = {}
        for name, _, sizes in branches:
            starts = accumulate(sizes.values(), initial=0)
            tiles |= {
                key: (name, start, size) for (key, size), start in zip(sizes.items(), starts, strict=False)
            }
        filler = None if dtype.kind == "f" or not nodata else compress(self._blank)
        with self.folder.publish(self.filename) as path:
            save_pyramid(path, self.store.shape, description, tiles, self.scratch.read, filler)

    def _finish_from_a_copy(self) -> None:
        """Fetches each chunk once, to this worker's disk."""
        store = self.store
        chunks = [f"{name}/{row}.{col}" for name in self.names for row, col in store.written(name)]
        with tempfile.TemporaryDirectory(prefix="canopyslope-") as path:
            local = Folder(path)
            cog = replace(self, store=replace(store, folder=local / "maps"), scratch=local / "tiles")

            def fetch(name: str) -> None:
                cog.store.folder.write(name, store.folder.read(name))

            with ThreadPoolExecutor(_REMOTE_THREADS) as pool:
                list(pool.map(fetch, [".zmetadata", *chunks]))
                branches = list(pool.map(operator.call, cog.jobs()))
            for name in self.names:
                cog.store.folder.remove(name)
            cog.finish(branches)

    @property
    def _coding(self) -> tuple[np.dtype, float | None]:
        """The type and the nodata value, of which a TIFF has one for all bands."""
        dtype, declared = (
            np.result_type(*(self.store.dtypes[name] for name in self.names)),
            self.store.fill_values,
        )
        wanted = {declared.get(name, _OUR_NODATA.get(name)) for name in self.names}
        if dtype.kind == "f" or (len(wanted) > 1 and set(declared) & set(self.names)):
            return np.promote_types(dtype, np.float32), np.nan
        return dtype, wanted.pop() if len(wanted) == 1 else None

    @property
    def _blank(self) -> np.ndarray:
        return missing_cells((TILE, TILE, len(self.names)), self._coding[0])

    def _compress_branch(self, root: Key, written: set[tuple[str, int, int]]) -> Branch:
        under = (blocks_under(self.store.chunk_window(*chunk), (TILE, TILE)) for _, *chunk in written)
        leaves = {(0, *tile) for tiles in under for tile in tiles}
        return self._compress(root, leaves, _tile_reader(self.store, self.names, written, self._blank), True)

    def _compress(
        self, root: Key, leaves: set[Key], read: Callable[[Key], np.ndarray], with_leaves: bool
    ) -> Branch:
        averaged = [self.store.dtypes[name].kind == "f" and name not in _DIRECTIONS for name in self.names]
        occupied = {
            (up, row >> up - low, col >> up - low) for low, row, col in leaves for up in range(low, root[0])
        }
        compressed: dict[Key, bytes] = {}

        def build(key: Key) -> np.ndarray:
            """Depth first, so that only one tile of each level is in memory."""
            (level, row, col), tile = key, read(key) if key in leaves else self._blank
            for down, right in () if key in leaves else product((0, 1), repeat=2):
                if (finer := (level - 1, 2 * row + down, 2 * col + right)) in occupied:
                    quarter = tile[down * TILE // 2 :, right * TILE // 2 :][: TILE // 2, : TILE // 2]
                    _halve(build(finer), averaged, quarter)
            if with_leaves or key not in leaves:
                compressed[key] = compress(tile)
            return tile

        name, tile = "_".join(map(str, root)), build(root)
        # It refers to itself, and would hold all these tiles until the next garbage collection.
        build = None  # type: ignore[assignment]
        if root[0] < len(level_shapes(self.store.shape)) - 1:
            self.scratch.write(f"{name}.root", CODEC.encode(tile))
        self.scratch.write(name, b"".join(compressed.values()))
        return Branch(name, root, {key: len(content) for key, content in compressed.items()})


def _tile_reader(
    store: MapStore, names: list[str], written: set[tuple[str, int, int]], blank: np.ndarray
) -> Callable[[Key], np.ndarray]:
    height, width = store.chunk_shape

    @lru_cache(4 * len(names))
    def read_chunk(name: str, row: int, col: int) -> np.ndarray:
        cells = store.read(name, row, col)
        if cells.dtype.kind == "f" or blank.dtype.kind != "f":
            return cells
        valid = cells != store.fill_values[name] if name in store.fill_values else np.True_
        if (valid & ((cells > 2**53) | (cells < -(2**53)))).any():
            raise InputError(f"Layer '{name}' has integers too long for a band of floats. Write it alone.")
        return np.where(valid, cells.astype(blank.dtype), np.nan)

    def read_tile(key: Key) -> np.ndarray:
        tile, top, left = blank.copy(), key[1] * TILE, key[2] * TILE
        for chunk in store.chunks_under(Window(top, top + TILE, left, left + TILE)):
            down, right = chunk[0] * height - top, chunk[1] * width - left
            for band, name in enumerate(names):
                if (name, *chunk) in written:
                    cells = read_chunk(name, *chunk)[
                        max(-down, 0) : TILE - down, max(-right, 0) : TILE - right
                    ]
                    tile[max(down, 0) :, max(right, 0) :, band][: cells.shape[0], : cells.shape[1]] = cells
        return tile

    return read_tile


def _halve(tile: np.ndarray, averaged: list[bool], out: np.ndarray) -> None:
    """Each block of 2 × 2 cells as the mean of those that are not missing, or as its first."""
    for band, average in enumerate(averaged):
        cells = tile[..., band]
        if not average:
            out[..., band] = cells[::2, ::2]
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            mean = _block_sums(cells) / 4
            if np.isnan(mean).any():
                valid = ~np.isnan(cells)
                mean = _block_sums(np.where(valid, cells, 0)) / _block_sums(valid.view(np.uint8))
        out[..., band] = mean


def _block_sums(cells: np.ndarray) -> np.ndarray:
    rows = cells[::2] + cells[1::2]
    return rows[:, ::2] + rows[:, 1::2]
