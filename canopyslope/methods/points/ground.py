"""The ground among unclassified returns, by progressive TIN densification (Axelsson 2000).

The lowest returns of coarse cells start a TIN. Then, round by round, each triangle takes its lowest return with

    height above the triangle < min(NOISE + ANGLE × distance to the nearest corner, HIGHEST)

The land is cut into blocks that lie on the origin of the CRS. Each is filtered once, with a margin, so that no
tiling, chunk size or order of points changes a class.
"""

import math
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter

from canopyslope.methods.kernel import inner, kernel
from canopyslope.methods.points import floor, noise, roofs
from canopyslope.methods.points.cells import extreme_points
from canopyslope.methods.points.delaunay import empty_mesh, insert, locate, nearby_order
from canopyslope.methods.points.lattice import Z_STEPS, Box, Lattice

BLOCK, MARGIN = 384.0, 48.0  # m
FINEST = 0.5  # m; of each such cell, only the lowest last return can become a corner of the TIN
_LEVELS = (16.0, 4.0, floor.CELL, FINEST)  # m; the cells whose lowest returns are offered in turn
_NOISE, _ANGLE, _HIGHEST = 0.04, 0.2, 1.0  # m, m per m, m
#: From _GAP metres from a corner on, a return may instead lie a share of that height off a plane beside it, or off
#: the level of that corner.
_GAP, _BESIDE, _LEVEL = 1.2, 0.45, 0.25
_STEP = 3.5  # m; ground rises no more within a cell of 2 m
_RIM = 7  # cells of 2 m across; a crag's rim and flank lie within such a square around its top
_SLIVER = 0.3  # of the returns of a full cell
_TRIES, _ROUNDS = 3, 60  # of the whole filter, and at each level
_FRAME = 4  # vertices
_LEVER = 4.0  # a plane says nothing of a point this many of its triangle's sizes away
_STEEP = 1.0  # the squared gradient of 45°


def blocks_in(lattice: Lattice, box: Box) -> list[Box]:
    """The blocks that the box touches."""
    (top, bottom, left, right), size, (east, south) = lattice.squares(box, BLOCK)
    norths = range(top * size - south, bottom * size - south, size)
    wests = range(left * size - east, right * size - east, size)
    return [Box(north, north + size, west, west + size) for north, west in product(norths, wests)]


def with_margin(lattice: Lattice, block: Box) -> Box:
    """The box whose returns decide the ground of a block."""
    return block.grown(lattice.length(MARGIN))


def thinned(lattice: Lattice, points: np.ndarray, metres: float, sign: int) -> np.ndarray:
    """The lowest (-1) or highest (1) point of each square of that size, or all if they are too sparse to thin."""
    if is_dense(lattice, points, metres):
        return points.take(extreme_points(lattice, points, metres, sign), axis=0)
    return points


def is_dense(lattice: Lattice, points: np.ndarray, metres: float) -> bool:
    """Whether a raster of that cell size over the points is not much larger than they are."""
    return bool(len(points)) and math.prod(lattice.squares(Box.around(points), metres)[0].shape) <= 16 * len(
        points
    )


