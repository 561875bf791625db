"""Does a lean that was fitted on half of the Vercors' clusters take the error's growth out of the other half?

python ci/benchmarks/lean.py
"""

from itertools import combinations

import numpy as np
import pandas as pd
from mirrored import DATA

import canopyslope as cs
from canopyslope.methods.correction.lean import lean_factor
from canopyslope.methods.field import matching, slope_error


def vercors(data=DATA):
    """Each plot with heights: its cluster, its field trees and its apexes."""
    clusters = pd.read_csv(data / "vercors/plots.csv", index_col="plot").cluster
    for name, field in pd.read_csv(data / "vercors/field_trees.csv").dropna(subset="height").groupby("plot"):
        trees = cs.find_trees(cs.open_points(data / f"vercors/points/{name}.laz", crs=2154).compute())
        yield clusters[name], field, trees[trees.status != "unresolved"]


def matched(plots, lean=0.0):
    """The correct matches of a run with that lean."""
    parts = []
    for cluster, field, trees in plots:
        trees = trees.assign(height=trees.height / lean_factor(trees.mean_slope, lean))
        pairs = matching.match(field, trees, outlines=[]).query("outcome == 'correct'")
        slope, height = trees.mean_slope.to_numpy()[pairs.top], field.height.to_numpy()[pairs.field]
        parts.append(pairs.assign(slope=slope, height=height, cluster=cluster))
    return pd.concat(parts).dropna(subset="slope")


def fitted_lean(pairs):
    return slope_error.lean(
        *(pairs[name].to_numpy() for name in ("height_error", "height", "slope", "cluster"))
    )


def growth(pairs):
    return slope_error.growth(*(pairs[name].to_numpy() for name in ("height_error", "slope", "cluster")))


def held_out(plots, taught):
    """The lean of the clusters that are `taught`, and the matches of the others in a run with that lean."""
    lean = fitted_lean(matched([plot for plot in plots if plot[0] in taught])).estimate
    return lean, matched([plot for plot in plots if plot[0] not in taught], lean)


if __name__ == "__main__":
    plots = list(vercors())
    pairs, clusters = matched(plots), sorted({plot[0] for plot in plots})
    interval = "{:+.2f} ({:+.2f} to {:+.2f})".format
    print(f"{len(pairs):,} matched stems in {len(clusters)} clusters")
    print(f"Growth of the error {interval(*growth(pairs))} m; lean {interval(*fitted_lean(pairs))}°")
    folds = {"odd": held_out(plots, clusters[::2]), "even": held_out(plots, clusters[1::2])}
    for name, (lean, others) in folds.items():
        print(
            f"The {name} clusters give {lean:.1f}°, which leaves {interval(*growth(others))} m on the others"
        )
    print(f"Both together: {interval(*growth(pd.concat(others for _, others in folds.values())))} m")
    halves = np.random.default_rng(0).permutation(list(combinations(clusters, len(clusters) // 2)))[:40]
    left = np.array([growth(held_out(plots, set(half))[1]).estimate for half in halves])
    print(
        f"{len(left)} random halves leave {left.mean():+.2f} m on average, {np.mean(abs(left) <= 1.2):.0%} under 1.2"
    )
