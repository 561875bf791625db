"""Whole runs on a cluster of real processes, and on object storage."""

import os
import sys

import numpy as np
import pytest
import rasterio
import s3fs
import xarray as xr
from distributed import Client
from object_storage import ACCESS_KEY, SECRET_KEY, s3_bucket  # noqa: F401
from whole_runs import CHUNKS, assert_undisturbed, command, contents, disturb, survey_folder
from written_maps import local_cluster

import canopyslope as cs
from canopyslope.engine.scheduler import scheduler
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.zarr_store import MapStore


@pytest.fixture(scope="module")
def cluster():
    survey_folder()  # first, so that the workers find the kernels compiled
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster.scheduler_address, set_as_default=False) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture
def on_cluster(cluster):
    return ["--scheduler", cluster.scheduler_address]


@pytest.fixture
def no_cells_here(monkeypatch):
    """Fails the test if this process, which is the client, writes a chunk."""
    write = Folder.write

    def write_no_chunk(self, name, *arguments, **options):
        assert not name.endswith("/0.0")
        write(self, name, *arguments, **options)

    survey_folder()
    monkeypatch.setattr(Folder, "write", write_no_chunk)


def test_threads_give_the_same_bits(cli, tmp_path):
    assert cli(*command(tmp_path, "--workers", "3"))[0] == 0
    assert_undisturbed(tmp_path)


def test_a_scheduler_gives_the_same_bits_and_plain_progress(cli, tmp_path, on_cluster, no_cells_here):
    code, _, errors = cli(*command(tmp_path, *on_cluster))
    assert code == 0
    assert_undisturbed(tmp_path)
    assert f": 0/{CHUNKS}\n" in errors
    assert f": {CHUNKS}/{CHUNKS} in " in errors
    assert not {"\x1b", "\r"} & set(errors)


def test_the_workers_profiler_rests_only_while_a_command_runs(client, tmp_path):
    def profiling():
        return set(
            client.run(lambda dask_worker: dask_worker.periodic_callbacks["profile"].is_running()).values()
        )

    with scheduler(address=client.scheduler.address) as opened:
        opened.check_visible(Folder(tmp_path))
        assert profiling() == {False}
    assert profiling() == {True}


def test_workers_sum_the_predictors(cli, tmp_path, on_cluster, monkeypatch):
    run = cs.open_run(survey_folder() / "undisturbed")
    run.trees[["x", "y"]][::9].to_csv(tmp_path / "at.csv", index=False)
    jobs = {
        "p.csv": ["--at", tmp_path / "at.csv", "--radius", 20],
        "p.tif": ["--like", f"{run.path}/biomass.tif"],
    }
    for place, where in ("threads", []), ("cluster", on_cluster):
        for name, words in jobs.items():
            assert cli("predictors", run.path, *words, "-o", tmp_path / place / name, *where)[0] == 0
        monkeypatch.setattr(MapStore, "read", lambda *_: pytest.fail("the client read cells"))
    assert contents(tmp_path / "cluster") == contents(tmp_path / "threads")


def test_an_active_client_gives_the_same_bits(cli, tmp_path, cluster, no_cells_here):
    with Client(cluster):
        assert cli(*command(tmp_path))[0] == 0
    assert_undisturbed(tmp_path)


