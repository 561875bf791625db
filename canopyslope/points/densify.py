"""The loop of progressive TIN densification: each triangle takes the lowest point that continues the ground."""

import numpy as np

from canopyslope.kernels import kernel
from canopyslope.points.delaunay import insert, locate
from canopyslope.points.lattice import Z_STEPS

_FRAME = 4  # vertices
_ROUNDS = 60  # at each level


@kernel
def densify(
    vertices: np.ndarray,
    corners: np.ndarray,
    twins: np.ndarray,
    levels: np.ndarray,
    metre: float,
    limits: np.ndarray,
) -> np.ndarray:
    """Whether each vertex is ground. Those of level 0 are, and the others are offered level by level."""
    count, edges, triangle = len(vertices), 6, 0
    born, doubtful = (
        np.full(count, -1, np.int32),
        np.empty(count + 3, np.int32),
    )  # the round that took each vertex
    born[:_FRAME] = 0
    best, lowest = np.full(2 * count, -1, np.int32), np.empty(2 * count)
    home, changed = np.full(count, -1, np.int32), np.zeros(2 * count, np.int32)
    chosen, round_ = np.flatnonzero(levels == 0), 0
    for level in range(1, levels.max() + 1):
        waiting = np.flatnonzero((levels <= level) & (levels > 0) & (born < 0))
        for _ in range(_ROUNDS):
            round_ += 1
            for new in chosen:
                triangle = locate(vertices, corners, twins, triangle, vertices[new, 0], vertices[new, 1])
                edges, born[new] = insert(vertices, corners, twins, doubtful, triangle, edges, new), round_
                _mark_around(twins, edges - 1, changed, round_)
            taken, left = 0, 0
            chosen = np.empty(len(waiting), np.int64)
            for point in waiting:
                if born[point] >= 0:
                    continue
                waiting[left], left = point, left + 1
                if home[point] >= 0 and changed[home[point]] < round_:
                    continue  # it was refused by the very same triangles
                start = triangle if home[point] < 0 else home[point]
                triangle = home[point] = locate(
                    vertices, corners, twins, start, vertices[point, 0], vertices[point, 1]
                )
                rise = _fit(vertices, corners, twins, triangle, point, metre, limits)
                if rise < np.inf:
                    if best[triangle] < 0:
                        chosen[taken], taken, lowest[triangle] = triangle, taken + 1, np.inf
                    if rise < lowest[triangle]:
                        best[triangle], lowest[triangle] = point, rise
            triangles, waiting = chosen[:taken], waiting[:left]
            chosen = best[triangles].astype(np.int64)
            best[triangles] = -1
            if not taken:
                break
    born[chosen] = round_
    return born >= 0


@kernel
def _mark_around(twins: np.ndarray, edge: int, changed: np.ndarray, round_: int) -> None:
    """The triangles around a new vertex, and those beyond them. Their third edges start at that vertex."""
    first = edge
    while True:
        changed[edge // 3] = round_
        if twins[edge - 2] >= 0:
            changed[twins[edge - 2] // 3] = round_
        edge = twins[edge] + 1
        if edge == first:
            return


@kernel
def _fit(
    vertices: np.ndarray,
    corners: np.ndarray,
    twins: np.ndarray,
    triangle: int,
    point: int,
    metre: float,
    limits: np.ndarray,
) -> float:
    """How far the point lies above its triangle; infinite if it is no ground.

    A triangle across a ridge, a cliff or the edge of the data cuts the ground off, so a point may also continue
    the plane of a triangle beside it, or the level of the nearest corner.
    """
    noise, angle, highest, beside, level = limits[0], limits[1], limits[2], limits[3], limits[4]
    nearest, step = np.inf, 0.0
    for corner in corners[3 * triangle : 3 * triangle + 3]:
        east, south = vertices[corner, 0] - vertices[point, 0], vertices[corner, 1] - vertices[point, 1]
        squared = float(east) ** 2 + float(south) ** 2
        if corner >= _FRAME and squared < nearest:
            nearest, step = squared, (vertices[point, 2] - vertices[corner, 2]) / Z_STEPS
    distance = np.sqrt(nearest) / metre
    allowed = min(noise + angle * distance, highest)
    rise = _above_plane(vertices, corners, triangle, point, metre, limits, False)
    if rise < allowed:
        return rise
    if distance < limits[7] and rise < np.inf:
        return np.inf
    for edge in twins[3 * triangle : 3 * triangle + 3]:
        other = (
            _above_plane(vertices, corners, edge // 3, point, metre, limits, True) if edge >= 0 else np.inf
        )
        if other < beside * allowed and (other > -beside * allowed or rise == np.inf):
            return allowed + other
    if step < level * allowed and distance < np.inf and (step > -level * allowed or rise == np.inf):
        return 2 * highest + step
    return np.inf


@kernel
def _above_plane(
    vertices: np.ndarray,
    corners: np.ndarray,
    triangle: int,
    point: int,
    metre: float,
    limits: np.ndarray,
    beside: bool,
) -> float:
    """At right angles to it, in metres. Infinite if the plane rests on the frame, or is too small to reach there."""
    a, b, c = corners[3 * triangle], corners[3 * triangle + 1], corners[3 * triangle + 2]
    if min(a, b, c) < _FRAME:
        return np.inf
    bx, by, bz = (
        float(vertices[b, 0] - vertices[a, 0]),
        float(vertices[b, 1] - vertices[a, 1]),
        float(vertices[b, 2] - vertices[a, 2]),
    )
    cx, cy, cz = (
        float(vertices[c, 0] - vertices[a, 0]),
        float(vertices[c, 1] - vertices[a, 1]),
        float(vertices[c, 2] - vertices[a, 2]),
    )
    x, y, z = (
        float(vertices[point, 0] - vertices[a, 0]),
        float(vertices[point, 1] - vertices[a, 1]),
        float(vertices[point, 2] - vertices[a, 2]),
    )
    per_area = 1 / (bx * cy - by * cx)
    towards_b, towards_c = (x * cy - y * cx) * per_area, (bx * y - by * x) * per_area
    if not abs(towards_b) + abs(towards_c) + abs(1 - towards_b - towards_c) < limits[6]:
        return np.inf
    tangent_squared = ((bz * cy - by * cz) ** 2 + (bx * cz - bz * cx) ** 2) * (
        per_area * metre / Z_STEPS
    ) ** 2
    if beside and tangent_squared > limits[5]:
        return np.inf
    # A wall or a sliver would take any point, since all lie close to its plane.
    return (z - towards_b * bz - towards_c * cz) / Z_STEPS / np.sqrt(1 + min(tangent_squared, limits[5]))
