"""How sure the corrected figures are, from how far they were off on real trees that were set on slopes.

The standard errors are those of not knowing where a stem stands, and so are 0 on level ground. The survey's own noise
comes on top. They are scaled so that 95 % of the errors lie within 1.96 of them.

    a cell's:   σ = tan θ·(offset + uncrowned, if it is in no crown)
    a tree's:   apex·σ + apex_lift·|lift|,  both at its apex, since a lift there says that the stem stands elsewhere

The offset is `narrow` where the smoothness S of the blend is at most `rough`, and rises to `wide` at an S of `smooth`.
"""

from typing import Any, NamedTuple

import numpy as np


class Errors(NamedTuple):
    """The first three are metres, and the others ratios."""

    narrow: float
    wide: float
    uncrowned: float
    rough: float
    smooth: float
    apex: float
    apex_lift: float


class Spheres(NamedTuple):
    """The radii, in metres, of the spheres whose DV is that of the narrowest and of the widest real crowns."""

    narrow: float
    wide: float


# Written by ci/benchmarks/fit_correction.py.
ERRORS = Errors(narrow=0.69, wide=2.09, uncrowned=0.3, rough=0.17, smooth=0.37, apex=0.63, apex_lift=0.7)
SPHERES = Spheres(narrow=0.46, wide=2.25)

# The half-width of the bias's interval: points for each unit of tan θ, or a share of the bias if that is more.
BIAS_POINTS, BIAS_SHARE = 3.5, 0.59


def cell_error(
    tan: np.ndarray, smoothness: np.ndarray, in_crown: np.ndarray, c: Errors = ERRORS
) -> np.ndarray:
    """The standard error of a blended height, in metres."""
    width = np.clip((smoothness - c.rough) / (c.smooth - c.rough), 0, 1)
    return tan * (c.narrow + (c.wide - c.narrow) * width + np.float32(c.uncrowned) * ~in_crown)


def apex_error(of_cell: np.ndarray, lift: np.ndarray, c: Errors = ERRORS) -> np.ndarray:
    """The standard error, in metres, of the height of a tree whose apex has this `cell_error` and this lift."""
    return c.apex * of_cell + c.apex_lift * abs(lift)


def bias_interval(percent: Any, slope: Any) -> tuple[Any, Any]:
    """Where the plain CHM's real bias lies, given the reported one and the mean slope in degrees. All in per cent."""
    half = np.maximum(BIAS_POINTS * np.tan(np.radians(slope)), BIAS_SHARE * abs(percent))
    return percent - half, percent + half


def dv_range(secant: float) -> tuple[float, float]:
    """The least and the most that real treetops are too tall on average, in metres, where sec θ has this mean."""
    return SPHERES.narrow * (secant - 1), SPHERES.wide * (secant - 1)
