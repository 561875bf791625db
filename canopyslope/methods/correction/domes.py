"""Crowns that are smooth domes or cones, and so leave no doubt about which cells are theirs.

A crown is a dome if nearly all its inner cells are convex in all four directions. Its skirt is the canopy in no crown
that goes on from its surface without a step. Surveyed crowns are seldom so smooth; modelled ones are.
"""

import numpy as np

from canopyslope.methods.crowns.growth import NO_CROWN
from canopyslope.methods.crowns.profile import Crowns
from canopyslope.methods.kernel import Spacing, inner
from canopyslope.methods.surface import GAP_HEIGHT, Surface
from canopyslope.methods.treetops.walks import NEIGHBOURS

DENT = 0.08  # 1/m; a surface that curves up by no more is still convex
CONVEX_SHARE = 0.85
FEWEST_CELLS, LEAST_AREA = 6, 3.0  # and m²; so many inner cells can be convex by chance, and do not count
SKIRT_REACH = 4.0  # m
SKIRT_BEND = (-1.5, 0.3)  # m; the second differences with which a surface goes on


def find_domes(surface: Surface, crowns: Crowns, spacing: Spacing) -> np.ndarray:
    """The number of the dome that each cell is part of, skirt and all, or NO_CROWN."""
    steps = np.array([down * surface.cells.shape[1] + right for down, right in NEIGHBOURS])
    dsm, numbers = surface.cells.ravel(), crowns.numbers.ravel()
    is_dome = _are_domes(dsm, crowns, steps, spacing[0] * spacing[1])
    domes = np.full(len(dsm), NO_CROWN, np.int32)
    if is_dome.any():
        rim = crowns.cells[np.repeat(is_dome, np.diff(crowns.starts))]
        free = (numbers == NO_CROWN) & (surface.chm.ravel() >= GAP_HEIGHT)
        # At the foot of a step, a crown may hold a cell of its lower neighbour.
        bends = [(dsm[rim - step] - dsm[rim]) + (dsm[rim + step] - dsm[rim]) for step in steps[steps > 0]]
        at_foot = np.any(np.greater(bends, SKIRT_BEND[1]), axis=0)
        free[rim[at_foot]], rim = True, rim[~at_foot]
        domes[rim] = numbers[rim]
        for _ in range(int(SKIRT_REACH / max(spacing))):
            rim, owners = _next_ring(rim, domes, free, dsm, steps)
            domes[rim], free[rim] = owners, False
    return domes.reshape(crowns.numbers.shape)


def _are_domes(dsm: np.ndarray, crowns: Crowns, steps: np.ndarray, area: float) -> np.ndarray:
    """For each crown. `area` is that of a cell."""
    is_inner, is_convex = np.ones((2, len(dsm)), np.uint8)
    for step in steps[steps > 0]:
        _look_across(
            dsm, crowns.numbers.ravel(), step, np.float32(DENT * min(area, 0.25)), is_inner, is_convex
        )
    cells, convex = (
        np.add.reduceat(flags.take(crowns.cells), crowns.starts[:-1], dtype=np.int32)
        for flags in (is_inner, is_inner & is_convex)
    )
    beyond_chance = cells - max(FEWEST_CELLS, LEAST_AREA / area)
    return cells - convex <= (1 - CONVEX_SHARE) * beyond_chance


@inner
def _look_across(
    dsm: np.ndarray,
    numbers: np.ndarray,
    step: int,
    dent: np.float32,
    is_inner: np.ndarray,
    is_convex: np.ndarray,
) -> None:
    """Clears the flags of each cell whose two neighbours `step` away say otherwise."""
    here, after, own, number_after = dsm[step:], dsm[2 * step :], numbers[step:], numbers[2 * step :]
    is_inner, is_convex = is_inner[step:], is_convex[step:]
    for k in range(len(after)):
        is_inner[k] &= (numbers[k] == own[k]) & (number_after[k] == own[k])
    for k in range(len(after)):
        is_convex[k] &= (dsm[k] - here[k]) + (after[k] - here[k]) <= dent


def _next_ring(
    rim: np.ndarray, domes: np.ndarray, free: np.ndarray, dsm: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The free cells beside `rim` that continue a dome, and the dome that each continues best."""
    which, way = np.nonzero(free.take(rim[:, np.newaxis] + steps, mode="clip"))
    cell = rim[which]
    back, on = (np.clip(cell + sign * steps[way], 0, len(dsm) - 1) for sign in (-1, 1))
    bend = (dsm[on] - dsm[cell]) - (dsm[cell] - dsm[back])
    bids = np.flatnonzero((domes[back] == domes[cell]) & (SKIRT_BEND[0] <= bend) & (bend <= SKIRT_BEND[1]))
    bids = bids[np.lexsort((way[bids], abs(bend[bids])))]
    won, best = np.unique(on[bids], return_index=True)
    return won, domes[cell[bids[best]]]
