"""A run's apexes, and the plain CHM tops beside them, against trees measured in the field."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.tables.field import FieldTable
from canopyslope.io.tables.inventory import read_field, read_plots
from canopyslope.methods.field import matching
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import folder_of
from canopyslope.results.statistics import SLOPE_CLASSES, slope_class
from canopyslope.workflows.field import sites
from canopyslope.workflows.field.lean import sampling_units, slope_effects

DETECTORS = {"apex": "Apexes", "chm": "CHM tops"}
RULES = {
    "height": "Monnet (2011): the nearest top in three dimensions, within 2.1 m + 0.14 × the field height.",
    "crown": "Khosravipour et al. (2015): the nearest top inside the field crown.",
}
_RULE_NEEDS = {"height": "height", "crown": "crown_width"}
_DATA_WITHIN = 3.0  # m; a tree farther from any surveyed cell is outside the survey, and not in a mere pit
_MOST_SCATTERED = 5000
_ABOUT = {
    "correct": "field trees that have a top",
    "omitted": "field trees without one",
    "committed": "tops inside a plot without a field tree; they take the species of the nearest one",
    "recall": "correct / field_trees",
    "precision": "correct / (correct + committed)",
    "f_score": "2 correct / (2 correct + omitted + committed)",
    "height_bias": "mean of detected minus field height, m",
    "height_rmse": "root mean square of the same, m",
    "mean_distance": "mean horizontal distance from stem to top, m",
    "found_by_both": "the scores on the field trees that both detectors found, which compare like with like",
    "lean": "the --lean that fits the apexes' errors, in degrees, with its 95 % interval",
    "slope_error": "growth is m of height error for each unit of tan θ; intervals count a plot or a cluster once",
    "scatter": f"field and detected heights of up to {_MOST_SCATTERED} correct trees, m",
}


class Validation(NamedTuple):
    """The content of `validation.json` and of `validation_matches.csv`."""

    summary: dict[str, Any]
    matches: pd.DataFrame


def validate(
    run: Any,
    field: Any,
    *,
    field_columns: Any = None,
    field_crs: Any = None,
    plots: Any = None,
    radius: float | None = None,
    side: float | None = None,
    plots_columns: Any = None,
    plots_crs: Any = None,
) -> Validation:
    """Match a run's apexes and plain CHM tops to field trees, and write the result into its folder.

    `field` is a table or vector file, a DataFrame or a GeoDataFrame. Each rule that its columns allow is
    applied. Tops without a field tree are commissions inside `plots`, or else inside the convex hull of each
    group of field trees. The summary also says how the height error grows with the slope, and which `lean` fits.
    """
    arguments, run = dict(locals()), folder_of(run)
    if plots is None and (radius, side, plots_columns, plots_crs) != (None,) * 4:
        raise InputError(
            "--radius, --side, --plots-columns and --plots-crs describe plots. Add --plots FILE."
        )
    needs = [["x"], ["y"], ["height", "crown_width", "crown_radius"]]
    table = read_field(run.geobox, field, needs, field_columns, field_crs)
    unit = metres_per_unit(run.geobox)
    trees, counts = _surveyed_trees(run, table, unit)
    measured = {
        rule: trees[trees[role].notna()] for rule, role in _RULE_NEEDS.items() if trees[role].notna().any()
    }
    if not measured:
        raise InputError(
            f"No tree of {table.name} in the survey has a height or crown width. Check those columns."
        )
    for rule, usable in measured.items():
        if lacking := len(trees) - len(usable):
            log.warning(
                "%s: %d of %d trees have no %s and are left out of the rule that needs it; their tops may "
                "count as commissions.",
                table.name,
                lacking,
                len(trees),
                _RULE_NEEDS[rule].replace("_", " "),
            )

    if plots is None:
        visited = None
        outlines, source = matching.plot_hulls(trees), "the convex hull of each group of field trees"
    else:
        given = read_plots(run.geobox, plots, radius, side, plots_columns, plots_crs)
        visited = _visited(given, trees, unit)
        outlines, source = visited["outline"].to_numpy(), given.name
    reach = max(matching.match_radius(usable, rule).max() for rule, usable in measured.items())
    boxes = np.r_[shapely.bounds(outlines), _group_boxes(trees, reach)] / unit
    columns = ["tree_id", "status", "x", "y", "height", "mean_slope"]
    apexes = _gather(lambda box: run.read_trees(box, columns), boxes, unit)
    tops = {"apex": apexes[apexes["status"] != "unresolved"], "chm": _gather(run.read_chm_tops, boxes, unit)}
    sites.warn_of_feet(table.name, trees["height"], tops["chm"]["height"])
    trees["mean_slope"] = trees["mean_slope"].fillna(_of_nearest(tops["chm"], trees, "mean_slope"))

    parts, rules = [], {}
    for rule, usable in measured.items():
        found = {
            name: _matches(usable.assign(mean_slope=trees["mean_slope"]), tops[name], rule, outlines)
            for name in DETECTORS
        }
        rules[rule] = {"method": RULES[rule], "left_out": len(trees) - len(usable)} | _scores(found)
        parts += [part.assign(rule=rule, detector=name) for name, part in found.items()]
    matches = pd.concat(parts, ignore_index=True)
    effects = slope_effects(
        matches, *sampling_units(trees, visited), run.summary["settings"].get("lean", 0.0)
    )
    matches = matches[["rule", "detector", *matches.columns[:-2]]].drop(columns="top_slope")
    matches[["field_x", "field_y", "x", "y"]] /= unit
    summary = {
        "field": {"source": table.name, "columns": table.columns} | counts,
        "plots": {
            "source": source,
            "count": len(outlines),
            "area_ha": shapely.union_all(outlines).area / 1e4,
        },
        "detectors": DETECTORS,
        "rules": rules,
        **effects,
        "about": _ABOUT,
    }
    return Validation(
        sites.save(run, "validation.json", summary, "validation_matches.csv", matches.round(3), arguments),
        matches,
    )


def _surveyed_trees(run: RunFolder, table: FieldTable, unit: float) -> tuple[pd.DataFrame, dict[str, int]]:
    """The field trees that the survey covers, with coordinates in metres and their mean slope."""
    trees = pd.DataFrame(table.rows).reindex(
        columns=["id", "plot", "cluster", "species", "x", "y", "height", "crown_width"]
    )
    located = trees.dropna(subset=["x", "y"])
    trees = located[
        located["x"].between(*run.geobox.boundingbox.range_x)
        & located["y"].between(*run.geobox.boundingbox.range_y)
    ]
    trees = trees.assign(x=trees["x"] * unit, y=trees["y"] * unit, mean_slope=np.nan, surveyed=True)
    layers = [name for name in ("chm", "chm_corrected") if name in run.maps][:1]
    layers += ["mean_slope"] if "mean_slope" in run.maps else []
    if layers and len(trees):
        reach = max(_DATA_WITHIN, run.geobox.transform.a * unit)
        windows = sites.cells_under(run, layers, _group_boxes(trees, reach) / unit)
        for (_, group), cells in zip(trees.groupby(matching.plot_numbers(trees)), windows, strict=True):
            x, y = np.meshgrid(cells["x"] * unit, cells["y"] * unit)
            near = {
                name: _of_nearest(
                    pd.DataFrame({"x": x.ravel(), "y": y.ravel(), name: cells[name].ravel()}),
                    group,
                    name,
                    reach,
                )
                for name in layers
            }
            trees.loc[group.index, "surveyed"] = near[layers[0]].notna()
            trees.loc[group.index, "mean_slope"] = near.get("mean_slope", np.nan)
    trees = trees[trees.pop("surveyed")].copy()
    if trees.empty:
        raise sites.nothing_inside(run, table, "--field")
    counts = {
        "rows": len(table.rows),
        "without_position": len(table.rows) - len(located),
        "outside_survey": len(located) - len(trees),
        "in_survey": len(trees),
    }
    for key, why in (("without_position", "have no position"), ("outside_survey", "lie outside the survey")):
        if counts[key]:
            log.warning(
                "%s: %d of %d rows %s and are left out.", table.name, counts[key], counts["rows"], why
            )
    return trees, counts


def _group_boxes(trees: pd.DataFrame, margin: float) -> np.ndarray:
    groups = trees[["x", "y"]].groupby(matching.plot_numbers(trees))
    return np.c_[groups.min() - margin, groups.max() + margin]


def _visited(plots: FieldTable, trees: pd.DataFrame, unit: float) -> pd.DataFrame:
    """The plots that hold a field tree, with an `outline` in metres. In others every top is a commission."""
    outlines = shapely.transform(plots.rows.geometry.to_numpy(), lambda xy: xy * unit)
    stems = shapely.STRtree(shapely.points(trees[["x", "y"]].to_numpy()))
    visited = np.unique(stems.query(outlines, predicate="intersects")[0])
    if not visited.size:
        raise InputError(f"No plot of {plots.name} holds a field tree. Give its CRS with --plots-crs.")
    if empty := len(outlines) - visited.size:
        log.warning(
            "%s: %d of %d plots hold no field tree and are left out.", plots.name, empty, len(outlines)
        )
    return pd.DataFrame(plots.rows).assign(outline=outlines).iloc[visited]


def _gather(read: Callable[[Any], pd.DataFrame], boxes: np.ndarray, unit: float) -> pd.DataFrame:
    """The tops in any of the boxes, each once, with coordinates in metres."""
    merged = shapely.bounds(shapely.get_parts(shapely.union_all(shapely.box(*boxes.T).tolist())))
    tops = pd.concat([read(tuple(box)) for box in merged]).drop_duplicates()
    tops = tops.sort_values(["y", "x"], ascending=[False, True], ignore_index=True)
    return tops.assign(x=tops["x"] * unit, y=tops["y"] * unit, height=tops["height"].astype(float))


def _of_nearest(source: pd.DataFrame, places: pd.DataFrame, column: str, reach: float = np.inf) -> pd.Series:
    """For each place, the value of the nearest row of `source` that has one."""
    source = source.dropna(subset=column)
    nearest = KDTree(source[["x", "y"]].to_numpy(float)).query(
        places[["x", "y"]].to_numpy(float), distance_upper_bound=reach
    )[1]
    return matching.rows_at(source, nearest)[column].set_axis(places.index)


def _matches(trees: pd.DataFrame, tops: pd.DataFrame, rule: str, outlines: np.ndarray) -> pd.DataFrame:
    pairs = matching.match(trees, tops, rule, outlines)
    trees = trees.assign(species=trees["species"].astype(object).fillna("unknown"))
    tree, top = matching.rows_at(trees.reset_index(), pairs["field"]), matching.rows_at(tops, pairs["top"])
    committed = top[pairs["field"] < 0]
    slope = tree["mean_slope"].fillna(committed["mean_slope"])
    return pd.DataFrame(
        {
            "outcome": pairs["outcome"],
            "field_line": tree["line"].astype("Int64"),
            "field_id": tree["id"],
            "plot": tree["plot"],
            "species": tree["species"].fillna(_of_nearest(trees, committed, "species")),
            "mean_slope": slope,
            "slope_class": np.array([*SLOPE_CLASSES, None])[slope_class(slope.to_numpy(float))],
            **{f"field_{name}": tree[name] for name in ("x", "y", "height")},
            "tree_id": top.reindex(columns=["tree_id"])["tree_id"].astype("Int64"),
            **{name: top[name] for name in ("x", "y", "height")},
            "height_error": pairs["height_error"],
            "distance": pairs["distance"],
            "top_slope": top["mean_slope"],
        }
    )


def _scores(found: dict[str, pd.DataFrame]) -> dict[str, Any]:
    def side_by_side(column: str, values: Any) -> dict[str, Any]:
        return {
            name: matching.score(matches[matches[column].isin(values)]) for name, matches in found.items()
        }

    def by(column: str, values: Any) -> dict[str, Any]:
        present = {value for matches in found.values() for value in matches[column]}
        return {value: side_by_side(column, [value]) for value in values if value in present}

    correct = {name: matches[matches["outcome"] == "correct"] for name, matches in found.items()}
    both = set.intersection(*(set(matches["field_line"]) for matches in correct.values()))
    species = found["apex"].query("outcome != 'committed'")["species"].value_counts().index
    scatter = {}
    for name, matches in correct.items():
        heights = matches[["field_height", "height"]].dropna().round(2)
        scatter[name] = heights.iloc[:: len(heights) // _MOST_SCATTERED + 1].to_dict("list")
    return {
        "overall": {name: matching.score(matches) for name, matches in found.items()},
        "found_by_both": side_by_side("field_line", both),
        "by_species": by("species", species) if list(species) != ["unknown"] else {},
        "by_slope_class": by("slope_class", SLOPE_CLASSES),
        "scatter": scatter,
    }
