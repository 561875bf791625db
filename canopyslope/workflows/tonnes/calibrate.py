"""A run's heights and trees, fitted to the user's own plots, with the uncertainty of the result."""

from __future__ import annotations

import re
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope import __version__
from canopyslope.engine.ledger import add_products
from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.storage.folder import plain_json
from canopyslope.io.tables.field import FieldTable
from canopyslope.io.tables.inventory import read_field, read_plots
from canopyslope.io.writers.cog import store_to_cog
from canopyslope.io.writers.parquet import write_arrays
from canopyslope.io.writers.zarr_store import MapStore
from canopyslope.methods.biomass.calibrated import Calibrated
from canopyslope.methods.biomass.estimators import external_variance
from canopyslope.methods.biomass.regression import TERMS, AreaModel, nested_predictions, terms_of
from canopyslope.report.page import refresh_report
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import RunLike, folder_of
from canopyslope.results.styles import style_raster
from canopyslope.settings import check_choice
from canopyslope.workflows.field import sites
from canopyslope.workflows.tonnes.field_biomass import plot_biomass
from canopyslope.workflows.zonal import sums as zonal

FEWEST_PLOTS, FEWEST_CLUSTERS = 8, 4
_LEAST_COVER = 0.7
_UNITS = {
    r"agb|biom": "Mg/ha",
    r"basal|^ba?$|^g(_|$)": "m²/ha",
    r"vol": "m³/ha",
    r"carbon": "Mg C/ha",
    r"stems|dens": "1/ha",
}
ESTIMATORS = {
    "model": "The estimator is model-based: it assumes that the model holds everywhere, and that residuals are "
    "independent from place to place. The plots need not be a random sample.",
    "assisted": "The estimator is model-assisted (Mandallaz 2013): it assumes that the plots are a probability sample "
    "of the survey with equal weights, and then holds even if the model is wrong.",
}


class Calibration(NamedTuple):
    """The content of `calibration.json`, and the bands of `calibrated.tif`."""

    summary: dict[str, Any]
    maps: xr.Dataset


class Sample(NamedTuple):
    """The usable plots, with their terms from corrected and from plain heights."""

    source: str
    rows: pd.DataFrame
    terms: np.ndarray
    plain_terms: np.ndarray
    clusters: np.ndarray
    left_out: int
    warnings: list[str]


def calibrate(
    run: RunLike,
    plots: Any,
    field: Any = None,
    *,
    target: str | None = None,
    unit: str | None = None,
    estimator: str = "model",
    equation: Any = None,
    wood_density: float | None = None,
    radius: float | None = None,
    side: float | None = None,
    plots_columns: Any = None,
    plots_crs: Any = None,
    field_columns: Any = None,
    field_crs: Any = None,
) -> Calibration:
    """Fit a run's corrected heights and trees to plots, and write the model and its map into the run's folder.

    The `target` is a column of the plots, for each hectare and in `unit`. Without one, biomass is summed from the
    `field` trees: by Chave et al. (2014) with `wood_density`, or by an `equation`, which is (a, b, c) of a·D^b·H^c
    or a function from centimetres and metres to kilograms. `estimator` is "model", or "assisted" for plots that
    are a probability sample. The other arguments are as for `plots`.
    """
    run = folder_of(run)
    check_choice("--estimator", estimator, list(ESTIMATORS))
    zonal.require_layers(run, ["chm", "chm_corrected"])
    if (target is None) == (field is None):
        raise InputError(
            "Give either --target, a column of the plots, or --field, trees to sum their biomass from."
        )
    if field is None and any(
        option is not None for option in (equation, wood_density, field_columns, field_crs)
    ):
        raise InputError(
            "--equation, --wood-density and the options of --field are for field trees. Leave them out."
        )
    given = read_plots(run.geobox, plots, radius, side, plots_columns, plots_crs, target)
    given.rows["m2"] = given.rows.area * metres_per_unit(run.geobox) ** 2
    if field is not None:
        trees = read_field(run.geobox, field, [["dbh"]], field_columns, field_crs)
        given.rows["target"] = plot_biomass(given, trees, equation, wood_density) / (
            given.rows["m2"] / 10_000
        )
    name = target or "biomass"
    unit = unit or next(
        (usual for words, usual in _UNITS.items() if re.search(words, name.lower())), "per ha"
    )
    sample = _sample(run, given, name, from_field=field is not None)
    side = max(round(np.sqrt(sample.rows["m2"].median() / _cell_area(run))), 1)
    squares, cells = _square_terms(run, side)

    y, terms = sample.rows["target"].to_numpy(float), squares.to_numpy()
    model, nested = AreaModel.select(sample.terms, y), nested_predictions(sample.terms, y, sample.clusters)
    at_plots = (
        model.design(sample.terms),
        y,
        nested,
        sample.clusters,
        sample.rows.centroid.get_coordinates().to_numpy(),
    )
    calibrated = Calibrated(*at_plots, squares.index.to_numpy(), model.design(terms), np.array(side))
    beyond = model.extrapolates(terms)

    summary = {"format_version": 1, "canopyslope": __version__, "target": name, "unit": unit}
    summary |= _summary(run, sample, model, calibrated, estimator, _survey(run, calibrated, cells, beyond))
    _save(run, summary := plain_json(summary), calibrated, beyond)
    return Calibration(summary, run.bands(RunFolder.CALIBRATED))


