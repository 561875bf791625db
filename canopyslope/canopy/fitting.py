"""The one crown radius R and crown angle ψ that explain a survey's measured errors best."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import dask
import numpy as np

from canopyslope import models
from canopyslope.canopy import trees
from canopyslope.canopy.layers import Needs
from canopyslope.canopy.study import Study
from canopyslope.errors import InputError, log
from canopyslope.settings import FIT, Settings

_ANGLES = np.arange(0, 90, 0.5)  # those that are tried
_SIDE, _SQUARES = 512, 12  # cells; the sample is whole squares of the grid, whatever the chunks are


def model_sums(slope: np.ndarray, dv: np.ndarray) -> np.ndarray:
    """All that `best_fit` needs of some trees, by their slope. The sums of several sets add up."""
    sloped = ~np.isnan(slope)
    slope, dv = slope[sloped].astype(float), dv[sloped].astype(float)
    tan, sphere = models.edge_error(slope, 1.0), models.sphere(slope, 1.0).dv
    bins = np.searchsorted(_ANGLES, slope, side="right") - 1
    terms = None, tan, tan**2, dv, dv * tan, dv**2, sphere**2, sphere * dv
    return np.array([np.bincount(bins, term, len(_ANGLES)) for term in terms], float)


def best_fit(sums: np.ndarray, radius: float | None = None) -> dict[str, float]:
    """The R of the sphere that fits DV best and, since the maps share R, the best ψ of a cone that wide."""
    n, *_, dv_dv, xx, x_dv = sums.sum(axis=1)
    radius = radius or (x_dv / xx if x_dv > 0 else np.nan)
    # A cone of angle ψ predicts R·(tan θ − tan ψ) for the trees on steeper ground, and 0 for the rest.
    steeper, tan, tan_tan, dv, dv_tan = np.cumsum(sums[:5, ::-1], axis=1)[:, ::-1]
    side = np.tan(np.radians(_ANGLES))
    squares = (
        dv_dv - 2 * radius * (dv_tan - side * dv) + radius**2 * (tan_tan - 2 * side * tan + side**2 * steeper)
    )
    best = np.argmin(squares)
    return {
        "crown_radius": radius,
        "sphere_rmse": np.sqrt(np.maximum(dv_dv - radius * x_dv, 0) / n),
        "crown_angle": np.nan if np.isnan(radius) or not n else _ANGLES[best],
        "cone_rmse": np.sqrt(np.maximum(squares[best], 0) / n),
    }


def with_fitted_crowns(study: Study) -> Study:
    """The study with numbers where its settings say "fit"."""
    settings, coverage = study.settings, study.coverage
    wanted = [name for name in ("crown_radius", "crown_angle") if getattr(settings, name) == FIT]
    if not wanted:
        return study
    if study.available < Needs.CROWNS:
        raise InputError(
            f"--{wanted[0].replace('_', '-')} fit needs trees. Give --dsm or --chm, or give a number."
        )
    usual = {name: getattr(Settings, name) for name in wanted}
    trial = replace(study, settings=replace(settings, **usual))
    squares = islice(filter(study.has_data, coverage.window.scattered(_SIDE, _SIDE)), _SQUARES)
    size = max(_SIDE, *study.halo(Needs.CROWNS))
    patches = [trial.patches(Needs.CROWNS, square, size).to_delayed()[0, 0] for square in squares]
    rows = trees.merge_rows(dask.compute(*(dask.delayed(trees.boxed_rows)(patch) for patch in patches)))
    measured = ~np.isnan(rows["dv"]) & (rows["excess"] <= trees.outlier_limit([trees.excess_sums(rows)]))
    given = settings.crown_radius if isinstance(settings.crown_radius, float) else None
    with np.errstate(all="ignore"):
        best = best_fit(model_sums(rows["mean_slope"][measured], rows["dv"][measured]), given)

    fitted = (
        {name: float(f"{best[name]:.3g}") for name in wanted} if np.isfinite(best["crown_angle"]) else usual
    )
    told = " and ".join(f"--{name.replace('_', '-')} {value:g}" for name, value in fitted.items())
    notice = f"Fitted to {measured.sum():,} of the survey's trees: {told}."
    if fitted is usual:
        notice = f"No top has moved, so there is nothing to fit, and the maps use {told}."
    log.info(notice)
    return replace(study, settings=replace(settings, **fitted), coverage=coverage.noting(notices=[notice]))
