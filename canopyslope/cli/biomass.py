"""`canopyslope stands`, `calibrate` and `correct`."""

from typing import Annotated

from typer import Argument, Option

from canopyslope.cli import options
from canopyslope.cli.console import figure, printable, show, show_table
from canopyslope.errors import redact

_MOST_STANDS = 20


def stands(
    out: options.RunFolder,
    stands: Annotated[str, Option(metavar="POLYGONS", help="Any vector file, in any CRS.")],
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FILE", help="Also write this .gpkg or .csv.")
    ] = None,
    carbon_fraction: Annotated[float, Option(metavar="SHARE", help="Of the dry biomass.")] = 0.47,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Give each polygon its area, trees, heights, tonnes and carbon."""
    from canopyslope.workflows.tonnes import stands as stand_table
    from canopyslope.workflows.tonnes.calibration import total_unit

    table = stand_table.stands(
        out, stands, output, carbon_fraction=carbon_fraction, overwrite=overwrite, quiet=quiet
    )
    first = table.columns.get_loc("area_ha")
    names, table = stand_table.names_of(table.iloc[:, :first]), table.iloc[:, first:]
    columns = {"surveyed_ha": ("ha", ",.2f")}
    if "total" in table:
        unit = table["unit"].iloc[0]
        title = "Stands, calibrated, with the 95 % interval of the total"
        amount = total_unit(unit) or "Total"
        labels = {"total": amount, "total_ci_low": "from", "total_ci_high": "to"}
        labels |= {"calibrated_carbon_mg": "Mg carbon", "calibrated_co2e_mg": "Mg CO₂e", "estimate": unit}
        style = ",.0f" if table["total"].max() >= 1000 else ",.1f"
        columns |= {key: (label, style) for key, label in labels.items() if key in table}
    else:
        title = "Stands, with uncalibrated biomass"
        columns |= {
            "trees": ("Trees", ","),
            "agb_mg": ("Mg", ",.1f"),
            "plain_bias_percent": ("Bias %", "+.1f"),
        }
        columns |= {"plain_bias_ci_low": ("from", "+.1f"), "plain_bias_ci_high": ("to", "+.1f")}
    show_table(
        title + (f": the first {_MOST_STANDS} of {len(table):,}" if len(table) > _MOST_STANDS else ""),
        ["Stand", *(printable(label) for label, _ in columns.values())],
        (
            [printable(name), *(figure(table[key].iloc[row], style) for key, (_, style) in columns.items())]
            for row, name in enumerate(names[:_MOST_STANDS])
        ),
    )
    show(
        f"Wrote stands.csv and stands.gpkg in {redact(out)}" + (f", and {redact(output)}." if output else ".")
    )


def calibrate(
    out: options.RunFolder,
    plots: Annotated[
        str | None, Option(metavar="FILE", help="Plots as polygons, or as centres in a table or vector file.")
    ] = None,
    model: Annotated[
        str | None, Option(metavar="FILE", help="Another run's calibration.json, in place of plots.")
    ] = None,
    target: Annotated[str | None, Option(metavar="COLUMN", help="The plots' column to predict.")] = None,
    field: Annotated[
        str | None, Option(metavar="FILE", help="Field trees, whose biomass is then the target.")
    ] = None,
    unit: Annotated[
        str | None,
        Option(metavar="TEXT", help="The target's unit, such as kg/ha or 'Mg C/ha'.  [default: by its name]"),
    ] = None,
    estimator: Annotated[
        str, Option(metavar="model|assisted", help="Assisted needs a probability sample of plots.")
    ] = "model",
    equation: Annotated[
        str | None,
        Option(metavar="A,B,C", help="A field tree's kg as A·D^B·H^C, D in cm.  [default: chave2014]"),
    ] = None,
    wood_density: Annotated[
        float | None, Option(metavar="G/CM3", help="For trees without their own.  [default: 0.6]")
    ] = None,
    stems: Annotated[
        str | None,
        Option(metavar="live|all|A,B", help="Which stems count, by their status.  [default: live]"),
    ] = None,
    census: Annotated[
        str | None,
        Option(metavar="YEAR|NAME", help="Of several, the one nearest to this.  [default: the last]"),
    ] = None,
    radius: options.Radius = None,
    side: options.Side = None,
    plots_columns: options.PlotsColumns = None,
    plots_crs: options.PlotsCrs = None,
    field_columns: options.FieldColumns = None,
    field_crs: options.FieldCrs = None,
    field_units: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=UNIT,...",
            help="Of dbh, girth or height, as in dbh=mm,height=ft.  [default: cm and m]",
        ),
    ] = None,
    quiet: options.Quiet = False,
) -> None:
    """Fit a run to your plots, or apply another run's fit, and map the result with its uncertainty."""
    given = dict(locals())
    from canopyslope.workflows.tonnes.calibrate import calibrate
    from canopyslope.workflows.tonnes.calibration import figures

    summary = calibrate(given.pop("out"), **given).summary
    rows = (
        [printable(name), *(figure(value, ",.1f") for value in values)]
        for name, values in figures(summary).items()
    )
    show_table("The survey, calibrated", ["", "Estimate", "95 % from", "to"], rows)
    unit, fitted = printable(summary["unit"]), summary["model"]
    carbon = f" Carbon is {summary['carbon_fraction']:g} of the biomass." if unit == "Mg/ha" else ""
    show(f"The mean's standard error is {summary['survey']['standard_error']:,.1f} {unit}.{carbon}")
    show(f"{printable(summary['target'])}, in {unit} = {fitted['formula']}")
    for name, meaning in fitted["variables"].items():
        show(f"  {name}: {meaning}")
    show(f"Nested RMSE: {summary['nested_rmse']:,.2f} {unit}, from {summary['plots']['count']} plots.")
    if "correction" in summary and model is None:
        show(printable(summary["correction"]["verdict"]))
    show(summary["estimator"]["assumes"])
    show(f"Wrote calibration.json and calibrated.tif in {redact(out)}.")


