"""Polygons and circles as spans: runs of cells along rows. A cell belongs to a shape that holds its centre."""

import numpy as np
import shapely
from affine import Affine

from canopyslope.methods.kernel import kernel

# Borders often run through cell centres. This moves them off by more than rounding can bring back.
NUDGE = np.array([1e-5, 1.618e-5])


def in_cells(xy: np.ndarray, transform: Affine) -> np.ndarray:
    """Map coordinates as (column, row) of a north-up grid, in which the cells' centres are whole numbers."""
    return (xy - [transform.c, transform.f]) / [transform.a, transform.e] - 0.5 - NUDGE


def edges_of(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `edges` and `starts` that `row_spans` takes."""
    parts, of_shape = shapely.get_parts(polygons, return_index=True)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    points, of_ring = shapely.get_coordinates(rings, return_index=True)
    joined = of_ring[1:] == of_ring[:-1]
    starts = np.searchsorted(of_shape[of_part[of_ring[1:][joined]]], np.arange(len(polygons) + 1))
    return downward(np.hstack([points[:-1], points[1:]])[joined]), starts


def downward(edges: np.ndarray) -> np.ndarray:
    """Each edge with its upper end first."""
    return np.where(edges[:, 1:2] <= edges[:, 3:], edges, np.roll(edges, 2, axis=1))


def expanded(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every number in every range: which range, and the number."""
    which = np.repeat(np.arange(len(starts)), stops - starts)
    return which, np.arange(len(which)) - (np.cumsum(stops - starts) - stops)[which]


def circle_spans(boxes: np.ndarray, top: int, bottom: int, left: int, right: int) -> np.ndarray:
    """As `row_spans`, for the circles that fill boxes of (x0, y0, x1, y1). On oblong cells they are ellipses."""
    circle, row = expanded(*np.clip(np.ceil(boxes[:, 1::2].T), top, bottom).astype(np.int64))
    x0, y0, x1, y1 = boxes[circle].T
    half_chord = (x1 - x0) / (y1 - y0) * np.sqrt((row - y0) * (y1 - row))
    start, stop = (np.clip(np.ceil((x0 + x1) / 2 + way * half_chord), left, right) for way in (-1, 1))
    return np.column_stack([circle, row, start, stop]).astype(np.int32)[stop > start]


@kernel
def row_spans(
    edges: np.ndarray, starts: np.ndarray, top: int, bottom: int, left: int, right: int
) -> np.ndarray:
    """Rows of (polygon, row, first column, end column) for the cells whose centres lie inside, by the even-odd rule.

    An edge is (x, y) of its upper and of its lower end, in cells whose centres are whole numbers, and `starts`
    tells where each polygon's begin. Two polygons that share an edge cross it at the same place, so no cell is
    in both or in neither.
    """
    first = np.clip(np.ceil(edges[:, 1]), top, bottom).astype(np.int64)
    last = np.clip(np.ceil(edges[:, 3]), top, bottom).astype(np.int64)
    crossings = np.empty((last - first).sum(), np.int64)
    spans, count, kept = np.empty((len(crossings) // 2, 4), np.int32), 0, 0
    for polygon in range(len(starts) - 1):
        begin = count
        for edge in range(starts[polygon], starts[polygon + 1]):
            x0, y0, x1, y1 = edges[edge]
            for row in range(first[edge], last[edge]):
                col = min(max(np.ceil(x0 + (x1 - x0) * ((row - y0) / (y1 - y0))), left), right)
                crossings[count], count = (row - top) << 32 | int(col - left), count + 1
        crossings[begin:count].sort()
        for i in range(begin, count, 2):
            enters, leaves = crossings[i], crossings[i + 1]
            if leaves > enters:
                spans[kept, 0], spans[kept, 1] = polygon, (enters >> 32) + top
                spans[kept, 2], spans[kept, 3] = (enters & 0xFFFFFFFF) + left, (leaves & 0xFFFFFFFF) + left
                kept += 1
    return spans[:kept]


@kernel
def paint_spans(cells: np.ndarray, spans: np.ndarray, value: float) -> None:
    for _, row, start, stop in spans:
        cells[row, start:stop] = value
