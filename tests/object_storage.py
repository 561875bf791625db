"""A moto S3 server on loopback. Import the fixture: `from object_storage import s3_bucket`."""

import functools
import json
import os
import subprocess
import sys
import urllib.request

import pytest

ACCESS_KEY, SECRET_KEY = "dummy-access-key", "dummy-secret-key"

# A process of its own, because GDAL may hold the GIL while it waits. It ends when its stdin closes.
_SERVER = """
import collections, json, os, sys, threading
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

s3, control = create_backend_app("s3"), DomainDispatcherApplication(create_backend_app)
counts, lock = collections.Counter(), threading.Lock()

def counting(request, respond):
    with lock:
        if request["PATH_INFO"] == "/traffic":
            respond("200 OK", [])
            body = json.dumps(counts).encode()
            counts.clear()
            return [body]
        body = b"".join((control if request["PATH_INFO"].startswith("/moto-api") else s3)(request, respond))
        fetched = request["REQUEST_METHOD"] == "GET" and "list-type" not in request["QUERY_STRING"]
        counts.update(requests=1, read=len(body) * fetched, written=int(request.get("CONTENT_LENGTH") or 0))
        return [body]

server = make_server("127.0.0.1", 0, counting, threaded=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()
os._exit(0)
"""


@functools.cache
def _server():
    process = subprocess.Popen(
        [sys.executable, "-c", _SERVER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    return process, f"127.0.0.1:{int(process.stdout.readline())}"


def traffic():
    """The requests, and the bytes of objects read and written, since this was last called."""
    with urllib.request.urlopen(f"http://{_server()[1]}/traffic") as answer:
        return {"requests": 0, "read": 0, "written": 0} | json.load(answer)


@pytest.fixture
def s3_bucket(monkeypatch):
    """An empty "s3://bucket". The endpoint and keys are in the environment, so subprocesses see them too."""
    import s3fs

    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    environment = {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "AWS_HTTPS": "NO",
        "AWS_VIRTUAL_HOSTING": "FALSE",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    _, host = _server()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{host}")
    monkeypatch.setenv("AWS_S3_ENDPOINT", host)  # GDAL's name for it

    urllib.request.urlopen(f"http://{host}/moto-api/reset", data=b"").close()
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().mkdir("bucket")
    yield "s3://bucket"
    s3fs.S3FileSystem.clear_instance_cache()
