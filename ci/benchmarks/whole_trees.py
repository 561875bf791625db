"""Real trees that others told apart, stood upright on a slope. The same trees on level ground are the right answer.

No method of ours or like ours cut these crowns, and their stems are not under their apexes.
"""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from mirrored import DATA
from planted import Hill
from rasterio.features import rasterize
from scipy import ndimage

import canopyslope as cs

AISLE = 6.0  # m between the copies of a stand
HIDDEN_REACH, HIDDEN_FALL = 3.0, 2.5  # a drawn crown goes on under its neighbours: m, and m down for each m
CANOPY = 2.0  # m


class Forest(NamedTuple):
    #: A row for each cell of each crown, hidden ones too: row, col, height, and the stem's south and east in m.
    foliage: pd.DataFrame
    shape: tuple[int, int]
    cell: float

    def on_slope(self, degrees, azimuth=200):
        """The forest on a plane that rises towards `azimuth`, which turns from east to south."""
        east, south = np.tan(np.radians(degrees)) * np.array([np.cos(a := np.radians(azimuth)), np.sin(a)])
        rows, cols = (np.indices(self.shape) + 0.5) * self.cell
        dtm, foliage = 500 + south * rows + east * cols, self.foliage
        z = foliage.height + 500 + south * foliage.stem_south + east * foliage.stem_east
        seen = foliage.assign(z=z)[z > dtm[foliage.row, foliage.col]].sort_values("z")
        seen = seen.drop_duplicates(["row", "col"], keep="last")
        dsm, truth = dtm.copy(), np.zeros(self.shape)
        dsm[seen.row, seen.col], truth[seen.row, seen.col] = seen.z, seen.height
        return Hill(dtm.astype("f4"), dsm.astype("f4"), truth.astype("f4"), self.cell)


def forests(data=DATA, cell=None):
    """Each kind by its name, in the cells that its folder names. `cell` grids those that are points otherwise."""
    found = {}
    for folder in sorted(data.glob("whole-trees/*-*m")):
        name, size = folder.name.rsplit("-", 1)
        tables = sorted(folder.glob("*.parquet"))
        found[name] = _scanned(tables, cell or float(size[:-1])) if tables else _drawn(folder)
    return found


def _scanned(paths, cell):
    """Each stand four times, a quarter turn apart, so that no side of a crown faces downhill more often."""
    stands = [pd.read_parquet(path) for path in paths]
    side = np.ceil(max(stand[["x", "y"]].max(axis=None) for stand in stands))
    per_row, crowns = int(np.ceil(np.sqrt(4 * len(stands)))), []
    for copy in range(4 * len(stands)):
        stand, middle = stands[copy // 4], side / 2 * (1 + 1j)
        corner = complex(*(AISLE + (side + AISLE) * np.array(divmod(copy, per_row)[::-1])))
        points, stems = (
            corner + middle + (x.to_numpy(float) + 1j * y.to_numpy(float) - middle) * 1j ** (copy % 4)
            for x, y in ((stand.x, stand.y), (stand.stem_x, stand.stem_y))
        )
        cells, heights = (np.array([points.imag, points.real]) / cell).astype(int), stand.height.to_numpy()
        for own in stand.groupby("tree").indices.values():
            origin = cells[:, own].min(axis=1, keepdims=True) - 1
            top = np.full((cells[:, own] - origin).max(axis=1) + 2, -1.0)
            np.maximum.at(top, tuple(cells[:, own] - origin), heights[own])
            unhit = ndimage.grey_closing(top, 3, mode="constant", cval=-1)
            stem = stems[own[0]]
            crowns.append(_rows(np.where(top < 0, unhit, top), origin.ravel(), (stem.imag, stem.real)))
    return _forest(crowns, (int((per_row * (side + AISLE) + 2 * AISLE) / cell) + 2,) * 2, cell)


def _drawn(folder):
    """Crowns drawn on a CHM. Canopy between them joins the nearest, and a stem is under its outline's centre."""
    with rasterio.open(folder / "chm.tif") as file:
        chm, transform, cell = file.read(1, masked=True).filled(0), file.transform, file.res[0]
    outlines = gpd.read_file(folder / "crowns.gpkg").geometry.dropna()
    small_last = outlines.iloc[np.argsort(-outlines.area.to_numpy(), kind="stable")]
    drawn = rasterize(((shape, n) for n, shape in enumerate(small_last, 1)), chm.shape, transform=transform)
    nearest = ndimage.distance_transform_edt(drawn == 0, return_distances=False, return_indices=True)
    owners, margin, crowns = drawn[*nearest].astype(int) * (chm >= CANOPY), int(HIDDEN_REACH / cell), []
    for number in np.unique(owners)[1:]:
        rows, cols = np.nonzero(owners == number)
        origin = np.maximum([rows.min() - margin, cols.min() - margin], 0)
        box = np.s_[origin[0] : rows.max() + margin + 1, origin[1] : cols.max() + margin + 1]
        away, edge = ndimage.distance_transform_edt(owners[box] != number, cell, return_indices=True)
        top = np.minimum(chm[box][*edge] - HIDDEN_FALL * away, chm[box] - 0.01 * (away > 0))
        stem = (origin + np.argwhere(drawn[box] == number).mean(axis=0) + 0.5) * cell
        crowns.append(_rows(top * (away <= HIDDEN_REACH) * (owners[box] > 0), origin, stem))
    return _forest(crowns, chm.shape, cell)


def _rows(top, origin, stem):
    cells = np.argwhere(top > 0)
    return np.column_stack([cells + origin, top[top > 0], np.tile(stem, (len(cells), 1))])


def _forest(crowns, shape, cell):
    foliage = pd.DataFrame(np.vstack(crowns), columns=["row", "col", "height", "stem_south", "stem_east"])
    return Forest(foliage.astype({"row": int, "col": int}), shape, cell)


def against_level(forest, folder, slopes=(35,), azimuth=200, **settings):
    """A row of scores for each slope. `left` is a share of the plain CHM's error, and all others are per cent."""

    def run(hill):
        layers = "chm_corrected,chm_uncertainty"
        done = cs.run(hill.survey(), folder, layers=layers, quiet=True, overwrite=True, **settings)
        return done.summary["biomass"], done.maps.load(), done.trees.query("crown_area > 0")

    level, rows = forest.on_slope(0), {}
    tonnes, mean_height = run(level)[0]["agb_mg"], level.truth.mean()
    for degrees in slopes:
        hill = forest.on_slope(degrees, azimuth)
        (biomass, maps, trees), canopy, chm = run(hill), hill.truth >= CANOPY, hill.dsm - hill.dtm
        error = abs(maps.chm_corrected.values - hill.truth)[canopy]
        tree_error = abs(trees.height - hill.truth.take(trees.tree_id - 1))
        rows[degrees] = {
            "left": error.mean() / abs(chm - hill.truth)[canopy].mean(),
            "plain mean": 100 * (chm.mean() / mean_height - 1),
            "mean": 100 * (maps.chm_corrected.values.mean() / mean_height - 1),
            "agb": 100 * (biomass["agb_mg"] / tonnes - 1),
            "real bias": 100 * (biomass["agb_plain_mg"] / tonnes - 1),
            "bias": biomass["plain_bias_percent"],
            **dict(zip(("low", "high"), biomass["plain_bias_interval"], strict=True)),
            "cells held": 100 * np.mean(error <= 1.96 * maps.chm_uncertainty.values[canopy]),
            "trees held": 100 * np.mean(tree_error <= 1.96 * trees.height_uncertainty),
        }
    return pd.DataFrame.from_dict(rows, "index")
