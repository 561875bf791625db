"""The ground among unclassified returns, by progressive TIN densification (Axelsson 2000).

The land is cut into squares that lie on the origin of the CRS. Each is filtered once, with a margin, so that no
tiling, chunk size or order of points changes a class.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from canopyslope.points import noise
from canopyslope.points.cells import highest_points
from canopyslope.points.delaunay import empty_mesh, nearby_order
from canopyslope.points.densify import densify
from canopyslope.points.lattice import Z_STEPS, Box, Lattice

BLOCK = 384.0  # m
FINEST = 0.5  # m; of each such cell, only the lowest last return can become a corner of the TIN
_ROOF_CELL, _TRIES = 2.0, 3


@dataclass(frozen=True)
class Densification:
    """Lengths are metres."""

    #: The lowest return of each cell of the first size is ground, unless it is on a roof.
    cells: tuple[float, ...] = (16.0, 4.0, _ROOF_CELL, FINEST)
    #: The widest roof, and the lowest wall.
    widest: float = 60.0
    wall: float = 2.5
    sliver: float = 0.3
    #: A return may lie `noise` + `angle` × its distance from the nearest corner above a triangle, but `highest` at most.
    noise: float = 0.03
    angle: float = 0.15
    highest: float = 1.2
    #: The share of that which it may lie off a neighbouring triangle's plane, and off the nearest corner's level.
    beside: float = 0.7
    level: float = 0.5
    #: Other last returns this close to the finished TIN are ground too.
    thickness: float = 0.1
    steep: float = 2.0
    lever: float = 5.0
    near: float = 1.5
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
        levels, offered = np.full(len(points), len(self.cells) - 1), np.arange(len(points))
        for level in reversed(range(len(self.cells) - 1)):
            offered = offered[_lowest(lattice, points.take(offered, axis=0), self.cells[level])]
            if self.cells[level] == _ROOF_CELL:
                offered = offered[~self._on_roofs(lattice, points.take(offered, axis=0))]
            levels[offered] = level
        # A cell that water or the edge of the data cuts may hold nothing but a crown.
        window, side, (east, south) = lattice.squares(Box.around(points), self.cells[0])
        rows, cols = (
            (points[:, 1] + np.int64(south)) // side - window.top,
            (points[:, 0] + np.int64(east)) // side - window.left,
        )
        cell = rows * window.shape[1] + cols
        filled = np.bincount(cell)[cell[offered]]
        levels[offered[filled < np.quantile(filled, 0.75) * self.sliver]] = 1
        limits = np.array(
            [self.noise, self.angle, self.highest, self.beside, self.level, self.steep, self.lever, self.near]
        )
        return densify(
            *empty_mesh(points, 100 * side), np.r_[[-1] * 4, levels], float(lattice.length(1)), limits
        )[4:]

    def _on_roofs(self, lattice: Lattice, lowest: np.ndarray) -> np.ndarray:
        """A widening opening wears a hill down little by little, and takes a building off at once (Zhang et al. 2003)."""
        window, size, (east, south) = lattice.squares(Box.around(lowest), _ROOF_CELL)
        cells = (
            (lowest[:, 1] + np.int64(south)) // size - window.top,
            (lowest[:, 0] + np.int64(east)) // size - window.left,
        )
        eroded, before = np.full(window.shape, np.inf, np.float32), lowest[:, 2] / Z_STEPS
        eroded[cells], roofs = before, np.zeros(len(lowest), bool)
        for radius in range(1, int(self.widest / _ROOF_CELL / 2) + 1):
            eroded = minimum_filter(eroded, 3, mode="nearest")
            opened = maximum_filter(eroded, 2 * radius + 1, mode="nearest")[cells]
            roofs, before = roofs | (before - opened > self.wall), opened
        return roofs


def _lowest(lattice: Lattice, points: np.ndarray, metres: float) -> np.ndarray:
    """The row of the lowest point in each square of that size."""
    window, size, (east, south) = lattice.squares(Box.around(points), metres)
    corner = np.array([window.left * size - east, window.top * size - south, 0], np.int32)
    best = highest_points(
        (points - corner) * np.array([1, 1, -1], np.int32), window.relative_to(window), size
    )
    return best[best >= 0]
