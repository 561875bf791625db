"""What `validate` says of the slope, on a hillside that steepens to the east."""

import numpy as np
import pandas as pd
import pytest
from scenes import NORTH, WEST, survey

import canopyslope as cs

TAN_LEAN = np.tan(np.radians(7))


@pytest.fixture(scope="module")
def hillside():
    """Cones 20 m tall, every 8 m, on ground whose gradient is x / 250 m."""
    south, east = np.mgrid[:56, :224]
    cones = np.maximum(20 - 5 * np.hypot(south % 8 - 4, east % 8 - 4), 0)
    return survey(east**2 / 500, east**2 / 500 + cones)


@pytest.fixture(scope="module")
def run(hillside, tmp_path_factory):
    return cs.run(hillside, tmp_path_factory.mktemp("hillside"), quiet=True)


@pytest.fixture
def field():
    """Six plots of twenty stems, which are shorter than the cones by their lean, and by their crew's error."""
    south, east = np.mgrid[12:52:8, 20:212:8].reshape(2, -1)
    plot = (east - 20) // 32
    height = 20 / (1 + TAN_LEAN * (east / 250) ** 2) + np.array([0.04, -0.04, 0, 0, -0.04, 0.04])[plot]
    return pd.DataFrame({"x": WEST + east + 0.5, "y": NORTH - south - 0.5, "height": height, "plot": plot})


def test_the_lean_of_the_stems_is_found(cli, run, field, tmp_path):
    field.to_csv(tmp_path / "trees.csv", index=False)
    code, out, _ = cli("validate", run.path, "--field", tmp_path / "trees.csv")
    assert code == 0
    assert "tan θ" in out
    summary = cs.validate(run, field).summary
    assert f"Run again with --lean {summary['lean']['estimate']:.1f}" in " ".join(out.split())
    assert 5.5 < summary["lean"]["ci_low"] < 7 < summary["lean"]["ci_high"] < 8.5
    gradient = np.polyfit((field.x - WEST - 0.5) / 250, 20 - field.height, 1)[0]
    for growth in summary["slope_error"]["growth"].values():
        assert growth["estimate"] == pytest.approx(gradient, abs=0.02)


def test_a_run_with_the_lean_has_no_growth_left_and_gives_the_same_lean(hillside, field, tmp_path):
    summary = cs.validate(cs.run(hillside, tmp_path, lean=7, quiet=True), field).summary
    assert summary["lean"]["estimate"] == pytest.approx(7, abs=0.1)
    assert summary["slope_error"]["growth"]["apex"]["estimate"] == pytest.approx(0, abs=0.05)
    assert "Run again" not in summary["slope_error"]["verdict"]


def test_a_plot_or_a_cluster_counts_once(run, field):
    def units(trees, **options):
        effects = cs.validate(run, trees, **options).summary["slope_error"]
        return effects["groups"], effects["grouped_by"]

    centres = field.groupby("plot", as_index=False)[["x", "y"]].mean()
    corners = field[(field.x - WEST - 20.5).mod(32).isin([0, 24]) & (NORTH - field.y).isin([12.5, 44.5])]
    assert units(corners) == (6, "plot")
    assert units(field.assign(cluster=field["plot"] // 2)) == (3, "cluster")
    assert units(field.drop(columns="plot"), plots=centres, side=32) == (6, "plot")
    assert units(field, plots=centres.assign(cluster=["a", "a", "b", "b", None, None]), side=32) == (
        4,
        "cluster",
    )


def test_it_is_said_when_the_slopes_vary_too_little(run, field):
    one_slope = cs.validate(run, field[field["plot"] == 5]).summary
    assert one_slope["lean"] == dict.fromkeys(["estimate", "ci_low", "ci_high"])
    assert "vary too little" in one_slope["slope_error"]["verdict"]
    one_plot = cs.validate(run, field.drop(columns="plot")).summary["lean"]
    assert one_plot == {"estimate": pytest.approx(7, abs=0.1), "ci_low": None, "ci_high": None}
