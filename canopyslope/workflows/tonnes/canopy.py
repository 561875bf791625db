"""The canopy of plots, or of the squares of a whole survey, as the terms of a model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from canopyslope.methods.biomass.regression import terms_of
from canopyslope.results.folder import RunFolder
from canopyslope.workflows.zonal.tables import Zonal


def cell_area(run: RunFolder) -> float:
    """In m²."""
    size = run.summary["grid"]["cell_size"]
    return size["x"] * size["y"]


def canopy_of(
    zonal: Zonal, polygons: Any, side: int | None, *, plain: bool = False, slope: bool = True
) -> pd.DataFrame:
    """A row for each polygon that has data, or without polygons for each such square of `side` cells.

    It has the terms, the surveyed `hectares`, and in metres the `tch` and the `canopy_height`, which is the mean
    weighted by height. They are from the corrected heights, or from the `plain` ones. Without `slope`, or its layer,
    that term is 0.
    """
    run, layer = zonal.run, "chm" if plain else "chm_corrected"
    slopes = ["mean_slope"] if slope and "mean_slope" in run.summary["layers"] else []
    # Format 1 has no plain trees, and only the biomass of its own trees from plain heights.
    agb = "agb_chm" if plain and not run.has_plain_trees else "agb"
    sums = zonal.sums(polygons, [layer, *slopes], side, ["height", agb], plain and run.has_plain_trees)
    sums = sums.droplevel("zone" if polygons is None else "square")
    cells, trees = sums[layer], sums["trees"].rename(columns={agb: "agb"})
    degrees = sums["mean_slope"]["sum"] / sums["mean_slope"]["cells"].clip(lower=1) if slopes else 0.0
    return terms_of(cells, trees, degrees, cell_area(run)).assign(
        hectares=cells["cells"] * cell_area(run) / 10_000,
        tch=cells["sum"] / cells["cells"],
        canopy_height=cells["squares"] / np.maximum(cells["sum"], 1e-9),
    )
