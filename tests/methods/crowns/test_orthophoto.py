from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from clouds import write_las
from deliveries import write
from object_storage import s3_bucket  # noqa: F401
from scenes import NORTH, WEST, lone_tree, raster, same_bits, survey
from scipy import ndimage

import canopyslope as cs
from canopyslope.io.rasters.photo import Photo
from canopyslope.io.rasters.survey import coverage_of
from canopyslope.io.storage.folder import Folder
from canopyslope.methods.cells import colours
from canopyslope.methods.crowns.orthophoto import ReliefCrowns
from canopyslope.methods.crowns.segments import median_filter, merge_regions

FOREST = cs.synthetic.forest(80, slope=25, roughness=0.2, glades=0.15)
SURVEY, IMAGE = cs.open_survey(FOREST.dtm, FOREST.dsm), FOREST.orthophoto()
FINE = IMAGE.values.repeat(4, axis=1).repeat(4, axis=2)
PLACE = Affine(0.125, 0, 450_000, 0, -0.125, 5_150_000)


def saved(path, bands=FINE, transform=PLACE, crs=32632, nodata=None, **profile):
    return write(path, bands, transform, f"EPSG:{crs}", nodata, **profile)


def seen(source):
    coverage = coverage_of(SURVEY)
    return colours.unpack(
        Photo.open(source, coverage.geobox).read(coverage.window[:2], coverage.window[2:]).compute()
    )


def crowns(**options):
    return cs.error_maps(SURVEY, layers="crown_id", **options).crown_id.values


def tiles(folder):
    for top, left in np.ndindex(2, 2):
        part = FINE[:, 320 * top : 320 * top + 320, 320 * left : 320 * left + 320]
        saved(folder / f"{top}{left}.tif", part, PLACE @ Affine.translation(320 * left, 320 * top))
    return folder


def vrt(folder):
    def source(band, top, left):
        size = 'xSize="320" ySize="320"'
        return (
            f'<SimpleSource><SourceFilename relativeToVRT="1">{top}{left}.tif</SourceFilename>'
            f'<SourceBand>{band}</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
            f'<DstRect xOff="{320 * left}" yOff="{320 * top}" {size}/></SimpleSource>'
        )

    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{n}">{"".join(source(n, *at) for at in np.ndindex(2, 2))}'
        "</VRTRasterBand>"
        for n in (1, 2, 3)
    )
    (path := tiles(folder) / "all.vrt").write_text(
        '<VRTDataset rasterXSize="640" rasterYSize="640"><SRS>EPSG:32632</SRS>'
        f"<GeoTransform>{', '.join(map(str, PLACE.to_gdal()))}</GeoTransform>{bands}</VRTDataset>"
    )
    return path


def in_web_mercator(folder):
    fine = IMAGE.rio.reproject(3857, resolution=0.2, nodata=0)
    return saved(folder / "a.tif", fine.values, fine.rio.transform(), 3857)


