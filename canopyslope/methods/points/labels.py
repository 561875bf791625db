"""Whether each return is ground or noise, for `classify`.

The ground filter runs once on each block, and leaves small rasters against which any return in it is then labelled.
A last return is ground if it is a corner of the TIN, or lies from 0.6 m under the TIN to 0.2 m over it.
"""

from enum import IntEnum

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.kernel import kernel
from canopyslope.methods.points import noise
from canopyslope.methods.points.gridding import SURFACE, Gridder, PointSource
from canopyslope.methods.points.lattice import Z_STEPS, Box, Lattice
from canopyslope.methods.points.tin import tin_cells

_UNDER, _OVER = 0.6 * Z_STEPS, 0.2 * Z_STEPS  # m, in steps
_LOW_NOISE = 2.0 * Z_STEPS  # m under the ground, in steps
_MISSING = noise.NO_CEILING


class Label(IntEnum):
    other = 0
    ground = 1
    low_noise = 2
    high_noise = 3


def block_rasters(gridder: Gridder, block: Box, source: PointSource) -> dict[str, np.ndarray]:
    """Elevations in steps: of the `terrain` and the TIN's `corners` in the `window` of cells that holds the block's
    returns, with a ring of cells around it; and of the `ceilings`.
    """
    lattice, steps, box = gridder.lattice, gridder.lattice.steps, _with_columns(gridder.lattice, block)
    ground, returns = gridder.filtered(source, block), source(SURFACE, box)
    north, south, west, east = Box.around(returns) if len(returns) else Box(0, 0, 0, 0)
    held = Window(north // steps, -(-south // steps), west // steps, -(-east // steps))
    window = held.clipped_to(Window(*(edge // steps for edge in block))).grown(1, 1)
    corners, own = np.full(window.shape, _MISSING, np.int32), ground[block.has(ground)]
    corners[own[:, 1] // steps - window.top, own[:, 0] // steps - window.left] = own[:, 2]
    near = ground[block.grown(lattice.length(10)).has(ground)]
    terrain = np.nan_to_num(tin_cells(near, window, steps, gridder.ground_reach), nan=_MISSING)
    ceilings = noise.ceilings(returns, ground, *lattice.squares(box.grown(1), noise.COLUMN))
    return {
        "window": np.array(window),
        "terrain": terrain.astype(np.int32),
        "corners": corners,
        "ceilings": ceilings,
    }


def label_returns(
    lattice: Lattice, block: Box, rasters: dict[str, np.ndarray], points: np.ndarray, is_last: np.ndarray
) -> np.ndarray:
    """The `Label` of each point in the block."""
    top, _, left, _ = (rasters["window"] + 1) * lattice.steps
    corner = np.array([left, top, 0], np.int32)
    labels = _against_terrain(points - corner, is_last, rasters["terrain"], rasters["corners"], lattice.steps)
    columns = lattice.squares(_with_columns(lattice, block).grown(1), noise.COLUMN)
    labels[noise.above(points, rasters["ceilings"], *columns)] = Label.high_noise
    return labels


def _with_columns(lattice: Lattice, block: Box) -> Box:
    return block.grown(lattice.length(2 * noise.COLUMN))


@kernel
def _against_terrain(
    points: np.ndarray, is_last: np.ndarray, terrain: np.ndarray, corners: np.ndarray, steps: int
) -> np.ndarray:
    labels = np.zeros(len(points), np.uint8)
    for i in range(len(points)):
        east, south, z = points[i, 0], points[i, 1], points[i, 2]
        (row, down), (col, right) = divmod(south + steps // 2, steps), divmod(east + steps // 2, steps)
        a, b = terrain[row, col], terrain[row, col + 1]
        c, d = terrain[row + 1, col], terrain[row + 1, col + 1]
        if is_last[i] and z == corners[south // steps + 1, east // steps + 1]:
            labels[i] = Label.ground.value
        elif max(a, b, c, d) < _MISSING:
            upper, lower = a + (b - a) * (right / steps), c + (d - c) * (right / steps)
            height = z - (upper + (lower - upper) * (down / steps))
            if z < min(a, b, c, d) - _LOW_NOISE:
                labels[i] = Label.low_noise.value
            elif is_last[i] and -_UNDER < height < _OVER:
                labels[i] = Label.ground.value
    return labels
