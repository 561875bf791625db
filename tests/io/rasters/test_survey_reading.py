"""What is read, how often, and by whom."""

import json
import os
import pickle
import subprocess
import sys

import dask
import numpy as np
import psutil
import pytest
from affine import Affine
from deliveries import NORTH, TRANSFORM, WEST, as_array, forest, write, write_tiles, write_vrt
from hypothesis import given, settings
from hypothesis import strategies as st

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.rasters.checks.plausibility import check_survey
from canopyslope.io.rasters.files import tile
from canopyslope.io.rasters.survey import coverage_of, open_survey

DTM, DSM = forest((400, 600))
BLOCKS = {"tiled": True, "blockxsize": 64, "blockysize": 64}


@pytest.fixture
def reads(monkeypatch):
    """The file and the window of each read of cells."""
    found, read = [], tile.RasterFile.read

    def counting(file, window):
        found.append((os.path.basename(file.path), window))
        return read(file, window)

    monkeypatch.setattr(tile.RasterFile, "read", counting)
    return found


def test_opening_reads_no_cells(tmp_path, reads):
    def untouchable(block):
        raise AssertionError("cells were computed")

    dsm = as_array(DSM).chunk(100)
    dsm.data = dsm.data.map_blocks(untouchable, meta=DSM)
    survey = open_survey(write_tiles(tmp_path, DTM, (200, 200)), dsm, resolution=2)
    coverage_of(survey.isel(x=slice(10)))
    assert reads == []


