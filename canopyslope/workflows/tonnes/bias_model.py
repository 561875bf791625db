"""For users who have a biomass map already: error layers on its grid, and a model that corrects it."""

from __future__ import annotations

import json
import math
import os
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any

import dask.array as da
import numpy as np
import odc.geo.xr  # noqa: F401 (gives arrays their `.odc`)
import pandas as pd
import xarray as xr
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError, log, redact
from canopyslope.grid import geobox_of, metres_per_unit
from canopyslope.io.rasters.maps import open_map
from canopyslope.io.rasters.survey import open_survey
from canopyslope.io.storage.output import Output
from canopyslope.io.tables.quantities import is_density, read_unit
from canopyslope.io.tables.vector_files import read_bytes
from canopyslope.methods.biomass.bias import (
    MIN_CELLS,
    BiasCurve,
    cross_validate,
    fit_curve,
    mean_height_curve,
    usable_cells,
)
from canopyslope.methods.biomass.carbon import CARBON, CARBON_FRACTION
from canopyslope.results.folder import RunFolder
from canopyslope.results.notebook import html_table
from canopyslope.results.overview import unpacked
from canopyslope.results.run import RunLike, folder_of
from canopyslope.settings import check_choice
from canopyslope.workflows.study.lazy import error_maps
from canopyslope.workflows.zonal.regrid import area_mean

