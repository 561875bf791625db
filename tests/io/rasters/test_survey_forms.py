"""Every form of delivery gives the clean survey."""

import json
import logging

import numpy as np
import pytest
import rasterio.shutil
import rioxarray
import xarray as xr
from affine import Affine
from deliveries import (
    CRS,
    NORTH,
    SHAPE,
    TRANSFORM,
    WEST,
    as_array,
    centres,
    forest,
    ground,
    write,
    write_tiles,
    write_vrt,
)
from rasterio.enums import ColorInterp

from canopyslope.grid import Window
from canopyslope.io.rasters.checks.plausibility import check_survey
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.io.rasters.survey import align_raster, coverage_of, open_survey

US_FOOT = 1200 / 3937
DTM, DSM = forest()
DTM[20:23, 30:50] = DSM[5:9, :11] = np.nan


def filled(cells, mark=-9999, dtype="float32"):
    return np.where(np.isnan(cells), mark, cells.astype(float)).astype(dtype)


def in_feet(cells):
    return cells.astype("float64") / US_FOOT


def with_side_files(path, cells):
    folder = write_tiles(path / "Forêt [2021] d'été", cells, (25, 30), suffix=".TIF")
    for name in ("readme.txt", "0_0.TIF.ovr", "0_0.prj", "._0_0.TIF", "0_0.tif.xml"):
        (folder / name).write_text("not a raster")
    return folder


def overlapping_with_blank_edges(path, cells):
    west, east = cells[:, :50].copy(), cells[:, 30:].copy()
    west[:, 40:] = east[:, :10] = np.nan
    return [
        write(path / "b.tif", filled(east), TRANSFORM @ Affine.translation(30, 0)),
        write(path / "a.tif", west),
    ]


def with_world_file(path, cells):
    write(path / "a.tif", filled(cells), crs=None, PROFILE="BASELINE", TFW="YES")
    (path / "a.tif.aux.xml").write_text(f"<PAMDataset><SRS>{CRS}</SRS></PAMDataset>")
    return path


def as_vrt(path, cells, extra=""):
    tiles = sorted(write_tiles(path / "tiles", filled(cells), (25, 30), crs=None).iterdir())
    return write_vrt(path / "all.vrt", tiles, extra=extra)


def tiles_beside_their_vrt(path, cells):
    write_vrt(path / "all.vrt", sorted(write_tiles(path, filled(cells), (40, 40), crs=None).iterdir()))
    return path


def as_zarr(path, cells, zarr_format, names=("elevation",), inside=""):
    dataset = xr.Dataset({name: as_array(cells + index) for index, name in enumerate(names)})
    dataset.chunk(25).to_zarr(path / "a.zarr", zarr_format=zarr_format, consolidated=False)
    return path / "a.zarr" / inside


def as_gdal_zarr(path, cells):
    rasterio.shutil.copy(write(path / "a.tif", filled(cells)), path / "a.zarr", driver="Zarr")
    return path / "a.zarr"


def with_alpha(path, cells):
    bands = np.stack([filled(cells, 0), np.where(np.isnan(cells), 0, 255)]).astype("float32")
    return write(
        path / "a.tif", bands, nodata=None, band={"colorinterp": [ColorInterp.gray, ColorInterp.alpha]}
    )


def scaled(path, cells):
    band = {"scales": [0.125], "offsets": [1650.0]}  # so that some heights are stored as -9999
    return write(path / "a.tif", filled((cells - 1650) * 8, 32767, "int16"), nodata=32767, band=band)


def one_file(cells=filled, name="a.tif", **options):
    return lambda path, heights: write(path / name, cells(heights), **options)


