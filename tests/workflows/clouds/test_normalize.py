import json
import shutil

import geopandas as gpd
import laspy
import numpy as np
import pytest
import shapely
from clouds import SOUTH, WEST, plane, scatter, write_las, write_slope

import canopyslope as cs
from canopyslope.io.points import las
from canopyslope.io.points.layout import seek_record
from canopyslope.results.run import folder_of
from canopyslope.workflows.clouds import point_heights

# Cones 4 m in radius on the slope, with their apexes at the centres of cells.
STEMS = [(WEST + 6.25 + 12 * col, SOUTH + 6.25 + 12 * row) for row in range(4) for col in range(4)]
HEIGHT = 20


@pytest.fixture(scope="module")
def stand(tmp_path_factory):
    """A cloud, its run, and for each point the height above the foot of its tree, or above the ground."""
    folder, (x, y) = tmp_path_factory.mktemp("stand"), scatter(40_000, 48)
    x[:16], y[:16] = np.transpose(STEMS)
    stem_x, stem_y = WEST + 6.25 + (x - WEST) // 12 * 12, SOUTH + 6.25 + (y - SOUTH) // 12 * 12
    distance, turn = np.hypot(x - stem_x, y - stem_y), np.r_[[3] * 16, np.arange(len(x) - 16) % 5]
    in_crown, is_shrub = (distance < 4) & (turn > 1), turn == 1
    height = np.where(in_crown, HEIGHT - 2 * distance, 1.0 * is_shrub)
    z = height + np.where(in_crown, plane(stem_x, stem_y), plane(x, y))
    classes, number = np.select([in_crown, is_shrub], [5, 3], 2), np.where(turn == 2, 2, 1)
    path = write_las(folder / "stand.laz", x, y, z, classes, return_number=number, gps_time=x, intensity=turn)
    return (
        path,
        cs.run(cs.open_points(path, resolution=0.5), folder / "run", correction="crownwise", quiet=True),
        height,
    )


def assert_all_survives(original, copy):
    assert (copy.header.version, copy.point_format.id) == (original.header.version, original.point_format.id)
    assert copy.header.parse_crs() == original.header.parse_crs()
    for name in set(original.point_format.dimension_names) - {"Z"}:
        np.testing.assert_array_equal(copy[name], original[name])
    np.testing.assert_array_equal(copy.points.array[copy.points.array.dtype.names[-2]], original.z)
    assert (copy.header.z_min, copy.header.z_max) == pytest.approx((copy.z.min(), copy.z.max()))


def test_crowns_keep_their_shape_and_the_ground_is_level(cli, stand, tmp_path):
    path, run, height = stand
    assert cli("normalize", path, "--run", run.path, "-o", tmp_path)[0] == 0
    copy = laspy.read(tmp_path / path.name)
    # The lowest branches are in no crown, and so are measured from the ground below them.
    upper, rim = height > 15, (height > 2) & (copy.tree_id == 0)
    np.testing.assert_allclose(copy.z[~rim], height[~rim], rtol=0, atol=0.01)
    np.testing.assert_allclose(copy.z[rim], (copy.elevation - plane(*copy.xyz.T[:2]))[rim], rtol=0, atol=0.01)
    assert_all_survives(laspy.read(path), copy)
    assert np.mean(copy.tree_id[upper] > 0) > 0.95 and not copy.tree_id[height < 2].any()
    trees = run.trees.set_index("tree_id").loc[copy.tree_id[copy.tree_id > 0]]
    crowned = copy[copy.tree_id > 0]
    assert np.hypot(trees.x - np.array(crowned.x), trees.y - np.array(crowned.y)).max() < 4


@pytest.fixture(scope="module")
def leaning(stand):
    """A run with the default correction, of stems that lean."""
    return cs.run(cs.open_points(stand[0], resolution=0.5), stand[0].parent / "leaning", lean=8, quiet=True)


def test_the_highest_point_of_a_cell_is_at_its_corrected_height(stand, leaning, tmp_path):
    copy, maps = laspy.read(*cs.normalize(stand[0], leaning, tmp_path, quiet=True)), leaning.maps.compute()
    rows, cols = np.floor([(SOUTH + 48 - np.array(copy.y)) * 2, (np.array(copy.x) - WEST) * 2]).astype(int)
    tops = np.full(maps.chm.shape, np.nan)
    np.fmax.at(tops, (rows, cols), np.array(copy.z))
    canopy = (maps.chm > 3).values & np.isfinite(tops)
    assert abs(maps.chm - maps.chm_corrected).values[canopy].mean() > 0.5
    np.testing.assert_allclose(tops[canopy], maps.chm_corrected.values[canopy], rtol=0, atol=0.002)


