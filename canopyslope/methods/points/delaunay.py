"""A Delaunay triangulation that depends on the set of points alone, by Lawson's (1977) insertion.

No library serves: SciPy's and startinpy break ties by the order of the points, so seams would show, and they are
slower. This takes 0.46 µs a point, and startinpy 2.1.

Its tests are exact, and where four points share a circle the last of them in reading order counts as a hair
outside. So two chunks agree on every triangle whose circumcircle both can see, which is what hides the seams.

Edge e belongs to triangle e // 3, starts at vertex `corners[e]`, and is `twins[e]` seen from the other side.
"""

from typing import NamedTuple

import numpy as np

from canopyslope.methods.kernel import inner, kernel


class Mesh(NamedTuple):
    #: Rows of (east, south, elevation). The first four are a frame around the others.
    vertices: np.ndarray
    corners: np.ndarray
    twins: np.ndarray


def triangulate(points: np.ndarray, margin: int) -> Mesh:
    """Triangulate inside a frame `margin` steps from the points. Of points in one place the lowest counts."""
    vertices, corners, twins = empty_mesh(points.take(nearby_order(points), axis=0), margin)
    edges = _insert_all(vertices, corners, twins)
    return Mesh(vertices, corners[:edges], twins[:edges])


def empty_mesh(points: np.ndarray, margin: int) -> Mesh:
    """The frame's two triangles, with room for all the points."""
    west, north = [int(points[:, axis].min()) - margin for axis in (0, 1)]
    east, south = [int(points[:, axis].max()) + margin for axis in (0, 1)]
    vertices = np.empty((len(points) + 4, 3), np.int64)
    vertices[:4] = (west, north, 0), (east, north, 0), (east, south, 0), (west, south, 0)
    vertices[4:] = points
    corners, twins = np.empty((2, 6 * len(vertices)), np.int32)
    corners[:6], twins[:6] = (0, 1, 2, 0, 2, 3), (-1, -1, 3, 2, -1, -1)
    return Mesh(vertices, corners, twins)


def nearby_order(points: np.ndarray) -> np.ndarray:
    """An order in which most points lie near the one before, so that the walks between them are short."""
    return np.argsort(_morton_codes(points))


@kernel
def _morton_codes(points: np.ndarray) -> np.ndarray:
    codes = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        for axis in range(2):
            bits = np.int64(points[i, axis])
            bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
            bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
            bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
            bits = (bits | bits << 2) & 0x3333333333333333
            bits = (bits | bits << 1) & 0x5555555555555555
            codes[i] |= bits << axis
    return codes


@kernel
def turn(ax: int, ay: int, bx: int, by: int, x: int, y: int) -> int:
    """Twice the area of a, b and (x, y): positive if the point is on the inner side of the edge a–b."""
    return (bx - ax) * (y - ay) - (by - ay) * (x - ax)


@kernel
def comes_after(ax: int, ay: int, bx: int, by: int) -> bool:
    return ay > by or (ay == by and ax > bx)


@kernel
def _encircles(ax: int, ay: int, bx: int, by: int, cx: int, cy: int) -> bool:
    """Whether the circle through a, b and c holds the origin. Exact for sides of up to 10⁸ steps."""
    bc, ca, ab = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
    aa, bb, cc = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    first, second, third = float(aa) * float(bc), float(bb) * float(ca), float(cc) * float(ab)
    if abs(first + second + third) > 1e-15 * (abs(first) + abs(second) + abs(third)):
        return first + second + third > 0
    # The sum is too small for floats to judge, and so small enough to survive the overflow of its terms.
    wrap = np.uint64
    exact = np.int64(wrap(aa) * wrap(bc) + wrap(bb) * wrap(ca) + wrap(cc) * wrap(ab))
    if exact != 0:
        return bool(exact > 0)
    x, y, side = 0, 0, -1
    for other_x, other_y, other_side in ((ax, ay, bc), (bx, by, ca), (cx, cy, ab)):
        if comes_after(other_x, other_y, x, y):
            x, y, side = other_x, other_y, other_side
    return side > 0


