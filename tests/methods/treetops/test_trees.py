import numpy as np
import pandas as pd
import pytest
from scenes import cells_of, lone_tree, survey
from scipy.spatial import KDTree

import canopyslope as cs
from canopyslope import models
from canopyslope.engine.patches.columns import TREE_COLUMNS

CROWNS = {
    "sphere": (lambda d: 4 - np.sqrt(16 - d**2), lambda slope: models.sphere(slope, 4)),
    "cone": (lambda d: d * np.tan(np.radians(35)), lambda slope: models.cone(slope, 4, 35)),
    "ellipsoid": (lambda d: 7 * (1 - np.sqrt(1 - d**2 / 16)), lambda slope: models.ellipsoid(slope, 4, 7)),
}


@pytest.mark.parametrize("slope", [0, 15, 30, 45, 60])
@pytest.mark.parametrize("shape", CROWNS)
def test_lone_crown_meets_its_closed_form(shape, slope):
    drop, model = CROWNS[shape]
    dtm, dsm = lone_tree(drop, 4, slope, cell=0.2, height=18)
    (tree,) = cs.find_trees(survey(dtm, dsm, (0.2, 0.2)), window_radius=5, slope_radius=1).itertuples()
    assert (tree.status, tree.height) == ("paired", pytest.approx(18))
    assert tree.dh == pytest.approx(model(slope).dh, abs=0.11)
    assert tree.dv == pytest.approx(model(slope).dv, abs=0.02)
    assert tree.dv_expected == pytest.approx(model(slope).dv, abs=0.02, rel=0.2)
    assert [tree.mean_slope, tree.profile_slope] == pytest.approx([slope, slope], abs=0.01)
    assert tree.crown_radius == pytest.approx(4, abs=0.1)
    if tree.dh:
        assert tree.terrain_angle == pytest.approx(slope, abs=0.01)
        assert tree.crown_angle == pytest.approx(np.degrees(np.arctan(drop(tree.dh) / tree.dh)), abs=0.01)


@pytest.mark.parametrize("shapes", [["sphere"], ["flattened"], ["cone"], ["sphere", "flattened", "cone"]])
def test_closed_stand_at_42_degrees(shapes):
    forest = cs.synthetic.forest(160, 0.5, slope=42, shapes=shapes)
    trees = cs.find_trees(cs.open_survey(forest.dtm, forest.dsm), window_radius=3)
    true, found = forest.trees[["x", "y"]], trees[["x", "y"]]
    distance, nearest = KDTree(true).query(found)
    assert (KDTree(found).query(true)[0] <= 1).mean() >= 0.88
    assert (distance <= 1).mean() >= 0.97
    assert abs((trees.height - forest.trees.height.values[nearest]).mean()) <= 0.15


def ridge(*profile, fall=1.0):
    """A survey of three rows, whose middle one has this DSM over ground that falls to the east."""
    dtm = np.tile(-fall * np.arange(len(profile)), (3, 1))
    dsm = dtm.copy()
    dsm[1] = profile
    return survey(dtm, dsm)


def test_tree_below_a_higher_one_is_kept_as_climbed():
    trees = cs.find_trees(ridge(16, 18, 16, 13, 12, 11, 14, 16, 15.5, 12, 5, -11), window_radius=5)
    assert list(trees.status) == ["dsm_only", "climbed"]
    assert trees.dv.iloc[1] == 0.5
    assert trees[["dh", "dv", "height_chm"]].iloc[0].isna().all()


def test_bump_on_a_crown_is_no_tree():
    trees = cs.find_trees(ridge(16, 18, 17.5, 17, 17.2, 16.9, 12, 5, -8), window_radius=4)
    assert list(trees.status) == ["dsm_only", "unresolved"]
    lost = trees.iloc[1]
    assert (lost.x, lost.height, lost.agb, lost.crown_area) == (lost.x_chm, pytest.approx(21.9), 0, 0)
    assert np.isnan(lost.dh)


