"""Whose ground a cell of canopy stands on.

Duan et al. (2015) measure a crown from the ground at its stem. On a real canopy it is often unclear which tree
a cell is part of, and a wrong choice is worse than none. So each tree nearby has a claim, the cell has one to
its own ground, and it is measured from the mean of those grounds, weighted by the claims.
"""

import numpy as np

from canopyslope.canopy.surface import GAP_HEIGHT, Surface
from canopyslope.coverage import Window
from canopyslope.kernels import Spacing
from canopyslope.kernels.claims import EVIDENCE, count_convex, look_around, weigh_claims
from canopyslope.kernels.disk import cells_within
from canopyslope.kernels.rays import facing, rays

CROWN_REACH = 15.0  # m; no tree has a claim farther from its apex
CROWN_RADIUS = (1.5, 0.1)  # of a usual tree: metres, and metres more for each metre of height
#: The logarithm of a claim is the sum of weight × the cell's evidence × the tree's trait.
#: `ci/benchmarks/ownership.py` fits the weights to real canopies.
WEIGHTS = {
    ("any", "any"): -9.9,
    ("any", "free"): 15.0,
    ("any", "size"): 2.4,
    ("any", "cut"): -1.9,
    ("far", "free"): -3.9,
    ("far²", "any"): -1.8,
    ("averted", "any"): -7.7,
    ("rise", "any"): -5.5,
    ("depth", "any"): 20.3,
    ("taller", "any"): 26.7,
    ("fall", "any"): -8.0,
    ("steepness", "any"): 5.2,
    # On a smooth dome, what counts is that the way has no dent. The first and the last are a little stricter
    # than the fit, or a dome would take over its neighbours that a wide window misses.
    ("any", "dome"): -16.0,
    ("any", "free dome"): -16.3,
    ("averted", "dome"): 18.2,
    ("dents", "dome"): -7.5,
}
OWN_GROUND = -9.1  # a cell's claim to its own ground is its height to this power
FAINT, CLEAR_DOME = 0.02, 0.4


def traits(
    surface: Surface, apexes: np.ndarray, crowns: np.ndarray, spacing: Spacing
) -> dict[str, np.ndarray]:
    """What makes each tree likely to own the canopy around it."""
    radii, cell_area = usual_radii(surface, apexes), spacing[0] * spacing[1]
    reaches = np.minimum(1.4 * radii, CROWN_REACH)
    higher, missing = look_around(surface.smooth, apexes, reaches, rays(CROWN_REACH, spacing))
    cells, convex = count_convex(surface.cells, crowns, len(apexes)) * cell_area
    free, dome = np.log(higher / reaches), (convex / (cells + 4)) ** 4  # under 4 m², no crown shows its shape
    return {
        "any": np.ones(len(apexes)),
        "free": free,
        "size": np.log(np.maximum(cells, cell_area) / radii**2),
        "cut": 1 - missing / reaches,
        "dome": dome,
        "free dome": free * dome,
    }


def usual_radii(surface: Surface, apexes: np.ndarray) -> np.ndarray:
    return CROWN_RADIUS[0] + CROWN_RADIUS[1] * surface.chm.take(apexes).astype(float)


def evidence_layers(surface: Surface) -> tuple[np.ndarray, ...]:
    canopy = np.where(surface.chm >= GAP_HEIGHT, surface.chm, np.float32(np.nan))
    return surface.filled, surface.smooth, surface.dtm, canopy


def ground_lift(
    surface: Surface,
    apexes: np.ndarray,
    stems: np.ndarray,
    crowns: np.ndarray,
    spacing: Spacing,
    core: Window,
) -> np.ndarray:
    """How far above the ground of each cell of `core` lies that which it is measured from. `stems` are elevations."""
    of_trees, weights = traits(surface, apexes, crowns, spacing), np.zeros((len(apexes), len(EVIDENCE)), "f4")
    for (evidence, trait), weight in WEIGHTS.items():
        weights[:, EVIDENCE.index(evidence)] += weight * of_trees[trait]
    (rows, cols), reach = np.divmod(apexes, crowns.shape[1]), core.grown(*cells_within(CROWN_REACH, spacing))
    near = (reach.top <= rows) & (rows < reach.bottom) & (reach.left <= cols) & (cols < reach.right)
    trees = apexes[near], stems[near], usual_radii(surface, apexes)[near], weights[near]
    sums = weigh_claims(
        evidence_layers(surface), facing(surface.smooth, spacing), *trees, rays(CROWN_REACH, spacing)
    )
    # An apex is its own tree's beyond doubt.
    sums[apexes] = np.column_stack([np.ones(len(apexes)), stems - surface.dtm.take(apexes)]) * 2.0**100
    claims, lifts = np.moveaxis(sums.reshape(*crowns.shape, 2)[core.slices], -1, 0)

    # The CHM's own ground counts for nothing on a clear dome, and no tree's does on what is surely understorey.
    own = np.exp(np.float32(OWN_GROUND) * np.log(np.fmax(surface.chm[core.slices], np.float32(GAP_HEIGHT))))
    own[np.append(of_trees["dome"] > CLEAR_DOME, False).take(crowns[core.slices])] = 2e-38
    return (lifts / (claims + own) * (claims * (1 / FAINT) > own)).astype("f4")
