"""A run's summary as a few short tables."""

from typing import Any

from canopyslope.cli.console import figure, show, show_table
from canopyslope.engine.patches.layers import LAYERS
from canopyslope.errors import redact

_STATUSES = ("paired", "climbed", "dsm_only")
_FEWEST_FOR_A_BIAS = 100  # trees; in a smaller class, a few that fall into the next one swamp the bias


def _spread(values: dict[str, Any]) -> str:
    return figure(values["mean"]) + ("" if values["std"] is None else f" ± {values['std']:.2f}")


def show_results(summary: dict[str, Any], output: str) -> None:
    from canopyslope.results.statistics import real_dv_range

    grid = summary["grid"]
    show_table(
        f"Maps: {grid['valid_hectares']:,.1f} ha in cells of {grid['cell_size']['x']:.3g} m",
        ["Layer", "Mean", "Largest", "Units", "Cells"],
        (
            [name, figure(layer["mean"]), figure(layer["max"]), LAYERS[name].units, f"{layer['cells']:,}"]
            if "mean" in layer
            else [name, "", "", "", f"{layer['cells']:,}"]
            for name, layer in summary["layers"].items()
        ),
    )
    if "trees" in summary["counts"]:
        _show_trees(summary)
        _show_biomass(summary["biomass"])
    elif errors := real_dv_range(summary):
        show(
            "On these slopes, real treetops are {:.2f} to {:.2f} m too tall on average, by their kind.".format(
                *errors
            )
        )
    show(f"Results are in {redact(output)}. Open report.html there in a browser.")


def _show_trees(summary: dict[str, Any]) -> None:
    counts, statistics, biomass = summary["counts"], summary["statistics"], summary["biomass"]
    measured = statistics["measured"]
    show(f"{biomass['trees']:,} trees: " + ", ".join(f"{counts[name]:,} {name}" for name in _STATUSES) + ".")
    show(
        f"Left out of the statistics: {counts['outliers']:,} outliers; {counts['duplicates']:,} duplicate and "
        f"{counts['unresolved']:,} unresolved CHM tops."
    )
    show()
    if not measured["trees"]:
        return

    def row(name: str, trees: dict[str, Any], mass: dict[str, Any] | None) -> list[str]:
        errors = [_spread(trees["dh"]), figure(trees["undisplaced_share"], ".0%"), _spread(trees["dv"])]
        bias = figure(mass.get("plain_bias_percent", mass["bias_percent"]), "+.1f") if mass else ""
        bias = bias if mass is biomass or trees["trees"] >= _FEWEST_FOR_A_BIAS else ""
        return [name, f"{trees['trees']:,}", *errors, figure(trees["dv"]["max"]), bias]

    classes = zip(measured["slope_classes"], biomass["slope_classes"], strict=True)
    show_table(
        "Measured error of the CHM tops",
        ["Slope", "Trees", "DH m", "Unmoved", "DV m", "Max", "Bias %"],
        [row(f"{trees['slope']}°", trees, mass) for trees, mass in classes if trees["trees"]]
        + [row("all", measured, biomass), row("paired", statistics["paired"], None)],
    )
    show_table(
        "Predicted minus measured DV",
        ["Model", "Bias m", "RMSE m", "r"],
        (
            [name, figure(model["bias"], "+.2f"), figure(model["rmse"]), figure(model["r"])]
            for name, model in measured["models"].items()
        ),
    )
    r, test, line = measured["correlation"], measured["t_test"], measured["regression_on_slope"]["dv"]
    if statistics["undisplaced_within"]:
        show(
            f"Tops within {statistics['undisplaced_within']:.2f} m, the semivariogram's range, count as unmoved."
        )
    show(f"CHM against true height: paired t {figure(test['t'], '.1f')}, p {figure(test['p'], '.2g')}.")
    dh_dv, dh_slope, dv_slope = (figure(r[pair]) for pair in ("dh_dv", "dh_slope", "dv_slope"))
    show(f"Pearson's r: DH and DV {dh_dv}, DH and slope {dh_slope}, DV and slope {dv_slope}.")
    gradient, r2, f = figure(line["gradient"], ".3f"), figure(line["r2"]), figure(line["f"], ",.1f")
    show(f"DV on slope: {gradient} m a degree, R² {r2}, F {f}.")
    if (best := measured["best_fit"])["crown_radius"] is not None:
        show(
            f"The maps fit best with --crown-radius {best['crown_radius']:.3g} --crown-angle {best['crown_angle']:g}."
        )


def _show_biomass(biomass: dict[str, Any]) -> None:
    show(f"\nBiomass, uncalibrated: {biomass['agb_mg']:,.1f} Mg.")
    if biomass.get("plain_bias_percent") is not None:
        bias, parts = biomass["plain_bias_percent"], "{:+.1f} from heights and {:+.1f} from crowns"
        parts = parts.format(*(biomass[f"plain_bias_from_{part}_percent"] for part in ("heights", "crowns")))
        show(f"The plain CHM gives {biomass['agb_plain_mg']:,.1f} Mg: {bias:+.1f} %, of which {parts}.")
        if interval := biomass.get("plain_bias_interval"):
            show("Its real bias is likely between {:+.1f} and {:+.1f} %.".format(*interval))
    show()


def show_truth(scores: dict[str, dict[str, float]]) -> None:
    show_table(
        "Against the known trees",
        ["Tops", "Within 1 m of an apex", "Height bias m", "RMSE m"],
        ([name, f"{s['found']:.0%}", f"{s['bias']:+.2f}", f"{s['rmse']:.2f}"] for name, s in scores.items()),
    )
