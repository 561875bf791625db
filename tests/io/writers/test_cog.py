import json
import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
import rasterio
import rioxarray
from object_storage import s3_bucket, traffic  # noqa: F401
from odc.geo.geobox import GeoBox
from rio_cogeo import cog_validate
from written_maps import TRANSFORM, failing_halfway, some_maps

from canopyslope.errors import InputError
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers import tiff
from canopyslope.io.writers.cog import store_to_cog, to_cog
from canopyslope.io.writers.zarr_store import MapStore

VALID = (True, [], [])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "layer.tif"


def read(path, **options):
    with rasterio.open(path, **options) as file:
        return file.read().squeeze(0) if file.count == 1 else file.read()


@pytest.mark.parametrize(
    ("name", "nodata"), [("height", np.nan), ("flag", None), ("id", None), ("long_id", None)]
)
@pytest.mark.parametrize(("shape", "chunks"), [((1031, 601), 300), ((1, 513), 100), ((1, 1), 1)])
def test_every_kind_of_layer_gives_a_valid_cog(path, name, nodata, shape, chunks):
    layer = some_maps(shape)[name]
    to_cog(layer.chunk(chunks), path)
    assert cog_validate(path, strict=True) == VALID
    np.testing.assert_array_equal(read(path), layer, strict=True)
    with rasterio.open(path) as file:
        assert (file.crs, file.transform, file.descriptions) == ("EPSG:2193", TRANSFORM, (name,))
        assert file.units == (layer.attrs.get("units"),)
        assert file.tags(1).get("long_name") == layer.attrs.get("long_name")
        np.testing.assert_equal(file.nodata, nodata)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
def test_overviews_average_floats_and_pick_from_flags_ids_and_aspect(path):
    maps = some_maps((1100, 604))
    to_cog(maps.height, path)
    expected = maps.height.values
    for level in range(2):
        expected = np.nanmean(expected.reshape(len(expected) // 2, 2, -1, 2), axis=(1, 3))
        np.testing.assert_allclose(read(path, overview_level=level), expected, rtol=1e-6)
    for layer in (maps.flag, maps.id, maps.height.rename("aspect")):
        to_cog(layer, path, overwrite=True)
        np.testing.assert_array_equal(read(path, overview_level=1), layer[::4, ::4])


def test_a_dataset_gives_named_bands(path):
    maps = some_maps((600, 30), crs=None)
    bands = maps[["height", "flag"]].assign(twice=2 * maps.height, half=maps.height / 2)
    to_cog(bands, path)
    assert cog_validate(path, strict=True) == VALID
    np.testing.assert_array_equal(read(path), bands.to_array())
    with rasterio.open(path) as file:
        assert (file.descriptions, file.crs) == (("height", "flag", "twice", "half"), None)
        assert rasterio.enums.ColorInterp.alpha not in file.colorinterp


def test_packed_integers_keep_their_own_nodata_and_scale(path):
    to_cog(some_maps().flag.astype("int16").assign_attrs(_FillValue=-1, scale_factor=0.01), path)
    with rasterio.open(path) as file:
        assert (file.nodata, file.scales) == (-1, (0.01,))


@pytest.mark.parametrize(
    ("name", "dtype", "attrs", "nodata"),
    [
        ("crown_id", "uint32", {}, 0),
        ("counts", "int64", {"_FillValue": -(2**63)}, -(2**63)),
        ("counts", "int16", {"nodata": -1.0}, -1),
        ("cast", "uint8", {"_FillValue": np.nan}, None),
        ("cast", "uint8", {"_FillValue": -9999}, None),
    ],
)
def test_integers_have_only_the_nodata_that_they_declare(path, name, dtype, attrs, nodata):
    to_cog(some_maps().flag.astype(dtype).rename(name).assign_attrs(attrs), path)
    with rasterio.open(path) as file:
        assert file.nodata == nodata
        assert (file.read_masks(1) == 0).any() == (nodata == 0)


@pytest.mark.parametrize("neighbour", ["height", "id"])
def test_each_band_keeps_its_own_missing_cells(path, neighbour):
    maps = some_maps((600, 30))
    counts = (maps.flag.astype("int16") - 1).assign_attrs(_FillValue=-1)
    to_cog(maps[[neighbour]].assign(counts=counts), path)
    found = rioxarray.open_rasterio(path, masked=True)
    np.testing.assert_array_equal(found, [maps[neighbour], np.where(maps.flag, 0, np.nan)])


def test_long_ids_are_not_rounded_to_fit_beside_floats(path):
    with pytest.raises(InputError, match="'long_id' has integers too long"):
        to_cog(some_maps()[["height", "long_id"]], path)


@pytest.mark.parametrize(
    "projection", ["eqearth +lon_0=10", "ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10"]
)
def test_a_crs_that_has_no_geotiff_keys_is_kept_beside_the_file(path, projection):
    crs = rasterio.CRS.from_proj4(f"+proj={projection} +ellps=GRS80")
    to_cog(some_maps(crs=crs.to_wkt(version="WKT2_2019")).height, path)
    with rasterio.open(path) as file:
        assert (file.crs, file.transform) == (crs, TRANSFORM)
    to_cog(some_maps(crs="EPSG:7415").height, path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]


def test_a_large_file_becomes_a_bigtiff(path, monkeypatch):
    monkeypatch.setattr(tiff, "CLASSIC_LIMIT", 100_000)
    layer = some_maps((600, 600)).height
    to_cog(layer, path)
    assert path.read_bytes()[:3] == b"II+"
    assert cog_validate(path, strict=True) == VALID
    np.testing.assert_array_equal(read(path), layer)


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="GDAL's commands are not installed")
def test_gdalinfo_knows_it_for_a_cog(path):
    layer = some_maps((600, 600)).height
    to_cog(layer, path)
    result = subprocess.run(["gdalinfo", "-json", "-mm", path], capture_output=True, check=True)
    info = json.loads(result.stdout)
    assert result.stderr == b""
    assert info["metadata"]["IMAGE_STRUCTURE"]["LAYOUT"] == "COG"
    assert info["bands"][0]["computedMax"] == pytest.approx(float(layer.max()), abs=1e-3)


@pytest.mark.parametrize(("dtype", "missing"), [("float32", np.nan), ("uint8", 0), ("uint32", 0)])
def test_empty_parts_take_next_to_no_room(path, tmp_path, dtype, missing):
    grid = GeoBox((40_000, 40_000), TRANSFORM, "EPSG:2193")
    store = MapStore.create(Folder(tmp_path / "store"), grid, {"a": (dtype, {})}, 100)
    store.write("a", store.chunk_window(200, 300), np.ones((100, 100)))
    store_to_cog(store, "a", Folder(tmp_path), path.name)
    assert path.stat().st_size < 600_000
    assert cog_validate(path, strict=True) == VALID
    expected = np.full((1200, 1200), missing)
    expected[1000:1100, 1000:1100] = 1
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(1, window=((19_000, 20_200), (29_000, 30_200))), expected)
    assert np.nanmax(read(path, overview_level=5)) == 1


