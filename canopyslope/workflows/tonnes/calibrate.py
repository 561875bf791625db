"""A run's heights and trees, fitted to the user's own plots, with the uncertainty of the result."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope import __version__
from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.storage.folder import Folder, plain_json
from canopyslope.io.writers.cog import store_to_cog
from canopyslope.io.writers.parquet import write_arrays
from canopyslope.io.writers.zarr_store import MapStore
from canopyslope.methods.biomass.calibrated import PLOTS_FOR_A_STAND, Calibrated, Plots
from canopyslope.methods.biomass.carbon import CARBON_FRACTION, carbon_of
from canopyslope.methods.biomass.estimators import external_variance, rmse, rmse_difference
from canopyslope.methods.biomass.regression import TERMS, AreaModel, held_out
from canopyslope.report.page import refresh_report
from canopyslope.results.folder import RunFolder, digest
from canopyslope.results.run import RunLike, folder_of
from canopyslope.results.styles import style_raster
from canopyslope.settings import check_choice
from canopyslope.workflows.tonnes import calibration as saved
from canopyslope.workflows.tonnes.audit import input_record, kept_warnings
from canopyslope.workflows.tonnes.calibration import Calibration, Squares, Summary
from canopyslope.workflows.tonnes.canopy import canopy_of, cell_area
from canopyslope.workflows.tonnes.sample import Options, Sample, read_sample
from canopyslope.workflows.zonal.tables import Zonal, open_zonal, require_layers

ESTIMATORS = {
    "model": "The estimator is model-based: it assumes that the plots are typical of the survey, though they need not "
    "be a random sample. A stand's interval allows for an error that is common to the whole stand.",
    "assisted": "The estimator is model-assisted (Mandallaz 2013): it assumes that the plots are a probability sample "
    f"with equal weights. The survey's interval, and those of stands with {PLOTS_FOR_A_STAND} plots or clusters, then "
    "hold even if the model is wrong. Stands with fewer rely on the model.",
}
_CHUNK = 512  # squares


def calibrate(
    run: RunLike,
    plots: Any = None,
    field: Any = None,
    *,
    model: Any = None,
    target: str | None = None,
    unit: str | None = None,
    estimator: str = "model",
    equation: Any = None,
    wood_density: float | None = None,
    stems: Any = None,
    census: int | str | None = None,
    radius: float | None = None,
    side: float | None = None,
    plots_columns: Any = None,
    plots_crs: Any = None,
    field_columns: Any = None,
    field_crs: Any = None,
    field_units: Any = None,
    quiet: bool = False,
) -> Calibration:
    """Fit a run's corrected heights and trees to plots, and write the model and its map into the run's folder.

    The `target` is a column of the plots. It is converted from the `unit` that is given or that its name states, such
    as kg/ha. Without one, biomass is summed from the `field` trees: by Chave et al. (2014) with `wood_density` in
    g/cm³ (0.6), or by an `equation`, which is (a, b, c) of a·D^b·H^c or a function from centimetres and metres to
    kilograms. `field_units` are as in {"dbh": "mm"}. `stems` is "live" (the default), "all", or the values of their
    status that count. Of several censuses, that nearest to `census` is used, or else the last. `estimator` is "model",
    or "assisted" for plots that are a probability sample. The other arguments are as for `plots`.

    In place of all these, `model` is another run's calibration, or the path of its calibration.json.
    """
    given = locals()
    options, run = Options(*(given[name] for name in Options._fields)), folder_of(run)
    check_choice("--estimator", estimator, list(ESTIMATORS))
    require_layers(run, ["chm_corrected"] if plots is None else ["chm", "chm_corrected"])
    if (plots is None) == (model is None):
        raise InputError(
            "Give either --plots to fit a model to, or --model, the calibration.json of another run."
        )
    with kept_warnings() as warnings, open_zonal(run, quiet=quiet) as zonal:
        if model is None:
            summary = _fitted(zonal, read_sample(zonal, plots, field, options), estimator)
        elif needless := [name for name in ("field", *Options._fields) if given[name] is not None] + [
            "estimator"
        ] * (estimator != "model"):
            raise InputError(
                f"--{needless[0].replace('_', '-')} is for fitting, and a --model is fitted. Leave it out."
            )
        else:
            summary = _borrowed(run, model.summary if isinstance(model, Calibration) else model)
        squares, beyond = _apply(zonal, summary)
    summary = plain_json(summary | {"warnings": [*summary.get("warnings", []), *warnings]})

    with run.writing([plots, field, model]) as drafts:
        _write_map(drafts, run, summary, squares, beyond)
        write_arrays(drafts, run.CALIBRATION_CELLS, squares._asdict())
        drafts.write_json(run.CALIBRATION, summary)
        if (view := run.added(run.STANDS_VIEW)) and view.get("calibration") != digest(summary):
            log.info(
                "The stands were made before this calibration. Make them again with `canopyslope stands`."
            )
        refresh_report(run)
    return Calibration(summary, run.bands(run.CALIBRATED))


def _fitted(zonal: Zonal, sample: Sample, estimator: str) -> Summary:
    """The summary of a new model, but for the survey's figures."""
    run, rows, clusters = zonal.run, sample.plots.rows, sample.clusters
    y, places = rows["target"].to_numpy(float), rows.centroid.get_coordinates().to_numpy()
    side = max(round(np.sqrt(10_000 * rows["plot_ha"].median() / cell_area(run))), 1)
    model, nested = AreaModel.select(sample.terms, y), held_out(sample.terms, y, clusters)
    plots, plot_ha = Plots(model.design(sample.terms), y, clusters), side**2 * cell_area(run) / 10_000
    calibrated = Calibrated.fit(plots, nested, places * metres_per_unit(run.geobox), plot_ha)
    if (error := rmse(nested - y)) > y.std(ddof=1):
        log.warning(
            f"The model predicts new plots no better than their mean does. Check the positions and the values in "
            f"{sample.plots.name}."
        )
    counts = {"count": len(y), "clusters": clusters.max() + 1, "left_out": sample.left_out}
    each = {"plot": rows["plot"].tolist(), "cluster": clusters, "observed": y, "predicted": nested}
    each |= {"x": places[:, 0], "y": places[:, 1], "design": plots.design}
    return {
        "format_version": saved.FORMAT_VERSION,
        "canopyslope": __version__,
        "target": sample.record["options"]["target"] or "biomass",
        "unit": sample.unit,
        "survey": {},
        "nested_rmse": error,
        "nested_rmse_uncorrected": rmse(held_out(sample.plain_terms, y, clusters) - y),
        "nested_r2": 1 - error**2 / y.var(),
        "rmse": rmse(model.predict(sample.terms) - y),
        "model": saved.model_entry(model, calibrated),
        "residuals": saved.residuals_entry(calibrated.residuals),
        "correction": _like_with_like(zonal, sample, model, side),
        "estimator": {"name": estimator, "degrees_of_freedom": calibrated.freedom},
        "inputs": sample.record["inputs"],
        "options": {"estimator": estimator} | sample.record["options"],
        "fitted_on": saved.conditions(run),
        "plots": {"source": sample.plots.name, "crs": run.summary["grid"]["crs"]} | counts | each,
    }