def test_lean_shortens_whole_crowns_too(stand, tmp_path):
    path, _, height = stand
    run = cs.run(cs.open_points(path), tmp_path / "run", correction="crownwise", lean=8, quiet=True)
    copy = laspy.read(*cs.normalize(path, run, tmp_path / "out", quiet=True))
    crowned, excess = copy.tree_id > 0, np.tan(np.radians(8)) * (0.5**2 + 0.3**2)
    np.testing.assert_allclose(copy.z[crowned], height[crowned] / (1 + excess), rtol=0, atol=0.2)


def test_a_run_from_before_the_blended_correction_is_crown_wise(stand, leaning, tmp_path):
    path, _, height = stand
    summary = json.loads((shutil.copytree(leaning.path, tmp_path / "run") / "summary.json").read_text())
    del summary["settings"]["correction"], summary["settings"]["lean"]
    (tmp_path / "run/summary.json").write_text(json.dumps(summary | {"format_version": 2}))
    copy = laspy.read(*cs.normalize(path, tmp_path / "run", tmp_path / "out", quiet=True))
    np.testing.assert_allclose(copy.z[copy.tree_id > 0], height[copy.tree_id > 0], rtol=0, atol=0.01)


def test_tiles_slabs_and_blocks_do_not_show(stand, leaning, tmp_path, monkeypatch):
    path, run = stand[0], leaning
    whole, cloud = laspy.read(*cs.normalize(path, run, tmp_path / "whole", quiet=True)), laspy.read(path)
    halves = {"a": np.array(cloud.x) < WEST + 19, "b": np.array(cloud.x) >= WEST + 19}
    for name, chosen in halves.items():
        (tmp_path / name).mkdir()
        cloud[chosen].write(tmp_path / name / "tile.las")
    monkeypatch.setattr(las, "SLAB_SIZE", 15_000)
    monkeypatch.setattr(point_heights, "_BLOCK", 30)
    cs.normalize([tmp_path / "a", tmp_path / "b"], run, tmp_path / "out", quiet=True)
    for name, chosen in halves.items():
        np.testing.assert_array_equal(
            laspy.read(tmp_path / "out" / name / "tile.las").points.array, whole.points.array[chosen]
        )


@pytest.mark.parametrize(
    "name",
    [
        "1_4_w_evlr.laz",
        "autzen_trim.laz",
        "file_with_both_wkt_and_geotiff_vlrs.las",
        "simple.copc.laz",
        "simple1_1.las",
    ],
)
def test_every_format_survives(data, tmp_path, name):
    path = data / "las-formats" / name
    run = cs.run(cs.open_points(path), tmp_path / "run", quiet=True)
    original, copy = laspy.read(path), laspy.read(*cs.normalize(path, run, tmp_path / "out", quiet=True))
    assert_all_survives(original, copy)
    assert copy.header.are_points_compressed == name.endswith("laz")
    kept = [record.user_id for record in original.evlrs or [] if record.user_id != "copc"]
    assert [record.user_id for record in copy.evlrs or []] == kept
    assert np.median(np.array(copy.z)[np.array(copy.classification) == 2]) == 0
    # Z stays in the file's unit, so heights spread about as far as the elevations above the lowest ground.
    if name.startswith("file_with"):
        assert copy.z.max() == pytest.approx(original.z.max() - 1354.4, abs=1)


def test_dimensions_of_the_same_name_are_kept(stand, tmp_path):
    path, run, _ = stand
    cloud = laspy.read(path)
    cloud.add_extra_dims(
        [
            laspy.ExtraBytesParams("tree_id", "u2"),
            laspy.ExtraBytesParams("echo", "i2", scales=[0.1], offsets=[5]),
        ]
    )
    cloud.tree_id, cloud.echo = cloud.intensity, cloud.intensity + 0.5
    cloud.write(tmp_path / "own.las")
    copy = laspy.read(*cs.normalize(tmp_path / "own.las", run, tmp_path / "out", quiet=True))
    assert_all_survives(cloud, copy)
    assert list(copy.point_format.extra_dimension_names) == ["tree_id", "echo", "elevation", "tree_id_new"]


