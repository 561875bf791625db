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


def error_left(stand, **options):
    """The mean absolute error of the corrected heights, as a share of the plain CHM's."""
    maps = cs.error_maps(cs.open_survey(stand.dtm, stand.dsm), **options)[["chm", "chm_corrected"]].compute()
    errors = abs(maps - stand.true_height).mean()
    return float(errors.chm_corrected / errors.chm)


def true_outlines(stand):
    circles = shapely.buffer(shapely.points(stand.trees[["x", "y"]]), stand.trees.crown_radius + 0.05)
    return gpd.GeoDataFrame(geometry=circles, crs=32632)


def test_correction_leaves_a_twelfth_of_the_error_in_a_closed_stand(stand):
    assert error_left(stand, window_radius=3) <= 1 / 12


@pytest.mark.parametrize("stem", ["apex", "centroid"])
def test_correction_changes_nothing_on_flat_ground(stem):
    forest = cs.synthetic.forest(60, slope=0, roughness=0.2)
    maps = cs.error_maps(cs.open_survey(forest.dtm, forest.dsm), stem=stem).compute()
    assert maps.crown_id.any()
    assert same_bits(maps.chm_corrected, maps.chm)
    assert not maps.dv_expected.any()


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
    np.testing.assert_allclose(maps.chm_corrected, np.where(dsm > dtm, dsm - 100, 0), atol=1e-4)


def test_polygons_elsewhere_are_refused():
    far = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 5, 5)], crs=32632)
    with pytest.raises(cs.InputError, match="overlap"):
        cs.error_maps(survey(np.zeros((9, 9)), np.ones((9, 9))), crowns=far)


@pytest.mark.parametrize("window", [3, "auto"])
def test_a_mixed_stand_keeps_under_a_sixth_of_its_error(window):
    assert error_left(cs.synthetic.forest(300, slope=42), window_radius=window) < 1 / 6
