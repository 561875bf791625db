"""The streamed statistics against SciPy and pandas on the whole table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.ndimage import uniform_filter

import canopyslope as cs
from canopyslope import models
from canopyslope.methods.treetops.morphological import LAGS, spherical_range
from canopyslope.workflows.runs import join


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    forest = cs.synthetic.forest(300, 1.0, roughness=0.5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(join, "ROW_GROUP", 100)
        opened = cs.open_survey(forest.dtm, forest.dsm, chunk_size=128)
        return cs.run(opened, tmp_path_factory.mktemp("run"), window_radius=3, quiet=True)


@pytest.mark.parametrize(("group", "statuses"), [("paired", ["paired"]), ("measured", ["paired", "climbed"])])
def test_statistics_of_the_paper(run, group, statuses):
    ours = run.summary["statistics"][group]
    trees = run.trees[run.trees.status.isin(statuses) & ~run.trees.outlier]
    close = lambda value: pytest.approx(value, rel=1e-4, abs=1e-12)  # noqa: E731

    assert ours["trees"] == len(trees) > 300
    assert ours["undisplaced_share"] == close((trees.dh == 0).mean())
    assert ours["correlation"]["dh_dv"] == close(stats.pearsonr(trees.dh, trees.dv).statistic)
    test = stats.ttest_rel(trees.height_chm.astype(float), trees.height.astype(float))
    assert ours["t_test"] == close({"t": test.statistic, "p": test.pvalue})
    for name in "dh", "dv":
        assert ours[name] == close(trees[name].agg(["mean", "std", "max"]).to_dict())
        line = stats.linregress(trees.mean_slope.astype(float), trees[name].astype(float))
        fit = {"intercept": line.intercept, "gradient": line.slope, "r2": line.rvalue**2, "p": line.pvalue}
        assert ours["regression_on_slope"][name] == close(fit | {"f": (line.slope / line.stderr) ** 2})
    classes = trees.groupby(pd.cut(trees.mean_slope, [0, 15, 30, 45, 90], right=False), observed=False).dv
    assert [row["trees"] for row in ours["slope_classes"]] == list(classes.count())
    assert [row["dv"]["mean"] for row in ours["slope_classes"]] == close(list(classes.mean()))
    error = trees.dv_expected - trees.dv
    expected = {
        "bias": error.mean(),
        "rmse": np.sqrt((error**2).mean()),
        "r": trees.dv.corr(trees.dv_expected),
    }
    assert ours["models"]["fitted"] == close(expected)


def test_no_other_radius_or_angle_fits_better(run):
    best = run.summary["statistics"]["measured"]["best_fit"]
    trees = run.trees.dropna(subset="dv").query("not outlier")

    def rmse(model):
        return np.sqrt(np.mean((model.dv - trees.dv) ** 2))

    radius, angle = best["crown_radius"], best["crown_angle"]
    spheres = [rmse(models.sphere(trees.mean_slope, radius + step)) for step in (0, -0.05, 0.05)]
    cones = [rmse(models.cone(trees.mean_slope, radius, other)) for other in (angle, *range(0, 90, 2))]
    assert (np.argmin(spheres), np.argmin(cones)) == (0, 0)
    assert [best["sphere_rmse"], best["cone_rmse"]] == pytest.approx([spheres[0], cones[0]], rel=1e-4)


def test_counts_account_for_every_top(run):
    counts, trees = run.summary["counts"], run.trees
    assert {name: counts[name] for name in set(trees.status)} == trees.status.value_counts().to_dict()
    assert trees.tree_id.is_monotonic_increasing
    assert counts["outliers"] == trees.outlier.sum()


def test_range_of_a_spherical_semivariogram():
    share = np.minimum(np.outer([0.15, 0.15], np.arange(1, LAGS + 1)) / 0.65, 1)
    sums = np.stack([2e6 * (1.5 * share - 0.5 * share**3), np.full(share.shape, 100)])
    assert spherical_range(sums, (0.15, 0.15)) == pytest.approx(0.65, abs=0.005)


def test_morphological_run_counts_tops_within_the_texture_as_undisplaced(tmp_path):
    forest = cs.synthetic.forest(45, 0.15, slope=5, shapes=["cone"])
    # Noise that is averaged over 3 × 3 cells is correlated over 0.45 m, and no farther.
    texture = uniform_filter(np.random.default_rng(0).normal(0, 0.6, forest.dsm.shape), 3)
    run = cs.run(
        cs.open_survey(forest.dtm, forest.dtm + 20 + texture), tmp_path, preset="khosravipour2015", quiet=True
    )
    statistics, trees = run.summary["statistics"], run.trees.dropna(subset="dv").query("not outlier")
    assert statistics["undisplaced_within"] == pytest.approx(0.5, abs=0.1)
    assert statistics["measured"]["undisplaced_share"] == (trees.dh < statistics["undisplaced_within"]).mean()
    assert statistics["measured"]["undisplaced_share"] > (trees.dh == 0).mean()
