import json

import pytest
from object_storage import s3_bucket  # noqa: F401

from canopyslope.engine.ledger import claim
from canopyslope.errors import InputError
from canopyslope.io.storage.folder import Folder, draft_name

MANIFEST = {"settings": {"radius": 5.0, "model": (1, 2)}, "dtm": {"sources": ["a.tif"], "fingerprint": "1"}}
OTHER = MANIFEST | {"settings": {"radius": 6.0, "model": (1, 2)}}
PRODUCTS = ["maps.zarr", "cog/chm.tif", "summary.json"]


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "out")


def job(folder, manifest=MANIFEST, *, overwrite=False, finish=True):
    with claim(folder, manifest, PRODUCTS, overwrite=overwrite) as ledger:
        ledger.folder.write("maps.zarr/chm/0.0", b"cells")
        ledger.folder.write("cog/chm.tif", b"cells")
        ledger.work.write("done/0.0", b"")
        if finish:
            ledger.folder.write("summary.json", b"{}")
            ledger.clean_up()


def files(tmp_path):
    return {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize("where", ["disk", "s3"])
def test_a_job_is_resumed_finished_and_replaced(where, folder, request):
    folder = folder if where == "disk" else Folder(request.getfixturevalue("s3_bucket"))
    job(folder, finish=False)
    with claim(folder, MANIFEST, PRODUCTS, overwrite=False) as ledger:
        assert (ledger.finished, ledger.done()) == (False, {"0.0"})
    job(folder)
    assert folder.names() == ["cog", "maps.zarr", "run.json", "summary.json"]
    with claim(folder, MANIFEST, PRODUCTS, overwrite=False) as ledger:
        assert ledger.finished
    with claim(folder, MANIFEST, PRODUCTS, overwrite=True) as ledger:
        assert (ledger.finished, ledger.done()) == (False, set())
        assert folder.exists("summary.json")  # until the commit
        ledger.folder.write("summary.json", b"new")
        ledger.clean_up()
    assert (folder.names(), folder.read("summary.json")) == (["run.json", "summary.json"], b"new")


@pytest.mark.parametrize(
    ("manifest", "words"),
    [
        (OTHER, "settings.radius was 5.0 and is now 6.0"),
        (MANIFEST | {"dtm": {"sources": ["a.tif"], "fingerprint": "2"}}, "dtm comes from other files"),
        (MANIFEST | {"dtm": {"sources": ["b.tif"]}}, 'was ["a.tif"] and is now ["b.tif"]'),
        (MANIFEST | {"crs": "https://me:secret@host/crs"}, 'crs was not set and is now "https://host/crs"'),
    ],
)
@pytest.mark.parametrize("finish", [True, False])
def test_another_job_is_refused_with_the_difference(folder, tmp_path, manifest, words, finish):
    job(folder, finish=finish)
    before = files(tmp_path)
    with pytest.raises(InputError, match="overwrite=") as refusal:
        job(folder, manifest)
    assert words in str(refusal.value)
    assert files(tmp_path) == before


def test_overwrite_spares_the_users_files(folder, tmp_path):
    folder.write("notes.txt", b"")
    job(folder)
    folder.write("cog/chm.qml", b"")
    with claim(folder, OTHER, ["summary.json"], overwrite=True) as ledger:
        ledger.clean_up()
    assert files(tmp_path) == {"out/notes.txt", "out/cog/chm.qml", "out/run.json"}


@pytest.mark.parametrize("name", ["summary.json", "cog/chm.tif", "maps.zarr/mine", "run.json"])
def test_a_name_that_is_taken_is_refused_even_with_overwrite(folder, tmp_path, name):
    folder.write(name, b'{"mine": 1}')
    with pytest.raises(InputError, match="is in the way"):
        job(folder, overwrite=True)
    assert files(tmp_path) == {f"out/{name}"}


def test_a_refusal_comes_before_any_removal(folder, tmp_path):
    job(folder)
    folder.write("cog/slope.tif", b"mine")
    before = files(tmp_path)
    with (
        pytest.raises(InputError, match=r"slope\.tif is in the way"),
        claim(folder, OTHER, [*PRODUCTS, "cog/slope.tif"], overwrite=True),
    ):
        pass
    assert files(tmp_path) == before


def test_an_edited_record_removes_nothing_outside_the_folder(folder, tmp_path):
    job(folder)
    (tmp_path / "precious").touch()
    record = folder.read_json("run.json")
    record["products"] += ["../precious", str(tmp_path / "precious"), "."]
    folder.write("run.json", json.dumps(record).encode())
    folder.write("notes.txt", b"")
    job(folder, overwrite=True)
    assert {"precious", "out/notes.txt"} <= files(tmp_path)


@pytest.mark.parametrize("removals", range(1, 5))
def test_an_unfinished_job_that_is_half_cleared_is_not_resumed(folder, monkeypatch, removals):
    job(folder, finish=False)
    remove, calls = Folder.remove, iter(range(removals))

    def remove_until_interrupted(self, name):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        remove(self, name)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "remove", remove_until_interrupted)
        job(folder, OTHER, overwrite=True)
    assert not folder.exists("summary.json")
    with claim(folder, MANIFEST, PRODUCTS, overwrite=False):
        pass
    assert folder.names() == ["run.json"]


def test_the_drafts_of_killed_processes_are_no_markers_and_are_cleared(folder, tmp_path):
    job(folder, finish=False)
    with claim(folder, MANIFEST, PRODUCTS, overwrite=False) as ledger:
        ledger.work.write(draft_name("done/0.1"), b"")
        for name in ("maps.zarr/chm/0.1", "maps.zarr/.zattrs", "cog/chm.tif", "summary.json", "run.json"):
            folder.write(draft_name(name), b"half")
        assert ledger.done() == {"0.0"}
        ledger.clean_up()
    assert files(tmp_path) == {"out/maps.zarr/chm/0.0", "out/cog/chm.tif", "out/run.json"}


def test_a_folder_in_use_is_refused(folder):
    with claim(folder, MANIFEST, PRODUCTS, overwrite=False):
        for _ in range(2):  # a refused run must not lift the lock
            with pytest.raises(InputError, match="Another run"):
                job(folder, overwrite=True)
    job(folder)


def test_two_kinds_of_job_share_a_folder(folder):
    with claim(folder, {}, ["dsm.tif"], overwrite=False, manifest_name="grid.json", last="dsm.tif") as ledger:
        ledger.folder.write("dsm.tif", b"")
        job(folder)
        assert not folder.exists("dsm.tif")  # only a first run writes in place
        ledger.clean_up()
    job(folder, OTHER, overwrite=True)
    with claim(folder, {}, ["dsm.tif"], overwrite=False, manifest_name="grid.json", last="dsm.tif") as ledger:
        assert ledger.finished


def test_a_file_is_no_output_folder(tmp_path):
    (tmp_path / "file").touch()
    for path in ("file", "file/out"):
        with pytest.raises(InputError, match="a file is in the way"):
            job(Folder(tmp_path / path))
