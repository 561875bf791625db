"""Forests whose every tree is known, for the demo, tests and experiments."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.spatial import KDTree

from canopyslope.grid import grid_coords
from canopyslope.settings import check_choice

__all__ = ["Forest", "forest"]

_CRS, _WEST, _NORTH = "EPSG:32632", 450_000.0, 5_150_000.0
# The drop below the apex at a share u of the crown's radius, in crown radii.
_SHAPES = {
    "sphere": lambda u: 1 - np.sqrt(1 - u**2),
    "flattened": lambda u: 0.5 * (1 - np.sqrt(1 - u**2)),
    "cone": lambda u: 1.5 * u,
}
_SPACING = 1.5  # stems stand at least this many mean crown radii apart, so most crowns overlap


class Forest(NamedTuple):
    """A survey, and the truth about it."""

    dtm: xr.DataArray
    dsm: xr.DataArray
    #: One row a tree: x, y, height, crown_radius, shape, and whether its apex is `visible` from above.
    trees: pd.DataFrame
    #: The canopy's height above the foot of the tree it belongs to; missing in gaps.
    true_height: xr.DataArray

    def write_cloud(
        self, path: str | os.PathLike[str], *, density: float = 10.0, deep_share: float = 0.0, seed: int = 0
    ) -> None:
        """Scan the forest with `density` pulses per m², into a classified LAS or LAZ file.

        The share `deep_share` of the pulses go deep into a crown before their first return, and make pits.
        """
        from canopyslope.io.points.simulation import write_cloud

        write_cloud(self.dtm, self.dsm, path, density=density, deep_share=deep_share, seed=seed)

    def orthophoto(self, seed: int = 0) -> xr.DataArray:
        """The forest from above, as 8-bit red, green and blue on the survey's grid."""
        rng, dsm, canopy = np.random.default_rng(seed), self.dsm.values, self.true_height.notnull().values
        stems = (self.dsm - self.true_height).values
        # Trees differ in colour, and light falls off towards the seams between them.
        _, tree = np.unique(np.where(canopy, stems, 0).round(2), return_inverse=True)
        tints = np.array([70, 120, 60]) * rng.uniform(0.85, 1.15, (tree.max() + 1, 3))
        cell = abs(float(self.dsm.x[1] - self.dsm.x[0]))
        heights = np.where(canopy, self.true_height.values, 0)
        light = np.exp(-(maximum_filter(heights, 2 * round(1.5 / cell) + 1) - heights) / 6).clip(0.3, 1)
        colours = (
            np.where(canopy[..., None], tints[tree.reshape(dsm.shape)], [150, 125, 95]) * light[..., None]
        )
        bands = np.moveaxis(colours + rng.normal(0, 3, colours.shape), -1, 0).clip(5, 250).astype(np.uint8)
        return xr.DataArray(bands, self.dsm.coords, ("band", "y", "x"), "orthophoto")


