"""How far the fine texture of the canopy is correlated: closer tops count as not displaced.

Khosravipour et al. (2015) take the range of a spherical model. That of the raw surface is the width of whole
crowns, which would excuse every displacement, so it is fitted to what the detector's opening removes.
"""

import numpy as np

from canopyslope.coverage import Window
from canopyslope.kernels import Spacing
from canopyslope.kernels.sums import block_sums

LAGS = 10  # cells


def semivariance_sums(texture: np.ndarray, core: Window) -> np.ndarray:
    """The sums and counts of squared differences, by direction and lag, of pairs that start in the chunk."""
    top, bottom, left, right = core
    edges = np.array([0, bottom - top]), np.array([0, right - left])
    sums = np.empty((2, 2, LAGS), np.int64)
    for lag in range(1, LAGS + 1):
        for axis, (down, across) in enumerate([(lag, 0), (0, lag)]):
            other = texture[top + down : bottom + down, left + across : right + across]
            sums[:, axis, lag - 1] = block_sums(np.square(other - texture[core.slices]), *edges)[:, 0, 0]
    return sums


def spherical_range(sums: np.ndarray, spacing: Spacing) -> float:
    """The range in metres of the spherical model that fits best; 0 if the canopy has no texture."""
    lags = np.outer(spacing, np.arange(1, LAGS + 1))[sums[1] > 0]
    semivariance = sums[0][sums[1] > 0] / sums[1][sums[1] > 0] / 2
    if not semivariance.any():
        return 0.0
    ranges = np.linspace(lags.min(), lags.max(), 500)
    share = np.minimum(lags / ranges[:, np.newaxis], 1)
    curves = 1.5 * share - 0.5 * share**3
    explained = (curves @ semivariance) ** 2 / (curves**2).sum(axis=1)
    return float(ranges[np.argmax(explained)])
