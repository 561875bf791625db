"""The one walk over a run's chunks that every zonal figure comes from.

A job takes a few neighbouring chunks that have both data and zones, and hands each, as an `Overlap`, to a function
that measures it. Sums are in whole steps, so the parts of a zone add up to the same bits wherever it was cut.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.cells.spans import expanded
from canopyslope.methods.cells.sums import in_steps, span_sums
from canopyslope.results.blocks import Chunks
from canopyslope.workflows.zonal.zones import Zones

if TYPE_CHECKING:
    from canopyslope.workflows.zonal.other_grid import GridZones

T = TypeVar("T")
# The trees are stored in strips across the whole survey, so the chunks of a row share the reading of them.
_JOB_WIDTH = 8192  # cells


@dataclass(frozen=True)
class Overlap:
    """Some zones on one chunk. Layers and trees are read when they are first asked for."""

    chunk: Window
    zones: Zones
    #: Rows of (place among the zones, row, first column, end column), counted from the chunk's corner.
    spans: np.ndarray
    count: int
    layer: Callable[[str], np.ndarray]
    tree_table: Callable[[tuple[str, ...], bool], dict[str, np.ndarray]]

    def sums(self, cells: np.ndarray, floor: float = -np.inf, levels: Sequence[float] = ()) -> np.ndarray:
        """For each zone: its valid cells, their sum and that of their squares, and those above each level."""
        return span_sums(cells, self.spans, self.count, floor, np.array(levels, np.float32))

    def values(self, layers: Sequence[str]) -> dict[str, np.ndarray]:
        """A row for each cell of each zone: the zone's `place`, the cell's `row` and `col`, and the layers."""
        span, cols = expanded(self.spans[:, 2], self.spans[:, 3])
        rows = self.spans[span, 1]
        where = {"place": self.spans[span, 0], "row": rows + self.chunk.top, "col": cols + self.chunk.left}
        return where | {name: self.layer(name)[rows, cols] for name in layers}

    def trees(self, columns: Sequence[str], plain: bool = False) -> dict[str, np.ndarray]:
        """As `values`, with a row for each tree in each zone that holds its apex."""
        trees = self.tree_table(tuple(columns), plain)
        rows, cols = trees["row"] - self.chunk.top, trees["col"] - self.chunk.left
        width = self.chunk.shape[1]
        own = np.flatnonzero((cols >= 0) & (cols < width))
        # The trees are in the order of their cells, so those of a span follow one another.
        first = self.spans[:, 1].astype(np.int64) * width + self.spans[:, 2:].T
        span, tree = expanded(*np.searchsorted(rows[own] * width + cols[own], first))
        return {"place": self.spans[span, 0]} | {
            name: trees[name][own[tree]] for name in ("row", "col", *columns)
        }

    def tree_sums(self, columns: Sequence[str], plain: bool = False) -> dict[str, np.ndarray]:
        """For each column and zone: the trees that have a value, and its sum."""
        trees, sums = self.trees(columns, plain), {}
        for name in columns:
            known = ~np.isnan(trees[name])
            place, values = trees["place"][known], in_steps(trees[name][known])
            sums[name] = np.column_stack(
                [np.bincount(place, weights, self.count) for weights in (None, values)]
            )
        return sums

    def in_squares(self, side: int, width: int) -> tuple[Overlap, np.ndarray, np.ndarray]:
        """Each zone cut into squares of `side` cells, and for each part the id of its zone and of its square."""
        top, _, left, _ = self.chunk
        span, col = expanded((self.spans[:, 2] + left) // side, (self.spans[:, 3] + left - 1) // side + 1)
        spans, across = self.spans[span], -(-width // side)
        spans[:, 2] = np.maximum(spans[:, 2], col * side - left)
        spans[:, 3] = np.minimum(spans[:, 3], (col + 1) * side - left)
        squares = (spans[:, 1].astype(np.int64) + top) // side * across + col
        ids = self.zones.ids[spans[:, 0]]
        _, first, spans[:, 0] = np.unique(squares * self.count + spans[:, 0], True, True)
        return replace(self, spans=spans, count=len(first)), ids[first], squares[first]


def strips(chunks: Sequence[Window]) -> dict[Window, list[Window]]:
    """The chunks of each job, under the window around them."""
    groups = defaultdict(list)
    for chunk in chunks:
        groups[chunk.top, chunk.left // _JOB_WIDTH].append(chunk)
    return {own[0]._replace(right=own[-1].right): own for own in groups.values()}


def walk(
    run: Chunks, chunks: list[Window], zones: Zones | GridZones, measure: Callable[[Overlap], T]
) -> list[T]:
    """One job: the measures of some chunks of one row."""
    trees, results = cache(partial(run.trees, chunks[0]._replace(right=chunks[-1].right))), []
    for chunk in chunks:
        layer = cache(partial(run.cells, chunk))
        corner = np.array([0, chunk.top, chunk.left, chunk.left], np.int32)
        for batch in zones.near(chunk).batches(chunk):
            if len(spans := batch.spans(chunk)):
                results.append(measure(Overlap(chunk, batch, spans - corner, len(batch), layer, trees)))
    return results
