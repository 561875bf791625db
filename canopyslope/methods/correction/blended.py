"""The default correction: each cell is measured from a blend of the grounds on which its stem may stand.

Duan et al. (2015) measure a crown from the ground at its stem. In a real canopy it is often unclear which tree a cell
is part of, and a wrong choice is worse than none. So no crowns are cut. The ground G, which starts as the DTM, is
handed across the canopy as far as its surface hangs together, from the eight neighbours 4, 2, 1 and 0.5 m away in turn:

    G ← (G + Σ w·G′) / (1 + Σ w)
    w = (span·S / distance)⁴ / ((1 + (Δ / rise)²) · (1 + (sag / valley)²)²)
    lift = gain·(G − DTM) + overlap·S·(S − neutral)·tan²θ

Δ is the neighbour's DSM minus the cell's, and a lower neighbour has `drop` in place of `rise`. The sag is how far the
DSM halfway between them lies under the straight line. S is the smoothness of the canopy around, high among wide crowns
and low among narrow ones. The last term sets the mean right: wide crowns hide more of their downhill neighbours than of
their uphill ones.
"""

from typing import NamedTuple

import numpy as np

from canopyslope.grid import Window
from canopyslope.methods.cells.disk import disk
from canopyslope.methods.cells.focal import focal_mean_angle
from canopyslope.methods.kernel import Spacing, inner
from canopyslope.methods.surface import GAP_HEIGHT, Surface


class Blend(NamedTuple):
    """`gain` and `neutral` are ratios, and the others metres."""

    span: float
    rise: float
    drop: float
    valley: float
    gain: float
    overlap: float
    neutral: float


# Written by ci/benchmarks/fit_correction.py.
BLEND = Blend(span=12.74, rise=2.43, drop=1.21, valley=0.4, gain=1.38, overlap=5.07, neutral=0.36)

STEPS = (4.0, 2.0, 1.0, 0.5)  # m; each is rounded to whole cells, or left out if under half a cell
BRANCH = 1.0  # m; the length over which the canopy's bends are measured
BEND = 0.5  # a change of gradient over that length which makes a cell half even
AROUND = 12.0  # m; S is the mean evenness within this radius
SMOOTHEST = 0.55  # no forest of the fit is smoother
STEEPEST = 1.2  # tan θ; on a cliff, the overlap grows no more
LOWEST = 0.5  # m; lower vegetation keeps its plain height
UNDERGROWTH = 0.25  # outside the crowns, a CHM of this gradient gets half its lift, and a level one none
_ZERO, _ONE, _NAN = np.float32(0), np.float32(1), np.float32(np.nan)


def stride(metres: float, spacing: Spacing) -> tuple[int, int]:
    """The whole rows and columns nearest to a length, and at least one."""
    return max(round(metres / spacing[0]), 1), max(round(metres / spacing[1]), 1)


def margin(spacing: Spacing) -> tuple[int, int]:
    """The rows and columns of a `Surface` that can change a cell's lift."""
    rows, cols = zip(*(stride(metres, spacing) for metres in (*STEPS[1:], AROUND, BRANCH)), strict=True)
    return sum(rows), sum(cols)


def blend(
    surface: Surface, in_crown: np.ndarray, tan: np.ndarray, spacing: Spacing, core: Window, c: Blend = BLEND
) -> tuple[np.ndarray, np.ndarray]:
    """The lift in metres, and S, for the cells of `core`. `in_crown` and `tan` θ are of those cells too."""
    near = core.grown(*margin(spacing))
    own, branch = core.relative_to(near).slices, stride(BRANCH, spacing)
    mended, chm, heights, ground = (
        np.ascontiguousarray(layer[near.slices])
        for layer in (surface.smooth, surface.chm, surface.heights, surface.dtm)
    )

    evenness, relief = np.full(near.shape, _NAN), np.ones(near.shape, np.float32)
    _evenness(mended, heights, branch, spacing, evenness)
    _relief(chm, branch, spacing, relief)
    smooth = focal_mean_angle(evenness, disk(AROUND, spacing).half_widths)
    smooth[smooth > SMOOTHEST], smooth[np.isnan(smooth)] = SMOOTHEST, 0
    foliage = np.where(chm >= LOWEST, surface.cells[near.slices], _NAN)
    scales, sums = np.array([c.span, c.rise, c.drop, c.valley], "f4"), np.empty((2, near.shape[1]), "f4")
    for step in STEPS:
        if 2 * step >= min(spacing):
            before, ground = ground, ground.copy()
            _hand_on(foliage, before, smooth, stride(step, spacing), spacing, scales, sums, ground)

    smooth = smooth[own]
    overlap = c.overlap * smooth * (smooth - c.neutral) * np.minimum(tan, STEEPEST) ** 2
    lift = c.gain * (ground[own] - surface.dtm[core.slices]) + overlap
    return bounded(lift * np.maximum(relief[own], in_crown), chm[own]), smooth


