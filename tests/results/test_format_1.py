"""A run of format 1, which every later release must open whole. Never make it anew.

It is one cone, 18 m tall with a radius of 4 m and sides of 30°, on a plane that falls to the east at 45°, in 1 m
cells. So its top slides to the crown's edge, and is 4·(tan 45° − tan 30°) m too tall.
"""

import shutil
from pathlib import Path

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import rioxarray
from clouds import write_las

import canopyslope as cs

DV = 4 * (1 - np.tan(np.radians(30)))
LAYERS = {
    "chm",
    "slope",
    "mean_slope",
    "dh_sphere",
    "dv_sphere",
    "dv_cone",
    "crown_id",
    "dv_expected",
    "chm_corrected",
}


@pytest.fixture
def run(tmp_path):
    return cs.open_run(shutil.copytree(Path(__file__).parents[1] / "fixtures/format1", tmp_path / "run"))


def test_maps(run):
    assert (set(run.maps), run.maps.rio.crs.to_epsg(), run.crs.to_epsg()) == (LAYERS, 32632, 32632)
    assert float(run.maps.chm.max()) == pytest.approx(18 + DV, abs=1e-4)
    assert float(run.maps.chm_corrected.max()) == 18
    np.testing.assert_allclose(run.maps.mean_slope, 45, atol=1e-4)
    for name in LAYERS:
        np.testing.assert_array_equal(
            rioxarray.open_rasterio(f"{run.path}/cog/{name}.tif")[0], run.maps[name]
        )


def test_trees_biomass_and_summary(run):
    (tree,) = run.trees.itertuples()
    assert (tree.status, tree.height, tree.dh, tree.dv) == ("paired", 18, 4, pytest.approx(DV, abs=1e-4))
    assert list(run.read_trees((tree.x - 1, tree.y - 1, tree.x + 1, tree.y + 1)).tree_id) == [tree.tree_id]
    assert float((run.biomass.agb * run.biomass.valid_fraction).sum()) == pytest.approx(tree.agb / 1000)
    assert run.summary["statistics"]["measured"]["dv"]["mean"] == pytest.approx(DV, abs=1e-4)


def test_later_commands(run, cli, tmp_path):
    Path(run.path, "report.html").unlink()
    assert cli("report", run.path)[0] == 0
    assert f"{DV:.2f}" in Path(run.path, "report.html").read_text("utf-8")
    run.export_crowns(tmp_path / "crowns.gpkg")
    assert list(gpd.read_file(tmp_path / "crowns.gpkg").area) == [49]
    field = pd.DataFrame(run.trees[["x", "y", "height"]])
    assert cs.validate(run, field).summary["rules"]["height"]["overall"]["apex"]["correct"] == 1


def test_its_points_are_measured_from_the_stem(run, tmp_path):
    (tree,), (x, y) = run.trees.itertuples(), (axis.ravel() for axis in np.meshgrid(run.maps.x, run.maps.y))
    ground, apex = tree.stem_elevation - (x - tree.x), tree.stem_elevation + 18
    points = np.r_[x, tree.x + 2], np.r_[y, tree.y], np.r_[ground, apex - 1]
    (copy,) = cs.normalize(write_las(tmp_path / "a.las", *points, [2] * len(x) + [5]), run, tmp_path / "out")
    cloud = laspy.read(copy)
    assert (cloud.z[-1], cloud.tree_id[-1], np.abs(cloud.z[:-1]).max()) == (17, tree.tree_id, 0)


def test_its_stands_have_tonnes_and_no_plain_bias(run):
    (stand,) = cs.stands(run, run.trees.buffer(5)).itertuples()
    assert (stand.agb_mg, np.isnan(stand.plain_bias_percent)) == (
        pytest.approx(run.trees.agb[0] / 1000),
        True,
    )
