import hashlib
import json
import math
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely

import canopyslope as cs

WEST, SOUTH = 450_000, 5_149_700


@pytest.mark.parametrize("estimator", ["model", "assisted"])
def test_plots_give_the_survey_and_its_stands_their_tonnes(cli, known, tmp_path, estimator):
    run, squares = known
    squares.sample(60, random_state=1).to_csv(tmp_path / "plots.csv", index=False)
    options = "--plots", tmp_path / "plots.csv", "--side", 20, "--target", "agb", "--estimator", estimator
    assert cli("calibrate", run.path, *options)[0] == 0
    summary = pd.read_json(f"{run.path}/calibration.json", typ="series")
    assert summary["nested_rmse"] < 0.15 * squares.agb.mean()
    assert summary["survey"]["total_ci_low"] < squares.agb.mean() * 9 < summary["survey"]["total_ci_high"]
    with rioxarray.open_rasterio(f"{run.path}/calibrated.tif") as bands:
        assert bands.long_name == ("estimate", "standard_error", "extrapolated")
        assert float(bands[0].mean()) == pytest.approx(summary["survey"]["estimate"])

    halves = [
        shapely.box(WEST + left, SOUTH, WEST + right, SOUTH + 300) for left, right in ((0, 140), (140, 300))
    ]
    table = cs.stands(run, gpd.GeoSeries(halves, crs=32632))
    truths = squares.groupby(squares.x > WEST + 140).agb.mean().to_numpy()
    assert (abs(table.estimate - truths) < 3 * table.standard_error).all()
    assert (table.standard_error < 0.07 * truths).all()
    assert set(table.estimator) == {estimator}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda plots: plots[:5], "has 5 usable plots"),
        (lambda plots: plots.assign(x=plots.x + 5000), "survey"),
        (lambda plots: plots.assign(agb=np.nan), "have no agb"),
        (lambda plots: plots.rename(columns={"agb": "tonnes"}), "agb"),
        (lambda plots: plots.assign(cluster=plots.index % 2), "2 clusters"),
    ],
)
def test_plots_that_will_not_do_are_summary_why(known, change, words):
    with pytest.raises(cs.InputError, match=words):
        cs.calibrate(known[0], change(known[1][:30]), target="agb", side=20)


def test_nouragues(data, tmp_path):
    chm = rioxarray.open_rasterio(data / "nouragues/chm.tif", masked=True)[0].load()
    run = cs.run(cs.open_survey(chm * 0 + 100, chm=chm), tmp_path, quiet=True)
    by_column = cs.calibrate(run, data / "nouragues/plots.gpkg", target="agb").summary
    by_trees = cs.calibrate(
        run, data / "nouragues/plots.gpkg", data / "nouragues/field_trees.csv", wood_density=0.65
    ).summary
    assert by_column["nested_rmse"] < 60
    assert by_trees["survey"]["total"] == pytest.approx(by_column["survey"]["total"], rel=0.01)
    assert by_column["warnings"] == by_trees["warnings"] == []


@pytest.fixture(scope="module")
def fitted(known, tmp_path_factory):
    """A copy of the run, calibrated to carbon in kg/ha; and its plots' file."""
    folder = tmp_path_factory.mktemp("fitted")
    plots = known[1].sample(40, random_state=2)
    plots.assign(carbon_kg_ha=plots.pop("agb") * 500).to_csv(folder / "plots.csv", index=False)
    run = cs.open_run(shutil.copytree(known[0].path, folder / "run"))
    return run, cs.calibrate(run, folder / "plots.csv", target="carbon_kg_ha", side=20), folder / "plots.csv"


def test_carbon_is_not_halved_again_and_leads_the_stands(known, fitted):
    run, calibration, _ = fitted
    boxes = [
        shapely.box(WEST + left, SOUTH, WEST + right, SOUTH + 300) for left, right in ((0, 90), (90, 300))
    ]
    table, survey = cs.stands(run, gpd.GeoSeries(boxes, crs=32632)), calibration.summary["survey"]
    assert survey["carbon_ci_low"] < 0.5 * 9 * known[1].agb.mean() < survey["carbon_ci_high"]
    assert table[["calibrated_carbon_mg", "calibrated_co2e_mg"]].sum().tolist() == pytest.approx(
        [survey["total"], survey["total"] * 44 / 12]
    )
    assert list(table).index("calibrated_co2e_mg") < list(table).index("agb_mg")
    assert "Mg C/ha" in calibration._repr_html_()