LAYOUTS = {
    "blocks": (BLOCKS, (64, 64)),
    "strips": ({"blockysize": 1}, (1, 600)),
    "one strip": ({"blockysize": 400, "compress": "deflate"}, (400, 600)),
    "ascii": ({"driver": "AAIGrid"}, (400, 600)),
    "south up": ({**BLOCKS, "transform": Affine(1, 0, WEST, 0, 1, NORTH - 400)}, (64, 64)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "options",
    [{"chunk_size": 128}, {"chunk_size": 50, "bounds": (WEST + 9, 0, 1e9, NORTH - 7)}, {"resolution": 2}],
)
def test_each_block_is_decoded_once(layout, options, tmp_path, reads):
    profile, (height, width) = LAYOUTS[layout]
    open_survey(write(tmp_path / "a", DTM, **profile), **{"chunk_size": 70} | options).compute()
    blocks = [
        (row, col)
        for _, window in reads
        for row in range(window.top // height, (window.bottom - 1) // height + 1)
        for col in range(window.left // width, (window.right - 1) // width + 1)
    ]
    assert len(blocks) == len(set(blocks)) > 0


@pytest.mark.parametrize("vrt", [False, True])
def test_chunk_touches_only_its_own_tiles_and_gaps_touch_none(vrt, tmp_path, reads):
    folder = write_tiles(tmp_path / "tiles", DTM, (100, 100))
    (folder / "100_100.tif").unlink()
    source = write_vrt(tmp_path / "all.vrt", sorted(folder.iterdir()), DTM.shape) if vrt else folder
    raster = coverage_of(open_survey(source)).rasters["dtm"]
    assert not raster.has_data(Window(100, 200, 100, 200))
    assert raster.has_data(Window(100, 200, 100, 201))
    assert np.isnan(raster.read([100, 150, 200], [100, 200])).all().compute()
    assert reads == []

    cells = raster.read([0, 100, 400], [0, 200, 400, 600])
    task = pickle.dumps(cells.dask[cells.name, 0, 1])
    assert task.count(b".tif") == 2
    np.testing.assert_array_equal(pickle.loads(task)[0](), DTM[:100, 200:400])
    assert sorted(name for name, _ in reads) == ["0_200.tif", "0_300.tif"]


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    folder = write_tiles(tmp_path_factory.mktemp("tiles"), DTM, (230, 170), overlap=9, **BLOCKS)
    return coverage_of(open_survey(folder)).rasters["dtm"]


def edges(length):
    return st.sets(st.integers(0, length), min_size=2, max_size=5).map(sorted)


@settings(max_examples=25)
@given(edges(400), edges(600))
def test_any_window_comes_in_any_chunks(mosaic, rows, cols):
    cells = mosaic.read(rows, cols)
    assert cells.chunks == (tuple(np.diff(rows)), tuple(np.diff(cols)))
    np.testing.assert_array_equal(cells, DTM[rows[0] : rows[-1], cols[0] : cols[-1]])
    assert cells.name == mosaic.read(rows, cols).name != mosaic.read(rows, [0, 1, 2, 3, 4, 5]).name


def test_wide_strips_are_read_in_slabs_and_no_file_stays_open(tmp_path, reads, monkeypatch):
    monkeypatch.setattr(tile, "_CELLS_PER_OPENING", 600 * 50)
    survey = open_survey(write(tmp_path / "a.tif", DTM, blockysize=8), bounds=(WEST, 0, WEST + 9, NORTH - 5))
    np.testing.assert_array_equal(survey.dtm, DTM[5:, :9])
    assert max(window.shape[0] for _, window in reads) == 48
    assert str(tmp_path / "a.tif") not in [file.path for file in psutil.Process().open_files()]


def test_check_samples_little_of_a_large_survey(tmp_path, reads):
    tiles = write_tiles(tmp_path, DTM, (400, 600))
    for name, cells in {"dtm": DTM, "dsm": DSM}.items():
        for step in range(6):
            write(
                tiles / name / f"{step}.tif", cells, TRANSFORM @ Affine.translation(3000 * step, 2000 * step)
            )
    with pytest.raises(InputError, match="swapped"):
        check_survey(coverage_of(open_survey(tiles / "dsm", tiles / "dtm")))
    assert sum(np.prod(window.shape) for _, window in reads) < 12 * DTM.size / 8


def test_tile_damaged_after_opening_is_named_by_the_task(tmp_path):
    survey = open_survey(write_tiles(tmp_path, DTM, (200, 300)))
    os.truncate(tmp_path / "200_300.tif", 9000)
    with pytest.raises(InputError, match=r"200_300\.tif is truncated"):
        dask.compute(survey)


def fingerprint(source):
    return open_survey(source).attrs["inputs"]["dtm"]["fingerprint"]


@pytest.mark.parametrize("kind", ["folder", "vrt", "vrt that computes"])
def test_fingerprint_changes_with_any_tile(kind, tmp_path):
    source = write_tiles(tmp_path / "tiles", DTM, (200, 300))
    if kind != "folder":
        extra = "" if kind == "vrt" else "<ScaleOffset>1</ScaleOffset>"
        source = write_vrt(tmp_path / "all.vrt", sorted(source.iterdir()), DTM.shape, extra)
    before = fingerprint(source)
    assert fingerprint(source) == before
    os.utime(tmp_path / "tiles" / "200_0.tif", (1, 1))
    assert fingerprint(source) != before


def test_fingerprint_changes_with_any_cell_of_an_array_or_store(tmp_path):
    changed, prints = DTM.copy(), set()
    changed[300, 300] += 1
    for cells in DTM, changed:
        as_array(cells).to_dataset(name="dtm").to_zarr(tmp_path / "a.zarr", mode="w", zarr_format=2)
        prints |= {
            fingerprint(form) for form in (as_array(cells), as_array(cells).chunk(99), tmp_path / "a.zarr")
        }
    assert len(prints) == 6


def test_fingerprint_is_the_same_in_another_process_and_folder(tmp_path):
    tiles = sorted(write_tiles(tmp_path, DTM, (100, 100)).iterdir())
    script = (
        "import rioxarray; from canopyslope.io.rasters.survey import open_survey;"
        "a, b = map(rioxarray.open_rasterio, ['0_0.tif'] * 2);"
        "print(*(open_survey(s).attrs['inputs']['dtm']['fingerprint'] for s in ('*.tif', a, b + 0)))"
    )
    there = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    import rioxarray

    array = rioxarray.open_rasterio(tiles[0])
    assert there.stdout.split() == [fingerprint(source) for source in (tiles[::-1], array)] + [
        fingerprint(array + 0)
    ]
    inputs = open_survey(tiles).attrs["inputs"]["dtm"]
    assert (inputs["files"], len(json.loads(json.dumps(inputs))["sources"])) == (24, 10)
