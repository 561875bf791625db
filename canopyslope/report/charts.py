"""Measured errors against the models, and the survey against the field."""

from __future__ import annotations

from typing import Any

import numpy as np

from canopyslope import models
from canopyslope.report.colours import CHM, GREY, INK, MODEL, TRUE
from canopyslope.report.drawing import Dots, Drawing, Line, Mark, round_top, round_up
from canopyslope.results.folder import RunFolder

_MOST_DOTS = 2500
_MARGIN = 0.03  # of an axis, at each end, so that no dot on its limit is cut
_BIN = 5.0  # degrees
_FEWEST_IN_BIN = 5


class Displacements:
    """The sample of measured trees that a run left."""

    @classmethod
    def of(cls, run: RunFolder) -> Displacements | None:
        return cls(run) if run.has_trees and run.summary["statistics"]["measured"]["trees"] else None

    def __init__(self, run: RunFolder) -> None:
        columns = ["mean_slope", "dh", "dv", "dv_expected", *["height_uncertainty"] * run.has_uncertainty]
        self._trees = run.tree_sample(columns).astype(float)
        self._settings, self._measured = run.summary["settings"], run.summary["statistics"]["measured"]

    @property
    def height_uncertainty(self) -> float | None:
        """The median standard error of a tree's height, in metres; None if the run has none."""
        errors = self._trees.get("height_uncertainty")
        return None if errors is None or errors.isna().all() else errors.median()

    def dh(self) -> Drawing:
        caption = "A top moves by whole cells, so the distances fall in rows."
        return self._against_slope("dh", "How far the top moves", "DH (m)", 1.0, caption)

    def dv(self) -> Drawing:
        caption = "Trees on the same slope differ by the shape and size of their crowns."
        return self._against_slope("dv", "How much too tall it is", "DV (m)", 0.1, caption)

    def expected(self) -> Drawing:
        top = round_top(self._trees[["dv_expected", "dv"]].to_numpy(), 0.1, 99.8)
        span = -_MARGIN * top, (1 + _MARGIN) * top
        dots, shown = self._dots("dv_expected", "dv", top, top)
        caption = f"Expected from a profile fitted to each crown, without a look at the CHM top. {shown}"
        marks: list[Mark] = [_equality(span), dots]
        return Drawing(
            "Expected against measured", caption, span, span, marks, "Expected DV (m)", "Measured DV (m)"
        )

    def _against_slope(self, name: str, title: str, label: str, least: float, caption: str) -> Drawing:
        trees = self._trees
        steepest = min(round_top(trees["mean_slope"].to_numpy(), 10), 90)
        top = round_top(trees[name].to_numpy(), least, 99.8)
        dots, shown = self._dots("mean_slope", name, steepest, top)
        marks: list[Mark] = [dots]

        slopes = np.linspace(0, min(steepest, 89), 300)
        radius, angle = self._settings["crown_radius"], self._settings["crown_angle"]
        if not isinstance(radius, str):  # a raster has no one curve
            curve = getattr(models.sphere(slopes, radius), name)
            marks += [Line(slopes, curve, CHM, f"Sphere, R = {radius:g} m")]
            if not isinstance(angle, str):
                curve = getattr(models.cone(slopes, radius, angle), name)
                marks += [Line(slopes, curve, MODEL, f"Cone, ψ = {angle:g}°", dashed=True)]

        bins = trees.groupby(trees["mean_slope"] // _BIN)
        means = bins.mean()[bins.size() >= _FEWEST_IN_BIN]
        if len(means):
            x, y = means["mean_slope"].to_numpy(), means[name].to_numpy()
            marks += [Line(x, y, INK, width=1.4), Dots(x, y, INK, f"Mean of each {_BIN:g}°")]
        spans = (0, steepest), (-_MARGIN * top, (1 + _MARGIN) * top)
        return Drawing(title, f"{caption} {shown}", *spans, marks, "Slope of the ground (°)", label)

    def _dots(self, x: str, y: str, right: float, top: float) -> tuple[Dots, str]:
        """The cloud of trees, and a sentence on which of them it holds."""
        trees = self._trees.dropna(subset=[x, y])
        trees = trees.iloc[np.linspace(0, len(trees) - 1, min(len(trees), _MOST_DOTS)).astype(int)]
        total = self._measured["trees"]
        beyond = int(((trees[x] > right) | ~trees[y].between(-_MARGIN * top, (1 + _MARGIN) * top)).sum())
        shown = f"The dots are {len(trees):,} of {total:,} measured trees." if len(trees) < total else ""
        if beyond:
            shown += f" {beyond:,} {'dot lies' if beyond == 1 else 'dots lie'} beyond the axes."
        return _cloud(trees[x], trees[y], TRUE, "Tree"), shown.strip()


def field_heights(validation: dict[str, Any] | None) -> Drawing | None:
    if not validation:
        return None
    scatter = next(iter(validation["rules"].values()))["scatter"]
    series = [
        (scatter[name]["field_height"], scatter[name]["height"], colour, validation["detectors"][name])
        for name, colour in (("chm", CHM), ("apex", TRUE))
    ]
    caption = "Each field tree that has a top. Where a top did not move, its two dots coincide."
    return _agreement("Tree heights", caption, series, "Measured in the field (m)", "From the survey (m)")


def plot_heights(plots: dict[str, Any] | None) -> Drawing | None:
    regression = plots and plots["regression"]
    if not regression or regression["skipped"]:
        return None
    series = [
        (
            regression["lorey_height"],
            regression[stage]["predicted"],
            colour,
            f"{stage.title()} the correction",
        )
        for stage, colour in (("before", CHM), ("after", TRUE))
    ]
    caption = "Each plot is predicted by a model that was fitted without it."
    return _agreement("Lorey's height", caption, series, "Measured in the field (m)", "Predicted (m)")


def calibrated_plots(calibration: dict[str, Any], unit: str) -> Drawing | None:
    plots = calibration["plots"]
    caption = "Each plot is predicted by a model that was chosen and fitted without it."
    series = [(plots["observed"], plots["predicted"], TRUE, "Plot")]
    return _agreement("The plots", caption, series, f"Measured in the field ({unit})", f"Predicted ({unit})")


def _agreement(
    title: str, caption: str, series: list[tuple[Any, Any, str, str]], xlabel: str, ylabel: str
) -> Drawing | None:
    clouds = [_cloud(*one) for one in series]
    values = np.concatenate([axis for cloud in clouds for axis in (cloud.x, cloud.y)])
    if np.isnan(values).all():
        return None
    low, high = np.nanmin(values), np.nanmax(values)
    step = round_up(max(high - low, 1) / 7)
    span = step * np.floor(low / step - 0.1), step * np.ceil(high / step + 0.1)
    return Drawing(title, caption, span, span, [_equality(span), *clouds], xlabel, ylabel)


def _cloud(x: Any, y: Any, colour: str, label: str) -> Dots:
    """A scatter of dots, which are smaller and fainter the more there are."""
    size, opacity = (np.interp(len(x), (100, _MOST_DOTS), ends) for ends in ((6.5, 4), (0.65, 0.25)))
    return Dots(np.asarray(x, float), np.asarray(y, float), colour, label, round(size, 1), round(opacity, 2))


def _equality(span: tuple[float, float]) -> Line:
    return Line(np.array(span), np.array(span), GREY, "Equal", 1.2, dashed=True)
