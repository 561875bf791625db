import numpy as np
import pandas as pd
import pytest

from canopyslope.methods.field.metrics import HEIGHT_METRICS, lorey_height, plot_metrics
from canopyslope.methods.field.stepwise import stepwise


def test_lorey_height_equals_a_hand_calculation():
    # Basal areas are as 1 : 4 : 16.
    assert lorey_height([10, 20, 30], [10, 20, 40]) == pytest.approx((10 + 80 + 480) / 21)


def test_metrics_equal_a_hand_calculation():
    plain = np.arange(10.0, 21.0)
    metrics = plot_metrics(plain, plain - [0, 0, 0, 0, 0, 0, 0, 0.4, 0.5, 1.1, -1.3])
    expected = {
        "h10_before": 11,
        "h90_before": 19,
        "hmean_before": 15,
        "h90_after": 17.9,
        "hmean_after": 15 - 0.7 / 11,
    }
    expected |= {
        "p_0.3": 4 / 11,
        "mean_0.3": 3.3 / 4,
        "p_0.5": 2 / 11,
        "mean_0.5": 1.2,
        "p_1.5": 0,
        "mean_1.5": 0,
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)


def test_a_plot_without_canopy_has_no_metrics():
    metrics = plot_metrics([], [])
    assert metrics.pop("n_heights") == 0
    assert np.isnan(list(metrics.values())).all()


def synthetic_plots(seed, count=41):
    """Deciles as collinear as real ones: each plot's heights follow a beta distribution of its own."""
    rng = np.random.default_rng(seed)
    heights = [rng.uniform(15, 40) * rng.beta(*rng.uniform(1, 6, 2), 100) for _ in range(count)]
    table = pd.DataFrame([plot_metrics(plot, plot) for plot in heights])
    return pd.DataFrame({name: table[f"{name}_before"] for name in HEIGHT_METRICS}), rng


@pytest.mark.parametrize("noise", [0, 0.1])
def test_stepwise_recovers_the_known_terms(noise):
    metrics, rng = synthetic_plots(0)
    model = stepwise(metrics, 2 + 0.3 * metrics.h20 + 0.8 * metrics.h90 + rng.normal(0, noise, 41))
    assert model["terms"] == pytest.approx({"h20": 0.3, "h90": 0.8}, abs=0.02)
    assert model["intercept"] == pytest.approx(2, abs=0.2)
    assert model["cv_rmse"] == pytest.approx(noise, abs=0.03)


def test_cross_validation_of_ten_plots_equals_the_leave_one_out_formula():
    x = np.arange(10.0)
    y = 2 * x + np.random.default_rng(1).normal(size=10)
    leverage = 1 / 10 + (x - x.mean()) ** 2 / np.sum((x - x.mean()) ** 2)
    press = np.sum(((y - np.polyval(np.polyfit(x, y, 1), x)) / (1 - leverage)) ** 2)
    model = stepwise(pd.DataFrame({"h50": x}), y)
    assert (model["cv_rmse"], model["cv_r2"]) == pytest.approx(
        (np.sqrt(press / 10), 1 - press / 10 / y.var())
    )


def test_noise_is_not_explained_and_the_order_of_plots_is_of_no_account():
    metrics, rng = synthetic_plots(2, 20)
    noise = rng.normal(size=20)
    model = stepwise(metrics, noise)
    assert model["nested_r2"] < 0.05
    assert stepwise(metrics[::-1], noise[::-1])["nested_r2"] == pytest.approx(model["nested_r2"])
