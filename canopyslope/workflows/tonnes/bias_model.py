"""For users who have a biomass map already: error layers on its grid, and a model that corrects it."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any

import dask.array as da
import numpy as np
import odc.geo.xr  # noqa: F401 (gives arrays their `.odc`)
import pandas as pd
import xarray as xr
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError, log, redact
from canopyslope.grid import metres_per_unit
from canopyslope.io.rasters.survey import open_survey
from canopyslope.io.storage.folder import Folder
from canopyslope.io.tables.vectors import read_bytes
from canopyslope.io.writers.parquet import read_arrays
from canopyslope.methods.biomass.bias import (
    MIN_CELLS,
    BiasCurve,
    cross_validate,
    fit_curve,
    mean_height_curve,
    usable_cells,
)
from canopyslope.results.folder import RunFolder
from canopyslope.results.overview import unpacked
from canopyslope.results.run import RunLike, folder_of
from canopyslope.settings import check_choice
from canopyslope.workflows.study.lazy import error_maps
from canopyslope.workflows.zonal.regrid import geobox_of, one_band, regrid

_FORMAT, _FORMAT_VERSION = "canopyslope bias model", 2
_FINEST_CELL = 25.0  # m


@dataclass(frozen=True)
class BiasModel:
    """The relative bias of tree-based biomass from a CHM, as a function of mean slope and canopy height.

    Make one with `fit` or `load`. `scores` holds the mean error and RMSE, in Mg/ha, from spatially blocked
    cross-validation: `uncorrected`, corrected by one `constant` factor, by the `model`, and by the
    `model_without_height`.
    """

    coefficients: dict[str, float]
    scores: dict[str, Any]
    #: The run's cell sizes and slope radius, in metres.
    fitted_on: dict[str, float]
    #: "plain": that of trees and crowns found on a plain CHM. "heights": that of the heights alone, which is all
    #: that a run or a model of format 1 knows.
    bias: str = "heights"
    #: For biomass that is a power of the mean canopy height, whose bias is smaller.
    mean_height_coefficients: dict[str, float] | None = None

    @classmethod
    def fit(cls, run: RunLike) -> BiasModel:
        """Fit and score the model on the cells of a finished run's `biomass.tif`; of a small run, on finer ones."""
        run = folder_of(run)
        bias = "plain" if "agb_plain" in run.biomass else "heights"
        if bias != "plain":
            log.warning(f"{run} is of format 1, so the model holds only the bias from heights. Run it again.")
        table = _cells_of(run).rename(columns={"agb_plain" if bias == "plain" else "agb_chm": "biased"})
        cells = usable_cells(table)
        if len(cells) < MIN_CELLS:
            raise InputError(
                f"{run} has {len(cells)} biomass cells with trees, and the model needs {MIN_CELLS}. "
                "Run a larger area, or give a smaller --biomass-cell."
            )
        scores = cross_validate(cells)
        if scores["model"]["rmse"] > scores["uncorrected"]["rmse"]:
            log.warning(
                "In cross-validation the model makes biomass worse: the run has little slope error to learn."
            )
        settings = run.summary["settings"]
        fitted_on = {name: float(settings[name]) for name in ("biomass_cell", "slope_radius")}
        fitted_on["resolution"] = _cell_size(run.geobox)
        curve, tch_model = fit_curve(cells), settings["tch_model"]
        of_height = mean_height_curve(curve, table, tch_model[1] if tch_model else None)
        return cls(curve.coefficients, scores, fitted_on, bias, of_height.coefficients)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON."""
        folder, name = Folder.holding(path)
        with folder.expecting_to_write():
            folder.write_json(name, {"format": _FORMAT, "format_version": _FORMAT_VERSION, **asdict(self)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> BiasModel:
        """Read a model that `save` wrote."""
        content = read_bytes(path)
        try:
            saved = json.loads(content)
            if saved["format"] == _FORMAT and saved["format_version"] > _FORMAT_VERSION:
                raise InputError(f"{redact(path)} was saved by a newer canopyslope. Upgrade to read it.")
            model = cls(**{field.name: saved[field.name] for field in fields(cls) if field.name in saved})
            curves = model.coefficients, model.mean_height_coefficients or model.coefficients
            numbers = [number for curve in curves for number in astuple(BiasCurve(**curve))]
            if all(
                map(math.isfinite, [*numbers, model.fitted_on["slope_radius"], model.fitted_on["resolution"]])
            ):
                return model
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{redact(path)} is damaged, or no bias model. Give a file that BiasModel.save wrote."
        )

    def apply(
        self, biomass_map: Any, dtm: Any, canopy_height: Any = None, *, made_from: str = "trees"
    ) -> xr.Dataset:
        """Correct a CHM-based biomass map in Mg/ha, which is a raster's path or a DataArray.

        `dtm` is what `open_survey` takes as one, or an opened survey. `canopy_height` is a CHM or
        a map of mean canopy height on any grid; where there is none, height follows from the biomass.
        `made_from` is "trees" for a map summed from single trees, or "height" for one from mean canopy height.

        The result is in memory, on the map's grid: `agb` (corrected), `agb_bias`, `relative_bias`,
        `mean_slope`, and `extrapolated`, true where slope or height is beyond what the model was fitted on.
        """
        result = self._corrected(biomass_map, self._slope_of(dtm), canopy_height, made_from).compute()
        forest, unknown = result["forest"], result["agb"].isnull() & result["forest"]
        self._warn(int(forest.sum()), int(result["extrapolated"].sum()), int(unknown.sum()))
        return result.drop_vars("forest")

    def _slope_of(self, dtm: Any) -> xr.DataArray:
        survey = dtm if isinstance(dtm, xr.Dataset) else open_survey(dtm=dtm)
        radius, fitted = self.fitted_on["slope_radius"], self.fitted_on["resolution"]
        slope = error_maps(survey, layers="mean_slope", slope_radius=radius)["mean_slope"]
        if (size := _cell_size(geobox_of(slope))) > 2 * max(radius, fitted):
            log.warning(
                f"The DTM has {size:g} m cells and the model was fitted on {fitted:g} m. So coarse a DTM flattens "
                "slopes, and the correction will be too small."
            )
        return slope

    def _corrected(
        self, biomass_map: Any, slope: xr.DataArray, canopy_height: Any, made_from: str
    ) -> xr.Dataset:
        """The layers of `apply`, lazily, and `forest`: the cells with biomass."""
        check_choice("--made-from", made_from, ["trees", "height"])
        coefficients = self.coefficients if made_from == "trees" else self.mean_height_coefficients
        if coefficients is None:
            raise InputError(
                "This model is of format 1, and knows only maps from single trees. Fit it again."
            )
        biomass, curve = one_band(biomass_map, "The biomass map"), BiasCurve(**coefficients)
        grid = regrid(slope, biomass)
        values = da.asarray(biomass.data).rechunk(grid.data.chunks).astype(np.float32)
        height = curve.height_of(values)
        if canopy_height is not None:
            measured = regrid(canopy_height, biomass).data
            height = np.where(np.isnan(measured), height, measured)
        bias = curve.relative_bias(grid.data, height)
        corrected = np.where(values == 0, 0, values / (1 + bias)).astype(np.float32)
        layers = {
            "agb": (corrected, "Mg/ha"),
            "agb_bias": (values - corrected, "Mg/ha"),
            "relative_bias": (bias.astype(np.float32), "1"),
            "mean_slope": (grid.data, "degree"),
            "extrapolated": (curve.extrapolates(grid.data, height) & (values > 0) & np.isfinite(bias), "1"),
            "forest": (values > 0, "1"),
        }
        return xr.Dataset(
            {
                name: grid.copy(data=data).drop_attrs(deep=False).assign_attrs(units=unit)
                for name, (data, unit) in layers.items()
            }
        )

    def _warn(self, forest: int, extrapolated: int, unknown: int) -> None:
        curve = BiasCurve(**self.coefficients)
        if extrapolated:
            log.warning(
                f"{extrapolated} of {forest} cells with biomass are steeper than {curve.max_slope:.0f}°, or not "
                f"{curve.min_height:.1f} to {curve.max_height:.1f} m tall. The model has not seen the like, and gives "
                "them the bias at that limit."
            )
        if unknown:
            log.warning(f"{unknown} of {forest} cells with biomass have no DTM under them, and are missing.")


def _cells_of(run: RunFolder) -> pd.DataFrame:
    """The bands of the biomass map; or the same from the overview, where that gives more cells to a small run."""
    bands = run.biomass.assign_coords(
        y=np.arange(run.biomass.sizes["y"]), x=np.arange(run.biomass.sizes["x"])
    )
    table = bands.reset_coords(drop=True).rename(y="row", x="col").to_dataframe().reset_index()
    if (table["valid_fraction"] >= 0.5).sum() >= 2 * MIN_CELLS or not run.has_plain_trees:
        return table
    arrays, parts = read_arrays(run.files, RunFolder.OVERVIEW), []
    size = _cell_size(run.geobox) * int(arrays["stride"])
    side = max(round(min(_FINEST_CELL, run.summary["settings"]["biomass_cell"]) / size), 1)
    for window, layers in unpacked(arrays):
        corner = np.array([window.top, window.left])[:, None, None] // arrays["stride"]
        layers["row"], layers["col"] = (np.indices(layers["chm"].shape) + corner) // side
        parts.append(pd.DataFrame({name: cells.ravel() for name, cells in layers.items()}))
    table = pd.concat(parts).rename(columns={"chm": "tch", "chm_corrected": "tch_corrected"})
    squares = table.groupby(["row", "col"])
    cells = squares["tch"].count()
    masses = squares[["agb", "agb_plain"]].sum().div(cells * size**2 / 10, axis=0)
    means = squares[["mean_slope", "tch", "tch_corrected"]].mean()
    return means.join(masses).assign(valid_fraction=cells / side**2).reset_index()


def _cell_size(geobox: GeoBox) -> float:
    return abs(geobox.transform.a) * metres_per_unit(geobox)
