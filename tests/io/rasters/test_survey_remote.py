"""Input from object storage and the web, against servers on loopback."""

import http.server
import json
import logging
import re
import threading
import traceback
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
from deliveries import NORTH, WEST, as_array, forest, write, write_tiles, write_vrt
from object_storage import s3_bucket  # noqa: F401

from canopyslope.errors import InputError
from canopyslope.io.rasters.survey import open_survey
from canopyslope.io.storage import folder, network

DTM, DSM = forest()
QUERY = "?X-Amz-Signature=hush%2Fhush"


@pytest.fixture
def web(tmp_path, monkeypatch):
    """Serves tmp_path to those who give QUERY. `answers` are statuses for the next requests."""
    monkeypatch.setattr(network, "RETRY_PAUSES", (0, 0, 0))
    state = SimpleNamespace(answers=[], sent=0, ranges=True, failing={})

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            file = tmp_path / self.path[1:].removesuffix(QUERY)
            status = 403 if not self.path.endswith(QUERY) else 200 if file.is_file() else 404
            status = state.answers.pop(0) if state.answers else status
            if state.failing.get(file.name):
                status, state.failing[file.name] = 503, state.failing[file.name] - 1
            content = file.read_bytes() if status == 200 else b""
            if (
                content
                and state.ranges
                and (asked := re.search(r"(\d+)-(\d+)", self.headers.get("Range", "")))
            ):
                status, content = 206, content[int(asked[1]) : int(asked[2]) + 1]
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            if self.command == "GET":
                state.sent += len(content)
                self.wfile.write(content)

        do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        state.url = lambda name: f"http://127.0.0.1:{server.server_port}/{name}{QUERY}"
        yield state
        server.shutdown()


def test_object_storage_gives_the_clean_survey(s3_bucket, tmp_path):  # noqa: F811
    write_tiles(tmp_path / "dtm", DTM, (30, 40), suffix=".TIF")
    (tmp_path / "dtm" / "readme.txt").write_text("not a raster")
    write_tiles(tmp_path / "ascii grids", DSM, (60, 40), suffix=".asc", driver="AAIGrid")
    (tmp_path / "index").mkdir()
    vrt = write_vrt(tmp_path / "all.vrt", sorted((tmp_path / "dtm").glob("*.TIF")))
    (tmp_path / "index" / "all.vrt").write_text(vrt.read_text().replace(">dtm/", ">../dtm/"))
    as_array(DSM).to_dataset(name="dsm").to_zarr(tmp_path / "a.zarr", zarr_format=2)
    fs, url = fsspec.filesystem("s3"), f"{s3_bucket}/survey"
    fs.put(f"{tmp_path}/", f"{url}/", recursive=True)

    for dtm, dsm in ("dtm", "ascii grids/*"), ("index/all.vrt", "a.zarr"):
        survey = open_survey(f"{url}/{dtm}", f"{url}/{dsm}", chunk_size=45)
        np.testing.assert_array_equal(survey.to_dataarray(), [DTM, DSM])
        assert (survey.rio.crs, survey.attrs["notices"]) == ("EPSG:26910", [])

    before = open_survey(f"{url}/dtm/0_0.TIF").attrs
    assert open_survey(f"{url}/dtm/0_0.TIF").attrs == before
    fs.put(str(write(tmp_path / "new.tif", DTM[:30, :40] + 1)), f"{url}/dtm/0_0.TIF")
    assert open_survey(f"{url}/dtm/0_0.TIF").attrs != before
    for wrong, words in ("none.tif", "does not exist"), ("dtm/x*.tif", "matches no file"):
        with pytest.raises(InputError, match=words):
            open_survey(f"{url}/{wrong}")