def test_memory_holds_a_few_tiles_and_never_the_layer(tmp_path):
    grid = GeoBox((4096, 4096), TRANSFORM, None)
    store = MapStore.create(Folder(tmp_path / "store"), grid, {"a": ("float32", {})}, 512)
    for chunk in np.ndindex(8, 8):
        store.write("a", store.chunk_window(*chunk), np.ones((512, 512)))
    tracemalloc.start()
    store_to_cog(store, "a", Folder(tmp_path), "a.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 4096**2 / 3


@pytest.mark.parametrize("chunks", [300, 1024])
def test_a_cog_in_object_storage_costs_about_its_size_in_downloads(s3_bucket, chunks):  # noqa: F811
    layer = some_maps((1100, 1100)).height
    traffic()
    to_cog(layer.chunk(chunks), f"{s3_bucket}/a.tif")
    used, content = traffic(), Folder(s3_bucket).read("a.tif")
    assert used["read"] < 1.1 * len(content) and used["requests"] < 150
    with rasterio.MemoryFile(content) as file:
        np.testing.assert_array_equal(read(file.name), layer)


@pytest.mark.parametrize("where", ["disk", "s3"])
def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(where, tmp_path, request):
    folder = Folder(tmp_path if where == "disk" else request.getfixturevalue("s3_bucket")) / "new"
    layer, url = some_maps().height, folder.locate("a.tif")
    to_cog(layer, url)
    with pytest.raises(InputError, match="overwrite=True"):
        to_cog(layer + 1, url)
    with pytest.raises(RuntimeError, match="a chunk failed"):
        to_cog(failing_halfway(layer + 1), url, overwrite=True)
    with pytest.raises(InputError, match="is a folder"):
        to_cog(layer, folder.url, overwrite=True)
    with rasterio.MemoryFile(folder.read("a.tif")) as file:
        np.testing.assert_array_equal(read(file.name), layer)
    assert folder.names() == ["a.tif"]
