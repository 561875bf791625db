"""A user's own biomass map without the bias of slope, as a COG."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import dask
import numpy as np

from canopyslope.errors import InputError
from canopyslope.io.rasters.grids import Grid
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.cog import Cog, on_dask, write_cogs
from canopyslope.io.writers.gridded import gridded_layers
from canopyslope.io.writers.zarr_store import MapStore, write_maps
from canopyslope.results.export import destination
from canopyslope.results.run import RunLike, folder_of
from canopyslope.results.styles import style_raster
from canopyslope.workflows.tonnes.bias_model import BiasModel


def correct(
    biomass_map: Any,
    output: str | os.PathLike[str],
    *,
    run: RunLike | None = None,
    model: BiasModel | str | os.PathLike[str] | None = None,
    dtm: Any = None,
    made_from: str = "trees",
    overwrite: bool = False,
) -> dict[str, float]:
    """Write a corrected copy of a CHM-based biomass map in Mg/ha, chunk by chunk, and give the totals.

    The bias is learnt from a `run`, or comes from a saved `model`. The slope is that of the `dtm`, which a run can
    stand in for. `made_from` is as for `BiasModel.apply`. The totals are `before_mg` and `after_mg`, over `area_ha`.
    """
    if (run is None) == (model is None) or (run is None and dtm is None):
        raise InputError("Give either --run, or --model with --dtm.")
    folder, name = Folder.holding(output)
    if isinstance(biomass_map, str | os.PathLike) and Folder(biomass_map).url == Folder(output).url:
        raise InputError(f"The output would replace its input {folder / name}. Choose another name.")
    destination(output, [".tif", ".tiff"], overwrite)
    if run is not None:
        run = folder_of(run)
        model = BiasModel.fit(run)
    elif not isinstance(model, BiasModel):
        model = BiasModel.load(model)  # type: ignore[arg-type]
    if run is None or dtm is not None:
        slope = model._slope_of(dtm)
    else:
        slope = (run.maps if "mean_slope" in run.summary["layers"] else run.biomass)["mean_slope"]
    maps = model._corrected(biomass_map, slope, None, made_from)[
        ["agb", "agb_bias", "extrapolated", "forest"]
    ]
    maps = maps.rename(dict(zip(maps.odc.spatial_dims, "yx", strict=True)))
    grid = Grid.of(gridded_layers(maps)[1])

    with folder.scratch(f"{name}.chunks") as scratch:
        store = write_maps(maps, scratch / "maps.zarr")
        sums = (
            dask.delayed(partial(_totals, store, grid, chunk), pure=False)() for chunk in store.written("agb")
        )
        after, bias, area, *counts = np.sum(dask.compute(*sums), axis=0).tolist()
        write_cogs([Cog(store, ["agb"], scratch / "tiles", folder, name)], on_dask(None))
    style_raster(folder, name, "agb", "Mg/ha", 2 * after / max(area, 1e-9))
    model._warn(*map(int, counts))
    return {"before_mg": after + bias, "after_mg": after, "area_ha": area}


def _totals(store: MapStore, grid: Grid, chunk: tuple[int, int]) -> list[float]:
    """Of one chunk: Mg after, Mg of bias, hectares, and the cells with biomass, extrapolated and without a DTM."""
    agb, bias, extrapolated, forest = (store.read(name, *chunk) for name in store.dtypes)
    window = store.chunk_window(*chunk)
    # In degrees or Web Mercator, the area of a cell changes from row to row.
    rows = [window._replace(top=row, bottom=row + 1) for row in (window.top, window.bottom - 1)]
    hectares = np.interp(
        np.arange(len(agb)),
        [0, window.shape[0] - 1],
        [np.prod(grid.part(row).cell_size) / 10_000 for row in rows],
    )
    tonnes = [
        float(np.nansum(cells, axis=1, dtype=float) @ hectares) for cells in (agb, bias, ~np.isnan(agb))
    ]
    return [*tonnes, forest.sum(), extrapolated.sum(), (np.isnan(agb) & (forest > 0)).sum()]
