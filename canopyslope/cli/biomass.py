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
) -> None:
    """Give each polygon its area, trees, heights, tonnes and carbon."""
    from canopyslope.workflows.tonnes import stands as stand_table

    table = stand_table.stands(out, stands, output, carbon_fraction=carbon_fraction, overwrite=overwrite)
    columns = {
        "area_ha": ("ha", ",.2f"),
        "trees": ("Trees", ","),
        "agb_mg": ("Mg", ",.1f"),
        "plain_bias_percent": ("Bias %", "+.1f"),
    }
    title = "Stands, with uncalibrated biomass"
    if "estimate" in table.loc[:, "agb_basis":]:
        columns |= {
            "estimate": (table["unit"].iloc[0], ",.1f"),
            "ci_low": ("from", ",.1f"),
            "ci_high": ("to", ",.1f"),
        }
        title += ", and the calibrated mean with its 95 % interval"
    names = stand_table.names_of(table.iloc[:, : table.columns.get_loc("area_ha")])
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
        str, Option(metavar="FILE", help="Plots as polygons, or as centres in a table or vector file.")
    ],
    target: Annotated[
        str | None, Option(metavar="COLUMN", help="The plots' column to predict, for each hectare.")
    ] = None,
    field: Annotated[
        str | None, Option(metavar="FILE", help="Field trees, whose biomass is then the target.")
    ] = None,
    unit: Annotated[
        str | None, Option(metavar="TEXT", help="The target's unit.  [default: by its name]")
    ] = None,
    estimator: Annotated[
        str, Option(metavar="model|assisted", help="Assisted needs a probability sample of plots.")
    ] = "model",
    equation: Annotated[
        str | None,
        Option(
            metavar="A,B,C", help="A field tree's kg as A·D^B·H^C, D in cm.  [default: Chave et al. 2014]"
        ),
    ] = None,
    wood_density: Annotated[
        float | None, Option(metavar="G/CM3", help="For trees without their own.  [default: 0.6]")
    ] = None,
    radius: options.Radius = None,
    side: options.Side = None,
    plots_columns: options.PlotsColumns = None,
    plots_crs: options.PlotsCrs = None,
    field_columns: options.FieldColumns = None,
    field_crs: options.FieldCrs = None,
) -> None:
    """Fit a run to your plots, and map the result with its uncertainty."""
    given = dict(locals())
    from canopyslope.workflows.tonnes.calibrate import calibrate

    summary = calibrate(given.pop("out"), **given).summary
    survey, unit = summary["survey"], printable(summary["unit"])
    show(
        f"{printable(summary['target'])} = {summary['model']['formula']}, from {summary['plots']['count']} plots."
    )
    after, before = summary["nested_rmse"], summary["nested_rmse_uncorrected"]
    show(f"Nested RMSE: {after:,.2f} {unit}, and {before:,.2f} from uncorrected heights.\n")
    rows = (
        (f"Mean, {unit}", ("estimate", "standard_error", "ci_low", "ci_high")),
        (
            f"Total on {survey['area_ha']:,.1f} ha",
            ("total", "total_standard_error", "total_ci_low", "total_ci_high"),
        ),
    )
    header = ["", "Estimate", "Standard error", "95 % from", "to"]
    show_table(
        "The survey", header, ([name, *(figure(survey[key], ",.1f") for key in keys)] for name, keys in rows)
    )
    show(summary["estimator"]["assumes"])
    show(f"Wrote calibration.json and calibrated.tif in {redact(out)}.")


def correct(
    biomass_map: Annotated[
        str, Argument(metavar="BIOMASS_MAP", help="A raster in Mg/ha that was made from a plain CHM.")
    ],
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="The corrected .tif.")],
    run: Annotated[str | None, Option(metavar="OUT", help="A finished run to learn the bias from.")] = None,
    model: Annotated[
        str | None, Option(metavar="FILE", help="A saved bias model, in place of a run.")
    ] = None,
    dtm: Annotated[
        list[str] | None, Option(metavar="SRC", help="The ground under the map.  [default: the run's]")
    ] = None,
    made_from: Annotated[
        str,
        Option(
            metavar="trees|height", help="Whether the map sums single trees, or follows mean canopy height."
        ),
    ] = "trees",
    overwrite: options.Overwrite = False,
) -> None:
    """Take the bias of slope out of a biomass map that you have already."""
    given = dict(locals())
    from canopyslope.workflows.tonnes.correct import correct

    totals = correct(**given)
    before, after = totals["before_mg"], totals["after_mg"]
    change = f" ({100 * (after / before - 1):+.1f} %)" if before else ""
    show(f"Before: {before:,.1f} Mg on {totals['area_ha']:,.1f} ha.")
    source = "single trees" if made_from == "trees" else "mean canopy height"
    show(f"After: {after:,.1f} Mg{change}, as for a map made from {source}.")
    show(f"Corrected map: {redact(output)}")