SOUTH_UP = Affine(1, 0, WEST, 0, 1, NORTH - SHAPE[0])
# Each form is a writer, and then any of: words of its notices, and options.
FORMS = {
    "strips": (one_file(),),
    "blocks": (one_file(tiled=True, blockxsize=48, blockysize=48, compress="deflate"),),
    "float64": (one_file(lambda z: filled(z, -1.7e308, "float64"), nodata=-1.7e308),),
    "nan": (one_file(np.copy, nodata=np.nan),),
    "folder with side files": (with_side_files,),
    "glob with side files": (lambda path, z: f"{with_side_files(path, z)}/*",),
    "glob expanded by a shell": (lambda path, z: sorted(with_side_files(path, z).glob("[!.]*")),),
    "nested folders": (lambda path, z: write_tiles(path / "block 1", z, (31, 41)).parent,),
    "tiled differently": (lambda path, z: write_tiles(path, z, (17, 50) if z is DTM else (40, 9), 3),),
    "overlapping with blank edges": (overlapping_with_blank_edges,),
    "world file": (with_world_file,),
    "vrt": (as_vrt,),
    "vrt that computes": (lambda path, z: as_vrt(path, z - 100, "<ScaleOffset>100</ScaleOffset>"),),
    "tiles beside their vrt": (tiles_beside_their_vrt,),
    "ascii grid": (one_file(name="a.asc", driver="AAIGrid"),),
    "ascii tiles": (lambda path, z: write_tiles(path, filled(z), (25, 30), 0, ".asc", driver="AAIGrid"),),
    "erdas": (one_file(name="a.img", driver="HFA"),),
    "zarr 2": (lambda path, z: as_zarr(path, z, 2),),
    "zarr 3": (lambda path, z: as_zarr(path, z, 3),),
    "zarr of several maps": (lambda path, z: as_zarr(path, z - 1, 2, ("a", "b"), "b"),),
    "zarr by gdal": (as_gdal_zarr,),
    "scale and offset": (scaled,),
    "south up": (one_file(lambda z: filled(z)[::-1], transform=SOUTH_UP, tiled=True, blockysize=48),),
    "alpha band": (with_alpha,),
    "mask": (lambda path, z: write(path / "a.tif", filled(z, 0), nodata=None, mask=~np.isnan(z)),),
    "second band": (one_file(lambda z: np.stack([filled(z), z * 0])), "first band"),
    "undeclared -9999": (one_file(nodata=None), "--nodata"),
    "undeclared -32768": (one_file(lambda z: filled(z, -32768), nodata=None), "--nodata"),
    "undeclared 3.4e38": (one_file(lambda z: filled(z, 3.4e38), nodata=None), "--nodata"),
    "undeclared -3.4e38": (one_file(lambda z: filled(z, -3.4028235e38), nodata=None), "--nodata"),
    "--nodata": (one_file(lambda z: filled(z, -99.9), nodata=None), None, {"nodata": -99.9}),
    "vertical crs in feet": (one_file(in_feet, crs=f"{CRS}+6360"), "US survey feet"),
    "band in feet": (one_file(lambda z: z / np.float64(0.3048), band={"units": ["ft"]}), "from feet"),
    "--z-unit": (one_file(in_feet), "--z-unit", {"z_unit": "us-ft"}),
    "vertical crs on one": (
        lambda path, z: write(path / "a.tif", z, crs=f"{CRS}+5703" if z is DTM else CRS),
    ),
    "vertical crs in feet on one": (
        lambda path, z: write(path / "a.tif", in_feet(z), crs=f"{CRS}+6360" if z is DTM else CRS),
        ["DTM are converted", "DSM is missing"],
    ),
    "band in feet on one": (
        lambda path, z: FORMS["band in feet" if z is DTM else "strips"][0](path, z),
        "of the DTM are converted",
    ),
    "crs on one": (lambda path, z: write(path / "a.tif", z, crs=CRS if z is DTM else None), CRS),
    "--crs": (one_file(crs=None), "--crs", {"crs": CRS}),
    "--crs where there is one": (one_file(), "only names a missing CRS", {"crs": "EPSG:2193"}),
    "--resolution as it is": (one_file(), None, {"resolution": 1}),
    "numpy": (lambda path, z: as_array(z),),
    "dask": (lambda path, z: as_array(filled(z, dtype="float64")).chunk(23),),
    "x before y, both reversed": (lambda path, z: as_array(z)[::-1, ::-1].T,),
    "list of arrays": (lambda path, z: [as_array(z)[30:], as_array(z)[:35].chunk(20)],),
    "rioxarray": (lambda path, z: rioxarray.open_rasterio(scaled(path, z)),),
    "rioxarray with dask": (
        lambda path, z: rioxarray.open_rasterio(scaled(path, z), masked=True, chunks=32),
    ),
    "rioxarray decoded": (lambda path, z: rioxarray.open_rasterio(scaled(path, z), mask_and_scale=True),),
}


