"""Against GDAL, lidR, a brute-force reading of the methods, and trees measured in the field."""

import numpy as np
import pandas as pd
import pytest
import rioxarray
from scenes import real_survey

import canopyslope as cs

# Radius: DSM tops, CHM tops, paired trees; mean DH, share with DH = 0, mean, deviation and maximum of DV.
WELLINGTON = {
    2.5: ((483, 664, 368), (1.37, 0.38, 0.37, 0.90, 5.24)),
    5: ((176, 234, 115), (1.48, 0.34, 0.50, 0.60, 2.19)),
    15: ((17, 56, 8), (1.72, 0.00, 0.74, 0.75, 2.01)),
}


def test_slope_is_that_of_gdaldem(data):
    reference = rioxarray.open_rasterio(data / "wellington/reference/slope_gdaldem.tif", masked=True)[0]
    np.testing.assert_allclose(
        cs.error_maps(real_survey(data, "wellington")).slope, reference, atol=0.01, rtol=0
    )


def test_wellington_means(data):
    means = (
        cs.error_maps(real_survey(data, "wellington"))[["mean_slope", "dv_sphere", "dh_sphere"]]
        .mean()
        .compute()
    )
    assert float(means.mean_slope) == pytest.approx(36.76, abs=0.005)
    assert [float(means.dv_sphere), float(means.dh_sphere)] == pytest.approx([0.901, 2.087], abs=0.0005)


@pytest.mark.parametrize("radius", WELLINGTON)
def test_wellington_tops_are_lidrs_and_trees_meet_the_reference(data, radius):
    survey = real_survey(data, "wellington", chunk_size=64)
    options = {"window_radius": radius, "min_height": 10}
    maps = cs.error_maps(survey, **options)[["top_dsm", "top_chm"]].compute()
    rows, cols = np.nonzero(maps.top_chm.values)
    lidr = pd.read_csv(data / f"wellington/reference/chm_tops_lidr_r{radius}.csv").rename(columns=str.lower)
    ours = pd.DataFrame({"x": maps.x.values[cols], "y": maps.y.values[rows]})
    np.testing.assert_allclose(
        *(t[["x", "y"]].round(2).sort_values(["x", "y"]) for t in (ours, lidr)), rtol=0, atol=0.02
    )

    paired = cs.find_trees(survey, **options).query("status == 'paired'")
    counts, figures = WELLINGTON[radius]
    assert (maps.top_dsm.sum(), maps.top_chm.sum(), len(paired)) == counts
    measured = paired.dh.mean(), (paired.dh == 0).mean(), paired.dv.mean(), paired.dv.std(), paired.dv.max()
    assert measured == pytest.approx(figures, abs=0.0051)


@pytest.mark.parametrize(
    ("site", "radius", "min_height", "rmse"), [("wellington", 5, 10, 0.40), ("chablais", 2.5, 5, 0.1)]
)
def test_expected_error_predicts_the_measured_one(data, site, radius, min_height, rmse):
    trees = cs.find_trees(real_survey(data, site), window_radius=radius, min_height=min_height)
    paired = trees[trees.status == "paired"]
    error = paired.dv_expected - paired.dv
    assert abs(error.mean()) <= 0.1
    assert np.sqrt((error**2).mean()) <= min(rmse, paired.dv.std())


def test_auto_window_splits_fewer_of_wellingtons_big_crowns_than_its_narrow_part(data):
    def trees_near_the_tallest(window):
        trees = cs.find_trees(real_survey(data, "wellington"), window_radius=window).query(
            "status != 'unresolved'"
        )
        tall = trees[trees.height > 30]
        apart = np.hypot(*(np.subtract.outer(tall[axis].values, tall[axis].values) for axis in "xy"))
        return np.count_nonzero(np.triu(apart < 5, 1))

    assert trees_near_the_tallest("auto") < trees_near_the_tallest("1+0.03*h") * 0.6
