"""Inputs that look ordinary and are not: each gives the undamaged stand's figures, or says what is wrong."""

import struct
import zipfile

import laspy
import numpy as np
import pytest
import rioxarray
from affine import Affine
from clouds import SOUTH, WEST, plane, scatter, write_las
from deliveries import write
from pyproj import CRS, Transformer

import canopyslope as cs

US_FOOT = 1200 / 3937
PLACE = Affine(0.5, 0, WEST, 0, -0.5, SOUTH + 36)


def surface(x, y):
    """Nine domes, 18 m tall and 4 m in radius."""
    stem_x, stem_y = WEST + 6.25 + (x - WEST) // 12 * 12, SOUTH + 6.25 + (y - SOUTH) // 12 * 12
    inside = 16 - (x - stem_x) ** 2 - (y - stem_y) ** 2
    return np.where(inside > 0, plane(stem_x, stem_y) + 14 + np.sqrt(inside.clip(0)), plane(x, y))


def returns(x, y, z, kind):
    return np.column_stack(np.broadcast_arrays(np.atleast_1d(x), y, z, kind)).astype(float)


X, Y = scatter(16_000, 36)
Z = np.where(np.arange(len(X)) % 4, surface(X, Y), plane(X, Y))
POINTS = returns(X, Y, Z, np.where(plane(X, Y) < Z, 5, 2))
CENTRES = PLACE @ np.meshgrid(np.arange(72) + 0.5, np.arange(72) + 0.5)
DTM, DSM = plane(*CENTRES).astype("f4"), surface(*CENTRES).astype("f4")


def las(path, rows=POINTS, **options):
    return write_las(path, *rows[:, :3].T, rows[:, 3].astype(int), **options)


def with_bounds(path, west, south, east, north):
    content = bytearray(path.read_bytes())
    struct.pack_into("<4d", content, 179, east, west, north, south)
    path.write_bytes(content)
    return path


def zipped(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, f"delivery/{path.name}")
    path.unlink()
    return path.with_suffix(".zip")


def tif(path, cells, crs="EPSG:32632", **options):
    return write(path, cells, PLACE, crs, **options)


def assert_the_stand(run):
    trees = run.trees
    assert run.summary["warnings"] == []
    assert list(trees.status) == ["paired"] * 9
    np.testing.assert_allclose(trees.height, 18, atol=0.3)
    np.testing.assert_allclose(trees.crown_radius, 4.1, atol=0.3)
    np.testing.assert_allclose(trees.dv, 4 * (np.sqrt(1.34) - 1), atol=0.25)
    np.testing.assert_allclose(trees.mean_slope, np.degrees(np.arctan(np.sqrt(0.34))), atol=0.3)


def added(*rows):
    return lambda folder: las(folder / "a.las", np.r_[POINTS, *rows])


def in_web_mercator(folder):
    x, y = Transformer.from_crs(32632, 3857, always_xy=True).transform(X, Y)
    return las(folder / "a.las", np.c_[x, y, POINTS[:, 2:]], crs=3857)


def in_two_files(folder):
    return [las(folder / f"{kind}.las", POINTS[POINTS[:, 3] == kind]) for kind in (2, 5)]


def in_feet_by_an_esri_record(folder):
    vertical = f'VERTCS["NAVD_1988",VDATUM["NAVD_1988"],UNIT["Foot_US",{US_FOOT}]]'
    text = f"{CRS(32632).to_wkt('WKT1_ESRI')[:-1]},{vertical}]"
    record = laspy.VLR("LASF_Projection", 2112, "", text.encode())
    return las(folder / "a.las", POINTS / [1, 1, US_FOOT, 1], crs=None, records=[record])


FOG = np.random.default_rng(1).normal([WEST + 12, SOUTH + 12, 520], [3, 3, 2], (500, 3)).T
WIRE = np.arange(0, 36, 0.3) + WEST
CLOUDS = {
    "undamaged": added(),
    "Web Mercator": in_web_mercator,
    "a stray far off": added(returns(WEST + 900, SOUTH + 900, 400, 1)),
    "the bounds of a nominal tile": lambda f: with_bounds(
        las(f / "a.las"), WEST, SOUTH, WEST + 500, SOUTH + 500
    ),
    "a minimum of 0": lambda f: with_bounds(las(f / "a.las"), 0, 0, WEST + 36, SOUTH + 36),
    "birds": added(returns(WEST + np.array([12.1, 12.6]), SOUTH + 12, 480, 1)),
    "fog": added(returns(*FOG, 1)),
    "an echo classed as ground": added(returns(WEST + 5.2, SOUTH + 6.2, 375, 2)),
    "a wire": added(returns(WIRE, SOUTH + 12, plane(WIRE, SOUTH + 12) + 25, 14)),
    "ground in its own file": in_two_files,
    "feet in an ESRI record": in_feet_by_an_esri_record,
    "zipped": lambda folder: zipped(las(folder / "a.laz")),
    "unclassified": lambda folder: las(folder / "a.las", POINTS * [1, 1, 1, 0]),
}


