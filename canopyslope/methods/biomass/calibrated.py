"""A model that was fitted to plots: the estimate, and its error, for any area.

A design is a table of the model's terms after a column of ones, with a row for each plot or square.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from canopyslope.methods.biomass.estimators import Estimate, covariance, g_weight_variance, rmse
from canopyslope.methods.biomass.regression import solve
from canopyslope.methods.biomass.residuals import Residuals, shared_share

PLOTS_FOR_A_STAND = 5  # with fewer, the variance of their own mean is too unsure to use


class Plots(NamedTuple):
    design: np.ndarray
    observed: np.ndarray
    clusters: np.ndarray

    def assisted_mean(self, inside: np.ndarray, design: np.ndarray, hectares: np.ndarray) -> Estimate:
        """Mandallaz's (2013) small-area estimator: the area's indicator joins the model, and its plots set its mean."""
        extended = np.column_stack([self.design, inside])
        coefficients = solve(extended, self.observed)
        fitted, own = np.exp(extended @ coefficients), np.column_stack([design, np.ones(len(design))])
        gradient = np.average(own * np.exp(own @ coefficients)[:, None], axis=0, weights=hectares)
        # The indicator took one degree of freedom from the area's few plots.
        few = len(np.unique(self.clusters[inside]))
        residuals = (self.observed - fitted) * np.where(inside, np.sqrt(few / (few - 1)), 1)
        spread = covariance(extended, extended * fitted[:, None], residuals, self.clusters)
        return Estimate(gradient[0], g_weight_variance(gradient, spread))


class Calibrated(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray
    freedom: int
    residuals: Residuals
    plot_ha: float

    @classmethod
    def fit(cls, plots: Plots, nested: np.ndarray, places: np.ndarray, plot_ha: float) -> Calibrated:
        """From the plots' `nested` predictions, so that the errors also hold that of choosing the terms."""
        design, observed, clusters = plots
        coefficients = solve(design, observed)
        fitted = np.exp(design @ coefficients)
        spread = covariance(design, design * fitted[:, None], observed - nested, clusters)
        residuals = Residuals.of(
            observed, nested, rmse(observed - fitted), shared_share(observed, fitted, places)
        )
        return cls(
            coefficients, spread, max(int(clusters.max()) + 1 - design.shape[1], 2), residuals, plot_ha
        )

    def means(
        self, areas: np.ndarray, design: np.ndarray, hectares: np.ndarray, sampled: np.ndarray
    ) -> Estimate:
        """The mean of each area, from its parts: the number of their area, their terms and their size.

        `sampled` is the share of the plots that lies in each area. An area without parts is NaN.
        """
        weighted, total = (
            hectares * np.exp(design @ self.coefficients),
            np.bincount(areas, hectares, len(sampled)),
        )
        total = np.where(total > 0, total, np.nan)
        gradient = np.column_stack(
            [np.bincount(areas, weighted * term, len(total)) / total for term in design.T]
        )
        own = self.residuals.variance(gradient[:, 0], total, self.plot_ha, sampled)
        return Estimate(gradient[:, 0], g_weight_variance(gradient, self.covariance) + own)
