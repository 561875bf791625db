"""A small model of a plot's value from its canopy: the area-based approach.

    y = exp(β₀ + Σ βᵢ·termᵢ)

Most terms are logarithms, so this is a power law. It is fitted to y itself, with a variance that grows
with the mean (quasi-Poisson). Unlike a fit to ln y it then has no bias to correct on the way back, and takes 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

#: How each term follows from its variable, and what that is.
TERMS = {
    "mean_height": ("ln(1 + {})", "mean canopy height in m"),
    "rms_height": ("ln(1 + {})", "root mean square of the canopy height in m"),
    "tree_biomass": ("ln(1 + {})", "uncalibrated biomass of the trees in Mg/ha"),
    "tree_density": ("ln(10 + {})", "trees a hectare"),
    "tree_height": ("ln(1 + {})", "mean height of the trees in m"),
    "roughness": ("ln(1 + {})", "standard deviation of the canopy height in m"),
    "cover_2": ("{}", "share of the canopy above 2 m"),
    "cover_10": ("{}", "share of the canopy above 10 m"),
    "cover_20": ("{}", "share of the canopy above 20 m"),
    "slope": ("tan({})", "mean slope of the ground in degrees"),
}
#: A model starts with one of these, which fall to 0 on bare ground. Its other terms are held to the plots' range.
SIZES = ("mean_height", "rms_height", "tree_biomass")
_MOST_TERMS, _PLOTS_PER_TERM, _FOLDS = 3, 10, 20
#: Added terms whose BIC is this close count as tied, and the first is taken. Else a few plots would tip the choice.
_TIE = 2.0


def terms_of(cells: pd.DataFrame, trees: pd.DataFrame, slope: Any, cell_area: float) -> pd.DataFrame:
    """A column for each of TERMS, from the sums of a height layer, those of the trees, and the mean slope."""
    shares, hectares = cells.div(cells["cells"], axis=0), cells["cells"] * cell_area / 10_000
    terms = {
        "mean_height": np.log1p(shares["sum"]),
        "rms_height": np.log1p(np.sqrt(shares["squares"])),
        "tree_biomass": np.log1p(trees["agb"] / 1000 / hectares),
        "tree_density": np.log(10 + trees["count"] / hectares),
        "tree_height": np.log1p(trees["height"] / trees["count"].clip(lower=1)),
        "roughness": np.log1p(np.sqrt((shares["squares"] - shares["sum"] ** 2).clip(lower=0))),
        "slope": np.tan(np.radians(slope)),
    } | {f"cover_{level}": shares[f"above {level}"] for level in (2, 10, 20)}
    return pd.DataFrame(terms)[list(TERMS)]


def formula(coefficients: dict[str, float]) -> str:
    """The model as text, in the variables of TERMS."""
    added = [
        f" {'+−'[int(b < 0)]} {abs(b):.4g}·{TERMS[name][0].format(name)}"
        for name, b in coefficients.items()
        if name != "intercept"
    ]
    return f"exp({coefficients['intercept']:.4g}{''.join(added)})"


class AreaModel(NamedTuple):
    #: Columns of the terms, and the least and the greatest that the plots had of each.
    chosen: tuple[int, ...]
    low: np.ndarray
    high: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def select(cls, terms: np.ndarray, y: np.ndarray) -> AreaModel:
        """Add the term that explains the most, for as long as that pays the BIC's price."""
        n, best, least = len(y), None, np.inf
        options: list[tuple[int, ...]] = [(list(TERMS).index(name),) for name in SIZES]
        for size in range(1, min(_MOST_TERMS, max(n // _PLOTS_PER_TERM, 1)) + 1):
            models = [cls.fit(terms, y, chosen) for chosen in options]
            # Less canopy must not mean more biomass.
            models = [model for model in models if model.coefficients[1] > 0] or models[: int(best is None)]
            # Neighbouring plots share their slope, so it fits their common residual by chance, and pays twice.
            prices = [(size + ("slope" in model.names)) * np.log(n) for model in models]
            costs = np.add([n * np.log(_deviance(y, model.predict(terms))) for model in models], prices)
            if not models or costs.min() >= least:
                break
            index = int(np.argmax((costs <= costs.min() + _TIE * (size > 1)) & (costs < least)))
            best, least = models[index], costs[index]
            options = [
                (*best.chosen, new)
                for new, name in enumerate(TERMS)
                if name not in SIZES[:2] and new not in best.chosen and np.ptp(terms[:, new]) > 0
            ]
        assert best is not None
        return best

    @classmethod
    def fit(cls, terms: np.ndarray, y: np.ndarray, chosen: tuple[int, ...]) -> AreaModel:
        own = terms[:, chosen]
        return cls(
            chosen, own.min(axis=0), own.max(axis=0), solve(np.column_stack([np.ones(len(y)), own]), y)
        )

    @property
    def names(self) -> list[str]:
        return [list(TERMS)[index] for index in self.chosen]

    def design(self, terms: np.ndarray) -> np.ndarray:
        held = np.clip(terms[:, self.chosen], self.low, self.high)
        # Slivers at the edge of a survey have wild terms, so even the first may go only a little beyond.
        floor = 0 if self.coefficients[1] > 0 else self.low[0]
        held[:, 0] = np.clip(terms[:, self.chosen[0]], floor, self.high[0] + np.log(1.5))
        return np.column_stack([np.ones(len(terms)), held])

    def predict(self, terms: np.ndarray) -> np.ndarray:
        return np.exp(self.design(terms) @ self.coefficients)

    def extrapolates(self, terms: np.ndarray) -> np.ndarray:
        own = terms[:, self.chosen]
        return np.asarray(((own < self.low) | (own > self.high)).any(axis=1))


def solve(design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The coefficients, by reweighted least squares."""
    predicted = (y + y.mean()) / 2
    for _ in range(30):
        root = np.sqrt(predicted)
        coefficients = np.linalg.lstsq(
            design * root[:, None], root * (np.log(predicted) + y / predicted - 1), 1e-9
        )[0]
        predicted, before = np.exp(np.clip(design @ coefficients, -30, 30)), predicted
        if np.abs(predicted - before).max() < 1e-7 * y.mean():
            break
    return coefficients


def held_out(
    terms: np.ndarray, y: np.ndarray, clusters: np.ndarray, chosen: tuple[int, ...] = ()
) -> np.ndarray:
    """Each plot by a model that was fitted without its fold. A cluster stays together.

    Unless they are `chosen`, the terms too are selected without the fold, which is called nested.
    """
    means = np.bincount(clusters, y) / np.bincount(clusters)
    folds, predicted = (np.argsort(np.argsort(means, kind="stable")) % _FOLDS)[clusters], np.zeros(len(y))
    for held in (folds == fold for fold in np.unique(folds)):
        if (seen := y[~held]).any():
            model = (
                AreaModel.fit(terms[~held], seen, chosen) if chosen else AreaModel.select(terms[~held], seen)
            )
            predicted[held] = model.predict(terms[held])
    return predicted


def _deviance(y: np.ndarray, predicted: np.ndarray) -> float:
    return max(float(np.sum(xlogy(y, y / predicted) - y + predicted)), 0) + 1e-9 * y.mean()
