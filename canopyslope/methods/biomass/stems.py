"""Above-ground biomass of a field tree in kilograms, from its stem diameter D in cm and its height H in m."""

from __future__ import annotations

import numpy as np

WOOD_DENSITY = 0.6  # g/cm³, where none is known


def chave(diameter: np.ndarray, height: np.ndarray, wood_density: np.ndarray) -> np.ndarray:
    """0.0673·(ρ·D²·H)^0.976, with ρ in g/cm³. Chave et al. (2014), equation 4."""
    return 0.0673 * (wood_density * diameter**2 * height) ** 0.976


def filled_heights(diameter: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The heights, with H = a·D^b for those that are NaN. The law is fitted to the others, and keeps their sum."""
    logs, known = np.log(diameter), ~np.isnan(height)
    modelled = np.exp(np.polyval(np.polyfit(logs[known], np.log(height[known]), 1), logs))
    return np.where(known, height, modelled * height[known].sum() / modelled[known].sum())
