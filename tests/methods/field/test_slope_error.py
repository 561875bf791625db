import numpy as np
import pytest

from canopyslope.methods.field import slope_error


def inventory(seed, plots=12, trees=60):
    """Stems that lean by 8°, in plots whose crews are each off by their own half metre."""
    rng, plot = np.random.default_rng(seed), np.repeat(np.arange(plots), trees)
    slopes = rng.uniform(5, 40, plots)[plot] + rng.normal(0, 1, len(plot))
    true = rng.uniform(15, 30, len(plot))
    lidar = true * (1 + np.tan(np.radians(8)) * np.tan(np.radians(slopes)) ** 2)
    field = true + rng.normal(0, 0.5, plots)[plot] + rng.normal(0, 2, len(plot))
    return lidar - field, field, slopes, plot


def test_noisy_field_heights_leave_the_lean_unbiased_and_its_interval_true():
    estimate, low, high = np.transpose([slope_error.lean(*inventory(seed)) for seed in range(400)])
    assert estimate.mean() == pytest.approx(8, abs=0.3)
    assert 0.92 <= np.mean((low < 8) & (high > 8)) <= 0.99


def test_more_trees_in_the_same_plots_do_not_narrow_the_interval():
    errors, _, slopes, plot = inventory(0)
    once = slope_error.growth(errors, slopes, plot)
    assert once.estimate == pytest.approx(np.polyfit(np.tan(np.radians(slopes)), errors, 1)[0])
    assert slope_error.growth(*np.tile([errors, slopes, plot], 5)) == pytest.approx(once)


def test_slopes_that_are_all_over_45_degrees_tell_no_lean():
    errors, heights, slopes, plot = inventory(0)
    assert np.isnan(slope_error.lean(errors, heights, slopes + 45, plot)).all()
