"""The ground among unclassified returns, by progressive TIN densification (Axelsson 2000).

The land is cut into squares that lie on the origin of the CRS. Each is filtered once, with a margin, so that no
tiling, chunk size or order of points changes a class.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import convolve, maximum_filter, median_filter, minimum_filter

from canopyslope.coverage import Window
from canopyslope.points import noise
from canopyslope.points.cells import highest_points
from canopyslope.points.delaunay import empty_mesh, nearby_order
from canopyslope.points.densify import Limits, densify
from canopyslope.points.lattice import Z_STEPS, Box, Lattice

BLOCK = 384.0  # m
FINEST = 0.5  # m; of each such cell, only the lowest last return can become a corner of the TIN
_ROOF_CELL, _TRIES = 2.0, 3
_STEP = 3.5  # m; ground rises no more within one such cell
_SLIVER = 0.3  # of the returns of a full cell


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
