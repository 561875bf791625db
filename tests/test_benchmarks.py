"""The peers must do the job that they are timed on."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import canopyslope as cs

BENCHMARKS = Path(__file__).parents[1] / "ci/benchmarks"


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)


def test_the_plain_stack_makes_the_same_eight_layers():
    forest = cs.synthetic.forest(120, 1.0, roughness=0.3)
    eight = runpy.run_path(BENCHMARKS / "rasters.py")["EIGHT_LAYERS"]
    theirs = runpy.run_path(BENCHMARKS / "peers.py")["plain"](
        forest.dtm.chunk(60), forest.dsm.chunk(60)
    ).compute()
    ours = cs.error_maps(cs.open_survey(forest.dtm, forest.dsm), layers=eight, window_radius=15).compute()
    assert set(theirs) == set(ours)
    for name in ours:
        np.testing.assert_allclose(theirs[name], ours[name], atol=1e-3, err_msg=name)


def test_the_raster_benchmark_still_runs(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["rasters.py", "0.04", "--jobs", "floor", "layers", "--repeats", "1"])
    runpy.run_path(BENCHMARKS / "rasters.py", run_name="__main__")
    assert "canopyslope, eight layers" in capsys.readouterr().out
