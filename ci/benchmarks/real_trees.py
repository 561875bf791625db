"""Our trees and crowns against those that people measured or drew."""

import numpy as np
import pandas as pd
import rasterio
import shapely
from mirrored import DATA
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

import canopyslope as cs
from canopyslope.methods.field import matching

LEAST_OVERLAP = 0.4


def neon_plots(data=DATA):
    return sorted(path.parent for path in data.glob("neon/*/boxes.csv"))


def neon_survey(plot):
    return cs.open_points(
        next(plot.glob("*.la?")), crs="EPSG:32611" if "TEAK" in plot.name else None
    ).compute()


def box_counts(plot, crown_id):
    """Pairs of a crown's box and a drawn one, the boxes of both kinds, and the crowns in several pieces."""
    numbers = np.searchsorted(np.union1d(crown_id, 0), crown_id)
    x, y, half = crown_id.x.values, crown_id.y.values, float(crown_id.x[1] - crown_id.x[0]) / 2
    places = ndimage.find_objects(numbers)
    broken = sum(ndimage.label(numbers[place] == n)[1] > 1 for n, place in enumerate(places, 1))
    ours = [shapely.box(x[c][0] - half, y[r][-1] - half, x[c][-1] + half, y[r][0] + half) for r, c in places]
    with rasterio.open(plot / "rgb.tif") as image:
        ours = shapely.clip_by_rect(np.array(ours, object), *image.bounds)
    ours = ours[shapely.area(ours) > 0]
    drawn = shapely.box(*pd.read_csv(plot / "boxes.csv")[["xmin", "ymin", "xmax", "ymax"]].to_numpy().T)[
        :, None
    ]
    overlap = shapely.area(shapely.intersection(drawn, ours)) / shapely.area(shapely.union(drawn, ours))
    pairs = np.count_nonzero(maximum_bipartite_matching(csr_array(overlap >= LEAST_OVERLAP)) >= 0)
    return np.array([pairs, len(drawn), len(ours), broken])


def box_f(counts):
    pairs, drawn, ours, _ = np.sum(list(counts), axis=0)
    return 2 * pairs / (drawn + ours)


def vercors_matches(data=DATA):
    """By Monnet's rule, with each plot's slope."""
    plots = pd.read_csv(data / "vercors/plots.csv").set_index("plot")
    matches = []
    for name, field in pd.read_csv(data / "vercors/field_trees.csv").dropna(subset="height").groupby("plot"):
        trees = cs.find_trees(
            cs.open_points(next(data.glob(f"vercors/points/{name}.la?")), crs=2154).compute()
        )
        plot = plots.loc[name]
        outline = shapely.Point(plot.x, plot.y).buffer(plot.radius)
        found = matching.match(field, trees[trees.status != "unresolved"], "height", [outline])
        matches.append(found.assign(slope=plot.slope_degrees))
    return pd.concat(matches)


def chablais_matches(data=DATA):
    trees = cs.find_trees(cs.open_survey(data / "chablais/dtm.tif", data / "chablais/dsm.tif"))
    field = pd.read_csv(data / "chablais/field_trees.csv").rename(columns={"h": "height"})
    return matching.match(field, trees[trees.status != "unresolved"])
