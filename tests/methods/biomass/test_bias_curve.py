import numpy as np
import pandas as pd
import pytest

from canopyslope.methods.biomass.bias import cross_validate, fit_curve, usable_cells


def cells(log_ratio, slope=None):
    rng = np.random.default_rng(0)
    rows, cols = np.divmod(np.arange(900), 30)
    slope, height = rng.uniform(0, 45, 900) if slope is None else slope, rng.uniform(10, 35, 900)
    biased = (height / 2) ** 2
    true = biased / np.exp(log_ratio(np.tan(np.radians(slope)), height) + rng.normal(0, 0.002, 900))
    columns = {"agb": true, "biased": biased, "mean_slope": slope, "tch": height, "valid_fraction": 1.0}
    return pd.DataFrame(columns | {"row": rows, "col": cols})


def test_known_coefficients_are_recovered():
    curve = fit_curve(cells(lambda tan, height: 0.1 * tan**1.7 * (height / 20) ** -0.8))
    assert (curve.scale, curve.slope_power, curve.height_power) == pytest.approx((0.1, 1.7, -0.8), rel=0.02)
    assert curve.height_of(100) == pytest.approx(20)
    assert curve.relative_bias(0, 20) == 0
    assert curve.relative_bias(80, 20) == pytest.approx(np.expm1(0.1), rel=0.02)
    assert curve.extrapolates(np.array([30, 50, 30]), np.array([20, 20, 50])).tolist() == [False, True, True]


def test_one_slope_alone_leaves_the_power_of_the_geometry():
    curve = fit_curve(cells(lambda tan, height: 0.1 * tan**2, slope=np.full(900, 30.0)))
    assert (curve.scale, curve.slope_power) == pytest.approx((0.1, 2), rel=0.02)


def test_flat_ground_has_no_bias():
    curve = fit_curve(cells(lambda tan, height: 0 * tan, slope=np.zeros(900)))
    assert curve.relative_bias(30, 20) == 0


def test_scores_put_the_model_beside_a_constant_and_no_correction():
    table = cells(lambda tan, height: 0.1 * tan**2)
    scores = cross_validate(table)
    assert scores["block_side_cells"] == 6
    assert scores["uncorrected"]["mean_error"] == pytest.approx((table.biased - table.agb).mean())
    assert scores["uncorrected"]["rmse"] > scores["constant"]["rmse"] > 5 * scores["model"]["rmse"]
    assert scores["model"]["rmse"] == pytest.approx(0.002 * np.sqrt(np.mean(table.agb**2)), rel=0.15)


def test_a_block_is_predicted_without_any_of_its_own_cells():
    table = cells(lambda tan, height: 0 * tan).assign(agb=100.0, biased=100.0)
    table.loc[(table.row < 6) & (table.col < 6), "biased"] = 200.0
    # The odd block keeps its whole error of 100. The four other folds learn a factor of 1.05 from it.
    expected = (36 * 100 + 720 * (100 / 1.05 - 100)) / 900
    assert cross_validate(table)["constant"]["mean_error"] == pytest.approx(expected)


def test_slivers_and_clearings_are_left_out():
    table = cells(lambda tan, height: 0 * tan)[:4]
    table = table.assign(valid_fraction=[1, 0.2, 1, 1], agb=[9, 9, 0, 9], mean_slope=[9, 9, 9, np.nan])
    assert usable_cells(table).index.tolist() == [0]
