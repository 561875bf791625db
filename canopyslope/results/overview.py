"""Small views of a survey, gathered while its chunks are at hand, so that a report reads no raster."""

from __future__ import annotations

import numpy as np

from canopyslope.canopy.patch import Patch
from canopyslope.canopy.trees import Table, merge_rows
from canopyslope.coverage import Window

OVERVIEW_CELLS = 800  # along the longer side, at most
CLOSE_UP_REACH = 30.0  # m on each side of its tree
SAMPLE_TREES = 20_000


class Overview:
    """Every n-th cell of a few layers, and sums over the trees in each block of n × n cells."""

    def __init__(self, survey: Window) -> None:
        self.survey = survey
        self.stride = -(-max(survey.shape) // OVERVIEW_CELLS)
        self.shape = tuple(-(-size // self.stride) for size in survey.shape)
        self.layers: Table = {}

    def sample(self, patch: Patch, with_trees: bool) -> Table:
        window = patch.window.relative_to(self.survey)
        picked = tuple(slice(-start % self.stride, None, self.stride) for start in (window.top, window.left))
        layers = {
            "dtm": patch.trim(patch.dtm),
            "mean_slope": patch.theta.degrees,
            "dv_sphere": patch.sphere.dv,
        }
        if with_trees:
            layers |= {"chm": patch.trim(patch.chm)}
        return {name: cells[picked] for name, cells in layers.items()}

    def add_samples(self, window: Window, samples: Table) -> None:
        cells = Window(*(-(-edge // self.stride) for edge in window.relative_to(self.survey)))
        for name, values in samples.items():
            self._layer(name, np.nan)[cells.slices] = values

    def add_trees(self, trees: Table, columns: int) -> None:
        rows, cols = np.divmod(trees["tree_id"] - 1, columns)
        place = (rows - self.survey.top) // self.stride, (cols - self.survey.left) // self.stride
        blocks, expected = np.ravel_multi_index(place, self.shape), trees["dv_expected"]
        terms = {"trees": ~np.isnan(expected), "dv_expected": np.nan_to_num(expected)}
        for name, term in (terms | {"agb": trees["agb"], "agb_chm": trees["agb_chm"]}).items():
            np.add.at(self._layer(name, 0).ravel(), blocks, term.astype("f4"))

    def _layer(self, name: str, empty: float) -> np.ndarray:
        if name not in self.layers:
            self.layers[name] = np.full(self.shape, empty, np.float32)
        return self.layers[name]


def close_up(patch: Patch, trees: Table) -> tuple[float, Table]:
    """The surroundings of the chunk's best example of the effect, and how good an example it is."""
    dv, radius = trees["dv"], trees["crown_radius"]
    # A tall tree with a fair crown on steep ground, whose error is clear and of the kind its shape explains.
    typical = (trees["dh"] <= radius) & (abs(dv - trees["dv_expected"]) <= 0.3 * dv) & ~trees["edge"]
    merit = (
        np.minimum(dv, 1.5) * np.minimum(radius, 6) * trees["height"] * np.minimum(trees["mean_slope"], 45)
    )
    reach = np.minimum(CLOSE_UP_REACH // np.array(patch.spacing), patch.block.halo).astype(int).tolist()
    rows, cols = np.divmod(trees["tree_id"] - 1, patch.site.columns)
    # One with ground all around it fills the picture.
    for down, right in (-reach[0], -reach[1]), reach:
        merit[np.isnan(patch.dtm[rows - patch.frame.top + down, cols - patch.frame.left + right])] /= 2
    merit = np.nan_to_num(merit * np.where(typical, 1, 0.01))
    if not (merit > 0).any():
        return 0.0, {}
    tree_id = trees["tree_id"][np.argmax(merit)]
    row, col = divmod(int(tree_id) - 1, patch.site.columns)
    window = Window(row, row + 1, col, col + 1).grown(*reach)
    part = window.relative_to(patch.frame).slices
    return float(merit.max()), {
        "tree_id": tree_id,
        "window": np.array(window),
        "dtm": patch.dtm[part],
        "dsm": patch.dsm[part],
        "crown_id": patch.crowns.paint(patch.ids(patch.stand.apexes), 0, part),
    }


def thin(sample: Table, trees: Table) -> Table:
    """A fair sample of the measured trees so far, which does not depend on how they came in parts."""

    def lottery(table: Table) -> np.ndarray:
        mixed = table["tree_id"].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        return (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)

    drawn = ~np.isnan(trees["dv"]) & ~trees["outlier"]
    if len(sample["tree_id"]) == SAMPLE_TREES:
        drawn &= lottery(trees) < lottery(sample).max()
    pool = merge_rows([sample, {name: column[drawn] for name, column in trees.items()}])
    kept = np.sort(np.argsort(lottery(pool))[:SAMPLE_TREES])
    return {name: column[kept] for name, column in pool.items()}
