import json
import shutil
import subprocess

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from object_storage import s3_bucket  # noqa: F401
from odc.geo.geobox import GeoBox
from written_maps import TRANSFORM, failing_halfway, some_maps

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.zarr_store import MapStore, open_maps, to_zarr


@pytest.fixture
def path(tmp_path):
    return tmp_path / "maps.zarr"


@pytest.mark.parametrize(
    ("shape", "chunks", "crs"),
    [
        ((40, 50), None, "EPSG:2193"),
        ((600, 520), 256, "EPSG:2227"),
        ((600, 520), {"y": (7, 300, 293), "x": (1, 200, 319)}, "EPSG:32633"),
        ((1, 1100), 7, "EPSG:2193"),
        ((5, 1), None, None),
        ((1, 1), 1, "EPSG:2193"),
    ],
)
def test_plain_xarray_reads_back_the_same_maps(path, shape, chunks, crs):
    maps = some_maps(shape, crs).assign_attrs(notices=["one"])
    to_zarr(maps.chunk(chunks) if chunks else maps, path)
    read = xr.open_zarr(path)
    xr.testing.assert_equal(read, maps)
    assert dict(read.dtypes) == dict(maps.dtypes)
    assert read.rio.crs == read.id.rio.crs == crs
    assert read.rio.transform().almost_equals(TRANSFORM)
    assert maps.height.attrs.items() <= read.height.attrs.items()
    assert read.attrs == {"notices": ["one"]}


def test_rasterio_reads_the_cells_the_crs_and_the_transform(path):
    maps = some_maps()
    to_zarr(maps, path)
    for name in maps:
        with rasterio.open(f'ZARR:"{path}":/{name}') as layer:
            np.testing.assert_array_equal(layer.read(1), maps[name], strict=True)
            assert layer.crs == "EPSG:2193"
            assert layer.transform.almost_equals(TRANSFORM)


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="GDAL's commands are not installed")
def test_gdalinfo_reads_the_cells_the_crs_and_the_transform(path):
    maps = some_maps()
    to_zarr(maps, path)
    info = json.loads(subprocess.check_output(["gdalinfo", "-json", "-mm", f'ZARR:"{path}":/height']))
    assert 'ID["EPSG",2193]' in info["coordinateSystem"]["wkt"]
    assert Affine.from_gdal(*info["geoTransform"]).almost_equals(TRANSFORM)
    assert info["bands"][0]["computedMax"] == pytest.approx(float(maps.height.max()), abs=1e-3)


def test_unwritten_chunks_are_missing_and_written_ones_outlast_a_second_create(path):
    plan = Folder(path), GeoBox((5, 5), TRANSFORM, None), {"a": ("float32", {}), "id": ("uint32", {})}, 3
    store = MapStore.create(*plan)
    for name in ("a", "id"):
        store.write(name, Window(3, 5, 0, 3), np.full((2, 3), 7))
    MapStore.create(*plan)
    for name, missing in (("a", np.nan), ("id", 0)):
        expected = np.full((5, 5), missing)
        expected[3:, :3] = 7
        np.testing.assert_array_equal(open_maps(store.folder)[name], expected)
        with rasterio.open(f'ZARR:"{path}":/{name}') as layer:
            np.testing.assert_array_equal(layer.read(1), expected)
    with pytest.raises(ValueError, match="not within one chunk"):
        store.write("a", Window(1, 4, 0, 3), np.zeros((3, 3)))


def test_a_layer_of_crowns_is_stored_small_and_read_by_gdal(path):
    ids = some_maps((256, 256)).id
    painted = np.kron(np.random.default_rng(0).random((64, 64), "float32"), np.ones((4, 4), "float32"))
    to_zarr(ids.copy(data=painted), path)
    assert (path / "id/0.0").stat().st_size < painted.nbytes / 5
    with rasterio.open(f'ZARR:"{path}":/id') as layer:
        np.testing.assert_array_equal(layer.read(1), painted)