def test_crop_of_a_cog_fetches_little_and_keeps_no_secret(web, tmp_path, caplog):
    cells = np.random.default_rng(0).normal(400, 1, (1024, 1024)).astype("float32")
    size = write(tmp_path / "dtm.tif", cells, driver="COG", blocksize=128, overviews="NONE").stat().st_size
    with caplog.at_level(logging.DEBUG, "canopyslope"), caplog.at_level(logging.DEBUG, "rasterio"):
        survey = open_survey(web.url("dtm.tif"), bounds=(WEST + 600, NORTH - 700, WEST + 700, NORTH - 600))
        np.testing.assert_array_equal(survey.dtm, cells[600:700, 600:700])
    assert web.sent < size / 5
    assert "hush" not in caplog.text + json.dumps(survey.attrs) + repr(dict(survey.dtm.data.dask))


@pytest.mark.parametrize("ranges", [True, False])
def test_passing_errors_are_tried_again(ranges, web, tmp_path):
    cells = forest((200, 300))[1]
    write(tmp_path / "dtm.tif", cells)
    web.ranges, web.answers = ranges, [503, 503, 500]
    survey = open_survey(web.url("dtm.tif"))
    assert web.answers == []
    web.answers += [429, 200, 502, 503]
    np.testing.assert_array_equal(survey.dtm, cells)


def test_side_files_and_tiles_are_found_beside_a_signed_url(web, tmp_path):
    write(tmp_path / "dsm.asc", DSM, driver="AAIGrid")
    write_vrt(
        tmp_path / "dtm.vrt", [write(tmp_path / "t" / "a.tif", DTM - 1)], extra="<ScaleOffset>1</ScaleOffset>"
    )
    survey = open_survey(web.url("dtm.vrt"), web.url("dsm.asc"))
    np.testing.assert_array_equal(survey.to_dataarray(), [DTM, DSM])
    assert survey.attrs["notices"] == []
    write(tmp_path / "plain.tif", DTM, PROFILE="BASELINE", TFW="YES")
    (tmp_path / "plain.tif.aux.xml").unlink()
    assert open_survey(web.url("plain.tif")).rio.transform() == survey.rio.transform()


@pytest.mark.parametrize(
    ("name", "later", "words"),
    [
        ("none.tif", [], "404"),
        ("page.tif", [], "not a raster"),
        ("dtm.tif", [200, 403], "403"),
        ("dtm.tif", [503] * 9, "503"),
    ],
)
def test_lasting_errors_name_the_url_without_its_secret(name, later, words, web, tmp_path, capfd):
    write(tmp_path / "dtm.tif", forest((200, 300))[0])
    (tmp_path / "page.tif").write_text("<html>Please log in</html>")
    with pytest.raises(InputError, match=f"{name}.*{words}") as caught:
        survey = open_survey(web.url(name))
        web.answers += later
        survey.compute()
    assert "hush" not in "".join(traceback.format_exception(caught.value)) + capfd.readouterr().err


def test_a_world_file_in_capitals_is_found_in_a_bucket(tmp_path, s3_bucket):  # noqa: F811
    write(tmp_path / "DTM.TIF", DTM, profile="BASELINE", tfw="YES")
    folder.Folder(s3_bucket).write("DTM.TIF", (tmp_path / "DTM.TIF").read_bytes())
    folder.Folder(s3_bucket).write("DTM.TFW", next(tmp_path.glob("DTM.[tT][fF][wW]")).read_bytes())
    assert float(open_survey(f"{s3_bucket}/DTM.TIF", crs=26910).x[0]) == WEST + 0.5


@pytest.mark.parametrize("failures", [2, 99])
def test_a_side_file_that_fails_is_not_taken_for_absent(tmp_path, web, failures):
    write(tmp_path / "dtm.asc", DTM, driver="AAIGrid")
    web.failing = {"dtm.prj": failures}
    if failures > 9:
        with pytest.raises((InputError, OSError), match="503"):
            open_survey(web.url("dtm.asc"))
    else:
        assert open_survey(web.url("dtm.asc")).rio.crs.to_epsg() == 26910
