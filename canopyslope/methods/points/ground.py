"""The ground among unclassified returns, by progressive TIN densification (Axelsson 2000).

The land is cut into squares that lie on the origin of the CRS. Each is filtered once, with a margin, so that no
tiling, chunk size or order of points changes a class.

The loop of progressive TIN densification: each triangle takes the lowest point that continues the ground.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve, maximum_filter, median_filter, minimum_filter

from canopyslope.grid import Window
from canopyslope.methods.kernel import inner, kernel
from canopyslope.methods.points import noise
from canopyslope.methods.points.cells import highest_points
from canopyslope.methods.points.delaunay import empty_mesh, insert, locate, nearby_order
from canopyslope.methods.points.lattice import Z_STEPS, Box, Lattice

BLOCK = 384.0  # m
FINEST = 0.5  # m; of each such cell, only the lowest last return can become a corner of the TIN
_ROOF_CELL, _TRIES = 2.0, 3
_STEP = 3.5  # m; ground rises no more within one such cell
_SLIVER = 0.3  # of the returns of a full cell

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


@dataclass(frozen=True)
class Densification:
    """Lengths are metres."""

    #: The lowest return of each cell of the first size is ground, unless it is on a roof.
    cells: tuple[float, ...] = (16.0, 4.0, _ROOF_CELL, FINEST)
    #: The widest roof, and the lowest wall.
    widest: float = 90.0
    wall: float = 2.0
    limits: Limits = Limits()
    #: Other last returns this close to the finished TIN are ground too.
    thickness: float = 0.2
    reach: float = 48.0

    def blocks(self, lattice: Lattice, box: Box) -> list[Box]:
        """The squares that the box touches."""
        (top, bottom, left, right), size, (east, south) = lattice.squares(box, BLOCK)
        corners = product(
            range(top * size - south, bottom * size - south, size),
            range(left * size - east, right * size - east, size),
        )
        return [Box(north, north + size, west, west + size) for north, west in corners]

    def candidates(self, lattice: Lattice, last_returns: np.ndarray) -> np.ndarray:
        """Without those that cannot become ground, where that is quick to tell."""
        if len(last_returns):
            window, *_ = lattice.squares(Box.around(last_returns), FINEST)
            if window.shape[0] * window.shape[1] <= 16 * len(last_returns):
                return last_returns.take(_lowest(lattice, last_returns, FINEST), axis=0)
        return last_returns

    def ground(self, lattice: Lattice, block: Box, candidates: np.ndarray) -> np.ndarray:
        """From the candidates within reach of the block: those that are ground, the margin's too."""
        if not block.has(candidates).any():
            return candidates[:0]
        points = candidates.take(_lowest(lattice, candidates, FINEST), axis=0)
        box = block.grown(lattice.length(self.reach))
        points = points.take(nearby_order(points - np.array([box.west, box.north, 0], np.int32)), axis=0)
        for _ in range(_TRIES):
            chosen = np.flatnonzero(self._densified(lattice, points))
            ground = points.take(chosen, axis=0)
            # An echo from below drags the TIN down and keeps the ground around it out, so the work is done again.
            echoes = noise.sunken(
                ground, *lattice.squares(box.grown(lattice.length(noise.PATCH)), noise.PATCH)
            )
            if not echoes.any():
                break
            points = np.delete(points, chosen[echoes], axis=0)
        return ground.compress(~echoes, axis=0)

    def _densified(self, lattice: Lattice, points: np.ndarray) -> np.ndarray:
        levels, offered = np.full(len(points), len(self.cells) - 1), np.arange(len(points))
        for level in reversed(range(len(self.cells) - 1)):
            offered = offered[_lowest(lattice, points.take(offered, axis=0), self.cells[level])]
            if self.cells[level] == _ROOF_CELL:
                lowest, offered = offered, offered[~self._on_roofs(lattice, points.take(offered, axis=0))]
            levels[offered] = level
        # A cell that water or the edge of the data cuts may hold nothing but a crown.
        window, (rows, cols) = _squares_of(lattice, points, self.cells[0])
        cell = rows * window.shape[1] + cols
        filled = np.bincount(cell)[cell[offered]]
        levels[offered[filled < np.quantile(filled, 0.75) * _SLIVER]] = 1
        # Most of the canopy stands far above a return close by, and need not be tried again and again.
        window, cells = _squares_of(lattice, points, _ROOF_CELL)
        floor = np.zeros(window.shape, np.int32)
        floor[cells[0][lowest], cells[1][lowest]] = points[lowest, 2]
        is_ground = points[:, 2] < floor[cells] + _STEP * Z_STEPS
        mesh = empty_mesh(points.compress(is_ground, axis=0), lattice.length(100 * self.cells[0]))
        levels = np.r_[[-1] * 4, levels[is_ground]]
        is_ground[is_ground] = densify(*mesh, levels, float(lattice.length(1)), self.limits)[4:]
        return is_ground

    def _on_roofs(self, lattice: Lattice, lowest: np.ndarray) -> np.ndarray:
        """A widening opening wears a hill down by degrees, and takes a building off at once (Zhang et al. 2003)."""
        window, cells = _squares_of(lattice, lowest, _ROOF_CELL)
        eroded, own = np.full(window.shape, np.inf, np.float32), lowest[:, 2] / Z_STEPS
        eroded[cells] = own
        eroded = median_filter(eroded, 3, mode="nearest")  # or one echo from below would be the floor of all
        tops, is_opaque = [own, own], own > eroded[cells] - self.wall / 2
        for radius in range(1, int(self.widest / _ROOF_CELL / 2) + 2):
            eroded = minimum_filter(eroded, 3, mode="nearest")
            tops.append(np.minimum(maximum_filter(eroded, 2 * radius + 1, mode="nearest")[cells], own))
        drops = -np.diff(tops, axis=0)
        stands_out = (drops[1:-1] - np.maximum(drops[:-2], drops[2:]) > self.wall).any(axis=0)
        votes = np.zeros(window.shape, np.int16)
        votes[cells] = np.where(is_opaque & stands_out, 1, -1)
        return stands_out & (is_opaque | (convolve(votes, np.ones((5, 5), np.int16))[cells] > 0))


def _squares_of(
    lattice: Lattice, points: np.ndarray, metres: float
) -> tuple[Window, tuple[np.ndarray, np.ndarray]]:
    """The squares of that size around the points, and the row and column of each point's."""
    window, size, (east, south) = lattice.squares(Box.around(points), metres)
    rows, cols = (points[:, 1] + np.int64(south)) // size, (points[:, 0] + np.int64(east)) // size
    return window, (rows - window.top, cols - window.left)


def _lowest(lattice: Lattice, points: np.ndarray, metres: float) -> np.ndarray:
    """The row of the lowest point in each square of that size."""
    window, size, (east, south) = lattice.squares(Box.around(points), metres)
    corner = np.array([window.left * size - east, window.top * size - south, 0], np.int32)
    best = highest_points(
        (points - corner) * np.array([1, 1, -1], np.int32), window.relative_to(window), size
    )
    return best[best >= 0]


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
