"""The canopy as surveyed, and mended so that single pulses do not decide what is a tree.

A pulse that went deep into a crown, or a cell that none hit, would cut that crown in two. So, in this order:
no cell stays under its third lowest neighbour; hollows between branches are closed; and shoots are blurred.

A cell holds its highest return, so a large cell bridges the gaps between pulses and shoots, and a small one looks
into them. Crowns would shrink with the cells. They are therefore measured on the `envelope`, which has one scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.methods.cells.disk import cells_within
from canopyslope.methods.cells.neighbours import over_neighbours
from canopyslope.methods.kernel import Spacing, inner

GAP_HEIGHT = 2.0  # m; lower vegetation is no canopy
BLUR = 0.28  # m; the size of a shoot, as the σ of a Gaussian
PIT_RADIUS, PIT_DEPTH = 0.55, 2.0  # m; a hollow so narrow and so deep is a way between branches
MEND_REACH = 2 * PIT_RADIUS + 2.5 * BLUR  # m, and a cell more
FOOTPRINT = 1.0  # m; the side of the square whose highest return is the envelope
FEWEST_NEIGHBOURS = 6  # valid ones, for a cell to be mended; the corner of a missing tile has five


class Surface(NamedTuple):
    """A DSM, or a CHM that is taken for one on level ground."""

    cells: np.ndarray
    #: `cells` without pits and one-cell gaps.
    filled: np.ndarray
    #: `filled` with its hollows closed, and blurred.
    smooth: np.ndarray
    #: The plain CHM, the same without pits and hollows, and the ground.
    chm: np.ndarray
    heights: np.ndarray
    dtm: np.ndarray

    @classmethod
    def level(cls, chm: np.ndarray, spacing: Spacing) -> Surface:
        filled, closed, smooth = _mend(chm, spacing)
        return cls(chm, filled, smooth, chm, closed, np.zeros(chm.shape, np.float32))

    @classmethod
    def unmended(cls, cells: np.ndarray, chm: np.ndarray, dtm: np.ndarray) -> Surface:
        return cls(cells, cells, cells, chm, chm, dtm)

    def on(self, dtm: np.ndarray, dsm: np.ndarray, spacing: Spacing) -> Surface:
        """The same heights on their real ground."""
        filled, _, smooth = _mend(dsm, spacing)
        return Surface(dsm, filled, smooth, self.chm, self.heights, dtm)


def _mend(cells: np.ndarray, spacing: Spacing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells after each of the three steps."""
    closed = filled = fill_pits(cells)
    high, wide = cells_within(PIT_RADIUS, spacing)
    if high or wide:
        lid = -_box_maximum(-_box_maximum(filled, high, wide), high, wide)
        closed = np.where(lid - filled > np.float32(PIT_DEPTH), lid, filled)
    down, across = gaussian(BLUR, spacing)
    return filled, closed, blur(closed, down, across) if len(down) * len(across) > 1 else closed


def envelope(surface: Surface, spacing: Spacing) -> np.ndarray:
    """The highest cell in a square of FOOTPRINT around each. Larger cells stay as they are."""
    outer = np.where(np.isnan(surface.cells), surface.filled, surface.cells)
    whole, parts = np.divmod(np.maximum(FOOTPRINT / np.array(spacing) - 1, 0) / 2, 1)
    if whole.any():
        outer = _box_maximum(outer, int(whole[0]), int(whole[1]))
    for step, part in zip((outer.shape[1], 1), parts.astype(np.float32), strict=True):
        if part:
            z, outer = outer.ravel(), outer.copy()
            _widen(z[: -2 * step], z[2 * step :], part, outer.ravel()[step:-step])
    return outer


