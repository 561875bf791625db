"""What holds for every command that writes: one commit, no input harmed, and little traffic to object storage."""

import contextlib
import os
import re
import shlex
import shutil
import sys
import threading

import geopandas as gpd
import pytest
import shapely
from object_storage import s3_bucket, traffic  # noqa: F401
from whole_runs import contents

import canopyslope as cs
from canopyslope.cli.app import app, main
from canopyslope.io.storage.commit import finish_commit
from canopyslope.io.storage.folder import Folder
from canopyslope.results.folder import RunFolder

# Each replaces what it wrote before with something else. Paths begin with "./".
COMMANDS = {
    "run": "run --dtm ./in/dtm.tif --dsm ./in/dsm.tif -o ./out --layers chm,chm_corrected,crown_id "
    "--format zarr --format cog --biomass-cell 8 --min-height {5|16}",
    "run --points": "run --points ./in/tiles -o ./from_points --layers chm --no-trees --resolution {1|2}",
    "validate": "validate ./out --field ./in/trees_{a|b}.csv",
    "plots": "plots ./out --plots ./in/plots.csv --radius {6|7}",
    "calibrate": "calibrate ./out --plots ./in/plots.csv --radius {6|7} --target agb",
    "stands": "stands ./out --stands ./in/site.gpkg#{a|b} -o ./mine/stands.csv",
    "report": "report ./out --title {Old|New}",
    "export": "export ./out --{trees|stands} ./mine/table.csv --{crowns|trees} ./mine/shapes.gpkg",
    "correct": "correct ./in/agb_{a|b}.tif --run ./out -o ./mine/corrected.tif",
    "predictors --like": "predictors ./out --like ./in/agb_{a|b}.tif -o ./mine/predictors.zarr",
    "predictors --at": "predictors ./out --at ./in/site.gpkg#{a|b} -o ./mine/predictors.gpkg",
    "grid": "grid ./in/tiles -o ./grids --resolution {1|2} --chunk-size 16",
    "classify": "classify ./in/{tiles|other_tiles} -o ./classified",
    "normalize": "normalize ./in/{tiles|other_tiles} --run ./out -o ./normalised",
}
# Requests, and kB downloaded: about 1.3 times what they take. The rasters have 20 kB, the tiles 170 and the run 600.
MOST_TRAFFIC = {
    "run": (400, 1200),
    "validate": (190, 550),
    "plots": (190, 500),
    "calibrate": (310, 650),
    "stands": (310, 850),
    "report": (180, 450),
    "export": (180, 350),
    "correct": (300, 210),
    "predictors --at": (110, 280),
    "grid": (490, 7000),
    "classify": (210, 3200),
    "normalize": (290, 2400),
}
IN_PLACE = ("validate", "plots", "calibrate", "report")
WRITES = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.truncate", "open")
HIDDEN = re.compile(r"(^|/)\.(?!zattrs$|zarray$|zgroup$|zmetadata$)")
watchers = []


def words(name, version, home):
    line = re.sub(r"\{(\w+)\|(\w+)\}", rf"\{version + 1}", COMMANDS[name])
    return [word.replace("./", f"{home}/", 1) for word in shlex.split(line)] + ["--overwrite"] * (
        name not in IN_PLACE
    )


def write_inputs(folder):
    forest = cs.synthetic.forest(64, 1.0, roughness=0.1, crown_radius=(2.5, 4))
    for name, layer in {"dtm": forest.dtm, "dsm": forest.dsm}.items():
        cs.to_cog(layer, folder / f"{name}.tif")
    whole, chm = shapely.box(*forest.dtm.rio.bounds()), forest.dsm - forest.dtm
    for version, size in {"a": 16, "b": 8}.items():
        cs.to_cog(8 * chm.coarsen(x=size, y=size).mean().rio.write_transform(), folder / f"agb_{version}.tif")
        forest.trees[["x", "y", "height"]][size:].to_csv(folder / f"trees_{version}.csv", index=False)
        gpd.GeoSeries([whole.buffer(-size)], crs=32632).to_file(folder / "site.gpkg", layer=version)
    plots = (8 * chm.coarsen(x=16, y=16).mean()).to_dataframe("agb").reset_index()
    plots[["x", "y", "agb"]].to_csv(folder / "plots.csv", index=False)
    for name, density in {"tiles": 3, "other_tiles": 2}.items():
        (folder / name).mkdir()
        forest.write_cloud(folder / name / "a.laz", density=density)
        forest.write_cloud(folder / name / "b.laz", density=density - 1)


@pytest.fixture(scope="module")
def before(tmp_path_factory):
    """A folder in which every command has been given once, and a copy of it."""
    home = tmp_path_factory.mktemp("writing") / "home"
    write_inputs(home / "in")
    for name in COMMANDS:
        assert main(words(name, 0, home)) == 0, name
    sys.addaudithook(lambda event, given: event in WRITES and [watch() for watch in watchers])
    return home, shutil.copytree(home, home.with_name("copy"))


@pytest.fixture
def home(before):
    home, copy = before
    shutil.rmtree(home)
    return shutil.copytree(copy, home)


def visible(files):
    return {name: content for name, content in files.items() if not HIDDEN.search(name)}


