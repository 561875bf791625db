"""A finished run, opened again."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope.engine.ledger import RUN_RECORD
from canopyslope.errors import InputError
from canopyslope.grid import metres_per_unit, proj_crs
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.parquet import read_points
from canopyslope.io.writers.zarr_store import open_maps
from canopyslope.results import layout

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    from pyproj import CRS


def open_run(path: str | os.PathLike[str]) -> Run:
    """The results in a run's folder. Nothing large is read until it is used."""
    folder = Folder(path)
    if not folder.exists(layout.SUMMARY):
        if folder.exists(RUN_RECORD):
            raise InputError(
                f"The run in {folder} is unfinished. Give the same command again, and it resumes."
            )
        raise InputError(
            f"{folder} holds no run: it has no {layout.SUMMARY}. Give the output folder of a run."
        )
    try:
        summary = folder.read_json(layout.SUMMARY)
        newer = summary["format_version"] > layout.FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / layout.SUMMARY} is not the summary of a run. Give the output folder of a run."
        ) from error
    if newer:
        raise InputError(
            f"The run in {folder} has format {summary['format_version']}, and this canopyslope knows formats up "
            f"to {layout.FORMAT_VERSION}. Upgrade canopyslope."
        )
    return Run(folder, summary)


def as_run(run: Run | str | os.PathLike[str]) -> Run:
    return run if isinstance(run, Run) else open_run(run)


class Run:
    """The results of a run, from `run` or `open_run`. Its `summary` is the content of summary.json."""

    def __init__(self, folder: Folder, summary: dict[str, Any]) -> None:
        self._folder = folder
        self.summary = summary

    def __repr__(self) -> str:
        trees = f"{self.summary['counts']['trees']:,} trees, " if self._has_trees else ""
        return f"<Run in {self._folder}: {trees}layers {', '.join(self.summary['layers'])}>"

    @property
    def path(self) -> str:
        """The folder, as an absolute path or a URL."""
        return self._folder.url

    @property
    def crs(self) -> CRS | None:
        """Of all results; None if the survey had none."""
        return proj_crs(self._geobox)

    @cached_property
    def maps(self) -> xr.Dataset:
        """The layers, lazily, from the Zarr store or else from the COGs."""
        if "zarr" in self.summary["settings"]["format"]:
            return open_maps(self._folder / layout.MAPS)
        layers = self.summary["layers"]
        cogs = [self._open_cog(layout.cog(name)) for name in layers]
        return xr.merge(cogs, compat="override", combine_attrs="drop_conflicts")

    @cached_property
    def trees(self) -> gpd.GeoDataFrame:
        """All trees, in memory. For a part of a large survey, see `read_trees`."""
        import geopandas as gpd

        with self._folder.open(self._of_trees(layout.TREES)) as file:
            return gpd.read_parquet(file)

    @cached_property
    def biomass(self) -> xr.Dataset:
        """The bands of biomass.tif, lazily."""
        return self._open_cog(self._of_trees(layout.BIOMASS))

    def read_trees(
        self, bounds: Sequence[float] | None = None, columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The trees within (xmin, ymin, xmax, ymax), as a plain table. Little else of the file is read."""
        return read_points(self._folder, self._of_trees(layout.TREES), bounds, columns)

    def export_trees(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the trees to a .gpkg or a .csv file, a part at a time."""
        self._export(path, ["trees"], overwrite)

    def export_crowns(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the outline of every crown, with its tree's columns, to a .gpkg file, a part at a time."""
        self._export(path, ["crowns"], overwrite)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the trees, and the crowns and the stands if the run has them, to one .gpkg file with QGIS styles."""
        has = {
            "trees": True,
            "crowns": "crown_id" in self.summary["layers"],
            "stands": self._folder.exists(layout.STANDS_GPKG),
        }
        self._export(path, [layer for layer in has if has[layer]], overwrite)

    # The rest is for this package alone.

    @property
    def _has_trees(self) -> bool:
        return "trees" in self.summary["counts"]

    @cached_property
    def _geobox(self) -> GeoBox:
        grid = self.summary["grid"]
        return GeoBox(tuple(grid["shape"]), Affine(*grid["transform"]), grid["crs"])

    def _read_chm_tops(self, bounds: Sequence[float] | None = None) -> pd.DataFrame:
        """x, y, height and mean_slope of all tops of the plain CHM, those without a row of their own too."""
        import pandas as pd

        box = np.array([-np.inf, -np.inf, np.inf, np.inf] if bounds is None else bounds, float)
        # Rows are found by their apex, which may stand outside the box that holds their top.
        reach = self.summary["grid"]["crown_reach"] / metres_per_unit(self._geobox)
        names = {"x_chm": "x", "y_chm": "y", "height_chm": "height", "mean_slope": "mean_slope"}
        tops = self.read_trees(list(box + reach * np.array([-1, -1, 1, 1])), list(names)).rename(
            columns=names
        )
        tops = tops[tops["x"].between(*box[::2]) & tops["y"].between(*box[1::2])]
        duplicates = read_points(self._folder, layout.DUPLICATE_TOPS, bounds, list(names.values()))
        return pd.concat([tops, duplicates], ignore_index=True)

    def _export(self, path: str | os.PathLike[str], layers: list[str], overwrite: bool) -> None:
        from canopyslope.results.export import export

        export(self, path, layers, overwrite)

    def _of_trees(self, name: str) -> str:
        if not self._has_trees:
            raise InputError(
                f"The run in {self._folder} has no trees. Run it with a DSM and without --no-trees."
            )
        return name

    def _open_cog(self, name: str) -> xr.Dataset:
        from canopyslope.results.bands import open_bands

        return open_bands(self._folder, name)
