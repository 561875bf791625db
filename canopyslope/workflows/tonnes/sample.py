"""The plots of a calibration: their target in a known unit, and the canopy above them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from canopyslope.errors import InputError, log
from canopyslope.grid import metres_per_unit
from canopyslope.io.tables.column_names import parse_columns
from canopyslope.io.tables.field import FieldTable
from canopyslope.io.tables.inventory import read_field, read_plots
from canopyslope.io.tables.quantities import read_unit
from canopyslope.io.tables.stems import one_visit
from canopyslope.methods.biomass.carbon import BIOMASS, CARBON
from canopyslope.methods.biomass.regression import TERMS
from canopyslope.workflows.field.sites import nothing_inside
from canopyslope.workflows.tonnes import field_biomass
from canopyslope.workflows.tonnes.audit import as_option, input_record
from canopyslope.workflows.tonnes.canopy import canopy_of
from canopyslope.workflows.zonal.tables import Zonal

FEWEST_PLOTS, FEWEST_CLUSTERS = 8, 4
_LEAST_COVER = 0.7
_LEAST_SLOPE_RANGE = 0.1  # of tan θ; over less, a term of slope would be fitted to noise
#: What a forest can hold for each metre of its mean canopy height, from sparse woodland to the densest conifers.
_PER_METRE = {BIOMASS: (1.5, 50), CARBON: (0.7, 25), "m³/ha": (2, 70), "m²/ha": (0.3, 8)}
_ABSURD = 10  # times the most of that
_FOR_TREES = ("equation", "wood_density", "stems", "field_columns", "field_crs", "field_units")


class Options(NamedTuple):
    """The arguments of `calibrate` that say how to read its tables."""

    target: str | None
    unit: str | None
    equation: Any
    wood_density: float | None
    stems: Any
    census: Any
    radius: float | None
    side: float | None
    plots_columns: Any
    plots_crs: Any
    field_columns: Any
    field_crs: Any
    field_units: Any


class Sample(NamedTuple):
    """The usable plots."""

    #: With `plot`, `target`, `plot_ha` and the outline.
    plots: FieldTable
    #: From corrected and from plain heights.
    terms: np.ndarray
    plain_terms: np.ndarray
    clusters: np.ndarray
    left_out: int
    unit: str
    #: The `inputs`, and the `options` with their defaults filled in.
    record: dict[str, Any]


def read_sample(zonal: Zonal, plots: Any, field: Any, options: Options) -> Sample:
    run, target, census = zonal.run, options.target, None if options.census is None else str(options.census)
    if (target is None) == (field is None):
        raise InputError(
            "Give either --target, a column of the plots, or --field, trees to sum their biomass from."
        )
    if field is None and (needless := [name for name in _FOR_TREES if getattr(options, name) is not None]):
        raise InputError(f"--{needless[0].replace('_', '-')} is for field trees. Leave it out.")
    given = read_plots(
        run.geobox, plots, options.radius, options.side, options.plots_columns, options.plots_crs, target
    )
    given = one_visit(given, census)
    given = given._replace(rows=given.rows.reset_index(drop=True))
    rows = given.rows
    rows["plot_ha"] = rows.area * metres_per_unit(run.geobox) ** 2 / 10_000
    canopy, plain = (canopy_of(zonal, rows.geometry, None, plain=plain) for plain in (False, True))
    if canopy.empty:
        raise nothing_inside(run, given, "--plots")

    inputs = {"plots": input_record(plots) | {"columns": given.columns}}
    if field is None:
        rows["target"], unit, inputs["plots"]["conversion"] = _from_column(given, canopy, options.unit)
    else:
        tallest = zonal.trees(rows.geometry, ["height"]).groupby("zone")["height"].max()
        rows["target"], unit, options, found = _from_trees(
            zonal, given, canopy.assign(tallest=tallest), field, options
        )
        inputs["field"] = input_record(field) | found
    if census is not None and not any("census" in table["columns"] for table in inputs.values()):
        option = "--plots-columns" if field is None else "--field-columns"
        raise InputError(
            f"--census is given, but there is no column of censuses. Name it with {option} census=NAME."
        )

    usable = _usable(given, canopy["hectares"].reindex(rows.index) / rows["plot_ha"], target)
    given = given._replace(rows=rows[usable])
    terms = [table.loc[given.rows.index, list(TERMS)] for table in (canopy, plain)]
    if np.ptp(terms[0]["slope"].to_numpy()) < _LEAST_SLOPE_RANGE:
        terms = [table.assign(slope=0.0) for table in terms]
    record = {
        "inputs": inputs,
        "options": {name: as_option(value) for name, value in options._asdict().items()},
    }
    return Sample(
        given, terms[0].to_numpy(), terms[1].to_numpy(), _clusters(given), int((~usable).sum()), unit, record
    )


def _from_column(
    plots: FieldTable, canopy: pd.DataFrame, given: str | None
) -> tuple[pd.Series, str, dict[str, Any]]:
    """The target for a hectare, its unit, and how it was converted."""
    column, rows = plots.columns["target"], plots.rows
    unit = read_unit(column, given)
    values, what = (
        rows["target"] * unit.factor / (rows["plot_ha"] if unit.per_plot else 1),
        f"{plots.name}: '{column}'",
    )
    remedy = "Give its unit with --unit, such as kg/ha, t/plot, 'Mg C/ha', ft3/ac or ft2/ac."
    if unit.assumed == "area":
        log.warning(f"{what} names no area, and is taken to be for a hectare. {remedy}")
    elif unit.quantity is None and given is None:
        log.warning(
            f"{what} is in no known unit, so it is taken as it stands, for a hectare, and gives no carbon. {remedy}"
        )
    elif unit.quantity is None:
        log.info(f"{what} is in {unit.name}, which is no known unit, and gives no carbon.")
    elif unit.factor != 1 or unit.per_plot:
        how = f"times {unit.factor:.6g}" + ", and over each plot's hectares" * unit.per_plot
        log.info(f"{what} is taken to be {unit.quantity}, and is converted to {unit.name}: {how}.")
    else:
        log.info(f"{what} is taken to be {unit.quantity} in {unit.name}. If it is not, give --unit.")

    known = values[values >= 0].reindex(canopy.index).dropna()
    if unit.name in _PER_METRE and known.any():
        (least, most), height = _PER_METRE[unit.name], canopy["tch"][known.index].mean()
        odd = (
            f"{what} averages {known.mean():,.4g} {unit.name}, which does not fit a canopy of {height:.0f} m."
        )
        if given is None and known.mean() > _ABSURD * most * (height + 2):
            raise InputError(f"{odd} {remedy}")
        if not least * (height - 2) <= known.mean() <= most * (height + 2):
            log.warning(f"{odd} {remedy}")
    return values, unit.name, {"quantity": unit.quantity, "factor": unit.factor, "per_plot": unit.per_plot}


def _from_trees(
    zonal: Zonal, plots: FieldTable, canopy: pd.DataFrame, source: Any, options: Options
) -> tuple[pd.Series, str, Options, dict[str, Any]]:
    """The target for a hectare, its unit, the options as they were used, and what was found in the table."""
    equation, unit = (
        field_biomass.tree_equation(options.equation, options.wood_density),
        read_unit("biomass", options.unit),
    )
    if unit.factor != 1 or unit.per_plot or (equation is field_biomass.CHAVE and unit.name != BIOMASS):
        raise InputError(
            f"Field trees cannot be summed to {options.unit}. Leave --unit out; or give 'Mg C/ha' or m3/ha, with an "
            "--equation that gives kg of carbon or dm³."
        )
    units, stems = (
        parse_columns("--field-units", options.field_units, ["dbh", "girth", "height"]),
        str(as_option("live" if options.stems is None else options.stems)),
    )
    field = read_field(
        zonal.run.geobox, source, [["dbh", "girth"]], options.field_columns, options.field_crs, units
    )
    trees, visited = field_biomass.stems_of(
        plots, field, stems, None if options.census is None else str(options.census)
    )
    field_biomass.check_sizes(field, trees, canopy, units, field_biomass.needs_heights(equation))
    kilograms, wood_density = field_biomass.masses(field, trees, equation, options.wood_density)
    sums = (kilograms / 1000 * trees["per_ha"]).groupby(trees["place"]).sum()
    used = options._replace(equation=equation, wood_density=wood_density, stems=stems)
    found = {"columns": field.columns, "rows": len(field.rows), "counted": len(trees)}
    return sums.reindex(visited, fill_value=0).reindex(plots.rows.index), unit.name, used, found


def _usable(plots: FieldTable, cover: pd.Series, target: str | None) -> pd.Series:
    values, warnings = plots.rows["target"], []
    reasons = {
        "lie outside the survey": cover.isna(),
        f"have data on less than {_LEAST_COVER:.0%} of their area": cover < _LEAST_COVER,
        f"have no {target}, or a negative one" if target else "have no field tree": ~(values >= 0),
    }
    for why, left_out in reasons.items():
        if left_out.any():
            names = ", ".join(plots.rows["plot"][left_out][:5]) + (", …" if left_out.sum() > 5 else "")
            warnings.append(
                f"{plots.name}: {left_out.sum()} of {len(values)} plots {why}, and are left out: {names}."
            )
    usable = (cover >= _LEAST_COVER) & (values >= 0)
    if usable.sum() < FEWEST_PLOTS:
        too_few = f"{plots.name} has {usable.sum()} usable plots, and a calibration needs {FEWEST_PLOTS}. Add plots."
        raise InputError(" ".join([too_few, *warnings]))
    if values[usable].nunique() == 1:
        raise InputError(
            f"All plots of {plots.name} have the same {target or 'biomass'}, so there is nothing to fit. "
            "Check that column."
        )
    for warning in warnings:
        log.warning(warning)
    return usable


def _clusters(plots: FieldTable) -> np.ndarray:
    """Numbered from 0. A plot without one is a cluster of its own."""
    labels = plots.rows.get("cluster", pd.Series(None, plots.rows.index, object)).astype(object)
    clusters = pd.factorize(labels.where(labels.notna(), pd.Series(list(enumerate(labels)), labels.index)))[0]
    if clusters.max() + 1 < FEWEST_CLUSTERS:
        raise InputError(
            f"The plots of {plots.name} lie in {clusters.max() + 1} clusters, and an error cannot be told from fewer "
            f"than {FEWEST_CLUSTERS}. Add clusters, or give --plots-columns cluster=none if the plots are independent."
        )
    return clusters
