import ast
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio

import canopyslope as cs

RECIPES = Path(__file__).parents[1] / "recipes"
NAMES = sorted(path.stem for path in RECIPES.glob("*.py"))


@pytest.fixture
def recipe(tmp_path, monkeypatch, capsys):
    """Runs one in this process and in an empty folder, and gives its variables and what it printed."""

    def call(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        plt.switch_backend("agg")
        variables = runpy.run_path(str(RECIPES / f"{name}.py"), run_name="__main__")
        return variables, capsys.readouterr().out

    yield call
    plt.close("all")


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A user's files: spheres of 3 m radius on a slope of 30°, where DV is 3·(sec 30° − 1) = 0.46 m."""
    folder = tmp_path_factory.mktemp("own")
    forest = cs.synthetic.forest(90, slope=30, shapes=["sphere"], crown_radius=(3, 3))
    for name in "dtm", "dsm":
        cs.to_cog(getattr(forest, name), folder / f"{name}.tif")
    forest.trees[["x", "y", "height"]].assign(dbh=30).to_csv(folder / "trees.csv", index=False)
    forest.trees[["x", "y"]].iloc[80:83].to_csv(folder / "plots.csv", index=False)
    cs.to_cog(forest.dtm[::20, ::20].copy(data=np.full((9, 9), 100, "f4")).rename("agb"), folder / "agb.tif")
    return folder


def rasters(own):
    return "--dtm", own / "dtm.tif", "--dsm", own / "dsm.tif", "-o", "mine"


@pytest.mark.parametrize("name", NAMES)
def test_recipes_use_only_public_names(name):
    for node in ast.walk(ast.parse((RECIPES / f"{name}.py").read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom) and "canopyslope" in ast.unparse(node):
            assert ast.unparse(node) == "import canopyslope as cs"
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            if (owner := ast.unparse(node.value)) in ("cs", "cs.models", "cs.figures", "cs.synthetic"):
                assert node.attr in (cs if owner == "cs" else getattr(cs, owner[3:])).__all__


@pytest.mark.parametrize("name", [name for name in NAMES if name != "khosravipour2015"])
def test_half_a_survey_is_not_replaced_by_a_synthetic_one(recipe, name, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        recipe(name, "--dsm", "dsm.tif")
    assert not list(tmp_path.iterdir())


def test_alexander_gives_the_published_model_values(recipe, tmp_path):
    variables, printed = recipe("alexander2018")
    for line in "6.93   almost 7", "41.57   over 40", "36.66   over 35":
        assert line in printed
    assert variables["paired"]["correlation"]["dv_slope"] > 0.3
    assert {path.name for path in tmp_path.glob("alexander2018/*.png")} == {"models.png", "displacements.png"}


def test_alexander_on_a_users_files(recipe, own, tmp_path):
    recipe("alexander2018", *rasters(own))
    run = cs.open_run(tmp_path / "mine" / "run")
    assert run.summary["settings"]["window_radius"] == 15
    assert run.summary["statistics"]["measured"]["dv"]["mean"] == pytest.approx(0.46, abs=0.05)


def test_khosravipour_moves_round_crowns_as_the_sphere_says_and_not_pointed_ones(recipe, tmp_path):
    recipe("khosravipour2015")
    table = pd.read_csv(tmp_path / "khosravipour2015" / "displacement.csv").set_index(["crown", "slope"])
    steep = table.loc["round", "30-45"]
    assert steep["moved_%"] > 60
    assert table.loc["pointed", "30-45"]["moved_%"] < 10
    assert steep["dh"] == pytest.approx(steep["sphere_dh"], abs=0.2)
    assert steep["dv"] == pytest.approx(steep["sphere_dv"], abs=0.15)


def test_khosravipour_on_a_users_files(recipe, tmp_path):
    forest = cs.synthetic.forest(18, 0.15, slope=35, shapes=["sphere"], crown_radius=(2, 2))
    forest.write_cloud(tmp_path / "scan.las", density=40)
    forest.trees[["x", "y"]].assign(crown_width=4).to_csv(tmp_path / "trees.csv", index=False)
    variables, _ = recipe("khosravipour2015", "--points", "scan.las", "--field", "trees.csv", "-o", "mine")
    assert variables["rules"]["crown"]["overall"]["apex"]["recall"] > 0.7
    assert (tmp_path / "mine" / "surfaces.png").exists()


def test_duan_reproduces_table_2_and_regresses_loreys_height(recipe, tmp_path):
    variables, printed = recipe("duan2015")
    assert "Largest difference from the published table: 0.009 m" in printed
    assert variables["changes"]["p_k"].is_monotonic_decreasing
    assert variables["regression"]["after"]["cv_r2"] > 0.8
    assert len(list(tmp_path.glob("duan2015/*.png"))) == 3


def test_duan_on_a_users_files(recipe, own):
    tables = "--plots", own / "plots.csv", "--field", own / "trees.csv", "--side", 20
    variables, printed = recipe("duan2015", *rasters(own), *tables)
    assert "needs at least 10 plots" in printed
    # No cell of a crown changes by more than R·tan θ = 1.7 m.
    assert 1.2 < variables["changes"].set_index("k")["mean_k"][1.2] < 1.8


def test_the_cluster_recipe_writes_both_formats_from_worker_processes(tmp_path):
    command = [sys.executable, RECIPES / "cluster_survey.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert "4 tiles" in done.stdout
    run = cs.open_run(tmp_path / "cluster_survey" / "run")
    import rioxarray

    with rioxarray.open_rasterio(Path(run.path, "cog", "dv_expected.tif")) as cog:
        np.testing.assert_array_equal(cog[0], run.maps["dv_expected"])


def test_the_cluster_recipe_on_a_users_files_and_cluster(recipe, own):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        variables, _ = recipe("cluster_survey", *rasters(own), "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 0
    assert variables["run"].summary["statistics"]["measured"]["dv"]["mean"] == pytest.approx(0.46, abs=0.05)


def test_the_correction_takes_most_of_the_bias_out_of_another_forest(recipe):
    variables, _ = recipe("biomass_correction")
    before, after, true = (
        float(band.mean())
        for band in (variables["biomass"], variables["corrected"]["agb"], variables["truth"])
    )
    assert abs(after - true) < 0.2 * (before - true)


def test_the_correction_on_a_users_files(recipe, own, tmp_path):
    variables, _ = recipe("biomass_correction", *rasters(own), "--cell", 15, "--biomass", own / "agb.tif")
    # Trees of about 24 m are 0.46 m too tall, and biomass grows with the square of height.
    assert float(variables["corrected"]["agb"].mean()) == pytest.approx(100 / (1 + 0.46 / 24) ** 2, abs=0.7)
    assert (tmp_path / "mine" / "corrected.tif").exists()


def test_raw_points_give_the_terrain_and_a_report(recipe, tmp_path):
    assert recipe("raw_points")[0]["ground_error"] < 0.2
    assert (tmp_path / "raw_points/run/report.html").exists()


def test_the_tonnes_of_the_stands_hold_the_truth(recipe):
    variables, _ = recipe("tonnes")
    table, squares = variables["table"], variables["squares"]
    truths = squares.groupby(squares.x > 450_140).agb.sum().to_numpy() * 0.04
    assert (abs(table.total - truths) < table.total_ci_high - table.total_ci_low).all()


def test_boxes_in_pixels_become_the_trees_under_them(recipe, own, tmp_path):
    forest = cs.synthetic.forest(90, slope=30, shapes=["sphere"], crown_radius=(3, 3))
    forest.orthophoto().rio.to_raster(tmp_path / "rgb.tif")
    trees = forest.trees[forest.trees.visible][:20]
    col, row = 2 * (trees.x - 450_000), 2 * (5_150_000 - trees.y)
    pd.DataFrame({"xmin": col - 6, "ymin": row - 6, "xmax": col + 6, "ymax": row + 6}).to_csv(
        tmp_path / "px.csv"
    )
    variables, _ = recipe(
        "boxes_from_deepforest", *rasters(own), "--ortho", "rgb.tif", "--predictions", "px.csv"
    )
    found = variables["run"].trees
    assert (len(found), len(found.merge(trees, on=["x", "y"])) > 16) == (20, True)


@pytest.mark.parametrize("table", ["\n", "xmin,ymin,xmax,ymax,label\n"])
def test_no_detections_are_no_trees(recipe, own, tmp_path, table):
    cs.synthetic.forest(20).orthophoto().rio.to_raster(tmp_path / "rgb.tif")
    (tmp_path / "px.csv").write_text(table)
    _, out = recipe("boxes_from_deepforest", *rasters(own), "--ortho", "rgb.tif", "--predictions", "px.csv")
    assert "0 boxes gave 0 trees" in out


def test_a_model_from_the_predictors_maps_the_true_biomass(recipe, tmp_path):
    variables, _ = recipe("biomass_model")
    rmse, truth = variables["scores"].RMSE, variables["at"].agb
    assert rmse["corrected heights and trees"] < 0.8 * rmse["plain heights"]
    with rasterio.open(tmp_path / "biomass_model/biomass.tif") as file:
        assert file.read(1).mean() == pytest.approx(truth.mean(), rel=0.05)
        assert np.corrcoef(file.read(1).ravel(), truth)[0, 1] > 0.7