def _survey(
    run: RunFolder, calibrated: Calibrated, cells: np.ndarray, beyond: np.ndarray
) -> dict[str, float]:
    """The mean and the total of the whole survey, with their intervals."""
    whole = calibrated.by_model(np.zeros(len(cells), int), calibrated.squares, cells, 1)
    mean = {key: float(value[0]) for key, value in whole.interval(calibrated.freedom).items()}
    hectares = cells.sum() * _cell_area(run) / 10_000
    total = {
        "total" if key == "estimate" else f"total_{key}": hectares * value for key, value in mean.items()
    }
    return mean | total | {"area_ha": hectares, "extrapolated_share": np.average(beyond, weights=cells)}


def _summary(
    run: RunFolder,
    sample: Sample,
    model: AreaModel,
    calibrated: Calibrated,
    estimator: str,
    survey: dict[str, float],
) -> dict[str, Any]:
    y, rmse, warnings = calibrated.observed, calibrated.nested_rmse, list(sample.warnings)
    if (share := survey["extrapolated_share"]) > 0.4:
        warnings.append(
            f"{share:.0%} of the survey is unlike any plot, which the interval does not allow for. Add plots there."
        )
    if rmse > y.std(ddof=1):
        warnings.append(
            f"The model predicts new plots no better than their mean does. Check the positions in {sample.source}."
        )
    for warning in warnings:
        log.warning(warning)
    if estimator == "assisted":
        survey["external_variance"] = external_variance(y - calibrated.fitted, sample.clusters)
    uncorrected = nested_predictions(sample.plain_terms, y, sample.clusters)
    plots = {
        "source": sample.source,
        "count": len(y),
        "clusters": sample.clusters.max() + 1,
        "left_out": sample.left_out,
    }
    return {
        "nested_rmse": rmse,
        "nested_rmse_uncorrected": np.sqrt(np.mean((uncorrected - y) ** 2)),
        "nested_r2": 1 - rmse**2 / y.var(),
        "rmse": np.sqrt(np.mean((calibrated.fitted - y) ** 2)),
        "model": {
            "formula": model.formula,
            "coefficients": dict(zip(["intercept", *model.names], model.coefficients, strict=True)),
            "covariance": calibrated.of_coefficients,
            "terms": {term: TERMS[term] for term in model.names},
            "range": dict(zip(model.names, zip(model.low, model.high, strict=True), strict=True)),
            "cell_size": calibrated.side * np.sqrt(_cell_area(run)),
        },
        "estimator": {
            "name": estimator,
            "assumes": ESTIMATORS[estimator],
            "degrees_of_freedom": calibrated.freedom,
        },
        "survey": survey,
        "plots": plots
        | {"plot": sample.rows["plot"].tolist(), "observed": y, "predicted": calibrated.nested},
        "warnings": warnings,
    }


def _cell_area(run: RunFolder) -> float:
    size = run.summary["grid"]["cell_size"]
    return size["x"] * size["y"]


def _plot_terms(run: RunFolder, given: FieldTable, plain: bool) -> pd.DataFrame:
    """Each plot's terms and surveyed `area` in m². In a run of format 1, the CHM tops stand in for plain trees."""
    spans, layer = zonal.polygon_spans(run, given.rows.geometry), "chm" if plain else "chm_corrected"
    cells = zonal.cell_sums(run, [layer], spans)[layer].droplevel("square")
    if plain and not run.has_plain_trees:
        trees = zonal.trees_in(run, spans, ["height", "height_chm", "agb_chm"])
        trees = trees.assign(height=trees["height_chm"].fillna(trees["height"]), agb=trees["agb_chm"])
    else:
        trees = zonal.trees_in(run, spans, ["height", "agb"], plain)
    terms = terms_of(cells, trees.assign(count=1).groupby("zone").sum(), _cell_area(run))
    return (
        terms.assign(area=cells["cells"] * _cell_area(run))
        .reindex(range(len(given.rows)))
        .set_axis(given.rows.index)
    )