def test_workers_write_zarr_and_cog_for_themselves(tmp_path, cluster, no_cells_here):
    survey = cs.open_survey(survey_folder() / "dtm.tif", survey_folder() / "dsm.tif", chunk_size=100)
    maps, expected = cs.error_maps(survey), cs.open_run(survey_folder() / "undisturbed").maps.dv_sphere
    with Client(cluster):
        cs.to_zarr(maps[["chm", "dv_sphere"]], tmp_path / "maps.zarr")
        cs.to_cog(maps.dv_sphere, tmp_path / "dv.tif")
        with pytest.raises(cs.InputError, match="A worker cannot see"):
            cs.to_zarr(maps.chm, "memory://only-in-this-process/maps.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "maps.zarr").dv_sphere, expected)
    with rasterio.open(tmp_path / "dv.tif") as file:
        np.testing.assert_array_equal(file.read(1), expected)
    assert Folder(tmp_path).names() == ["dv.tif", "maps.zarr"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs between processes")
def test_an_output_that_workers_cannot_see_is_found_before_anything_is_removed(
    cli, tmp_path, on_cluster, monkeypatch
):
    assert cli(*command(tmp_path / "out"))[0] == 0
    monkeypatch.chdir(tmp_path)
    for name in ("out", "new"):
        code, _, errors = cli(*command(f"/proc/self/cwd/{name}", *on_cluster, "--overwrite"))
        assert (code, f"cannot see /proc/self/cwd/{name}" in errors) == (2, True)
    assert_undisturbed(tmp_path / "out")
    assert not contents(tmp_path / "new")


def test_a_worker_of_another_version_is_refused(cli, tmp_path, on_cluster, client):
    client.run(lambda: setattr(cs, "__version__", "0.0.1"))
    try:
        code, _, errors = cli(*command(tmp_path, *on_cluster))
    finally:
        client.run(lambda version: setattr(cs, "__version__", version), cs.__version__)
    assert (code, "Install the same version" in errors) == (2, True)


def test_a_scheduler_without_the_package_is_refused(cli, tmp_path, on_cluster, monkeypatch):
    monkeypatch.setattr(Client, "run_on_scheduler", lambda client, function: None)
    code, _, errors = cli(*command(tmp_path / "out", *on_cluster))
    assert (code, "scheduler does not have canopyslope" in errors, (tmp_path / "out").exists()) == (
        2,
        True,
        False,
    )


def test_a_run_from_and_to_s3_gives_the_same_bits_and_no_key(cli, tmp_path, s3_bucket, client, on_cluster):  # noqa: F811
    environment = {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "NO_PROXY"))}
    client.run(lambda: os.environ.update(environment))
    for name in ("dtm.tif", "dsm.tif"):
        Folder(s3_bucket).write(name, (survey_folder() / name).read_bytes())

    code, *printed = cli(*command(f"{s3_bucket}/out", *on_cluster, inputs=s3_bucket))
    assert code == 0, printed
    s3fs.S3FileSystem(skip_instance_cache=True).get(f"{s3_bucket}/out/", f"{tmp_path}/", recursive=True)
    assert_undisturbed(tmp_path, apart_from=["run.json", "summary.json", "report.html"])  # they name inputs
    remote, local = cs.open_run(f"{s3_bucket}/out"), cs.open_run(tmp_path)
    xr.testing.assert_identical(remote.maps, local.maps)
    assert remote.trees.equals(local.trees)
    everything = repr([printed, contents(tmp_path), client.get_worker_logs(), client.get_scheduler_logs()])
    assert ACCESS_KEY not in everything
    assert SECRET_KEY not in everything


def test_a_signed_query_reaches_no_message_and_no_file(cli, tmp_path, s3_bucket):  # noqa: F811
    Folder(s3_bucket).write("dtm.tif", (survey_folder() / "dtm.tif").read_bytes())
    for lifetime in (600, 700):  # with a new signature it is still the same run
        url = s3fs.S3FileSystem().url("bucket/dtm.tif", expires=lifetime)
        assert ACCESS_KEY in url
        code, *printed = cli("run", "--dtm", url, "--layers", "slope", "-o", tmp_path)
        assert code == 0, printed
        everything = repr([printed, contents(tmp_path)])
        assert "bucket/dtm.tif" in everything
        assert ACCESS_KEY not in everything
        assert "Signature" not in everything


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_worker_changes_nothing(cli, tmp_path, on_cluster, client):
    before = client.run(os.getpid)
    client.run(disturb, "SIGKILL", r"rename .*dv_sphere/\d", workers=[min(before)])
    assert cli(*command(tmp_path, *on_cluster))[0] == 0
    assert before[min(before)] not in client.run(os.getpid, on_error="ignore").values()
    assert_undisturbed(tmp_path)
    client.wait_for_workers(2, timeout=90)  # the run did not keep its nanny from restarting it