_FORMAT, _FORMAT_VERSION = "canopyslope bias model", 2
_FINEST_CELL = 25.0  # m
_NO_BIOMASS = (9999, 32767, 65535, 99999)  # what maps hold for missing without saying so
#: Cells with biomass; those of them beyond the model's range, without a DTM, and without a height; and nonsense.
COUNTED = ("forest", "extrapolated", "groundless", "guessed", "impossible")
_FEW = 0.1  # of the cells; any map of other cells than the model's has some beyond its range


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

    def _repr_html_(self) -> str:
        curve, scores = BiasCurve(**self.coefficients), self.scores
        rows = {
            "ln(plain / true)": f"{curve.scale:.3g}·tan(θ)^{curve.slope_power:.2f}·(H / 20 m)^{curve.height_power:.2f}",
            "Fitted on": f"{scores['cells']:,} cells, up to {curve.max_slope:.0f}° and {curve.min_height:.1f} to "
            f"{curve.max_height:.1f} m tall",
        }
        labels = {"uncorrected": "uncorrected", "constant": "with one factor", "model": "with the model"}
        rows |= {f"RMSE {label}": f"{scores[name]['rmse']:.2f} Mg/ha" for name, label in labels.items()}
        return html_table("Model of the slope's bias in biomass", rows)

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
        output = Output(path, None, overwrite=True)
        with output.writing() as drafts:
            drafts.write_json(
                output.name, {"format": _FORMAT, "format_version": _FORMAT_VERSION, **asdict(self)}
            )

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
        """Correct a CHM-based biomass map in Mg/ha, which is any raster of one band, or a DataArray.

        `dtm` is what `open_survey` takes as one, or an opened survey. `canopy_height` is a CHM or
        a map of mean canopy height on any grid; where there is none, height follows from the biomass.
        `made_from` is "trees" for a map summed from single trees, or "height" for one from mean canopy height.

        The result is in memory, on the map's grid: `agb` (corrected), `agb_bias`, `relative_bias`,
        `mean_slope`, and `extrapolated`, true where slope or height is beyond what the model was fitted on.
        """
        biomass, heights = (
            open_map(biomass_map, "the biomass map", band_option=None),
            open_heights(canopy_height),
        )
        result = self._corrected(biomass, self._slope_of(dtm), heights, None, made_from).compute()
        self._warn({name: int(result[name].sum()) for name in COUNTED})
        return result.drop_vars([name for name in COUNTED if name != "extrapolated"])

    def _slope_of(self, dtm: Any) -> xr.DataArray:
        survey = dtm if isinstance(dtm, xr.Dataset) else open_survey(dtm=dtm)
        radius, fitted = self.fitted_on["slope_radius"], self.fitted_on["resolution"]
        slope = error_maps(survey, layers="mean_slope", slope_radius=radius)["mean_slope"]
        if (size := _cell_size(geobox_of(slope))) > 2 * max(radius, fitted):
            log.warning(
                f"The DTM has {size:g} m cells and the model was fitted on {fitted:g} m. So coarse a DTM flattens "
                "slopes, and the correction will be too small."
            )
        return open_map(slope, "--dtm")

    def _corrected(
        self,
        biomass: xr.DataArray,
        slope: xr.DataArray,
        heights: xr.DataArray | None,
        own: xr.DataArray | None,
        made_from: str,
    ) -> xr.Dataset:
        """The layers of `apply` and those that are COUNTED, lazily. `own` are the heights of the model's own run."""
        check_choice("--made-from", made_from, ["trees", "height"])
        coefficients = self.coefficients if made_from == "trees" else self.mean_height_coefficients
        if coefficients is None:
            raise InputError(
                "This model is of format 1, and knows only maps from single trees. Fit it again."
            )
        curve, grid = BiasCurve(**coefficients), geobox_of(biomass)
        degrees = area_mean(slope, grid)
        values = da.asarray(biomass.data).rechunk(degrees.chunks)
        impossible = (values < 0) | da.isin(values, _NO_BIOMASS)
        unit, factor = map_unit(biomass)
        values = np.where(impossible, np.float32(np.nan), values * np.float32(factor))
        measured = of_run = da.full_like(degrees, np.nan)
        if own is not None:
            with suppress(InputError):  # the map lies elsewhere
                measured = of_run = area_mean(own, grid)
        if heights is not None:
            given = area_mean(heights, grid)
            measured = np.where(np.isnan(given), of_run, given)
        guess = curve.height_of(values / CARBON_FRACTION if unit == CARBON else values)
        height = np.where(np.isnan(measured), guess, measured)
        bias, forest = curve.relative_bias(degrees, height).astype(np.float32), values > 0
        corrected = np.where(values == 0, values, values / (1 + bias))
        layers = {
            "agb": (corrected, unit),
            "agb_bias": (values - corrected, unit),
            "relative_bias": (bias, "1"),
            "mean_slope": (degrees, "degree"),
            "extrapolated": (
                curve.extrapolates(degrees, height) & forest & np.isfinite(bias) & (height != of_run),
                "1",
            ),
            "forest": (forest, "1"),
            "groundless": (forest & np.isnan(degrees), "1"),
            "guessed": (forest & np.isnan(measured) & np.isfinite(bias), "1"),
            "impossible": (impossible, "1"),
        }
        return xr.Dataset(
            {
                name: biomass.copy(data=data).drop_encoding().drop_attrs(deep=False).assign_attrs(units=unit)
                for name, (data, unit) in layers.items()
            }
        )

    def _warn(self, counts: dict[str, int]) -> None:
        curve, cells = BiasCurve(**self.coefficients), f"of {counts['forest']} cells with biomass"
        if count := counts["impossible"]:
            log.warning(
                f"{count} cells of the map are negative, or a code such as 65535, and are taken as missing."
            )
        if count := counts["groundless"]:
            log.warning(f"{count} {cells} have no DTM under them, and are missing.")
        if count := counts["guessed"]:
            log.info(
                f"The canopy height of {count} {cells} is guessed from that biomass, which holds only for a map in "
                "Mg/ha on the scale of the run's own. Give --canopy-height if you have one."
            )
        if count := counts["extrapolated"]:
            (log.warning if count > _FEW * counts["forest"] else log.info)(
                f"{count} {cells} are steeper than {curve.max_slope:.0f}°, or not {curve.min_height:.1f} to "
                f"{curve.max_height:.1f} m tall. The model has not seen the like, "
                "and gives them the bias at that limit. A --canopy-height must be in metres above the ground."
            )


def open_heights(source: Any) -> xr.DataArray | None:
    return None if source is None else open_map(source, "--canopy-height", band_option=None, heights=True)


def map_unit(biomass: xr.DataArray) -> tuple[str, float]:
    """The unit of the corrected map, and the factor from the one that the map declares."""
    declared = str(biomass.attrs.get("units", ""))
    unit = read_unit("biomass", declared if is_density(declared) else None)
    return unit.name, unit.factor


def _cells_of(run: RunFolder) -> pd.DataFrame:
    """The bands of the biomass map; or the same from the overview, where that gives more cells to a small run."""
    bands = run.biomass.assign_coords(
        y=np.arange(run.biomass.sizes["y"]), x=np.arange(run.biomass.sizes["x"])
    )
    table = bands.reset_coords(drop=True).rename(y="row", x="col").to_dataframe().reset_index()
    if (table["valid_fraction"] >= 0.5).sum() >= 2 * MIN_CELLS or not run.has_plain_trees:
        return table
    arrays, parts = run.arrays(RunFolder.OVERVIEW), []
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
