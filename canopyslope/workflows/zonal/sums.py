"""Sums of a run's cells and trees in zones: stands, plots, or the squares of a coarser grid.

A zone is given as spans, rows of (zone, row, first column, end column) on the run's grid, so zones may overlap.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.rasters.zones import Zones
from canopyslope.io.writers.parquet import read_arrays, stream_points
from canopyslope.methods.cells.sums import span_sums
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import unpacked

LEVELS = np.array([2.0, 10.0, 20.0], np.float32)  # m; the canopy's cover is counted above each
SUMS = ("cells", "sum", "squares", *(f"above {level:g}" for level in LEVELS))
_TILES_AT_ONCE = 16


def polygon_spans(run: RunFolder, polygons: Any) -> np.ndarray:
    return Zones(polygons, run.geobox.transform).spans(Window(0, run.geobox.height, 0, run.geobox.width))


def expanded(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every number in every range: which range, and the number."""
    which = np.repeat(np.arange(len(starts)), stops - starts)
    return which, np.arange(len(which)) - (np.cumsum(stops - starts) - stops)[which]


def cut(spans: np.ndarray, width: int) -> np.ndarray:
    """The same spans, cut at every multiple of `width`."""
    which, block = expanded(spans[:, 2] // width, (spans[:, 3] - 1) // width + 1)
    pieces = spans[which]
    pieces[:, 2], pieces[:, 3] = (
        np.maximum(pieces[:, 2], block * width),
        np.minimum(pieces[:, 3], (block + 1) * width),
    )
    return pieces


def require_layers(run: RunFolder, layers: Sequence[str]) -> None:
    run.require_trees()
    if lacking := [name for name in layers if name not in run.summary["layers"]]:
        raise InputError(f"{run} lacks the layer {lacking[0]}. Run it again with that among its --layers.")


def cell_sums(
    run: RunFolder, layers: Sequence[str], spans: np.ndarray | None, side: int | None = None
) -> pd.DataFrame:
    """The SUMS of each layer in each zone; with `side`, in each of its parts in squares of so many cells.

    Without spans the whole survey is zone 0. The index is (zone, square), and only the chunks under them are read.
    """
    arrays, width = [run.maps[name].data for name in layers], run.geobox.width
    size, blocks = arrays[0].chunksize, [array.to_delayed() for array in arrays]
    if spans is None:
        pieces = (piece for piece, _ in unpacked(read_arrays(run.files, RunFolder.OVERVIEW)))
        rows = [
            np.column_stack(np.broadcast_arrays(0, np.arange(p.top, p.bottom), p.left, p.right))
            for p in pieces
        ]
        spans = np.concatenate(rows).astype(np.int32)
        spans = np.minimum(
            spans[spans[:, 1] < run.geobox.height], np.array([0, 2**30, width, width], np.int32)
        )
    spans = cut(spans, size[1])
    tiles = (
        pd.DataFrame({"row": spans[:, 1] // size[0], "col": spans[:, 2] // size[1]})
        .groupby(["row", "col"])
        .indices
    )
    tasks = [
        dask.delayed(
            partial(_sums_in_tile, spans[own], (row * size[0], col * size[1]), side, width), pure=False
        )(*(block[row, col] for block in blocks))
        for (row, col), own in tiles.items()
    ]
    parts = [
        part
        for first in range(0, len(tasks), _TILES_AT_ONCE)
        for part in dask.compute(*tasks[first : first + _TILES_AT_ONCE])
    ]
    table = pd.DataFrame(np.concatenate([np.empty((0, 2 + len(layers) * len(SUMS))), *parts]))
    table = table.astype({0: np.int64, 1: np.int64}).groupby([0, 1]).sum().rename_axis(["zone", "square"])
    return table.set_axis(pd.MultiIndex.from_product([layers, SUMS]), axis=1)


def square_of(rows: np.ndarray, cols: np.ndarray, side: int, width: int) -> np.ndarray:
    return rows.astype(np.int64) // side * -(-width // side) + cols // side


def _sums_in_tile(
    spans: np.ndarray, corner: tuple[int, int], side: int | None, width: int, *layers: np.ndarray
) -> np.ndarray:
    spans = cut(spans, side) if side else spans.copy()
    squares = square_of(spans[:, 1], spans[:, 2], side, width) if side else 0
    spans[:, 0], keys = pd.factorize(spans[:, 0].astype(np.int64) << 36 | squares)
    spans -= np.array([0, corner[0], corner[1], corner[1]], np.int32)
    sums = np.hstack(
        [span_sums(np.require(cells, "f4", ["C", "W"]), spans, len(keys), 0.0, LEVELS) for cells in layers]
    )
    return np.column_stack([keys >> 36, keys & (2**36 - 1), sums])[sums[:, 0] > 0]


def trees_of(run: RunFolder, columns: Sequence[str], plain: bool = False) -> Iterator[pd.DataFrame]:
    """The trees with an apex, or those of the plain CHM, a part at a time, with `row` and `col` on the run's grid.

    A run of format 1 has no plain trees.
    """
    if plain and not run.has_plain_trees:
        return
    grid, names = run.summary["grid"], list(dict.fromkeys(["tree_id", "crown_area", *columns]))
    for trees in stream_points(run.files, RunFolder.PLAIN_TREES if plain else RunFolder.TREES, names):
        trees = trees[trees["crown_area"] > 0]
        rows, cols = np.divmod(trees["tree_id"].to_numpy() - 1, grid["whole_shape"][1])
        if len(trees):
            yield trees.assign(row=rows - grid["window"][0], col=cols - grid["window"][2])


def trees_in(run: RunFolder, spans: np.ndarray, columns: Sequence[str], plain: bool = False) -> pd.DataFrame:
    """A row for each tree in each zone that holds its apex."""
    spans, parts = spans[np.argsort(spans[:, 1], kind="stable")].astype(np.int64), []
    for trees in trees_of(run, columns, plain):
        rows = trees["row"].to_numpy()
        near = spans[slice(*np.searchsorted(spans[:, 1], [rows[0], rows[-1] + 1]))]
        # The trees are in the order of their cells, so those of a span follow one another.
        span, tree = expanded(
            *np.searchsorted(rows << 32 | trees["col"].to_numpy(), near[:, 1] << 32 | near[:, 2:].T)
        )
        parts.append(trees[list(columns)].iloc[tree].assign(zone=near[span, 0].astype(np.int32)))
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=[*columns, "zone"], dtype=float)
    )
