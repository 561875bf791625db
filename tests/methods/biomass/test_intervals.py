import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from canopyslope.methods.biomass import estimators
from canopyslope.methods.biomass.regression import TERMS, AreaModel, held_out
from canopyslope.methods.biomass.residuals import PRIOR_SHARE, Residuals, shared_share

SIMULATION = runpy.run_path(Path(__file__).parents[3] / "ci/benchmarks/intervals.py")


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


@pytest.mark.parametrize(("kind", "surveys"), [("by stand", 12), ("patches of 500 m", 30)])
def test_intervals_hold_where_residuals_are_not_independent(kind, surveys):
    table = SIMULATION["scores"](np.random.default_rng(0), kind, 40, surveys)
    assert (table.held.iloc[:3] >= 90).all()
    assert table.held.iloc[3] >= 85  # of so few surveys
    assert table.width.iloc[1] <= 28


@pytest.mark.parametrize("share", [0.05, 0.7])
def test_near_plots_tell_the_shared_residual_and_far_ones_leave_the_prior(share):
    rng, predicted = np.random.default_rng(0), np.full(400, 200.0)
    observed = predicted + 30 * (
        share**0.5 * rng.normal(size=100).repeat(4) + (1 - share) ** 0.5 * rng.normal(size=400)
    )
    far = np.column_stack([np.arange(400) * 1000.0, np.zeros(400)])
    near = far[::4].repeat(4, axis=0) + rng.uniform(0, 30, (400, 2))
    assert shared_share(observed, predicted, near) == pytest.approx(share, abs=0.12)
    assert shared_share(observed[:40], predicted[:40], far[:40]) == pytest.approx(PRIOR_SHARE, abs=0.01)


def test_the_shared_error_fades_with_the_area_and_with_its_share_of_the_plots():
    variance = Residuals(0, 0.2, 0.25).variance(100, np.array([5, 5, 5000]), 0.0001, np.array([0, 1, 0]))
    assert np.sqrt(variance) == pytest.approx([10, 0, 1], rel=1e-3)


def test_two_rmses_differ_as_a_paired_t_test_of_their_squares_says():
    first, second = np.random.default_rng(0).normal(0, [[3], [2]], (2, 40))
    difference, *interval = estimators.rmse_difference(first, second, np.arange(40))
    squares = stats.ttest_rel(first**2, second**2).confidence_interval()
    assert np.divide(interval, difference) == pytest.approx(np.divide(squares, np.mean(first**2 - second**2)))


def test_slope_is_chosen_where_it_matters():
    terms = np.random.default_rng(0).uniform(0.1, 1, (40, len(TERMS)))
    y = np.exp(3 + 2 * terms[:, 0] - 0.5 * terms[:, list(TERMS).index("slope")])
    assert AreaModel.select(terms, y).names == ["mean_height", "slope"]


def test_twin_plots_flatter_a_model_unless_their_cluster_is_named():
    rng = np.random.default_rng(0)
    terms, y = rng.normal(2, 0.3, (10, len(TERMS))).repeat(4, axis=0), rng.gamma(9, 20, 10).repeat(4)
    apart, together = (held_out(terms, y, np.arange(40) // size) for size in (1, 4))
    assert np.std(together - y) > 1.5 * np.std(apart - y)
