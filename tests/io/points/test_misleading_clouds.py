"""Clouds that would give wrong trees in silence, and ordinary ones that must draw no warning."""

import re

import laspy
import numpy as np
import pytest
import rasterio
from affine import Affine
from clouds import SOUTH, WEST, on_plane, plane, scatter, write_las
from deliveries import write
from scipy.ndimage import map_coordinates

import canopyslope as cs
from canopyslope.io.points.cloud import open_cloud


def wood(base=10.0, width=48):
    """x, y, the height, and whether it is ground, of cones 12 m deep whose crowns begin at `base`."""
    rng, (x, y) = np.random.default_rng(7), scatter(10 * width**2, width)
    from_stem = np.hypot((x - WEST) % 12 - 6, (y - SOUTH) % 12 - 6)
    is_ground = (from_stem > 5) | (rng.random(len(x)) < 0.3)
    return x, y, np.where(is_ground, 0, base + (12 - 2.4 * from_stem) * rng.random(len(x)) ** 0.2), is_ground


def highest(survey):
    return float((survey.dsm - on_plane(survey)).max())


def with_sheet(path, height, classes, count=600, width=9, base=10.0):
    """The wood, and a level sheet of returns of that class over its corner."""
    (x, y, up, is_ground), (more_x, more_y) = wood(base), scatter(count, width, seed=1)
    x, y, up = np.r_[x, more_x], np.r_[y, more_y], np.r_[up, [height] * count]
    return write_las(path, x, y, plane(x, y) + up, np.r_[np.where(is_ground, 2, 5), [classes] * count])


@pytest.mark.parametrize("number", [14, 19, 22, 26, 64, 65, 200])
def test_structures_are_left_out_with_a_note(tmp_path, number):
    path = with_sheet(tmp_path / "a.las", 28, number)
    survey = cs.open_points(path, resolution=1)
    assert highest(survey) == pytest.approx(22, abs=0.8)
    assert any(f"class {number} are left out" in note for note in survey.attrs["notices"])
    assert highest(cs.open_points(path, resolution=1, drop_classes="none")) > 27.5


@pytest.mark.parametrize("returns", [1, 2])
def test_canopy_in_a_providers_own_classes_stays(tmp_path, returns):
    x, y, up, is_ground = wood()
    species = np.where(is_ground, 2, 64 + np.arange(len(x)) % 20)
    pulses = np.where(is_ground, 1, returns)
    path = write_las(tmp_path / "a.las", x, y, plane(x, y) + up, species, number_of_returns=pulses)
    assert highest(cs.open_points(path, resolution=1)) == pytest.approx(22, abs=0.8)


@pytest.mark.parametrize("of_ground", [1, 2, 8])
def test_vegetation_in_class_2_is_named_and_the_ground_is_found(tmp_path, of_ground):
    x, y, up, is_ground = wood()
    path = write_las(tmp_path / "a.las", x, y, plane(x, y) + up, np.where(is_ground, of_ground, 2))
    survey = cs.open_points(path, resolution=1)
    np.testing.assert_allclose(survey.dtm, on_plane(survey), rtol=0, atol=0.05)
    for warnings in survey.attrs["warnings"], open_cloud(path, ground="classes").warnings:
        assert len(warnings) == 1 and "is not the ground" in warnings[0] and "--ground filter" in warnings[0]


@pytest.mark.parametrize("base", [60, 85])
def test_crowns_on_long_bare_stems_stay(cli, tmp_path, base):
    x, y, up, is_ground = wood(base)
    path = write_las(tmp_path / "a.las", x, y, plane(x, y) + up, np.where(is_ground, 2, 5))
    code, _, err = cli("grid", path, "-o", tmp_path / "out")
    assert code == 0 and "noise" not in err and "cloud" not in err


@pytest.mark.parametrize(("height", "base"), [(120, 0.0), (92, 16.0)])
def test_a_cloud_above_any_crown_or_high_over_a_canopy_goes_with_a_warning(cli, tmp_path, height, base):
    code, _, err = cli(
        "grid", with_sheet(tmp_path / "a.las", height, 1, 3000, 20, base), "-o", tmp_path / "out"
    )
    assert code == 0 and "removed as cloud or fog" in err and re.search(r"(2,[89]\d\d|3,000) high above", err)


@pytest.mark.parametrize("classified", [False, True])
@pytest.mark.parametrize(("name", "is_hidden"), [("dsm", True), ("dtm", False)])
def test_the_outer_surface_alone_needs_a_dtm_unless_it_is_bare(data, tmp_path, name, is_hidden, classified):
    with rasterio.open(data / "wellington" / f"{name}.tif") as file:
        cells = file.read(1)
    x, y = scatter(40_000, 90)
    z = map_coordinates(cells, [y - SOUTH, x - WEST], order=1)
    classes = 1 + (classified & (z < np.quantile(z, 0.3)))
    warnings = open_cloud(write_las(tmp_path / "a.laz", x, y, z, classes)).warnings
    assert ["No ground was seen" in text and "DTM" in text for text in warnings] == [True] * is_hidden


def test_a_dtm_beside_the_points_replaces_their_ground(cli, tmp_path):
    x, y = scatter(20_000, 48)
    up = 25 - np.hypot((x - WEST) % 12 - 6, (y - SOUTH) % 12 - 6)  # 16 cones that touch
    points = write_las(tmp_path / "a.las", x, y, plane(x, y) + up, 1)
    cols, rows = np.meshgrid(np.arange(-9, 60, 2), np.arange(59, -10, -2))
    corner = Affine(2, 0, WEST - 10, 0, -2, SOUTH + 60)
    dtm = write(tmp_path / "dtm.tif", plane(WEST + cols, SOUTH + rows), corner, crs=None)
    code, _, err = cli("run", "--points", points, "--dtm", dtm, "--resolution", 1, "-o", tmp_path / "out")
    run = cs.open_run(tmp_path / "out")
    assert code == 0 and "No ground" not in err and not (tmp_path / "out/grid/dtm.tif").exists()
    assert list(run.trees.height) == pytest.approx([25] * 16, abs=1)
    assert run.summary["inputs"]["dtm"]["sources"] == [str(dtm)]


@pytest.mark.parametrize(("site", "share"), [("chablais", 1), ("chablais", 0.07), ("atlantic", 0.05)])
def test_a_scan_of_thick_forest_needs_none_even_without_return_numbers(data, tmp_path, site, share):
    xyz = laspy.read(data / site / "points.laz").xyz
    xyz = xyz[np.random.default_rng(0).random(len(xyz)) < share]
    assert not open_cloud(write_las(tmp_path / "a.las", *xyz.T, 1)).warnings


def test_real_surveys_draw_no_doubts(data):
    sites = ["atlantic", "bc", "chablais", "vercors/points"]
    sources = [*(data / site for site in sites), *data.glob("isprs/*.laz"), *data.glob("las-formats/*.la?")]
    for source in [*sources, *sorted(data.glob("neon/*/points.laz"))[::6]]:
        assert not open_cloud(source).warnings
