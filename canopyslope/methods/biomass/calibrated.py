"""A model with its plots and the survey's squares: the estimate, and its error, for any area."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from canopyslope.methods.biomass.estimators import Estimate, covariance, g_weight_variance
from canopyslope.methods.biomass.regression import solve

PLOTS_FOR_A_STAND = 5  # with fewer, the variance of their own mean is too unsure to use


@dataclass(frozen=True)
class Calibrated:
    """A fitted model and the squares that it is applied to, as plain arrays that can be saved."""

    #: Of the plots: the model's terms after a column of ones, the target, and its prediction without the plot.
    design: np.ndarray
    observed: np.ndarray
    nested: np.ndarray
    clusters: np.ndarray
    places: np.ndarray
    #: Of the survey: the sorted numbers of the squares that have data, their terms, and their side in cells.
    squares: np.ndarray
    square_design: np.ndarray
    side: np.ndarray

    @cached_property
    def coefficients(self) -> np.ndarray:
        return solve(self.design, self.observed)

    @cached_property
    def fitted(self) -> np.ndarray:
        return np.exp(self.design @ self.coefficients)

    @property
    def freedom(self) -> int:
        return max(int(self.clusters.max()) + 1 - self.design.shape[1], 2)

    @cached_property
    def of_coefficients(self) -> np.ndarray:
        """Covariance of the coefficients. Nested residuals make it hold the uncertainty of choosing the terms too."""
        return covariance(
            self.design, self.design * self.fitted[:, None], self.observed - self.nested, self.clusters
        )

    @property
    def nested_rmse(self) -> float:
        return float(np.sqrt(np.mean((self.nested - self.observed) ** 2)))

    @cached_property
    def dispersion(self) -> float:
        """A plot's residual variance over its prediction."""
        return float(np.sum((self.observed - self.nested) ** 2) / self.fitted.sum())

    def by_model(self, areas: np.ndarray, squares: np.ndarray, cells: np.ndarray, count: int) -> Estimate:
        """The mean of each of `count` areas, from the cells that each has in each square."""
        design = self.square_design[np.searchsorted(self.squares, squares)]
        weighted = cells * np.exp(design @ self.coefficients)
        total = np.bincount(areas, cells, count)
        total = np.where(total > 0, total, np.nan)
        gradient = np.column_stack([np.bincount(areas, weighted * term, count) / total for term in design.T])
        scatter = self.dispersion * gradient[:, 0] * self.side**2 / total  # of the area's own residuals
        return Estimate(gradient[:, 0], g_weight_variance(gradient, self.of_coefficients) + scatter)

    def by_own_plots(self, inside: np.ndarray, squares: np.ndarray, cells: np.ndarray) -> Estimate:
        """Mandallaz's small-area estimator: the area's indicator joins the model, and its plots correct its mean."""
        design = np.column_stack([self.design, inside])
        coefficients = solve(design, self.observed)
        fitted = np.exp(design @ coefficients)
        own = np.column_stack(
            [self.square_design[np.searchsorted(self.squares, squares)], np.ones(len(squares))]
        )
        gradient = np.average(own * np.exp(own @ coefficients)[:, None], axis=0, weights=cells)
        # The indicator took one degree of freedom from the area's few plots.
        few = len(np.unique(self.clusters[inside]))
        residuals = (self.observed - fitted) * np.where(inside, np.sqrt(few / (few - 1)), 1)
        spread = covariance(design, design * fitted[:, None], residuals, self.clusters)
        return Estimate(gradient[0], g_weight_variance(gradient, spread))
