"""Each tree's claim to the cells around it, from the evidence along the straight way there."""

import numpy as np

from canopyslope.kernels import kernel
from canopyslope.kernels.rays import Rays
from canopyslope.kernels.walks import NEIGHBOURS

#: What `gather_evidence` gives for each cell, in this order.
EVIDENCE = ("any", "far", "far²", "averted", "rise", "dents", "depth", "taller", "fall", "steepness")
_KINDS = len(EVIDENCE)
_ZERO, _ONE = np.float32(0), np.float32(1)
FARTHEST = 2.6  # crown radii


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
    """Fills `cells` and `evidence` for the tree's canopy cells, and gives their count.

    `layers` are the filled and the smooth surface, the DTM, and the CHM where it is canopy.
    """
    (rows, cols), count = layers[0].shape, 0
    filled, smooth, dtm, chm = layers[0].ravel(), layers[1].ravel(), layers[2].ravel(), layers[3].ravel()
    row, col = divmod(apex, cols)
    per_radius, per_height = np.float32(1 / radius), _ONE / max(filled[apex] - dtm[apex], _ONE)
    # Along each ray: both surfaces, the last gradient, the rise so far, and all that a dome would not do.
    work[0, 0], work[0, 1], work[0, 2:] = filled[apex], smooth[apex], 0
    for k in range(1, np.searchsorted(rays.distances, FARTHEST * radius)):
        before, r, c = rays.before[k], np.uint64(row + rays.rows[k]), np.uint64(col + rays.cols[k])
        if r >= np.uint64(rows) or c >= np.uint64(cols):
            work[k, :] = np.nan
            continue
        cell = r * np.uint64(cols) + c
        step = filled[cell] - work[before, 0]
        gradient = step * rays.per_step[k]
        rise = work[before, 3] + max(smooth[cell] - work[before, 1], _ZERO)
        dents = work[before, 4] + max(step, _ZERO) + max(gradient - work[before, 2], _ZERO) + _ZERO * step
        work[k, 0], work[k, 1], work[k, 2], work[k, 3], work[k, 4] = (
            filled[cell],
            smooth[cell],
            gradient,
            rise,
            dents,
        )
        if np.isnan(dents + chm[cell]):
            continue
        far, fall = rays.distances[k] * per_radius, dtm[apex] - dtm[cell]
        cosine = uphill[cell, 0] * rays.inward_south[k] + uphill[cell, 1] * rays.inward_east[k]
        found = (
            _ONE,
            far,
            far * far,
            _ONE - cosine,
            np.sqrt(rise),
            np.sqrt(dents),
            (filled[apex] - filled[cell]) * per_height,
            max(chm[cell] * per_height - _ONE, _ZERO),
            fall * per_radius,
            fall / rays.distances[k],
        )
        for kind in range(_KINDS):
            evidence[count, kind] = found[kind]
        cells[count], count = cell, count + 1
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
    dtm, sums = layers[2].ravel(), np.zeros((layers[0].size, 2))
    size = len(rays.rows)
    work, cells, evidence = (
        np.empty((size, 5), "f4"),
        np.empty(size, np.uint32),
        np.empty((size, _KINDS), "f4"),
    )
    for tree, apex in enumerate(apexes):
        for i in range(gather_evidence(layers, uphill, apex, radii[tree], rays, work, cells, evidence)):
            score = _ZERO
            for kind in range(_KINDS):
                score += weights[tree, kind] * evidence[i, kind]
            claim = np.float64(np.exp(min(score, np.float32(80))))
            sums[cells[i], 0] += claim
            sums[cells[i], 1] += claim * (stems[tree] - dtm[cells[i]])
    return sums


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
