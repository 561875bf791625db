"""Returns that nobody flagged, and that are no part of the land: birds and fog above it, and echoes below it.

High noise floats over a gap of empty air, in 3 × 3 columns that are cut into layers. An echo lies deeper than

    DEPTH + DEPTH_PER_METRE × the distance to the ground around it

under that ground, in every direction. Points are in steps. Each answer rests on the returns within REACH.
"""

from collections.abc import Callable

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.kernel import inner, kernel
from canopyslope.methods.points.lattice import Z_STEPS, Box, Lattice

REACH = 14.0  # m
COLUMN = 4.0  # m wide; each is judged together with the eight around it
_LAYER, _LAYERS = 3 * Z_STEPS, 64  # 3 m each
# Layers of empty air under: a few returns; a thin veil of them; and a dense cloud.
_BIRD_GAP, _FOG_GAP, _CLOUD_GAP = 4, 8, 19
# Layers. The crowns of giant trees hang as high as a cloud, but begin below 96 m, and over nothing but undergrowth.
_HIGHEST_CROWN, _UNDERGROWTH = 32, 6
_FEW, _VEIL = 0.02, 0.3  # of the returns in nine columns, and of those in the densest column
PATCH, _PATCHES = 2.0, 5  # the ground is compared in cells of 2 m, up to five away
_DEPTH, _DEPTH_PER_METRE = 2.5 * Z_STEPS, 0.3 * Z_STEPS  # m, in steps
_TILE = 1024.0  # m
NO_CEILING = 2**31 - 1


def is_floating(points: np.ndarray, ground: np.ndarray, lattice: Lattice, box: Box) -> np.ndarray:
    """Whether each point in the box is high noise."""

    def test(some: np.ndarray, tile: Box) -> np.ndarray:
        columns = lattice.squares(tile, COLUMN)
        return above(some, ceilings(some, ground, *columns), *columns)

    return _by_tiles(test, points, lattice, box)


def is_echo(ground: np.ndarray, lattice: Lattice, box: Box) -> np.ndarray:
    """Whether each ground point in the box is low noise."""
    return _by_tiles(lambda some, tile: _sunken(some, *lattice.squares(tile, PATCH)), ground, lattice, box)


def _by_tiles(
    test: Callable[[np.ndarray, Box], np.ndarray], points: np.ndarray, lattice: Lattice, box: Box
) -> np.ndarray:
    """The test's flag for each point. A box of kilometres is taken a tile at a time, to bound its rasters."""
    if max(box.south - box.north, box.east - box.west) <= 2 * lattice.length(_TILE):
        return test(points, box)
    flags, reach = np.zeros(len(points), bool), lattice.length(REACH)
    for rows in lattice.groups(points, _TILE):
        tile = Box.around(points[rows])
        some = points[tile.grown(reach).has(points)]
        flags[rows] = test(some, Box.around(some).grown(reach))[tile.has(some)]
    return flags


@inner
def _cell(point: np.ndarray, window: Window, size: int, shift: tuple[int, int]) -> tuple[int, int]:
    """Row and column; 0, 0 outside the window, whose outermost ring is not judged."""
    row, col = (point[1] + shift[1]) // size - window.top, (point[0] + shift[0]) // size - window.left
    inside = 0 <= row < window.bottom - window.top and 0 <= col < window.right - window.left
    return (row, col) if inside else (0, 0)


