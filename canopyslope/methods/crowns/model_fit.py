"""The one crown radius R and crown angle ψ that explain a survey's measured errors best."""

from __future__ import annotations

import numpy as np

from canopyslope import models

_ANGLES = np.arange(0, 90, 0.5)  # those that are tried


def model_sums(slope: np.ndarray, dv: np.ndarray) -> np.ndarray:
    """All that `best_fit` needs of some trees, by their slope. The sums of several sets add up."""
    sloped = ~np.isnan(slope)
    slope, dv = slope[sloped].astype(float), dv[sloped].astype(float)
    tan, sphere = models.edge_error(slope, 1.0), models.sphere(slope, 1.0).dv
    bins = np.searchsorted(_ANGLES, slope, side="right") - 1
    terms = None, tan, tan**2, dv, dv * tan, dv**2, sphere**2, sphere * dv
    return np.array([np.bincount(bins, term, len(_ANGLES)) for term in terms], float)


def best_fit(sums: np.ndarray, radius: float | None = None) -> dict[str, float]:
    """The R of the sphere that fits DV best and, since the maps share R, the best ψ of a cone that wide."""
    n, *_, dv_dv, xx, x_dv = sums.sum(axis=1)
    radius = radius or (x_dv / xx if x_dv > 0 else np.nan)
    # A cone of angle ψ predicts R·(tan θ − tan ψ) for the trees on steeper ground, and 0 for the rest.
    steeper, tan, tan_tan, dv, dv_tan = np.cumsum(sums[:5, ::-1], axis=1)[:, ::-1]
    side = np.tan(np.radians(_ANGLES))
    squares = (
        dv_dv - 2 * radius * (dv_tan - side * dv) + radius**2 * (tan_tan - 2 * side * tan + side**2 * steeper)
    )
    best = np.argmin(squares)
    return {
        "crown_radius": radius,
        "sphere_rmse": np.sqrt(np.maximum(dv_dv - radius * x_dv, 0) / n),
        "crown_angle": np.nan if np.isnan(radius) or not n else _ANGLES[best],
        "cone_rmse": np.sqrt(np.maximum(squares[best], 0) / n),
    }
