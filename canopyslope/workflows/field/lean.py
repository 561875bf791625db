"""What `validate` says of the slope: how the height error grows with it, and which --lean would take that out."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import shapely

from canopyslope.methods.correction.lean import lean_factor
from canopyslope.methods.field import matching, slope_error
from canopyslope.methods.field.slope_error import FEWEST_GROUPS, FEWEST_TREES, Estimate

NAMESAKE_GAP = 100.0  # m; trees whose plots have one name, and are farther apart, are of two sites
VAGUE = 30.0  # degrees; a wider interval holds both upright stems and those of the steepest creep


def sampling_units(trees: pd.DataFrame, plots: pd.DataFrame | None) -> tuple[pd.Series, str]:
    """The number of each tree's cluster or else its plot, and which of the two words applies. All is in metres."""
    gap = NAMESAKE_GAP if trees["plot"].notna().any() else matching.PLOT_GAP
    numbers, clusters = matching.plot_numbers(trees, gap), trees["cluster"].astype(object)
    if plots is not None:
        stems = shapely.points(trees[["x", "y"]].to_numpy(float))
        outlines = shapely.STRtree(plots["outline"].to_numpy())
        numbers = outlines.query_nearest(stems, all_matches=False)[1]
        if clusters.isna().all() and "cluster" in plots:
            clusters = plots["cluster"].astype(object).iloc[numbers].set_axis(trees.index)
    codes = pd.factorize(clusters)[0]
    units = pd.Series(np.where(codes >= 0, codes, -1 - numbers), trees.index)
    return units, "cluster" if clusters.notna().any() else "plot"


def slope_effects(
    matches: pd.DataFrame, units: pd.Series, unit_name: str, lean_of_run: float
) -> dict[str, Any]:
    """The entries `lean` and `slope_error` of validation.json, from the matches by the rule of heights."""
    matches = matches[matches["rule"] == "height"].dropna(subset=["height_error", "top_slope"])

    def columns(detector: str) -> list[np.ndarray]:
        rows = matches[matches["detector"] == detector]
        values = rows[["height", "field_height", "top_slope"]].to_numpy(float).T
        return [*values, units.loc[rows["field_line"]].to_numpy()]

    growth = {}
    for detector in "chm", "apex":
        height, measured, slopes, groups = columns(detector)
        growth[detector] = slope_error.growth(height - measured, slopes, groups)
    # --lean replaces the run's own, so it is fitted to the heights as they were without that.
    lean = slope_error.lean(height * lean_factor(slopes, lean_of_run) - measured, measured, slopes, groups)
    count = len(np.unique(groups))
    return {
        "lean": lean._asdict(),
        "slope_error": {
            "growth": {detector: growth[detector]._asdict() for detector in ("apex", "chm")},
            "trees": len(slopes),
            "groups": count,
            "grouped_by": unit_name,
            "lean_of_run": lean_of_run,
            "verdict": _verdict(lean, slopes, count, unit_name, lean_of_run),
        },
    }


def _verdict(lean: Estimate, slopes: np.ndarray, count: int, unit_name: str, lean_of_run: float) -> str:
    if len(slopes) < FEWEST_TREES:
        return f"Under {FEWEST_TREES} matched trees have a height: too few to tell how the error grows with the slope."
    low, high = np.percentile(slopes, [5, 95])
    spread = f"nine in ten of the matched trees stand on {low:.0f}° to {high:.0f}°"
    if np.isnan(lean.estimate):
        return (
            f"The slopes vary too little to tell how the error grows with them: {spread}. Add other slopes."
        )
    if np.isnan(lean.ci_low):
        return (
            f"With {count} {unit_name}{'s' * (count != 1)}, the slopes vary too little to tell the lean: "
            f"{lean.estimate:.1f}° fits best, but an interval takes {FEWEST_GROUPS} or more on different slopes."
        )
    interval = f"95 % interval {lean.ci_low:.1f}° to {lean.ci_high:.1f}°, from {count} {unit_name}s"
    if lean.ci_high - lean.ci_low > VAGUE:
        return (
            f"The slopes vary too little, for so few {unit_name}s, to tell the lean ({interval}): {spread}."
        )
    fits = f"A lean of {lean.estimate:.1f}° fits best ({interval})."
    if lean.ci_low <= lean_of_run <= lean.ci_high:
        return (
            f"{fits} That holds this run's --lean {lean_of_run:g}, so these trees do not show it to be wrong."
        )
    return (
        f"{fits} Run again with --lean {lean.estimate:.1f} to take it out of heights and biomass. "
        "The ground model, or the way of measuring in the field, may be the cause too."
    )
