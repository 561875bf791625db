"""The loop of progressive TIN densification: each triangle takes the lowest point that continues the ground."""

from typing import NamedTuple

import numpy as np

from canopyslope.kernels import inner, kernel
from canopyslope.points.delaunay import insert, locate
from canopyslope.points.lattice import Z_STEPS

_FRAME = 4  # vertices
_ROUNDS = 60  # at each level
_LEVER = 4.0  # a plane says nothing of a point this many of its triangle's sizes away
_STEEP = 1.0  # the squared gradient of 45°


class Limits(NamedTuple):
    """A return may lie `noise` + `angle` × its distance from the nearest corner above a triangle, in metres."""

    noise: float = 0.04
    angle: float = 0.2
    highest: float = 1.0
    #: From this distance on, it may instead lie a share of that off a plane beside it, or off the level of that
    #: corner.
    gap: float = 1.2
    beside: float = 0.45
    level: float = 0.25


@kernel
def densify(
    vertices: np.ndarray,
    corners: np.ndarray,
    twins: np.ndarray,
    levels: np.ndarray,
    metre: float,
    limits: Limits,
) -> np.ndarray:
    """Whether each vertex is ground. Those of level 0 are, and the others are offered level by level."""
    count, edges, triangle = len(vertices), 6, 0
    born = np.full(count, -1, np.int32)  # the round that took each vertex
    doubtful = np.empty(count + 3, np.int32)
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
                edges = insert(vertices, corners, twins, doubtful, triangle, edges, int(new))
                born[new] = round_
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
                rise = _fit(vertices, corners, twins, triangle, int(point), metre, limits)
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


@inner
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


@inner
def _fit(
    vertices: np.ndarray,
    corners: np.ndarray,
    twins: np.ndarray,
    triangle: int,
    point: int,
    metre: float,
    limits: Limits,
) -> float:
    """How far the point lies above its triangle; infinite if it is no ground.

    A triangle across a ridge, a cliff or the edge of the data cuts the ground off, so a point may also continue
    the plane of a triangle beside it, or the slope or the level of the nearest corner.
    """
    noise, angle, highest, gap, beside, level = limits
    nearest, spoke = np.inf, 0
    for edge in range(3 * triangle, 3 * triangle + 3):
        east, south, _ = _from(vertices, corners[edge], point)
        if corners[edge] >= _FRAME and east**2 + south**2 < nearest:
            nearest, spoke = east**2 + south**2, edge
    distance = np.sqrt(nearest) / metre
    allowed = min(noise + angle * distance, highest)
    rise = _above_plane(vertices, corners, triangle, point, metre, False)
    if rise < allowed:
        return rise
    if distance < gap and rise < np.inf:
        return np.inf
    for edge in twins[3 * triangle : 3 * triangle + 3]:
        other = _above_plane(vertices, corners, edge // 3, point, metre, True) if edge >= 0 else np.inf
        if other < beside * allowed and (other > -beside * allowed or rise == np.inf):
            return allowed + other
    if nearest == np.inf:
        return np.inf
    east, south, up = _from(vertices, corners[spoke], point)
    if rise == np.inf:
        to_east, to_south = _gradient(vertices, corners, twins, spoke, metre)
        step = (up - to_east * east - to_south * south) / Z_STEPS
        if step < beside * allowed:
            return highest + step
    if up / Z_STEPS < level * allowed and (up / Z_STEPS > -level * allowed or rise == np.inf):
        return 2 * highest + up / Z_STEPS
    return np.inf


@inner
def _gradient(
    vertices: np.ndarray, corners: np.ndarray, twins: np.ndarray, spoke: int, metre: float
) -> tuple[float, float]:
    """Of the plane through the start of that edge that fits its neighbours best. Where they tell nothing, level."""
    edge, xx, xy, yy, xz, yz = spoke, 0.01, 0.0, 0.01, 0.0, 0.0
    while True:
        back = twins[edge]
        if corners[back] >= _FRAME:
            x, y, z = _from(vertices, corners[spoke], corners[back])
            weight = 1 / (x * x + y * y + (2 * metre) ** 2)
            xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            xz, yz = xz + weight * x * z, yz + weight * y * z
        edge = back - back % 3 + (back + 1) % 3
        if edge == spoke:
            return (yy * xz - xy * yz) / (xx * yy - xy * xy), (xx * yz - xy * xz) / (xx * yy - xy * xy)


@inner
def _above_plane(
    vertices: np.ndarray, corners: np.ndarray, triangle: int, point: int, metre: float, beside: bool
) -> float:
    """At right angles to it, in metres. Infinite if the plane rests on the frame, or is too small to reach there."""
    a, b, c = corners[3 * triangle], corners[3 * triangle + 1], corners[3 * triangle + 2]
    if min(a, b, c) < _FRAME:
        return np.inf
    bx, by, bz = _from(vertices, a, b)
    cx, cy, cz = _from(vertices, a, c)
    x, y, z = _from(vertices, a, point)
    per_area = 1 / (bx * cy - by * cx)
    towards_b, towards_c = (x * cy - y * cx) * per_area, (bx * y - by * x) * per_area
    if not abs(towards_b) + abs(towards_c) + abs(1 - towards_b - towards_c) < _LEVER:
        return np.inf
    normal_squared = (bz * cy - by * cz) ** 2 + (bx * cz - bz * cx) ** 2
    tangent_squared = normal_squared * (per_area * metre / Z_STEPS) ** 2
    if beside and tangent_squared > _STEEP:
        return np.inf
    # A wall or a sliver would take any point, since all lie close to its plane.
    return (z - towards_b * bz - towards_c * cz) / Z_STEPS / np.sqrt(1 + min(tangent_squared, _STEEP))


@inner
def _from(vertices: np.ndarray, start: int, end: int) -> tuple[float, float, float]:
    east, south = vertices[end, 0] - vertices[start, 0], vertices[end, 1] - vertices[start, 1]
    return float(east), float(south), float(vertices[end, 2] - vertices[start, 2])
