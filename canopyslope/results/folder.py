"""A run's folder: the names of its files, its grid, and what each of its formats holds."""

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
from canopyslope.io.writers.parquet import read_arrays, read_points
from canopyslope.io.writers.zarr_store import open_maps

if TYPE_CHECKING:
    import pandas as pd
    from pyproj import CRS


class RunFolder:
    """A finished run. A change to any of its files needs a new FORMAT_VERSION, and a reader of the old."""

    FORMAT_VERSION = 2

    SUMMARY = "summary.json"
    REPORT = "report.html"
    MAPS = "maps.zarr"
    GRID = "grid"  # from points; it has a record of its own, and so outlives the run
    TREES = "trees.parquet"
    BIOMASS = "biomass.tif"
    OVERVIEW = "extras/overview.npz"
    CLOSE_UP = "extras/close_up.npz"
    TREE_SAMPLE = "extras/tree_sample.parquet"
    DUPLICATE_TOPS = "extras/duplicate_tops.parquet"
    PLAIN_TREES = "extras/plain_trees.parquet"
    OF_TREES = (TREES, BIOMASS, CLOSE_UP, TREE_SAMPLE, DUPLICATE_TOPS, PLAIN_TREES)
    # What later commands add.
    VALIDATION, PLOTS = "validation.json", "plots.json"
    CALIBRATION, CALIBRATED = "calibration.json", "calibrated.tif"
    CALIBRATION_CELLS = "extras/calibration_cells.npz"
    STANDS_CSV, STANDS_GPKG, STANDS_VIEW = "stands.csv", "stands.gpkg", "extras/stands.json"

    @staticmethod
    def cog(layer: str) -> str:
        return f"cog/{layer}.tif"

    def __init__(self, files: Folder, summary: dict[str, Any]) -> None:
        self.files, self.summary = files, summary

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> RunFolder:
        files = Folder(path)
        if not files.exists(cls.SUMMARY):
            if files.exists(RUN_RECORD):
                raise InputError(
                    f"The run in {files} is unfinished. Give the same command again, and it resumes."
                )
            raise InputError(
                f"{files} holds no run: it has no {cls.SUMMARY}. Give the output folder of a run."
            )
        try:
            summary = files.read_json(cls.SUMMARY)
            newer = summary["format_version"] > cls.FORMAT_VERSION
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{files / cls.SUMMARY} is not the summary of a run. Give the output folder of a run."
            ) from error
        if newer:
            raise InputError(
                f"The run in {files} has format {summary['format_version']}, and this canopyslope knows formats up "
                f"to {cls.FORMAT_VERSION}. Upgrade canopyslope."
            )
        return cls(files, summary)

    def __str__(self) -> str:
        return str(self.files)

    @cached_property
    def geobox(self) -> GeoBox:
        grid = self.summary["grid"]
        return GeoBox(tuple(grid["shape"]), Affine(*grid["transform"]), grid["crs"])

    @property
    def crs(self) -> CRS | None:
        return proj_crs(self.geobox)

    @property
    def has_trees(self) -> bool:
        return "trees" in self.summary["counts"]

    @property
    def has_plain_trees(self) -> bool:
        """Format 1 has no trees of the plain CHM, and so knows only the bias from heights."""
        return self.has_trees and self.summary["format_version"] >= 2

    def require_trees(self) -> None:
        if not self.has_trees:
            raise InputError(f"The run in {self} has no trees. Run it with a DSM and without --no-trees.")

    @cached_property
    def maps(self) -> xr.Dataset:
        if "zarr" in self.summary["settings"]["format"]:
            return open_maps(self.files / self.MAPS)
        cogs = [self.bands(self.cog(name)) for name in self.summary["layers"]]
        return xr.merge(cogs, compat="override", combine_attrs="drop_conflicts")

    @cached_property
    def biomass(self) -> xr.Dataset:
        self.require_trees()
        return self.bands(self.BIOMASS)

    def bands(self, name: str) -> xr.Dataset:
        """One of the folder's COGs, lazily."""
        from canopyslope.results.bands import open_bands

        return open_bands(self.files, name)

    def read_trees(
        self, bounds: Sequence[float] | None = None, columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        self.require_trees()
        return read_points(self.files, self.TREES, bounds, columns)

    def read_chm_tops(self, bounds: Sequence[float] | None = None) -> pd.DataFrame:
        """x, y, height and mean_slope of all tops of the plain CHM, those without a row of their own too."""
        import pandas as pd

        box = np.array([-np.inf, -np.inf, np.inf, np.inf] if bounds is None else bounds, float)
        # Rows are found by their apex, which may stand outside the box that holds their top.
        reach = self.summary["grid"]["crown_reach"] / metres_per_unit(self.geobox)
        names = {"x_chm": "x", "y_chm": "y", "height_chm": "height", "mean_slope": "mean_slope"}
        tops = self.read_trees(list(box + reach * np.array([-1, -1, 1, 1])), list(names)).rename(
            columns=names
        )
        tops = tops[tops["x"].between(*box[::2]) & tops["y"].between(*box[1::2])]
        duplicates = read_points(self.files, self.DUPLICATE_TOPS, bounds, list(names.values()))
        return pd.concat([tops, duplicates], ignore_index=True)

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return read_arrays(self.files, self._present(name))

    def tree_sample(self, columns: list[str]) -> pd.DataFrame:
        return read_points(self.files, self._present(self.TREE_SAMPLE), columns=columns)

    def added(self, name: str) -> dict[str, Any] | None:
        """The JSON that a later command, such as `validate`, wrote; None if it was not called."""
        try:
            return self.files.read_json(name) if self.files.exists(name) else None
        except ValueError as error:
            raise InputError(f"{self.files / name} is damaged. Remove it, or write it again.") from error

    def _present(self, name: str) -> str:
        if not self.files.exists(name):
            raise InputError(
                f"{self.files / name} is missing, and the report is drawn from it. "
                "Copy the run's whole folder, or run it again with --overwrite."
            )
        return name