def _like_with_like(zonal: Zonal, sample: Sample, model: AreaModel, side: int) -> Summary:
    """What the correction changes when the model's own terms are taken from plain heights instead."""
    y, clusters = sample.plots.rows["target"].to_numpy(float), sample.clusters
    after, before = (
        held_out(terms, y, clusters, model.chosen) - y for terms in (sample.terms, sample.plain_terms)
    )
    difference, low, high = rmse_difference(before, after, clusters)
    squares = canopy_of(zonal, None, side, plain=True, slope="slope" in model.names)
    plain = AreaModel.fit(sample.plain_terms, y, model.chosen).predict(squares[list(TERMS)].to_numpy())
    outcome = (
        "is within chance"
        if low <= 0 <= high
        else f"favours the {'corrected' if low > 0 else 'plain'} heights"
    )
    verdict = (
        f"With these same terms, the RMSE is {rmse(after):,.2f} {sample.unit} from corrected heights and "
        f"{rmse(before):,.2f} from plain ones. The difference of {difference:+z,.2f} (95 %: {low:+z,.2f} to "
        f"{high:+z,.2f}) {outcome}."
    )
    return {
        "rmse": rmse(after),
        "rmse_uncorrected": rmse(before),
        "difference": difference,
        "ci_low": low,
        "ci_high": high,
        "total_uncorrected": plain @ squares["hectares"].to_numpy(),
        "verdict": verdict
        if high > low
        else "These same terms fit alike from corrected and from plain heights.",
    }


def _borrowed(run: RunFolder, source: Any) -> Summary:
    """The summary of another run's model. What that was fitted from moves into the record of this input."""
    if isinstance(source, str | os.PathLike) and os.path.isdir(source):
        source = os.path.join(source, run.CALIBRATION)
    summary = saved.read_saved(source, run)
    saved.warn_of_differences(summary, run)
    require_layers(run, ["mean_slope"] if "slope" in summary["model"]["variables"] else [])
    origin = {key: summary[key] for key in ("canopyslope", "inputs", "options", "warnings") if key in summary}
    if "correction" in summary:
        summary["correction"] = {
            key: value for key, value in summary["correction"].items() if key != "total_uncorrected"
        }
    own = {"inputs": {"model": input_record(source) | origin}, "options": {}, "warnings": []}
    if origin.get("warnings"):
        log.info(f"The model was made with warnings: {' '.join(origin['warnings'])}")
    return summary | own | {"format_version": saved.FORMAT_VERSION, "canopyslope": __version__}