def correct(
    biomass_map: Annotated[
        list[str],
        Argument(metavar="BIOMASS_MAP", help="A raster in Mg/ha, or its tiles, made from a plain CHM."),
    ],
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The corrected .tif.")],
    run: Annotated[str | None, Option(metavar="OUT", help="A finished run to learn the bias from.")] = None,
    model: Annotated[
        str | None, Option(metavar="FILE", help="A saved bias model, in place of a run.")
    ] = None,
    dtm: Annotated[
        list[str] | None, Option(metavar="SRC", help="The ground under the map.  [default: the run's]")
    ] = None,
    band: options.Band = None,
    canopy_height: Annotated[
        list[str] | None, Option(metavar="SRC", help="A CHM, or a map of its mean.  [default: the run's]")
    ] = None,
    made_from: Annotated[
        str,
        Option(
            metavar="trees|height", help="Whether the map sums single trees, or follows mean canopy height."
        ),
    ] = "trees",
    keep_total: Annotated[
        bool,
        Option(
            "--keep-total",
            help="Only move biomass from steep to level ground; for a map that was fitted to field plots.",
        ),
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Take the bias of slope out of a biomass map that you have already."""
    given = dict(locals())
    from canopyslope.workflows.tonnes.correct import correct

    given["biomass_map"] = biomass_map if len(biomass_map) > 1 else biomass_map[0]
    totals = correct(**given)
    before, after = totals["before_mg"], totals["after_mg"]
    source = "single trees" if made_from == "trees" else "mean canopy height"
    show(f"Before: {before:,.1f} Mg on {totals['area_ha']:,.1f} ha.")
    bias = "{bias_percent:+.1f} % (95 %: {bias_ci_low:+.1f} to {bias_ci_high:+.1f})".format(**totals)
    if keep_total:
        show(
            f"After: {after:,.1f} Mg, of which {totals['moved_mg']:,.1f} have moved from steep to level ground."
        )
        show(f"The plots that the map was fitted to are taken to have absorbed its mean bias of {bias}.")
    else:
        change = f" ({100 * (after / before - 1):+.1f} %)" if before else ""
        interval = "95 % from {after_ci_low:,.1f} to {after_ci_high:,.1f}".format(**totals)
        show(f"After: {after:,.1f} Mg{change}, {interval}, as for a map made from {source}.")
        show(f"The map's bias was {bias}. The intervals leave out the map's own error.")
        show(
            "If the map was fitted to field plots, they have absorbed the mean bias already: add --keep-total."
        )
    show(f"Corrected map: {redact(output)}")
