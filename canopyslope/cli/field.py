"""`canopyslope validate` and `canopyslope plots`."""

from typing import Annotated, Any

from typer import Option

from canopyslope.cli import options
from canopyslope.cli.console import figure, printable, show, show_table
from canopyslope.cli.options import RunFolder
from canopyslope.errors import redact

_SCORES = {
    "correct": ("Correct", "d"),
    "omitted": ("Omitted", "d"),
    "committed": ("Committed", "d"),
    "f_score": ("F", ".3f"),
    "height_bias": ("Bias m", "+.2f"),
    "height_rmse": ("RMSE m", ".2f"),
}
_MOST_SPECIES = 12
_MOST_PLOTS = 20


def validate(
    out: RunFolder,
    field: Annotated[str, Option(metavar="FILE", help="Field trees: CSV, xlsx or a vector file.")],
    field_columns: options.FieldColumns = None,
    field_crs: options.FieldCrs = None,
    plots: Annotated[
        str | None,
        Option(
            metavar="FILE", help="Where all trees were measured; by default the hull of each group of them."
        ),
    ] = None,
    radius: options.Radius = None,
    side: options.Side = None,
    plots_columns: options.PlotsColumns = None,
    plots_crs: options.PlotsCrs = None,
) -> None:
    """Score a run's trees, and plain CHM tops, against field trees."""
    given = dict(locals())
    from canopyslope.workflows.field import validate as validation

    summary = validation.validate(given.pop("out"), **given).summary
    count, area = summary["plots"]["count"], summary["plots"]["area_ha"]
    show(f"{summary['field']['in_survey']} field trees in {count} plot{'s' * (count != 1)}, {area:.2f} ha.")
    for rule in summary["rules"].values():
        show(f"\n{rule['method']}\n")
        species = dict(list(rule["by_species"].items())[:_MOST_SPECIES])
        for title, groups in (
            ("Overall", {"All trees": rule["overall"], "Found by both": rule["found_by_both"]}),
            ("By slope class, in degrees", rule["by_slope_class"]),
            ("By species" if species == rule["by_species"] else "The commonest species", species),
        ):
            if groups:
                header = ["", *(label for label, _ in _SCORES.values())]
                show_table(title, header, _score_rows(groups, summary["detectors"]))
    _show_slope_error(summary["slope_error"], summary["detectors"])
    show(f"Wrote validation.json and validation_matches.csv in {redact(out)}.")


def plots(
    out: RunFolder,
    plots: Annotated[
        str, Option(metavar="FILE", help="Plots as polygons, or as centres in a table or vector file.")
    ],
    radius: options.Radius = None,
    side: options.Side = None,
    plots_columns: options.PlotsColumns = None,
    plots_crs: options.PlotsCrs = None,
    field: Annotated[
        str | None,
        Option(metavar="FILE", help="Field trees with height and stem diameter, for Lorey's height."),
    ] = None,
    field_columns: options.FieldColumns = None,
    field_crs: options.FieldCrs = None,
    points: Annotated[
        list[str] | None,
        Option(metavar="SRC", help="Take the heights from this point cloud, not from the maps."),
    ] = None,
) -> None:
    """Compare plot heights before and after the correction."""
    given = dict(locals())
    from canopyslope.workflows.field.plots import plots as measure

    summary = measure(given.pop("out"), **given).summary
    columns = {
        "mean_slope": "Slope °",
        "hmean_before": "Mean before",
        "hmean_after": "Mean after",
        "p_0.5": "p_0.5",
    }
    columns |= {"lorey_height": "Lorey's height"} if summary["field"] else {}
    count = summary["plots"]["count"]
    show_table(
        "Plots (heights in m)"
        if count <= _MOST_PLOTS
        else f"The first {_MOST_PLOTS} of {count} plots (heights in m)",
        ["Plot", *columns.values()],
        (
            [printable(row["plot"]), *(figure(row[key]) for key in columns)]
            for row in summary["table"][:_MOST_PLOTS]
        ),
    )
    heights = summary["heights"]
    show_table(
        "Canopy heights in m, averaged over the plots",
        ["", "Before", "After"],
        ([name, figure(stages["before"]), figure(stages["after"])] for name, stages in heights.items()),
    )
    show_table(
        "Changes of more than k, averaged over the plots",
        ["k (m)", "Share p_k", "mean_k (m)"],
        ([str(row["k"]), figure(row["p_k"], ".3f"), figure(row["mean_k"])] for row in summary["differences"]),
    )
    if summary["regression"]:
        _show_regression(summary["regression"])
    show(f"Wrote plots.json and plots.csv in {redact(out)}.")


def _score_rows(groups: dict[str, Any], detectors: dict[str, str]) -> list[list[str]]:
    rows = []
    for group, scores in groups.items():
        # Among the trees that both found nothing is omitted or committed, so only the heights tell anything.
        hidden = ("omitted", "committed", "f_score") if group == "Found by both" else ()
        rows.append([printable(group)])
        for detector, label in detectors.items():
            figures = [
                "" if key in hidden else figure(scores[detector][key], style)
                for key, (_, style) in _SCORES.items()
            ]
            rows.append([f"  {label}", *figures])
    return rows


def _show_slope_error(effects: dict[str, Any], detectors: dict[str, str]) -> None:
    if effects["growth"]["apex"]["estimate"] is not None:
        show_table(
            "Growth of the height error, in m for each unit of tan θ",
            ["", "Estimate", "95 % from", "to"],
            (
                [label, *(figure(value, "+.2f") for value in effects["growth"][detector].values())]
                for detector, label in detectors.items()
            ),
        )
    show(effects["verdict"])


def _show_regression(regression: dict[str, Any]) -> None:
    if regression["skipped"]:
        show(regression["skipped"])
        return
    models = {stage: regression[stage] for stage in ("before", "after")}
    scores = {
        "r2": "R²",
        "cv_r2": "CV R²",
        "cv_rmse": "CV RMSE m",
        "nested_r2": "Nested R²",
        "nested_rmse": "Nested RMSE m",
    }
    show_table(
        f"Stepwise regression of Lorey's height on {regression['plots']} plots",
        ["", *scores.values()],
        ([stage.title(), *(figure(model[key], ".3f") for key in scores)] for stage, model in models.items()),
    )
    for stage, model in models.items():
        terms = "".join(
            f" {'-' if value < 0 else '+'} {abs(value):.3f}*{name}" for name, value in model["terms"].items()
        )
        show(f"{stage.title()}: {model['intercept']:.3f}{terms}")
