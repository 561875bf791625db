"""Graph building: from tiles on one lattice to any window of it, in any chunks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from canopyslope.grid import Window
from canopyslope.io.rasters.coverage import Raster
from canopyslope.io.rasters.files.tile import Tile

Edges = Sequence[int]
_THIN_BLOCK = 32  # cells; decoding such a block twice costs less than sharing it between tasks


class Piece(NamedTuple):
    """Cells that lie at `place` in the grid: a window of a tile, or else the result of another task."""

    place: Window
    tile: Tile | None = None
    window: Window | None = None


def common(one: Window, other: Window) -> Window | None:
    shared = one.clipped_to(other)
    return shared if all(shared.shape) else None


def assemble(window: Window, pieces: Sequence[Piece], *results: np.ndarray) -> np.ndarray:
    """The window's cells, each from the first piece in which it is valid."""
    waiting = iter(results)
    cells = None
    for place, tile, part in pieces:
        piece = tile.read(part) if tile and part else next(waiting)
        if len(pieces) == 1 and place == window:
            return piece
        shared = place.clipped_to(window)
        source, target = shared.relative_to(place).slices, shared.relative_to(window).slices
        if cells is None:
            cells = np.full(window.shape, np.nan, np.float32)
            cells[target] = piece[source]
        else:
            np.copyto(cells[target], piece[source], where=np.isnan(cells[target]))
    return np.full(window.shape, np.nan, np.float32) if cells is None else cells


def chunk_windows(row_edges: Edges, col_edges: Edges) -> Iterator[tuple[tuple[int, int], Window]]:
    for (i, rows), (j, cols) in product(enumerate(pairwise(row_edges)), enumerate(pairwise(col_edges))):
        yield (i, j), Window(*rows, *cols)


def chunks_touching(window: Window, row_edges: Edges, col_edges: Edges) -> list[tuple[int, int]]:
    rows = range(bisect_right(row_edges, window.top) - 1, bisect_left(row_edges, window.bottom))
    cols = range(bisect_right(col_edges, window.left) - 1, bisect_left(col_edges, window.right))
    return list(product(rows, cols))


def as_array(
    name: str, tasks: dict[Any, Any], row_edges: Edges, col_edges: Edges, needs: Sequence[Any] = ()
) -> da.Array:
    chunks = tuple(np.diff(row_edges).tolist()), tuple(np.diff(col_edges).tolist())
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=needs)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), np.float32))


