"""Maxima and means in a disk. Missing cells take no part."""

import numpy as np

from canopyslope.methods.cells.disk import SLACK, Disk
from canopyslope.methods.kernel import inner, kernel


@kernel
def focal_maximum(surface: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
    """Each row's running maximum is widened once, and handed to every disk that has a chord that wide."""
    rows, cols = surface.shape
    high, wide = len(half_widths) // 2, half_widths.max()
    maximum = np.full((rows, cols), -np.inf, np.float32)
    padded = np.full(cols + 2 * wide, -np.inf, np.float32)
    chord = np.empty(cols, np.float32)
    for row in range(rows):
        for col in range(cols):
            chord[col] = padded[col + wide] = -np.inf if np.isnan(surface[row, col]) else surface[row, col]
        for width in range(wide + 1):
            west, east = padded[wide - width :], padded[wide + width :]
            for col in range(cols):
                chord[col] = max(chord[col], west[col], east[col])
            for centre in range(max(row - high, 0), min(row + high + 1, rows)):
                if half_widths[row - centre + high] == width:
                    best = maximum[centre]
                    for col in range(cols):
                        best[col] = max(best[col], chord[col])
    for row in range(rows):
        for col in range(cols):
            if np.isnan(surface[row, col]):
                maximum[row, col] = np.nan
    return maximum


@kernel
def varying_maximum(surface: np.ndarray, radii: np.ndarray, widest: Disk) -> np.ndarray:
    """The maximum in a disk whose radius differs from cell to cell."""
    rows, cols = surface.shape
    maximum = np.full((rows, cols), np.nan, np.float32)
    for row in range(rows):
        for col in range(cols):
            if np.isnan(radii[row, col]):
                continue
            best = surface[row, col]
            for k in range(np.searchsorted(widest.distances, radii[row, col] * SLACK, side="right")):
                r, c = row + widest.rows[k], col + widest.cols[k]
                if 0 <= r < rows and 0 <= c < cols and surface[r, c] > best:
                    best = surface[r, c]
            maximum[row, col] = best
    return maximum


def focal_mean_angle(degrees: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
    """The mean of angles from 0 to 90°; missing where the disk holds none, or leaves the array.

    The sums are integers, so they do not depend on where a chunk starts. One int64 holds a fixed-point sum in
    its low bits and the count above them, and one difference of a row's prefix sums gives both for a chord.
    """
    count_bits = int(np.log2(2 * half_widths.sum() + len(half_widths))) + 1
    mean, cols = np.full(degrees.shape, np.nan, np.float32), degrees.shape[1]
    prefixes = np.zeros((len(half_widths), cols + 1), np.int64)  # of the last rows, in a ring
    packed = np.zeros(max(cols - 2 * half_widths.max(), 0), np.int64)
    per_degree = 2.0 ** min(56 - 2 * count_bits, 22)
    _mean_angles(degrees, half_widths, 63 - count_bits, per_degree, prefixes, packed, mean)
    return mean


@inner
def _mean_angles(
    degrees: np.ndarray,
    half_widths: np.ndarray,
    sum_bits: int,
    per_degree: float,
    prefixes: np.ndarray,
    packed: np.ndarray,
    mean: np.ndarray,
) -> None:
    (rows, cols), high = degrees.shape, len(half_widths) // 2
    wide = half_widths[high]
    for row in range(rows):
        prefix, running = prefixes[row % len(half_widths)], 0
        for col in range(cols):
            if not np.isnan(degrees[row, col]):
                running += (1 << sum_bits) + int(degrees[row, col] * per_degree + 0.5)
            prefix[col + 1] = running
        if row < 2 * high:
            continue
        for k in range(len(half_widths)):
            prefix, width = prefixes[(row - 2 * high + k) % len(half_widths)], half_widths[k]
            west, east = prefix[wide - width :], prefix[wide + width + 1 :]
            for col in range(len(packed)):
                packed[col] += east[col] - west[col]
        means = mean[row - high, wide:]
        for col in range(len(packed)):
            means[col] = (packed[col] & ((1 << sum_bits) - 1)) / ((packed[col] >> sum_bits) * per_degree)
            packed[col] = 0