FORMS = {
    "one file": (lambda folder: saved(folder / "a.tif"), 0),
    "tiles": (tiles, 0),
    "a VRT": (vrt, 0),
    "four bands": (
        lambda folder: saved(folder / "a.tif", np.r_[FINE, FINE[:1]], photometric="minisblack"),
        0,
    ),
    "JPEG": (lambda folder: saved(folder / "a.tif", compress="jpeg", photometric="ycbcr", tiled=True), 3),
    "another CRS": (in_web_mercator, 3),
    "an array": (lambda folder: IMAGE.transpose("y", "x", "band").chunk(x=50), 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_image_is_read_as_it_was_delivered(tmp_path, form):
    make, error = FORMS[form]
    bands = seen(make(tmp_path))
    assert np.isnan(bands).mean() < 0.01
    assert np.nanmean(abs(bands - IMAGE.values)) <= error


def test_twelve_bits_in_sixteen_keep_their_contrast(tmp_path):
    bands = seen(saved(tmp_path / "a.tif", FINE.astype("uint16") * 16))
    assert np.corrcoef(bands.ravel(), IMAGE.values.ravel())[0, 1] > 0.999


def test_the_coarsest_overview_that_will_do_is_read(tmp_path, s3_bucket):  # noqa: F811
    with rasterio.open(path := saved(tmp_path / "a.tif", tiled=True), "r+") as file:
        file.build_overviews([2, 4, 8])
        file.write(np.full_like(FINE, 99))  # which leaves the overviews as they are
    Folder(s3_bucket).write("a.tif", path.read_bytes())
    for source in path, f"{s3_bucket}/a.tif":
        np.testing.assert_array_equal(seen(source), IMAGE.values)


@pytest.mark.parametrize("collar", ["black", "white", "transparent"])
def test_a_collar_is_no_image(tmp_path, collar):
    bands = np.r_[FINE, np.full_like(FINE[:1], 255)]
    bands[3 if collar == "transparent" else slice(3), :, :200] = 255 * (collar == "white")
    missing = np.isnan(seen(saved(tmp_path / "a.tif", bands, photometric="rgb", alpha="yes"))[0])
    np.testing.assert_array_equal(missing, np.broadcast_to(np.arange(160) < 50, missing.shape))


def test_a_shift_is_found_undone_and_told(cli, tmp_path):
    saved(tmp_path / "a.tif", transform=Affine.translation(1.5, -0.75) @ PLACE)
    for name in "dtm", "dsm":
        cs.to_cog(SURVEY[name], tmp_path / f"{name}.tif")
    inputs = "--dtm", tmp_path / "dtm.tif", "--dsm", tmp_path / "dsm.tif", "--ortho", tmp_path / "a.tif"
    code, _, err = cli("run", *inputs, "-o", tmp_path / "out")
    assert (code, "moved 1.50 m west and 0.75 m north" in err) == (0, True)
    run = cs.open_run(tmp_path / "out")
    assert run.summary["inputs"]["ortho"]["shift"] == {"x": -1.5, "y": 0.75}
    assert same_bits(run.maps.crown_id, crowns(ortho=IMAGE))
    picture = cs.figures.close_up(run).images[0].get_array()
    assert picture.min() < 0.05 * picture.max()  # a hillshade has no such shadows


@pytest.mark.parametrize("region", ["bounds", "within", "bounds of points"])
def test_a_region_has_the_whole_surveys_shift_colours_and_trees(region, tmp_path, monkeypatch):
    box, opened = (450_000, 5_149_980, 450_020, 5_150_000), partial(cs.open_survey, FOREST.dtm, FOREST.dsm)
    if region == "bounds of points":
        x, y = (np.tile(axis.ravel(), 2) for axis in np.meshgrid(SURVEY.x, SURVEY.y))
        z, classes = np.ravel([SURVEY.dtm, SURVEY.dsm]), np.repeat([2, 5], len(x) // 2)
        opened = partial(cs.open_points, write_las(tmp_path / "a.las", x, y, z, classes), resolution=0.5)
        monkeypatch.setattr(ReliefCrowns, "reach", lambda *_: 20.0)  # or the halo would hold the whole survey
    options = {"ortho": IMAGE, "crown_radius": "fit", "layers": "crown_id", "quiet": True}
    whole = cs.run(opened(), tmp_path / "whole", **options)
    if region == "within":
        options |= {"within": gpd.GeoSeries([shapely.box(*box)], crs=32632)}
    part = cs.run(opened(bounds=None if region == "within" else box), tmp_path / "part", **options)
    assert part.summary["inputs"]["ortho"] == whole.summary["inputs"]["ortho"]
    if region != "within":
        assert part.summary["settings"]["crown_radius"] == whole.summary["settings"]["crown_radius"]
    if region != "bounds of points":
        assert same_bits(part.maps.crown_id[:40, :40], whole.maps.crown_id[:40, :40])


def test_the_order_of_the_bands_does_not_matter():
    assert np.mean(crowns(ortho=IMAGE[[2, 0, 1]]) == crowns(ortho=IMAGE)) > 0.98


def test_a_photo_of_another_forest_is_not_used(caplog):
    other = cs.synthetic.forest(80, slope=25, glades=0.15, seed=5).orthophoto()
    assert same_bits(crowns(ortho=other), crowns())
    assert "does not match the canopy" in caplog.text


def test_beyond_the_image_the_crowns_are_the_lidars(tmp_path):
    run = cs.run(SURVEY, tmp_path, ortho=IMAGE[:, :, :64], quiet=True)
    assert any("misses 60% of the survey" in notice for notice in run.summary["notices"])
    assert same_bits(run.maps.crown_id[:, 110:], crowns()[:, 110:])
    assert not same_bits(run.maps.crown_id[:, :64], crowns()[:, :64])


@pytest.mark.parametrize("method", ["relief", "segments"])
def test_chunks_never_show(method):
    forest = cs.synthetic.forest(330, 1.0, roughness=0.3, glades=0.1)
    image = forest.orthophoto()
    options = {"ortho": image.assign_coords(x=image.x + 0.7), "ortho_method": method}
    whole, cut = (
        cs.error_maps(cs.open_survey(forest.dtm, forest.dsm), chunk_size=size, **options).compute()
        for size in (None, 1)
    )
    assert [name for name in whole if not same_bits(whole[name], cut[name])] == []


def test_a_seam_that_only_the_image_shows_parts_two_crowns():
    rows, cols = np.indices((120, 120))
    down, across = (rows % 20 - 10) / 2, (cols % 24 - 12) / 2
    heights = np.where(np.hypot(down / 3, across / 5) < 1, 20 - 0.2 * down**2 - 0.01 * across**2, 0)
    light = np.where(heights > 0, 30 + 120 * (1 - np.exp(-(across**2))), 30)
    image = raster(light, (0.5, 0.5)).astype("uint8").expand_dims(band=3)
    opened = survey(0 * heights, heights, (0.5, 0.5))
    assert [len(cs.find_trees(opened, ortho=source)) for source in (None, image)] == [30, 60]


def test_the_median_is_scipys():
    band = np.random.default_rng(0).integers(0, 256, (20, 30)).astype("f4")
    ours = median_filter(band, np.ones(band.shape, bool), 3, 3)
    np.testing.assert_array_equal(ours[3:-3, 3:-3], ndimage.median_filter(band, 7)[3:-3, 3:-3])


def test_regions_merge_up_to_an_edge_and_not_across_it():
    bands = np.random.default_rng(0).normal(50, 2, (3, 8, 16)).astype("f4")
    bands[:, :, 6:] += 80
    segments = merge_regions(bands, 12.0)
    np.testing.assert_array_equal(segments, np.broadcast_to(np.where(np.arange(16) < 6, 0, 6), (8, 16)))


@pytest.mark.parametrize("form", ["csv", "semicolons", "table", "vector"])
def test_a_box_becomes_the_crown_in_it(tmp_path, form):
    dtm, dsm = lone_tree(lambda d: 0.2 * d**2, 4, 20, cell=0.5, height=18)
    crown = dsm > dtm
    dsm[~crown] += 4  # understorey, which the corners of the box hold
    sides = {"xmin": WEST + 2.1, "ymin": NORTH - 10.4, "xmax": WEST + 10.4, "ymax": NORTH - 2.1}
    boxes = table = pd.DataFrame([sides | {"label": "Tree"}])
    if form == "vector":
        boxes = gpd.GeoSeries([shapely.box(*sides.values())], crs=32632).to_crs(4326)
    elif form != "table":
        table.to_csv(
            boxes := tmp_path / "boxes.csv", **{"sep": ";", "decimal": ","} if form == "semicolons" else {}
        )
    found = cs.error_maps(survey(dtm, dsm, (0.5, 0.5)), crowns=boxes).crown_id.values > 0
    assert found[crown].all()
    assert found.sum() < 1.15 * crown.sum()  # the box is 1.47 times as large


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"crowns": pd.DataFrame([{"xmin": 3, "ymin": 4, "xmax": 50, "ymax": 60}])}, "not pixels"),
        ({"crowns": pd.DataFrame([{"left": 3}])}, "lacks the columns xmin"),
        ({"ortho": FOREST.dsm}, "three bands"),
        ({"ortho": IMAGE.assign_coords(x=IMAGE.x + 900)}, "do not overlap"),
    ],
)
def test_bad_input_is_told_its_cause(options, cause):
    with pytest.raises(cs.InputError, match=cause):
        crowns(**options)
