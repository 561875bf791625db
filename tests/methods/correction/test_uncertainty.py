import numpy as np
import pytest

import canopyslope as cs
from canopyslope.methods.correction.uncertainty import SPHERES, bias_interval
from canopyslope.results.statistics import real_dv_range


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A stand on a plane of 45°."""
    folder, forest = tmp_path_factory.mktemp("stand"), cs.synthetic.forest(70, 1.0, slope=45, roughness=0.4)
    for name in "dtm", "dsm":
        cs.to_cog(getattr(forest, name), folder / f"{name}.tif")
    return folder / "dtm.tif", folder / "dsm.tif"


def test_the_interval_is_points_for_a_small_bias_and_a_share_of_a_large_one():
    low, high = bias_interval(np.array([0, 1, -20]), np.array([0, 45, 45]))
    np.testing.assert_allclose([low, high], [[0, -2.5, -31.8], [0, 4.5, -8.2]])


def test_a_run_prints_the_interval_of_its_bias(cli, files, tmp_path):
    code, printed, _ = cli("run", "--dtm", files[0], "--dsm", files[1], "-o", tmp_path, "--quiet")
    run = cs.open_run(tmp_path)
    biomass = run.summary["biomass"]
    low, high = biomass["plain_bias_interval"]
    assert (low, high) == pytest.approx(bias_interval(biomass["plain_bias_percent"], 45), abs=0.01)
    assert code == 0
    assert f"between {low:+.1f} and {high:+.1f} %" in printed
    assert biomass["slope_classes"][0]["plain_bias_interval"] == [None, None]
    assert run.trees.height_uncertainty.between(0.3, 6).all()


def test_a_dtm_alone_prints_the_range_of_real_crowns_whatever_the_sphere(cli, files, tmp_path):
    _, printed, _ = cli("run", "--dtm", files[0], "--crown-radius", 9, "-o", tmp_path, "--quiet")
    expected = [cs.models.sphere(45, radius).dv for radius in SPHERES]
    assert "{:.2f} to {:.2f} m".format(*expected) in printed

    summary = cs.open_run(tmp_path).summary
    del summary["layers"]["dv_sphere"]
    assert real_dv_range(summary) == pytest.approx(expected, abs=1e-3)
    assert real_dv_range(summary | {"layers": {}}) is None