@inner
def locate(vertices: np.ndarray, corners: np.ndarray, twins: np.ndarray, start: int, x: int, y: int) -> int:
    """Walk from triangle `start` to the one that holds (x, y), which must be inside the frame.

    A point on an edge counts as a hair to the east of it, or else to the south, so it has only one triangle.
    """
    triangle, k = start, 0
    while k < 3:
        a, b = corners[3 * triangle + k], corners[3 * triangle + (k + 1) % 3]
        ax, ay, bx, by = vertices[a, 0], vertices[a, 1], vertices[b, 0], vertices[b, 1]
        side = turn(ax, ay, bx, by, x, y)
        if side < 0 or (side == 0 and (by > ay or (by == ay and bx < ax))):
            triangle, k = twins[3 * triangle + k] // 3, 0
        else:
            k += 1
    return triangle


@kernel
def _insert_all(vertices: np.ndarray, corners: np.ndarray, twins: np.ndarray) -> int:
    """Inserts every vertex, and gives the count of edges. Every 8ⁿ-th goes first, which keeps the flips few."""
    doubtful = np.empty(len(vertices) + 3, np.int32)
    count, triangle, edges = len(vertices) - 4, 0, 6
    for level in range(10, -1, -1):
        for i in range(0, count, 1 << 3 * level):
            if level < 10 and (i >> 3 * level) % 8 == 0:
                continue
            new = i + 4
            triangle = locate(vertices, corners, twins, triangle, vertices[new, 0], vertices[new, 1])
            if not _merge_duplicate(vertices, corners, triangle, new):
                edges = insert(vertices, corners, twins, doubtful, triangle, edges, new)
    return edges


@inner
def insert(
    vertices: np.ndarray,
    corners: np.ndarray,
    twins: np.ndarray,
    doubtful: np.ndarray,
    triangle: int,
    edges: int,
    new: int,
) -> int:
    """Adds a vertex that lies in the triangle, to a mesh of so many edges, and gives their new count."""
    doubtful[0], doubtful[1], doubtful[2] = 3 * triangle, edges, edges + 3
    _split(corners, twins, 3 * triangle, edges, new)
    _flip_until_delaunay(vertices, corners, twins, doubtful, new)
    return edges + 6


@inner
def _merge_duplicate(vertices: np.ndarray, corners: np.ndarray, triangle: int, new: int) -> bool:
    for k in range(3):
        old = corners[3 * triangle + k]
        if vertices[old, 0] == vertices[new, 0] and vertices[old, 1] == vertices[new, 1]:
            vertices[old, 2] = min(vertices[old, 2], vertices[new, 2])
            return True
    return False


@inner
def _split(corners: np.ndarray, twins: np.ndarray, old: int, free: int, new: int) -> None:
    """Make three triangles of one. In each, the first edge is the one that faces the new vertex."""
    ends = corners[old], corners[old + 1], corners[old + 2]
    outside = twins[old], twins[old + 1], twins[old + 2]
    firsts = old, free, free + 3
    for k in range(3):
        edge, following = firsts[k], firsts[(k + 1) % 3]
        corners[edge], corners[edge + 1], corners[edge + 2] = ends[k], ends[(k + 1) % 3], new
        twins[edge], twins[edge + 1], twins[following + 2] = outside[k], following + 2, edge + 1
        if outside[k] >= 0:
            twins[outside[k]] = edge


@inner
def _flip_until_delaunay(
    vertices: np.ndarray, corners: np.ndarray, twins: np.ndarray, doubtful: np.ndarray, new: int
) -> None:
    """Flip each doubtful edge a–b to new–c, if the circle of the triangle behind it holds the new one."""
    x, y, waiting = vertices[new, 0], vertices[new, 1], 3
    while waiting:
        waiting -= 1
        near = np.int64(doubtful[waiting])
        twin = twins[near]
        if twin < 0:
            continue
        far = twin - twin % 3
        a_to_c, c_to_b = far + (twin + 1) % 3, far + (twin + 2) % 3
        a, b, c = corners[near], corners[near + 1], corners[c_to_b]
        ax, ay, bx, by = vertices[a, 0] - x, vertices[a, 1] - y, vertices[b, 0] - x, vertices[b, 1] - y
        if not _encircles(bx, by, ax, ay, vertices[c, 0] - x, vertices[c, 1] - y):
            continue
        outer = (near, twins[a_to_c]), (far, twins[c_to_b]), (far + 1, twins[near + 1])
        for edge, other in outer:
            twins[edge] = other
            if other >= 0:
                twins[other] = edge
        twins[near + 1], twins[far + 2] = far + 2, near + 1
        corners[near + 1], corners[far], corners[far + 1], corners[far + 2] = c, c, b, new
        doubtful[waiting], doubtful[waiting + 1] = near, far
        waiting += 2
