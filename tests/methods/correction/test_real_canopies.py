"""The figures of docs/accuracy.md, held to their bounds."""

import numpy as np
import pandas as pd
import planted
import pytest
import real_trees
import whole_trees
from scenes import real_survey

import canopyslope as cs
from canopyslope.methods.field import matching
from canopyslope.results.statistics import real_dv_range


@pytest.fixture(scope="module")
def canopies(data):
    return planted.canopies(data)


@pytest.fixture(scope="module")
def neon(data):
    return {plot: real_trees.neon_survey(plot) for plot in real_trees.neon_plots(data)}


def test_whole_real_trees_on_a_slope_come_out_as_on_level_ground(data, tmp_path):
    forests = whole_trees.forests(data)
    rows = pd.concat(
        [whole_trees.against_level(forest, tmp_path, azimuth=310) for forest in forests.values()]
    )
    rows.index = list(forests)
    assert len(rows) == 5
    assert rows["left"].mean() <= 0.7
    assert rows["left"].max() <= 0.8
    assert rows["mean"].abs().max() <= 1
    assert (rows["agb"].abs() <= np.where(rows.index == "thicket", 5, 3)).all()
    assert rows["cells held"].between(90, 98).all()
    assert rows["trees held"].min() >= 85
    assert rows["real bias"].between(rows["low"], rows["high"]).sum() >= 4
    assert ((rows["high"] - rows["low"]) / 2 <= np.maximum(2.5, 0.6 * rows["bias"])).all()


def test_the_range_from_a_dtm_alone_holds_what_is_measured(data, tmp_path):
    """Neither site chose the range."""
    for site in "wellington", "chablais":
        ground = cs.run(cs.open_survey(data / site / "dtm.tif"), tmp_path / site, quiet=True)
        low, high = real_dv_range(ground.summary)
        assert low <= cs.find_trees(real_survey(data, site)).dv.mean() <= high


def test_a_forest_on_a_slope_comes_out_as_on_level_ground(canopies, tmp_path):
    rows = [planted.against_level(canopy, 35, "usual", tmp_path) for canopy in canopies.values()]
    for row in rows:
        assert row["left"] < 1
        assert abs(row["agb"]) <= 2.5
        assert abs(row["bias"] - row["real bias"]) <= 3
        assert abs(row["mean"]) <= row["plain mean"] + 0.5


def test_crowns_match_drawn_boxes_and_better_with_the_orthophoto(neon):
    def counts(options):
        return [
            real_trees.box_counts(
                plot, cs.error_maps(survey, layers="crown_id", **options(plot)).crown_id.compute()
            )
            for plot, survey in neon.items()
        ]

    alone = counts(lambda plot: {})
    assert real_trees.box_f(alone) >= 0.37
    assert sum(alone)[3] == 0  # in several pieces
    assert (
        real_trees.box_f(counts(lambda plot: {"ortho": plot / "rgb.tif"})) >= real_trees.box_f(alone) + 0.04
    )
    assert real_trees.box_f(counts(lambda plot: {"crowns": plot / "boxes.csv"})) >= 0.9


def test_field_trees_are_found(data):
    assert matching.score(real_trees.chablais_matches(data))["f_score"] >= 0.69
    assert matching.score(real_trees.vercors_matches(data))["f_score"] >= 0.52
