"""The whole numbers that stand for coordinates, so that no result depends on rounding or on order.

Points are int32 rows of (east, south, elevation). East and south count steps of about a millimetre from the
grid's north-west corner, and a cell is a whole, even number of steps. Elevations count 0.1 mm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.kernel import kernel

Z_STEPS = 10_000  # to a metre
MOST_STEPS = 2**31 - 2
#: A coordinate this share of a step short of a whole one is taken to be whole: floats have blurred it.
_BLUR = 1e-3

Bounds = tuple[float, float, float, float]


class Box(NamedTuple):
    """A rectangle in steps; its southern and eastern edges are left out."""

    north: int
    south: int
    west: int
    east: int

    @classmethod
    def around(cls, points: np.ndarray) -> Box:
        return cls(*_extremes(points))

    def grown(self, steps: int) -> Box:
        return Box(self.north - steps, self.south + steps, self.west - steps, self.east + steps)

    def has(self, points: np.ndarray) -> np.ndarray:
        east, south = points[:, 0], points[:, 1]
        return (self.north <= south) & (south < self.south) & (self.west <= east) & (east < self.east)

    def holds(self, other: Box) -> bool:
        rows = self.north <= other.north and other.south <= self.south
        return rows and self.west <= other.west and other.east <= self.east

    def meets(self, other: Box) -> bool:
        rows = self.north < other.south and other.north < self.south
        return rows and self.west < other.east and other.west < self.east


@dataclass(frozen=True)
class Lattice:
    """Square cells whose edges lie on multiples of their size."""

    resolution: float  # m
    cell: float  # the same in the unit of the CRS
    #: The multiples of `cell` at which the western and northern edges lie.
    west: int
    north: int
    shape: tuple[int, int]

    @classmethod
    def covering(cls, bounds: Bounds, resolution: float, metres_per_unit: float) -> Lattice:
        cell = resolution / metres_per_unit
        west, south, east, north = (round(edge / cell, 6) for edge in bounds)
        west, north = math.floor(west), math.ceil(north)
        shape = max(1, north - math.floor(south)), max(1, math.ceil(east) - west)
        return cls(resolution, cell, west, north, shape)

    @cached_property
    def steps(self) -> int:
        """Steps to a cell."""
        return 2 * min(max(round(self.resolution * 500), 1), 2000)

    @property
    def whole(self) -> Window:
        return Window(0, self.shape[0], 0, self.shape[1])

    def length(self, metres: float, cells: float = 0) -> int:
        """The longer of two lengths, in steps."""
        return round(max(metres / self.resolution, cells) * self.steps)

    def squares(self, box: Box, metres: float) -> tuple[Window, int, tuple[int, int]]:
        """Squares of that size, laid from the origin of the CRS so that all tilings agree on them.

        Gives those that the box touches, their size in steps, and the steps east and south from that origin to ours.
        """
        size, east, south = self.length(metres), self.west * self.steps, -self.north * self.steps
        (top, bottom), (left, right) = np.add(box[:2], south).tolist(), np.add(box[2:], east).tolist()
        return Window(top // size, -(-bottom // size), left // size, -(-right // size)), size, (east, south)

    def squares_of(
        self, points: np.ndarray, metres: float
    ) -> tuple[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """The shape of the `squares` around the points, and the row and column of each point's."""
        window, size, (east, south) = self.squares(Box.around(points), metres)
        rows, cols = (points[:, 1] + np.int64(south)) // size, (points[:, 0] + np.int64(east)) // size
        return window.shape, (rows - window.top, cols - window.left)

    def groups(self, points: np.ndarray, metres: float) -> list[np.ndarray]:
        """The rows of `points` in each of the `squares` that holds any."""
        if not len(points):
            return []
        shape, (rows, cols) = self.squares_of(points, metres)
        # Short keys sort fast.
        keys = (rows * shape[1] + cols).astype(np.min_scalar_type(shape[0] * shape[1]))
        order = np.argsort(keys, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)

    def box(self, window: Window) -> Box:
        return Box(*(edge * self.steps for edge in window))

    def window(self, bounds: Bounds) -> Window:
        """The cells of the grid that the bounds touch. There may be none."""
        west, south, east, north = (round(edge / self.cell, 6) for edge in bounds)
        return Window(
            max(self.north - math.ceil(north), 0),
            min(self.north - math.floor(south), self.shape[0]),
            max(math.floor(west) - self.west, 0),
            min(math.ceil(east) - self.west, self.shape[1]),
        )

    def place(self, raw: np.ndarray, scales: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Points from a file's whole numbers, whose scales and offsets lead to map units and metres."""
        per_unit = np.array([self.steps / self.cell, -self.steps / self.cell, Z_STEPS])
        origin = np.array([self.west * self.cell, self.north * self.cell, -0.5 / Z_STEPS])
        return _rescaled(raw, scales * per_unit, (offsets - origin) * per_unit + _BLUR)

    def coordinates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and y of the middle of each point's step, which lies on no cell's edge."""
        cols, rows = ((points[:, axis] + 0.5) / self.steps for axis in (0, 1))
        return (self.west + cols) * self.cell, (self.north - rows) * self.cell

    def move_inside(self, points: np.ndarray) -> None:
        """Moves points on the grid's southern and eastern edges into its last cells, in place."""
        for axis, cells in enumerate(reversed(self.shape)):
            np.clip(points[:, axis], 0, cells * self.steps - 1, out=points[:, axis])


@kernel
def _rescaled(raw: np.ndarray, gains: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    points = np.empty(raw.shape, np.int32)
    for i in range(len(raw)):
        for axis in range(3):
            steps = np.floor(raw[i, axis] * gains[axis] + shifts[axis])
            points[i, axis] = min(max(steps, -MOST_STEPS), MOST_STEPS)
    return points


@kernel
def _extremes(points: np.ndarray) -> tuple[int, int, int, int]:
    west = east = points[0, 0]
    north = south = points[0, 1]
    for i in range(len(points)):
        west, east = min(west, points[i, 0]), max(east, points[i, 0])
        north, south = min(north, points[i, 1]), max(south, points[i, 1])
    return north, south + 1, west, east + 1
