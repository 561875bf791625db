"""Rasters that are no survey come through the same door, and stay on their own grid."""

import zipfile

import numpy as np
import pytest
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine
from deliveries import SHAPE, TRANSFORM, as_array, write, write_tiles

from canopyslope import InputError
from canopyslope.grid import Window
from canopyslope.io.rasters.maps import open_grid, open_map

CELLS = np.arange(np.prod(SHAPE), dtype="float32").reshape(SHAPE)
DEGREES = Affine(0.001, 0, 11, 0, -0.0005, 47)
ROTATED = TRANSFORM @ Affine.rotation(20)
SOUTH_UP = TRANSFORM @ Affine(1, 0, 0, 0, -1, SHAPE[0])


@pytest.fixture
def two_bands(tmp_path):
    band = {"descriptions": ("agb", "agb_sd"), "scales": (0.1, 2), "offsets": (0, 5), "units": ("Mg/ha", "t")}
    return write(tmp_path / "map.tif", np.stack([CELLS, CELLS]).astype("int16"), band=band)


@pytest.mark.parametrize("mark", [-9999, -32768, -3.4e38])
def test_undeclared_marks_are_missing(tmp_path, mark):
    stored, expected = (np.where(CELLS % 7, CELLS, np.float32(gap)) for gap in (mark, np.nan))
    for source in write(tmp_path / "map.tif", stored, nodata=None), as_array(stored):
        np.testing.assert_array_equal(open_map(source, "the map"), expected)


def test_tiles_in_a_zip_are_one_map_that_knows_its_gaps(tmp_path):
    tiles = sorted(write_tiles(tmp_path / "tiles", CELLS, (30, 40)).iterdir())
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for tile in tiles[:1] + tiles[2:]:
            archive.write(tile, tile.name)
    opened, expected = open_map(tmp_path / "map.zip", "the map"), CELLS.copy()
    expected[:30, 40:] = np.nan
    np.testing.assert_array_equal(opened, expected)
    assert opened.rio.transform() == TRANSFORM and opened.encoding["input"]["files"] == 3
    assert not opened.encoding["has_data"](Window(0, 30, 40, 80))


@pytest.mark.parametrize(
    ("transform", "crs"), [(DEGREES, "EPSG:4326"), (ROTATED, "EPSG:26910"), (TRANSFORM, None)]
)
def test_the_grid_is_kept(tmp_path, transform, crs):
    path = write(tmp_path / "map.tif", CELLS, transform, crs)
    opened = open_map(path, "the map")
    for source in path, opened, rioxarray.open_rasterio(path):
        again = open_map(source, "the map")
        np.testing.assert_array_equal(again, CELLS)
        for geobox in again.odc.geobox, open_grid(source, "--like"):
            assert geobox.transform.almost_equals(transform, 1e-9) and geobox.crs == crs
    assert open_grid(opened[5:, 7:], "--like").transform.almost_equals(transform @ Affine.translation(7, 5))


def test_south_up_rasters_are_turned_but_their_grids_and_arrays_are_not(tmp_path):
    path = write(tmp_path / "map.tif", CELLS[::-1], SOUTH_UP)
    np.testing.assert_array_equal(open_map(path, "the map"), CELLS)
    assert open_grid(path, "--like").transform == SOUTH_UP
    array = as_array(CELLS)[::-1].rename(y="northing", x="easting")
    opened = open_map(array, "the map")
    xr.testing.assert_equal(opened, array)
    assert opened.rio.transform() == SOUTH_UP


@pytest.mark.parametrize("band", [2, "2", "AGB_SD"])
def test_a_band_has_its_own_scale_and_unit(two_bands, band):
    rasterio.shutil.copy(two_bands, vrt := two_bands.with_suffix(".vrt"), driver="VRT")
    for source in two_bands, vrt:
        opened = open_map(source, "the map", band=band)
        np.testing.assert_array_equal(opened, 2 * CELLS + 5)
        assert opened.attrs == {"long_name": "agb_sd", "units": "t"}


def test_bands_are_listed_when_none_or_a_wrong_one_is_chosen(two_bands):
    layers = xr.Dataset({"agb": as_array(CELLS), "agb_sd": as_array(-CELLS)})
    for source in two_bands, rioxarray.open_rasterio(two_bands), layers:
        for band in None, 3, 0, "height":
            with pytest.raises(InputError, match=r"1 \(agb\), 2 \(agb_sd\)"):
                open_map(source, "the map", band=band)
        assert open_grid(source, "--like").transform == TRANSFORM
    np.testing.assert_array_equal(open_map(layers, "the map", band="agb_sd"), -CELLS)


def test_variables_of_a_netcdf_file_are_bands(two_bands):
    rasterio.shutil.copy(two_bands, path := two_bands.with_suffix(".nc"), driver="netCDF")
    with pytest.raises(InputError, match=r"1 \(Band1\), 2 \(Band2\)"):
        open_map(path, "the map")
    np.testing.assert_array_equal(open_map(path, "the map", band="Band2"), 2 * CELLS + 5)
    np.testing.assert_array_equal(open_map(f'NETCDF:"{path}":Band2', "the map"), 2 * CELLS + 5)


def test_heights_come_in_metres(tmp_path):
    path = write(tmp_path / "heights.tif", CELLS, band={"units": ("cm",)})
    np.testing.assert_allclose(open_map(path, "--canopy-height", heights=True), CELLS / 100, rtol=1e-6)


def test_a_photo_gives_its_grid(tmp_path):
    assert (
        open_grid(write(tmp_path / "photo.tif", np.ones((3, *SHAPE), "uint8"), nodata=None), "--like").shape
        == SHAPE
    )
