"""The one crown radius R and crown angle ψ that explain a survey's measured errors best."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import dask
import numpy as np

from canopyslope.engine.patches import trees
from canopyslope.engine.patches.layers import Needs
from canopyslope.engine.patches.study import Study
from canopyslope.errors import InputError, log
from canopyslope.grid import Window
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.methods.crowns.model_fit import best_fit, model_sums
from canopyslope.settings import FIT, Settings

_SIDE, _SQUARES = 512, 12  # cells; and how many squares of that side


def sample_squares(
    coverage: Coverage, shape: Sequence[int], is_usable: Callable[[Window], bool]
) -> Iterator[Window]:
    """Squares spread over the whole survey, so that neither the chunks nor --bounds change what is fitted."""
    found = False
    for square in filter(
        is_usable, Window(0, coverage.geobox.height, 0, coverage.geobox.width).scattered(*shape)
    ):
        found = True
        yield square
    if not found:  # on a vast grid, they may all miss a small survey
        yield from filter(is_usable, coverage.window.scattered(*shape))


def with_fitted_crowns(study: Study) -> Study:
    """The study with numbers where its settings say "fit"."""
    settings, coverage = study.settings, study.coverage
    wanted = [name for name in ("crown_radius", "crown_angle") if getattr(settings, name) == FIT]
    if not wanted:
        return study
    if study.available < Needs.CROWNS:
        raise InputError(
            f"--{wanted[0].replace('_', '-')} fit needs trees. Give --dsm or --chm, or give a number."
        )
    usual = {name: getattr(Settings, name) for name in wanted}
    trial = replace(study, settings=replace(settings, **usual))
    squares = islice(sample_squares(coverage, (_SIDE, _SIDE), study.has_data), _SQUARES)
    size = max(_SIDE, *study.halo(Needs.CROWNS))
    patches = [trial.patches(Needs.CROWNS, square, size).to_delayed()[0, 0] for square in squares]
    rows = trees.merge_rows(dask.compute(*(dask.delayed(trees.boxed_rows)(patch) for patch in patches)))
    measured = ~np.isnan(rows["dv"]) & (rows["excess"] <= trees.outlier_limit([trees.excess_sums(rows)]))
    given = settings.crown_radius if isinstance(settings.crown_radius, float) else None
    with np.errstate(all="ignore"):
        best = best_fit(model_sums(rows["mean_slope"][measured], rows["dv"][measured]), given)

    fitted = (
        {name: float(f"{best[name]:.3g}") for name in wanted} if np.isfinite(best["crown_angle"]) else usual
    )
    options = " and ".join(f"--{name.replace('_', '-')} {value:g}" for name, value in fitted.items())
    notice = f"Fitted to {measured.sum():,} of the survey's trees: {options}."
    if fitted is usual:
        notice = f"No top has moved, so there is nothing to fit, and the maps use {options}."
    log.info(notice)
    return replace(study, settings=replace(settings, **fitted), coverage=coverage.noting(notices=[notice]))
