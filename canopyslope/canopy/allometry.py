"""Above-ground biomass of one tree, from what a LiDAR sees of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from canopyslope.errors import InputError

# α and β of Jucker et al. (2017)
_JUCKER = {"angiosperm": (0.0, 0.0), "gymnosperm": (0.093, -0.223)}


def tree_biomass(
    height: np.ndarray, crown_diameter: np.ndarray, allometry: str | Callable[..., Any]
) -> np.ndarray:
    """Kilograms: (0.016 + α)·(H·CD)^(2.013 + β)·exp(0.204²/2), or the user's function of H and CD."""
    height, crown_diameter = np.maximum(height, 0, dtype=float), crown_diameter.astype(float)
    if isinstance(allometry, str):
        alpha, beta = _JUCKER[allometry]
        return (0.016 + alpha) * (height * crown_diameter) ** (2.013 + beta) * np.exp(0.204**2 / 2)
    mass = np.asarray(allometry(height, crown_diameter), float) if len(height) else height
    if mass.shape != height.shape or not np.isfinite(mass).all():
        raise InputError(
            f"The allometry {getattr(allometry, '__name__', allometry)} must give one finite mass in kg for each "
            "tree. It is called with two arrays in metres: height and crown diameter."
        )
    return mass