def _square_terms(run: RunFolder, side: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The terms of each square that has data, and its count of cells."""
    cells = zonal.cell_sums(run, ["chm_corrected"], None, side)["chm_corrected"].droplevel("zone")
    parts = [
        trees[["height", "agb"]]
        .assign(count=1)
        .groupby(zonal.square_of(trees["row"], trees["col"], side, run.geobox.width))
        .sum()
        for trees in zonal.trees_of(run, ["height", "agb"])
    ]
    trees = (
        pd.concat(parts).groupby(level=0).sum() if parts else pd.DataFrame(columns=["height", "agb", "count"])
    )
    return terms_of(cells, trees, _cell_area(run)), cells["cells"].to_numpy()


def _sample(run: RunFolder, given: FieldTable, target: str, from_field: bool) -> Sample:
    after, before = (_plot_terms(run, given, plain) for plain in (False, True))
    cover = after["area"] / given.rows["m2"]
    if not cover.any():
        raise sites.nothing_inside(run, given, "--plots")
    values, warnings = given.rows["target"], []
    reasons = {
        "lie outside the survey": cover.isna(),
        f"have data on less than {_LEAST_COVER:.0%} of their area": cover < _LEAST_COVER,
        "have no field tree" if from_field else f"have no {target}, or a negative one": ~(values >= 0),
    }
    for why, left_out in reasons.items():
        if left_out.any():
            names = ", ".join(given.rows["plot"][left_out][:5]) + (", …" if left_out.sum() > 5 else "")
            warnings.append(
                f"{given.name}: {left_out.sum()} of {len(values)} plots {why}, and are left out: {names}."
            )
    usable = (cover >= _LEAST_COVER) & (values >= 0)
    if usable.sum() < FEWEST_PLOTS:
        too_few = f"{given.name} has {usable.sum()} usable plots, and a calibration needs {FEWEST_PLOTS}. Add plots."
        raise InputError(" ".join([too_few, *warnings]))
    if values[usable].nunique() == 1:
        raise InputError(
            f"All plots of {given.name} have the same {target}, so there is nothing to fit. Check that column."
        )
    rows = given.rows[usable]
    labels = rows.get("cluster", pd.Series(None, rows.index, object))
    clusters = pd.factorize(labels.where(labels.notna(), pd.Series(list(enumerate(labels)), rows.index)))[0]
    if clusters.max() + 1 < FEWEST_CLUSTERS:
        raise InputError(
            f"The plots of {given.name} lie in {clusters.max() + 1} clusters, and an error cannot be told from "
            f"fewer than {FEWEST_CLUSTERS}. Add clusters, or rename the column if the plots are independent."
        )
    terms, plain_terms = (table[usable][list(TERMS)].to_numpy() for table in (after, before))
    return Sample(given.name, rows, terms, plain_terms, clusters, int((~usable).sum()), warnings)


def _save(run: RunFolder, summary: dict[str, Any], calibrated: Calibrated, beyond: np.ndarray) -> None:
    folder, side, count, unit = run.files, int(calibrated.side), len(calibrated.squares), summary["unit"]
    shape = -(-run.geobox.height // side), -(-run.geobox.width // side)
    geobox = GeoBox(shape, run.geobox.transform @ Affine.scale(side), run.geobox.crs)
    each = calibrated.by_model(np.arange(count), calibrated.squares, np.full(count, side**2), count)
    bands = {
        "estimate": (each.value, {"units": unit, "long_name": f"Calibrated {summary['target']}"}),
        "standard_error": (np.sqrt(each.variance), {"units": unit, "long_name": "Of one cell's estimate"}),
        "extrapolated": (beyond, {"units": "1", "long_name": "1 where a term lies outside the plots' range"}),
    }
    files = [RunFolder.CALIBRATION, RunFolder.CALIBRATED, RunFolder.CALIBRATION_CELLS]
    with folder.expecting_to_write(), folder.scratch(RunFolder.CALIBRATION) as scratch:
        add_products(folder, files)
        store = MapStore.create(
            scratch / "bands.zarr", geobox, {name: ("f4", attrs) for name, (_, attrs) in bands.items()}, 512
        )
        rows, cols = np.divmod(calibrated.squares, shape[1])
        chunks = pd.DataFrame({"row": rows // 512, "col": cols // 512}).groupby(["row", "col"]).indices
        for chunk, own in chunks.items():
            window = store.chunk_window(*chunk)
            for name, (values, _) in bands.items():
                cells = np.full(window.shape, np.nan, np.float32)
                cells[rows[own] - window.top, cols[own] - window.left] = values[own]
                store.write(name, window, cells)
        # It comes last, and so never vouches for the files of another model.
        folder.remove(RunFolder.CALIBRATION)
        store_to_cog(store, list(bands), folder, RunFolder.CALIBRATED)
        style_raster(folder, RunFolder.CALIBRATED, "agb", unit, float(np.quantile(each.value, 0.99)))
        write_arrays(folder, RunFolder.CALIBRATION_CELLS, asdict(calibrated))
        if view := run.added(RunFolder.STANDS_VIEW):
            folder.write_json(RunFolder.STANDS_VIEW, view | {"calibrated": False})
            log.info(
                "The stands were made before this calibration. Make them again with `canopyslope stands`."
            )
        folder.write_json(RunFolder.CALIBRATION, summary)
    refresh_report(run)
