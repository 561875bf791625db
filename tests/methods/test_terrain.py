import numpy as np
import pytest
import xrspatial
from scenes import raster, survey

import canopyslope as cs


def test_slope_is_that_of_xarray_spatial_from_level_ground_to_cliffs():
    rng = np.random.default_rng(0)
    dtm = (rng.normal(size=(60, 60)) * np.logspace(-4, 3, 60)).astype("float32")
    slope = cs.error_maps(survey(dtm, spacing=(2.0, 0.5))).slope.values
    assert np.nanmin(slope) < 0.01 and np.nanmax(slope) > 89.9
    np.testing.assert_allclose(slope, xrspatial.slope(raster(dtm, (2.0, 0.5))), atol=3e-5)


def test_cone_on_a_plane_as_steep_as_its_side_stays_put():
    maps = cs.error_maps(survey(np.tile(np.arange(30.0), (30, 1))), crown_angle=45).compute()
    assert (maps.mean_slope == 45).all()
    assert not maps.dh_cone.any()


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_aspect_of_small_and_empty_chunks_warns_of_nothing():
    dtm = np.tile(-np.arange(60.0), (60, 1))
    dtm[:, 20:] = np.nan
    aspect = cs.error_maps(
        survey(dtm, spacing=(0.4, 0.4), chunk_size=20), layers="aspect", slope_radius=0
    ).aspect
    assert np.unique(aspect[1:-1, 1:19]) == [90]
    assert aspect[:, 19:].isnull().all()
