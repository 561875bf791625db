"""The user's stands on the page: what `stands` saves for it, and the table that is made of that."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from canopyslope.io.storage.folder import plain_json

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd

_MOST_ROWS, _MOST_CORNERS = 2000, 120_000  # what a page under 10 MB has room for
_SUMMED = ("surveyed_ha", "trees", "agb_mg", "agb_plain_mg", "total")
_SHOWN = (*_SUMMED, "area_ha", "top_height", "agb_mg_ha", "plain_bias_percent", "estimator")
_INTERVALS = ("estimate", "ci_low", "ci_high", "total_ci_low", "total_ci_high")


def stands_view(table: gpd.GeoDataFrame, names: pd.Series, metres_per_unit: float) -> dict[str, Any]:
    """The first rows of the table of stands, the sums of all, and their outlines, ready for JSON."""
    import shapely

    shown = table[[name for name in (*_SHOWN, *_INTERVALS) if name in table]].assign(name=names.to_numpy())
    shapes = table.geometry.to_numpy()
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    shared = shapely.area(shapely.intersection(shapes[first[first < second]], shapes[second[first < second]]))
    return {
        "count": len(table),
        "table": plain_json(shown[:_MOST_ROWS].to_dict("records")),
        "sums": plain_json({name: shown[name].sum(min_count=1) for name in _SUMMED if name in shown}),
        "assisted": int((shown["estimator"] == "assisted").sum()) if "estimator" in shown else 0,
        "overlap": bool(shared.sum() > 0.001 * shapely.area(shapes).sum()),  # more than digitising slivers
        "outlines": _outlines(shapes, shown, metres_per_unit),
    }


def _outlines(shapes: np.ndarray, table: pd.DataFrame, metres_per_unit: float) -> list[dict[str, Any]]:
    """Made coarser, and then fewer, until the page can hold them. `at` is a point inside, for the name."""
    import shapely

    for metres in 0.5, 2, 8, 32:
        shapes = shapely.simplify(shapes, metres / metres_per_unit)
        if shapely.get_num_coordinates(shapes).sum() <= _MOST_CORNERS:
            break
    largest = np.argsort(-table["surveyed_ha"].to_numpy(), kind="stable")
    largest = largest[shapely.area(shapes[largest]) > 0]
    # A name and its point take the room of about six corners.
    drawn = largest[np.cumsum(shapely.get_num_coordinates(shapes[largest]) + 6) <= 1.5 * _MOST_CORNERS]
    names = table["name"].tolist()

    def flat(shape: Any) -> list[float]:
        return shapely.get_coordinates(shape).round(1).ravel().tolist()

    return [
        {
            "row": n,
            "name": names[n],
            "at": flat(shapes[n].point_on_surface()),
            "rings": [flat(ring) for ring in shapely.get_rings(shapely.get_parts(shapes[n]))],
        }
        for n in sorted(drawn.tolist())
    ]
