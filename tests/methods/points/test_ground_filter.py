import ground
import laspy
import numpy as np
import pytest
from clouds import SOUTH, WEST, plane, scatter, write_las
from scenes import same_bits

import canopyslope as cs
from canopyslope.methods.points import ground as filter_module


def terrain(x, y):
    """A ridge with sides of up to 45°."""
    return 500 + 25 * np.cos((x - WEST) / 25) + 0.2 * (y - SOUTH)


@pytest.fixture(scope="module")
def scan():
    """Forest that a fifth of the pulses get through, a house, and echoes from below. It spans four blocks."""
    rng, (x, y) = np.random.default_rng(1), scatter(90_000, 150)
    x = x + filter_module.BLOCK - WEST % filter_module.BLOCK - 70
    y = y + filter_module.BLOCK - SOUTH % 384 - 70
    is_ground = rng.random(len(x)) < 0.2
    z = terrain(x, y) + np.where(is_ground, rng.normal(0, 0.02, len(x)), rng.uniform(2, 25, len(x)))
    house = (abs(x - x.mean()) < 7) & (abs(y - y.mean() - 30) < 9)
    z[house], is_ground[house] = terrain(x[house], y[house]).max() + 4, False
    z[:12], is_ground[:12] = terrain(x[:12], y[:12]) - 15, False
    return x, y, z, is_ground


def test_classify_changes_the_classes_and_nothing_else(cli, scan, tmp_path):
    x, y, z, is_ground = scan
    record = laspy.VLR("mine", 7, "kept", b"as it was")
    path = write_las(
        tmp_path / "raw.laz", x, y, z, 1, records=[record], gps_time=z, intensity=np.arange(len(x)) % 999
    )
    assert cli("classify", path, "-o", tmp_path / "out")[0] == 0
    before, after = laspy.read(path), laspy.read(tmp_path / "out/raw.laz")
    assert np.mean((after.classification == 2) != is_ground) < 0.005
    assert np.count_nonzero(after.classification[:12] == 7) >= 11 and 2 not in after.classification[:12]
    assert [vlr.record_data_bytes() for vlr in after.vlrs] == [vlr.record_data_bytes() for vlr in before.vlrs]
    after.classification[:] = 1
    np.testing.assert_array_equal(after.points.array, before.points.array)


def test_tiles_order_and_chunks_never_show(scan, tmp_path):
    x, y, z, _ = scan
    whole = write_las(tmp_path / "whole.las", x, y, z, 1)
    (tmp_path / "tiles").mkdir()
    parts = np.array_split(np.argsort(x + y), 3)
    parts = [np.random.default_rng(0).permutation(part) for part in parts]
    for number, part in enumerate(parts):
        write_las(tmp_path / f"tiles/{number}.las", x[part], y[part], z[part], 1)

    classes = laspy.read(*cs.classify(whole, tmp_path / "a", quiet=True)).classification
    for part, copy in zip(
        parts, cs.classify(tmp_path / "tiles", tmp_path / "b", workers=1, quiet=True), strict=True
    ):
        np.testing.assert_array_equal(laspy.read(copy).classification, classes[part])
    one = cs.open_points(whole, resolution=1)
    other = cs.open_points(tmp_path / "tiles", resolution=1, chunk_size=64)
    assert same_bits(one.dtm, other.dtm)
    assert float(abs(one.dtm - terrain(one.x, one.y)).mean()) < 0.05


def test_only_the_unclassified_tile_of_a_mixed_delivery_is_filtered(scan, tmp_path):
    x, y, z, is_ground = scan
    west = x < x.mean()
    write_las(tmp_path / "done.las", x[west], y[west], z[west], np.where(is_ground[west], 2, 1))
    write_las(tmp_path / "raw.las", x[~west], y[~west], z[~west], 0)
    survey = cs.open_points(tmp_path, resolution=1)
    assert f"The ground filter finds the ground in {tmp_path / 'raw.las'}." in survey.attrs["notices"]
    assert float(abs(survey.dtm - terrain(survey.x, survey.y)).mean(skipna=False)) < 0.05


def raised_block(tmp_path, radius, flank, cover, through=0.25):
    """A level top 30 m up on a gentle slope, with trees on that share of it; and how far the DTM lies under it."""
    rng, (x, y) = np.random.default_rng(2), scatter(60_000, 100)

    def land(x, y):
        beyond = np.hypot(x - WEST - 47, y - SOUTH - 52) - radius
        return 300 + 0.1 * (x - WEST) + np.clip(30 - beyond * np.tan(np.radians(flank)), 0, 30)

    from_stem = np.hypot((x - WEST) % 8 - 4, (y - SOUTH) % 8 - 4)
    in_crown = (np.pi * from_stem**2 < 64 * cover) & (rng.random(len(x)) > through)
    z = land(x, y) + np.where(
        in_crown, 20 - 2 * from_stem - rng.exponential(1, len(x)), rng.normal(0, 0.05, len(x))
    )
    dtm = cs.open_points(write_las(tmp_path / "a.las", x, y, z, 1), resolution=1).dtm.compute()
    return (land(dtm.x, dtm.y) - dtm).where(np.hypot(dtm.x - WEST - 47, dtm.y - SOUTH - 52) < radius - 2)


@pytest.mark.parametrize(
    ("radius", "flank", "cover", "through"), [(20, 80, 0.7, 0.25), (10, 80, 0.5, 0.25), (25, 89, 2, 0.1)]
)
def test_a_wooded_crag_is_ground(tmp_path, radius, flank, cover, through):
    assert (abs(raised_block(tmp_path, radius, flank, cover, through)) > 0.5).sum() < 0.05 * np.pi * radius**2


def test_the_same_shape_without_trees_is_a_building(tmp_path):
    assert raised_block(tmp_path, 20, 90, 0).min() > 29


def test_classify_leaves_water_roads_and_structures_their_classes(tmp_path):
    x, y = scatter(8000, 40)
    classes = np.resize([1, 9, 0, 11, 3, 10, 12, 20, *[1] * 40, 17, 64], len(x))
    (copy,) = cs.classify(
        write_las(tmp_path / "a.las", x, y, plane(x, y), classes), tmp_path / "out", quiet=True
    )
    expected = np.where(np.isin(classes, [0, 1, 3, 12]), 2, classes)
    after = np.array(laspy.read(copy).classification)
    assert (after == expected)[expected != 2].all() and np.mean(after == expected) > 0.98


def test_real_terrain_is_found(data):
    assert ground.dtm_rmse(*ground.wellington(data)) <= 0.65
    assert ground.dtm_rmse(laspy.read(data / "chablais/points.laz")) <= 0.12
    assert ground.dtm_rmse(laspy.read(min(data.glob("bc/*.laz")))) <= 0.20
    assert np.mean([ground.total_error(laspy.read(path)) for path in data.glob("isprs/*.laz")]) <= 6
    assert abs(ground.biomass_change([data / "chablais/points.laz"])) <= 3
