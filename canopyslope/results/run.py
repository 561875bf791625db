"""A finished run, as users see it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import xarray as xr

from canopyslope.results.folder import RunFolder
from canopyslope.results.notebook import html_table

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    from pyproj import CRS


def open_run(path: str | os.PathLike[str]) -> Run:
    """The results in a run's folder. Nothing large is read until it is used."""
    return Run(RunFolder.open(path))


class Run:
    """The results of a run, from `run` or `open_run`. Its `summary` is the content of summary.json."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self.summary: dict[str, Any] = folder.summary

    def __repr__(self) -> str:
        trees = f"{self._folder.tree_count:,} trees, " if self._folder.has_trees else ""
        return f"<Run in {self._folder}: {trees}layers {', '.join(self.summary['layers'])}>"

    def _repr_html_(self) -> str:
        summary, grid, crs = self.summary, self.summary["grid"], self.crs
        rows = {
            "Folder": str(self._folder),
            "Area": f"{grid['valid_hectares']:,.1f} ha in cells of {grid['cell_size']['x']:.3g} m",
            "CRS": crs.name if crs else "none",
            "Layers": ", ".join(summary["layers"]),
        }
        if self._folder.has_trees:
            biomass, bias = summary["biomass"], self._folder.bias_percent
            rows["Trees"] = f"{self._folder.tree_count:,}"
            rows["Biomass"] = f"{biomass['agb_mg']:,.1f} Mg, uncalibrated"
            if bias is not None:
                low, high = biomass.get("plain_bias_interval") or (None, None)
                interval = "" if low is None else f" ({low:+.1f} to {high:+.1f})"
                interval += "" if self._folder.has_plain_trees else ", from heights alone"
                rows["Bias of the plain CHM"] = f"{bias:+.1f} %{interval}"
        if self._folder.warnings:
            rows["Warnings"] = " ".join(self._folder.warnings)
        return html_table(summary.get("title") or "Run", rows)

    @property
    def path(self) -> str:
        """The folder, as an absolute path or a URL."""
        return self._folder.files.url

    @property
    def crs(self) -> CRS | None:
        """Of all results; None if the survey had none."""
        return self._folder.crs

    @cached_property
    def maps(self) -> xr.Dataset:
        """The layers, lazily, from the Zarr store or else from the COGs."""
        return self._folder.maps

    @cached_property
    def trees(self) -> gpd.GeoDataFrame:
        """The whole table, in memory. Its rows with the status "unresolved" are no trees. See also `read_trees`."""
        import geopandas as gpd

        self._folder.require_trees()
        with self._folder.files.open(RunFolder.TREES) as file:
            return gpd.read_parquet(file)

    @cached_property
    def biomass(self) -> xr.Dataset:
        """The bands of biomass.tif, lazily."""
        return self._folder.biomass

    def read_trees(
        self, bounds: Sequence[float] | None = None, columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The trees within (xmin, ymin, xmax, ymax), as a plain table. Little else of the file is read."""
        return self._folder.read_trees(bounds, columns)

    def export_trees(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the trees to a .gpkg or a .csv file, a part at a time."""
        self._export(path, ["trees"], overwrite)

    def export_crowns(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the outline of every crown, with its tree's columns, to a .gpkg file, a part at a time."""
        self._export(path, ["crowns"], overwrite)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the trees, and the crowns and the stands if the run has them, to one .gpkg file with QGIS styles."""
        self._export(path, self._folder.vector_layers, overwrite)

    def _export(self, path: str | os.PathLike[str], layers: list[str], overwrite: bool) -> None:
        from canopyslope.results.export import export

        export(folder_of(self), [(path, layers)], overwrite)


RunLike = Run | RunFolder | str | os.PathLike[str]


def folder_of(run: RunLike) -> RunFolder:
    if isinstance(run, Run):
        return run._folder.afresh()
    return run if isinstance(run, RunFolder) else RunFolder.open(run)
