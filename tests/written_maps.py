"""Maps of every kind of layer, and a cluster, for the tests of the writers."""

import contextlib

import numpy as np
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope.grid import grid_coords

TRANSFORM = Affine(0.3, 0, 1_802_139.11, 0, -0.15, 5_467_490.5)


def some_maps(shape=(40, 50), crs="EPSG:2193"):
    random = np.random.default_rng(0)
    height = random.normal(20, 5, shape).astype("float32")
    height[random.random(shape) < 0.1] = np.nan
    layers = {
        "height": (height, {"units": "m", "long_name": "Height <θ> & more"}),
        "flag": (random.integers(0, 2, shape, "uint8"), {}),
        "id": (random.integers(0, 3, shape, "uint32") * 2_000_000_001, {}),
        "long_id": (random.integers(0, 3, shape, "int64") * (2**53 + 1), {}),
    }
    variables = {name: (("y", "x"), *layer) for name, layer in layers.items()}
    return xr.Dataset(variables, grid_coords(GeoBox(shape, TRANSFORM, crs)))


def failing_halfway(layer):
    def fail_last(cells, block_id=None):
        if block_id == (1, 1):
            raise RuntimeError("a chunk failed")
        return cells

    halves = layer.chunk({dim: size // 2 for dim, size in layer.sizes.items()}).data
    return layer.copy(data=halves.map_blocks(fail_last, meta=halves._meta))


@contextlib.contextmanager
def local_cluster(**options):
    """Two workers on loopback, as processes unless told otherwise."""
    from distributed import LocalCluster

    usual = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp"}
    unseen = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(**usual | unseen | options) as cluster:
        yield cluster