def test_closest_chm_top_gets_the_apex(tmp_path):
    run = cs.run(ridge(10, 18, 17.5, 15, 13, 11.5, 11.4, 5, -8), tmp_path, window_radius=2, quiet=True)
    assert (list(run.trees.status), list(run.trees.dh)) == (["paired"], [1])
    assert run.summary["counts"]["duplicates"] == 1


def test_top_over_ten_metres_from_its_peak_is_unresolved():
    trees = cs.find_trees(ridge(*(12 - 0.5 * np.arange(13)), -13), window_radius=3)
    assert list(trees.status) == ["dsm_only", "unresolved"]


def test_id_is_the_place_of_the_apex():
    dtm, dsm = lone_tree(np.square, 3, 20, cell=1.0, height=15)
    trees = cs.find_trees(survey(dtm, dsm))
    assert (cells_of(trees.x, trees.y), list(trees.tree_id)) == ([(5, 5)], [5 * 11 + 5 + 1])


def test_outliers_stand_three_deviations_above_the_mean_excess():
    forest = cs.synthetic.forest(150, 1.0, roughness=0.2)
    dsm = forest.dsm.copy()
    dsm[70, 70] = dsm[69:72, 69:72].max() + 15
    trees = cs.find_trees(cs.open_survey(forest.dtm, dsm, chunk_size=64)).query("status != 'unresolved'")
    excess = (dsm - dsm.rolling(x=3, y=3, center=True, min_periods=1).mean()).values.flat[
        trees.tree_id.values - 1
    ]
    assert list(trees.outlier) == list(excess > excess.mean() + 3 * excess.std(ddof=1))
    assert trees.set_index("tree_id").outlier[70 * 150 + 71]


@pytest.mark.parametrize(
    ("hole", "window", "edge"), [(None, 2, False), (None, 7, True), ((6, 11), 2, True), ((6, 12), 2, False)]
)
def test_edge_marks_a_window_or_crown_that_touches_missing_cells(hole, window, edge):
    dtm, dsm = lone_tree(lambda d: d, 4, 0, cell=1.0, height=15)
    if hole:
        dsm[hole] = np.nan
    assert list(cs.find_trees(survey(dtm, dsm), window_radius=window).edge) == [edge]


@pytest.mark.parametrize("cells", [[(0, 0)], [(0, 0), (0, 1), (0, 2)], [(0, 0), (1, 1), (2, 2)]])
def test_crown_of_a_few_cells_in_a_line_gets_no_wild_expected_error(cells):
    south, east = np.mgrid[:12, :12]
    dtm = -0.5 * east - 0.3 * south + np.random.default_rng(0).normal(0, 0.02, (12, 12))
    dsm = dtm.copy()
    for step, (row, col) in enumerate(cells):
        dsm[4 + row, 4 + col] = dtm[4, 4] + 10 - 0.2 * step**2
    (tree,) = cs.find_trees(survey(dtm, dsm), window_radius=4).itertuples()
    # Cells that touch only at their corners are no crown.
    assert tree.dv_expected == pytest.approx(tree.dv if cells[-1][0] == 0 else 0, abs=0.1)


def test_bare_ground_gives_an_empty_table_with_all_columns():
    trees = cs.find_trees(survey(np.zeros((20, 20)), np.full((20, 20), 0.5)))
    assert (len(trees), list(trees), trees.crs.to_epsg()) == (0, [*TREE_COLUMNS, "geometry"], 32632)


def test_lazy_partitions_hold_the_same_trees():
    forest = cs.synthetic.forest(150, 1.0)
    opened = cs.open_survey(forest.dtm, forest.dsm, chunk_size=128)
    lazy = cs.find_trees(opened, lazy=True)
    assert lazy.npartitions == 4
    whole = pd.DataFrame(cs.find_trees(opened).drop(columns="geometry"))
    pd.testing.assert_frame_equal(
        lazy.compute().sort_values("tree_id", ignore_index=True), whole, check_dtype=False
    )
