"""The measures of each crown: its cells, its stem's ground, and the profile that predicts its top's error.

The profile drop(d) = a·d + k·d² is a cone and a paraboloid in one, with a ≥ 0 and k ≥ 0. It is fitted to the DSM
by quantile regression, with the weight ((1 + cos φ) / 2)⁴ / d² for a cell at the angle φ from downhill: a top
moves that way, and not far. The CHM is never looked at, so the measured error is a fair test of the prediction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.methods.crowns.growth import NO_CROWN
from canopyslope.methods.kernel import Spacing, inner
from canopyslope.methods.surface import Surface

UPPER_CROWN = 0.4  # of the tree's height; lower cells are too far down to become the top
# A height model's top is a maximum, so the profile follows the high foliage: cells below it count a quarter.
BELOW_WEIGHT = 0.25
ROUGHNESS = 0.1  # m; smaller residuals all weigh the same
UPHILL = 0.3  # cells that face uphill more than this would weigh under a hundredth, and are left out
ROUNDS = 8  # of reweighting


class Crowns(NamedTuple):
    """One value for each apex, apart from the first three."""

    #: The number of each cell's crown, or NO_CROWN.
    numbers: np.ndarray
    #: The cells of all crowns, and where each crown's begin.
    cells: np.ndarray
    starts: np.ndarray
    apexes: np.ndarray
    stem_elevation: np.ndarray
    touches_gap: np.ndarray
    #: tan θ; a; k, in 1/m; and the metres from the apex to the crown's downhill end.
    ground_gradient: np.ndarray
    profile_gradient: np.ndarray
    profile_curvature: np.ndarray
    profile_reach: np.ndarray

    @property
    def dv_expected(self) -> np.ndarray:
        """The largest d·tan θ − a·d − k·d² within the reach: a paraboloid's DV, on a slope lessened by a."""
        gain, curvature = np.maximum(self.ground_gradient - self.profile_gradient, 0), self.profile_curvature
        dh = np.minimum(gain / np.maximum(2 * curvature, 1e-30), self.profile_reach)
        return (dh * gain - curvature * dh**2).astype(np.float32)

    def paint(self, values: np.ndarray, elsewhere: float, part: tuple[slice, slice]) -> np.ndarray:
        """Each crown's value over its cells."""
        return np.append(values, values.dtype.type(elsewhere)).take(self.numbers[part])

    def mean(self, layer: np.ndarray) -> np.ndarray:
        """The mean of the layer's valid cells in each crown."""
        values = layer.take(self.cells).astype(float)
        valid = ~np.isnan(values)
        owners = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))[valid]
        total, count = (np.bincount(owners, w, len(self.starts) - 1) for w in (values[valid], None))
        return np.where(count > 0, total, np.nan) / np.maximum(count, 1)


def describe(
    numbers: np.ndarray, apexes: np.ndarray, surface: Surface, stem: str, spacing: Spacing
) -> Crowns:
    """The crowns that `numbers` maps. `stem` is "apex" or "centroid"."""
    dtm, flat = surface.dtm, numbers.ravel()
    sizes = np.bincount(flat + 1, minlength=len(apexes) + 1)[1:]
    starts, cells = np.r_[0, np.cumsum(sizes)], np.empty(sizes.sum(), np.uint32)
    _group_cells(flat, starts.copy(), cells)

    ground = dtm.take(apexes)
    if stem == "centroid":
        under_centroid = dtm.take(_centroids(cells, sizes, apexes, surface.chm))
        ground = np.where(np.isnan(under_centroid), ground, under_centroid)

    missing, touches_gap = np.isnan(surface.chm), np.zeros(len(apexes) + 1, bool)
    missing = missing[:-2] | missing[1:-1] | missing[2:]
    touches_gap[numbers[1:-1, 1:-1][missing[:, :-2] | missing[:, 1:-1] | missing[:, 2:]]] = True

    profiles, work = np.empty((len(apexes), 4)), np.empty((sizes.max(initial=0), 3))
    layers = surface.cells.ravel(), dtm.ravel()
    _fit_profiles(cells, starts, apexes, layers, dtm.shape[1], spacing, work, profiles)
    return Crowns(numbers, cells, starts, apexes, ground, touches_gap[:-1], *profiles.T)


