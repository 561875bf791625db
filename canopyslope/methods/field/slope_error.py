"""How the error of measured heights grows with the slope, and the lean of the stems that would explain it.

    growth:  error = a + growth · tan θ
    lean:    error = a + tan L · h · tan²θ,   with h the field height (correction/lean.py)

Both are estimated from how the error differs between slopes. For the lean, tan²θ is the instrument: least squares
would also use how it differs between heights, and a field height that is too great makes the error too small.
Trees of one plot share a crew, a day and a ground model, so the intervals are those of a jackknife that leaves out
each plot or cluster in turn.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from canopyslope.methods.correction.lean import STEEPEST

LEAST_SPREAD = 3.0  # degrees; the standard deviation of the trees' slopes
FEWEST_TREES, FEWEST_GROUPS = 10, 3


class Estimate(NamedTuple):
    """With its 95 % interval. NaN is what the trees cannot tell."""

    estimate: float = np.nan
    ci_low: float = np.nan
    ci_high: float = np.nan


def growth(errors: np.ndarray, slopes: np.ndarray, groups: np.ndarray) -> Estimate:
    """Metres of error for each unit of tan θ. Slopes are degrees, and `groups` numbers each tree's plot."""
    tan = np.tan(np.radians(slopes))
    return _gradient(errors, tan, tan, groups) if _can_tell(slopes) else Estimate()


def lean(errors: np.ndarray, heights: np.ndarray, slopes: np.ndarray, groups: np.ndarray) -> Estimate:
    """L, in degrees."""
    slopes = np.minimum(slopes, STEEPEST)
    if not _can_tell(slopes):
        return Estimate()
    squares = np.tan(np.radians(slopes)) ** 2
    return Estimate(*np.degrees(np.arctan(_gradient(errors, heights * squares, squares, groups))))


def _can_tell(slopes: np.ndarray) -> bool:
    return len(slopes) >= FEWEST_TREES and slopes.std() >= LEAST_SPREAD


def _gradient(y: np.ndarray, x: np.ndarray, instrument: np.ndarray, groups: np.ndarray) -> Estimate:
    """cov(y, instrument) / cov(x, instrument)."""

    def ratio(n: float, z: float, sum_x: float, sum_y: float, zx: float, zy: float) -> np.ndarray:
        return np.divide(n * zy - z * sum_y, n * zx - z * sum_x)

    numbers, terms = np.unique(groups, return_inverse=True)[1], (instrument * x, instrument * y)
    sums = np.array([np.bincount(numbers, term) for term in (None, instrument, x, y, *terms)])
    whole, count = float(ratio(*sums.sum(axis=1))), sums.shape[1]
    if count < FEWEST_GROUPS:
        return Estimate(whole)
    with np.errstate(all="ignore"):  # without one group, the rest may have a single slope
        without_each = ratio(*(sums.sum(axis=1, keepdims=True) - sums))
    margin = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * np.mean((without_each - whole) ** 2))
    return Estimate(whole, whole - margin, whole + margin) if np.isfinite(margin) else Estimate(whole)