def test_the_printed_formula_gives_the_fitted_values(fitted):
    summary = fitted[1].summary
    model, design = summary["model"], summary["plots"]["design"][0]
    inverse = {"ln(1 ": math.expm1, "ln(10": lambda term: math.exp(term) - 10, "tan(m": math.atan}
    values = {
        name: inverse.get(model["terms"][name][:5], float)(term)
        for name, term in zip(model["variables"], design[1:], strict=True)
    }
    text = model["formula"].replace("·", "*").replace("−", "-")
    printed = eval(text, {"exp": math.exp, "ln": math.log, "tan": math.tan}, values)
    assert printed == pytest.approx(np.exp(np.dot(design, list(model["coefficients"].values()))), rel=0.01)


def test_the_record_names_each_input_and_repeats_the_result(cli, fitted, tmp_path):
    run, calibration, plots = fitted
    summary = calibration.summary
    assert summary["inputs"]["plots"]["sha256"] == hashlib.sha256(plots.read_bytes()).hexdigest()
    given = {name: record["source"] for name, record in summary["inputs"].items()} | summary["options"]
    words = [
        word
        for name, value in given.items()
        if value is not None
        for word in (f"--{name.replace('_', '-')}", value)
    ]
    assert cli("calibrate", shutil.copytree(run.path, tmp_path / "again"), *words)[0] == 0
    assert json.loads((tmp_path / "again/calibration.json").read_text("utf-8"))["survey"] == summary["survey"]


def test_a_model_gives_a_second_run_the_same_tonnes(cli, known, fitted):
    code, _, err = cli("calibrate", known[0].path, "--model", fitted[0].path)
    applied = json.loads(Path(known[0].path, "calibration.json").read_text("utf-8"))
    assert (code, "Warning" in err) == (0, False)
    assert applied["survey"] == pytest.approx(fitted[1].summary["survey"])


def test_a_model_on_other_ground_is_less_sure_and_names_what_differs(fitted, tmp_path):
    forest = cs.synthetic.forest(120, 0.5, roughness=0.2, glades=0.3)
    survey = cs.open_survey(*(layer.assign_coords(x=layer.x + 5000) for layer in (forest.dtm, forest.dsm)))
    summary = cs.calibrate(cs.run(survey, tmp_path, stem="centroid", quiet=True), model=fitted[1]).summary
    common = summary["residuals"]["shared"] ** 0.5 * summary["residuals"]["relative_rmse"]
    assert summary["plots"]["in_survey"] == 0
    assert summary["survey"]["standard_error"] > common * summary["survey"]["estimate"]
    assert all(words in " ".join(summary["warnings"]) for words in ("cells of 0.5 m", "stem apex"))


@pytest.mark.parametrize("alone", [False, True])
def test_a_model_of_format_2_gives_its_own_survey_its_tonnes(tmp_path, alone):
    released = Path(__file__).parents[2] / "fixtures/format2"
    model = shutil.copy(released / "calibration.json", tmp_path) if alone else released / "calibration.json"
    summary = cs.calibrate(shutil.copytree(released, tmp_path / "run"), model=model).summary
    assert summary["survey"]["estimate"] == pytest.approx(185)  # the mean of its plots, which tile it
    assert (summary["plots"]["in_survey"], len(summary["warnings"])) == ((0, 1) if alone else (16, 0))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 99}, "newer"),
        ({"model": {}}, "no calibration"),
        ({"format": "canopyslope bias model"}, "correct"),
    ],
)
def test_a_foreign_model_is_refused(known, fitted, change, words):
    with pytest.raises(cs.InputError, match=words):
        cs.calibrate(known[0], model=fitted[1].summary | change)
