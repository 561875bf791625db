"""A calibration as calibration.json keeps it: all that is needed to apply it to this run or another."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr

from canopyslope.errors import InputError, log, redact
from canopyslope.io.storage.folder import Folder
from canopyslope.io.tables.vector_files import read_bytes
from canopyslope.methods.biomass.calibrated import Calibrated, Plots
from canopyslope.methods.biomass.regression import TERMS, AreaModel, formula
from canopyslope.methods.biomass.residuals import PATCH, PRIOR_SHARE, Residuals
from canopyslope.results.folder import RunFolder
from canopyslope.results.notebook import html_table
from canopyslope.workflows.tonnes.canopy import cell_area

FORMAT_VERSION = 2
Summary = dict[str, Any]
#: The settings that change the heights, those that change only the trees, and those that change one term.
_OF_HEIGHTS = ("correction", "lean", "stem", "dsm_method")
_OF_TREES = ("window_radius", "min_height", "detector", "crowns", "ortho", "ortho_method")
_OF_TERM = {"tree_biomass": "allometry", "slope": "slope_radius"}
#: By what ratio these may differ. Coarser cells take higher returns, and sparser pulses miss tops.
_TOLERATED = {"cell_size": (1.15, "cells of {:g} m"), "pulse_density": (1.5, "{:.3g} pulses per m²")}


class Calibration(NamedTuple):
    """The content of `calibration.json`, and the bands of `calibrated.tif`."""

    summary: Summary
    maps: xr.Dataset

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self._rows().items())

    def _repr_html_(self) -> str:
        return html_table(f"Calibration of {self.summary['target']}", self._rows())

    def _rows(self) -> dict[str, str]:
        summary = self.summary
        rows = {name: "{:,.1f} ({:,.1f} to {:,.1f})".format(*own) for name, own in figures(summary).items()}
        rows["Model"], rows["Plots"] = summary["model"]["formula"], str(summary["plots"]["count"])
        rows["Nested RMSE"] = f"{summary['nested_rmse']:,.2f} {summary['unit']}"
        return rows | ({"Warnings": " ".join(summary["warnings"])} if summary["warnings"] else {})


def total_unit(unit: str) -> str:
    """Mg of Mg/ha; empty for a count, or a unit that is not for a hectare."""
    return unit.removesuffix("/ha") if unit.endswith("/ha") and unit != "1/ha" else ""


def figures(summary: Summary) -> dict[str, list[float]]:
    """The survey's estimates with their 95 % intervals, under names that state their units."""
    survey, unit = summary["survey"], summary["unit"]
    total = f"Total on {survey['area_ha']:,.1f} ha, {total_unit(unit)}".removesuffix(", ")
    keys = {
        total: ("total", "total_ci_low", "total_ci_high"),
        "Carbon, Mg": ("carbon_mg", "carbon_ci_low", "carbon_ci_high"),
        "CO₂e, Mg": ("co2e_mg", "co2e_ci_low", "co2e_ci_high"),
        f"Mean, {unit}": ("estimate", "ci_low", "ci_high"),
    }
    return {name: [survey[key] for key in own] for name, own in keys.items() if own[0] in survey}


