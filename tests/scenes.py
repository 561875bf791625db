"""Small surveys from plain arrays."""

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

import canopyslope as cs

WEST, NORTH = 500_000.0, 5_000_000.0


def raster(cells, spacing=(1.0, 1.0)):
    y = NORTH - spacing[0] * (np.arange(cells.shape[0]) + 0.5)
    x = WEST + spacing[1] * (np.arange(cells.shape[1]) + 0.5)
    array = xr.DataArray(cells.astype("float32"), {"y": y, "x": x}, ("y", "x"))
    return array.rio.write_crs(32632).rio.write_transform(Affine(spacing[1], 0, WEST, 0, -spacing[0], NORTH))


def survey(dtm, dsm=None, spacing=(1.0, 1.0), **options):
    return cs.open_survey(raster(dtm, spacing), None if dsm is None else raster(dsm, spacing), **options)


def cells_of(x, y, spacing=(1.0, 1.0)):
    """The (row, col) of each point."""
    rows, cols = ((NORTH - np.asarray(y)) // spacing[0], (np.asarray(x) - WEST) // spacing[1])
    return list(zip(rows.astype(int).tolist(), cols.astype(int).tolist(), strict=True))


def lone_tree(drop, radius, slope, cell=0.1, height=40.0):
    """The DTM and DSM of one crown on a plane that falls to the east, with its apex in the middle cell."""
    south, east = cell * np.mgrid[-(n := round((radius + 2) / cell)) : n + 1, -n : n + 1]
    d, dtm = np.hypot(south, east), 100 - np.tan(np.radians(slope)) * east
    return dtm, np.where(d <= radius + 1e-9, 100 + height - drop(np.minimum(d, radius)), dtm)


def real_survey(data, name, **options):
    return cs.open_survey(data / name / "dtm.tif", data / name / "dsm.tif", **options)


def same_bits(first, second):
    """NaN equals NaN, whatever its sign bit."""
    first, second = np.asarray(first), np.asarray(second)
    return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