def assert_clean(survey, transform=TRANSFORM, crs=CRS):
    assert survey.rio.crs == crs
    assert survey.rio.transform().almost_equals(transform)
    for name, clean in {"dtm": DTM, "dsm": DSM}.items():
        assert survey[name].dims == ("y", "x")
        assert survey[name].dtype == survey[name].values.dtype == "float32"
        np.testing.assert_array_equal(survey[name], clean)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_survey(form, tmp_path, caplog):
    writer, notice, options = (*FORMS[form], None, None)[:3]
    dtm, dsm = writer(tmp_path / "dtm", DTM), writer(tmp_path / "dsm", DSM)
    with caplog.at_level(logging.INFO, "canopyslope"):
        survey = open_survey(dtm, dsm, chunk_size=37, **options or {})
        check_survey(coverage_of(survey))
    assert_clean(survey)
    notices = json.loads(json.dumps(survey.attrs))["notices"]
    expected = [notice] if isinstance(notice, str) else notice or []
    assert all(words in text for words, text in zip(expected, notices, strict=True))
    assert [record.with_flags for record in caplog.records if record.name == "canopyslope"] == notices


@pytest.mark.parametrize(
    ("dtm_crs", "dsm_crs", "notice"),
    [
        ("EPSG:2927+6360", "EPSG:2927+6360", "vertical CRS"),
        ("EPSG:2927", "EPSG:2927", "--z-unit"),
        ("EPSG:2927+6360", "EPSG:2927", "--z-unit"),
    ],
)
def test_grid_in_feet_stays_in_feet_with_heights_in_metres(dtm_crs, dsm_crs, notice, tmp_path):
    transform = Affine.scale(1 / US_FOOT) @ Affine(1, 0, 400_000, 0, -1, 100_000)
    dtm = write(tmp_path / "dtm.tif", in_feet(DTM), transform, dtm_crs)
    survey = open_survey(dtm, write(tmp_path / "dsm.tif", in_feet(DSM), transform, dsm_crs))
    assert_clean(survey, transform, "EPSG:2927")
    assert coverage_of(survey).cell_size == pytest.approx((1, 1))
    assert notice in survey.attrs["notices"][-1]
    assert coverage_of(open_survey(dtm, resolution=2)).cell_size == pytest.approx((2, 2))

    changed = survey.copy()
    changed["dsm"] = (survey.dsm + 0).drop_attrs(deep=False)
    again = coverage_of(changed).to_dataset()
    assert_clean(again, transform, "EPSG:2927")
    assert again.attrs["notices"] == survey.attrs["notices"]
    assert_clean(open_survey(survey.dtm, survey.dsm), transform, "EPSG:2927")


def test_cells_that_are_not_square_are_kept(tmp_path):
    transform = Affine(0.5, 0, WEST, 0, -2, NORTH)
    survey = open_survey(write(tmp_path / "a.tif", DTM, transform), write(tmp_path / "b.tif", DSM, transform))
    assert_clean(survey, transform)
    assert coverage_of(survey).cell_size == (2, 0.5)


