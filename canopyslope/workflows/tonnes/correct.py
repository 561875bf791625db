"""A user's own biomass map without the bias of slope, as a COG."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from canopyslope.errors import InputError, log
from canopyslope.io.rasters.grids import Grid
from canopyslope.io.rasters.maps import open_map
from canopyslope.io.storage.output import Output
from canopyslope.io.writers.cog import Cog, on_dask, write_cogs
from canopyslope.io.writers.gridded import gridded_layers
from canopyslope.io.writers.zarr_store import MapStore, write_maps
from canopyslope.methods.correction.uncertainty import bias_interval
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import RunLike, folder_of
from canopyslope.results.styles import style_raster
from canopyslope.workflows.tonnes.bias_model import COUNTED, BiasModel, open_heights
from canopyslope.workflows.zonal.regrid import open_layer

_HEAVIEST = 3000  # Mg/ha; no forest has more on average


def correct(
    biomass_map: Any,
    output: str | os.PathLike[str],
    *,
    run: RunLike | None = None,
    model: BiasModel | str | os.PathLike[str] | None = None,
    dtm: Any = None,
    band: int | str | None = None,
    canopy_height: Any = None,
    made_from: str = "trees",
    keep_total: bool = False,
    overwrite: bool = False,
) -> dict[str, float]:
    """Write a corrected copy of one `band` of a CHM-based biomass map in Mg/ha, chunk by chunk, and give the totals.

    The bias is learnt from a `run`, or comes from a saved `model`. The slope is that of the `dtm`, and the height that
    of `canopy_height`; a run stands in for both. `made_from` is as for `BiasModel.apply`. With `keep_total`, for a map
    that was fitted to field plots, biomass only moves from steep to level ground.

    The totals are `before_mg` and `after_mg` over `area_ha`, with the 95 % interval `after_ci_low` to `after_ci_high`.
    It comes from that of `bias_percent`, which is `bias_ci_low` to `bias_ci_high`. With `keep_total` the total has no
    such interval, and `moved_mg` is what has changed places.
    """
    if (run is None) == (model is None) or (run is None and dtm is None):
        raise InputError("Give either --run, or --model with --dtm.")
    folder = None if run is None else folder_of(run)
    inputs = [biomass_map, model, dtm, canopy_height, folder and folder.own_files]
    target = Output(output, [".tif", ".tiff"], overwrite, inputs)
    biomass, heights = open_map(biomass_map, "the biomass map", band=band), open_heights(canopy_height)
    if folder is not None:
        model = BiasModel.fit(folder)
    elif not isinstance(model, BiasModel):
        model = BiasModel.load(model)  # type: ignore[arg-type]
    slope = _layer(folder, "mean_slope", "mean_slope") if folder and dtm is None else model._slope_of(dtm)
    own = _layer(folder, "chm", "tch") if folder else None
    maps = model._corrected(biomass, slope, heights, own, made_from)
    maps = maps.drop_vars("relative_bias").rename(dict(zip(biomass.dims, "yx", strict=True)))
    grid, compute = Grid.of(gridded_layers(maps)[1]), partial(on_dask(None), "")

    with target.writing() as drafts, drafts.scratch("chunks") as scratch:
        store = write_maps(maps, scratch / "maps.zarr")
        chunks = sorted(store.written("agb"))
        sums = np.sum(compute([partial(_sums, store, grid, chunk) for chunk in chunks]), axis=0).tolist()
        totals = _totals(*sums[:4])
        if keep_total:
            factor = totals["before_mg"] / totals["after_mg"] if totals["after_mg"] else 1.0
            moved = sum(compute([partial(_rescale, store, grid, chunk, factor) for chunk in chunks]))
            totals |= dict.fromkeys(["after_mg", "after_ci_low", "after_ci_high"], totals["before_mg"])
            totals["moved_mg"] = moved
        write_cogs([Cog(store, ["agb"], scratch / "tiles", drafts, target.name)], on_dask(None))
        mean = totals["after_mg"] / max(totals["area_ha"], 1e-9)
        top = max(compute([partial(_largest, store, chunk) for chunk in chunks]), default=0.0)
        style_raster(drafts, target.name, "agb", maps["agb"].attrs["units"], top, mean=mean)
    model._warn(dict(zip(COUNTED, map(int, sums[4:]), strict=True)))
    if mean > _HEAVIEST:
        log.warning(
            f"The map averages {mean:,.0f}, which is no biomass in Mg/ha. The totals are in its own unit."
        )
    return totals


def _layer(run: RunFolder, name: str, band: str) -> xr.DataArray:
    """A layer of the run, or else its means in the coarser cells of biomass.tif."""
    return open_layer(run.maps[name] if name in run.summary["layers"] else run.biomass[band], "--run")


def _totals(after: float, bias: float, hectares: float, weighted_slope: float) -> dict[str, float]:
    before = after + bias
    percent = 100 * bias / after if after else 0.0
    low, high = map(float, bias_interval(percent, weighted_slope / after if after else 0.0))
    totals = {"before_mg": before, "after_mg": after, "area_ha": hectares}
    totals |= {"after_ci_low": before / (1 + high / 100), "after_ci_high": before / (1 + low / 100)}
    return totals | {"bias_percent": percent, "bias_ci_low": low, "bias_ci_high": high}


def _sums(store: MapStore, grid: Grid, chunk: tuple[int, int]) -> list[float]:
    """Of one chunk: the arguments of `_totals`, and then the cells that are COUNTED."""
    agb, bias, slope = (store.read(name, *chunk) for name in ("agb", "agb_bias", "mean_slope"))
    tonnes = [_times_area(cells, store, grid, chunk) for cells in (agb, bias, ~np.isnan(agb), agb * slope)]
    return [*tonnes, *(store.read(name, *chunk).sum() for name in COUNTED)]


def _largest(store: MapStore, chunk: tuple[int, int]) -> float:
    return float(np.fmax.reduce(store.read("agb", *chunk), None, initial=0))


def _rescale(store: MapStore, grid: Grid, chunk: tuple[int, int], factor: float) -> float:
    """Multiplies a chunk of the corrected map, and gives the Mg that its cells have then gained on the original."""
    (agb, bias), window = (
        (store.read(name, *chunk) for name in ("agb", "agb_bias")),
        store.chunk_window(*chunk),
    )
    store.write("agb", window, (agb * factor)[: window.shape[0], : window.shape[1]])
    return _times_area(np.maximum(agb * factor - agb - bias, 0), store, grid, chunk)


def _times_area(cells: np.ndarray, store: MapStore, grid: Grid, chunk: tuple[int, int]) -> float:
    """The sum of a chunk's values times their hectares, which in degrees or Web Mercator change from row to row."""
    window = store.chunk_window(*chunk)
    rows = [window._replace(top=row, bottom=row + 1) for row in (window.top, window.bottom - 1)]
    ends = [np.prod(grid.part(row).cell_size) / 10_000 for row in rows]
    hectares = np.interp(np.arange(len(cells)), [0, window.shape[0] - 1], ends)
    return float(np.nansum(cells, axis=1, dtype=float) @ hectares)