@pytest.mark.parametrize("case", CLOUDS)
def test_points_give_the_stand(tmp_path, case):
    run = cs.run(cs.open_points(CLOUDS[case](tmp_path)), tmp_path / "out", quiet=True)
    assert run.summary["grid"]["cell_size"]["x"] == 0.5
    assert_the_stand(run)


def test_ground_points_are_ground_whatever_their_classes(tmp_path):
    ground, canopy = (las(tmp_path / f"{k}.las", POINTS[POINTS[:, 3] == k] * [1, 1, 1, 0]) for k in (2, 5))
    assert_the_stand(cs.run(cs.open_points(canopy, ground_points=ground), tmp_path / "out", quiet=True))


def test_a_lone_emergent_tree_is_no_noise(tmp_path):
    emergent = (POINTS[:, 3] == 5) & (np.hypot(X - WEST - 18.25, Y - SOUTH - 18.25) < 4)
    path = las(tmp_path / "a.las", POINTS + np.outer(emergent, [0, 0, 35, 0]))
    assert cs.find_trees(cs.open_points(path)).height.max() == pytest.approx(53, abs=0.3)


def test_dropped_classes_can_be_kept(tmp_path):
    path = las(tmp_path / "a.las", np.c_[POINTS[:, :3], np.where(POINTS[:, 3] == 5, 6, 2)])
    assert [len(cs.find_trees(cs.open_points(path, drop_classes=drop))) for drop in (None, "none")] == [0, 9]


def test_normalised_points_with_rough_ground_are_refused(tmp_path):
    heights = Z - plane(X, Y) + abs(np.random.default_rng(0).normal(0, 0.15, len(X)))
    with pytest.raises(cs.InputError, match="normalised"):
        cs.open_points(las(tmp_path / "a.las", np.c_[X, Y, heights, POINTS[:, 3]]))


def test_sparse_points_get_a_caution(tmp_path):
    assert "pulses per m²" in cs.open_points(las(tmp_path / "a.las", POINTS[:1300])).attrs["warnings"][0]


def with_vertical_keys(path, cells):
    """NAVD88, whose code says metres, and a unit key that says US feet."""
    content = tif(path, cells / np.float32(US_FOOT), "EPSG:26910+5703", geotiff_version="1.0").read_bytes()
    metres = struct.pack("<4H", 4099, 0, 1, 9001)
    assert metres in content
    path.write_bytes(content.replace(metres, struct.pack("<4H", 4099, 0, 1, 9003)))
    return path


def centimetres(folder):
    return tif(folder / "chm.tif", np.rint(100 * (DSM - DTM)).astype("int16"))


RASTERS = {
    "zipped": lambda f: {"dtm": zipped(tif(f / "dtm.tif", DTM)), "dsm": zipped(tif(f / "dsm.tif", DSM))},
    "feet in the keys": lambda f: {
        n: with_vertical_keys(f / f"{n}.tif", z) for n, z in (("dtm", DTM), ("dsm", DSM))
    },
    "a CHM in cm": lambda f: {"dtm": tif(f / "dtm.tif", DTM), "chm": centimetres(f), "z_unit": "chm=cm"},
    "a file URL": lambda f: {"dtm": tif(f / "a b/dtm.tif", DTM).as_uri(), "dsm": tif(f / "dsm.tif", DSM)},
}


@pytest.mark.parametrize("case", RASTERS)
def test_rasters_give_the_stand(tmp_path, case):
    assert_the_stand(cs.run(cs.open_survey(**RASTERS[case](tmp_path)), tmp_path / "out", quiet=True))


@pytest.mark.parametrize(
    ("dtm", "dsm", "crs", "words"),
    [
        (DTM * 10, DSM * 10, "EPSG:32632", "--z-unit dm"),
        (DTM * 100, DSM * 100, "EPSG:32632", "--z-unit cm"),
        (DTM / US_FOOT * 1.3, DSM / US_FOOT * 1.3, "EPSG:32632", "--z-unit ft"),
        (DTM, DSM + 4, "EPSG:32632", "lies 4.0 m above the DTM"),
        (DTM, DSM, "EPSG:32632+5773", "different vertical datums"),
        (0 * DTM + 300, DSM - DTM + 300, "EPSG:32632", "is level"),
    ],
)
def test_what_cannot_be_known_is_said(cli, tmp_path, dtm, dsm, crs, words):
    ground = tif(tmp_path / "dtm.tif", dtm, crs.replace("5773", "7837"))
    _, _, err = cli(
        "run", "--dtm", ground, "--dsm", tif(tmp_path / "dsm.tif", dsm, crs), "-o", tmp_path / "out"
    )
    assert any(words in line for line in err.splitlines() if line.startswith(("Warning", "Error")))


