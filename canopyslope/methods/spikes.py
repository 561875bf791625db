"""Birds, wires and cloud returns in a DSM. One would hide every treetop around it."""

import numpy as np

from canopyslope.methods.cells.neighbours import over_neighbours
from canopyslope.methods.kernel import inner

ABOVE_NEIGHBOURS = np.float32(20)  # m; real conifers reach 16.5 m on 1 m cells
ABOVE_GROUND = np.float32(150)  # m
REACH_CELLS = 2  # a spike is replaced from its neighbours, which are judged by theirs


def find_spikes(dsm: np.ndarray, dtm: np.ndarray) -> np.ndarray:
    """True for a cell that is far above the ground, or far above all the neighbours that it has."""
    return over_neighbours(_flag_spikes, dsm, np.zeros(dsm.shape, bool), dtm[1:].ravel())


@inner
def _flag_spikes(
    north: np.ndarray, here: np.ndarray, south: np.ndarray, flags: np.ndarray, dtm: np.ndarray
) -> None:
    for west in range(len(here) - 2):
        col, east = west + 1, west + 2
        z, highest = here[col], np.float32(-np.inf)
        for other in (
            north[west], north[col], north[east], here[west], here[east],
            south[west], south[col], south[east],
        ):  # fmt: skip
            highest = other if other > highest else highest
        flags[col] = ((z - highest > ABOVE_NEIGHBOURS) & (highest > -np.inf)) | (z - dtm[col] > ABOVE_GROUND)


def replace_spikes(dsm: np.ndarray, spike: np.ndarray) -> np.ndarray:
    """Each spike becomes the mean of its sound neighbours, or missing if it has none."""
    clean, cells = np.where(spike, np.float32(np.nan), dsm), np.flatnonzero(spike)
    around = [clean.take(cells + row * dsm.shape[1] + col) for row in (-1, 0, 1) for col in (-1, 0, 1)]
    total, count = sum(np.nan_to_num(z).astype(float) for z in around), sum(~np.isnan(z) for z in around)
    clean.flat[cells] = total / np.where(count, count, np.nan)
    return clean