@inner
def _widen(before: np.ndarray, after: np.ndarray, part: np.float32, z: np.ndarray) -> None:
    """Raises `z` to the maximum of a window that takes in `part` of a cell on either side.

    That is interpolated between windows of one, two and three cells. One of two is the mean of its two positions.
    """
    zero, lesser_part = np.float32(0), part if part < 0.5 else np.float32(1) - part
    for cell in range(len(z)):
        one, other = before[cell] - z[cell], after[cell] - z[cell]
        one, other = one if one > 0 else zero, other if other > 0 else zero
        z[cell] += part * (one if one > other else other) + lesser_part * (other if one > other else one)


def gaussian(sigma: float, spacing: Spacing) -> tuple[np.ndarray, np.ndarray]:
    """The weights of a blur, along columns and along rows."""
    reaches = zip(cells_within(2.5 * sigma, spacing), spacing, strict=True)
    down, across = (np.exp(-0.5 * (size * np.arange(-n, n + 1) / sigma) ** 2) for n, size in reaches)
    return down.astype(np.float32), across.astype(np.float32)


def fill_pits(surface: np.ndarray) -> np.ndarray:
    """No cell stays under its third lowest neighbour, which spares planes and valleys. Gaps get the mean."""
    return over_neighbours(_fill_pits, surface, surface.copy())


@inner
def _fill_pits(north: np.ndarray, here: np.ndarray, south: np.ndarray, filled: np.ndarray) -> None:
    infinite, zero = np.float32(np.inf), np.float32(0)
    for west in range(len(here) - 2):
        col, east = west + 1, west + 2
        first = second = third = infinite
        total = count = zero
        for other in (
            north[west], north[col], north[east], here[west], here[east],
            south[west], south[col], south[east],
        ):  # fmt: skip
            valid = other == other
            total, count = total + (other if valid else zero), count + np.float32(valid)
            z = other if valid else infinite
            third = second if z < second else (z if z < third else third)
            second = first if z < first else (z if z < second else second)
            first = z if z < first else first
        own = here[col]
        mended = total / count if own != own else (third if own < third else own)
        filled[col] = mended if count >= FEWEST_NEIGHBOURS else own


def blur(surface: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The weighted mean along columns and then along rows. Missing cells take no part, and stay missing."""
    high, wide = len(down) // 2, len(across) // 2
    padded = np.pad(surface, [(high, high), (wide, wide)], constant_values=np.nan)
    z, cols = padded.ravel(), padded.shape[1]
    for weights, step in (down, cols), (across, 1):
        source, margin = z.copy(), len(weights) // 2 * step
        _weighted_mean(source, weights, step, z[margin : len(z) - margin], *np.zeros((2, cols), np.float32))
    return np.ascontiguousarray(padded[high : high + len(surface), wide : cols - wide])


@inner
def _weighted_mean(
    z: np.ndarray, weights: np.ndarray, step: int, means: np.ndarray, total: np.ndarray, weight: np.ndarray
) -> None:
    """`means` are the cells of `z` without a margin of half the weights, which lie `step` cells apart."""
    zero = np.float32(0)
    for start in range(0, len(means), len(total)):
        own = means[start : start + len(total)]
        for k in range(len(weights)):
            other, share = z[start + k * step :], weights[k]
            for col in range(len(own)):
                rise = other[col] - own[col]  # smaller than an elevation, and so more exact
                total[col] += share * rise if rise == rise else zero
                weight[col] += share if rise == rise else zero
        for col in range(len(own)):
            own[col] += total[col] / weight[col]
            total[col] = weight[col] = zero


def _box_maximum(surface: np.ndarray, high: int, wide: int) -> np.ndarray:
    """The highest cell in a box of these half-sides. Missing cells take no part, and stay missing."""
    highest = surface.copy()
    for lines, reach in (highest, high), (highest.T, wide):
        source = lines.copy("K")
        for shift in range(1, reach + 1):
            np.fmax(lines[shift:], source[:-shift], out=lines[shift:])
            np.fmax(lines[:-shift], source[shift:], out=lines[:-shift])
    return np.maximum(highest, surface, out=highest)