def test_no_crs_at_all_means_metres():
    survey = open_survey(as_array(DTM, None), as_array(DSM, None))
    assert_clean(survey, crs=None)
    assert ["the DTM and the DSM" in text and "metres" in text for text in survey.attrs["notices"]] == [True]


def test_height_model_is_added_to_the_ground(tmp_path):
    dtm, dsm = forest()
    survey = open_survey(as_array(dtm), chm=write(tmp_path / "chm.tif", dsm - dtm))
    check_survey(coverage_of(survey))
    np.testing.assert_array_equal(survey.dsm, dsm)
    made = xr.Dataset({"dtm": as_array(dtm), "chm": as_array(dsm - dtm)})
    np.testing.assert_array_equal(coverage_of(made).to_dataset().dsm, dsm)


@pytest.mark.parametrize("as_file", [True, False])
def test_grid_is_that_of_the_dsm(as_file, tmp_path):
    dtm, dsm = as_array(DTM)[10:, :70], as_array(DSM)[:50, 5:]
    survey = open_survey(write(tmp_path / "a.tif", dtm.values, dtm.rio.transform()) if as_file else dtm, dsm)
    np.testing.assert_array_equal(survey.dsm, dsm)
    np.testing.assert_array_equal(survey.dtm, dtm.reindex_like(dsm))
    assert survey.attrs["notices"] == []


def test_order_of_overlapping_tiles_does_not_matter(tmp_path):
    tiles = [write(tmp_path / f"{n}.tif", DTM + n, TRANSFORM @ Affine.translation(n, 0)) for n in range(3)]
    xr.testing.assert_identical(open_survey(tiles), open_survey(tiles[::-1] + tiles[:1]))


def test_other_rasters_in_a_folder_draw_a_warning(tmp_path):
    write(tmp_path / "dtm.tif", DTM), write(tmp_path / "slope.tif", DTM * 0)
    (notice,) = open_survey(tmp_path).attrs["notices"]
    assert "slope.tif cover the same cells" in notice


def test_crop_is_a_window_of_the_whole_grid(tmp_path):
    bounds = WEST + 10.5, NORTH - 40, WEST + 500, NORTH - 7
    survey = open_survey(write(tmp_path / "a.tif", DTM), bounds=bounds, chunk_size=16)
    coverage = coverage_of(survey)
    assert (coverage.geobox.shape, coverage.window) == (SHAPE, Window(7, 40, 10, 80))
    np.testing.assert_array_equal(survey.dtm, DTM[7:40, 10:])
    np.testing.assert_array_equal(coverage.rasters["dtm"].read([0, 7, 9], [3, 20]), DTM[:9, 3:20])


def test_changed_survey_is_tidied_again():
    survey = open_survey(as_array(DTM), as_array(DSM))
    assert coverage_of(survey) is Coverage.behind(survey)
    part = coverage_of(survey.isel(x=slice(4, None, 2), y=slice(None, 9, -1)))
    assert part.geobox.transform == Affine(2, 0, WEST + 3.5, 0, -1, NORTH - 10)
    np.testing.assert_array_equal(part.to_dataset().dsm, DSM[10:, 4::2])
    assert part.attrs["inputs"]["dsm"]["fingerprint"] != survey.attrs["inputs"]["dsm"]["fingerprint"]
    assert coverage_of(survey.rio.write_crs("EPSG:32610")).geobox.crs == "EPSG:32610"


def test_other_rasters_are_aligned_without_converting_their_values(tmp_path):
    coarse = TRANSFORM @ Affine.scale(4)
    path = write(tmp_path / "radius.tif", ground(*centres(coarse, (15, 20))), coarse, f"{CRS}+6360")
    raster, described = align_raster(
        path, coverage_of(open_survey(as_array(DTM))).geobox, option="--crown-radius"
    )
    np.testing.assert_array_equal(raster.read([0, 33, 60], [0, 80]), forest()[0])
    assert (described["sources"], described["files"]) == ([str(path)], 1)
