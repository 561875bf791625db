"""The one place where chunks overlap."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.core import get_deps
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from canopyslope.grid import DEFAULT_CHUNK_SIZE, Window, chunk_edges
from canopyslope.io.rasters.coverage import Coverage, Raster
from canopyslope.io.rasters.mosaic import Piece, assemble, chunk_windows, chunks_touching

MAX_HALO = 1500  # cells; a chunk with such a halo takes over 3 GB to work on


class Halo(NamedTuple):
    """The rows and the columns that a chunk must see on each side."""

    rows: int
    cols: int


class Block(NamedTuple):
    """The cells of one chunk and its halo, missing beyond the survey."""

    cells: dict[str, np.ndarray]
    #: The chunk itself, on the survey's whole grid.
    window: Window
    halo: Halo


def chunk_size_for(halo: Halo, wanted: int | None) -> int:
    """A multiple of the wanted size that holds the halo; by default one that the halo does not dwarf."""
    if wanted is None:
        blocks = round(4 * max(halo) / 512)  # whole blocks of the usual tiled file
        return min(max(512 * blocks, DEFAULT_CHUNK_SIZE), 2 * DEFAULT_CHUNK_SIZE)
    return wanted * -(-max(halo) // wanted)


def overlap(
    coverage: Coverage, names: Sequence[str], window: Window, halo: Halo, chunk_size: int
) -> da.Array:
    """A lazy array with one `Block` of the named rasters for each chunk of the window.

    The window gets a ring of thin chunks, real where the survey goes on and missing where it ends. So the halo
    of a crop is the same as in the whole survey.
    """
    rows = chunk_edges(window.top, window.bottom, chunk_size)
    cols = chunk_edges(window.left, window.right, chunk_size)
    ringed = _with_ring(rows, halo.rows), _with_ring(cols, halo.cols)
    blocks = da.map_overlap(
        _block,
        *(_read_padded(coverage.rasters[name], *ringed, coverage.geobox.shape.yx) for name in names),
        depth=tuple(halo),
        boundary="none",
        trim=False,
        allow_rechunk=False,
        chunks=(1, 1),
        meta=np.empty((0, 0), object),
        layout=(tuple(names), rows, cols, halo),
    )
    return blocks[1:-1, 1:-1]


def on_blocks(
    coverage: Coverage,
    names: Sequence[str],
    jobs: Mapping[Window, Callable[[Block], Any]],
    batch: Window,
    halo: Halo,
    chunk_size: int,
) -> list[Delayed]:
    """Each job's result on the same `Block` that `overlap` gives its chunk, at about two tasks for a chunk.

    The rasters are read together in squares that are shifted by half a chunk. So a chunk and its halo lie in four
    squares and not in nine, and each is decoded once.
    """
    whole = Window(0, coverage.geobox.height, 0, coverage.geobox.width)
    area = batch.grown(*halo).clipped_to(whole)
    rows = [area.top, *range(batch.top + chunk_size // 2, area.bottom, chunk_size), area.bottom]
    cols = [area.left, *range(batch.left + chunk_size // 2, area.right, chunk_size), area.right]
    rows, cols = sorted(set(rows)), sorted(set(cols))
    arrays = [coverage.rasters[name].read(rows, cols) for name in names]
    reads = HighLevelGraph.merge(*(array.dask for array in arrays))
    graph = dict(da.Array.__dask_optimize__(reads, [array.__dask_keys__() for array in arrays]))
    dependents, token, squares = get_deps(graph)[1], uuid4().hex, dict(chunk_windows(rows, cols))
    for square in squares:
        # A task that nothing else needs is done within that of its square.
        parts = (key if dependents[key] else graph[key] for key in ((a.name, *square) for a in arrays))
        graph[f"square-{token}", *square] = (_together, *parts)
    keys = [(f"chunk-{token}", chunk.top, chunk.left) for chunk in jobs]
    for key, (chunk, job) in zip(keys, jobs.items(), strict=True):
        under = chunks_touching(chunk.grown(*halo).clipped_to(area), rows, cols)
        task = partial(_on_block, job, names, chunk, halo, [Piece(squares[square]) for square in under])
        graph[key] = (task, *((f"square-{token}", *square) for square in under))
    graph = cull(graph, keys)[0]
    return [Delayed(key, graph) for key in keys]


def _together(*rasters: np.ndarray) -> tuple[np.ndarray, ...]:
    return rasters


def _on_block(
    job: Callable[[Block], Any],
    names: Sequence[str],
    chunk: Window,
    halo: Halo,
    places: list[Piece],
    *squares: tuple[np.ndarray, ...],
) -> Any:
    cells = (assemble(chunk.grown(*halo), places, *parts) for parts in zip(*squares, strict=True))
    return job(_as_block(names, cells, chunk, halo))


def _as_block(names: Sequence[str], cells: Iterable[np.ndarray], chunk: Window, halo: Halo) -> Block:
    required = (np.require(array, np.float32, ["C", "W"]) for array in cells)
    return Block(dict(zip(names, required, strict=True)), chunk, halo)


def boxed(value: object) -> np.ndarray:
    """The value as the single element of a chunk."""
    box = np.empty((1, 1), object)
    box[0, 0] = value
    return box


def _with_ring(edges: list[int], depth: int) -> list[int]:
    # Dask takes a halo from the next chunk alone, so a short last chunk is stretched to hold one.
    last = max(edges[-1], edges[-2] + depth)
    return [edges[0] - depth, *edges[:-1], last, last + depth]


def _read_padded(raster: Raster, rows: list[int], cols: list[int], shape: tuple[int, int]) -> da.Array:
    inside = np.unique(np.clip(rows, 0, shape[0])).tolist(), np.unique(np.clip(cols, 0, shape[1])).tolist()
    cells = raster.read(*inside)
    # Dask's own `pad` would cut the margin of a small survey into thousands of chunks.
    for axis, (edges, real) in enumerate(zip((rows, cols), inside, strict=True)):
        before, after = _missing(cells, axis, real[0] - edges[0]), _missing(cells, axis, edges[-1] - real[-1])
        cells = da.concatenate([before, cells, after], axis)
    return cells.rechunk((tuple(np.diff(rows).tolist()), tuple(np.diff(cols).tolist())), method="tasks")


def _missing(beside: da.Array, axis: int, width: int) -> da.Array:
    chunks = ((width,), beside.chunks[1]) if axis == 0 else (beside.chunks[0], (width,))
    return da.full(tuple(map(sum, chunks)), np.nan, dtype=np.float32, chunks=chunks)


def _block(
    *arrays: np.ndarray, layout: tuple[Sequence[str], list[int], list[int], Halo], block_id: tuple[int, int]
) -> np.ndarray:
    (names, rows, cols, halo), (i, j) = layout, block_id
    window = Window(rows[i - 1], rows[i], cols[j - 1], cols[j])
    height, width = window.grown(*halo).shape
    return boxed(_as_block(names, (array[:height, :width] for array in arrays), window, halo))
