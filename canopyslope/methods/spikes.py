"""Birds, wires and cloud returns in a DSM. One would hide every treetop around it."""

import numpy as np

from canopyslope.methods.kernel import kernel

ABOVE_NEIGHBOURS = 20.0  # m; real conifers reach 16.5 m on 1 m cells
ABOVE_GROUND = 150.0  # m
REACH_CELLS = 2  # a spike is replaced from its neighbours, which are judged by theirs


@kernel
def find_spikes(dsm: np.ndarray, dtm: np.ndarray) -> np.ndarray:
    rows, cols = dsm.shape
    spike = np.zeros((rows, cols), np.bool_)
    jump, ceiling = np.float32(ABOVE_NEIGHBOURS), np.float32(ABOVE_GROUND)
    for row in range(1, rows - 1):
        north, here, south, ground, flags = dsm[row - 1], dsm[row], dsm[row + 1], dtm[row], spike[row]
        # Without branches, so that the compiler can take eight cells at a time.
        for west in range(cols - 2):
            col, east = west + 1, west + 2
            z = here[col]
            near, far = False, False
            for other in (
                north[west], north[col], north[east], here[west], here[east],
                south[west], south[col], south[east],
            ):  # fmt: skip
                near |= z - other <= jump
                far |= z - other > jump
            flags[col] = (far & ~near) | (z - ground[col] > ceiling)
    return spike


@kernel
def replace_spikes(dsm: np.ndarray, spike: np.ndarray) -> np.ndarray:
    """Each spike becomes the mean of its sound neighbours, or missing if it has none."""
    clean = dsm.copy()
    for row, col in zip(*np.nonzero(spike)):  # noqa: B905 (Numba's zip has no strict)
        total, count = 0.0, 0
        for r in range(row - 1, row + 2):
            for c in range(col - 1, col + 2):
                if not (spike[r, c] or np.isnan(dsm[r, c])):
                    total, count = total + dsm[r, c], count + 1
        clean[row, col] = total / count
    return clean
