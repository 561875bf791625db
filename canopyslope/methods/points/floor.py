"""The forest floor, told by its smoothness: the lowest returns of a canopy are not in one plane, and the ground's are.

The lowest return of a cell is on a floor if half the cells of the 5 × 5 around it have theirs within some
decimetres of a plane through it. That finds the top of a wooded crag, and shows when a cloud holds no ground at all.
"""

import numpy as np
from scipy.ndimage import convolve, label, maximum_filter

from canopyslope.methods.kernel import kernel
from canopyslope.methods.points.cells import extreme_points
from canopyslope.methods.points.lattice import Z_STEPS, Lattice
from canopyslope.methods.points.terrain import ground_at

Cells = tuple[np.ndarray, ...]  # the row and the column of each point

CELL = 2.0  # m
#: Metres off the plane. The second is stricter, since the flank of a crown must not pass for open ground.
_ROCK, _OPEN = 0.35, 0.2
_STEEPEST = 1.5  # m per m
_COVER = 3.0  # m; a return this far above a cell's lowest is of a tree
_CRAG = 5.0  # m above the ground around it, which no layer of shrubs is
_WOODED, _FEWEST_WOODED = 0.25, 10  # of a crag's cells, as a share and a count; trees overhang less of a roof
_WIDEST_CRAG = 100.0  # m
_SIGHT = 4  # cells; the terrain is known this far from a floor
#: The rows and columns to the cells one and two away, each followed by the cell a quarter turn on.
_TRIALS = np.array([(r, c, c, -r) for r in range(-2, 3) for c in range(-2, 3) if r or c])


def on_crags(lattice: Lattice, lowest: np.ndarray, is_ground: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Whether each CELL's lowest point is on a floor that bears trees, far above the ground found so far.

    The filter takes such a crag for a building, but no forest grows on a roof. `tops` are the highest returns.
    """
    shape, cells = lattice.squares_of(np.concatenate([lowest, tops]), CELL)
    own, canopy = tuple(axis[: len(lowest)] for axis in cells), np.full(shape, -np.inf)
    np.maximum.at(canopy, tuple(axis[len(lowest) :] for axis in cells), tops[:, 2].astype(float))
    raised = _on_floor(lattice, lowest, shape, own, ~is_ground, _ROCK)
    is_wooded = canopy[own] > lowest[:, 2] + _COVER * Z_STEPS
    if np.count_nonzero(raised & is_wooded) < _FEWEST_WOODED:
        return np.zeros(len(lowest), bool)
    below = ground_at(lowest[is_ground], lowest[raised], lattice.length(_WIDEST_CRAG))
    raised[raised] = lowest[raised, 2] > below + _CRAG * Z_STEPS
    # Where pulses missed the floor, a crag has holes of a cell or two.
    crag = label(_near(shape, own, raised, 1))[0][own] * raised
    wooded = np.bincount(crag, is_wooded)
    return raised & (wooded >= np.maximum(_WOODED * np.bincount(crag), _FEWEST_WOODED))[crag]


def is_hidden(lattice: Lattice, points: np.ndarray) -> np.ndarray:
    """Whether no floor lies within 8 m, for each CELL that has points all around it."""
    lowest = points.take(extreme_points(lattice, points, CELL), axis=0)
    shape, cells = lattice.squares_of(lowest, CELL)
    every = np.ones(len(lowest), bool)
    seen = _near(shape, cells, _on_floor(lattice, lowest, shape, cells, every, _OPEN), _SIGHT)
    company = convolve(_near(shape, cells, every, 0).astype(int), np.ones((5, 5), int), mode="constant")
    return ~seen[cells][company[cells] >= 23]


def _near(shape: tuple[int, int], cells: Cells, marks: np.ndarray, reach: int) -> np.ndarray:
    raster = np.zeros(shape, bool)
    raster[cells] = marks
    return maximum_filter(raster, 2 * reach + 1)


def _on_floor(
    lattice: Lattice,
    lowest: np.ndarray,
    shape: tuple[int, int],
    cells: Cells,
    asked: np.ndarray,
    roughness: float,
) -> np.ndarray:
    index = np.full(shape, -1, np.int64)
    index[cells] = np.arange(len(lowest))
    return _in_planes(
        lowest, np.pad(index, 2, constant_values=-1), asked, float(lattice.length(1)), roughness
    )


@kernel
def _in_planes(
    points: np.ndarray, index: np.ndarray, asked: np.ndarray, metre: float, roughness: float
) -> np.ndarray:
    """Tries the planes through each point and two of its neighbours. `index` has each cell's point, or -1."""
    found, around = np.zeros(len(points), np.bool_), np.empty((5, 5, 3))
    for row in range(index.shape[0] - 4):
        for col in range(index.shape[1] - 4):
            own = index[row + 2, col + 2]
            if own < 0 or not asked[own]:
                continue
            for r, c, axis in np.ndindex(5, 5, 3):
                other, unit = index[row + r, col + c], Z_STEPS if axis == 2 else metre
                around[r, c, axis] = (
                    (points[other, axis] - points[own, axis]) / unit if other >= 0 else np.nan
                )
            for trial in _TRIALS:
                a, b = around[2 + trial[0], 2 + trial[1]], around[2 + trial[2], 2 + trial[3]]
                area = a[0] * b[1] - a[1] * b[0]
                east, south = (a[2] * b[1] - a[1] * b[2]) / area, (a[0] * b[2] - a[2] * b[0]) / area
                if east**2 + south**2 < _STEEPEST**2:
                    near = 0
                    for r, c in np.ndindex(5, 5):
                        near += (
                            abs(around[r, c, 2] - east * around[r, c, 0] - south * around[r, c, 1])
                            < roughness
                        )
                    if near > 12:
                        found[own] = True
                        break
    return found
