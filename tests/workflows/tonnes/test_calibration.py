import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely

import canopyslope as cs
from canopyslope.methods.biomass import estimators
from canopyslope.methods.biomass.calibrated import Calibrated
from canopyslope.methods.biomass.regression import TERMS, AreaModel, nested_predictions

WEST, SOUTH = 450_000, 5_149_700


@pytest.mark.parametrize(
    ("area", "means", "published"),
    [
        (None, [11.39, 8.84, 32.68, 18.03], [376.7426, 202.5602, 187.2787]),
        ("A", [12.85, 9.31, 34.92, 19.77], [372.6930, 744.3658, 696.5739]),
        ("B", [12.21, 9.47, 35.36, 19.16], [387.5116, 693.8576, 708.1105]),
    ],
)
def test_the_estimators_give_the_published_values_of_grisons(data, area, means, published):
    plots = pd.read_csv(data / "inventories/grisons.csv").dropna(subset="tvol")
    inside = (plots.smallarea == area).to_numpy() if area else np.ones(len(plots), bool)
    terms = np.column_stack(
        [np.ones(len(plots)), plots[["mean", "stddev", "max", "q75"]], *[inside] * bool(area)]
    )
    true_means, singly = np.array([1, *means, *[1] * bool(area)]), np.arange(len(plots))
    coefficients = np.linalg.lstsq(terms, plots.tvol)[0]
    residuals = plots.tvol.to_numpy() - terms @ coefficients
    ours = (
        true_means @ coefficients,
        estimators.external_variance(residuals[inside], singly[inside]),
        estimators.g_weight_variance(true_means, estimators.covariance(terms, terms, residuals, singly)),
    )
    assert ours == pytest.approx(published, abs=1e-3)


def test_intervals_hold_the_truth_for_the_survey_and_for_stands():
    rng, count = np.random.default_rng(0), 4000
    stand = np.arange(count) // 1000
    terms = np.log(rng.gamma(9, 1.5 + 0.4 * stand))[:, None] + rng.normal(0, 0.25, (count, len(TERMS)))
    truth = 6 * np.exp(1.3 * terms[:, 0]) * rng.gamma(25, 1 / 25, count)
    wanted, held = np.r_[truth.mean(), np.bincount(stand, truth) / 1000], []
    for _ in range(200):
        plots, singly = rng.choice(count, 50, replace=False), np.arange(50)
        model = AreaModel.select(terms[plots], truth[plots])
        nested = nested_predictions(terms[plots], truth[plots], singly)
        at_plots = model.design(terms[plots]), truth[plots], nested, singly, plots
        fit = Calibrated(*at_plots, np.arange(count), model.design(terms), np.array(1))
        parts = [
            fit.by_model(areas, fit.squares, np.ones(count), areas.max() + 1).interval(fit.freedom)
            for areas in (0 * stand, stand)
        ]
        low, high = (np.concatenate([part[key] for part in parts]) for key in ("ci_low", "ci_high"))
        held.append((low <= wanted) & (wanted <= high))
    shares = np.mean(held, axis=0)
    assert 0.90 <= shares[0] <= 0.98
    assert 0.90 <= shares[1:].mean() <= 0.98


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """A run, and 20 m squares that tile it, whose biomass is a power of their true mean height, give or take."""
    forest = cs.synthetic.forest(300, 1.0, roughness=0.2, glades=0.3)
    run = cs.run(cs.open_survey(forest.dtm, forest.dsm), tmp_path_factory.mktemp("run"), quiet=True)
    height = forest.true_height.fillna(0).coarsen(x=20, y=20).mean().to_dataframe("height").reset_index()
    noise = np.random.default_rng(0).gamma(100, 0.01, len(height))
    return run, height[["x", "y"]].assign(agb=4 * height.height**1.3 * noise)


@pytest.mark.parametrize("estimator", ["model", "assisted"])
def test_plots_give_the_survey_and_its_stands_their_tonnes(cli, known, tmp_path, estimator):
    run, squares = known
    squares.sample(60, random_state=1).to_csv(tmp_path / "plots.csv", index=False)
    options = "--plots", tmp_path / "plots.csv", "--side", 20, "--target", "agb", "--estimator", estimator
    assert cli("calibrate", run.path, *options)[0] == 0
    told = pd.read_json(f"{run.path}/calibration.json", typ="series")
    assert told["nested_rmse"] < 0.15 * squares.agb.mean()
    assert told["survey"]["total_ci_low"] < squares.agb.mean() * 9 < told["survey"]["total_ci_high"]
    with rioxarray.open_rasterio(f"{run.path}/calibrated.tif") as bands:
        assert bands.long_name == ("estimate", "standard_error", "extrapolated")
        assert float(bands[0].mean()) == pytest.approx(told["survey"]["estimate"])

    halves = [
        shapely.box(WEST + left, SOUTH, WEST + right, SOUTH + 300) for left, right in ((0, 140), (140, 300))
    ]
    table = cs.stands(run, gpd.GeoSeries(halves, crs=32632))
    truths = squares.groupby(squares.x > WEST + 140).agb.mean().to_numpy()
    assert (abs(table.estimate - truths) < 3 * table.standard_error).all()
    assert (table.standard_error < 0.05 * truths).all()
    assert set(table.estimator) == {estimator}


def test_field_trees_are_summed_by_chave(known):
    run, squares = known
    plots = squares[:12].assign(plot=range(12)).drop(columns="agb")
    trees = pd.DataFrame({"plot": range(12), "dbh": 30 + np.arange(12), "height": 25})
    observed = cs.calibrate(run, plots, trees, side=20, wood_density=0.5).summary["plots"]["observed"]
    assert observed == pytest.approx(0.0673 * (0.5 * trees.dbh**2 * 25) ** 0.976 / 1000 / 0.04)


def test_twin_plots_flatter_a_model_unless_their_cluster_is_named():
    rng = np.random.default_rng(0)
    terms, y = rng.normal(2, 0.3, (10, len(TERMS))).repeat(4, axis=0), rng.gamma(9, 20, 10).repeat(4)
    apart, together = (nested_predictions(terms, y, np.arange(40) // size) for size in (1, 4))
    assert np.std(together - y) > 1.5 * np.std(apart - y)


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
def test_plots_that_will_not_do_are_told_why(known, change, words):
    with pytest.raises(cs.InputError, match=words):
        cs.calibrate(known[0], change(known[1][:30]), target="agb", side=20)


def test_nouragues(data, tmp_path):
    chm = rioxarray.open_rasterio(data / "nouragues/chm.tif", masked=True)[0].load()
    run = cs.run(cs.open_survey(chm * 0 + 100, chm=chm), tmp_path, quiet=True)
    assert cs.calibrate(run, next(data.glob("nouragues/plots.*")), target="agb").summary["nested_rmse"] <= 65
