"""`grid` and `run --points`."""

import functools
import http.server
import threading

import numpy as np
import pytest
import rasterio
from clouds import write_slope
from object_storage import s3_bucket  # noqa: F401
from rio_cogeo import cog_validate

import canopyslope as cs
from canopyslope.io.points import las
from canopyslope.io.points.simulation import write_cloud
from canopyslope.methods.points.gridding import Gridder
from canopyslope.workflows.clouds import decoding
from canopyslope.workflows.clouds.grid import grid_points


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    stand, path = cs.synthetic.forest(70, slope=30), tmp_path_factory.mktemp("cloud") / "stand.laz"
    write_cloud(stand.dtm, stand.dsm, path, density=6)
    return path


def assert_same_grids(folder, survey):
    written = cs.open_survey(f"{folder}/dtm.tif", f"{folder}/dsm.tif")
    assert written.equals(survey) and written.rio.crs == survey.rio.crs


def count_calls(monkeypatch, method, fail_after=None):
    owner = Gridder if method == "rasters" else decoding
    calls, original = [], getattr(owner, method)

    def counted(*arguments):
        if len(calls) == fail_after:
            raise OSError("power cut")
        calls.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(owner, method, counted)
    return calls


def test_grid_writes_cogs_of_the_lazy_survey(cli, cloud, tmp_path):
    code, out, _ = cli(
        "grid", cloud, "-o", tmp_path, "--resolution", 0.3, "--dsm-method", "idw", "--chunk-size", 100
    )
    assert code == 0 and str(tmp_path / "dsm.tif") in out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dsm.tif", "dtm.tif", "grid.json"]
    assert cog_validate(tmp_path / "dtm.tif", quiet=True)[0]
    with rasterio.open(tmp_path / "dtm.tif") as file:
        np.testing.assert_allclose(
            np.array(file.bounds) / 0.3, np.round(np.array(file.bounds) / 0.3), rtol=0, atol=1e-6
        )
    assert_same_grids(tmp_path, cs.open_points(cloud, resolution=0.3, dsm_method="idw"))


@pytest.mark.parametrize(("method", "total"), [("spool_slab", 4), ("rasters", 9)])
def test_grid_resumes_where_it_stopped(cli, cloud, tmp_path, monkeypatch, method, total):
    monkeypatch.setattr(las, "SLAB_SIZE", 10_000)
    command = "grid", cloud, "-o", tmp_path, "--resolution", 1, "--chunk-size", 25, "--workers", 1
    with monkeypatch.context() as patch:
        count_calls(patch, method, fail_after=2)
        assert cli(*command)[0] == 1 and not list(tmp_path.glob("*.tif"))
    calls = count_calls(monkeypatch, method)
    assert cli(*command)[0] == cli(*command)[0] == 0
    assert len(calls) == total - 2
    assert_same_grids(tmp_path, cs.open_points(cloud, resolution=1))


def test_other_grids_are_replaced_only_on_request(cli, tmp_path):
    command = "grid", write_slope(tmp_path / "a.las"), "-o", tmp_path / "out"
    assert cli(*command)[0] == 0
    write_slope(tmp_path / "a.las", width=20)
    code, _, err = cli(*command)
    assert code == 2 and "--overwrite" in err
    assert cli(*command, "--overwrite")[0] == 0
    assert_same_grids(tmp_path / "out", cs.open_points(tmp_path / "a.las"))


def test_points_and_grids_may_be_in_object_storage(cloud, s3_bucket):  # noqa: F811
    import s3fs

    s3fs.S3FileSystem().put(str(cloud), "bucket/tiles/stand.laz")
    grid_points(f"{s3_bucket}/tiles", f"{s3_bucket}/out", quiet=True)
    assert_same_grids(f"{s3_bucket}/out", cs.open_points(cloud))