def find_ground(lattice: Lattice, block: Box, candidates: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Those of the candidates in a block and its margin that are ground. `tops` show where trees stand."""
    if not block.has(candidates).any():
        return candidates[:0]
    points, box = (
        candidates.take(extreme_points(lattice, candidates, FINEST), axis=0),
        with_margin(lattice, block),
    )
    points = points.take(nearby_order(points - np.array([box.west, box.north, 0], np.int32)), axis=0)
    for _ in range(_TRIES):
        chosen = np.flatnonzero(_is_ground(lattice, points, tops))
        ground = points.take(chosen, axis=0)
        # An echo from below drags the TIN down and keeps the ground around it out, so the work is done again.
        echoes = noise.is_echo(ground, lattice, box.grown(lattice.length(noise.PATCH)))
        if not echoes.any():
            break
        points = np.delete(points, chosen[echoes], axis=0)
    return ground.compress(~echoes, axis=0)


def _is_ground(lattice: Lattice, points: np.ndarray, tops: np.ndarray) -> np.ndarray:
    levels, offered = np.full(len(points), len(_LEVELS) - 1), np.arange(len(points))
    for level in reversed(range(len(_LEVELS) - 1)):
        offered = offered[extreme_points(lattice, points.take(offered, axis=0), _LEVELS[level])]
        if _LEVELS[level] == floor.CELL:
            lowest, offered = offered, offered[~roofs.on_roofs(lattice, points.take(offered, axis=0))]
        levels[offered] = level
    # A cell that water or the edge of the data cuts may hold nothing but a crown.
    shape, (rows, cols) = lattice.squares_of(points, _LEVELS[0])
    cell = rows * shape[1] + cols
    filled = np.bincount(cell)[cell[offered]]
    levels[offered[filled < np.quantile(filled, 0.75) * _SLIVER]] = 1
    # Most of the canopy stands far above a return close by, and need not be tried again and again.
    shape, cells = lattice.squares_of(points, floor.CELL)
    bottom = np.zeros(shape, np.int32)
    bottom[cells[0][lowest], cells[1][lowest]] = points[lowest, 2]
    is_low = points[:, 2] < bottom[cells] + _STEP * Z_STEPS

    def densified() -> np.ndarray:
        mesh = empty_mesh(points.compress(is_low, axis=0), lattice.length(100 * _LEVELS[0]))
        taken = is_low.copy()
        taken[is_low] = _densify(*mesh, np.r_[[-1] * _FRAME, levels[is_low]], float(lattice.length(1)))[
            _FRAME:
        ]
        return taken

    is_ground = densified()
    crags = lowest[floor.on_crags(lattice, points.take(lowest, axis=0), is_ground[lowest], tops)]
    if not len(crags):
        return is_ground
    # A cell on the rim has its lowest return far down the flank, so there the top sets the limit.
    levels[crags], bottom[:] = 0, np.iinfo(np.int32).min
    bottom[cells[0][crags], cells[1][crags]] = points[crags, 2]
    is_low |= points[:, 2] < maximum_filter(bottom, _RIM)[cells] + _HIGHEST * Z_STEPS
    return densified()


@kernel
def _densify(
    vertices: np.ndarray, corners: np.ndarray, twins: np.ndarray, levels: np.ndarray, metre: float
) -> np.ndarray:
    """Whether each vertex is ground. Those of level 0 are, and the others are offered level by level."""
    count, edges, triangle = len(vertices), 6, 0
    taken_in = np.full(count, -1, np.int32)  # the round that took each vertex
    doubtful = np.empty(count + 3, np.int32)
    taken_in[:_FRAME] = 0
    best, lowest = np.full(2 * count, -1, np.int32), np.empty(2 * count)
    home, changed = np.full(count, -1, np.int32), np.zeros(2 * count, np.int32)
    chosen, round_ = np.flatnonzero(levels == 0), 0
    for level in range(1, levels.max() + 1):
        waiting = np.flatnonzero((levels <= level) & (levels > 0) & (taken_in < 0))
        for _ in range(_ROUNDS):
            round_ += 1
            for new in chosen:
                triangle = locate(vertices, corners, twins, triangle, vertices[new, 0], vertices[new, 1])
                edges = insert(vertices, corners, twins, doubtful, triangle, edges, int(new))
                taken_in[new] = round_
                _mark_around(twins, edges - 1, changed, round_)
            taken, left = 0, 0
            chosen = np.empty(len(waiting), np.int64)
            for point in waiting:
                if taken_in[point] >= 0:
                    continue
                waiting[left], left = point, left + 1
                if home[point] >= 0 and changed[home[point]] < round_:
                    continue  # it was refused by the very same triangles
                start = triangle if home[point] < 0 else home[point]
                triangle = home[point] = locate(
                    vertices, corners, twins, start, vertices[point, 0], vertices[point, 1]
                )
                rise = _rise(vertices, corners, twins, triangle, int(point), metre)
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
    taken_in[chosen] = round_
    return taken_in >= 0


@inner
def _mark_around(twins: np.ndarray, edge: int, changed: np.ndarray, round_: int) -> None:
    """Marks as changed the triangles around a new vertex, whose third edges start at it, and their neighbours."""
    first = edge
    while True:
        changed[edge // 3] = round_
        if twins[edge - 2] >= 0:
            changed[twins[edge - 2] // 3] = round_
        edge = twins[edge] + 1
        if edge == first:
            return


@inner
def _rise(
    vertices: np.ndarray, corners: np.ndarray, twins: np.ndarray, triangle: int, point: int, metre: float
) -> float:
    """Metres by which the point lies above its triangle; infinite if it is no ground.

    A triangle across a ridge, a cliff or the edge of the data cuts the ground off, so a point may also continue
    the plane of a triangle beside it, or the slope or the level of the nearest corner.
    """
    nearest, spoke = np.inf, 0
    for edge in range(3 * triangle, 3 * triangle + 3):
        east, south, _ = _offset(vertices, corners[edge], point)
        if corners[edge] >= _FRAME and east**2 + south**2 < nearest:
            nearest, spoke = east**2 + south**2, edge
    distance = np.sqrt(nearest) / metre
    allowed = min(_NOISE + _ANGLE * distance, _HIGHEST)
    rise = _above_plane(vertices, corners, triangle, point, metre, False)
    if rise < allowed:
        return rise
    if distance < _GAP and rise < np.inf:
        return np.inf
    for edge in twins[3 * triangle : 3 * triangle + 3]:
        other = _above_plane(vertices, corners, edge // 3, point, metre, True) if edge >= 0 else np.inf
        if other < _BESIDE * allowed and (other > -_BESIDE * allowed or rise == np.inf):
            return allowed + other
    if nearest == np.inf:
        return np.inf
    east, south, up = _offset(vertices, corners[spoke], point)
    if rise == np.inf:
        to_east, to_south = _gradient(vertices, corners, twins, spoke, metre)
        step = (up - to_east * east - to_south * south) / Z_STEPS
        if step < _BESIDE * allowed:
            return _HIGHEST + step
    if up / Z_STEPS < _LEVEL * allowed and (up / Z_STEPS > -_LEVEL * allowed or rise == np.inf):
        return 2 * _HIGHEST + up / Z_STEPS
    return np.inf


@inner
def _gradient(
    vertices: np.ndarray, corners: np.ndarray, twins: np.ndarray, spoke: int, metre: float
) -> tuple[float, float]:
    """The ground's rise to the east and the south at the start of an edge, by least squares on its neighbours."""
    edge, xx, xy, yy, xz, yz = spoke, 0.01, 0.0, 0.01, 0.0, 0.0
    while True:
        back = twins[edge]
        if corners[back] >= _FRAME:
            x, y, z = _offset(vertices, corners[spoke], corners[back])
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
    """Metres from the triangle's plane up to the point; infinite if the triangle is on the frame or too far off."""
    a, b, c = corners[3 * triangle], corners[3 * triangle + 1], corners[3 * triangle + 2]
    if min(a, b, c) < _FRAME:
        return np.inf
    bx, by, bz = _offset(vertices, a, b)
    cx, cy, cz = _offset(vertices, a, c)
    x, y, z = _offset(vertices, a, point)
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
def _offset(vertices: np.ndarray, start: int, end: int) -> tuple[float, float, float]:
    east, south = vertices[end, 0] - vertices[start, 0], vertices[end, 1] - vertices[start, 1]
    return float(east), float(south), float(vertices[end, 2] - vertices[start, 2])
