"""Polygons as runs of cells along rows."""

import numpy as np

from canopyslope.methods.kernel import kernel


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


@kernel
def height_sums(heights: np.ndarray, spans: np.ndarray, count: int, levels: np.ndarray) -> np.ndarray:
    """For each of `count` zones: its valid cells, their sum and that of their squares, and those above each level.

    Heights under 0 count as 0.
    """
    sums = np.zeros((count, 3 + len(levels)))
    for zone, row, start, stop in spans:
        cells, valid, total, squares = heights[row, start:stop], 0, 0.0, 0.0
        for value in cells:
            height = np.float64(value) if value > 0 else 0.0
            valid, total, squares = valid + (value == value), total + height, squares + height * height
        sums[zone, 0] += valid
        sums[zone, 1] += total
        sums[zone, 2] += squares
        for k, level in enumerate(levels):
            above = 0
            for value in cells:
                above += value > level
            sums[zone, 3 + k] += above
    return sums