def test_points_on_a_plain_web_server_leave_no_signature_behind(cli, cloud, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(http.server.SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=cloud.parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        code, out, err = cli(
            "grid", f"http://127.0.0.1:{server.server_port}/stand.laz?key=secret", "-o", tmp_path
        )
        server.shutdown()
    assert code == 0 and "secret" not in out + err + (tmp_path / "grid.json").read_text()
    assert_same_grids(tmp_path, cs.open_points(cloud))


def test_a_cluster_gives_the_same_grids_and_heights(cloud, tmp_path):
    from distributed import Client

    local = cs.run(cs.open_points(cloud), tmp_path / "run", quiet=True)
    cs.normalize(cloud, local, tmp_path / "local", quiet=True)
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        grid_points(cloud, tmp_path / "grid", chunk_size=64, quiet=True)
        lazy = cs.open_points(cloud, chunk_size=64).compute()
        cs.normalize(cloud, local, tmp_path / "cluster", quiet=True)
    assert_same_grids(tmp_path / "grid", lazy)
    assert_same_grids(tmp_path / "run" / "grid", lazy)
    assert (tmp_path / "cluster" / cloud.name).read_bytes() == (tmp_path / "local" / cloud.name).read_bytes()


@pytest.mark.parametrize("bounds", [[], ["--bounds", "450002,5149985,450012,5149998"]])
def test_run_from_points_is_the_run_on_their_grids(cli, cloud, tmp_path, bounds):
    grid = tmp_path / "grid"
    assert cli("grid", cloud, "-o", grid, "--dsm-method", "p95")[0] == 0
    assert (
        cli("run", "--dtm", grid / "dtm.tif", "--dsm", grid / "dsm.tif", "-o", tmp_path / "two", *bounds)[0]
        == 0
    )
    assert cli("run", "--points", cloud, "--dsm-method", "p95", "-o", tmp_path / "one", *bounds)[0] == 0
    one, two = cs.open_run(tmp_path / "one"), cs.open_run(tmp_path / "two")
    assert one.maps.equals(two.maps) and len(one.trees) and one.trees.equals(two.trees)


def test_a_run_in_feet_reads_its_grids_back_unchanged(data, tmp_path):
    survey = cs.open_points(data / "las-formats" / "autzen_trim.laz", resolution=0.7)
    chm = cs.run(survey, tmp_path, layers="chm", no_trees=True, quiet=True).maps.chm
    np.testing.assert_array_equal(chm, cs.error_maps(survey.compute(), layers="chm").chm)


def test_an_overwritten_run_grids_again_only_if_it_must(cli, cloud, tmp_path, monkeypatch):
    command = ("run", "--points", cloud, "-o", tmp_path, "--overwrite")
    calls = count_calls(monkeypatch, "spool_slab")
    assert cli(*command)[0] == cli(*command, "--min-height", 9)[0] == 0 and len(calls) == 1
    assert cli(*command, "--preset", "alexander2018")[0] == 0 and len(calls) == 2
    assert_same_grids(tmp_path / "grid", cs.open_points(cloud, resolution=1, dtm_method="mean"))


def test_bad_points_leave_the_run_that_is_there(cli, cloud, tmp_path):
    assert cli("run", "--points", cloud, "-o", tmp_path / "out")[0] == 0
    raw = write_slope(tmp_path / "raw.las", classes=1)
    assert cli("run", "--points", raw, "--ground", "classes", "-o", tmp_path / "out", "--overwrite")[0] == 2
    assert len(cs.open_run(tmp_path / "out").trees)


@pytest.mark.parametrize(
    "given", [("--points", "a.laz", "--dsm", "a.tif"), ("--dsm-method", "max", "--dtm", "a.tif")]
)
def test_options_of_points_and_of_rasters_do_not_mix(cli, tmp_path, given):
    code, _, err = cli("run", *given, "-o", tmp_path)
    assert code == 2 and given[0] in err


def test_chablais_scores_from_points_as_from_lidrs_rasters(data, tmp_path):
    site = data / "chablais"
    surveys = {"points": cs.open_points(site), "lidr": cs.open_survey(site / "dtm.tif", site / "dsm.tif")}
    runs = (
        cs.run(survey, tmp_path / name, window_radius=1.5, quiet=True) for name, survey in surveys.items()
    )
    ours, lidr = (
        cs.validate(run, site / "field_trees.csv")[0]["rules"]["height"]["overall"]["apex"] for run in runs
    )
    assert ours["f_score"] == pytest.approx(lidr["f_score"], abs=0.02)
    assert ours["height_rmse"] == pytest.approx(lidr["height_rmse"], abs=0.05)
