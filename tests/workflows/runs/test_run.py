import json
import subprocess
import sys
from collections import Counter

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr
from scenes import raster, same_bits, survey

import canopyslope as cs
from canopyslope.engine.patches.columns import TREE_COLUMNS
from canopyslope.engine.patches.layers import LAYERS, Needs
from canopyslope.results import export


@pytest.fixture(scope="module")
def forest():
    return cs.synthetic.forest(256, 1.0, roughness=0.3, glades=0.1)


@pytest.fixture(scope="module")
def run(forest, tmp_path_factory):
    opened = cs.open_survey(forest.dtm, forest.dsm, chunk_size=128)
    return cs.run(opened, tmp_path_factory.mktemp("run"), format=["zarr", "cog"], quiet=True)


@pytest.fixture
def counted(forest, request):
    """The forest in 16 lazy chunks, and how often each was read."""
    reads = Counter()

    def lazy(name):
        def read(cells, block_id=None):
            reads[name, block_id] += 1
            return cells

        array = getattr(forest, name)
        return array.copy(
            data=da.from_array(array.values, getattr(request, "param", 64)).map_blocks(
                read, meta=array.values[:0, :0], name=name
            )
        )

    return cs.open_survey(lazy("dtm"), lazy("dsm")), reads


@pytest.mark.parametrize("counted", [80], indirect=True)  # chunks that hold the halo of the crowns
def test_maps_read_nothing_until_asked_and_then_only_what_they_need(counted):
    opened, reads = counted
    maps = cs.error_maps(opened)
    assert not reads
    maps.dv_sphere[:10, :10].compute()
    assert reads == {("dtm", (row, col)): 1 for row in (0, 1) for col in (0, 1)}


def test_all_layers_together_read_each_chunk_once(counted, tmp_path):
    opened, reads = counted
    cs.to_zarr(cs.error_maps(opened), tmp_path / "maps.zarr")
    assert list(reads.values()) == [1] * 32


def test_a_run_reads_each_chunk_once_after_its_sample(counted, tmp_path):
    opened, reads = counted
    cs.run(opened, tmp_path, layers="all", format=["zarr", "cog"], quiet=True)
    assert len(reads) == 32
    assert reads.total() <= 1.25 * 32


def test_maps_come_in_the_chunks_that_the_user_chose(forest):
    opened = cs.open_survey(forest.dtm, forest.dsm)
    assert cs.error_maps(opened.chunk(100)).chm.chunks == ((100, 100, 56),) * 2
    assert cs.error_maps(opened, chunk_size=128).chm.chunks == ((128, 128),) * 2
    assert cs.error_maps(opened.chunk(y=1)).chm.chunks == ((256,),) * 2


def test_a_run_holds_what_the_lazy_functions_give(forest, run):
    opened = cs.open_survey(forest.dtm, forest.dsm)
    maps = cs.error_maps(opened, layers="default").compute()
    stored = xr.open_zarr(f"{run.path}/maps.zarr")
    assert set(stored) == set(maps)
    assert stored.rio.crs == maps.rio.crs == forest.dtm.rio.crs
    assert stored.rio.transform() == maps.rio.transform() == forest.dtm.rio.transform()
    for name, layer in maps.items():
        assert same_bits(stored[name], layer)
        assert stored[name].attrs["units"] == LAYERS[name].units
    assert run.summary["layers"]["chm"]["mean"] == pytest.approx(float(maps.chm.mean()), abs=1e-4)
    pd.testing.assert_frame_equal(gpd.read_parquet(f"{run.path}/trees.parquet"), cs.find_trees(opened))


def test_a_run_of_cogs_alone_opens_like_any_other(forest, run, tmp_path):
    cogs = cs.run(cs.open_survey(forest.dtm, forest.dsm), tmp_path, format="cog", quiet=True)
    assert not (tmp_path / "maps.zarr").exists()
    assert [name for name in run.maps if not same_bits(cogs.maps[name], run.maps[name])] == []
    assert cogs.maps.rio.crs == run.maps.rio.crs


