"""Runs of formats 2 and 3, with a calibration and stands, which later releases must open whole. Never make them anew.

Each is sixteen cones in squares of 12 m, 11 to 26 m tall with a radius of 4 m and sides of 30°, on a plane that falls
to the east at 45°. Each square was a plot, with 10 Mg/ha for each metre of its tree.
"""

import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import canopyslope as cs

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=[2, 3])
def run(request, tmp_path):
    run = cs.open_run(shutil.copytree(FIXTURES / f"format{request.param}", tmp_path / "run"))
    assert run.summary["format_version"] == request.param
    return run


def test_format_3_has_its_uncertainty():
    run = cs.open_run(FIXTURES / "format3")
    low, high = run.summary["biomass"]["plain_bias_interval"]
    assert low < run.summary["biomass"]["plain_bias_percent"] < high
    assert (run.trees.height_uncertainty > 0).all()
    np.testing.assert_array_equal(run.maps.chm_uncertainty > 0, run.maps.chm > 0)


def test_maps_trees_and_biomass(run):
    assert (run.crs.to_epsg(), float(run.maps.chm_corrected.max())) == (32632, 26)
    assert run.trees.height.tolist() == list(range(11, 27))
    np.testing.assert_allclose(run.trees.dv, 4 * (1 - np.tan(np.radians(30))), atol=1e-4)
    plain = float((run.biomass.agb_plain * run.biomass.valid_fraction).sum())
    assert plain == pytest.approx(run.summary["biomass"]["agb_plain_mg"])


def test_later_commands(run, cli, tmp_path):
    Path(run.path, "report.html").unlink(missing_ok=True)
    assert cli("report", run.path)[0] == cli("export", run.path, "-o", tmp_path / "all.gpkg")[0] == 0
    assert "95 % interval" in Path(run.path, "report.html").read_text("utf-8")
    stored = pd.read_csv(f"{run.path}/stands.csv")
    again = cs.stands(run, gpd.read_file(tmp_path / "all.gpkg", layer="stands").geometry)
    for column in "agb_mg", "agb_plain_mg", "estimate", "standard_error":
        np.testing.assert_allclose(again[column], stored[column], rtol=1e-5)
    assert again.estimate[0] == pytest.approx(185, rel=0.01)


def test_its_stands_know_when_the_calibration_is_another(run, cli, tmp_path):
    plots = gpd.GeoDataFrame({"agb": 20.0 * run.trees.height}, geometry=run.trees.buffer(5))
    cs.calibrate(run, plots, target="agb")
    status, _, errors = cli("export", run.path, "-o", tmp_path / "all.gpkg")
    assert (status, "earlier calibration" in errors) == (2, True)
