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

from canopyslope.coverage import Window

Z_STEPS = 10_000  # to a metre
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
        east, south = points[:, 0], points[:, 1]
        return cls(int(south.min()), int(south.max()) + 1, int(east.min()), int(east.max()) + 1)

    def grown(self, steps: int) -> Box:
        return Box(self.north - steps, self.south + steps, self.west - steps, self.east + steps)

    def meets(self, other: Box) -> bool:
        return (
            self.north < other.south
            and other.north < self.south
            and self.west < other.east
            and other.west < self.east
        )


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

    def length(self, metres: float, cells: float = 0) -> int:
        """The longer of two lengths, in steps."""
        return round(max(metres / self.resolution, cells) * self.steps)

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

    def place(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Points from map coordinates and metres. Those on or past the grid's edge move just inside."""
        points = np.empty((len(x), 3), np.int32)
        per_unit, (rows, cols) = self.steps / self.cell, self.shape
        points[:, 0] = np.clip((x - self.west * self.cell) * per_unit + _BLUR, 0, cols * self.steps - 1)
        points[:, 1] = np.clip((self.north * self.cell - y) * per_unit + _BLUR, 0, rows * self.steps - 1)
        points[:, 2] = np.clip(np.floor(z * Z_STEPS + (0.5 + _BLUR)), -(2**30), 2**30)
        return points
