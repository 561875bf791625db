"""The biomass of plots, summed from their field trees, which are first checked against the canopy above them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from canopyslope.errors import InputError, log
from canopyslope.io.tables.column_names import split_unit
from canopyslope.io.tables.field import FieldTable, lines_of
from canopyslope.io.tables.inventory import members
from canopyslope.io.tables.spreadsheet import METRES
from canopyslope.io.tables.stems import counted, diameters, one_census, per_hectare
from canopyslope.methods.biomass.allometry import PowerLaw
from canopyslope.methods.biomass.stems import WOOD_DENSITY, chave, filled_heights, misfit
from canopyslope.settings import power_law

CHAVE = "chave2014"
_FEWEST_HEIGHTS = 10
_LIGHTEST, _DENSEST = 0.05, 1.5  # g/cm³
# By how much another reading of the diameters must fit better, in squared z-scores, to warn and to refuse.
_DOUBTFUL, _WRONG = 6, 12
_MISCOUNTED = 4  # the misfit that is allowed for a wrong count of trees, whatever the stocking
_UNITS = {"mm": "in mm", "cm": "in cm", "m": "in metres", "in": "in inches"}


def stems_of(
    plots: FieldTable, field: FieldTable, stems: str, census: str | None
) -> tuple[pd.DataFrame, pd.Index]:
    """The stems that count, each with the `place` of its plot and its trees `per_ha`; and the plots that have any."""
    rows = field.rows.assign(dbh=diameters(field), counts=counted(field, stems))
    inside, _ = members(plots, rows)
    if inside.empty:
        raise InputError(
            f"No tree of {field.name} belongs to a plot of {plots.name}. Give both tables a column 'plot' with the "
            "same names, or give the trees x and y, and their CRS with --field-crs."
        )
    if elsewhere := len(rows) - inside["tree"].nunique():
        log.info(f"{field.name}: {elsewhere} of {len(rows)} rows are in no plot.")
    inside = inside.sort_values(["tree", "plot"])
    trees = pd.DataFrame(rows).iloc[inside["tree"]].assign(place=inside["plot"].to_numpy())
    trees = one_census(field, trees.set_index(trees["place"].to_numpy(), append=True), census)
    # A plot of dead trees has no biomass, but that of trees without diameters is unknown.
    visited = trees["place"][trees["dbh"].notna() | ~trees["counts"]].unique()
    trees = trees[trees["counts"]]
    if (lacking := trees["dbh"].isna()).all():
        raise InputError(
            f"No living tree of {field.name} in a plot has a diameter. Check that column, and --stems."
        )
    if lacking.any():
        log.warning(f"{field.name} has no diameter on {lines_of(lacking)}. Those trees are left out.")
    trees = trees[~lacking]
    return trees.assign(
        per_ha=per_hectare(field, trees, plots.rows["plot_ha"].to_numpy()[trees["place"]])
    ), pd.Index(visited)


def masses(
    field: FieldTable, trees: pd.DataFrame, equation: Any, wood_density: float | None
) -> tuple[np.ndarray, float | None]:
    """The kilograms of each tree, and the wood density that was taken for those without one, if any."""
    diameter = 100 * trees["dbh"].to_numpy()
    if equation is CHAVE:
        own = _wood_densities(field, trees)
        if wood_density is None and own.isna().any():
            wood_density = float(own.mean()) if own.notna().any() else WOOD_DENSITY
            log.info(
                f"{field.name}: where a tree has no wood density, {wood_density:.2f} g/cm³ is assumed. "
                "Change it with --wood-density."
            )
        return chave(
            diameter, _heights(field, trees), own.fillna(wood_density or np.nan).to_numpy()
        ), wood_density
    heights = _heights(field, trees) if needs_heights(equation) else np.ones(len(trees))
    return np.asarray(equation(diameter, heights), float), None


def tree_equation(equation: Any, wood_density: float | None) -> Any:
    """CHAVE, or a function of centimetres and metres."""
    if wood_density is not None and not _LIGHTEST <= wood_density <= _DENSEST:
        raise InputError(
            f"--wood-density cannot be {wood_density}. Give g/cm³, from {_LIGHTEST} to {_DENSEST}."
        )
    if equation is None or (isinstance(equation, str) and equation == CHAVE):
        return CHAVE
    if wood_density is not None:
        log.warning("--wood-density is not used with --equation, whose factor must hold it.")
    return equation if callable(equation) else PowerLaw(*power_law("--equation", equation, "A·D^B·H^C in kg"))


def needs_heights(equation: Any) -> bool:
    return bool(getattr(equation, "c", True))


def _wood_densities(field: FieldTable, trees: pd.DataFrame) -> pd.Series:
    """In g/cm³, from those or from kg/m³ or lb/ft³; NaN for a tree without one."""
    typed, column = (
        trees.reindex(columns=["wood_density"])["wood_density"].astype(float),
        field.columns.get("wood_density", ""),
    )
    typed = typed.where((typed > 0) & ~typed.isin([99, 999, 9999]))  # the rest mean "not measured"
    own = typed * 0.016018 if "lb" in column.lower() else typed.mask(typed > 50, typed / 1000)
    impossible = (own < _LIGHTEST) | (own > _DENSEST)
    if split_unit(column)[0] == ["density"] and not re.search("g.?c?m", column.lower()):
        # It may as well be that of the stems or of the canopy, which is the same for all trees of a plot.
        of_plots = (typed.groupby(trees["place"]).nunique() <= 1).all() and (
            typed.nunique() > 1 or typed.max() > 50
        )
        if impossible.any() or of_plots or re.search(r"ha\b|ac|stem|tree", column.lower()):
            log.warning(
                f"{field.name}: '{column}' does not look like a wood density, and is not used. If it is one, call it "
                "wood_density. If it counts trees a hectare for each row, give --field-columns "
                f"'expansion={column}'."
            )
            return own * np.nan
    if impossible.any():
        raise InputError(
            f"{field.name}, {lines_of(impossible)}: no wood has a density of {typed[impossible].iloc[0]:g}. Give "
            f"'{column}' in g/cm³ or kg/m³, or leave it out with --field-columns wood_density=none."
        )
    return own


def _heights(field: FieldTable, trees: pd.DataFrame) -> np.ndarray:
    """In metres. Crews often measure only some, and the others are modelled."""
    heights = trees.reindex(columns=["height"])["height"].to_numpy(float)
    if (known := int(np.isfinite(heights).sum())) == len(heights):
        return heights
    if known < _FEWEST_HEIGHTS:
        raise InputError(
            f"{field.name} has {known} tree heights, and the others cannot be told from fewer than {_FEWEST_HEIGHTS}. "
            "Add heights, or give an equation of the diameter alone, as in --equation 0.1,2.4,0."
        )
    log.info(
        f"{field.name}: {len(heights) - known} heights are modelled from the diameter, "
        f"by the {known} that were measured."
    )
    return filled_heights(trees["dbh"].to_numpy(), heights)


def check_sizes(
    field: FieldTable, trees: pd.DataFrame, canopy: pd.DataFrame, units: dict[str, str], heights: bool
) -> None:
    """Refuses trees that cannot be those under the plots' `canopy`, or only warns if their unit is among `units`."""
    canopy = canopy[(canopy["tch"] > 2) & canopy.index.isin(trees["place"])]
    if canopy.empty:
        return
    role = "dbh" if "dbh" in field.columns else "girth"
    doubts = {role: _doubt_diameters(field, trees, canopy, role, units)}
    if heights and "height" in trees:
        doubts["height"] = _doubt_heights(field, trees, canopy)
    if wrong := [doubt[0] for role, doubt in doubts.items() if doubt and doubt[1] and role not in units]:
        raise InputError(" ".join(wrong))
    for doubt in filter(None, doubts.values()):
        log.warning(doubt[0])
    above = canopy["canopy_height"].reindex(trees["place"]).to_numpy()
    if not doubts[role] and (giants := trees["dbh"] > np.maximum(2.5, above / 8)).any():
        log.warning(
            f"{field.name}, {lines_of(giants)}: a stem of {100 * trees['dbh'][giants].max():.0f} cm is too thick for "
            "the canopy there. It counts as it is, so check for a slip, another unit, or a code for 'not measured'."
        )


