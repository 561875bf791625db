"""The figures of docs/accuracy.md, held to their bounds."""

import numpy as np
import planted
import pytest
import real_trees

import canopyslope as cs
from canopyslope.methods.field import matching


@pytest.fixture(scope="module")
def canopies(data):
    return planted.canopies(data)


@pytest.fixture(scope="module")
def neon(data):
    return {plot: real_trees.neon_survey(plot) for plot in real_trees.neon_plots(data)}


def test_a_forest_on_a_slope_comes_out_as_on_level_ground(canopies, tmp_path):
    rows = [planted.against_level(canopy, 35, "usual", tmp_path) for canopy in canopies.values()]
    for row in rows:
        assert row["left"] < 1
        assert abs(row["agb"]) <= 2.5
        assert abs(row["bias"] - row["real bias"]) <= 3
    assert abs(np.mean([row["mean"] for row in rows])) <= 1.5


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