class Squares(NamedTuple):
    """A run's squares that have data, as its calibration_cells.npz holds them: numbers, terms, and side in cells."""

    squares: np.ndarray
    square_design: np.ndarray
    side: int

    def design_of(self, numbers: np.ndarray) -> np.ndarray:
        return self.square_design[np.searchsorted(self.squares, numbers)]

    def plots_in(self, run: RunFolder, summary: Summary) -> np.ndarray:
        """The x and y of each plot; NaN for one that is not in these squares, or whose place is unknown."""
        plots = summary["plots"]
        x, y = (np.array(plots.get(axis, [None] * plots["count"]), float) for axis in "xy")
        cols, rows = np.floor(np.array(~run.geobox.transform @ (x, y)) / self.side)
        across = -(-run.geobox.width // self.side)
        inside = (cols >= 0) & (cols < across) & np.isin(rows * across + cols, self.squares)
        return np.where(inside[:, None], np.column_stack([x, y]), np.nan)


def model_entry(model: AreaModel, calibrated: Calibrated) -> Summary:
    coefficients = dict(zip(["intercept", *model.names], model.coefficients.tolist(), strict=True))
    return {
        "formula": formula(coefficients),
        "variables": {name: TERMS[name][1] for name in model.names},
        "coefficients": coefficients,
        "covariance": calibrated.covariance,
        "terms": {name: TERMS[name][0].format(TERMS[name][1]) for name in model.names},
        "range": dict(zip(model.names, zip(model.low, model.high, strict=True), strict=True)),
        "cell_size": 100 * np.sqrt(calibrated.plot_ha),
    }


def residuals_entry(residuals: Residuals) -> Summary:
    return residuals._asdict() | {"prior": PRIOR_SHARE, "patch_ha": PATCH}


def model_of(summary: Summary) -> tuple[AreaModel, Calibrated]:
    """The inverse of the two entries. A calibration without that of the residuals takes the prior."""
    saved, plots = summary["model"], summary["plots"]
    names = [name for name in saved["coefficients"] if name != "intercept"]
    coefficients = np.array([saved["coefficients"][name] for name in ("intercept", *names)], float)
    low, high = np.array([saved["range"][name] for name in names], float).T
    if "residuals" in summary:
        residuals = Residuals(*(float(summary["residuals"][name]) for name in Residuals._fields))
    else:
        residuals = Residuals.of(np.array(plots["observed"]), np.array(plots["predicted"]), summary["rmse"])
    covariance = np.array(saved["covariance"], float).reshape(len(coefficients), len(coefficients))
    freedom, plot_ha = int(summary["estimator"]["degrees_of_freedom"]), saved["cell_size"] ** 2 / 10_000
    model = AreaModel(tuple(list(TERMS).index(name) for name in names), low, high, coefficients)
    return model, Calibrated(coefficients, covariance, freedom, residuals, plot_ha)


def plots_of(summary: Summary) -> Plots:
    plots = summary["plots"]
    return Plots(np.array(plots["design"]), np.array(plots["observed"]), np.array(plots["cluster"]))


def read_own(run: RunFolder) -> tuple[Summary, Squares] | None:
    """The run's calibration, if it has one. That of format 2 is completed from its other files."""
    if (summary := run.added(RunFolder.CALIBRATION)) is None:
        return None
    arrays = run.arrays(RunFolder.CALIBRATION_CELLS)
    if "places" in arrays:
        (x, y), design, clusters = arrays["places"].T, arrays["design"], arrays["clusters"]
        plots = {"x": x, "y": y, "crs": run.summary["grid"]["crs"], "design": design, "cluster": clusters}
        summary = summary | {"plots": summary["plots"] | plots, "fitted_on": conditions(run)}
    return summary, Squares(arrays["squares"], arrays["square_design"], int(arrays["side"]))


def read_saved(source: Any, run: RunFolder) -> Summary:
    """What was given as --model, with its plots in the CRS of the run that it is to serve."""
    is_path = isinstance(source, str | os.PathLike)
    name = redact(source) if is_path else f"The {type(source).__name__} of --model"
    content = read_bytes(source) if is_path else None
    try:
        summary = dict(json.loads(content) if content is not None else source)
        if summary.get("format") == "canopyslope bias model":
            raise InputError(
                f"{name} is a bias model, which serves `canopyslope correct`. Give a calibration.json."
            )
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(f"{name} was saved by a newer canopyslope. Upgrade to read it.")
        model, calibrated = model_of(summary)
        numbers = np.r_[
            *model[1:], calibrated.covariance.ravel(), *calibrated.residuals, summary["nested_rmse"]
        ]
        is_whole = np.isfinite(numbers).all() and calibrated.plot_ha > 0
        is_whole &= {"target", "unit", "survey"} <= set(summary) and summary["plots"]["count"] > 0
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        is_whole = False
    if not is_whole:
        raise InputError(f"{name} is damaged, or no calibration. Give the calibration.json of a run.")
    if is_path and "fitted_on" not in summary:
        with suppress(InputError):  # it was copied out of its run
            own = read_own(RunFolder.open(Folder.holding(source)[0].url))
            summary = own[0] if own and own[0]["model"] == summary["model"] else summary
    plots, crs = dict(summary["plots"]), run.summary["grid"]["crs"]
    if plots.get("crs") and crs and plots["crs"] != crs:
        plots["x"], plots["y"] = pyproj.Transformer.from_crs(plots["crs"], crs, always_xy=True).transform(
            plots["x"], plots["y"]
        )
        plots["crs"] = crs
    entries = {"model": model_entry(model, calibrated), "residuals": residuals_entry(calibrated.residuals)}
    return summary | entries | {"plots": plots}


def conditions(run: RunFolder) -> Summary:
    """All about a run that shapes the terms of a model."""
    summary = run.summary
    inputs, settings = summary["inputs"], summary["inputs"].get("options", {}) | summary["settings"]
    settings |= {
        name: bool(settings.get(name)) for name in ("crowns", "ortho")
    }  # their files differ by place
    return {
        "release": f"{summary['version']} (format {summary['format_version']})",
        "cell_size": cell_area(run) ** 0.5,
        "pulse_density": inputs.get("points", {}).get("pulse_density"),
        "settings": {name: settings.get(name) for name in (*_OF_HEIGHTS, *_OF_TREES, *_OF_TERM.values())},
    }


def warn_of_differences(summary: Summary, run: RunFolder) -> None:
    """Between the run that a model was fitted on and the one that it is applied to."""
    then, now, terms = summary.get("fitted_on"), conditions(run), list(summary["model"]["variables"])
    remedy = "Run the survey as that one was, or calibrate it with plots."
    if then is None:
        log.warning(
            "The model is from an earlier release, which corrected heights otherwise, and does not say how its run "
            "was made. Give it from within its run's folder, so that cell size and settings can be compared."
        )
        return
    if then["release"] != now["release"]:
        log.warning(
            f"The model was fitted on a run of release {then['release']}, and this one is of {now['release']}, whose "
            "heights and trees may differ. Run the first survey again, and calibrate that."
        )
    for name, (ratio, words) in _TOLERATED.items():
        if then[name] and now[name] and not 1 / ratio <= then[name] / now[name] <= ratio:
            log.warning(
                f"The model was fitted on {words.format(then[name])}, and this run has {words.format(now[name])}. "
                f"That {name.replace('_', ' ')} shifts heights and trees, which the intervals do not allow for. "
                f"{remedy}"
            )
    matter = {*_OF_HEIGHTS, *(_OF_TERM.get(term) for term in terms)}
    matter.update(_OF_TREES if any(term.startswith("tree") for term in terms) else ())
    for name, value in _changed(then["settings"], now["settings"]).items():
        differs = (
            f"The model was fitted with the setting {name} {value}, and this run has {now['settings'][name]}."
        )
        if name in matter:
            log.warning(f"{differs} {remedy}")
        else:
            log.info(f"{differs} Its terms hardly depend on that.")


def _changed(then: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """The earlier value of each setting that both runs have, and that differs."""
    return {
        name: value
        for name, value in then.items()
        if None not in (value, now.get(name)) and value != now[name]
    }
