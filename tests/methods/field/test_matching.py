import numpy as np
import pandas as pd
import pytest
from shapely import box

from canopyslope.methods.field.matching import match, plot_hulls, score


def trees(*rows, **columns):
    return pd.DataFrame(list(rows), columns=["x", "y", "height"], dtype=float).assign(**columns)


def corners(x=0):
    return [(x, 0, 20), (x + 15, 0, 20), (x, 15, 20), (x + 15, 15, 20)]


@pytest.mark.parametrize(
    ("top", "outcome"), [((4.8, 0, 20), "correct"), ((5, 0, 20), "omitted"), ((3, 0, 24), "omitted")]
)
def test_a_20_m_tree_reaches_4_9_m_in_three_dimensions(top, outcome):
    assert match(trees((0, 0, 20)), trees(top)).outcome.tolist() == [outcome]


def test_the_lowest_ratio_wins_and_not_the_shortest_distance():
    # The top is 3.61 m from the first tree (reach 4.34, ratio 0.83), and 4 m from the second (5.18, 0.77).
    matches = match(trees((3, 0, 16), (0, 0, 22)), trees((0, 0, 18)))
    assert matches.top.tolist() == [-1, 0]


def test_scores_equal_a_hand_calculation():
    tops = trees((0, -1, 21), (15, 3, 17), (7, 7, 20), (40, 40, 20))
    assert score(match(trees(*corners()), tops)) == pytest.approx(
        {
            "field_trees": 4,
            "correct": 2,
            "omitted": 2,
            "committed": 1,
            "recall": 1 / 2,
            "precision": 2 / 3,
            "f_score": 4 / 7,
            "height_bias": -1,
            "height_rmse": np.sqrt(5),
            "mean_distance": 2,
        }
    )


def test_forest_between_plots_is_no_commission():
    tops = trees((7, 7, 20), (250, 7, 20), (507, 7, 20))
    for field in (trees(*corners(), *corners(500)), trees(*corners(), *corners(500), plot="1")):
        assert match(field, tops).query("outcome == 'committed'").top.tolist() == [0, 2]


def test_plot_column_separates_close_plots():
    field = trees(*corners(), *corners(25), plot=[*"aaaabbbb"])
    assert [hull.area for hull in plot_hulls(field)] == [225, 225]
    assert [hull.area for hull in plot_hulls(field.drop(columns="plot"))] == [600]


def test_outlines_replace_the_hull():
    matches = match(trees(*corners()), trees((7, 7, 20), (30, 7, 20)), outlines=[box(20, 0, 40, 15)])
    assert matches.query("outcome == 'committed'").top.tolist() == [1]


def test_in_a_crown_the_closest_top_is_correct_and_further_ones_are_commissions():
    field = trees((0, 0, 20), (20, 0, np.nan), (40, 0, 20), crown_width=[8, 4, 4])
    matches = match(field, trees((0, 3, 20), (0, 1, 5), (20, 1.9, 9), (40, 2.1, 20)), "crown")
    assert matches.outcome.tolist() == ["correct", "correct", "omitted", "committed"]
    assert matches.top.tolist() == [1, 2, -1, 0]
    assert score(matches)["height_bias"] == -15


def test_no_tops_omit_every_tree():
    scores = score(match(trees(*corners()), trees()))
    assert (scores["omitted"], scores["f_score"], scores["height_rmse"]) == (4, 0, None)