@pytest.mark.parametrize("through_link", [False, True])
def test_the_input_is_never_written_over(cli, stand, tmp_path, through_link):
    path, run, _ = stand
    before, folder = path.read_bytes(), tmp_path / "link" if through_link else path.parent
    (tmp_path / "link").symlink_to(path.parent)
    code, _, err = cli("normalize", path, "--run", run.path, "-o", folder, "--overwrite")
    assert code == 2 and "replace its input" in err and path.read_bytes() == before


def test_points_that_are_not_the_runs_are_refused(stand, tmp_path):
    path, run, _ = stand
    raised, (x, y) = laspy.read(path), scatter(99, 9)
    raised.z = np.array(raised.z) + 47
    raised.write(tmp_path / "ellipsoid.las")
    for source, cause in [
        (tmp_path / "ellipsoid.las", "47 m above"),
        (write_slope(tmp_path / "zone.las", crs=32633), "zone 33N"),
        (write_las(tmp_path / "far.las", x + 900, y, plane(x, y)), "do not overlap"),
        (cs.normalize(path, run, tmp_path / "once", quiet=True), "normalised"),
    ]:
        with pytest.raises(cs.InputError, match=cause):
            cs.normalize(source, run, tmp_path / "out", quiet=True)
    assert not list(tmp_path.glob("out/*.la?"))


def test_a_run_without_crowns_is_refused(stand, tmp_path):
    run = cs.run(cs.open_points(stand[0]), tmp_path / "run", no_trees=True, quiet=True)
    with pytest.raises(cs.InputError, match="no crowns"):
        cs.normalize(stand[0], run, tmp_path / "out")


def test_points_far_from_any_ground_are_kept_and_counted(stand, tmp_path, caplog):
    path, (x, y) = stand[0], scatter(70, 9)
    run = cs.run(cs.open_points(path, ground="classes"), tmp_path / "run", quiet=True)
    cs.normalize(
        [path, write_las(tmp_path / "sea.las", x + 900, y, plane(x, y), 9)], run, tmp_path / "out", quiet=True
    )
    assert "70 points have no ground" in caplog.text
    assert np.array(laspy.read(next(tmp_path.glob("out/**/sea.las"))).z).tolist() == [0] * 70


def test_plot_heights_are_those_of_first_returns_above_the_shrubs(stand):
    path, run, height = stand
    cloud, plot = laspy.read(path), shapely.Point(WEST + 20.003, SOUTH + 20.003).buffer(11)
    plots = gpd.GeoSeries([plot, shapely.box(WEST - 900, SOUTH, WEST - 880, SOUTH + 20)])
    (plain, corrected), outside = point_heights.plot_heights(path, folder_of(run), plots)
    x, y, z = cloud.xyz.T
    chosen = shapely.contains_xy(plot, x, y) & (np.array(cloud.return_number) == 1) & (height > 1.8)
    np.testing.assert_allclose(np.sort(plain), np.sort((z - plane(x, y))[chosen]), rtol=0, atol=0.01)
    upper = np.sort(height[chosen & (height > 16)])  # the lowest branches are in no crown
    np.testing.assert_allclose(np.sort(corrected)[-len(upper) :], upper, rtol=0, atol=0.01)
    assert [len(heights) for heights in outside] == [0, 0]


def test_extra_bytes_claim_no_false_range_and_keep_their_no_data(stand, tmp_path):
    path, run, _ = stand
    cloud = laspy.read(path)
    cloud.add_extra_dim(laspy.ExtraBytesParams("echo", "i2", no_data=[-7]))
    cloud.echo = cloud.intensity
    cloud.write(tmp_path / "own.las")
    (copy,) = cs.normalize(tmp_path / "own.las", run, tmp_path / "out", quiet=True)
    with open(copy, "rb") as file:
        (record,) = (file.read(size) for size in seek_record(file, b"LASF_Spec", 4))
    echo, *ours = (record[start : start + 192] for start in range(0, len(record), 192))
    assert (echo[3] & 1, int.from_bytes(echo[40:48], "little", signed=True)) == (1, -7)
    assert [entry[3] & 6 for entry in ours] == [0, 0]  # the bits of a minimum and a maximum
