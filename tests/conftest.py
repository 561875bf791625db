import os
import sys
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

from canopyslope.cli.app import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real surveys, which are not part of the repository."""
    folder = Path(os.environ.get("CANOPYSLOPE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real surveys are absent; set CANOPYSLOPE_DATA to their folder")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and gives its exit code, stdout and stderr."""

    def call(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call


@pytest.fixture(autouse=True)
def no_client_is_left_behind():
    """A client that outlives its cluster stays Dask's default, and a later test would wait on it for ever."""
    yield
    if "distributed" in sys.modules and (client := getattr(dask.base.get_scheduler(), "__self__", None)):
        client.close(timeout=2)
        pytest.fail(f"{client} was left as the default scheduler")
