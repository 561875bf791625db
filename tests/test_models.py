import numpy as np
import pytest
import xarray as xr

from canopyslope import models

DUAN_TABLE_2 = {
    3: [0.13, 0.26, 0.54, 0.86, 1.26, 1.79],
    5: [0.22, 0.44, 0.91, 1.44, 2.10, 2.97],
    10: [0.44, 0.88, 1.82, 2.88, 4.20, 5.96],
    15: [0.66, 1.32, 2.73, 4.33, 6.29, 8.94],
}
SLOPES = np.array([0.0, 10, 30, 44, 46, 60])
# Each model's closed form, and the drop of its crown of radius 5.
SHAPES = {
    "sphere": (lambda s: models.sphere(s, 5), lambda d: 5 - np.sqrt(25 - d**2)),
    "cone": (lambda s: models.cone(s, 5, 45), lambda d: d),
    "paraboloid": (lambda s: models.paraboloid(s, 5, 0.12), lambda d: 0.12 * d**2),
    "ellipsoid": (lambda s: models.ellipsoid(s, 5, 8), lambda d: 8 * (1 - np.sqrt(1 - d**2 / 25))),
}


@pytest.mark.parametrize("diameter", DUAN_TABLE_2)
def test_edge_error_is_duans_table_2(diameter):
    errors = models.edge_error([5, 10, 20, 30, 40, 50], diameter / 2)
    assert errors == pytest.approx(DUAN_TABLE_2[diameter], abs=0.011)


def test_extremes_that_the_papers_print():
    assert 6.8 < models.cone(slope=75, radius=2, angle=15).dv < 7
    assert 40 < models.cone(slope=75, radius=12, angle=15).dv < 42
    assert 35 < models.sphere(slope=85, radius=3.5).dv < 37


def test_ground_is_twice_its_map_area_at_60_degrees():
    assert models.area_factor(60) == pytest.approx(2)


def test_cone_stays_put_until_the_ground_is_steeper_than_its_side():
    assert models.cone(45, 5, 45) == (0, 0)
    assert models.cone(45.01, 5, 45).dh == 5


def test_flat_crown_slides_to_its_edge_unless_the_ground_is_flat():
    assert models.paraboloid(45, 5, 0) == pytest.approx((5, 5))
    assert models.ellipsoid(45, 5, 0) == pytest.approx((5, 5))
    assert models.paraboloid(0, 5, 0) == models.ellipsoid(0, 5, 0) == (0, 0)


@pytest.mark.parametrize("shape", SHAPES)
def test_closed_form_is_the_maximum_over_the_profile(shape):
    closed, drop = SHAPES[shape]
    searched = models.profile(SLOPES, 5, drop)
    assert closed(SLOPES).dh == pytest.approx(searched.dh, abs=0.005)
    assert closed(SLOPES).dv == pytest.approx(searched.dv, abs=1e-4)


@pytest.mark.parametrize(
    "model", [*(closed for closed, _ in SHAPES.values()), lambda s: models.profile(s, 5, np.square)]
)
def test_floats_arrays_and_lazy_xarray_agree_and_missing_stays_missing(model):
    slopes = np.array([50.0, np.nan])
    lazy = model(xr.DataArray(slopes, dims="x", attrs={"units": "degree"}).chunk())
    for single, array, labelled in zip(model(50.0), model(slopes), lazy, strict=True):
        assert isinstance(single, float)
        assert labelled.chunks is not None
        assert labelled.attrs == {}
        np.testing.assert_allclose(array, [single, np.nan])
        np.testing.assert_allclose(labelled, [single, np.nan])
