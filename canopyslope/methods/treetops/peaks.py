"""Local maxima. Of two equal cells, the first from north to south and west to east counts as higher."""

import numpy as np

from canopyslope.methods.kernel import kernel


@kernel
def is_higher(z: float, cell: int, other_z: float, other: int) -> bool:
    return z > other_z or (z == other_z and cell < other)


@kernel
def find_peaks(surface: np.ndarray) -> np.ndarray:
    """True where none of the eight neighbours is higher."""
    rows, cols = surface.shape
    peak = np.zeros((rows, cols), np.bool_)
    for row in range(1, rows - 1):
        north, here, south, flags = surface[row - 1], surface[row], surface[row + 1], peak[row]
        # Without branches, so that the compiler can take eight cells at a time.
        for west in range(cols - 2):
            col, east = west + 1, west + 2
            z = here[col]
            earlier = (north[west] >= z) | (north[col] >= z) | (north[east] >= z) | (here[west] >= z)
            later = (here[east] > z) | (south[west] > z) | (south[col] > z) | (south[east] > z)
            flags[col] = ~(earlier | later | np.isnan(z))
    return peak
