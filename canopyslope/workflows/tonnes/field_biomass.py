"""The biomass of plots, summed from their field trees."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from canopyslope.errors import InputError, log
from canopyslope.io.tables.field import FieldTable
from canopyslope.io.tables.inventory import members
from canopyslope.methods.biomass.allometry import PowerLaw
from canopyslope.methods.biomass.stems import WOOD_DENSITY, chave, filled_heights
from canopyslope.settings import power_law

_FEWEST_HEIGHTS = 10


def plot_biomass(
    plots: FieldTable, field: FieldTable, equation: Any, wood_density: float | None
) -> pd.Series:
    """Tonnes in each plot, missing where it has no field tree."""
    trees = field.rows.dropna(subset="dbh")
    if lacking := len(field.rows) - len(trees):
        log.warning(f"{field.name}: {lacking} of {len(field.rows)} rows lack a diameter and are left out.")
    diameter, (inside, _) = 100 * trees["dbh"].to_numpy(), members(plots, trees)
    if inside.empty:
        raise InputError(
            f"No tree of {field.name} belongs to a plot of {plots.name}. Give both tables a column 'plot' with the "
            "same names, or give the trees x and y, and their CRS with --field-crs."
        )
    if equation is None:
        densities = _densities(trees, field.name, wood_density)
        mass = chave(diameter, _heights(trees, field.name), densities)
    else:
        if not callable(equation):
            equation = PowerLaw(*power_law("--equation", equation, "A·D^B·H^C in kg"))
        heights = _heights(trees, field.name) if getattr(equation, "c", True) else np.ones(len(trees))
        mass = np.asarray(equation(diameter, heights), float)
    tonnes = pd.Series(mass[inside["tree"]] / 1000).groupby(inside["plot"].to_numpy()).sum()
    return tonnes.reindex(range(len(plots.rows))).set_axis(plots.rows.index)


def _densities(trees: pd.DataFrame, name: str, given: float | None) -> np.ndarray:
    if given is not None and not 0.05 <= given <= 1.5:
        raise InputError(f"--wood-density cannot be {given}. Give g/cm³, from 0.05 to 1.5.")
    own = trees.reindex(columns=["wood_density"])["wood_density"].astype(float)
    own = own.where(own > 0).mask(own > 50, own / 1000)  # kg/m³
    if own.isna().any() and given is None:
        given = own.mean() if own.notna().any() else WOOD_DENSITY
        log.info(
            f"{name}: where a tree has no wood density, {given:.2f} g/cm³ is assumed. Change it with --wood-density."
        )
    return own.fillna(given or WOOD_DENSITY).to_numpy()


def _heights(trees: pd.DataFrame, name: str) -> np.ndarray:
    """In metres. Crews often measure only some, and the others are modelled."""
    heights = trees.reindex(columns=["height"])["height"].to_numpy(float)
    known = ~np.isnan(heights)
    if known.all():
        return heights
    if known.sum() < _FEWEST_HEIGHTS:
        raise InputError(
            f"{name} has {known.sum()} tree heights, and the others cannot be told from fewer than {_FEWEST_HEIGHTS}. "
            "Add heights, or give an equation of the diameter alone, as in --equation 0.1,2.4,0."
        )
    log.info(
        f"{name}: {(~known).sum()} heights are modelled from the diameter, by the {known.sum()} that were measured."
    )
    return filled_heights(trees["dbh"].to_numpy(), heights)
