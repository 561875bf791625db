import numpy as np
import pytest
from scenes import lone_tree, same_bits, survey

import canopyslope as cs

HALF = (0.5, 0.5)


def dome(slope, cell=0.5):
    return lone_tree(lambda d: 4 - np.sqrt(16 - d**2), 4, slope, cell=cell, height=20)


@pytest.mark.parametrize("hole", [np.nan, 101.0], ids=["a gap", "a pit"])
def test_one_bad_cell_costs_a_crown_nothing(hole):
    dtm, dsm = dome(30)
    (whole,) = cs.find_trees(survey(dtm, dsm, HALF)).agb
    dsm[10, 13] = hole
    assert list(cs.find_trees(survey(dtm, dsm, HALF)).agb) == [whole]


@pytest.mark.parametrize("cell", [0.05, 0.25, 0.5])
def test_a_noisy_dome_is_one_tree_in_cells_of_any_size(cell):
    dtm, dsm = dome(30, cell)
    dsm += np.random.default_rng(0).normal(0, 0.03, dsm.shape)
    (tree,) = cs.find_trees(survey(dtm, dsm, (cell, cell))).itertuples()
    assert (tree.status, tree.crown_radius) == ("paired", pytest.approx(4, abs=0.15))
    assert tree.dv == pytest.approx(4 * (1 / np.cos(np.radians(30)) - 1), abs=0.15)


def test_the_plain_result_is_that_of_the_chm_on_level_ground(tmp_path):
    forest = cs.synthetic.forest(120, 1.0, slope=38, roughness=0.2)
    steep = cs.run(cs.open_survey(forest.dtm, forest.dsm), tmp_path, quiet=True)
    level = cs.find_trees(cs.open_survey(0 * forest.dtm, forest.dsm - forest.dtm))
    told = steep.summary["biomass"]
    assert told["agb_plain_mg"] == pytest.approx(level.agb.sum() / 1000, rel=1e-4)
    parts = told["plain_bias_from_heights_percent"] + told["plain_bias_from_crowns_percent"]
    assert told["plain_bias_percent"] == pytest.approx(parts)
    assert float((steep.biomass.agb_plain * steep.biomass.valid_fraction).sum()) == pytest.approx(
        told["agb_plain_mg"], rel=1e-4
    )


def test_a_false_pair_does_not_lower_the_bias(data):
    opened = cs.open_survey(data / "wellington/dtm.tif", data / "wellington/dsm.tif")
    trees = cs.find_trees(opened, window_radius=2.5)
    assert (trees.dv < -1).any()
    assert (trees.agb_chm >= trees.agb).all()


def test_the_fitted_radius_is_that_of_the_crowns_in_any_chunks():
    forest = cs.synthetic.forest(100, slope=35, shapes=["sphere"], crown_radius=(5, 5))
    opened = cs.open_survey(forest.dtm, forest.dsm)
    whole, cut = (
        cs.error_maps(opened, crown_radius="fit", chunk_size=n).dv_sphere.values for n in (None, 128)
    )
    assert same_bits(whole, cut)
    assert np.nanmean(whole) == pytest.approx(5 * (1 / np.cos(np.radians(35)) - 1), rel=0.1)


def test_a_power_law_may_be_typed():
    (tree,) = cs.find_trees(survey(*dome(0), HALF), allometry="0.05,2,1.5").itertuples()
    assert tree.agb == pytest.approx(0.05 * 20**2 * (2 * tree.crown_radius) ** 1.5, rel=1e-5)
