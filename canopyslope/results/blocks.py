"""A run's layers and trees, read by workers a chunk at a time, and only where the run has any."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import rasterio.windows

from canopyslope.errors import InputError
from canopyslope.grid import DEFAULT_CHUNK_SIZE, Window
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.network import is_web
from canopyslope.io.writers.zarr_store import MapStore, blocks_under
from canopyslope.results.bands import open_cog
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import unpacked


@dataclass(frozen=True)
class Chunks:
    """Small enough to travel with every job. Windows count the cells of the run's maps."""

    files: Folder
    #: Of a run that has only COGs, it gives nothing but the chunks' windows.
    store: MapStore
    has_zarr: bool
    #: The row and column of the maps' first cell, and the width, on the grid that `tree_id` counts.
    origin: tuple[int, int]
    whole_width: int

    @classmethod
    def of(cls, run: RunFolder) -> Chunks:
        maps, grid, layers = run.files / RunFolder.MAPS, run.summary["grid"], run.summary["layers"]
        has_zarr = "zarr" in run.summary["settings"]["format"]
        rows, cols = (
            maps.read_json(f"{next(iter(layers))}/.zarray")["chunks"]
            if has_zarr
            else [DEFAULT_CHUNK_SIZE] * 2
        )
        store = MapStore(maps, run.geobox.shape.yx, (rows, cols), dict.fromkeys(layers, np.dtype("<f4")))
        return cls(run.files, store, has_zarr, (grid["window"][0], grid["window"][2]), grid["whole_shape"][1])

    def occupied(self, run: RunFolder) -> list[Window]:
        """The chunks that may hold data, from north to south and west to east."""
        if self.has_zarr and not is_web(self.files.url):
            places = self.store.written(next(iter(self.store.dtypes)))
        else:  # nothing to list, but the overview knows the boxes around the data
            whole = Window(0, run.geobox.height, 0, run.geobox.width)
            boxes = (box.clipped_to(whole) for box, _ in unpacked(run.arrays(RunFolder.OVERVIEW)))
            places = {place for box in boxes for place in blocks_under(box, self.store.chunk_shape)}
        return [self.store.chunk_window(*place) for place in sorted(places)]

    def cells(self, chunk: Window, layer: str) -> np.ndarray:
        """One chunk of a layer of floats. On the grid's edge it may be padded with NaN."""
        height, width = self.store.chunk_shape
        if self.has_zarr:
            with suppress(FileNotFoundError):
                return self.store.read(layer, chunk.top // height, chunk.left // width)
        if not self.files.exists(RunFolder.SUMMARY):  # or else it would pass for empty space
            raise InputError(
                f"A worker cannot see {self.files}. Workers read for themselves, so keep the run on a disk that "
                "they all share, or on object storage."
            )
        if self.has_zarr:
            return np.full(chunk.shape, np.nan, np.float32)
        with open_cog(self.files, RunFolder.cog(layer)) as file:
            return file.read(1, window=rasterio.windows.Window.from_slices(*chunk.slices))

    def trees(self, window: Window, columns: Sequence[str], plain: bool) -> dict[str, np.ndarray]:
        """The trees with an apex in the window, or those of the plain CHM, in the order of `row` and `col`."""
        import pyarrow.parquet as pq

        (top, left), width = self.origin, self.whole_width
        first, last = (window.top + top) * width + 1, (window.bottom + top) * width
        with self.files.open(RunFolder.PLAIN_TREES if plain else RunFolder.TREES) as file:
            parquet = pq.ParquetFile(file)
            at = parquet.schema.names.index("tree_id")
            ids = [parquet.metadata.row_group(n).column(at).statistics for n in range(parquet.num_row_groups)]
            groups = [n for n, own in enumerate(ids) if not own or (own.min <= last and own.max >= first)]
            names = list(dict.fromkeys(["tree_id", "crown_area", *columns]))
            table = parquet.read_row_groups(groups, names, use_threads=False)
        trees = {name: table[name].to_numpy() for name in names}
        rows, cols = np.divmod(trees["tree_id"] - 1, width)
        trees |= {"row": rows - top, "col": cols - left}
        kept = (trees["crown_area"] > 0) & (first <= trees["tree_id"]) & (trees["tree_id"] <= last)
        kept &= (window.left <= trees["col"]) & (trees["col"] < window.right)
        return {name: column[kept] for name, column in trees.items()}
