import geopandas as gpd
import numpy as np
import pytest
import shapely
from scenes import NORTH, WEST, lone_tree, same_bits, survey
from scipy.ndimage import binary_dilation

import canopyslope as cs


@pytest.fixture(scope="module")
def stand():
    return cs.synthetic.forest(160, 0.5, slope=42, shapes=["sphere"])


@pytest.fixture(scope="module")
def rough():
    forest = cs.synthetic.forest(70, 0.5, slope=35, roughness=0.8, glades=0.2)
    return cs.open_survey(forest.dtm, forest.dsm)


def error_left(stand, **options):
    """The mean absolute error of the corrected heights, as a share of the plain CHM's."""
    maps = cs.error_maps(cs.open_survey(stand.dtm, stand.dsm), **options)[["chm", "chm_corrected"]].compute()
    errors = abs(maps - stand.true_height).mean()
    return float(errors.chm_corrected / errors.chm)


def true_outlines(stand):
    circles = shapely.buffer(shapely.points(stand.trees[["x", "y"]]), stand.trees.crown_radius + 0.05)
    return gpd.GeoDataFrame(geometry=circles, crs=32632)


@pytest.mark.parametrize(
    ("shapes", "most"),
    [("sphere", 0.07), ("flattened", 0.08), ("cone", 0.07), ("sphere flattened cone", 0.16)],
)
def test_smooth_stands_keep_little_of_their_error(shapes, most):
    stand = cs.synthetic.forest(120, slope=42, shapes=shapes.split())
    assert error_left(stand, window_radius=3) <= 1 / 4
    assert error_left(stand, window_radius=3, correction="crownwise") <= most


@pytest.mark.parametrize("options", [{}, {"preset": "duan2015"}, {"lean": 9}])
def test_correction_changes_nothing_on_flat_ground(options):
    forest = cs.synthetic.forest(60, slope=0, roughness=0.2)
    maps = cs.error_maps(cs.open_survey(forest.dtm, forest.dsm), **options).compute()
    assert maps.crown_id.any()
    assert same_bits(maps.chm_corrected, maps.chm)
    assert not maps.dv_expected.any()
    assert not maps.chm_uncertainty.any()


@pytest.mark.parametrize("options", [{"correction": "crownwise"}, {"preset": "duan2015"}])
def test_crownwise_measures_each_crown_from_its_stem_and_leaves_the_rest(rough, options):
    maps, trees = cs.error_maps(rough, **options).compute(), cs.find_trees(rough, **options)
    stems = trees.set_index("tree_id").stem_elevation.reindex(maps.crown_id.values.ravel()).to_numpy()
    ground = np.where((maps.crown_id > 0) & (maps.chm >= 0.5), stems.reshape(maps.chm.shape), rough.dtm)
    np.testing.assert_allclose(maps.chm_corrected, np.maximum(rough.dsm - ground, 0), atol=1e-4)


@pytest.mark.parametrize("correction", ["blended", "crownwise"])
def test_canopy_is_never_made_negative(correction):
    """Low, wide crowns on a cliff, whose stems stand higher than their downhill edges."""
    dtm, dsm = lone_tree(lambda d: 0.25 * d**2, 6, 60, cell=0.5, height=6)
    dsm = np.maximum(dsm + np.random.default_rng(0).normal(0, 0.1, dsm.shape), dtm)
    dsm[0, 0] = dtm[0, 0] - 0.3
    maps = cs.error_maps(survey(dtm, dsm, (0.5, 0.5)), correction=correction, window_radius=3).compute()
    assert maps.chm_error.max() > 2
    assert (maps.chm_corrected >= np.minimum(maps.chm, 0)).all()
    assert maps.chm_corrected[0, 0] == maps.chm[0, 0]


def test_a_carpet_of_small_plants_keeps_its_height():
    dtm = np.tile(100 - 0.7 * np.arange(40.0), (40, 1))
    np.testing.assert_allclose(cs.error_maps(survey(dtm, dtm + 3)).chm_corrected, 3, atol=1e-4)


@pytest.mark.parametrize(("slope", "tan_squared"), [(30, 1 / 3), (45, 1), (55, 1)])
def test_lean_takes_its_excess_out_of_heights_and_biomass(slope, tan_squared):
    opened = survey(*lone_tree(lambda d: 0.4 * d**2, 4, slope, cell=0.5, height=20), (0.5, 0.5))
    factor = 1 + np.tan(np.radians(8.7)) * tan_squared
    (upright,), (leaning,) = (cs.find_trees(opened, lean=lean).itertuples() for lean in (0, 8.7))
    assert leaning.height == pytest.approx(20 / factor, rel=1e-4)
    assert leaning.agb == pytest.approx(upright.agb / factor**2.013, rel=1e-3)
    assert (leaning.height_chm, leaning.agb_chm) == (upright.height_chm, upright.agb_chm)
    before, after = (cs.error_maps(opened, lean=lean).compute() for lean in (0, 8.7))
    np.testing.assert_allclose(after.chm_corrected, before.chm_corrected / factor, rtol=1e-4)
    assert same_bits(after.chm, before.chm)


