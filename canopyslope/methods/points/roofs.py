"""Roofs among the lowest returns, by a progressive morphological filter (after Zhang et al. 2003).

As the window of an opening widens, a hill is worn down by degrees, but a building drops at once by the height of
its walls.
"""

import numpy as np
from scipy.ndimage import convolve, maximum_filter, median_filter, minimum_filter

from canopyslope.methods.points.floor import CELL
from canopyslope.methods.points.lattice import Z_STEPS, Lattice

_WIDEST_ROOF = 90.0  # m
_LOWEST_WALL = 2.0  # m


def on_roofs(lattice: Lattice, lowest: np.ndarray) -> np.ndarray:
    """Whether each point, the lowest of its CELL, is on a roof."""
    shape, cells = lattice.squares_of(lowest, CELL)
    eroded, own = np.full(shape, np.inf, np.float32), lowest[:, 2] / Z_STEPS
    eroded[cells] = own
    eroded = median_filter(eroded, 3, mode="nearest")  # or one echo from below would be the floor of all
    opened, is_opaque = [own, own], own > eroded[cells] - _LOWEST_WALL / 2
    for radius in range(1, int(_WIDEST_ROOF / CELL / 2) + 2):
        eroded = minimum_filter(eroded, 3, mode="nearest")
        opened.append(np.minimum(maximum_filter(eroded, 2 * radius + 1, mode="nearest")[cells], own))
    drops = -np.diff(opened, axis=0)
    stands_out = (drops[1:-1] - np.maximum(drops[:-2], drops[2:]) > _LOWEST_WALL).any(axis=0)
    # A return far under its neighbours is ground seen through a canopy, unless most cells around it are roof.
    votes = np.zeros(shape, np.int16)
    votes[cells] = np.where(is_opaque & stands_out, 1, -1)
    return stands_out & (is_opaque | (convolve(votes, np.ones((5, 5), np.int16))[cells] > 0))
