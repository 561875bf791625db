"""Real processes are killed, interrupted and starved of disk, and the same command finishes their work."""

import os
import shutil
import signal
import sys

import pytest
from whole_runs import (
    CHUNK_SIZE,
    CHUNKS,
    assert_undisturbed,
    command,
    contents,
    disturbed_process,
    survey_folder,
)

import canopyslope as cs

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the faults are POSIX signals and limits")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def finished(out):
    return shutil.copytree(survey_folder() / "undisturbed", out)


def suffer(arguments, *disturbance):
    with disturbed_process(arguments, *disturbance) as process:
        errors = process.communicate(timeout=300)[1]
    return process.returncode, errors


def assert_resumes(cli, out):
    """Gives the number of chunks that were done already."""
    with pytest.raises(cs.InputError, match="unfinished"):
        cs.open_run(out)
    markers = [path.name for path in out.glob(".run.work/done/[0-9]*")]
    chunks = [".".join(str(int(edge) // CHUNK_SIZE) for edge in marker.split("_")) for marker in markers]
    written_at = {
        path: path.stat().st_mtime_ns for key in chunks for path in out.glob(f"maps.zarr/chm/{key}")
    }
    code, _, errors = cli(*command(out))
    assert code == 0, errors
    assert f": {len(markers)}/{CHUNKS}" in errors.splitlines()[0]
    assert [path.stat().st_mtime_ns for path in written_at] == list(written_at.values())
    assert_undisturbed(out)
    return len(written_at)


@pytest.mark.parametrize(
    ("moment", "count", "done"),
    [
        (r"rename .*\.zattrs", 2, 0),
        (r"rename .*dv_sphere/\d", 4, 3),
        (r"rename .*cog/.*\.tif", 2, CHUNKS),
        (r"rename .*summary\.json", 1, CHUNKS),
    ],
    ids=["in the metadata", "in a chunk", "among the COGs", "at the summary"],
)
def test_a_killed_run_resumes(cli, out, moment, count, done):
    assert suffer(command(out, "--workers", "1"), "SIGKILL", moment, count)[0] == -signal.SIGKILL
    assert assert_resumes(cli, out) == done


def test_a_run_killed_before_its_record_leaves_nothing_in_the_way(cli, out):
    assert suffer(command(out), "SIGKILL", r"rename .*run\.json")[0] == -signal.SIGKILL
    assert cli(*command(out))[0] == 0
    assert_undisturbed(out)


def test_a_run_killed_while_tidying_up_is_finished(cli, out):
    assert suffer(command(out), "SIGKILL", r"rmtree .*\.run\.work$")[0] == -signal.SIGKILL
    assert cs.open_run(out).summary["counts"]["trees"] > 100
    code, _, errors = cli(*command(out))
    assert (code, errors) == (0, "")
    assert_undisturbed(out)


def test_a_killed_overwrite_leaves_the_old_run_and_resumes(cli, finished):
    other = command(finished, "--crown-radius", "9")
    assert (
        suffer([*other, "--overwrite", "--workers", "1"], "SIGKILL", r"rename .*done/", 4)[0]
        == -signal.SIGKILL
    )
    old = contents(survey_folder() / "undisturbed")
    assert {name: content for name, content in contents(finished).items() if name[0] != "."} == old
    code, _, errors = cli(*other)
    assert (code, f": 3/{CHUNKS}" in errors.splitlines()[0]) == (0, True)
    assert cs.open_run(finished).summary["settings"]["crown_radius"] == 9
    assert sorted(contents(finished)) == sorted(old)


def test_ctrl_c_stops_a_run_that_then_resumes(cli, out):
    code, errors = suffer(command(out, "--workers", "2"), "SIGINT", r"rename .*done/", 2)
    assert (code, errors.splitlines()[-1]) == (130, "Interrupted. The same command resumes a run.")
    assert "Traceback" not in errors
    assert 2 <= assert_resumes(cli, out) < CHUNKS


@pytest.mark.parametrize(("moment", "count"), [("done/", 3), ("cog/", 1)])
def test_a_full_disk_is_told_and_the_run_resumes(cli, out, moment, count):
    code, errors = suffer(command(out, "--workers", "1"), "full disk", f"rename .*{moment}", count)
    assert code == 1
    assert "File too large" in errors.splitlines()[-1]
    assert str(out) in errors.splitlines()[-1]
    assert "Traceback" not in errors
    assert assert_resumes(cli, out) >= 3


def test_a_second_run_is_refused_until_the_first_is_dead(cli, out):
    with disturbed_process(command(out), "SIGSTOP", r"rename .*done/", 4) as first:
        assert os.WIFSTOPPED(os.waitpid(first.pid, os.WUNTRACED)[1])
        before = contents(out)
        for more in ([], ["--overwrite"]):
            code, _, errors = cli(*command(out, *more))
            assert (code, "Another run is writing" in errors) == (2, True)
        assert contents(out) == before
    assert assert_resumes(cli, out) > 0


def test_other_settings_are_refused_by_name(cli, finished):
    code, _, errors = cli(*command(finished, "--crown-radius", "6"))
    assert code == 2
    assert all(words in errors for words in ("crown_radius was 3.5 and is now 6.0", "--overwrite"))
    assert_undisturbed(finished)


def test_a_changed_input_is_refused_by_name(cli, out, tmp_path):
    for name in ("dtm.tif", "dsm.tif"):
        shutil.copy(survey_folder() / name, tmp_path)
    assert cli(*command(out, inputs=tmp_path))[0] == 0
    cs.to_cog(cs.open_survey(tmp_path / "dsm.tif").dtm + 1, tmp_path / "dsm.tif", overwrite=True)
    code, _, errors = cli(*command(out, inputs=tmp_path))
    assert code == 2
    assert all(words in errors for words in ("inputs.dsm comes from", "--overwrite"))


def test_overwrite_removes_nothing_until_the_new_inputs_have_passed(cli, finished, tmp_path):
    shutil.copy(survey_folder() / "dtm.tif", tmp_path / "dsm.tif")
    assert cli(*command(finished, "--overwrite", inputs=tmp_path))[0] == 2  # no DTM
    shutil.copy(survey_folder() / "dsm.tif", tmp_path / "dtm.tif")
    assert cli(*command(finished, "--overwrite", inputs=tmp_path))[0] == 2  # the two are swapped
    assert cli(*command(finished, "--overwrite", "--layers", "nope"))[0] == 2
    assert_undisturbed(finished)


def test_overwrite_removes_all_of_the_old_run_and_nothing_of_the_users(cli, finished):
    mine = {"notes.txt", "cog/chm.qml", "cog/slope.tif"}
    for name in mine:
        (finished / name).write_text("mine")
    dtm = survey_folder() / "dtm.tif"
    assert cli("run", "--dtm", dtm, "--layers", "slope", "-o", finished, "--overwrite")[0] == 0
    left = contents(finished)
    assert {name for name in left if left[name] == b"mine"} == mine
    assert not {"trees.parquet", "biomass.tif", "cog/chm.tif", "maps.zarr/chm/0.0"} & set(left)
