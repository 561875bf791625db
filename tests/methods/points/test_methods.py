"""Each method against its definition, on the survey that a user opens."""

import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
from clouds import SOUTH, WEST, on_plane, plane, scatter, write_las, write_slope
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator

import canopyslope as cs
from canopyslope.io.points.simulation import write_cloud
from canopyslope.methods.points.holes import fill_holes


def gridded(source, **options):
    return cs.open_points(source, **options).compute()


@pytest.fixture(scope="module")
def thicket(tmp_path_factory):
    """Points of all kinds on 12 × 12 m, with the row and column of their 1 m cell."""
    rng, (x, y) = np.random.default_rng(3), scatter(3000, 12)
    points = pd.DataFrame({"x": x, "y": y, "ground": rng.random(3000) < 0.4, "first": rng.random(3000) < 0.7})
    points["z"] = (
        plane(x, y) + np.where(points.ground, rng.normal(0, 0.1, 3000), rng.uniform(0, 20, 3000))
    ).round(3)
    points["row"], points["col"] = np.floor(SOUTH + 12 - y), np.floor(x - WEST)
    path = tmp_path_factory.mktemp("thicket") / "thicket.las"
    return points, write_las(path, x, y, points.z, 1 + points.ground, return_number=2 - points["first"])


@pytest.mark.parametrize(("method", "quantile"), [("max", 1), ("p95", 0.95)])
def test_surface_is_a_quantile_of_each_cell(thicket, method, quantile):
    points, path = thicket
    expected = points.groupby(["row", "col"]).z.quantile(quantile).unstack()
    np.testing.assert_allclose(
        gridded(path, resolution=1, dsm_method=method).dsm, expected, rtol=0, atol=1e-4
    )


def test_mean_terrain_is_the_mean_of_each_cell(thicket):
    points, path = thicket
    expected = points[points.ground].groupby(["row", "col"]).z.mean().unstack()
    np.testing.assert_allclose(
        gridded(path, resolution=1, dtm_method="mean").dtm, expected, rtol=0, atol=1e-4
    )


def test_idw_weights_the_first_returns_within_a_cell_of_the_centre(thicket):
    points, path = thicket
    dsm, first = gridded(path, resolution=1, dsm_method="idw").dsm, points[points["first"]]
    x, y = (centres[..., None] for centres in np.meshgrid(dsm.x, dsm.y))
    squared = (x - first.x.to_numpy()) ** 2 + (y - first.y.to_numpy()) ** 2
    weights = (squared < 1 + 1e-6) / (squared + 0.01)
    np.testing.assert_allclose(dsm, weights @ first.z.to_numpy() / weights.sum(axis=-1), rtol=0, atol=2e-3)


def test_tin_keeps_a_slope_to_the_very_edge(tmp_path):
    survey = gridded(write_slope(tmp_path / "a.las"), resolution=0.5)
    np.testing.assert_allclose(survey.dtm, on_plane(survey), rtol=0, atol=0.01)


def test_mean_terrain_interpolates_its_empty_cells(tmp_path):
    x, y = scatter(1200, 30)
    survey = gridded(write_las(tmp_path / "a.las", x, y, plane(x, y)), resolution=0.5, dtm_method="mean")
    # A cell's mean is off its centre's elevation by at most the fall to its corner.
    errors = np.abs(survey.dtm - on_plane(survey))
    assert errors.notnull().all() and errors.max() < 0.201 and (errors < 0.01).mean() > 0.7


def test_terrain_goes_on_under_a_canopy_without_ground_but_not_for_ever(tmp_path):
    x, y = scatter(12_000, 200, 20)
    open_ground = x < WEST + 100
    path = write_las(tmp_path / "a.las", x, y, plane(x, y) + 20 * ~open_ground, 1 + open_ground)
    survey = gridded(path, resolution=1)
    np.testing.assert_allclose(survey.dtm[:, :110], on_plane(survey)[:, :110], rtol=0, atol=0.1)
    assert survey.dtm[:, :140].notnull().all() and survey.dtm[:, 150:].isnull().all()


def test_duplicate_and_collinear_ground_does_no_harm(tmp_path):
    x, y = scatter(2000, 20)
    line_x, line_y = np.repeat(WEST + np.arange(20.0), 3), np.full(60, SOUTH + 10)
    x, y, classes = np.r_[line_x, x], np.r_[line_y, y], np.r_[[2] * 60, [1] * 2000]
    survey = gridded(
        write_las(tmp_path / "a.las", x, y, plane(x, y) + 9 * (classes == 1), classes), resolution=1
    )
    # Along the line the slope is known; across it the terrain can only be level.
    expected = np.broadcast_to(plane(survey.x, SOUTH + 10), survey.dtm.shape)
    np.testing.assert_allclose(survey.dtm, expected, rtol=0, atol=0.02)


