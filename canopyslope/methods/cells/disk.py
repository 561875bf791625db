"""The disk of radius r: the cells whose centres are at most r away, on the ground."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from canopyslope.methods.kernel import Spacing, kernel

# Three cells of 0.1 m are 0.30000000000000004 m, and belong in a disk of 0.3 m.
SLACK = 1 + 1e-9


class Disk(NamedTuple):
    """Offsets from the centre, nearest first, and the half-width of each row from north to south."""

    rows: np.ndarray
    cols: np.ndarray
    distances: np.ndarray
    half_widths: np.ndarray


def cells_within(reach: float, spacing: Spacing) -> tuple[int, int]:
    """The rows and the columns that a disk spans on either side of its centre."""
    return int(reach * SLACK / spacing[0]), int(reach * SLACK / spacing[1])


@lru_cache(maxsize=16)
def disk(radius: float, spacing: Spacing) -> Disk:
    high, wide = cells_within(radius, spacing)
    rows, cols = np.mgrid[-high : high + 1, -wide : wide + 1]
    distances = np.hypot(rows * spacing[0], cols * spacing[1])
    inside = distances <= radius * SLACK
    order = np.argsort(distances[inside], kind="stable")
    return Disk(rows[inside][order], cols[inside][order], distances[inside][order], inside.sum(axis=1) // 2)


@kernel
def within(rows: int, cols: int, radius: float, spacing: Spacing) -> bool:
    """Whether an offset lies in the disk."""
    south, east, reach = rows * spacing[0], cols * spacing[1], radius * SLACK
    return south * south + east * east <= reach * reach
