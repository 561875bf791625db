"""Files as they are delivered, and those that must be refused."""

import struct
import sys
import tracemalloc
import zipfile

import laspy
import numpy as np
import pytest
import rioxarray  # noqa: F401
from clouds import SOUTH, WEST, on_plane, plane, scatter, write_las, write_slope
from pyproj import CRS

import canopyslope as cs
from canopyslope.io.points import las

US_FOOT = 1200 / 3937


def geo_keys(keys, doubles=()):
    """A whole number is stored in its key, and a tuple of one is an index into the doubles."""
    rows = [(key, 34736, 1, *v) if isinstance(v, tuple) else (key, 0, 1, v) for key, v in keys.items()]
    contents = {34735: np.array([(1, 1, 0, len(rows)), *rows], "<u2"), 34736: np.array(doubles, "<f8")}
    return [
        laspy.VLR("LASF_Projection", kind, "", part.tobytes()) for kind, part in contents.items() if part.size
    ]


def patch(path, position, layout, value):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, position, value)
    path.write_bytes(content)


@pytest.fixture
def refusal(cli, tmp_path):
    def refuse(*sources):
        code, _, err = cli("grid", *sources, "-o", tmp_path / "out", "--quiet")
        assert code == 2 and not list(tmp_path.glob("out/*.tif"))
        return err.splitlines()[-1]

    return refuse


@pytest.mark.parametrize(
    ("name", "metres", "crs_name"),
    [
        ("1_4_w_evlr.laz", US_FOOT, "New Mexico Central"),
        ("autzen_trim.laz", 0.3048, "Lambert"),
        ("file_with_both_wkt_and_geotiff_vlrs.las", US_FOOT, "Nebraska"),
        ("simple.copc.laz", US_FOOT, "Oregon"),
        ("simple.laz", 1, None),
        ("simple1_1.las", 1, None),
    ],
)
def test_real_formats_give_heights_in_metres(data, name, metres, crs_name):
    cloud, survey = laspy.read(data / "las-formats" / name), cs.open_points(data / "las-formats" / name)
    highest = np.array(cloud.z)[np.array(cloud.classification) != 7].max()
    assert float(survey.dsm.max()) == pytest.approx(highest * metres, abs=1e-4)
    assert survey.rio.crs is None if crs_name is None else crs_name in CRS(survey.rio.crs).name


def test_copc_can_be_read_in_slabs(data, monkeypatch):
    whole = cs.open_points(data / "las-formats" / "simple.copc.laz").compute()
    monkeypatch.setattr(las, "SLAB_SIZE", 100)
    assert cs.open_points(data / "las-formats" / "simple.copc.laz").compute().equals(whole)


@pytest.mark.parametrize(("version", "point_format"), [("1.2", 0), ("1.3", 5), ("1.4", 3), ("1.4", 8)])
def test_noise_and_withheld_points_are_left_out(tmp_path, monkeypatch, version, point_format):
    monkeypatch.setattr(las, "SLAB_SIZE", 35_000)  # so that a slab starts within a chunk of the LAZ
    x, y = scatter(60_000, 30)
    classes, withheld = np.resize([2, 7, 18, 2, 1, 1], len(x)), np.resize([0, 0, 0, 1, 1, 0], len(x))
    z = plane(x, y) + np.resize([0, 90, 90, -90, 90, 5], len(x))
    path = write_las(
        tmp_path / "a.laz", x, y, z, classes, version=version, point_format=point_format, withheld=withheld
    )
    survey = cs.open_points(path, resolution=2).compute()
    np.testing.assert_allclose(survey.dtm, on_plane(survey), rtol=0, atol=0.002)
    np.testing.assert_allclose(survey.dsm, on_plane(survey) + 5.4, rtol=0, atol=0.401)


def test_a_grid_in_feet_has_cells_of_the_metres_asked_for(tmp_path):
    survey = cs.open_points(write_slope(tmp_path / "a.las", crs=2903), resolution=0.5).compute()
    grid = survey.rio.transform()
    assert grid.a == pytest.approx(0.5 / US_FOOT)
    assert grid.c / grid.a == pytest.approx(round(grid.c / grid.a), abs=1e-6)
    np.testing.assert_allclose(survey.dtm, on_plane(survey) * US_FOOT, rtol=0, atol=0.01)
    assert "--z-unit" in survey.attrs["notices"][0]


