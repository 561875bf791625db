import dask
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from odc.geo.xr import wrap_xr

from canopyslope.errors import InputError
from canopyslope.workflows.zonal.regrid import regrid

X, Y, CRS = 450_000, 5_150_000, "EPSG:32632"
SOURCE = GeoBox((24, 30), Affine(1, 0, X, 0, -1, Y), CRS)
LON, LAT = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(X - 3, Y + 2)
EAST, NORTH = pyproj.Transformer.from_crs(CRS, 2154, always_xy=True).transform(X - 3, Y + 2)
TARGETS = {
    "shifted": GeoBox((5, 6), Affine(7.3, 0, X - 9.1, 0, -6.1, Y + 2.2), CRS),
    "finer": GeoBox((9, 9), Affine(0.4, 0, X + 9.3, 0, -0.3, Y - 9.1), CRS),
    "south-up": GeoBox((4, 4), Affine(8, 0, X, 0, 8, Y - 28), CRS),
    "turned": GeoBox((6, 6), Affine(4.8, 3.6, X - 9, 3.6, -4.8, Y - 5), CRS),
    "one cell": GeoBox((1, 1), Affine(100, 0, X - 30, 0, -100, Y + 30), CRS),
    "degrees": GeoBox((5, 5), Affine(1e-4, 0, LON, 0, -7e-5, LAT), "EPSG:4326"),
    "other projection": GeoBox((5, 5), Affine(8, 0, EAST, 0, -8, NORTH), "EPSG:2154"),
}


@pytest.fixture
def layer():
    values = np.random.default_rng(0).uniform(-1, 3, SOURCE.shape).astype("float32")
    values[values > 2.5] = values[:12, :9] = np.nan
    return wrap_xr(values, SOURCE, units="m").rename("dv")


def grid(geobox):
    return wrap_xr(np.zeros(geobox.shape, "uint8"), geobox)


def clipped_means(values, target):
    """The slow twin: clip every cell of the layer with every cell of the grid."""
    rows, cols = np.nonzero(np.isfinite(values))
    cells = shapely.box(X + cols, Y - rows - 1, X + cols + 1, Y - rows)
    means = np.full(target.shape, np.nan)
    for row, col in np.ndindex(*target.shape):
        areas = shapely.area(shapely.intersection(cells, target[row, col].extent.to_crs(CRS).geom))
        if areas.sum() > 1e-6:
            means[row, col] = np.average(values[rows, cols], weights=areas)
    return means


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize("chunk_size", [None, 11])
def test_mean_equals_clipping_polygons(layer, name, chunk_size):
    like = grid(TARGETS[name])
    result = regrid(layer.chunk(chunk_size) if chunk_size else layer, like)
    np.testing.assert_allclose(result, clipped_means(layer.values, TARGETS[name]), atol=1e-4)
    assert (result + like).shape == like.shape
    assert (result.name, result.units, result.rio.crs) == ("dv", "m", like.rio.crs)
    assert result.rio.transform().almost_equals(TARGETS[name].transform, 1e-6)


def test_a_grid_of_several_chunks_has_no_seams(layer):
    fine = GeoBox((24, 3000), Affine(0.01, 0, X, 0, -1, Y), CRS)
    np.testing.assert_allclose(
        regrid(layer.chunk(11), grid(fine)), layer.values.repeat(100, axis=1), atol=1e-5
    )


def test_files_and_nodata_values_are_read(tmp_path, layer):
    filled = layer.fillna(-9999).rio.write_nodata(-9999)
    filled.rio.to_raster(tmp_path / "dv.tif")
    grid(TARGETS["shifted"]).rio.to_raster(tmp_path / "agb.tif")
    for source in (tmp_path / "dv.tif", filled):
        result = regrid(source, tmp_path / "agb.tif")
        np.testing.assert_allclose(result, clipped_means(layer.values, TARGETS["shifted"]), atol=1e-4)


def test_a_grid_with_lon_and_lat_in_any_order_keeps_its_names(layer):
    like = grid(TARGETS["degrees"]).rename(longitude="lon", latitude="lat").transpose("lon", "lat")
    result = regrid(layer.T, like)
    assert result.dims == ("lat", "lon")
    np.testing.assert_allclose(result, clipped_means(layer.values, TARGETS["degrees"]), atol=1e-4)


def test_a_dataset_gives_a_dataset(layer):
    layers = xr.Dataset({"dv": layer, "flag": layer.notnull().astype("uint8"), "year": 2024})
    result = regrid(layers, grid(TARGETS["turned"]).to_dataset(name="agb"))
    assert (list(result), result.dv.units) == (["dv", "flag"], "m")
    for name in result:
        np.testing.assert_allclose(
            result[name], clipped_means(layers[name].values, TARGETS["turned"]), atol=1e-4
        )


def test_nothing_is_computed_until_it_is_asked_for(layer):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert regrid(layer.chunk(11), grid(TARGETS["degrees"])).chunks == ((5,), (5,))


def test_unusable_input_gets_its_cause(tmp_path, layer):
    for source, like, cause in [
        (layer, grid(SOURCE.translate_pix(1000, 0)), "do not overlap"),
        (layer.expand_dims(band=2), layer, "several bands"),
        (layer, tmp_path / "absent.tif", "absent.tif does not exist"),
        (layer.values, layer, "DataArray with x and y coordinates"),
        (layer.drop_vars(["x", "y", "spatial_ref"]), layer, "no x and y coordinates"),
    ]:
        with pytest.raises(InputError, match=cause):
            regrid(source, like)