def test_work_that_layers_share_is_done_once(path):
    calls = []
    height = some_maps((600, 520)).height.chunk(256)
    shared = height.copy(data=height.data.map_blocks(lambda c: calls.append(1) or c, meta=height.data._meta))
    to_zarr(xr.Dataset({"a": shared + 1, "b": shared * 2, "c": shared > 20}), path)
    assert len(calls) == 9
    np.testing.assert_array_equal(xr.open_zarr(path).c, height > 20)


def test_a_raster_from_rioxarray_keeps_its_place_and_its_holes(path, tmp_path):
    height = some_maps().height
    height.fillna(-9999).rio.write_nodata(-9999).rio.to_raster(tmp_path / "a.tif")
    to_zarr(rioxarray.open_rasterio(tmp_path / "a.tif").rename("a").transpose("x", "band", "y"), path)
    read = xr.open_zarr(path).a
    np.testing.assert_array_equal(read, height)
    assert read.rio.crs == "EPSG:2193"
    assert read.rio.transform().almost_equals(TRANSFORM)


@pytest.mark.parametrize("rows", [slice(3, None, 2), slice(None, None, -1), slice(7, 8), slice(5, 9)])
def test_a_slice_is_placed_by_its_coordinates(path, rows):
    part = some_maps().isel(y=rows)
    to_zarr(part, path)
    xr.testing.assert_allclose(xr.open_zarr(path), part, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda maps: maps.isel(x=[0, 1, 5]), "no regular cell size"),
        (lambda maps: maps.drop_vars("x"), "no x and y coordinates"),
        (lambda maps: maps.expand_dims(time=2), "y and x alone"),
        (lambda maps: maps.isel(x=slice(0)), "y and x alone"),
        (lambda maps: maps.rename(height="../up"), "cannot be called"),
        (lambda maps: maps.astype(str), "real numbers"),
        (lambda maps: maps[[]], "no layer"),
        (lambda maps: maps.height.values, "Give a DataArray"),
    ],
)
def test_what_is_no_map_is_refused(path, spoil, message):
    with pytest.raises(InputError, match=message):
        to_zarr(spoil(some_maps()), path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("where", ["disk", "s3"])
def test_a_store_is_replaced_only_on_request_and_only_by_a_whole_one(where, tmp_path, request):
    parent = Folder(tmp_path if where == "disk" else request.getfixturevalue("s3_bucket"))
    maps, url = some_maps()[["height", "flag"]], parent.locate("maps.zarr")
    to_zarr(maps, url)
    with pytest.raises(InputError, match="overwrite=True"):
        to_zarr(maps, url)
    with pytest.raises(RuntimeError, match="a chunk failed"):
        to_zarr(failing_halfway(maps.height), url, overwrite=True)
    to_zarr(open_maps(Folder(url)).height + 1, url, overwrite=True)  # read from the store that it replaces
    xr.testing.assert_equal(open_maps(Folder(url)), maps[["height"]] + 1)
    assert parent.names() == ["maps.zarr"]
    assert "flag" not in Folder(url).names()


def test_other_files_are_never_replaced(tmp_path):
    Folder(tmp_path).write("thesis/draft.txt", b"text")
    for target in ("thesis", "thesis/draft.txt", "thesis/draft.txt/maps.zarr"):
        with pytest.raises(InputError, match=r"no Zarr store|a file is in the way"):
            to_zarr(some_maps(), tmp_path / target, overwrite=True)
    assert (tmp_path / "thesis/draft.txt").read_text() == "text"


def test_an_empty_folder_may_become_the_store(path):
    path.mkdir()
    to_zarr(some_maps(), path)
    assert "height" in xr.open_zarr(path)


def test_a_link_to_a_store_stays_a_link(path, tmp_path):
    to_zarr(some_maps(), tmp_path / "elsewhere.zarr")
    path.symlink_to(tmp_path / "elsewhere.zarr")
    to_zarr(some_maps().flag, path, overwrite=True)
    assert path.is_symlink()
    assert list(xr.open_zarr(tmp_path / "elsewhere.zarr")) == ["flag"]


def test_a_missing_bucket_is_bad_input(s3_bucket):  # noqa: F811
    with pytest.raises(InputError, match="Cannot write to s3://no-bucket"):
        to_zarr(some_maps(), "s3://no-bucket/maps.zarr")
