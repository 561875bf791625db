"""Real canopies on a slope, with known truth.

A canopy that was surveyed on gentle ground is cut into crowns, and each is lifted whole to the ground at its
stem. The same forest on level ground is then the right answer. The cut is only one guess at the real crowns, so
there are several, and none shares code with the package.
"""

from typing import NamedTuple

import numpy as np
import rioxarray
import xarray as xr
from mirrored import DATA
from scipy import ndimage
from skimage.segmentation import watershed

import canopyslope as cs

#: A treetop's window as (metres, metres for each metre of height), and how steeply a crown goes on under others.
CUTS = {"usual": ((0.9, 0.075), 2.5), "small": ((0.6, 0.05), 4.0), "large": ((1.4, 0.1), 1.5)}
_SKIRT = 3.0  # m


class Canopy(NamedTuple):
    heights: np.ndarray
    cell: float


class Hill(NamedTuple):
    dtm: np.ndarray
    dsm: np.ndarray
    truth: np.ndarray
    cell: float

    def survey(self, **options):
        rows, cols = self.dtm.shape
        coords = {
            "y": 5e6 - self.cell * (np.arange(rows) + 0.5),
            "x": 5e5 + self.cell * (np.arange(cols) + 0.5),
        }
        layers = (xr.DataArray(z.astype("f4"), coords).rio.write_crs(32632) for z in (self.dtm, self.dsm))
        return cs.open_survey(*layers, **options)


def canopies(data=DATA):
    """Each site's canopy. The plots of a NEON site lie side by side, with a gap between them."""
    rainforest = rioxarray.open_rasterio(data / "nouragues/chm.tif", masked=True)[0]
    found = {"Nouragues": Canopy(rainforest.values, 1.0)}
    for number, path in enumerate(sorted((data / "bc").glob("*.la?")), 1):
        found[f"bc {number}"] = _gridded(path)
    for site in "MLBS", "OSBS", "TEAK":
        paths = sorted(data.glob(f"neon/{site}_*/*.la?"))
        cell = 0.5 if site == "MLBS" else 1.0  # what the density of most of its plots gives
        plots = [_gridded(path, resolution=cell).heights for path in paths]
        side = max(max(plot.shape) for plot in plots) + 16
        framed = [np.pad(p, [(0, side - n) for n in p.shape], constant_values=np.nan) for p in plots]
        found[site] = Canopy(np.hstack(framed), cell)
    return found


def _gridded(path, **options):
    survey = cs.open_points(path, **options)
    return Canopy((survey.dsm - survey.dtm).values, float(survey.x[1] - survey.x[0]))


def plane(canopy, degrees, azimuth=37):
    south, east = np.indices(canopy.heights.shape) * canopy.cell
    along = east * np.cos(np.radians(azimuth)) + south * np.sin(np.radians(azimuth))
    return 500 + np.tan(np.radians(degrees)) * along


def plant(canopy, dtm, cut="usual"):
    window, steepness = CUTS[cut]
    chm, cell = np.nan_to_num(canopy.heights), canopy.cell
    crowns = _cut(chm, cell, window)
    truth = np.where(crowns > 0, 0, chm)
    dsm, margin = dtm + truth, int(_SKIRT / cell)
    for number, box in enumerate(ndimage.find_objects(crowns), 1):
        if box is not None:
            box = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
            own = crowns[box] == number
            away, nearest = ndimage.distance_transform_edt(~own, cell, return_indices=True)
            height = chm[box][tuple(nearest)] - steepness * away
            top = height + dtm[box][own][chm[box][own].argmax()]
            shows = (top > dsm[box]) & (away <= _SKIRT) & (crowns[box] > 0)
            dsm[box][shows], truth[box][shows] = top[shows], height[shows]
    return Hill(
        *(np.where(np.isnan(canopy.heights), np.nan, z).astype("f4") for z in (dtm, dsm, truth)), cell
    )


def _cut(chm, cell, window):
    smooth = ndimage.gaussian_filter(chm, max(0.6 / cell, 1))
    radii = np.clip(np.round(2 * (window[0] + window[1] * smooth)) / 2, 1.5, 5)
    tops = np.zeros(chm.shape, bool)
    for radius in np.unique(radii):
        span = cell * np.arange(-int(radius / cell), int(radius / cell) + 1)
        highest = ndimage.maximum_filter(smooth, footprint=np.hypot.outer(span, span) <= radius)
        tops |= (radii == radius) & (smooth == highest) & (smooth >= 5)
    return watershed(-smooth, ndimage.label(tops)[0], mask=chm >= 2)


def measure(hill, folder):
    """A default run's figures, and the share of the CHM's error that is left in its corrected heights."""
    run = cs.run(hill.survey(), folder, quiet=True, overwrite=True, layers="chm,chm_corrected")
    chm, corrected = run.maps.chm.values, run.maps.chm_corrected.values
    left = np.nanmean(abs(corrected - hill.truth)) / max(np.nanmean(abs(chm - hill.truth)), 1e-9)
    return run.summary["biomass"] | {"left": left, "chm": np.nanmean(chm), "corrected": np.nanmean(corrected)}


def against_level(canopy, degrees, cut, folder):
    """The error left; and in per cent of level ground's: biomass, the reported and real bias, trees, mean heights."""
    level, steep = (measure(plant(canopy, plane(canopy, angle), cut), folder) for angle in (0, degrees))
    ratios = {
        "agb": ("agb_mg", "agb_mg"),
        "real bias": ("agb_plain_mg", "agb_mg"),
        "trees": ("trees", "trees"),
    }
    ratios |= {"mean": ("corrected", "chm"), "plain mean": ("chm", "chm")}
    percents = {name: 100 * (steep[one] / level[other] - 1) for name, (one, other) in ratios.items()}
    return {"left": steep["left"], "bias": steep["plain_bias_percent"]} | percents


def bias_left(canopy, folder):
    """Of the real bias on the eastern half of a hill, the share that a model from the western half leaves."""
    tiled = Canopy(np.tile(canopy.heights, (2, 2)), canopy.cell)
    south, east = np.indices(tiled.heights.shape) * tiled.cell
    dtm = 500 + 55 * np.cos((south + 0.3 * east) / 60)
    half, options = tiled.heights.shape[1] // 2, {"quiet": True, "overwrite": True, "biomass_cell": 25}
    hill, level = plant(tiled, dtm), plant(tiled, 0 * dtm)

    def run(whole, columns, name):
        return cs.run(
            Hill(*(z[:, columns] for z in whole[:3]), whole.cell).survey(), f"{folder}/{name}", **options
        )

    model = cs.BiasModel.fit(run(hill, np.s_[:half], "west"))
    unseen = run(hill, np.s_[half:], "east")
    truth = run(level, np.s_[half:], "level").summary["biomass"]["agb_mg"]
    plain, area = unseen.biomass.agb_plain, unseen.biomass.valid_fraction / 16
    ground = Hill(*(z[:, half:] for z in hill[:3]), hill.cell).survey()
    corrected = model.apply(plain, ground, unseen.biomass.tch).agb
    return (float((corrected.fillna(plain) * area).sum()) - truth) / (float((plain * area).sum()) - truth)
