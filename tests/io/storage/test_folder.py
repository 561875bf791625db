import errno
import json
import os
import pickle
import sys

import numpy as np
import pytest
from object_storage import s3_bucket  # noqa: F401

from canopyslope.errors import InputError
from canopyslope.io.storage import network
from canopyslope.io.storage.folder import Folder, draft_name
from canopyslope.io.storage.network import retry


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    root = tmp_path if request.param == "disk" else request.getfixturevalue("s3_bucket")
    return Folder(root) / "Wald [ö] 1"


def test_files_are_written_listed_read_and_removed(folder):
    assert folder.names() == []
    for name in ("a/b/c.txt", "a2.txt", "d[1].txt", "d1.txt"):
        pickle.loads(pickle.dumps(folder)).write(name, name.encode())
    assert folder.names() == ["a", "a2.txt", "d1.txt", "d[1].txt"]
    assert (folder / "a").read("b/c.txt") == b"a/b/c.txt"
    with folder.open("a2.txt") as file:
        assert file.read() == b"a2.txt"
    for name in ("a", "d[1].txt", "never/there"):
        folder.remove(name)
        assert not folder.exists(name)
    assert folder.names() == ["a2.txt", "d1.txt"]


def test_a_tree_is_moved_or_copied(folder):
    folder.write("old/a", b"1")
    folder.write("old/b/c", b"2")
    (folder.move if folder.is_local else folder.copy)("old", "new")
    folder.remove("old")
    assert (folder.names(), folder.read("new/a"), folder.read("new/b/c")) == (["new"], b"1", b"2")


def test_a_published_file_appears_whole_or_not_at_all(folder):
    with folder.publish("cog/a[1].tif") as path:
        path.write_bytes(b"first")
        path.with_suffix(".ovr").write_bytes(b"a side file")
        assert not folder.exists("cog/a[1].tif")
    with pytest.raises(KeyboardInterrupt), folder.publish("cog/a[1].tif") as path:
        path.write_bytes(b"half")
        raise KeyboardInterrupt
    assert (folder / "cog").names() == ["a[1].tif"]
    assert folder.read("cog/a[1].tif") == b"first"


def test_a_sweep_clears_the_dead_drafts_of_its_names_only(tmp_path):
    folder, other = Folder(tmp_path), draft_name("b.tif")
    folder.write(f"{draft_name('a.tif')}/a.tif", b"half")
    folder.write(other, b"half")
    folder.write(draft_name("cog/b.tif"), b"half")
    folder.sweep("a.tif", "cog/b.tif")
    assert (folder.names(), (folder / "cog").names()) == ([other, "cog"], [])


def test_json_is_strict(tmp_path):
    Folder(tmp_path).write_json("a", {"a": (np.float32("nan"), -np.inf, np.int64(3)), 1: np.array([True])})
    assert json.loads((tmp_path / "a").read_text()) == {"a": [None, None, 3], "1": [True]}


def test_removal_stays_inside_the_folder(tmp_path):
    Folder(tmp_path).write("precious/a", b"")
    folder = Folder(tmp_path / "out")
    folder.write("tree/b", b"")
    for link in ("link", "tree/link"):
        (tmp_path / "out" / link).symlink_to(tmp_path / "precious")
    for name in ("link/a", "../precious", "", "link", "tree"):
        folder.remove(name)
    assert (tmp_path / "precious/a").exists()
    assert list((tmp_path / "out").iterdir()) == []


def test_a_relative_path_keeps_its_meaning_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Folder("out/").url == Folder(f"file://{tmp_path}/out").url == str(tmp_path / "out")


def test_a_missing_s3fs_names_the_extra(monkeypatch):
    import fsspec

    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    assert "s3" not in fsspec.registry
    with pytest.raises(InputError, match="pip install s3fs"):
        Folder("s3://bucket/out").names()


def test_an_unknown_protocol_is_refused_without_its_password():
    with pytest.raises(InputError, match="nope://host/out is no known kind of URL"):
        Folder("nope://me:secret@host/out").names()


def _from_s3(status):
    from botocore.exceptions import ClientError

    error = OSError(errno.EIO, "as s3fs translates it")
    error.__cause__ = ClientError({"ResponseMetadata": {"HTTPStatusCode": status}}, "PutObject")
    return error


@pytest.mark.parametrize(
    ("error", "tries"),
    [
        (ConnectionResetError(), 5),
        (TimeoutError(), 5),
        (_from_s3(503), 5),
        (_from_s3(403), 1),
        (FileNotFoundError(), 1),
        (OSError(errno.ENOSPC, "full"), 1),
    ],
)
def test_only_passing_errors_are_retried(error, tries, monkeypatch):
    monkeypatch.setattr(network, "RETRY_PAUSES", (0,) * 4)
    calls = []

    def flaky(failures):
        calls.append(1)
        if len(calls) <= failures:
            raise error
        return "done"

    with pytest.raises(type(error)):
        retry(lambda: flaky(99))
    assert len(calls) == tries
    calls.clear()
    assert retry(lambda: flaky(tries - 1)) == "done"


@pytest.mark.parametrize("taken", [None, 0, 1000])
def test_bulk_is_written_whole_however_much_of_it_linux_takes_uncached(tmp_path, monkeypatch, taken):
    def write(descriptor, buffers, offset, flags):
        if taken is None:
            raise OSError("Operation not supported")
        return os.pwrite(descriptor, buffers[0][:taken], offset)

    monkeypatch.setattr(os, "pwritev", write, raising=False)
    Folder(tmp_path).write("chunk", content := bytes(range(256)) * 9, bulk=True)
    assert (tmp_path / "chunk").read_bytes() == content
