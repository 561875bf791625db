"""A DTM with voids under the crowns, as it is when only cells with a ground return have a value."""

import numpy as np
import pytest
from deliveries import NORTH, WEST, as_array, forest

import canopyslope as cs
from canopyslope.methods.voids import Void, fill_voids, reach

DTM, DSM = forest((90, 112))
UNDER_CROWNS = np.where(DSM > DTM, np.nan, DTM)
ROWS, COLS = np.indices(DTM.shape)


def with_disk(width, spacing=(1, 1)):
    return np.where(np.hypot((ROWS - 45) * spacing[0], (COLS - 56) * spacing[1]) < width / 2, np.nan, DTM)


@pytest.mark.parametrize("spacing", [(1, 1), (0.5, 0.5), (2, 2)])
def test_a_void_is_filled_up_to_30_m_and_a_plane_stays_a_plane(spacing):
    filled, _ = fill_voids(with_disk(27, spacing), DSM, spacing)
    np.testing.assert_allclose(filled, DTM, atol=1e-3)
    filled, voids = fill_voids(with_disk(35, spacing), DSM, spacing)
    assert np.isnan(filled[45, 56]) and voids[45, 56] == Void.REMOTE


def test_a_hole_in_both_stays_and_so_does_a_surface_beyond_the_ground():
    pond = with_disk(10)
    assert fill_voids(pond, pond + 1, (1, 1)) == (pond, None)
    shorter = np.where(COLS < 100, DTM, np.nan)
    np.testing.assert_array_equal(fill_voids(shorter, DSM, (1, 1))[0], shorter)


def test_a_collar_of_zeros_is_no_void_but_open_ground_inside_the_survey_is():
    inside, chm = ROWS + COLS > 60, np.where(ROWS + COLS > 60, DSM - DTM, 0)
    filled, voids = fill_voids(np.where(inside, with_disk(20), np.nan), chm, (1, 1))
    np.testing.assert_allclose(filled, np.where(inside, DTM, np.nan), atol=1e-3)
    assert (chm[voids == Void.FILLED] == 0).any() and not voids[~inside].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_cell_rests_only_on_those_within_reach(seed):
    rng, spacing = np.random.default_rng(seed), (3, 2)
    dtm = np.where(rng.random(DTM.shape) < (0.02, 0.03, 0.1, 0.7)[seed], DTM + rng.random(DTM.shape), np.nan)
    dtm, dsm = dtm.astype("f4"), np.where(rng.random(DTM.shape) < 0.9, DSM, np.nan)
    part, inner = np.s_[7:80, 11:100], (slice(reach(spacing), -reach(spacing)),) * 2
    whole, cut = fill_voids(dtm, dsm, spacing), fill_voids(dtm[part], dsm[part], spacing)
    np.testing.assert_array_equal([layer[part][inner] for layer in whole], [layer[inner] for layer in cut])


@pytest.mark.parametrize("surface", [{"dsm": DSM}, {"chm": DSM - DTM}])
def test_lazy_maps_are_those_of_the_whole_dtm_also_in_a_crop(surface):
    surface, layers = {name: as_array(z) for name, z in surface.items()}, ["slope", "chm_corrected"]
    bounds = WEST + 20, NORTH - 70, WEST + 105, NORTH - 8
    whole = cs.error_maps(cs.open_survey(as_array(DTM), **surface), layers=layers)
    part = cs.error_maps(cs.open_survey(as_array(UNDER_CROWNS), **surface, bounds=bounds), layers=layers)
    np.testing.assert_allclose(part.to_dataarray(), whole.to_dataarray()[:, 8:70, 20:105], atol=1e-3)


def test_a_run_counts_the_filled_cells_and_warns_of_wide_voids(tmp_path):
    def summary(dtm, name):
        return cs.run(cs.open_survey(as_array(dtm), as_array(DSM)), tmp_path / name, quiet=True).summary

    narrow = summary(UNDER_CROWNS, "narrow")
    assert (narrow["counts"]["trees"], narrow["warnings"]) == (6 * 7, [])
    assert narrow["counts"]["voids_filled"] == np.isnan(UNDER_CROWNS).sum()
    assert "voids are over 30 m wide" in summary(with_disk(40), "wide")["warnings"][0]
