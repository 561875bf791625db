"""A laser scan of a known forest, for tests and experiments."""

from __future__ import annotations

import os

import numpy as np
import xarray as xr

from canopyslope.grid import geobox_of, metres_per_unit
from canopyslope.io.points.las import GROUND, require_laspy

_THROUGH_SHARE = 0.25  # of the pulses that hit a crown; they go on to the ground for a second return
_VEGETATION = 5  # the LAS class


def write_cloud(
    dtm: xr.DataArray,
    dsm: xr.DataArray,
    path: str | os.PathLike[str],
    *,
    density: float = 10.0,
    deep_share: float = 0.0,
    seed: int = 0,
) -> None:
    """Write a classified LAS or LAZ of `density` vertical pulses per m², at random over two north-up rasters.

    Of the pulses that hit a crown, the share `deep_share` first return from somewhere between 10 and 60 % of
    its height. These make the pits of a DSM. Where a raster is missing there is no return.
    """
    require_laspy()
    import laspy

    rng, geobox = np.random.default_rng(seed), geobox_of(dtm)
    (height, width), grid, unit = geobox.shape, geobox.transform, metres_per_unit(geobox)
    count = round(density * height * width * abs(grid.determinant) * unit**2)
    rows, cols = rng.uniform(0, height, count), rng.uniform(0, width, count)
    ground = _bilinear(np.asarray(dtm, float), rows, cols)
    # The canopy is not interpolated, which would hang points in the air between a crown and the ground.
    cell = rows.astype(int), cols.astype(int)
    top, bottom = np.asarray(dsm, float)[cell], np.asarray(dtm, float)[cell]
    in_crown, valid = top - bottom > 0.5, np.isfinite(top + ground)
    first = np.where(in_crown, top, ground)
    first = np.where(
        rng.random(count) < deep_share, ground + (first - ground) * rng.uniform(0.1, 0.6, count), first
    )
    through = in_crown & (rng.random(count) < _THROUGH_SHARE)

    pulse = np.concatenate([np.flatnonzero(valid), np.flatnonzero(valid & through)])
    second = np.arange(len(pulse)) >= valid.sum()
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.scales, header.offsets = np.full(3, 0.001), np.array([grid.c, grid.f, 0])
    if geobox.crs is not None:
        header.add_crs(geobox.crs.proj)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = grid.c + grid.a * cols[pulse], grid.f + grid.e * rows[pulse]
    cloud.z = np.where(second, ground[pulse], first[pulse]) / unit
    cloud.classification = np.where(second | ~in_crown[pulse], GROUND, _VEGETATION)
    cloud.return_number, cloud.number_of_returns = 1 + second, 1 + through[pulse]
    cloud.write(os.fspath(path))


def _bilinear(cells: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Between the cells' centres, and with the same slope on to the raster's edge."""
    from scipy.ndimage import map_coordinates

    continued = np.pad(cells, 1, mode="reflect", reflect_type="odd")
    return map_coordinates(continued, [rows + 0.5, cols + 0.5], order=1)
