"""Whose ground a cell of canopy stands on.

Duan et al. (2015) measure a crown from the ground at its stem. On a real canopy it is often unclear which tree
a cell is part of, and a wrong choice is worse than none. So each tree nearby has a claim, the cell has one to
its own ground, and it is measured from the mean of those grounds, weighted by the claims.

Each tree's claim to the cells around it, from the evidence along the straight way there.
"""

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.cells.disk import cells_within
from canopyslope.methods.cells.rays import Rays, facing, place_rays, rays
from canopyslope.methods.crowns.growth import CROWN_REACH
from canopyslope.methods.kernel import Spacing, kernel
from canopyslope.methods.surface import GAP_HEIGHT, Surface
from canopyslope.methods.treetops.walks import NEIGHBOURS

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

#: The rows of what `gather_evidence` gives.
EVIDENCE = ("any", "far", "far²", "averted", "rise", "dents", "depth", "taller", "fall", "steepness")
_KINDS, WORK_ROWS = len(EVIDENCE), 8
_ZERO, _ONE, _NAN = np.float32(0), np.float32(1), np.float32(np.nan)
FARTHEST = 2.6  # crown radii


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


@kernel
def gather_evidence(
    layers: tuple[np.ndarray, ...],
    uphill: np.ndarray,
    apex: int,
    radius: float,
    rays: Rays,
    work: np.ndarray,
    cells: np.ndarray,
    evidence: np.ndarray,
) -> int:
    """Fills `cells` and the columns of `evidence`, and gives their count. A cell that is no canopy has NaN.

    `layers` are the filled and the smooth surface, the DTM, and the CHM where it is canopy. The loops are short and
    have no branches, so that the compiler can take eight cells at a time.
    """
    count = int(np.searchsorted(rays.distances, FARTHEST * radius))
    place_rays(apex, layers[0].shape, rays, cells[:count])
    all_filled = layers[0].ravel()
    all_smooth = layers[1].ravel()
    dtm = layers[2].ravel()
    all_chm = layers[3].ravel()
    filled, smooth, chm, fall, cosine = work[0], work[1], work[2], work[3], work[4]
    for k in range(count):
        cell = cells[k]
        filled[k], smooth[k] = all_filled[cell] if cell else _NAN, all_smooth[cell]
        chm[k], fall[k] = all_chm[cell], dtm[apex] - dtm[cell]
        cosine[k] = uphill[cell, 0] * rays.inward_south[k] + uphill[cell, 1] * rays.inward_east[k]

    # Along each ray: the last gradient, the rise so far, and all that a dome would not do.
    gradient, rise, dents = work[5], work[6], work[7]
    gradient[0] = rise[0] = dents[0] = 0
    for k in range(1, count):
        before = rays.before[k]
        step = filled[k] - filled[before]
        gradient[k] = step * rays.per_step[k]
        rise[k] = rise[before] + max(smooth[k] - smooth[before], _ZERO)
        dents[k] = (
            dents[before] + max(step, _ZERO) + max(gradient[k] - gradient[before], _ZERO) + _ZERO * step
        )

    top, distances = filled[0], rays.distances
    per_radius, per_height = np.float32(1 / radius), _ONE / max(top - dtm[apex], _ONE)
    any_, far, far_squared, averted, risen = evidence[0], evidence[1], evidence[2], evidence[3], evidence[4]
    dented, depth, taller, fallen, steepness = evidence[5], evidence[6], evidence[7], evidence[8], evidence[9]
    for k in range(count):
        far[k], far_squared[k] = distances[k] * per_radius, (distances[k] * per_radius) ** 2
    for k in range(count):
        risen[k], dented[k] = np.sqrt(rise[k]), np.sqrt(dents[k])
    for k in range(count):
        any_[k], taller[k] = _ONE + _ZERO * chm[k], max(chm[k] * per_height - _ONE, _ZERO)
    for k in range(count):
        averted[k], depth[k] = _ONE - cosine[k], (top - filled[k]) * per_height
    for k in range(count):
        fallen[k], steepness[k] = fall[k] * per_radius, fall[k] / distances[k]  # which leaves out the apex
    return count


@kernel
def weigh_claims(
    layers: tuple[np.ndarray, ...],
    uphill: np.ndarray,
    apexes: np.ndarray,
    stems: np.ndarray,
    radii: np.ndarray,
    weights: np.ndarray,
    rays: Rays,
) -> np.ndarray:
    """For each cell, the sum of the trees' claims exp(weights · evidence), and that of claim × (stem − DTM)."""
    dtm, sums, size = layers[2].ravel(), np.zeros((layers[0].size, 2)), len(rays.rows)
    work, evidence = np.empty((WORK_ROWS, size), np.float32), np.empty((_KINDS, size), np.float32)
    cells, scores, claims = np.empty(size, np.uint32), np.empty(size, np.float32), np.empty(size)
    for tree, apex in enumerate(apexes):
        count = gather_evidence(layers, uphill, apex, radii[tree], rays, work, cells, evidence)
        for k in range(count):
            scores[k] = 0
        for kind in range(_KINDS):
            weight, values = weights[tree, kind], evidence[kind]
            for k in range(count):
                scores[k] += weight * values[k]
        for k in range(count):
            claims[k] = _exp(scores[k]) if scores[k] > -100 else 0.0
        for k in range(count):
            cell, claim = cells[k], claims[k]
            sums[cell, 0] += claim
            sums[cell, 1] += claim * (stems[tree] - dtm[cell]) if claim else 0.0
    return sums


@kernel
def _exp(x: float) -> float:
    """The 256th power of a short series. Unlike the library's, it can be taken several at a time."""
    y = min(x, 80.0) / 256
    power = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))
    for _ in range(8):
        power *= power
    return power


@kernel
def look_around(surface: np.ndarray, apexes: np.ndarray, reaches: np.ndarray, rays: Rays) -> np.ndarray:
    """Two rows: the distance from each apex to higher canopy, and to a missing cell; its reach at most."""
    rows, cols = surface.shape
    found = np.empty((2, len(apexes)))
    for tree, apex in enumerate(apexes):
        row, col = divmod(apex, cols)
        found[0, tree] = found[1, tree] = reaches[tree]
        top = surface[row, col]
        for dr, dc in NEIGHBOURS:
            top = surface[row + dr, col + dc] if surface[row + dr, col + dc] > top else top
        for k in range(1, np.searchsorted(rays.distances, reaches[tree])):
            r, c = row + rays.rows[k], col + rays.cols[k]
            z = surface[r, c] if 0 <= r < rows and 0 <= c < cols else np.float32(np.nan)
            if not z <= top:
                kind = int(np.isnan(z))
                found[kind, tree] = min(found[kind, tree], rays.distances[k])
    return found


@kernel
def count_convex(surface: np.ndarray, crowns: np.ndarray, count: int) -> np.ndarray:
    """Two rows: the cells of each crown, and those of them that are no lower than the four around on average."""
    counts = np.zeros((2, count))
    for row in range(1, len(surface) - 1):
        for col in range(1, surface.shape[1] - 1):
            number, z = crowns[row, col], surface[row, col]
            if number >= 0:
                bend = (surface[row - 1, col] - z) + (surface[row + 1, col] - z)
                bend += (surface[row, col - 1] - z) + (surface[row, col + 1] - z)
                counts[0, number] += 1
                counts[1, number] += bend <= 0.01
    return counts
