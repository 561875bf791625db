"""A raster on another grid than its own.

GDAL's warper approximates positions window by window, so its seams would show. Here the position of a cell
follows from its place in the whole grid alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from canopyslope.grid import DEFAULT_CHUNK_SIZE, Window
from canopyslope.io.rasters.coverage import Raster
from canopyslope.io.rasters.grids import Grid, reproject
from canopyslope.io.rasters.mosaic import (
    Edges,
    Piece,
    as_array,
    assemble,
    chunk_windows,
    chunks_touching,
    common,
)
from canopyslope.methods.cells import colours
from canopyslope.methods.cells.resampling import GRADIENT_REACH, NODE_STEP, resample


@dataclass(frozen=True)
class Warp:
    """The way from the cells of the `new` grid to those of the `old` one."""

    old: Grid
    new: Grid
    #: The cells are packed colours, whose bands are resampled one by one.
    in_colour: bool = False

    def positions(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The old rows and columns of a mesh of new ones. Cell n reaches from n to n + 1."""
        x, y = self.new.transform @ np.meshgrid(cols, rows)
        x, y = reproject(x, y, self.new.crs, self.old.crs)
        with np.errstate(invalid="ignore"):
            return np.array(~self.old.transform @ (x, y))[::-1].copy()

    @cached_property
    def box(self) -> tuple[int, int]:
        """The old rows and columns under one new cell."""
        mesh = self.positions(*(size / 2 + np.arange(2) for size in self.new.shape))
        spans = np.hypot(mesh[:, 1, 0] - mesh[:, 0, 0], mesh[:, 0, 1] - mesh[:, 0, 0])
        rows, cols = (max(1, math.floor(span + 0.499)) for span in spans)
        return rows, cols

    def needed(self, window: Window) -> Window | None:
        """The old cells that a window of new ones is made from."""
        mesh = self.positions(np.linspace(*window[:2], 3), np.linspace(*window[2:], 3))
        mesh = mesh[:, np.isfinite(mesh).all(axis=0)]
        if mesh.size == 0:
            return None
        low, high = mesh.min(axis=1), mesh.max(axis=1)
        bend = 0.002 * (high - low).max()  # of the window's sides between the points of the mesh
        margin = np.array(self.box) / 2 + GRADIENT_REACH + 1 + bend
        (top, left), (bottom, right) = np.floor(low - margin).tolist(), np.ceil(high + margin).tolist()
        return common(Window(int(top), int(bottom), int(left), int(right)), self.old.whole)

    def apply(self, window: Window, old: Window, pieces: Sequence[Piece], *results: np.ndarray) -> np.ndarray:
        rows, cols = (
            np.arange(start // NODE_STEP, (stop - 1) // NODE_STEP + 2) * NODE_STEP + 0.5
            for start, stop in (window[:2], window[2:])
        )
        cells = np.require(assemble(old, pieces, *results), requirements=["C", "W"])
        skip = window.top % NODE_STEP, window.left % NODE_STEP
        bands, nodes = colours.unpack(cells) if self.in_colour else [cells], self.positions(rows, cols)
        out = np.empty((len(bands), *window.shape), np.float32)
        for band, result in zip(bands, out, strict=True):
            resample(band, (old.top, old.left), nodes, skip, self.box, result)
        return colours.pack(out) if self.in_colour else out[0]


@dataclass(frozen=True)
class Warped:
    source: Raster
    warp: Warp
    token: str

    def has_data(self, window: Window) -> bool:
        needed = self.warp.needed(window)
        return needed is not None and self.source.has_data(needed)

    def read(self, row_edges: Edges, col_edges: Edges) -> da.Array:
        # A chunk of much coarser cells is made in parts, so that no task holds more than a few old chunks.
        rows, cols = _divided(row_edges, max(self.warp.box)), _divided(col_edges, max(self.warp.box))
        name = f"warp-{tokenize(self.token, repr((rows, cols)))}"
        tasks: dict[tuple[Any, ...], tuple[Any, ...]] = {}
        needs = {}
        for chunk, window in chunk_windows(rows, cols):
            tasks[name, *chunk] = (partial(assemble, window, []),)
            if (needed := self.warp.needed(window)) and self.source.has_data(needed):
                needs[chunk] = window, needed
        sources = []
        if needs:
            tops, bottoms, lefts, rights = zip(*(needed for _, needed in needs.values()), strict=True)
            edges = _regular(min(tops), max(bottoms)), _regular(min(lefts), max(rights))
            sources.append(self.source.read(*edges))
            places = dict(chunk_windows(*edges))
            for chunk, (window, needed) in needs.items():
                touched = chunks_touching(needed, *edges)
                task = partial(self.warp.apply, window, needed, [Piece(places[old]) for old in touched])
                tasks[name, *chunk] = (task, *((sources[0].name, *old) for old in touched))
        chunks = tuple(np.diff(row_edges).tolist()), tuple(np.diff(col_edges).tolist())
        return as_array(name, tasks, rows, cols, sources).rechunk(chunks, method="tasks")


def _divided(edges: Edges, box: int) -> list[int]:
    step = max(1, 2 * DEFAULT_CHUNK_SIZE // box)
    return [edge for start, stop in pairwise(edges) for edge in range(start, stop, step)] + [int(edges[-1])]


def _regular(start: int, stop: int) -> list[int]:
    """Edges at whole multiples of the chunk size, where the blocks of most files end."""
    size = DEFAULT_CHUNK_SIZE
    return [start, *range(start - start % size + size, stop, size), stop]