@pytest.mark.parametrize(
    ("written", "options", "metres"),
    [
        ({"crs": "EPSG:26910+6360"}, {}, US_FOOT),
        ({"crs": "EPSG:2903+5703"}, {}, 1),
        ({"crs": None, "records": geo_keys({1024: 1, 3072: 26910, 4099: 9002})}, {}, 0.3048),
        ({"crs": None, "records": geo_keys({1024: 1, 3072: 26910, 4096: 6360})}, {}, US_FOOT),
        ({"crs": None}, {"crs": "EPSG:26910+6360"}, US_FOOT),
        ({"crs": 2903}, {"z_unit": "m"}, 1),
    ],
)
def test_heights_have_a_unit_of_their_own(tmp_path, written, options, metres):
    survey = cs.open_points(write_slope(tmp_path / "a.las", **written), resolution=1, **options)
    np.testing.assert_allclose(survey.dtm, on_plane(survey) * metres, rtol=0, atol=0.01)
    assert survey.rio.crs.to_epsg() in (26910, 2903)


@pytest.mark.parametrize(("version", "point_format"), [("1.2", 1), ("1.4", 1), ("1.4", 6)])
def test_the_wkt_bit_says_which_description_holds(tmp_path, version, point_format):
    wkt = laspy.VLR("LASF_Projection", 2112, "", CRS("EPSG:26911+6360").to_wkt("WKT1_GDAL").encode())
    records = [wkt, *geo_keys({1024: 1, 3072: 26910})]
    path = write_slope(
        tmp_path / "a.las", crs=None, records=records, version=version, point_format=point_format
    )
    for bit, expected in (0, (26910, None)), (16, (26911, pytest.approx(US_FOOT))):
        patch(path, 6, "<H", bit)
        file = las.LasFile.from_header(str(path))
        assert (file.crs.to_epsg(), file.height_unit) == expected


def test_a_wkt_that_stands_alone_holds_without_its_bit(tmp_path):
    patch(path := write_slope(tmp_path / "a.las"), 6, "<H", 0)
    assert las.LasFile.from_header(str(path)).crs.to_epsg() == 32632


def test_geotiff_keys_may_spell_a_projection_out(tmp_path):
    keys = {
        1024: 1,
        2048: 4326,
        3072: 32767,
        3074: 32767,
        3075: 1,
        3076: 9001,
        3080: (0,),
        3082: (1,),
        3092: (2,),
        0: 0,
    }
    path = write_slope(tmp_path / "a.las", crs=None, records=geo_keys(keys, [9, 500_000, 0.9996]))
    assert CRS(cs.open_points(path).rio.crs).to_epsg() == 32632


@pytest.mark.parametrize(("density", "resolution"), [(30, 0.25), (10, 0.5), (2, 1), (0.5, 2)])
def test_default_resolution_follows_the_density(tmp_path, density, resolution):
    survey = cs.open_points(write_slope(tmp_path / "a.las", count=int(900 * density)))
    assert survey.rio.resolution() == (resolution, -resolution)


def test_presets_choose_their_papers_gridding_and_options_win(tmp_path):
    path = write_slope(tmp_path / "a.las")
    chosen = cs.open_points(path, preset="khosravipour2015", dtm_method="mean").attrs["inputs"]["options"]
    assert {"resolution": 0.15, "dtm_method": "mean", "dsm_method": "pitfree"}.items() <= chosen.items()


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_an_empty_tile_does_no_harm(tmp_path, refusal, suffix):
    alone = cs.open_points(write_slope(tmp_path / "a.las")).compute()
    empty = write_las(tmp_path / f"empty.{suffix}", [], [], [], crs=None)
    assert cs.open_points(tmp_path).compute().equals(alone)
    assert "no points" in refusal(empty)


def test_a_cloud_without_the_ground_that_was_asked_for_is_told_how_to_get_some(tmp_path, refusal):
    message = refusal(write_slope(tmp_path / "raw.laz", classes=1), "--ground", "classes")
    assert "raw.laz" in message and "class 2" in message and "--ground filter" in message


def test_ground_at_the_very_end_of_a_file_is_found(tmp_path):
    path = write_slope(tmp_path / "a.las", count=160_000, classes=np.r_[[1] * 159_990, [2] * 10])
    assert cs.open_points(path).dtm.notnull().all()


def test_a_tile_without_ground_among_others_is_named(tmp_path, cli):
    x, y = scatter(999, 30)
    tiles = write_slope(tmp_path / "a.las"), write_las(tmp_path / "b.las", x + 30, y, plane(x, y), 1)
    code, _, err = cli("grid", *tiles, "-o", tmp_path / "out", "--ground", "classes")
    assert code == 0 and f"no ground points (class 2) in {tiles[1]}" in err


def test_wellingtons_normalised_cloud_is_refused(data, refusal):
    assert "points_normalised.laz is level at 0" in refusal(data / "wellington")


def test_a_normalised_tile_among_others_is_refused(tmp_path, refusal):
    x, y = scatter(999, 30)
    level = write_las(tmp_path / "b.las", x + 30, y, np.random.default_rng(0).normal(0, 0.1, 999))
    message = refusal(write_slope(tmp_path / "a.las"), level)
    assert "b.las" in message and "normalised" in message


