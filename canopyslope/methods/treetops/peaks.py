"""Local maxima. Of two equal cells, the first from north to south and west to east counts as higher."""

import numpy as np

from canopyslope.methods.cells.neighbours import over_neighbours
from canopyslope.methods.kernel import inner, kernel


@kernel
def is_higher(z: float, cell: int, other_z: float, other: int) -> bool:
    return z > other_z or (z == other_z and cell < other)


def find_peaks(surface: np.ndarray) -> np.ndarray:
    """True where none of the eight neighbours is higher."""
    return over_neighbours(_flag_peaks, surface, np.zeros(surface.shape, bool))


@inner
def _flag_peaks(north: np.ndarray, here: np.ndarray, south: np.ndarray, flags: np.ndarray) -> None:
    for west in range(len(here) - 2):
        col, east = west + 1, west + 2
        z = here[col]
        earlier = (north[west] >= z) | (north[col] >= z) | (north[east] >= z) | (here[west] >= z)
        later = (here[east] > z) | (south[west] > z) | (south[col] > z) | (south[east] > z)
        flags[col] = ~(earlier | later | (z != z))