def bounded(lift: np.ndarray, chm: np.ndarray) -> np.ndarray:
    """The lift, but none for bare ground and low plants, and never so much that canopy would be negative."""
    return np.where(chm >= LOWEST, np.minimum(lift, chm), _ZERO)


# Each kernel fills its last argument. Inner loops have no branches, so the compiler takes eight cells at a time.


@inner
def _evenness(
    dsm: np.ndarray, chm: np.ndarray, stride: tuple[int, int], spacing: Spacing, evenness: np.ndarray
) -> None:
    """1 / (1 + (change of gradient / BEND)²), as the mean of both axes. Missing outside the canopy."""
    down, right = stride
    per_row, per_col = np.float32(1 / (BEND * down * spacing[0])), np.float32(1 / (BEND * right * spacing[1]))
    for row in range(down, len(dsm) - down):
        north, here, south = dsm[row - down, right:], dsm[row, right:], dsm[row + down, right:]
        west, east, height, result = dsm[row], dsm[row, 2 * right :], chm[row, right:], evenness[row, right:]
        for k in range(len(east)):
            one = ((north[k] - here[k]) + (south[k] - here[k])) * per_row
            other = ((west[k] - here[k]) + (east[k] - here[k])) * per_col
            mean = np.float32(0.5) * (_ONE / (_ONE + one * one) + _ONE / (_ONE + other * other))
            result[k] = mean if height[k] >= np.float32(GAP_HEIGHT) else _NAN


@inner
def _hand_on(
    dsm: np.ndarray,
    ground: np.ndarray,
    smooth: np.ndarray,
    stride: tuple[int, int],
    spacing: Spacing,
    scales: np.ndarray,
    sums: np.ndarray,
    blended: np.ndarray,
) -> None:
    """One step of G, into `blended`. Where the DSM is missing, at either end or halfway, nothing is handed on."""
    (down, right), weights, pulls = stride, sums[0], sums[1]
    span, per_rise, per_drop = scales[0], _ONE / scales[1], _ONE / scales[2]
    per_valley, count = np.float32(0.5) / scales[3], dsm.shape[1] - 2 * right
    for row in range(down, len(dsm) - down):
        for k in range(count):
            weights[k] = pulls[k] = _ZERO
        z, g = dsm[row, right:], ground[row, right:]
        for south, east in (-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1):
            dr, dc, half_dr, half_dc = south * down, east * right, south * (down // 2), east * (right // 2)
            y, x = dr * spacing[0], dc * spacing[1]
            nearness = np.float32(span * span / (y * y + x * x))
            far_z, far_g = dsm[row + dr, right + dc :], ground[row + dr, right + dc :]
            # An odd stride has two cells halfway. Those of a single step are its ends, and so it has no sag.
            mid = dsm[row + half_dr, right + half_dc :]
            far_mid = dsm[row + dr - half_dr, right + dc - half_dc :]
            for k in range(count):
                step = far_z[k] - z[k]
                step *= per_rise if step > 0 else per_drop
                sag = ((z[k] - mid[k]) + (far_z[k] - far_mid[k])) * per_valley
                parted = _ONE + (_ZERO if sag < 0 else sag * sag)
                weight = nearness * nearness / ((_ONE + step * step) * parted * parted)
                weights[k] += weight if weight == weight else _ZERO
                pulls[k] += weight * (far_g[k] - g[k]) if weight == weight else _ZERO
        s, result = smooth[row, right:], blended[row, right:]
        for k in range(count):
            fourth = (s[k] * s[k]) * (s[k] * s[k])
            result[k] = g[k] + fourth * pulls[k] / (_ONE + fourth * weights[k])


@inner
def _relief(chm: np.ndarray, stride: tuple[int, int], spacing: Spacing, relief: np.ndarray) -> None:
    """From 0 where the vegetation follows the ground, as a carpet of small plants does, to 1 where it does not."""
    down, right = stride
    per_row, per_col = np.float32(1 / (down * spacing[0])), np.float32(1 / (right * spacing[1]))
    for row in range(down, len(chm) - down):
        north, here, south = chm[row - down, right:], chm[row, right:], chm[row + down, right:]
        west, east, result = chm[row], chm[row, 2 * right :], relief[row, right:]
        for k in range(len(east)):
            # The gentler side of each axis, so that the flank of a tree beside the cell does not count.
            one = np.fmin(abs(north[k] - here[k]), abs(south[k] - here[k])) * per_row
            other = np.fmin(abs(west[k] - here[k]), abs(east[k] - here[k])) * per_col
            squared = one * one + other * other
            result[k] = (
                squared / (squared + np.float32(UNDERGROWTH * UNDERGROWTH)) if squared == squared else _ONE
            )
