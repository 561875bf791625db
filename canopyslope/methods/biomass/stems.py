"""Above-ground biomass of a field tree in kilograms, from its stem diameter D in cm and its height H in m."""

from __future__ import annotations

from typing import Any

import numpy as np

WOOD_DENSITY = 0.6  # g/cm³, where none is known
# What forests have, from savanna to plantation: a typical value, and the standard deviation of its logarithm.
_STOCKING = 1.6, 0.55  # m²/ha of basal area for each metre of mean canopy height
_SLENDERNESS = 65.0, 0.4  # canopy height over stem diameter


def chave(diameter: np.ndarray, height: np.ndarray, wood_density: np.ndarray) -> np.ndarray:
    """0.0673·(ρ·D²·H)^0.976, with ρ in g/cm³. Chave et al. (2014), equation 4."""
    return 0.0673 * (wood_density * diameter**2 * height) ** 0.976


def filled_heights(diameter: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The heights, with H = a·D^b for those that are NaN. The law is fitted to the others, and keeps their sum."""
    logs, known = np.log(diameter), ~np.isnan(height)
    modelled = np.exp(np.polyval(np.polyfit(logs[known], np.log(height[known]), 1), logs))
    return np.where(known, height, modelled * height[known].sum() / modelled[known].sum())


def misfit(basal_area: Any, diameter: Any, mean_height: Any, canopy_height: Any) -> tuple[Any, Any]:
    """How unlike a forest some stems are under a canopy: the z-scores of its stocking and of its slenderness.

    `basal_area` is in m²/ha, and `diameter` is the mean weighted by it. `canopy_height` is the mean weighted by height,
    which gaps do not lower.
    """
    stocking, slenderness = basal_area / (mean_height + 2), 100 * canopy_height / diameter
    return np.log(stocking / _STOCKING[0]) / _STOCKING[1], np.log(
        slenderness / _SLENDERNESS[0]
    ) / _SLENDERNESS[1]
