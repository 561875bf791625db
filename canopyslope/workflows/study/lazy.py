"""Maps and trees as lazy values, for those who want no run folder."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, Unpack, overload

import dask
import xarray as xr

from canopyslope.engine.patches import trees
from canopyslope.engine.patches.layers import Needs, choose_layers
from canopyslope.engine.patches.maps import lazy_layers
from canopyslope.errors import InputError
from canopyslope.grid import proj_crs
from canopyslope.settings import Options, Settings
from canopyslope.workflows.study.docstrings import lists_settings
from canopyslope.workflows.study.inputs import fitted, open_study

if TYPE_CHECKING:
    import dask.dataframe as dd
    import geopandas as gpd


@lists_settings(but=("allometry", "biomass_cell", "tch_model"))
def error_maps(
    survey: xr.Dataset,
    *,
    layers: str | Iterable[str] = "all",
    chunk_size: int | None = None,
    **settings: Unpack[Options],
) -> xr.Dataset:
    """The maps of the slope error, as a lazy Dataset. Only the layers that are used get computed.

    Parameters
    ----------
    survey
        From `open_survey` or `open_points`. With a DTM alone, there are only the layers that need no more.
    layers
        The names of the layers, by default all that the survey allows.
    chunk_size
        The side of a chunk in cells, by default the survey's. It grows if the halo needs that.
    settings
        Any of those below, which are the options of `canopyslope run`.
    """
    import rioxarray  # noqa: F401 (gives the result its `.rio`)

    study = fitted(open_study(survey, Settings.from_options(**settings), chunk_size))
    return lazy_layers(study, choose_layers(layers, study.available))


@overload
def find_trees(
    survey: xr.Dataset,
    *,
    lazy: Literal[False] = False,
    chunk_size: int | None = None,
    **settings: Unpack[Options],
) -> gpd.GeoDataFrame: ...
@overload
def find_trees(
    survey: xr.Dataset, *, lazy: Literal[True], chunk_size: int | None = None, **settings: Unpack[Options]
) -> dd.DataFrame: ...
@overload
def find_trees(
    survey: xr.Dataset, *, lazy: bool, chunk_size: int | None = None, **settings: Unpack[Options]
) -> gpd.GeoDataFrame | dd.DataFrame: ...
@lists_settings(but=("biomass_cell", "tch_model"))
def find_trees(
    survey: xr.Dataset, *, lazy: bool = False, chunk_size: int | None = None, **settings: Unpack[Options]
) -> gpd.GeoDataFrame | dd.DataFrame:
    """Every tree with its measured and its expected error, as a GeoDataFrame in the order of `tree_id`.

    Parameters
    ----------
    survey
        From `open_survey` or `open_points`, with a DSM.
    lazy
        Give a Dask DataFrame instead, with one partition for each chunk and without the geometry column.
    chunk_size
        As for `error_maps`.
    settings
        Any of those below. `allometry` may also be a function from arrays of height and crown diameter in metres
        to kilograms.
    """
    study = fitted(open_study(survey, Settings.from_options(**settings), chunk_size))
    if study.available < Needs.CROWNS:
        raise InputError("Trees cannot be found on a DTM alone. Open the survey with a dsm or a chm.")
    coverage, size = study.coverage, study.chunk_size(Needs.CROWNS)
    patches = study.patches(Needs.CROWNS, coverage.window, size).to_delayed().ravel()
    parts = [dask.delayed(trees.boxed_rows)(patch) for patch in patches]
    limit = dask.delayed(trees.outlier_limit)([dask.delayed(trees.excess_sums)(part) for part in parts])
    parts = [dask.delayed(trees.flag_outliers)(part, limit) for part in parts]
    if lazy:
        import dask.dataframe as dd

        frames = [dask.delayed(trees.as_frame)(part) for part in parts]
        return dd.from_delayed(frames, meta=trees.as_frame(trees.no_trees()))

    import geopandas as gpd

    frame = trees.as_frame(trees.merge_rows(dask.compute(*parts)))
    crs = proj_crs(coverage.geobox)
    return gpd.GeoDataFrame(frame, geometry=gpd.points_from_xy(frame["x"], frame["y"]), crs=crs)
