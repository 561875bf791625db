"""What a user would write today, and the least that any tool on these libraries must do.

python ci/benchmarks/peers.py plain|lean|floor DTM DSM OUT.zarr
"""

import sys
from functools import partial

import numpy as np
import rioxarray
import xarray as xr
from numcodecs import Blosc


def plain(dtm: xr.DataArray, dsm: xr.DataArray, lean: bool = False) -> xr.Dataset:
    """The eight layers, from xarray-spatial's slope and SciPy's disk filters under map_overlap.

    The lean one takes no care of missing cells, and so is right only for a survey without any.
    """
    import xrspatial
    from scipy import ndimage

    def disk(radius):
        return np.hypot(*np.mgrid[-radius : radius + 1, -radius : radius + 1]) <= radius

    def focal(function, layer, radius):
        beyond = "nearest" if lean else np.nan
        return layer.copy(
            data=layer.data.map_overlap(function, depth=radius, boundary=beyond, dtype="float32")
        )

    def mean(cells):
        if lean:
            return ndimage.convolve(cells, (disk(10) / disk(10).sum()).astype("float32"))
        valid = np.isfinite(cells)
        total = ndimage.convolve(np.where(valid, cells, 0), disk(10).astype("float32"))
        return total / np.maximum(ndimage.convolve(valid.astype("float32"), disk(10).astype("float32")), 1)

    def maximum(cells):
        return ndimage.maximum_filter(
            cells if lean else np.nan_to_num(cells, nan=-np.inf), footprint=disk(15)
        )

    chm, slope = dsm - dtm, xrspatial.slope(dtm)
    mean_slope = focal(mean, slope, 10)
    theta = np.radians(mean_slope)
    layers = {
        "chm": chm,
        "slope": slope,
        "mean_slope": mean_slope,
        "dh_sphere": 3.5 * np.sin(theta),
        "dv_sphere": 3.5 * (1 / np.cos(theta) - 1),
        "dv_cone": 3.5 * np.maximum(np.tan(theta) - 1, 0),
        "top_dsm": ((dsm == focal(maximum, dsm, 15)) & (chm >= 5)).astype("uint8"),
        "top_chm": ((chm == focal(maximum, chm, 15)) & (chm >= 5)).astype("uint8"),
    }
    return xr.Dataset(layers)


def floor(dtm: xr.DataArray, dsm: xr.DataArray) -> xr.Dataset:
    """Six float layers that take next to no arithmetic."""
    chm = dsm - dtm
    return xr.Dataset({"a": chm, "b": dtm, "c": dsm, "d": 0.3 * chm, "e": 0.3 * dtm, "f": 0.3 * dsm})


if __name__ == "__main__":
    job, *inputs, out = sys.argv[1:]
    rasters = (rioxarray.open_rasterio(path, masked=True, chunks=2048, lock=False) for path in inputs)
    maps = {"plain": plain, "lean": partial(plain, lean=True), "floor": floor}[job](
        *(raster.squeeze("band", drop=True) for raster in rasters)
    )
    codec = {"compressors": Blosc("zstd", 1, Blosc.SHUFFLE)}
    maps.drop_attrs().to_zarr(out, mode="w", zarr_format=2, encoding=dict.fromkeys(maps, codec))
