"""A run's files, read by the programs that users read them with."""

import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import duckdb
import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr

import canopyslope as cs
from canopyslope.workflows.runs import join

FOREST = cs.synthetic.forest(200, 1.0, roughness=0.5)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    survey, folder = cs.open_survey(FOREST.dtm, FOREST.dsm), tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(join, "ROW_GROUP", 60)
        return cs.run(survey, folder, format="zarr,cog", title="Upper valley", chunk_size=96, quiet=True)


def test_duckdb_sees_missing_values_as_null(run):
    assert run.trees.dv.isna().any()
    counts = duckdb.sql(
        f"select count(dv), count(*) filter (dv > 1) from '{run.path}/trees.parquet'"
    ).fetchall()[0]
    assert counts == (run.trees.dv.count(), (run.trees.dv > 1).sum())


def test_row_groups_from_several_workers_are_one_table_that_a_box_can_skip_through(run):
    path, box = f"{run.path}/trees.parquet", (450_000, 5_149_970, 450_200, 5_150_000)
    assert pq.ParquetFile(path).num_row_groups > 3
    pd.testing.assert_frame_equal(
        gpd.read_parquet(path), cs.find_trees(cs.open_survey(FOREST.dtm, FOREST.dsm))
    )
    assert list(gpd.read_parquet(path, bbox=box).tree_id) == list(run.trees.tree_id[run.trees.y >= box[1]])


def test_netcdf_keeps_the_crs_and_says_what_it_holds(run, tmp_path):
    run.maps.to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc", decode_coords="all") as maps:
        assert (maps.rio.crs.to_epsg(), maps.title, maps.x.units) == (32632, "Upper valley", "m")
        assert (maps.y.standard_name, json.loads(maps.settings)["min_height"]) == (
            "projection_y_coordinate",
            5,
        )
        np.testing.assert_array_equal(maps.crown_id, run.maps.crown_id)


def test_integers_have_a_fill_value_if_any_chunk_is_unwritten(run, tmp_path):
    corners = [slice(0, 30), slice(170, 200)]
    scattered = cs.open_survey(
        *([layer[part, part] for part in corners] for layer in FOREST[:2]), chunk_size=96
    )
    sparse = cs.run(scattered, tmp_path, quiet=True)
    for folder, chunks, fill in (run.path, 9, None), (sparse.path, 5, 0):
        layer = Path(folder, "maps.zarr/crown_id")
        assert json.loads((layer / ".zarray").read_text())["fill_value"] == fill
        assert len(list(layer.glob("[0-9]*"))) == chunks
    assert sparse.maps.crown_id.dtype == "uint32"


def test_each_cog_has_a_style_with_its_units(run):
    labels = {
        path.stem: [item.get("label") for item in ElementTree.parse(path).iter("item")]
        for path in Path(run.path).rglob("*.qml")
    }
    assert set(labels) == {path.stem for path in Path(run.path).rglob("*.tif")}
    assert (labels["slope"][0], labels["chm"][0], labels["biomass"][0]) == (
        "0°",
        "0 m",
        "0 Mg/ha, uncalibrated",
    )


def test_kernels_compile_where_numba_can_keep_no_cache(tmp_path):
    # Even root cannot make a folder inside a file.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "mine.py").write_text(
        "from canopyslope.methods.kernel import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    homeless = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    homeless |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "__pycache__")) | {
        "TMPDIR": str(tmp_path)
    }
    command = [sys.executable, "-c", "import mine; print(mine.twice(21))"]
    assert (
        subprocess.run(command, cwd=tmp_path, env=homeless, capture_output=True, text=True).stdout == "42\n"
    )