class _Patchwork(ABC):
    """Parts that lie at known places in a grid. Where they overlap, the first valid cell counts."""

    def __init__(self, parts: Sequence[Any], places: Sequence[Window], token: str) -> None:
        self.parts, self.places, self.token = parts, places, token
        self._sides = np.array(places, np.int64).reshape(-1, 4).T

    def __deepcopy__(self, memo: dict[Any, Any]) -> _Patchwork:
        return self  # it never changes, and xarray copies the encoding that holds it

    def _within(self, window: Window) -> Iterator[tuple[int, Window]]:
        """The parts that reach into a window, each with the cells that it has there."""
        top, bottom, left, right = self._sides
        touching = (
            (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        )
        for index in np.flatnonzero(touching).tolist():
            yield index, self.places[index].clipped_to(window)

    @abstractmethod
    def _pieces(
        self, index: int, wanted: Window, row_edges: Edges, col_edges: Edges, needs: list[da.Array]
    ) -> Iterator[tuple[Piece, tuple[Any, ...] | None]]:
        """The wanted cells of one part, each piece with the key of its task if it is in one of `needs`."""

    def read(self, row_edges: Edges, col_edges: Edges) -> da.Array:
        row_edges, col_edges = [int(edge) for edge in row_edges], [int(edge) for edge in col_edges]
        token = tokenize(self.token, repr((row_edges, col_edges)))
        name = f"read-{token}"
        tasks: dict[tuple[Any, ...], tuple[Any, ...]] = {}
        needs: list[da.Array] = []
        found: dict[tuple[int, int], list[tuple[Piece, tuple[Any, ...] | None]]] = {}
        for index, wanted in self._within(Window(row_edges[0], row_edges[-1], col_edges[0], col_edges[-1])):
            for piece, key in self._pieces(index, wanted, row_edges, col_edges, needs):
                chunks = chunks_touching(piece.place, row_edges, col_edges)
                if (
                    piece.tile and piece.window and len(chunks) > 1
                ):  # a task of its own, so that it is decoded once
                    key = f"decode-{token}", len(tasks)
                    tasks[key] = (partial(piece.tile.read, piece.window),)
                    piece = Piece(piece.place)
                for chunk in chunks:
                    found.setdefault(chunk, []).append((piece, key))
        for chunk, window in chunk_windows(row_edges, col_edges):
            entries = found.get(chunk, ())
            # Inside a partial, Dask does not search the arguments for keys.
            task = partial(assemble, window, [piece for piece, _ in entries])
            tasks[name, *chunk] = (task, *(key for _, key in entries if key))
        return as_array(name, tasks, row_edges, col_edges, needs)


class Mosaic(_Patchwork):
    """Tiles on one lattice. A chunk reads its own cells, unless it shares blocks with other chunks."""

    parts: Sequence[Tile]

    def has_data(self, window: Window) -> bool:
        return any(self._within(window))

    def _pieces(
        self, index: int, wanted: Window, row_edges: Edges, col_edges: Edges, needs: list[da.Array]
    ) -> Iterator[tuple[Piece, None]]:
        tile, place = self.parts[index], self.places[index]
        # Blocks count from the first stored cell.
        rows = _cuts(row_edges, *wanted[:2], place[tile.flipped[0]], tile.block[0], tile.shape[0])
        cols = _cuts(col_edges, *wanted[2:], place[2 + tile.flipped[1]], tile.block[1], tile.shape[1])
        for _, window in chunk_windows(rows, cols):
            yield Piece(window, tile, window.relative_to(place)), None


class Overlay(_Patchwork):
    """Rasters that each count their cells from the corner of their own place."""

    parts: Sequence[Raster]

    def has_data(self, window: Window) -> bool:
        within = self._within(window)
        return any(self.parts[i].has_data(shared.relative_to(self.places[i])) for i, shared in within)

    def _pieces(
        self, index: int, wanted: Window, row_edges: Edges, col_edges: Edges, needs: list[da.Array]
    ) -> Iterator[tuple[Piece, tuple[Any, ...]]]:
        place = self.places[index]
        rows, cols = _between(row_edges, *wanted[:2]), _between(col_edges, *wanted[2:])
        array = self.parts[index].read([row - place.top for row in rows], [col - place.left for col in cols])
        needs.append(array)
        for chunk, window in chunk_windows(rows, cols):
            yield Piece(window), (array.name, *chunk)


@dataclass(frozen=True)
class Sum:
    """A surface from the ground and the heights above it."""

    ground: Raster
    heights: Raster

    def read(self, row_edges: Edges, col_edges: Edges) -> da.Array:
        return self.ground.read(row_edges, col_edges) + self.heights.read(row_edges, col_edges)

    def has_data(self, window: Window) -> bool:
        return self.ground.has_data(window) and self.heights.has_data(window)


def _between(edges: Edges, start: int, stop: int) -> list[int]:
    return [start, *edges[bisect_right(edges, start) : bisect_left(edges, stop)], stop]


def _cuts(edges: Edges, start: int, stop: int, origin: int, block: int, length: int) -> list[int]:
    """Where to cut a tile along one axis: at the block boundary that is nearest to each chunk edge."""
    if block >= length:
        return [start, stop]
    cuts = _between(edges, start, stop)
    if block <= _THIN_BLOCK:
        return cuts
    nearest = {origin + round((cut - origin) / block) * block for cut in cuts[1:-1]}
    return _between(sorted(nearest), start, stop)