def test_a_single_point_is_a_survey_of_one_cell(tmp_path):
    survey = gridded(write_las(tmp_path / "a.las", [WEST], [SOUTH], [12.5]), resolution=1)
    assert survey.dtm.values.tolist() == survey.dsm.values.tolist() == [[12.5]]


@pytest.mark.parametrize("method", ["max", "p95", "idw", "pitfree"])
def test_holes_are_filled_but_not_lakes_or_gaps(tmp_path, method):
    def emptiness(x, y):
        """How far inside a lake of 16 m, or a gap of 10 m."""
        return np.maximum(8 - np.hypot(x - WEST - 20, y - SOUTH - 20), 5 - np.abs(x - WEST - 45))

    x, y = scatter(20_000, 60, 40)
    kept = (emptiness(x, y) < 0) & (np.hypot(x - WEST - 6, y - SOUTH - 6) > 1.5)
    path = write_las(tmp_path / "a.las", x[kept], y[kept], plane(x, y)[kept])
    survey = gridded(path, resolution=0.5, dsm_method=method)
    inside, dsm = emptiness(*np.meshgrid(survey.x, survey.y)), survey.dsm.values
    assert np.isnan(dsm[inside > 0.8]).all()
    np.testing.assert_allclose(dsm[inside < -1.5], on_plane(survey)[inside < -1.5], rtol=0, atol=1)


@pytest.mark.parametrize("radius", [1.5, 2.5, 5])
def test_what_stays_empty_is_the_opening_of_the_empty_cells(radius):
    empty = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=(80, 80)), 3) > 0
    disk = np.hypot(*np.mgrid[-5:6, -5:6]) <= radius
    expected = ndimage.binary_dilation(ndimage.binary_erosion(empty, disk, border_value=1), disk)
    assert expected.any() and (expected != empty).any()
    np.testing.assert_array_equal(np.isnan(fill_holes(np.where(empty, np.nan, 1.0), radius)), expected)


@pytest.mark.parametrize("resolution", [0.25, 0.5])
def test_pit_free_surface_has_no_pits_and_keeps_the_apexes(tmp_path, resolution):
    stand = cs.synthetic.forest(40, 0.125, slope=30, seed=1)
    write_cloud(stand.dtm, stand.dsm, tmp_path / "a.las", density=15, deep_share=0.15)
    # A pit is a cell within the canopy that is a metre below all of the true surface within a metre of it.
    floor = stand.dsm.copy(data=ndimage.minimum_filter(stand.dsm, 17, mode="constant"))
    floor = floor.where(floor - stand.dtm > 10)
    pits = {}
    for method in "max", "pitfree":
        dsm = gridded(tmp_path / "a.las", resolution=resolution, dsm_method=method).dsm
        pits[method] = int((dsm < floor.reindex_like(dsm, method="nearest") - 1).sum())
    assert pits["max"] > 30 and pits["pitfree"] == 0

    cloud = laspy.read(tmp_path / "a.las")
    for tree in stand.trees[stand.trees.visible].itertuples():
        returns = np.array(cloud.z)[np.hypot(cloud.x - tree.x, cloud.y - tree.y) < 0.5]
        around = dsm.sel(x=slice(tree.x - 1, tree.x + 1), y=slice(tree.y + 1, tree.y - 1))
        assert around.max() >= returns.max() - 0.001
    assert dsm.max() <= stand.dsm.max() + 0.001


def test_chablais_agrees_with_lidr(data):
    survey = gridded(data / "chablais" / "points.laz")
    for name, share in ("dtm", 0.99), ("dsm", 1):
        with rasterio.open(data / "chablais" / f"{name}.tif") as file:
            expected = file.read(1, masked=True)
            assert survey.rio.transform() == file.transform
        assert survey[name].notnull().all()
        assert (np.abs(survey[name].values - expected) < 0.011).mean() >= share


def test_bc_tiles_equal_their_merged_cloud_and_agree_with_scipy(data, tmp_path):
    south, north = (laspy.read(path) for path in sorted((data / "bc").glob("*.laz")))
    south.points = laspy.ScaleAwarePointRecord(
        np.r_[north.points.array, south.points.array],
        south.point_format,
        south.header.scales,
        south.header.offsets,
    )
    south.write(tmp_path / "merged.las")
    tiled = gridded(data / "bc", chunk_size=300)
    assert tiled.equals(gridded(tmp_path / "merged.las"))

    ground = south.xyz[np.array(south.classification) == 2] - (885_000, 629_400, 0)
    expected = LinearNDInterpolator(ground[:, :2], ground[:, 2])(
        *np.meshgrid(tiled.x - 885_000, tiled.y - 629_400)
    )
    close, seam = np.abs(tiled.dtm.values - expected) < 0.05, np.abs(tiled.y.values - 629_400) < 5
    assert close[np.isfinite(expected)].mean() > 0.99
    assert close[seam][np.isfinite(expected[seam])].mean() > 0.99