@pytest.mark.parametrize("option", [{"lean": 45}, {"lean": "nan"}, {"lean": "much"}, {"correction": "blend"}])
def test_a_bad_setting_is_refused_by_name(rough, option):
    with pytest.raises(cs.InputError, match=next(iter(option))):
        cs.error_maps(rough, **option)


def test_uncertainty_is_missing_with_the_chm_and_nothing_in_gaps(rough):
    dsm = rough.dsm.copy()
    dsm[20:25, 30:35] = np.nan
    maps = cs.error_maps(cs.open_survey(rough.dtm, dsm)).compute()
    assert same_bits(maps.chm_uncertainty.isnull(), maps.chm.isnull())
    assert same_bits(maps.chm_uncertainty > 0, maps.chm >= 0.5)
    assert (maps.chm == 0).any()


@pytest.mark.parametrize(("cell", "correction"), [(1.0, "blended"), (1.0, "crownwise"), (90.0, "blended")])
def test_chunks_show_neither_in_domes_nor_in_coarse_cells(cell, correction):
    forest = cs.synthetic.forest(150, 1.0, roughness=0.0 if cell == 1 else 0.5)
    dtm, chm = forest.dtm.values * cell, (forest.dsm - forest.dtm).values
    layers = ["chm_corrected", "chm_uncertainty"]
    whole, chunked = (
        cs.error_maps(
            survey(dtm, dtm + chm, (cell, cell), chunk_size=size), layers=layers, correction=correction
        )
        for size in (256, 64)
    )
    assert same_bits(chunked.to_array(), whole.to_array())


def test_crown_keeps_its_shape_and_understorey_its_plain_height():
    dtm, dsm = lone_tree(lambda d: 0.2 * d**2, 4, 35, cell=0.5, height=18)
    crown = dsm > dtm
    dsm[~crown] += 3.5
    maps = cs.error_maps(survey(dtm, dsm, (0.5, 0.5))).compute()
    sure = crown | ~binary_dilation(
        crown, np.ones((5, 5))
    )  # what touches the crown may be its lowest branches
    np.testing.assert_allclose(
        maps.chm_corrected.values[sure], np.where(crown, dsm - 100, 3.5)[sure], atol=1e-4
    )
    np.testing.assert_allclose(maps.chm_error.values[sure], np.where(crown, 100 - dtm, 0)[sure], atol=1e-4)


def test_centroid_stem_stands_under_the_centre_of_gravity():
    dtm = np.tile(-1.0 * np.arange(12), (5, 1))
    dsm = dtm.copy()
    dsm[2, 2:9] = 12 - 0.1 * np.arange(7)
    centre = np.average(np.arange(2, 9), weights=(dsm - dtm)[2, 2:9])
    for stem, column in ("apex", 2), ("centroid", round(centre)):
        (tree,) = cs.find_trees(survey(dtm, dsm), window_radius=3, stem=stem).itertuples()
        assert tree.stem_elevation == dtm[2, column]


def test_users_overlapping_polygons_in_another_crs_correct_the_stand(stand, tmp_path):
    true_outlines(stand).to_crs(4326).to_file(tmp_path / "crowns.gpkg")
    assert error_left(stand, crowns=tmp_path / "crowns.gpkg") <= 1 / 3


def test_order_of_polygons_changes_nothing(stand):
    opened, outlines = cs.open_survey(stand.dtm, stand.dsm), true_outlines(stand)
    first, second = (
        cs.error_maps(opened, crowns=rows).crown_id.values for rows in (outlines, outlines[::-1])
    )
    assert same_bits(first, second)


def test_polygon_is_one_tree_and_the_canopy_outside_it_is_corrected_too():
    dtm, dsm = lone_tree(lambda d: 0.2 * d**2, 4, 35, cell=1.0, height=18)
    halves = [
        shapely.box(WEST, NORTH - 7, WEST + 13, NORTH),
        shapely.box(WEST, NORTH - 13, WEST + 13, NORTH - 8),
    ]
    crowns = gpd.GeoDataFrame(geometry=[shapely.MultiPolygon(halves)], crs=32632)
    maps = cs.error_maps(survey(dtm, dsm), crowns=crowns).compute()
    covered = (dsm > dtm) & (np.arange(13) != 7)[:, np.newaxis]
    np.testing.assert_array_equal(maps.crown_id, np.where(covered, 6 * 13 + 6 + 1, 0))
    errors = abs(maps[["chm", "chm_corrected"]] - np.where(dsm > dtm, dsm - 100, 0))
    assert errors.chm_corrected.values[covered].max() < 1e-4
    assert errors.chm_corrected[7].sum() < errors.chm[7].sum() / 2


def test_polygons_elsewhere_are_refused():
    far = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 5, 5)], crs=32632)
    with pytest.raises(cs.InputError, match="overlap"):
        cs.error_maps(survey(np.zeros((9, 9)), np.ones((9, 9))), crowns=far)


def test_a_run_with_a_lean_has_its_report_though_no_top_moved(tmp_path):
    cone = survey(*lone_tree(lambda d: 2 * d, 4, 35, cell=0.5, height=20), (0.5, 0.5))
    run = cs.run(cone, tmp_path, lean=9, quiet=True)
    assert (run.trees.dh.item(), run.trees.dv.item() > 1) == (0, True)
    assert (tmp_path / "report.html").exists()
