"""The mean of an area from a regression on plots, with its variance (Mandallaz 2013).

All of it holds for any model whose coefficients β solve Σ z·(y − ŷ) = 0 over the plots' terms z: least squares,
and our power law. A gradient is that of a prediction with respect to β.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit


class Estimate(NamedTuple):
    value: np.ndarray
    variance: np.ndarray

    def interval(self, freedom: int) -> dict[str, np.ndarray]:
        """With 95 % confidence, by Student's t."""
        error = np.sqrt(self.variance)
        half = stdtrit(freedom, 0.975) * error
        return {
            "estimate": self.value,
            "standard_error": error,
            "ci_low": np.maximum(self.value - half, 0),
            "ci_high": self.value + half,
        }


def covariance(
    terms: np.ndarray, gradients: np.ndarray, residuals: np.ndarray, clusters: np.ndarray
) -> np.ndarray:
    """Of β, by the sandwich, which assumes neither equal variances nor independent plots within a cluster."""
    scores = np.zeros((clusters.max() + 1, terms.shape[1]))
    np.add.at(scores, clusters, terms * residuals[:, None])
    bread = np.linalg.pinv(terms.T @ gradients)
    return bread @ scores.T @ scores @ bread.T


def g_weight_variance(mean_gradient: np.ndarray, of_coefficients: np.ndarray) -> np.ndarray:
    """What the coefficients' errors give the mean of an area. Its cells share them, so they do not average out."""
    return np.einsum("...i,ij,...j", mean_gradient, of_coefficients, mean_gradient)


def external_variance(residuals: np.ndarray, clusters: np.ndarray) -> float:
    """Of the mean residual, as if the model had come from elsewhere."""
    totals = np.bincount(np.unique(clusters, return_inverse=True)[1], residuals - residuals.mean())
    return float(np.sum(totals**2) * len(totals) / (len(totals) - 1) / len(residuals) ** 2)


def rmse(residuals: np.ndarray) -> float:
    return float(np.sqrt(np.mean(residuals**2)))


def rmse_difference(
    first: np.ndarray, second: np.ndarray, clusters: np.ndarray
) -> tuple[float, float, float]:
    """The first RMSE minus the second, and its 95 % interval, from two models' residuals on the same plots."""
    both = rmse(first) + rmse(second) or 1.0  # a − b = (a² − b²) / (a + b)
    half = stdtrit(clusters.max(), 0.975) * np.sqrt(external_variance(first**2 - second**2, clusters)) / both
    difference = rmse(first) - rmse(second)
    return difference, difference - half, difference + half
