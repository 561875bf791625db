"""Above-ground biomass of one tree in kilograms, from its height H and crown diameter CD in metres."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from canopyslope.errors import InputError


class Jucker(NamedTuple):
    """(0.016 + α)·(H·CD)^(2.013 + β)·exp(0.204²/2). Jucker et al. (2017)."""

    alpha: float
    beta: float

    def __call__(self, height: np.ndarray, diameter: np.ndarray) -> np.ndarray:
        return (0.016 + self.alpha) * (height * diameter) ** (2.013 + self.beta) * np.exp(0.204**2 / 2)


EQUATIONS = {"angiosperm": Jucker(0.0, 0.0), "gymnosperm": Jucker(0.093, -0.223)}


class PowerLaw(NamedTuple):
    """a·x^b·y^c."""

    a: float
    b: float
    c: float

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.a * x**self.b * y**self.c


class Allometry:
    """An equation of the table by its name, the coefficients of a power law, or the user's function."""

    def __init__(self, choice: str | tuple[float, float, float] | Callable[..., Any]) -> None:
        self._equation: Any
        if isinstance(choice, str):
            self._equation, self.name = EQUATIONS[choice], choice
        elif not callable(choice):
            self._equation, self.name = PowerLaw(*choice), ",".join(map(repr, choice))
        else:  # a function is known by its name and by what it gives for a few trees
            self._equation, self.name = choice, getattr(choice, "__name__", type(choice).__name__)
            masses = self.biomass(np.linspace(5, 60, 12), np.linspace(2, 24, 12)).astype(np.float32)
            self.name += f" ({hashlib.sha256(masses.tobytes()).hexdigest()[:8]})"

    def biomass(self, height: np.ndarray, crown_diameter: np.ndarray) -> np.ndarray:
        height, crown_diameter = np.maximum(height, 0, dtype=float), crown_diameter.astype(float)
        mass = np.asarray(self._equation(height, crown_diameter), float) if len(height) else height
        if mass.shape != height.shape or not np.isfinite(mass).all():
            raise InputError(
                f"The allometry {self.name} must give one finite mass in kg for each tree. "
                "It is called with two arrays in metres: height and crown diameter."
            )
        return mass
