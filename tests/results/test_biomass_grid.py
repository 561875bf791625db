import numpy as np
import pytest

import canopyslope as cs
from canopyslope.methods.biomass.allometry import Allometry


@pytest.fixture(scope="module")
def opened():
    forest = cs.synthetic.forest(150, 0.5, roughness=0.2, glades=0.1)
    return cs.open_survey(forest.dtm, forest.dsm.where((forest.dsm.x > 450_030) | (forest.dsm.y < 5_149_960)))


# By hand, for H·CD = 300: 0.016 · e^(2.013 · 5.70378) · 1.02103, and 0.109 · e^(1.79 · 5.70378) · 1.02103.
@pytest.mark.parametrize(("kind", "kilograms"), [("angiosperm", 1583.4), ("gymnosperm", 3023.5)])
def test_juckers_equations(kind, kilograms):
    assert Allometry(kind).biomass(np.array([30.0]), np.array([10.0])) == pytest.approx([kilograms], rel=1e-4)


def test_users_allometry_gets_height_and_crown_diameter(opened):
    trees = cs.find_trees(opened, allometry=lambda height, diameter: height**2 * diameter).dropna(subset="dv")
    np.testing.assert_allclose(trees.agb, trees.height**2 * 2 * trees.crown_radius, rtol=1e-6)
    np.testing.assert_allclose(trees.agb_chm, trees.height_chm**2 * 2 * trees.crown_radius, rtol=1e-6)


def test_allometry_that_gives_no_mass_for_each_tree_is_refused(opened):
    with pytest.raises(cs.InputError, match="one finite mass"):
        cs.find_trees(opened, allometry=lambda height, diameter: height.sum())


@pytest.mark.parametrize("cell", [25, 33.3])
def test_densities_sum_to_the_trees(opened, cell, tmp_path):
    run = cs.run(opened, tmp_path, biomass_cell=cell, quiet=True)
    bands, trees = run.biomass.compute(), run.trees
    for name in "agb", "agb_chm":
        tonnes = trees[name].sum() / 1000
        assert float((bands[name] * bands.valid_fraction).sum()) * cell**2 / 1e4 == pytest.approx(
            tonnes, rel=1e-5
        )
        assert run.summary["biomass"][f"{name}_mg"] == pytest.approx(tonnes)
    assert bands.tree_count.sum() == (trees.status != "unresolved").sum()
    assert bands.valid_fraction.max() == 1
    assert float(bands.x[0] / cell) % 1 == pytest.approx(0.5)


def test_bands_are_means_of_the_maps(opened, tmp_path):
    run = cs.run(
        opened, tmp_path, biomass_cell=25, layers="default,area_factor", tch_model=(2, 1.5), quiet=True
    )
    blocks, bands = run.maps.compute().coarsen(x=50, y=50), run.biomass.compute()
    means = blocks.mean()
    for band, layer in {
        "tch": "chm",
        "tch_corrected": "chm_corrected",
        "mean_slope": None,
        "area_factor": None,
    }.items():
        np.testing.assert_allclose(bands[band], means[layer or band], atol=1e-3)
    np.testing.assert_allclose(bands.valid_fraction, blocks.count().chm / 2500)
    np.testing.assert_allclose(bands.agb_tch, 2 * means.chm**1.5, rtol=1e-4)
    np.testing.assert_allclose(bands.agb_bias, bands.agb_chm - bands.agb, atol=1e-4)
    inside = run.read_trees((450_050, 5_149_900, 450_075, 5_149_925))
    assert float(bands.dv_mean[3, 2]) == pytest.approx(inside.dv.mean(), abs=1e-4)