@contextlib.contextmanager
def states_at_each_write(home):
    """All that a kill could leave behind: the folder as it is before each write. Most leave it as it was."""
    states, seen, busy = [], set(), threading.Lock()

    def listing(folder):
        for entry in os.scandir(folder):
            if entry.name.endswith(".commit") or not HIDDEN.search(entry.name):
                yield from listing(entry) if entry.is_dir() else [(entry.path, entry.stat().st_mtime_ns)]

    def watch():
        if busy.acquire(blocking=False):  # its own reading is an event too
            if (state := frozenset(listing(home))) not in seen:
                seen.add(state)
                states.append(contents(home))
            busy.release()

    watchers.append(watch)
    try:
        yield states
    finally:
        watchers.clear()


def as_the_next_command_finds_it(home, files):
    journals = [home / name for name in files if name.endswith(".commit")]
    if not journals:
        return visible(files)
    shutil.rmtree(home)
    for name, content in files.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_bytes(content)
    for journal in journals:
        finish_commit(Folder(journal.parent), journal.name[1:].removesuffix(".commit"))
    return visible(contents(home))


def test_every_command_is_tried():
    names = {command.callback.__name__ for command in app.registered_commands} - {"demo"}  # which calls `run`
    assert names == {name.split()[0] for name in COMMANDS} == {name.split()[0] for name in MOST_TRAFFIC}


@pytest.mark.parametrize("name", COMMANDS)
def test_killed_at_any_write_a_command_leaves_all_old_or_all_new(cli, home, name):
    old = contents(home)
    with states_at_each_write(home) as states:
        status, _, errors = cli(*words(name, 1, home))
    new = contents(home)
    assert status == 0, errors
    assert differences(old, new) and sorted(new) == sorted(visible(new))
    for state in states:
        found = as_the_next_command_finds_it(home, state)
        assert not differences(found, old) or not differences(found, new)
        in_run = {item for item in visible(state).items() if not item[0].startswith("mine/")}
        assert (
            not dict(in_run - old.items()).keys() or not dict(in_run - new.items()).keys()
        )  # never side by side


def differences(files, others):
    return [name for name in files | others if files.get(name) != others.get(name)]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on file size")
@pytest.mark.parametrize(
    ("name", "room"), [*((name, 1000) for name in COMMANDS), ("export", 100_000), ("stands", 110_000)]
)
def test_without_room_a_command_names_the_file_and_changes_nothing(cli, home, name, room):
    """The larger limits are met inside SQLite, and by the report, which comes last."""
    import resource

    old, usual = contents(home), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        status, _, errors = cli(*words(name, 1, home))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (status, f"no room to write {home}/" in errors) == (1, True), errors
    assert not differences(visible(contents(home)), old)


@pytest.mark.parametrize(
    "line",
    [
        "run --dtm in/dtm.tif --chm out/cog/chm.tif -o out",
        "stands out --stands in/site.gpkg#a -o in/site.gpkg",
        "stands out --stands in/site.gpkg#a -o out/plots.csv",
        "export out -o out/stands.gpkg",
        "correct in/agb_a.tif --run out -o in/agb_a.tif",
        "correct in/agb_a.tif --run out --dtm in/dtm.tif -o in/dtm.tif",
        "correct in/agb_a.tif --run out -o out/biomass.tif",
        "predictors out --like in/agb_a.tif -o in/agb_a.tif",
        "predictors out --like in/agb_a.tif -o out/maps.zarr",
        "predictors out --at in/site.gpkg#a -o in/site.gpkg",
        "classify classified -o classified",
        "normalize classified --run out -o classified",
    ],
)
def test_no_command_writes_over_what_it_reads(cli, home, monkeypatch, line):
    monkeypatch.chdir(home)
    old = contents(home)
    status, _, errors = cli(*line.split(), "--overwrite")
    assert (status, "its input" in errors) == (2, True), errors
    assert not differences(contents(home), old)


def test_stands_of_an_earlier_calibration_are_not_exported(cli, home):
    assert cli(*words("calibrate", 1, home))[0] == 0
    status, _, errors = cli("export", home / "out", "-o", home / "all.gpkg")
    assert (status, "earlier calibration" in errors) == (2, True)
    assert cli(*words("stands", 0, home))[0] == cli("export", home / "out", "-o", home / "all.gpkg")[0] == 0


def test_what_was_read_from_a_replaced_run_is_not_written_into_the_new(cli, home):
    run = cs.open_run(home / "out")
    began = RunFolder.open(home / "out")
    assert cli(*words("run", 1, home))[0] == 0
    with pytest.raises(cs.InputError, match="replaced"), began.writing() as drafts:
        drafts.write_json(RunFolder.CALIBRATION, {})
    with pytest.raises(cs.InputError, match="replaced"):
        run.export_trees(home / "trees.csv")
    assert not list(home.glob("out/calibrat*"))


def test_object_storage_is_asked_little(cli, home, s3_bucket):  # noqa: F811
    for name, content in contents(home / "in").items():
        Folder(s3_bucket).write(f"in/{name}", content)
    too_much = {}
    for name, (requests, kilobytes) in MOST_TRAFFIC.items():
        traffic()
        status, _, errors = cli(*words(name, 0, s3_bucket))
        used = traffic()
        assert status == 0 and used["read"], errors
        if used["requests"] > requests or used["read"] > 1000 * kilobytes:
            too_much[name] = used
    assert not too_much