def test_a_coarse_dtm_gets_a_caution(tmp_path):
    coarse = write(tmp_path / "dtm.tif", DTM[::60, ::60], PLACE @ Affine.scale(60), "EPSG:32632")
    assert "cells of 30 m" in cs.open_survey(coarse, tif(tmp_path / "dsm.tif", DSM)).attrs["warnings"][0]


def test_aspect_follows_axes_that_point_west_and_south(tmp_path):
    # The ground falls towards low x, which is east here.
    path = tif(tmp_path / "dtm.tif", np.tile(np.arange(72, dtype="f4"), (72, 1)), "EPSG:2053")
    assert float(cs.error_maps(cs.open_survey(path)).aspect.mean()) == pytest.approx(90)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--chm", "dsm.tif"], "needs its DTM"),
        (["--dtm", "dtm.tif", "--dsm", "dsm.tif", "--biomass-cell", "1e9"], "--biomass-cell"),
        (["--dtm", "dtm.tif", "--dsm", "dsm.tif", "--biomass-cell", "1e-4"], "--biomass-cell"),
        (["--points", "a.las", "--resolution", "0.01"], "the limit is"),
    ],
)
def test_refusals_come_before_anything_is_written(cli, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    tif(tmp_path / "dtm.tif", DTM), tif(tmp_path / "dsm.tif", DSM), las(tmp_path / "a.las")
    code, _, err = cli("run", *options, "-o", "out")
    assert (code, words in err, (tmp_path / "out").exists()) == (2, True, False), err


@pytest.mark.parametrize("site", ["wellington", "chablais"])
def test_real_surveys_get_no_warning(data, tmp_path, site):
    survey = cs.open_survey(data / site / "dtm.tif", data / site / "dsm.tif")
    assert cs.run(survey, tmp_path, quiet=True).summary["warnings"] == []


def test_chablais_keeps_its_canopy_of_class_15(data):
    usual, all_kept = (
        cs.open_points(data / "chablais/points.laz", drop_classes=drop) for drop in (None, "none")
    )
    np.testing.assert_array_equal(usual.dsm, all_kept.dsm)


def test_a_chm_whose_nodata_is_zero_keeps_its_open_ground(tmp_path):
    dtm, chm = tif(tmp_path / "dtm.tif", DTM), tif(tmp_path / "chm.tif", DSM - DTM, nodata=0)
    survey = cs.open_survey(dtm, chm=chm)
    np.testing.assert_allclose(survey.dsm, DSM)
    assert "nodata value of the CHM is 0" in survey.attrs["warnings"][0]
    told = cs.open_survey(dtm, chm=chm, nodata=0)
    assert (told.attrs["warnings"], int(told.dsm.count())) == ([], (DSM > DTM).sum())
    masked = rioxarray.open_rasterio(chm, masked=True)
    assert "nodata value of the CHM was 0" in cs.open_survey(dtm, chm=masked).attrs["warnings"][0]


def test_a_chm_that_was_cut_off_below_draws_a_warning(tmp_path):
    heights = np.where(DSM - DTM > 15, DSM - DTM - 13, -9999).astype("f4")
    survey = cs.open_survey(tif(tmp_path / "dtm.tif", DTM), chm=tif(tmp_path / "chm.tif", heights))
    assert (
        "nodata stands for open ground" in cs.run(survey, tmp_path / "out", quiet=True).summary["warnings"][0]
    )


def test_conifers_of_73_m_are_not_taken_for_feet_where_metres_are_declared(tmp_path):
    points = cs.open_points(las(tmp_path / "a.las", POINTS + np.outer(POINTS[:, 3] == 5, [0, 0, 55, 0])))
    dsm = tif(tmp_path / "dsm.tif", DSM + np.float32(55) * (DSM > DTM), "EPSG:32632+5773")
    rasters = cs.open_survey(tif(tmp_path / "dtm.tif", DTM, "EPSG:32632+5773"), dsm)
    for name, survey in {"points": points, "rasters": rasters}.items():
        summary = cs.run(survey, tmp_path / name, layers="chm", no_trees=True, quiet=True).summary
        assert summary["layers"]["chm"]["max"] > 70 and summary["warnings"] == []


@pytest.mark.parametrize("damaged", ["cell", "header"])
def test_a_raster_with_a_bad_checksum_in_its_zip_is_refused_by_name(tmp_path, damaged):
    with zipfile.ZipFile(path := tmp_path / "dsm.zip", "w") as archive:
        archive.write(tif(tmp_path / "dsm.tif", DSM), "dsm.tif")
    old = DSM[30, :4].tobytes() if damaged == "cell" else struct.pack("<d", WEST)
    path.write_bytes(path.read_bytes().replace(old, bytes(len(old))))
    with pytest.raises(cs.InputError, match=r"dsm.zip/dsm.tif is damaged"):
        cs.open_survey(tif(tmp_path / "dtm.tif", DTM), path).compute()
