"""The ground among unclassified returns, by progressive TIN densification (Axelsson 2000).

The land is cut into squares that lie on the origin of the CRS. Each is filtered once, with a margin, so that no
tiling, chunk size or order of points changes a class.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from canopyslope.points import noise
from canopyslope.points.cells import highest_points
from canopyslope.points.delaunay import empty_mesh, nearby_order
from canopyslope.points.densify import densify
from canopyslope.points.lattice import Box, Lattice

BLOCK = 384.0  # m
FINEST = 0.5  # m; of each such cell, only the lowest last return can become a corner of the TIN
_TRIES = 3


@dataclass(frozen=True)
class Densification:
    """Lengths are metres."""

    #: The lowest return of each cell of the first size is ground, so it must be wider than a building.
    cells: tuple[float, ...] = (32.0, 8.0, 2.0, FINEST)
    #: A return may lie `noise` + `angle` × its distance from the nearest corner above a triangle, but `highest` at most.
    noise: float = 0.05
    angle: float = 0.2
    highest: float = 1.2
    #: The share of that which it may lie off a neighbouring triangle's plane, and off the nearest corner's level.
    beside: float = 0.7
    level: float = 0.5
    #: Other last returns this close to the finished TIN are ground too.
    thickness: float = 0.1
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
        points, box = (
            candidates.take(_lowest(lattice, candidates, FINEST), axis=0),
            block.grown(lattice.length(self.reach)),
        )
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
        levels, offered = np.full(len(points) + 4, len(self.cells) - 1), np.arange(len(points))
        for level in reversed(range(len(self.cells) - 1)):
            offered = offered[_lowest(lattice, points.take(offered, axis=0), self.cells[level])]
            levels[offered + 4] = level
        # A cell that the edge of the data cuts may hold nothing but a roof or a crown.
        seeds, box, side = points[offered], Box.around(points), lattice.length(self.cells[0])
        window, _, (east, south) = lattice.squares(box, self.cells[0])
        cells = [
            (rows[:, 1] + np.int64(south)) // side * window.shape[1] + (rows[:, 0] + np.int64(east)) // side
            for rows in (points, seeds)
        ]
        filled = np.bincount(cells[0] - cells[0].min())[cells[1] - cells[0].min()]
        levels[offered[filled < np.quantile(filled, 0.75) / 3] + 4] = 1
        levels[:4] = -1
        limits = np.array([self.noise, self.angle, self.highest, self.beside, self.level])
        return densify(*empty_mesh(points, 100 * side), levels, float(lattice.length(1)), limits)[4:]


def _lowest(lattice: Lattice, points: np.ndarray, metres: float) -> np.ndarray:
    """The row of the lowest point in each square of that size."""
    window, size, (east, south) = lattice.squares(Box.around(points), metres)
    corner = np.array([window.left * size - east, window.top * size - south, 0], np.int32)
    best = highest_points(
        (points - corner) * np.array([1, 1, -1], np.int32), window.relative_to(window), size
    )
    return best[best >= 0]
