"""Each tree's claim to the cells around it, from the evidence along the straight way there."""

import numpy as np

from canopyslope.kernels import kernel
from canopyslope.kernels.rays import Rays, place_rays
from canopyslope.kernels.walks import NEIGHBOURS

#: The rows of what `gather_evidence` gives.
EVIDENCE = ("any", "far", "far²", "averted", "rise", "dents", "depth", "taller", "fall", "steepness")
_KINDS, WORK_ROWS = len(EVIDENCE), 8
_ZERO, _ONE, _NAN = np.float32(0), np.float32(1), np.float32(np.nan)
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
