"""Inputs that cannot be a survey are refused before the long work, with the cause and the remedy."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from deliveries import NORTH, TRANSFORM, WEST, as_array, forest, write, write_tiles, write_vrt

from canopyslope.errors import InputError
from canopyslope.io.rasters.survey import open_survey

DTM, DSM = forest()
SHADE = np.random.default_rng(0).integers(1, 256, DTM.shape)
FAR = TRANSFORM @ Affine.translation(0, 3_000_000)


def other_dsm(cells=DSM, **options):
    return lambda path: {"dsm": write(path / "bad.tif", cells, **options)}


def text_file(name, text):
    def make(path):
        (path / name).write_text(text)
        return {"dsm": path / name}

    return make


def truncated(name, **options):
    def make(path):
        file = write(path / name, DSM, **options)
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
        return {"dsm": file}

    return make


def corrupt_tile(path):
    tile = write_tiles(path / "tiles", DSM, (30, 40), compress="deflate") / "30_40.tif"
    tile.write_bytes(tile.read_bytes()[:-200] + b"\xff" * 200)
    return {"dsm": tile.parent}


def stray_tile(transform, crs="EPSG:26910"):
    def make(path):
        write(path / "tiles" / "0 stray.tif", DSM, transform, crs)
        return {"dsm": write_tiles(path / "tiles", DSM, (30, 40))}

    return make


def vrt_of_a_lost_tile(path):
    tiles = sorted(write_tiles(path / "tiles", DSM, (30, 80)).iterdir())
    vrt = write_vrt(path / "all.vrt", tiles)
    tiles[1].unlink()
    return {"dsm": vrt}


def absurd_geotiff(path):
    blocks = {"tiled": True, "blockxsize": 8192, "blockysize": 8192, "sparse_ok": True, "bigtiff": "yes"}
    rasterio.open(
        path / "huge.tif", "w", "GTiff", 900_000, 900_000, 1, None, TRANSFORM, "float32", **blocks
    ).close()
    return {"dsm": path / "huge.tif"}


def tiles_of_centimetres(path):
    for name, west in ("a.tif", WEST), ("b.tif", WEST + 30_000):
        write(path / "tiles" / name, DSM, Affine(0.01, 0, west, 0, -0.01, NORTH))
    return {"dsm": path / "tiles"}


def link_to_the_dtm(path):
    (path / "link.tif").symlink_to(path / "dtm.tif")
    return {"dsm": path / "link.tif"}


def zarr_of_two_maps(path):
    xr.Dataset({"a": as_array(DSM), "b": as_array(DSM)}).to_zarr(path / "two.zarr", zarr_format=2)
    return {"dsm": path / "two.zarr"}


def options(**given):
    return lambda path: given


ABSURD = (
    '<VRTDataset rasterXSize="900000" rasterYSize="900000"><GeoTransform>0,1,0,0,0,-1</GeoTransform>'
    '<VRTRasterBand dataType="Float32" band="1"/></VRTDataset>'
)
DEGREES = Affine(1e-5, 0, -123, 0, -1e-5, 47)
# What differs from a good survey, and words of the message.
REFUSALS = {
    "swapped": (lambda p: {"dtm": p / "dsm.tif", "dsm": p / "dtm.tif"}, "swapped"),
    "height model as dsm": (other_dsm(DSM - DTM), "bad.tif", "--chm"),
    "dsm as height model": (lambda p: {"dsm": None, "chm": p / "dsm.tif"}, "dsm.tif", "--dsm"),
    "height model as dtm": (lambda p: {"dtm": write(p / "chm.tif", DSM - DTM)}, "chm.tif", "is the ground"),
    "dsm and height model": (lambda p: {"chm": p / "dsm.tif"}, "exclude"),
    "same file twice": (lambda p: {"dsm": p / "dtm.tif"}, "same file", "dtm.tif"),
    "same file through a link": (link_to_the_dtm, "same file", "link.tif"),
    "dsm in feet": (other_dsm(DSM / 0.3048), "different units", "bad.tif fits", "feet"),
    "dtm in feet": (lambda p: {"dtm": write(p / "ft.tif", DTM / 0.3048)}, "different units", "ft.tif fits"),
    "dsm in centimetres": (other_dsm(DSM * 100), "different units", "centimetres"),
    "hillshade": (other_dsm(SHADE.astype("uint8"), nodata=0), "bad.tif", "hillshade"),
    "hillshade in floats": (other_dsm(SHADE.astype("float32")), "bad.tif", "hillshade"),
    "photo": (other_dsm(np.stack([SHADE] * 3).astype("uint8"), nodata=None), "bad.tif", "photo"),
    "no overlap": (other_dsm(transform=FAR), "overlap", "y 5199940 to 5200000", "y 2199940 to 2200000"),
    "only touching": (other_dsm(transform=TRANSFORM @ Affine.translation(80, 0)), "overlap"),
    "missing file": (lambda p: {"dsm": p / "nowhere.tif"}, "nowhere.tif", "does not exist"),
    "empty glob": (lambda p: {"dsm": f"{p}/x*.tif"}, "x*.tif", "matches no file"),
    "empty folder": (lambda p: (p / "none").mkdir() or {"dsm": p / "none"}, "none", "holds no"),
    "no raster": (text_file("notes.tif", "to do"), "notes.tif", "not a raster"),
    "empty file": (text_file("blank.tif", ""), "blank.tif", "empty"),
    "truncated geotiff": (truncated("cut.tif"), "cut.tif", "truncated"),
    "truncated ascii grid": (truncated("cut.asc", driver="AAIGrid"), "cut.asc", "truncated"),
    "truncated erdas": (truncated("cut.img", driver="HFA"), "cut.img", "truncated"),
    "corrupt tile": (corrupt_tile, "30_40.tif", "corrupt"),
    "tile lost from a vrt": (vrt_of_a_lost_tile, "30_0.tif", "Cannot open"),
    "absurd size": (text_file("huge.vrt", ABSURD), "huge.vrt", "900,000", "limit"),
    "absurd size of a geotiff": (absurd_geotiff, "huge.tif", "900,000", "limit"),
    "stray tile": (stray_tile(FAR), "0 stray.tif lies 3,000 km"),
    "absurd span": (tiles_of_centimetres, "spans 3,000,080", "limit"),
    "stray tile in another crs": (stray_tile(TRANSFORM, "EPSG:32645"), "0 stray.tif lies"),
    "not georeferenced": (other_dsm(transform=None, crs=None), "bad.tif", "not georeferenced"),
    "degrees without a crs": (
        lambda p: {"dtm": write(p / "deg.tif", DTM, DEGREES, None), "dsm": None},
        "deg.tif",
        "--crs",
    ),
    "metres called degrees": (other_dsm(crs="EPSG:4326"), "bad.tif", "nowhere on Earth"),
    "zarr of two maps": (zarr_of_two_maps, "two.zarr/a"),
    "unknown kind of url": (options(dsm="nonsense://a/b.tif"), "no known kind"),
    "bad --crs": (options(crs="EPSG:0"), "--crs"),
    "bad --z-unit": (options(z_unit="furlong"), "--z-unit", "us-ft"),
    "negative --resolution": (options(resolution=-1), "--resolution"),
    "tiny --resolution": (options(resolution=1e-5), "--resolution"),
    "reversed --bounds": (options(bounds=(WEST + 9, NORTH - 9, WEST, NORTH)), "--bounds"),
    "--bounds elsewhere": (options(bounds=(1, 2, 3, 4)), "overlap", "x 1 to 3", "x 500000 to 500080"),
    "bad --chunk-size": (options(chunk_size=0), "--chunk-size"),
}
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def arguments_of(refusal, path):
    good = {"dtm": write(path / "dtm.tif", DTM), "dsm": write(path / "dsm.tif", DSM)}
    return {name: value for name, value in (good | REFUSALS[refusal][0](path)).items() if value is not None}


@pytest.mark.parametrize("refusal", REFUSALS)
def test_each_refusal_names_its_cause_with_exit_2_before_any_output(refusal, tmp_path, cli):
    line = []
    for name, value in arguments_of(refusal, tmp_path).items():
        line += [f"--{name.replace('_', '-')}", ",".join(map(str, value)) if name == "bounds" else value]
    code, _, stderr = cli("run", *line, "-o", tmp_path / "out")
    assert code == 2
    message = stderr.replace(str(tmp_path), "").splitlines()[-1]
    assert [words for words in REFUSALS[refusal][1:] if words not in message] == []
    assert not (tmp_path / "out").exists()


def test_corrupt_tile_that_the_sample_misses_is_named_in_mid_run(tmp_path, cli):
    arguments = corrupt_tile(tmp_path)  # of a DTM alone no sample is taken
    code, _, stderr = cli("run", "--dtm", arguments["dsm"], "--layers", "slope", "-o", tmp_path / "out")
    assert (code, "30_40.tif is truncated or corrupt" in stderr) == (2, True)
    assert not (tmp_path / "out" / "summary.json").exists()


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (DTM, "DataArray"),
        (xr.DataArray(DTM), "Rename"),
        (xr.DataArray(DTM, dims=("y", "x")), "coordinates"),
        (as_array(DTM).expand_dims(time=2), "isel"),
        (as_array(DTM).isel(x=[0, 1, 5]), "evenly spaced"),
        (as_array(DTM)[:0], "no numbers"),
        ([], "empty list"),
        (7, "cannot be"),
    ],
)
def test_arrays_that_are_no_grid_are_refused(array, words):
    with pytest.raises(InputError, match=words):
        open_survey(array)
