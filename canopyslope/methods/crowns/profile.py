"""A profile drop(d) = a·d + k·d², cone and paraboloid in one, fitted to each crown on the DSM.

The CHM is never looked at, so the measured error is a fair test of what the profile predicts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.methods.crowns.growth import (
    NO_CROWN,
)
from canopyslope.methods.kernel import Spacing, kernel
from canopyslope.methods.surface import Surface
from canopyslope.methods.treetops.walks import NEIGHBOURS

UPPER_CROWN = 0.4  # of the tree's height; lower cells are too far down to become the top
# A height model's top is a maximum, so the profile follows the high foliage: cells below it count a quarter.
BELOW_WEIGHT = 0.25
ROUGHNESS = 0.1  # m; smaller residuals all weigh the same
UPHILL = 0.3  # cells that face uphill more than this would weigh under a hundredth, and are left out
ROUNDS = 8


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
    dtm, dsm, chm = surface.dtm, surface.cells, surface.chm
    cells, starts = group_cells(numbers.ravel(), len(apexes))
    centroids, touches_gap = measure_crowns(cells, starts, apexes, chm)
    ground = dtm.take(apexes)
    if stem == "centroid":
        ground = np.where(np.isnan(dtm.take(centroids)), ground, dtm.take(centroids))
    profiles = fit_profiles(cells, starts, apexes, dsm, dtm, spacing)
    return Crowns(numbers, cells, starts, apexes, ground, touches_gap, *profiles)


@kernel
def group_cells(crown: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells of all crowns, crown after crown and each from north to south, and where each crown starts."""
    starts = np.zeros(count + 2, np.int64)
    for number in crown:
        if number != NO_CROWN:
            starts[number + 2] += 1
    starts = np.cumsum(starts)
    cells = np.empty(starts[-1], np.int32)
    for cell, number in enumerate(crown):
        if number != NO_CROWN:
            cells[starts[number + 1]] = cell
            starts[number + 1] += 1
    return cells, starts[:-1]