def test_the_sea_beside_a_shore_is_not_taken_for_normalised(tmp_path):
    x, y = scatter(999, 30)
    (
        write_las(tmp_path / "a_sea.las", x - 30, y, 0 * x),
        write_las(tmp_path / "shore.las", x, y, (x - WEST) / 3),
    )
    assert float(cs.open_points(tmp_path).dtm.max()) > 9


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("length", [50, 200, 900, 9000, -1])
def test_a_truncated_file_is_refused_from_its_header(tmp_path, suffix, length):
    path = write_slope(tmp_path / f"cut.{suffix}")
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(cs.InputError, match=rf"cut\.{suffix}.*truncated"):
        las.LasFile.from_header(str(path))


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize(
    ("position", "layout", "value"),
    [
        (247, "<Q", 2**50),
        (247, "<Q", 4100),
        (247, "<Q", 0),
        (100, "<I", 2**31),
        (243, "<I", 2**31),
        (179, "<d", np.nan),
    ],
    ids=["points", "a few more points", "no points", "records", "extended records", "bounds"],
)
def test_a_header_that_the_file_does_not_bear_out_is_refused(
    tmp_path, refusal, suffix, position, layout, value
):
    patch(path := write_slope(tmp_path / f"liar.{suffix}"), position, layout, value)
    assert path.name in refusal(path)


@pytest.mark.parametrize(
    ("suffix", "start", "stop", "byte"),
    [
        ("las", 0.5, 1, 0),
        ("las", 0.99, 1, 0),
        ("las", 0.2, 0.21, 255),
        ("laz", 0.5, 1, 0),
        ("laz", 0.4, 0.6, 0),
    ],
)
def test_a_file_that_is_blank_in_part_is_refused(tmp_path, refusal, suffix, start, stop, byte):
    content = np.fromfile(path := write_slope(tmp_path / f"blank.{suffix}"), np.uint8)
    content[int(start * len(content)) : int(stop * len(content))] = byte
    content.tofile(path)
    assert str(path) in (message := refusal(path)) and "damaged" in message


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("position", [180, 9000])
def test_a_member_of_a_zip_with_a_wrong_checksum_is_refused(tmp_path, refusal, suffix, position):
    with zipfile.ZipFile(archive := tmp_path / "tiles.zip", "w") as opened:
        opened.write(write_slope(tmp_path / f"a.{suffix}"), f"a.{suffix}")
    patch(archive, 35 + position, "<B", archive.read_bytes()[35 + position] ^ 1)
    assert f"tiles.zip/a.{suffix} is damaged" in refusal(archive)


def test_points_outside_the_headers_bounds_are_not_lost_in_silence(tmp_path, refusal):
    patch(path := write_slope(tmp_path / "stale.las"), 179, "<d", WEST + 10)
    assert "stale.las has points outside the bounds" in refusal(path)


def test_files_that_are_not_one_survey_are_refused(tmp_path, refusal):
    good, (x, y) = write_slope(tmp_path / "a.las"), scatter(99, 30)
    (tmp_path / "text.las").write_text("x,y,z")
    assert "text.las is not a LAS" in refusal(good, tmp_path / "text.las")
    assert "zone 33N" in refusal(good, write_slope(tmp_path / "b.las", crs=32633))
    assert "km apart" in refusal(good, write_las(tmp_path / "c.las", x, y - SOUTH, plane(x, y)))
    assert "has no heights" in refusal(write_las(tmp_path / "d.las", x, y, plane(x, y), crs=4978))


def test_a_few_points_far_apart_take_little_memory(tmp_path):
    x, y = scatter(9, 20_000)
    survey = cs.open_points(write_las(tmp_path / "a.las", x, y, plane(x, y) / 10))
    survey.dsm[:1, :1].compute()  # Numba compiles
    tracemalloc.start()
    cells, peak = survey.dsm.values, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.nanmax(cells) == pytest.approx(plane(x, y).max() / 10, abs=0.01)
    assert peak < 100e6


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--resolution", 0),
        ("--resolution", "nan"),
        ("--dsm-method", "pit-free"),
        ("--dtm-method", "idw"),
        ("--bounds", "0,0,1,1"),
        ("--preset", "duan"),
    ],
)
def test_bad_options_are_named(tmp_path, refusal, option, value):
    assert option in refusal(write_slope(tmp_path / "a.las"), option, value)


def test_without_laspy_the_command_says_how_to_install_it(tmp_path, refusal, monkeypatch):
    path = write_slope(tmp_path / "a.las")
    monkeypatch.setitem(sys.modules, "laspy", None)
    assert 'pip install ".[points]"' in refusal(path)
