"""How much of a model's error stays in the mean of an area.

Part of a plot's residual is its own, and averages out. A share ρ is common to its surroundings, since the canopy does
not show species, wood density or site. For an area of A ha with the mean m, plots of a ha, and a share f of them in it:

    variance = φ·m·a/A + ρ·(v·m)²·(1 − a/A)·min(1, PATCH/A)·(1 − f)

φ is a plot's residual variance over its prediction, and v the relative RMSE. The last factor is there because the model
is fitted to the plots: it has taken up what an area shares with those that lie in it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

#: ρ before any plots are seen, as the mean of a beta distribution, and the sum of its parameters.
PRIOR_SHARE, _PRIOR_WEIGHT = 1 / 3, 12
PATCH = 50.0  # ha; the largest area whose residual is taken to be of one piece
_RANGES = (100.0, 200.0, 400.0, 800.0)  # m; at which residuals cease to be alike, each as likely
_MOST_PLOTS = 400  # the time grows with their cube


class Residuals(NamedTuple):
    dispersion: float
    relative_rmse: float
    shared: float

    @classmethod
    def of(
        cls, observed: np.ndarray, nested: np.ndarray, fitted_rmse: float, shared: float = PRIOR_SHARE
    ) -> Residuals:
        """A fit understates the residuals by about as much as the `nested` predictions overstate them."""
        squares = np.mean((observed - nested) ** 2)
        relative = np.sqrt(fitted_rmse * np.sqrt(squares) / np.mean(nested**2))
        return cls(squares / observed.mean(), relative, shared)

    def variance(
        self, mean: np.ndarray, hectares: np.ndarray, plot_ha: float, sampled: np.ndarray
    ) -> np.ndarray:
        """Of the mean residual of areas that hold the share `sampled` of the plots."""
        one_plot = plot_ha / hectares
        remaining = np.maximum(1 - one_plot, 0) * np.minimum(1, PATCH / hectares) * (1 - sampled)
        return self.dispersion * mean * one_plot + self.shared * (self.relative_rmse * mean) ** 2 * remaining


def shared_share(observed: np.ndarray, predicted: np.ndarray, places: np.ndarray) -> float:
    """The posterior mean of ρ, under a spherical variogram with the nugget 1 − ρ. `places` are in metres.

    The likelihood is the restricted one, since the model has removed the residuals' mean. Plots that all lie far apart
    leave it flat, and so give the prior.
    """
    nearest = np.argsort(KDTree(places).query(places, 2)[0][:, 1], kind="stable")[:_MOST_PLOTS]
    residuals = ((observed - predicted) / np.sqrt(np.maximum(predicted, 0.1 * observed.mean())))[nearest]
    distances, shares = cdist(places[nearest], places[nearest]), np.linspace(0.01, 0.99, 50)
    likelihoods = []
    for reach in _RANGES:
        lag = np.minimum(distances / reach, 1)
        values, vectors = np.linalg.eigh(1 - 1.5 * lag + 0.5 * lag**3)
        precision = 1 / (np.outer(shares, values - 1) + 1)
        ones, own = vectors.sum(axis=0), residuals @ vectors
        of_mean = precision @ ones**2
        squares = np.maximum(precision @ own**2 - (precision @ (ones * own)) ** 2 / of_mean, 1e-300)
        likelihoods.append(
            (np.log(precision).sum(axis=1) - np.log(of_mean) - (len(own) - 1) * np.log(squares)) / 2
        )
    a, b = _PRIOR_WEIGHT * PRIOR_SHARE, _PRIOR_WEIGHT * (1 - PRIOR_SHARE)
    posterior = np.array(likelihoods) + (a - 1) * np.log(shares) + (b - 1) * np.log1p(-shares)
    return float(np.average(shares, weights=np.exp(posterior - posterior.max()).sum(axis=0)))
