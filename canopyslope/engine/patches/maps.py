"""Layers as one lazy Dataset."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from canopyslope.engine.patches.layers import LAYERS, Needs
from canopyslope.engine.patches.patch import Patch
from canopyslope.engine.patches.study import Study
from canopyslope.grid import chunk_edges, grid_coords


def lazy_layers(study: Study, names: Sequence[str]) -> xr.Dataset:
    """The layers share their patches, so what several of them need is worked out once."""
    coverage, window = study.coverage, study.coverage.window
    most = max(LAYERS[name].needs for name in names)
    size = study.chunk_size(most)
    chunks = [tuple(np.diff(chunk_edges(*span, size)).tolist()) for span in (window[:2], window[2:])]
    # The layers of the ground have patches of their own, so that they never read the DSM.
    patches = {needs: study.patches(needs, window, size) for needs in {Needs.DTM, most}}

    variables = {}
    for name in names:
        layer = LAYERS[name]
        dtype = layer.dtype_on(coverage.geobox.shape.yx)
        cells = patches[Needs.DTM if layer.needs == Needs.DTM else most].map_blocks(
            _layer, name, dtype.str, chunks=tuple(chunks), meta=np.empty((0, 0), dtype), token=name
        )
        variables[name] = ("y", "x"), cells, layer.attrs
    return xr.Dataset(variables, grid_coords(coverage.cropped_geobox))


def layer_cells(patch: Patch, name: str, dtype: np.dtype | str) -> np.ndarray:
    return np.ascontiguousarray(LAYERS[name].formula(patch), dtype)


def _layer(box: np.ndarray, name: str, dtype: str) -> np.ndarray:
    return layer_cells(box[0, 0], name, dtype)
