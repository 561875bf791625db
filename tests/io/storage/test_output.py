import itertools
import os
import threading
import zipfile

import fsspec
import pytest
import rioxarray
from written_maps import some_maps

import canopyslope as cs
from canopyslope.io.storage import lock
from canopyslope.io.storage.commit import STYLE_MARK, writing
from canopyslope.io.storage.folder import Folder
from canopyslope.io.storage.output import Output

VRT = """<VRTDataset rasterXSize="50" rasterYSize="40"><VRTRasterBand dataType="Float32" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">tiles/a.tif</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("inputs")
    cs.to_cog(some_maps().height, home / "tiles/a.tif")
    cs.to_zarr(some_maps(), home / "maps.zarr")
    for name in "site.gpkg", "site.shp", "site.dbf":
        (home / name).write_text("mine")
    (home / "all.vrt").write_text(VRT)
    (home / "link.gpkg").symlink_to("site.gpkg")
    (home / "linked").symlink_to("tiles")
    os.link(home / "site.gpkg", home / "hard.gpkg")
    with zipfile.ZipFile(home / "tiles.zip", "w") as archive:
        archive.write(home / "tiles/a.tif", "a.tif")
    return home


@pytest.mark.parametrize(
    ("output", "source"),
    [
        ("site.gpkg", "site.gpkg#compartments"),
        ("site.gpkg", "tiles/../site.gpkg"),
        ("site.gpkg", "file://{home}/site.gpkg"),
        ("site.gpkg", "link.gpkg#compartments"),
        ("link.gpkg", "site.gpkg"),
        ("hard.gpkg", "site.gpkg"),
        ("site.dbf", "site.shp"),
        ("tiles/a.tfw", "tiles/a.tif"),
        ("tiles/a.tif", "tiles"),
        ("linked/a.tif", "tiles/*.tif"),
        ("tiles/a.tif", "all.vrt"),
        ("tiles.zip", "tiles.zip/a.tif"),
        ("maps.zarr", "maps.zarr/height"),
        ("maps.zarr/new.tif", "maps.zarr"),
    ],
)
@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_an_input_is_no_output_under_any_name(home, monkeypatch, output, source, overwrite):
    monkeypatch.chdir(home)
    with pytest.raises(cs.InputError, match="its input") as refusal:
        Output(output, None, overwrite, [None, 3.5, source.format(home=home)])
    assert "overwrite" not in str(refusal.value)


def test_an_array_knows_its_file_and_a_folder_of_tiles_takes_new_ones(home):
    with (
        rioxarray.open_rasterio(home / "tiles/a.tif") as array,
        pytest.raises(cs.InputError, match="its input"),
    ):
        Output(home / "tiles/a.tif", None, True, [array.to_dataset(name="a")])
    assert Output(home / "tiles/b.tif", None, False, [home / "tiles", home]).name == "b.tif"


def write(folder, content, names=("a.tif", "b.csv")):
    outputs = [Output(folder.locate(name), None, True) for name in names]
    with writing(*outputs):
        for output in outputs:
            output.drafts.write(output.name, content)
        outputs[0].drafts.write("a.qml", STYLE_MARK + content)


@pytest.mark.parametrize("where", ["disk", "objects"])
def test_ctrl_c_at_any_write_leaves_all_old_or_all_new(where, tmp_path, monkeypatch):
    folder, seen = Folder(tmp_path if where == "disk" else f"memory://{tmp_path.name}"), set()

    def interrupting(method, countdown):
        def call(*arguments, **options):
            if next(countdown) == 0:
                raise KeyboardInterrupt
            return method(*arguments, **options)

        return call

    for moment in itertools.count():
        write(folder, b"old")
        assert folder.names() == ["a.qml", "a.tif", "b.csv"]
        countdown = itertools.count(moment, -1)
        with monkeypatch.context() as patch:
            for name in "write", "move", "copy", "remove":
                patch.setattr(Folder, name, interrupting(getattr(Folder, name), countdown))
            try:
                write(folder, b"new")
                break
            except KeyboardInterrupt:
                monkeypatch.setattr(lock, "_is_alive", lambda holder: False)  # as after the process ends
        (content,) = {folder.read(name)[-3:] for name in ("a.tif", "a.qml", "b.csv")}
        seen.add(content)
    assert seen == {b"old", b"new"}
    fsspec.filesystem("memory").store.clear()


@pytest.mark.parametrize("where", ["disk", "objects"])
def test_a_second_writer_waits_and_sweeps_no_drafts(where, tmp_path):
    folder = Folder(tmp_path if where == "disk" else f"memory://{tmp_path.name}")
    second = threading.Thread(target=write, args=(folder, b"second", ["a.tif"]))
    with Output(folder.locate("a.tif"), None, True).writing() as drafts:
        drafts.write("a.tif", b"first")
        second.start()
        second.join(0.2)
        assert second.is_alive() and drafts.read("a.tif") == b"first"
    second.join()
    assert (folder.read("a.tif"), folder.names()) == (b"second", ["a.qml", "a.tif"])


def test_a_users_style_stays_and_gdals_statistics_go(tmp_path):
    write(folder := Folder(tmp_path), b"old")
    folder.write("a.qml", b"mine")
    folder.write("a.tif.aux.xml", b"statistics of the old")
    write(folder, b"new")
    assert (folder.names(), folder.read("a.qml")) == (["a.qml", "a.tif", "b.csv"], b"mine")


def test_a_journal_moves_and_removes_nothing_outside_its_folder(tmp_path):
    (tmp_path / "precious").write_text("mine")
    folder = Folder(tmp_path / "downloaded")
    outside = ["../precious", str(tmp_path / "precious")]
    folder.write_json(".a.tif.commit", {"drafts": ".drafts", "names": outside, "dropped": outside})
    write(folder, b"new")
    folder.write_json(".a.tif.commit", {"drafts": "../precious", "names": [], "dropped": []})
    with pytest.raises(cs.InputError, match="is damaged"):
        write(folder, b"new")
    assert (tmp_path / "precious").read_text() == "mine"
