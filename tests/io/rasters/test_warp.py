"""Rasters that are brought to another grid."""

import numpy as np
import pytest
import rasterio.warp
import rioxarray
from affine import Affine
from deliveries import CRS, NORTH, SHAPE, TRANSFORM, WEST, as_array, centres, forest, ground, write
from pyproj import Transformer

from canopyslope.io.rasters.survey import coverage_of, open_survey


def around_the_survey(crs, size, cells=160):
    x, y = Transformer.from_crs(CRS, crs, always_xy=True).transform(WEST + 40, NORTH - 30)
    return Affine(size, 0, x - size * cells / 2, 0, -size, y + size * cells / 2), (cells, cells), crs


GRIDS = {
    "coarser": (TRANSFORM @ Affine.scale(2), (30, 40), CRS),
    "finer": (TRANSFORM @ Affine.scale(0.4), (150, 200), CRS),
    "shifted": (TRANSFORM @ Affine.translation(-0.3, -0.5), (61, 81), CRS),
    "next zone": around_the_survey("EPSG:26911", 1),
    "latitude and longitude": around_the_survey("EPSG:4269", 1e-5),
    "web mercator": around_the_survey("EPSG:3857", 1.5),
    "rotated": (TRANSFORM @ Affine.rotation(30) @ Affine.translation(-20, -60), (130, 140), CRS),
}


def plane_on(transform, shape, crs):
    return ground(*Transformer.from_crs(crs, CRS, always_xy=True).transform(*centres(transform, shape)))


def write_plane(path, transform, shape, crs):
    return write(path, plane_on(transform, shape, crs), transform, crs)


@pytest.mark.parametrize("grid", GRIDS)
def test_dtm_on_another_grid_stays_a_plane_up_to_its_edges(grid, tmp_path):
    dtm, dsm = forest()
    survey = open_survey(write_plane(tmp_path / "dtm.tif", *GRIDS[grid]), as_array(dsm))
    np.testing.assert_allclose(survey.dtm, dtm, atol=1e-3, rtol=0)
    np.testing.assert_array_equal(survey.dsm, dsm)
    assert ["the DTM (" in text and "resampled" in text for text in survey.attrs["notices"]] == [True]


@pytest.mark.parametrize("grid", ["latitude and longitude", "web mercator", "rotated"])
def test_cells_that_are_not_ground_metres_go_to_utm(grid, tmp_path):
    path = write_plane(tmp_path / "dtm.tif", *GRIDS[grid])
    survey = open_survey(path)
    assert survey.rio.crs == "EPSG:32610"
    assert coverage_of(survey).cell_size == pytest.approx((1, 1), abs=0.1)
    valid = survey.dtm.notnull().values
    assert valid.mean() > 0.5
    expected = plane_on(survey.rio.transform(), valid.shape, "EPSG:32610")
    assert np.quantile(np.abs(survey.dtm.values - expected)[valid], 0.999) < 1e-3
    part = rioxarray.open_rasterio(path)[:, 20:90, 30:100]
    cells = open_survey(part).dtm
    assert np.nanmedian(np.abs(cells - plane_on(cells.rio.transform(), cells.shape, "EPSG:32610"))) < 1e-3


@pytest.mark.parametrize("grid", GRIDS)
def test_warp_is_the_same_whatever_the_chunks_and_the_crop(grid, tmp_path):
    transform, shape, crs = GRIDS[grid]
    random = np.random.default_rng(1)
    rough = np.where(random.random(shape) < 0.1, np.nan, random.normal(400, 30, shape))
    sources = write(tmp_path / "dtm.tif", rough, transform, crs), as_array(forest()[1])
    whole = open_survey(*sources).dtm.values
    np.testing.assert_array_equal(open_survey(*sources, chunk_size=13).dtm, whole)
    crop = open_survey(*sources, chunk_size=20, bounds=(WEST + 33, NORTH - 51, WEST + 79, NORTH - 5))
    np.testing.assert_array_equal(crop.dtm, whole[5:51, 33:79])


def test_interpolation_agrees_with_gdal(tmp_path):
    transform, shape, _ = GRIDS["coarser"]
    rough, expected = np.random.default_rng(2).normal(400, 5, shape), np.empty(SHAPE)
    grids = {"src_transform": transform, "src_crs": CRS, "dst_transform": TRANSFORM, "dst_crs": CRS}
    rasterio.warp.reproject(rough, expected, resampling=rasterio.warp.Resampling.bilinear, **grids)
    survey = open_survey(write(tmp_path / "dtm.tif", rough, transform), as_array(forest()[1]))
    np.testing.assert_allclose(survey.dtm[1:-1, 1:-1], expected[1:-1, 1:-1], atol=1e-4, rtol=0)


@pytest.mark.parametrize(("shape", "factor"), [((60, 80), 4), ((100, 4500), 100)])
def test_coarser_resolution_gives_the_means_of_blocks(shape, factor):
    dsm = as_array(forest(shape)[1])
    survey = open_survey(dsm, resolution=factor)
    expected = dsm.astype(float).coarsen(x=factor, y=factor).mean()
    np.testing.assert_allclose(survey.dtm, expected, atol=1e-3, rtol=0)
    np.testing.assert_array_equal(survey.x, expected.x)


def test_holes_keep_their_place_and_crowns_do_not_overshoot_beside_them():
    dsm = forest()[1] - forest()[0]
    dsm[np.random.default_rng(3).random(SHAPE) < 0.05] = np.nan
    finer = open_survey(as_array(dsm), resolution=0.5).dtm.values
    np.testing.assert_array_equal(np.isnan(finer), np.isnan(dsm).repeat(2, 0).repeat(2, 1))
    # A quarter of a cell down a flank of 2.5 m a cell, along both axes; a crown's rim drops by 10 m.
    assert -1.25 <= np.nanmin(finer) < np.nanmax(finer) <= 25 + 1.25


def test_tiles_of_different_grids_make_one_surface(tmp_path):
    write_plane(tmp_path / "west.tif", TRANSFORM, (60, 50), CRS)
    write_plane(tmp_path / "east.tif", TRANSFORM @ Affine.translation(50, 0) @ Affine.scale(2), (30, 15), CRS)
    survey = open_survey(tmp_path, chunk_size=32)
    np.testing.assert_array_equal(survey.dtm, forest()[0])
    assert "some tiles of the DTM (2 m" in survey.attrs["notices"][0]