def _centroids(cells: np.ndarray, sizes: np.ndarray, apexes: np.ndarray, chm: np.ndarray) -> np.ndarray:
    """The cell under each crown's centre of gravity, weighted by height (Duan et al. 2015)."""
    owners, heights = np.repeat(np.arange(len(apexes)), sizes), np.nan_to_num(chm.take(cells)).astype(float)
    # Offsets from the apex, unlike rows and columns, are the same in every chunk.
    offsets = np.subtract(np.divmod(cells, chm.shape[1]), np.divmod(apexes[owners], chm.shape[1]))
    weight, *moments = (np.bincount(owners, heights * term, len(apexes)) for term in (1, *offsets))
    south, east = np.rint(moments / np.where(weight > 0, weight, np.inf)).astype(int)
    return apexes + south * chm.shape[1] + east


@inner
def _group_cells(numbers: np.ndarray, ends: np.ndarray, cells: np.ndarray) -> None:
    """Sorts the cells by crown, and within each from north to south."""
    for cell in range(len(numbers)):
        if numbers[cell] != NO_CROWN:
            crown = np.uint32(numbers[cell])
            cells[np.uint64(ends[crown])] = cell
            ends[crown] += 1


@inner
def _fit_profiles(
    cells: np.ndarray,
    starts: np.ndarray,
    apexes: np.ndarray,
    layers: tuple[np.ndarray, np.ndarray],
    cols: int,
    spacing: Spacing,
    work: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Fills a row for each crown: tan θ of its ground, its a and k, and the metres that it reaches downhill."""
    dsm, dtm = layers
    for tree in range(len(apexes)):
        apex, size = apexes[tree], 0
        # A plane through the ground under the apex. The ridge keeps it level across cells that lie in one line.
        ss = ee = 1e-3 * spacing[0] * spacing[1]
        se = sf = ef = 0.0
        apex_row, apex_col = apex // cols, apex % cols
        for index in range(np.uint64(starts[tree]), np.uint64(starts[tree + 1])):
            cell = cells[index]
            row = np.int64(cell // np.uint32(cols))
            south, east = (row - apex_row) * spacing[0], (cell - row * cols - apex_col) * spacing[1]
            fall, drop = dtm[apex] - dtm[cell], dsm[apex] - dsm[cell]
            if not np.isnan(fall + drop):
                ss, ee, se = ss + south * south, ee + east * east, se + south * east
                sf, ef = sf + south * fall, ef + east * fall
                work[size, 0], work[size, 1], work[size, 2] = south, east, drop
                size += (cell != apex) & (drop < UPPER_CROWN * (dsm[apex] - dtm[apex]))
        determinant = ss * ee - se * se
        to_south, to_east = (ee * sf - se * ef) / determinant, (ss * ef - se * sf) / determinant
        tan = np.hypot(to_south, to_east)

        count, reach = np.uint32(0), 0.0
        for index in range(size):
            south, east, drop = work[index, 0], work[index, 1], work[index, 2]
            distance = np.sqrt(south * south + east * east)
            downhill = (south * to_south + east * to_east) / tan if tan > 0 else distance
            facing = (1 + downhill / distance) / 2
            weight = (facing * facing) * (facing * facing) / (distance * distance)
            work[count, 0], work[count, 1], work[count, 2] = distance, weight, drop
            count, reach = np.uint32(count + (facing > UPHILL)), max(reach, downhill)
        fitted[tree, 1], fitted[tree, 2] = _upper_profile(work, count)
        fitted[tree, 0], fitted[tree, 3] = tan, reach


@inner
def _upper_profile(cells: np.ndarray, count: np.uint32) -> tuple[float, float]:
    """a and k by reweighted least squares, from the first `count` rows of distance, weight and drop."""
    a = k = 0.0
    for round_ in range(ROUNDS + 1 if count else 0):
        d2 = d3 = d4 = d1_drop = d2_drop = 0.0
        for i in range(count):
            d, weight, drop = cells[i, 0], cells[i, 1], cells[i, 2]
            residual = drop - (a + k * d) * d
            if round_:
                weight *= (BELOW_WEIGHT if residual > 0 else 1.0) / max(abs(residual), ROUGHNESS)
            wd, wd2 = weight * d, weight * d * d
            d2, d3, d4 = d2 + wd2, d3 + wd2 * d, d4 + wd2 * d * d
            d1_drop, d2_drop = d1_drop + wd * drop, d2_drop + wd2 * drop
        determinant = d2 * d4 - d3 * d3
        a, k = (d4 * d1_drop - d3 * d2_drop) / determinant, (d2 * d2_drop - d3 * d1_drop) / determinant
        if determinant <= 1e-6 * d2 * d4 or a < 0:  # cells at a single distance cannot tell a from k
            a, k = 0.0, max(d2_drop / d4, 0.0)
        elif k < 0:
            a, k = max(d1_drop / d2, 0.0), 0.0
    return a, k
