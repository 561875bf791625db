"""Crowns that a detector's overlapping tiles gave twice."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import canopyslope as cs
from canopyslope.methods.crowns.repeats import are_repeats

FOREST = cs.synthetic.forest(50, slope=20, shapes=["sphere"], crown_radius=(3, 3))
STEMS = FOREST.trees[FOREST.trees.visible][["x", "y", "x", "y"]].to_numpy()
BOXES = STEMS + np.array([-3, -3, 3, 3])
AGAIN = {
    "the same": BOXES,
    "a little off": BOXES + np.array([0.3, 0.2, 0.3, 0.2]),
    "cut by a tile's edge": BOXES + np.array([0.1, -0.1, -4, -0.2]),
}


@pytest.mark.parametrize("again", AGAIN)
def test_boxes_that_were_found_twice_are_merged_and_counted(again, caplog):
    table = pd.DataFrame(np.r_[AGAIN[again], BOXES], columns=["xmin", "ymin", "xmax", "ymax"])
    with caplog.at_level("INFO", "canopyslope"):
        trees = cs.find_trees(cs.open_survey(FOREST.dtm, FOREST.dsm), crowns=table)
    assert len(trees) == len(BOXES)
    assert f"{len(BOXES)} of the {len(table)} crowns" in caplog.text


def test_outlines_are_merged_too_in_any_unit():
    crowns = gpd.points_from_xy([0, 1, 16], [0, 1, 0]).buffer([10, 11, 10]).to_numpy()
    assert are_repeats(crowns, 0.3048).tolist() == [True, False, False]


def test_neighbours_and_a_small_crown_inside_a_large_one_stay():
    boxes = shapely.box(*np.transpose([(0, 0, 10, 10), (5, 1, 15, 11), (0, 0, 3, 3), (3, 3, 7, 7)]))
    halves = [shapely.Polygon([(20, 0), (30, 10), corner]) for corner in ((30, 0), (20, 10))]
    assert not are_repeats(np.r_[boxes, halves], 1.0).any()
