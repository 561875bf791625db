"""A run on a web server, on loopback, that refuses every other request."""

import functools
import http.server
import threading
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import canopyslope as cs
from canopyslope.io.storage import network

FIXTURE = Path(__file__).parents[1] / "fixtures/format2"


@pytest.fixture
def url(monkeypatch):
    monkeypatch.setattr(network, "RETRY_PAUSES", (0, 0, 0))
    refused = set()

    class Busy(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            refused.symmetric_difference_update([request := (self.command, self.path, self.headers["Range"])])
            return self.send_error(503) if request in refused else super().send_head()

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Busy, directory=FIXTURE)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_busy_server_is_asked_again(url, tmp_path):
    remote, local = cs.open_run(url), cs.open_run(FIXTURE)
    pd.testing.assert_frame_equal(remote.trees, local.trees)
    pd.testing.assert_frame_equal(remote.read_trees(), local.read_trees())
    remote.export_trees(tmp_path / "trees.csv")
    assert len(pd.read_csv(tmp_path / "trees.csv")) == len(local.trees)
    xr.testing.assert_equal(remote.maps, local.maps)
    xr.testing.assert_equal(remote.biomass, local.biomass)