@kernel
def ceilings(
    points: np.ndarray, ground: np.ndarray, window: Window, size: int, shift: tuple[int, int]
) -> np.ndarray:
    """For each column of the window, the elevation above which its returns are noise.

    `shift` leads from the points' steps to those from the origin of the CRS, on which the columns are laid.
    """
    shape = window.bottom - window.top, window.right - window.left
    lowest, terrain = np.full(shape, NO_CEILING, np.int64), np.full(shape, -NO_CEILING, np.int64)
    for point in ground:
        cell = _cell(point, window, size, shift)
        terrain[cell] = max(terrain[cell], point[2] // _LAYER)
    places = np.empty(len(points), np.uint32)
    for i in range(len(points)):
        cell = _cell(points[i], window, size, shift)
        lowest[cell], places[i] = min(lowest[cell], points[i, 2] // _LAYER), cell[0] * shape[1] + cell[1]
    base = np.maximum(lowest, terrain - 8).ravel()
    counts = np.zeros((len(base), _LAYERS), np.int32)
    for i, place in enumerate(places):
        counts[place, min(max(points[i, 2] // _LAYER - base[place], 0), _LAYERS - 1)] += 1

    found, stack = np.full(shape, NO_CEILING, np.int32), np.empty((9, _LAYERS), np.int32)
    for row in range(1, shape[0] - 1):
        for col in range(1, shape[1] - 1):
            if lowest[row, col] == NO_CEILING:
                continue
            # From the highest ground around, so that the trees on top of a cliff do not seem to float.
            floor = max(
                terrain[row - 1 : row + 2, col - 1 : col + 2].max(),
                lowest[row - 1 : row + 2, col - 1 : col + 2].min(),
            )
            stack[:] = 0
            for k in range(9):
                near = (row + k // 3 - 1) * shape[1] + col + k % 3 - 1
                for layer, count in enumerate(counts[near]):
                    if count:
                        stack[k, min(max(base[near] + layer - floor, 0), _LAYERS - 1)] += count
            floating = _first_floating(stack)
            if floating:
                found[row, col] = (floor + floating) * _LAYER - 1
    return found


@kernel
def _first_floating(stack: np.ndarray) -> int:
    """The lowest layer of nine columns that hangs in the air; 0 if none does."""
    total, gap = stack.sum(axis=0), 0
    for layer in range(1, _LAYERS):
        if not total[layer]:
            gap += 1
            continue
        if gap >= _BIRD_GAP:
            above, densest = total[layer:].sum(), 0.0
            for column in stack:
                densest = max(densest, column[layer:].sum() / max(column.sum(), 1))
            few = above <= max(_FEW * total.sum(), 3) and total.sum() > 10 * above
            cloud = gap >= _CLOUD_GAP and (layer >= _HIGHEST_CROWN or layer - gap > _UNDERGROWTH)
            if few or cloud or (gap >= _FOG_GAP and densest < _VEIL):
                return layer
        gap = 0
    return 0


@kernel
def above(
    points: np.ndarray, ceiling: np.ndarray, window: Window, size: int, shift: tuple[int, int]
) -> np.ndarray:
    floating = np.empty(len(points), np.bool_)
    for i in range(len(points)):
        floating[i] = points[i, 2] > ceiling[_cell(points[i], window, size, shift)]
    return floating


@kernel
def _sunken(ground: np.ndarray, window: Window, size: int, shift: tuple[int, int]) -> np.ndarray:
    """Whether each ground point lies deep under the line between its surroundings, in every direction.

    A line between two opposite sides follows any slope, and one of them runs along a gully.
    """
    highest = np.full((window.bottom - window.top, window.right - window.left), -1, np.int64)
    for i in range(len(ground)):
        cell = _cell(ground[i], window, size, shift)
        if highest[cell] < 0 or _key(ground[i]) > _key(ground[highest[cell]]):
            highest[cell] = i
    highest[0, 0], per_step = -1, PATCH / size
    found = np.zeros(len(ground), np.bool_)
    for i, point in enumerate(ground):
        (row, col), lines, sides = _cell(point, window, size, shift), 0, 0
        for down, right in (0, 1), (1, 0), (1, 1), (1, -1):
            near, near_rise = _nearest(ground, highest, point, row, col, down, right)
            far, far_rise = _nearest(ground, highest, point, row, col, -down, -right)
            if near and far:
                depth = (near_rise * far + far_rise * near) / (near + far)
                deep, lines = depth > _DEPTH + _DEPTH_PER_METRE * per_step * (near + far) / 2, lines + 1
            else:  # at the edge of the data, only a slope steeper than any ground will tell
                deep = (
                    near_rise + far_rise > _DEPTH + 5 * _DEPTH_PER_METRE * per_step * (near + far)
                    or not near + far
                )
            sides += near + far > 0
            if not deep:
                break
        else:
            found[i] = lines >= 2 or sides >= 3
    return found


@inner
def _key(point: np.ndarray) -> tuple[int, int, int]:
    """Sorts by elevation and then by place, so that the order of the points does not matter."""
    return point[2], point[1], point[0]


@inner
def _nearest(
    ground: np.ndarray, highest: np.ndarray, point: np.ndarray, row: int, col: int, down: int, right: int
) -> tuple[float, float]:
    """The distance and the rise to the top of the next cell with ground in that direction; 0, 0 without one."""
    for step in range(1, _PATCHES + 1):
        r, c = row + step * down, col + step * right
        if 0 <= r < highest.shape[0] and 0 <= c < highest.shape[1] and highest[r, c] >= 0:
            other = ground[highest[r, c]]
            east, south = float(other[0] - point[0]), float(other[1] - point[1])
            return np.sqrt(east**2 + south**2), float(other[2] - point[2])
    return 0.0, 0.0