def test_a_dtm_alone_gives_the_layers_of_the_ground(forest, tmp_path):
    opened = cs.open_survey(forest.dtm)
    assert list(cs.error_maps(opened)) == [name for name, layer in LAYERS.items() if layer.needs == Needs.DTM]
    run = cs.run(opened, tmp_path, quiet=True)
    assert set(run.maps) == {"slope", "mean_slope", "dh_sphere", "dv_sphere", "dv_cone"}
    with pytest.raises(cs.InputError, match="has no trees"):
        run.read_trees()


@pytest.mark.parametrize("shape", [(30, 30), (1, 40), (2, 2)])
def test_a_survey_without_trees_gives_a_whole_run(shape, tmp_path):
    dtm = 100 + np.indices(shape)[1] * 0.3
    run = cs.run(survey(dtm, dtm + 0.4), tmp_path, quiet=True)
    assert (len(run.trees), list(run.trees)) == (0, [*TREE_COLUMNS, "geometry"])
    assert run.summary["statistics"]["measured"]["dv"]["mean"] is None
    assert run.biomass.agb.max() == 0
    run.export_trees(tmp_path / "none.csv")
    run.export_crowns(tmp_path / "none.gpkg")
    assert list(pd.read_csv(tmp_path / "none.csv")) == list(TREE_COLUMNS)
    assert pyogrio.read_info(tmp_path / "none.gpkg", "crowns")["features"] == 0


def test_crown_radius_and_angle_may_be_rasters():
    dtm = np.tile(-np.arange(30.0), (30, 1))
    radius = np.where(np.arange(30) < 15, 2.0, 6.0) * np.ones((30, 1))
    radius[5, 5] = -1
    maps = cs.error_maps(
        survey(dtm), crown_radius=raster(radius), crown_angle=raster(np.full((30, 30), 30.0))
    )
    expected = np.where(radius > 0, radius, np.nan)
    np.testing.assert_allclose(maps.dv_sphere, expected * (np.sqrt(2) - 1), rtol=1e-5)
    np.testing.assert_allclose(maps.dv_cone, expected * (1 - 1 / np.sqrt(3)), rtol=1e-5)


def test_exported_crowns_are_whole_across_tiles(run, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_TILE", 100)
    run.export_crowns(tmp_path / "crowns.gpkg")
    crowns = gpd.read_file(tmp_path / "crowns.gpkg").sort_values("tree_id")
    trees = run.trees[run.trees.status != "unresolved"]
    assert list(crowns.tree_id) == list(trees.tree_id)
    assert list(crowns.area) == list(trees.crown_area)
    assert crowns.is_valid.all()
    assert crowns.contains(trees.geometry, align=False).all()


@pytest.mark.parametrize(("name", "read"), [("trees.gpkg", gpd.read_file), ("trees.csv", pd.read_csv)])
def test_exported_trees_read_back(run, cli, tmp_path, name, read):
    assert cli("export", run.path, "--trees", tmp_path / name)[0] == 0
    columns = list(TREE_COLUMNS)
    pd.testing.assert_frame_equal(
        read(tmp_path / name)[columns], run.trees[columns], check_dtype=False, rtol=1e-6
    )
    code, _, error = cli("export", run.path, "--trees", tmp_path / name)
    assert (code, "--overwrite" in error) == (2, True)


def test_a_run_of_a_newer_format_is_not_misread(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(cs.InputError, match="Upgrade"):
        cs.open_run(tmp_path)


def test_help_imports_no_heavy_library():
    script = "import sys; from canopyslope.cli.app import main; main(['run', '--help']); print(*sys.modules)"
    words = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "--window-radius" in words
    assert not {"dask", "xarray", "numba", "pandas", "rasterio", "scipy", "matplotlib"} & set(words)
