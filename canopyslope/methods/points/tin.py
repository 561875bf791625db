"""Linear interpolation on a Delaunay triangulation, with a stated reach.

Only triangles whose circumcircle is at most `reach` across count. Whether such a triangle exists can be told
from the points within `reach` of any place in it. Lengths and elevations are in steps; missing is NaN.
"""

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.kernel import inner, kernel
from canopyslope.methods.points.delaunay import comes_after, locate, nearby_order, triangulate, turn

Vertex = tuple[int, int, int]
Facet = tuple[Vertex, Vertex, Vertex]


def tin_cells(
    points: np.ndarray, window: Window, steps: int, reach: int, longest_edge: int | None = None
) -> np.ndarray:
    """The TIN at the centres of the window's cells."""
    cells = np.full(window.shape, np.nan)
    if len(points):
        vertices, corners, _ = triangulate(points, 2 * reach)
        vertices[:, :2] -= window.left * steps + steps // 2, window.top * steps + steps // 2
        _paint(cells, vertices, corners, steps, reach, longest_edge or reach)
    return cells


def tin_at(points: np.ndarray, places: np.ndarray, reach: int) -> np.ndarray:
    """The TIN at the places."""
    if not len(points):
        return np.full(len(places), np.nan)
    return _interpolate(
        *triangulate(points, 2 * reach), places[:, :2].astype(np.int64), nearby_order(places), reach
    )


@inner
def _facet(vertices: np.ndarray, corners: np.ndarray, triangle: int) -> Facet:
    """The corners from the first in reading order on, so that every chunk rounds alike."""
    i, j, k = corners[3 * triangle], corners[3 * triangle + 1], corners[3 * triangle + 2]
    a = vertices[i, 0], vertices[i, 1], vertices[i, 2]
    b = vertices[j, 0], vertices[j, 1], vertices[j, 2]
    c = vertices[k, 0], vertices[k, 1], vertices[k, 2]
    while comes_after(a[0], a[1], b[0], b[1]) or comes_after(a[0], a[1], c[0], c[1]):
        a, b, c = b, c, a
    return a, b, c


@kernel
def _is_within_reach(facet: Facet, reach: int, longest_edge: int) -> bool:
    (ax, ay, _), (bx, by, _), (cx, cy, _) = facet
    ab = float((bx - ax) ** 2 + (by - ay) ** 2)
    bc = float((cx - bx) ** 2 + (cy - by) ** 2)
    ca = float((ax - cx) ** 2 + (ay - cy) ** 2)
    # The circumcircle's diameter is the product of the sides over twice the area.
    small = ab * bc * ca <= (float(reach) * turn(ax, ay, bx, by, cx, cy)) ** 2
    return small and max(ab, bc, ca) <= longest_edge**2


@kernel
def _elevation(facet: Facet, x: int, y: int) -> float:
    """The triangle's elevation at (x, y); NaN outside it."""
    (ax, ay, az), (bx, by, bz), (cx, cy, cz) = facet
    a, b, c = turn(bx, by, cx, cy, x, y), turn(cx, cy, ax, ay, x, y), turn(ax, ay, bx, by, x, y)
    if min(a, b, c) < 0:
        return np.nan
    return az + (float(b) * (bz - az) + float(c) * (cz - az)) / (a + b + c)


@kernel
def _paint(
    cells: np.ndarray, vertices: np.ndarray, corners: np.ndarray, steps: int, reach: int, longest_edge: int
) -> None:
    """Fills `cells` from the triangles, whose origin is the centre of the first cell."""
    rows, cols = cells.shape
    for triangle in range(len(corners) // 3):
        facet = _facet(vertices, corners, triangle)
        if not _is_within_reach(facet, reach, longest_edge):
            continue
        (ax, ay, _), (bx, by, _), (cx, cy, _) = facet
        left, right = max(-(-min(ax, bx, cx) // steps), 0), min(max(ax, bx, cx) // steps + 1, cols)
        for row in range(max(-(-ay // steps), 0), min(max(by, cy) // steps + 1, rows)):
            for col in range(left, right):
                # A centre on an edge is painted twice; the higher wins, whichever comes first.
                cells[row, col] = np.fmax(cells[row, col], _elevation(facet, col * steps, row * steps))


@kernel
def _interpolate(
    vertices: np.ndarray,
    corners: np.ndarray,
    twins: np.ndarray,
    places: np.ndarray,
    order: np.ndarray,
    reach: int,
) -> np.ndarray:
    elevations, triangle = np.full(len(places), np.nan), 0
    for i in order:
        x, y = places[i, 0], places[i, 1]
        if not (vertices[0, 0] < x < vertices[2, 0] and vertices[0, 1] < y < vertices[2, 1]):
            continue
        triangle = locate(vertices, corners, twins, triangle, x, y)
        facet = _facet(vertices, corners, triangle)
        if _is_within_reach(facet, reach, reach):
            elevations[i] = _elevation(facet, x, y)
        for corner in facet:
            if corner[0] == x and corner[1] == y:
                elevations[i] = corner[2]
    return elevations