def forest(
    size: float = 300.0,
    resolution: float = 0.5,
    *,
    slope: float | None = None,
    shapes: Sequence[str] = tuple(_SHAPES),
    crown_radius: tuple[float, float] = (3.0, 7.0),
    roughness: float = 0.0,
    glades: float = 0.0,
    seed: int = 0,
) -> Forest:
    """A closed stand on a square `size` metres wide, in cells of `resolution` metres.

    The ground is a plane of `slope` degrees, or without it a ridge and valley with slopes up to about 50°.
    Crowns take one of `shapes` (sphere, flattened, cone) and a radius in the range `crown_radius`. Their
    foliage is uneven by `roughness` metres, and the share `glades` of the ground has no stems.
    """
    for shape in shapes:
        check_choice("crown shape", shape, list(_SHAPES))
    rng = np.random.default_rng(seed)
    cells = round(size / resolution)
    dtm = _ground(cells, resolution, slope, rng)

    open_ground = _smooth_noise(cells, 12 / resolution, rng)
    trees = _plant(open_ground >= np.quantile(open_ground, glades), resolution, crown_radius, rng)
    trees["shape"] = rng.choice(list(shapes), len(trees))
    vigour = _smooth_noise(cells, 30 / resolution, rng)[trees.row, trees.col]
    trees["height"] = 22 + 0.6 * trees.crown_radius + 2 * vigour + rng.normal(0, 1, len(trees))

    foliage = roughness * _smooth_noise(cells, 0.6 / resolution, rng)
    dsm, owner = _grow_crowns(trees, dtm, foliage, resolution)
    stem_ground = np.append(dtm[trees.row, trees.col], np.nan)
    trees["visible"] = owner[trees.row, trees.col] == np.arange(len(trees))

    coords = grid_coords(GeoBox((cells, cells), Affine(resolution, 0, _WEST, 0, -resolution, _NORTH), _CRS))
    trees["x"], trees["y"] = coords["x"].values[trees.col], coords["y"].values[trees.row]

    def raster(name: str, values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values.astype("float32"), coords, ("y", "x"), name, {"units": "m"})

    return Forest(
        raster("dtm", dtm),
        raster("dsm", dsm),
        trees[["x", "y", "height", "crown_radius", "shape", "visible"]],
        raster("true_height", dsm - stem_ground[owner]),
    )


def _smooth_noise(cells: int, sigma: float, rng: np.random.Generator) -> np.ndarray:
    noise = gaussian_filter(rng.normal(size=(cells, cells)), min(sigma, cells / 4))
    return (noise - noise.mean()) / noise.std()


def _ground(cells: int, resolution: float, slope: float | None, rng: np.random.Generator) -> np.ndarray:
    south, east = (np.mgrid[:cells, :cells] + 0.5) * resolution
    if slope is not None:
        # The plane faces neither an axis nor a diagonal, which would flatter a grid.
        return 800 + np.tan(np.radians(slope)) * (0.8 * east + 0.6 * south)
    across = 0.9 * east + 0.4 * south + 22 * np.sin(south / 48)
    return 900 + 42 * np.cos(across / 50) - 0.12 * south + 2.5 * _smooth_noise(cells, 20 / resolution, rng)


def _plant(
    wooded: np.ndarray, resolution: float, crown_radius: tuple[float, float], rng: np.random.Generator
) -> pd.DataFrame:
    """Throw darts at the cells, and keep each that leaves room for those before it."""
    sites, apart = np.argwhere(wooded), _SPACING * np.mean(crown_radius) / resolution
    darts = sites[rng.integers(len(sites), size=1 + int(40 * len(sites) / apart**2))]
    index, free = KDTree(darts), np.ones(len(darts), bool)
    for dart, place in enumerate(darts):
        if free[dart]:
            free[index.query_ball_point(place, apart)] = False
            free[dart] = True
    rows, cols = darts[free].T
    return pd.DataFrame({"row": rows, "col": cols, "crown_radius": rng.uniform(*crown_radius, len(rows))})


def _grow_crowns(
    trees: pd.DataFrame, dtm: np.ndarray, foliage: np.ndarray, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """The upper envelope of all crowns, and the tree that is on top in each cell (−1 for none)."""
    dsm, owner = dtm.copy(), np.full(dtm.shape, -1)
    for number, (row, col, radius, shape, height) in enumerate(trees.itertuples(index=False)):
        span = int(radius / resolution)
        box = tuple(slice(max(centre - span, 0), min(centre + span + 1, len(dtm))) for centre in (row, col))
        rows, cols = np.ogrid[box]
        u = np.hypot(rows - row, cols - col) * resolution / radius
        crown = dtm[row, col] + height - radius * _SHAPES[shape](np.minimum(u, 1)) + u * foliage[box]
        on_top = (u <= 1) & (crown > dsm[box])
        dsm[box][on_top], owner[box][on_top] = crown[on_top], number
    return dsm, owner
