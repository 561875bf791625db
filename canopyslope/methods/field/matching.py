"""Pair detected treetops with trees measured in the field, and score the detection.

Both are DataFrames with `x`, `y` and `height` in metres. Field trees may also have a `plot` and a
`crown_width`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

PLOT_GAP = 20.0  # m; groups of field trees farther apart than this are separate plots


def match_radius(field: pd.DataFrame, rule: str) -> np.ndarray:
    """How far from each field tree its top may lie: by Monnet (2011), or by Khosravipour et al. (2015)."""
    if rule == "height":
        return 2.1 + 0.14 * field["height"].to_numpy(float)
    return field["crown_width"].to_numpy(float) / 2


def plot_numbers(field: pd.DataFrame, gap: float = PLOT_GAP) -> np.ndarray:
    """The plot of each tree, from 0: its group of neighbours, split further by the `plot` column.

    The column alone would not do, since plots of different sites often share a name.
    """
    # Trees are gathered in cells first, or a dense census would have hundreds of millions of pairs.
    places = np.round(field[["x", "y"]].to_numpy(float) / (gap / 10))
    cells, cell_of = np.unique(places, axis=0, return_inverse=True)
    near = KDTree(cells).query_pairs(10, output_type="ndarray")
    links = coo_array((np.ones(len(near), bool), tuple(near.T)), shape=(len(cells), len(cells)))
    group = connected_components(links, directed=False)[1][cell_of.ravel()]
    name = pd.factorize(field["plot"], use_na_sentinel=False)[0] if "plot" in field else 0
    return np.unique(name * len(cells) + group.astype(np.int64), return_inverse=True)[1]


def plot_hulls(field: pd.DataFrame) -> np.ndarray:
    """The convex hull of each plot's trees: the ground known to have been searched, without an outline."""
    plot = plot_numbers(field)
    order = np.argsort(plot, kind="stable")
    return shapely.convex_hull(
        shapely.multipoints(field[["x", "y"]].to_numpy(float)[order], indices=plot[order])
    )


def within(trees: pd.DataFrame, outlines: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Whether each tree stands in one of the outlines, or on its edge."""
    points = shapely.points(trees[["x", "y"]].to_numpy(float))
    inside = np.zeros(len(trees), bool)
    inside[shapely.STRtree(points).query(np.asarray(outlines, object), predicate="intersects")[1]] = True
    return inside


def match(
    field: pd.DataFrame,
    tops: pd.DataFrame,
    rule: str = "height",
    outlines: Sequence[Any] | np.ndarray | None = None,
) -> pd.DataFrame:
    """One row for each field tree, `correct` or `omitted`, and one for each `committed` top.

    `field` and `top` are row positions in the two tables, −1 for none. Any top can be a tree's match, but one
    that is left over is a commission only inside the outlines or, by the rule "crown", inside a field crown.
    """
    axes = ["x", "y", "height"] if rule == "height" else ["x", "y"]
    trees, candidates, distance = _in_reach(
        field[axes].to_numpy(float), tops[axes].to_numpy(float), radius := match_radius(field, rule)
    )
    top_of, taken = np.full(len(field), -1), np.zeros(len(tops), bool)
    for pair in np.argsort(distance / radius[trees] if rule == "height" else distance, kind="stable"):
        if top_of[trees[pair]] < 0 and not taken[candidates[pair]]:
            top_of[trees[pair]], taken[candidates[pair]] = candidates[pair], True

    searched = within(tops, plot_hulls(field) if outlines is None else outlines)
    if rule == "crown":
        searched[candidates] = True
    committed = np.flatnonzero(searched & ~taken)
    field_row = np.r_[np.arange(len(field)), np.full(len(committed), -1)]
    top_row = np.r_[top_of, committed]
    measured, found = rows_at(field, field_row), rows_at(tops, top_row)
    return pd.DataFrame(
        {
            "outcome": np.select([field_row < 0, top_row < 0], ["committed", "omitted"], "correct"),
            "field": field_row,
            "top": top_row,
            "distance": np.hypot(found["x"] - measured["x"], found["y"] - measured["y"]),
            "height_error": found["height"] - measured["height"],
        }
    )


def rows_at(table: pd.DataFrame, positions: Any) -> pd.DataFrame:
    """The rows at these positions, and an empty row for each −1."""
    return table.reset_index(drop=True).reindex(np.asarray(positions)).reset_index(drop=True)


def score(matches: pd.DataFrame) -> dict[str, Any]:
    """Counts and rates of detection, and the error of the heights in metres. None where undefined."""
    correct, omitted, committed = (
        int((matches["outcome"] == outcome).sum()) for outcome in ("correct", "omitted", "committed")
    )
    error = matches["height_error"].dropna().to_numpy(float)
    return {
        "field_trees": correct + omitted,
        "correct": correct,
        "omitted": omitted,
        "committed": committed,
        "recall": correct / (correct + omitted) if correct + omitted else None,
        "precision": correct / (correct + committed) if correct + committed else None,
        "f_score": 2 * correct / (2 * correct + omitted + committed) if len(matches) else None,
        "height_bias": float(error.mean()) if error.size else None,
        "height_rmse": float(np.sqrt(np.mean(error**2))) if error.size else None,
        "mean_distance": float(matches["distance"].mean()) if correct else None,
    }


def _in_reach(
    trees: np.ndarray, tops: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every tree and top that are closer than the tree's radius, and their distance."""
    near = KDTree(tops).query_ball_point(trees, radius, return_sorted=True)
    tree = np.repeat(np.arange(len(trees)), [len(found) for found in near])
    top = np.array([index for found in near for index in found], int)
    distance = np.linalg.norm(trees[tree] - tops[top], axis=1)
    closer = distance < radius[tree]
    return tree[closer], top[closer], distance[closer]
