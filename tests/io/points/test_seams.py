"""Chunks, tiles and slabs never show, and cost no second decoding."""

import pickle
import tempfile
from collections import Counter

import numpy as np
import pytest
from clouds import SOUTH, WEST, plane, scatter, write_las
from hypothesis import given, settings
from hypothesis import strategies as st

import canopyslope as cs
from canopyslope.io.points import las
from canopyslope.io.points.spool import TemporarySpool, gather, pack
from canopyslope.methods.points.gridding import GROUND, SURFACE
from canopyslope.methods.points.lattice import Box


@pytest.fixture(scope="module")
def awkward():
    """Wider than the reach, with a lake, a thicket without ground, and ground on a square lattice."""
    rng, (x, y) = np.random.default_rng(5), scatter(14_000, 260, 40)
    is_ground = (rng.random(len(x)) < 0.3) & (np.abs(x - WEST - 150) > 30)
    snapped = is_ground & (x < WEST + 60)
    x, y = (np.where(snapped, np.round(values), values) for values in (x, y))
    z = (plane(x, y) + np.where(is_ground, rng.normal(0, 0.3, len(x)), rng.integers(1, 25, len(x)))).round(3)
    points = np.column_stack([x, y, z, 1 + is_ground, rng.integers(1, 3, len(x))])
    return points[np.hypot(x - WEST - 90, y - SOUTH - 20) > 9]


def write(path, points):
    x, y, z, classes, number = points.T
    return write_las(path, x, y, z, classes.astype(int), return_number=number.astype(int))


@pytest.mark.parametrize(
    ("dtm", "dsm"), [("tin", "max"), ("mean", "p95"), ("mean", "idw"), ("tin", "pitfree")]
)
@settings(max_examples=4)
@given(
    chunk=st.integers(17, 90),
    cut=st.integers(5, 250),
    slab=st.integers(1500, 9000),
    resolution=st.sampled_from([1, 0.7]),
)
def test_chunks_tiles_and_slabs_never_show(awkward, tmp_path_factory, dtm, dsm, chunk, cut, slab, resolution):
    folder = tmp_path_factory.mktemp("tiles")
    options = {"dtm_method": dtm, "dsm_method": dsm, "resolution": resolution}
    whole = cs.open_points(write(folder / "whole.las", awkward), **options).compute()
    shuffled = np.random.default_rng(cut).permutation(awkward)
    is_west = shuffled[:, 0] < WEST + cut
    tiles = [write(folder / "west.las", shuffled[is_west]), write(folder / "east.las", shuffled[~is_west])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(las, "SLAB_SIZE", slab)
        assert cs.open_points(tiles, chunk_size=chunk, **options).compute().equals(whole)


def test_a_crop_is_that_part_of_the_whole(awkward, tmp_path):
    path = write(tmp_path / "a.las", awkward)
    crop = cs.open_points(path, resolution=1, bounds=(WEST + 100.5, SOUTH - 9, WEST + 160, SOUTH + 30))
    assert crop.dtm.shape == (30, 60)
    assert crop.equals(cs.open_points(path, resolution=1).sel(x=crop.x, y=crop.y))


def test_each_tile_is_decoded_once_and_only_when_needed(tmp_path, monkeypatch):
    x, y = scatter(2000, 100, 20)
    for index in range(4):
        write_las(tmp_path / f"{index}.laz", x + 120 * index, y, plane(x, y))
    survey = cs.open_points(tmp_path, resolution=1, chunk_size=30)
    decoded = Counter()
    original = las.Slab.returns
    monkeypatch.setattr(
        las.Slab, "returns", lambda slab: decoded.update([slab.file.path[-5]]) or original(slab)
    )
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    survey.compute()
    assert decoded == dict.fromkeys("0123", 1)
    assert not list(tmp_path.glob("canopyslope-*"))
    decoded.clear()
    survey.dtm[:, :30].compute()
    assert decoded == {"0": 1}


@given(st.integers(-50, 1100), st.integers(-50, 300), st.integers(1, 600))
def test_a_spool_gives_the_points_of_any_box_also_in_another_process(west, north, size):
    ground, surface = np.random.default_rng(6).integers(0, [1000, 250, 99], (2, 500, 3), np.int32)
    spool = pickle.loads(pickle.dumps(TemporarySpool(pack({GROUND: ground, SURFACE: surface}))))
    for layer, points in (GROUND, ground), (SURFACE, surface):
        expected = [p for p in points.tolist() if west <= p[0] < west + size and north <= p[1] < north + size]
        assert sorted(gather([spool], layer, Box(north, north + size, west, west + size)).tolist()) == sorted(
            expected
        )
