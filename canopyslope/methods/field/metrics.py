"""What the correction changes in a plot (Duan et al. 2015), and Lorey's height."""

from __future__ import annotations

import numpy as np

THRESHOLDS = (0.3, 0.5, 0.8, 1.0, 1.2, 1.5)  # m
DECILES = range(10, 100, 10)
HEIGHT_METRICS = [*(f"h{decile}" for decile in DECILES), "hmean"]


def plot_metrics(plain: np.ndarray, corrected: np.ndarray) -> dict[str, float]:
    """From the plain and the corrected height of each cell or return of the canopy. NaN if there is none.

    `p_k` is the share of absolute differences above k, and `mean_k` their mean (0 if there is none).
    """
    plain, corrected = np.asarray(plain, float), np.asarray(corrected, float)
    difference, undefined = np.abs(plain - corrected), np.nan if not plain.size else 0.0
    metrics: dict[str, float] = {"n_heights": plain.size}
    for stage, heights in (("before", plain), ("after", corrected)):
        values = (
            [*np.percentile(heights, DECILES), heights.mean()]
            if heights.size
            else [np.nan] * len(HEIGHT_METRICS)
        )
        metrics |= {f"{name}_{stage}": value for name, value in zip(HEIGHT_METRICS, values, strict=True)}
    for k in THRESHOLDS:
        above = difference[difference > k]
        metrics[f"p_{k}"] = above.size / difference.size if above.size else undefined
        metrics[f"mean_{k}"] = above.mean() if above.size else undefined
    return metrics


def lorey_height(height: np.ndarray, diameter: np.ndarray) -> float:
    """The mean height weighted by basal area, Σ G·h / Σ G. The diameter's unit cancels."""
    basal_area = np.pi / 4 * np.asarray(diameter, float) ** 2
    return float(np.sum(basal_area * np.asarray(height, float)) / basal_area.sum())