@kernel
def measure_crowns(
    cells: np.ndarray, starts: np.ndarray, apexes: np.ndarray, chm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cell under each crown's centre of gravity, weighted by height, and whether it touches a gap."""
    cols, height = chm.shape[1], chm.ravel()
    centroids, touches_gap = apexes.copy(), np.zeros(len(apexes), np.bool_)
    for number, apex in enumerate(apexes):
        weight = south = east = 0.0
        apex_row, apex_col = divmod(apex, cols)
        for cell in cells[starts[number] : starts[number + 1]]:
            # Offsets from the apex, unlike rows and columns, are the same in every chunk.
            row, col = divmod(np.uint32(cell), np.uint32(cols))
            if np.isnan(height[cell]):
                touches_gap[number] = True
                continue
            weight += height[cell]
            south += height[cell] * np.float64(row - apex_row)
            east += height[cell] * np.float64(col - apex_col)
            around = np.float32(0)
            for dr, dc in NEIGHBOURS:
                around += height[np.uint64(cell + dr * cols + dc)]
            touches_gap[number] |= np.isnan(around)
        if weight > 0:
            centroids[number] += int(np.rint(south / weight)) * cols + int(np.rint(east / weight))
    return centroids, touches_gap


@kernel
def fit_profiles(
    cells: np.ndarray,
    starts: np.ndarray,
    apexes: np.ndarray,
    dsm: np.ndarray,
    dtm: np.ndarray,
    spacing: Spacing,
) -> np.ndarray:
    """Four rows: tan θ of the ground under each crown, its a and k, and how far downhill it reaches."""
    cols, surface, ground = dsm.shape[1], dsm.ravel(), dtm.ravel()
    fitted, largest = np.zeros((4, len(apexes))), 0
    for number in range(len(apexes)):
        largest = max(largest, starts[number + 1] - starts[number])
    work = np.empty((6, largest))
    south, east, fall, distance, drop, weight = work[0], work[1], work[2], work[3], work[4], work[5]
    for number, apex in enumerate(apexes):
        crown = cells[starts[number] : starts[number + 1]]
        apex_row, apex_col = divmod(apex, cols)
        for i, cell in enumerate(crown):
            row, col = divmod(np.uint32(cell), np.uint32(cols))
            south[i], east[i] = (row - apex_row) * spacing[0], (col - apex_col) * spacing[1]
            fall[i] = ground[apex] - ground[cell]
            if np.isnan(fall[i] + surface[cell]):  # a gap in the crown, which then counts as the apex does
                south[i] = east[i] = fall[i] = 0.0
        to_south, to_east = _ground_plane(south, east, fall, len(crown), spacing)
        tan = np.hypot(to_south, to_east)

        count, reach = 0, 0.0
        for i, cell in enumerate(crown):
            drop[count] = surface[apex] - surface[cell]
            if (south[i] != 0 or east[i] != 0) and drop[count] < UPPER_CROWN * (surface[apex] - ground[apex]):
                distance[count] = np.sqrt(south[i] ** 2 + east[i] ** 2)
                downhill = (south[i] * to_south + east[i] * to_east) / tan if tan > 0 else distance[count]
                # The top moves downhill, and not far: that side and the near cells count most.
                facing = (1 + downhill / distance[count]) / 2
                weight[count] = facing**4 / distance[count] ** 2
                count, reach = count + (facing > UPHILL), max(reach, downhill)
        # The falls are done with, so their row takes the weights of each round.
        a, k = _upper_profile(distance, drop, weight, fall, count)
        fitted[0, number], fitted[1, number], fitted[2, number], fitted[3, number] = tan, a, k, reach
    return fitted


@kernel
def _ground_plane(
    south: np.ndarray, east: np.ndarray, fall: np.ndarray, count: int, spacing: Spacing
) -> tuple[float, float]:
    """The fall per metre to the south and to the east, of a plane through the ground under the apex."""
    # A little ridge: where the cells lie in one line, the plane is level across that line.
    ss = ee = 1e-3 * spacing[0] * spacing[1]
    se = sf = ef = 0.0
    for i in range(count):
        ss, ee, se = ss + south[i] ** 2, ee + east[i] ** 2, se + south[i] * east[i]
        sf, ef = sf + south[i] * fall[i], ef + east[i] * fall[i]
    determinant = ss * ee - se**2
    return (ee * sf - se * ef) / determinant, (ss * ef - se * sf) / determinant


@kernel
def _upper_profile(
    distance: np.ndarray, drop: np.ndarray, weight: np.ndarray, reweighted: np.ndarray, count: int
) -> tuple[float, float]:
    """Quantile regression by reweighted least squares, with a ≥ 0 and k ≥ 0."""
    a = k = 0.0
    for round_ in range(ROUNDS + 1 if count else 0):
        for i in range(count):
            residual = drop[i] - (a + k * distance[i]) * distance[i]
            factor = (BELOW_WEIGHT if residual > 0 else 1.0) / max(abs(residual), ROUGHNESS)
            reweighted[i] = weight[i] * (factor if round_ else 1.0)
        d2 = d3 = d4 = d1_drop = d2_drop = 0.0
        for i in range(count):
            d, w = distance[i], reweighted[i]
            wd, wd2 = w * d, w * d * d
            d2, d3, d4 = d2 + wd2, d3 + wd2 * d, d4 + wd2 * d * d
            d1_drop, d2_drop = d1_drop + wd * drop[i], d2_drop + wd2 * drop[i]
        determinant = d2 * d4 - d3**2
        a, k = (d4 * d1_drop - d3 * d2_drop) / determinant, (d2 * d2_drop - d3 * d1_drop) / determinant
        if determinant <= 1e-6 * d2 * d4 or a < 0:  # cells at a single distance cannot tell a from k
            a, k = 0.0, max(d2_drop / d4, 0.0)
        elif k < 0:
            a, k = max(d1_drop / d2, 0.0), 0.0
    return a, k