def _doubt_heights(field: FieldTable, trees: pd.DataFrame, canopy: pd.DataFrame) -> tuple[str, bool] | None:
    """What is amiss, if anything, and whether that is sure."""
    ratio = (trees.groupby("place")["height"].max() / canopy["tallest"]).dropna().median()
    found = f"{field.name}: the tallest of '{field.columns['height']}' are {ratio:.2g} times as tall as the survey's."
    if ratio > 2:
        unit, words = ("ft", "feet") if ratio < 6 else ("dm", "decimetres")
        return (
            f"{found} They seem to be in {words}: give --field-units height={unit}, or height=m if they are right.",
            True,
        )
    if ratio < 0.45:
        return f"{found} Give total heights, and their unit with --field-units height=m.", False
    top = np.fmax(canopy["tallest"], canopy["canopy_height"])  # a tall tree's apex may lean out of the plot
    if (towering := trees["height"] > 2 * top.reindex(trees["place"]).to_numpy() + 5).any():
        return (
            f"{field.name}, {lines_of(towering)}: a tree of {trees['height'][towering].max():.0f} m is over twice as "
            "tall as its plot's canopy. It counts as it is, so check for a slip, feet, or felling before the flight."
        ), False
    return None


def _doubt_diameters(
    field: FieldTable, trees: pd.DataFrame, canopy: pd.DataFrame, role: str, units: dict[str, str]
) -> tuple[str, bool] | None:
    """As `_doubt_heights`, by whether another unit would make a likelier forest."""
    column, basal = field.columns[role], np.pi / 4 * trees["dbh"] ** 2 * trees["per_ha"]
    sums = (
        pd.DataFrame({"basal": basal, "weighted": 100 * trees["dbh"] * basal}).groupby(trees["place"]).sum()
    )
    plots = canopy.join(sums[sums["basal"] > 0], how="inner")
    plots["diameter"] = plots["weighted"] / plots["basal"]

    def cost(factor: float) -> np.ndarray:
        sizes = plots["basal"] * factor**2, plots["diameter"] * factor
        return np.median(misfit(*sizes, plots["tch"], plots["canopy_height"]), axis=1) ** 2

    read = METRES[units[role]] if role in units else split_unit(column)[1] or METRES["cm"]
    causes = {
        f"They seem to be {words}: give --field-units {role}={unit}": cost(METRES[unit] / read).sum()
        for unit, words in _UNITS.items()
    }
    causes[f"They seem to be girths: give --field-columns 'girth={column}'"] = cost(1 / np.pi).sum()
    miscounted = "Check the plots' size, and name any factor for subplots with --field-columns expansion=NAME"
    causes[miscounted] = _MISCOUNTED + cost(1)[1]
    cause = min(causes, key=causes.__getitem__)
    if not (gain := cost(1).sum() - causes[cause]) > _DOUBTFUL:
        return None
    basal_area, diameter, height = plots[["basal", "diameter", "canopy_height"]].median()
    is_sure, unit = (
        gain > _WRONG and cause != miscounted,
        next(name for name in METRES if METRES[name] == read),
    )
    return (
        f"{field.name}: the stems of '{column}' are typically {diameter:.3g} cm thick and make {basal_area:,.4g} "
        "m²/ha, "
        f"which does not fit a canopy of {height:.0f} m. {cause}."
        + f" If they are right, give --field-units {role}={unit}."
        * (is_sure and role not in units)
    ), is_sure
