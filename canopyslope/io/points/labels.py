"""Whether each return is ground or noise, from small rasters of a block that was filtered once."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from canopyslope.grid import Window
from canopyslope.io.points.gridder import Gridder
from canopyslope.io.points.spool import CANDIDATES, SURFACE, Spool, gather
from canopyslope.methods.kernel import kernel
from canopyslope.methods.points import noise
from canopyslope.methods.points.lattice import Z_STEPS, Box
from canopyslope.methods.points.tin import tin_cells

_LOW = 2.0 * Z_STEPS  # under the ground


class Kind(IntEnum):
    other = 0
    ground = 1
    low = 2
    high = 3


def survey_block(gridder: Gridder, block: Box, spools: Sequence[Spool]) -> dict[str, np.ndarray]:
    """The block's terrain with a ring of cells, the elevation of each cell's corner of the TIN, and its ceilings."""
    lattice, steps = gridder.lattice, gridder.lattice.steps
    ground = gridder.filter.ground(lattice, block, gather(spools, CANDIDATES, gridder.filter_box(block)))
    window, box = Window(*(edge // steps for edge in block)).grown(1, 1), _around(gridder, block)
    corners, own = np.full(window.shape, noise.NO_CEILING, np.int32), ground[block.has(ground)]
    corners[own[:, 1] // steps - window.top, own[:, 0] // steps - window.left] = own[:, 2]
    terrain = tin_cells(
        ground[block.grown(lattice.length(10)).has(ground)], window, steps, gridder.ground_reach
    )
    ceilings = noise.ceilings(
        gather(spools, SURFACE, box), ground, *lattice.squares(box.grown(1), noise.COLUMN)
    )
    return {
        "terrain": np.nan_to_num(terrain, nan=noise.NO_CEILING).astype(np.int32),
        "corners": corners,
        "ceilings": ceilings,
    }


def judge(
    gridder: Gridder, block: Box, survey: dict[str, np.ndarray], points: np.ndarray, is_last: np.ndarray
) -> np.ndarray:
    """The `Kind` of each point in the block."""
    lattice, corner = gridder.lattice, np.array([block.west, block.north, 0], np.int32)
    thickness = gridder.filter.thickness * Z_STEPS
    kinds = _against_terrain(
        points - corner, is_last, survey["terrain"], survey["corners"], lattice.steps, thickness
    )
    columns = lattice.squares(_around(gridder, block).grown(1), noise.COLUMN)
    kinds[noise.above(points, survey["ceilings"], *columns)] = Kind.high
    return kinds


def _around(gridder: Gridder, block: Box) -> Box:
    return block.grown(gridder.lattice.length(2 * noise.COLUMN))


@kernel
def _against_terrain(
    points: np.ndarray,
    is_last: np.ndarray,
    terrain: np.ndarray,
    corners: np.ndarray,
    steps: int,
    thickness: float,
) -> np.ndarray:
    kinds = np.zeros(len(points), np.uint8)
    for i in range(len(points)):
        east, south, z = points[i, 0], points[i, 1], points[i, 2]
        (row, down), (col, right) = divmod(south + steps // 2, steps), divmod(east + steps // 2, steps)
        a = terrain[row, col]
        b = terrain[row, col + 1]
        c = terrain[row + 1, col]
        d = terrain[row + 1, col + 1]
        if is_last[i] and z == corners[south // steps + 1, east // steps + 1]:
            kinds[i] = Kind.ground.value
        elif max(a, b, c, d) < noise.NO_CEILING:
            north, under = a + (b - a) * (right / steps), c + (d - c) * (right / steps)
            height = z - (north + (under - north) * (down / steps))
            if z < min(a, b, c, d) - _LOW:
                kinds[i] = Kind.low.value
            elif is_last[i] and -3 * thickness < height < thickness:
                kinds[i] = Kind.ground.value
    return kinds
