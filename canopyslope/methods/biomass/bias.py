"""The relative bias of CHM-based biomass, from mean slope θ and canopy height H.

    ln(CHM-based biomass / true biomass) = scale · tan(θ)^slope_power · (H / 20 m)^height_power

A rounded crown's DV grows with about tan²θ, and biomass with a power of height. This form follows from both,
is zero on flat ground whatever is fitted, and never makes a biomass negative.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

MIN_CELLS = 20
_REFERENCE_HEIGHT = 20.0  # m
_FOLDS, _BLOCKS = 5, 25
_MOST_CELLS = 100_000  # more add time, and nothing to five coefficients


@dataclass(frozen=True)
class BiasCurve:
    """The fitted relation. Beyond the slopes and heights that it has seen, it holds its last value."""

    scale: float
    slope_power: float
    height_power: float
    #: Where only biomass B is known, H = height_factor · B^biomass_power.
    height_factor: float
    biomass_power: float
    max_slope: float
    min_height: float
    max_height: float

    @property
    def coefficients(self) -> dict[str, float]:
        return {name: float(value) for name, value in asdict(self).items()}

    def height_of(self, biomass: Any) -> Any:
        return self.height_factor * np.maximum(biomass, 1e-6) ** self.biomass_power

    def relative_bias(self, slope: Any, height: Any) -> Any:
        steepness = np.tan(np.radians(np.clip(slope, 0, self.max_slope)))
        tallness = np.clip(height, self.min_height, self.max_height) / _REFERENCE_HEIGHT
        return np.expm1(self.scale * steepness**self.slope_power * tallness**self.height_power)

    def extrapolates(self, slope: Any, height: Any) -> Any:
        return (slope > self.max_slope) | (height < self.min_height) | (height > self.max_height)


def usable_cells(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells of a biomass map that are at least half surveyed and hold trees."""
    cells = (
        cells[["row", "col", "agb", "biased", "mean_slope", "tch", "valid_fraction"]].astype(float).dropna()
    )
    cells = cells[(cells["valid_fraction"] >= 0.5) & (cells[["agb", "biased", "tch"]] > 0).all(axis=1)]
    return cells.sample(_MOST_CELLS, random_state=0) if len(cells) > _MOST_CELLS else cells


def fit_curve(cells: pd.DataFrame) -> BiasCurve:
    """The curve that takes the `biased` biomass of usable cells to their `agb`."""
    true, biased, slope, height, valid = (
        cells[name].to_numpy() for name in ("agb", "biased", "mean_slope", "tch", "valid_fraction")
    )
    # Weighted by biomass, a cell counts for what it adds to a total, and a clearing's few trees for little.
    # Both maps weigh alike: trees slide from cell to cell, and either alone would tilt the ratio its way.
    mass = valid * np.sqrt(biased * true)
    weight = np.sqrt(mass / mass.mean())
    excess = np.log(biased / true)
    spread = np.log(biased) - np.average(np.log(biased), weights=weight**2)
    power = np.sum(weight**2 * spread * np.log(height)) / (np.sum((weight * spread) ** 2) + 1e-9)
    factor = np.exp(np.average(np.log(height) - power * np.log(biased), weights=weight**2))
    start = BiasCurve(0.0, 2.0, 0.0, factor, power, slope.max(), height.min(), height.max())

    def curve(values: np.ndarray) -> BiasCurve:
        return replace(start, scale=values[0], slope_power=values[1], height_power=values[2])

    def misfit(values: np.ndarray) -> np.ndarray:
        errors = weight * (np.log1p(curve(values).relative_bias(slope, height)) - excess)
        # A pull as strong as one cell's error keeps the powers at 2 and 0 where the survey cannot tell them.
        return np.r_[errors, (values[1:] - (2, 0)) * np.sqrt(np.mean(errors**2) + 1e-12)]

    fitted = curve(
        least_squares(misfit, [0.01, 2, 0], bounds=([-5, 0.5, -3], [5, 4, 3]), x_scale=[0.05, 1, 1]).x
    )
    # A fit of logarithms misses the total a little, and the total is what users report.
    shape = np.log1p(replace(fitted, scale=1.0).relative_bias(slope, height))
    corrected = valid * biased * np.exp(-fitted.scale * shape)
    step = (corrected.sum() - np.sum(valid * true)) / (np.sum(corrected * shape) + 1e-3 * corrected.sum())
    return replace(fitted, scale=fitted.scale + step)


def mean_height_curve(of_trees: BiasCurve, cells: pd.DataFrame, power: float | None) -> BiasCurve:
    """The curve for biomass that is this power of the mean canopy height; by default, the cells' own power."""
    fitted = fit_curve(usable_cells(cells.assign(agb=cells["tch_corrected"], biased=cells["tch"])))
    power = np.clip(1 / max(of_trees.biomass_power, 0.1), 1, 2) if power is None else power
    return replace(
        of_trees, scale=power * fitted.scale, slope_power=fitted.slope_power, height_power=fitted.height_power
    )


def cross_validate(cells: pd.DataFrame) -> dict[str, Any]:
    """The error of corrected biomass in square blocks of cells (`row`, `col`) that the fit has not seen.

    Neighbouring cells are alike, so leaving out single cells would flatter the model.
    """
    fold, side = _blocked_folds(cells["row"].to_numpy(int), cells["col"].to_numpy(int))
    predicted = {
        name: np.zeros(len(cells)) for name in ("uncorrected", "constant", "model", "model_without_height")
    }
    for held in (fold == number for number in range(_FOLDS)):
        seen, unseen = cells[~held], cells[held]
        curve, slope = fit_curve(seen), unseen["mean_slope"]
        totals = seen[["biased", "agb"]].mul(seen["valid_fraction"], axis=0).sum()
        predicted["constant"][held] = totals["biased"] / totals["agb"] - 1
        predicted["model"][held] = curve.relative_bias(slope, unseen["tch"])
        predicted["model_without_height"][held] = curve.relative_bias(
            slope, curve.height_of(unseen["biased"])
        )
    scores: dict[str, Any] = {"cells": len(cells), "folds": _FOLDS, "block_side_cells": side}
    for name, bias in predicted.items():
        error = cells["biased"] / (1 + bias) - cells["agb"]
        scores[name] = {
            "mean_error": float(np.average(error, weights=cells["valid_fraction"])),
            "rmse": float(np.sqrt(np.average(error**2, weights=cells["valid_fraction"]))),
        }
    return scores


def _blocked_folds(rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, int]:
    """Each cell's fold, and the side of the blocks: as large as leaves about 25 with forest, and 2 at least."""
    rows, cols = rows - rows.min(), cols - cols.min()
    side = max(int(np.sqrt((rows.max() + 1) * (cols.max() + 1) / _BLOCKS)), 2)
    while True:
        _, block, sizes = np.unique(
            rows // side * (cols.max() + 1) + cols // side, return_inverse=True, return_counts=True
        )
        if side == 2 or sizes.max() <= 2 * len(rows) / _BLOCKS:
            return np.random.default_rng(0).permutation(len(sizes))[block] % _FOLDS, side
        side = side * 4 // 5
