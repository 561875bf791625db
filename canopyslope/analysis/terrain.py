"""Slope, aspect and mean slope of the ground, in degrees."""

import numpy as np
import xarray as xr

from canopyslope.kernels import Spacing
from canopyslope.kernels.disk import disk
from canopyslope.kernels.focal import focal_mean_angle


def slope(dtm: np.ndarray, spacing: Spacing) -> np.ndarray:
    """Horn's 3 × 3 differences; missing where any of the nine cells is."""
    import xrspatial

    degrees = xrspatial.slope(_labelled(dtm, spacing)).values
    degrees[np.isnan(dtm)] = np.nan  # Horn's differences skip the centre
    return degrees


def aspect(dtm: np.ndarray, spacing: Spacing) -> np.ndarray:
    """The direction downhill, clockwise from north; missing on level ground."""
    import xrspatial

    # Not every xarray-spatial heeds the cell size here, so it is given squares and the answer is stretched.
    degrees = xrspatial.aspect(_labelled(dtm, (1.0, 1.0))).values
    degrees[np.isnan(dtm) | (degrees < 0)] = np.nan
    if spacing[0] != spacing[1]:
        radians = np.radians(degrees)
        degrees = np.degrees(np.arctan2(np.sin(radians) / spacing[1], np.cos(radians) / spacing[0]))
    return degrees % 360


def mean_slope(slopes: np.ndarray, dtm: np.ndarray, radius: float, spacing: Spacing) -> np.ndarray:
    """The mean of the valid slopes in a disk; missing where the ground is."""
    half_widths = disk(radius, spacing).half_widths
    if half_widths.tolist() == [0]:
        return slopes
    mean = focal_mean_angle(slopes, half_widths)
    mean[np.isnan(dtm)] = np.nan
    return mean


def _labelled(dtm: np.ndarray, spacing: Spacing) -> xr.DataArray:
    # Without units, xarray-spatial guesses them, and takes the coordinates of a small chunk for degrees.
    axes = zip("yx", dtm.shape, spacing, strict=True)
    coords = [(name, step * np.arange(size), {"units": "m"}) for name, size, step in axes]
    return xr.DataArray(dtm, coords, attrs={"res": spacing[::-1], "units": "m"})