def _apply(zonal: Zonal, summary: Summary) -> tuple[Squares, np.ndarray]:
    """Puts the survey's figures into the summary. Gives its squares, and which of them are unlike any plot."""
    run, (model, calibrated), plots = zonal.run, saved.model_of(summary), summary["plots"]
    side = max(round(summary["model"]["cell_size"] / np.sqrt(cell_area(run))), 1)
    canopy = canopy_of(zonal, None, side, slope="slope" in model.names)
    terms, hectares = canopy[list(TERMS)].to_numpy(), canopy["hectares"].to_numpy()
    squares, beyond = Squares(canopy.index.to_numpy(), model.design(terms), side), model.extrapolates(terms)
    is_own = "model" not in summary["inputs"]
    plots["in_survey"] = plots["count"] if is_own else np.isfinite(squares.plots_in(run, summary)[:, 0]).sum()
    sampled = np.array([plots["in_survey"] / plots["count"]])

    whole = calibrated.means(np.zeros(len(terms), int), squares.square_design, hectares, sampled)
    survey = {key: float(value[0]) for key, value in whole.interval(calibrated.freedom).items()}
    survey |= {
        "total" if key == "estimate" else f"total_{key}": hectares.sum() * survey[key] for key in survey
    }
    survey |= carbon_of(survey, summary["unit"])
    survey |= {"area_ha": hectares.sum(), "extrapolated_share": np.average(beyond, weights=hectares)}
    if (share := survey["extrapolated_share"]) > 0.4:
        log.warning(
            f"{share:.0%} of the survey is unlike any plot, which the interval does not allow for. Add plots there."
        )

    # Plots are a probability sample only of the ground that they were drawn from.
    is_same = is_own or (
        sampled == 1 and np.isclose(survey["area_ha"], summary["survey"].get("area_ha", 0), 0.01)
    )
    name = summary["estimator"]["name"] if is_same else "model"
    if name == "assisted":
        design, observed, clusters = saved.plots_of(summary)
        survey["external_variance"] = external_variance(
            observed - np.exp(design @ model.coefficients), clusters
        )
    estimator = summary["estimator"] | {"name": name, "assumes": ESTIMATORS[name]}
    summary |= {"survey": survey, "estimator": estimator, "carbon_fraction": CARBON_FRACTION}
    return squares, beyond


def _write_map(
    drafts: Folder, run: RunFolder, summary: Summary, squares: Squares, beyond: np.ndarray
) -> None:
    """Only the chunks that have squares are ever made."""
    calibrated, unit, (numbers, design, side) = saved.model_of(summary)[1], summary["unit"], squares
    each = calibrated.means(
        np.arange(len(design)), design, np.full(len(design), calibrated.plot_ha), np.zeros(len(design))
    )
    bands = {
        "estimate": (each.value, {"units": unit, "long_name": f"Calibrated {summary['target']}"}),
        "standard_error": (np.sqrt(each.variance), {"units": unit, "long_name": "Of one cell's estimate"}),
        "extrapolated": (beyond, {"units": "1", "long_name": "1 where a term lies outside the plots' range"}),
    }
    shape = -(-run.geobox.height // side), -(-run.geobox.width // side)
    geobox = GeoBox(shape, run.geobox.transform @ Affine.scale(side), run.geobox.crs)
    rows, cols = np.divmod(numbers, shape[1])
    chunks = pd.DataFrame({"row": rows // _CHUNK, "col": cols // _CHUNK}).groupby(["row", "col"]).indices
    with drafts.scratch("chunks") as scratch:
        layers = {name: ("f4", attrs) for name, (_, attrs) in bands.items()}
        store = MapStore.create(scratch / "bands.zarr", geobox, layers, _CHUNK)
        for chunk, own in chunks.items():
            window = store.chunk_window(*chunk)
            for name, (values, _) in bands.items():
                cells = np.full(window.shape, np.nan, np.float32)
                cells[rows[own] - window.top, cols[own] - window.left] = values[own]
                store.write(name, window, cells)
        store_to_cog(store, list(bands), drafts, run.CALIBRATED)
    style_raster(drafts, run.CALIBRATED, "agb", unit, float(each.value.max()), mean=each.value.mean())
