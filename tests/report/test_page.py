import html
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from reading import first_screen, sections, source, words

import canopyslope as cs
from canopyslope.methods.correction.uncertainty import SPHERES
from canopyslope.report import page


def grid(values, cell=1.0, crs="EPSG:32632"):
    import rioxarray  # noqa: F401
    from affine import Affine

    values = np.asarray(values, "float32")
    y, x = (cell * (np.arange(size) + 0.5) for size in values.shape)
    array = xr.DataArray(values, {"y": 5_000_000 - y, "x": 500_000 + x}, ("y", "x"))
    array = array.rio.write_transform(Affine(cell, 0, 500_000, 0, -cell, 5_000_000))
    return array.rio.write_crs(crs) if crs else array


def one_tree(slope, shape=(41, 41)):
    """A sphere of 5 m radius, 20 m tall, on ground that falls to the east."""
    rows, cols = np.indices(shape) - np.array(shape)[:, None, None] // 2
    ground, squared = 100 - np.tan(np.radians(slope)) * cols, rows**2 + cols**2
    return ground, np.where(squared <= 25, 115 + np.sqrt(np.maximum(25 - squared, 0)), ground)


def run_on(tmp_path, dtm, dsm=None, reading=None, **options):
    rasters = [
        cells if cells is None or isinstance(cells, xr.DataArray) else grid(cells) for cells in (dtm, dsm)
    ]
    run = cs.run(cs.open_survey(*rasters, **reading or {}), tmp_path / "out", quiet=True, **options)
    page.write_report(run._folder)  # which, unlike a run, does not forgive a fault
    assert not re.search(
        r"\b(nan|None|inf)\b", re.sub(r'src="data:[^"]*"', "", source(run)).replace("None of", "")
    )
    return run


def test_the_answer_is_that_of_the_geometry(tmp_path):
    # A slope of 3 in 4 moves the top 5·sin θ = 3 m, and lifts it 5·(sec θ − 1) = 1.25 m.
    run = run_on(tmp_path, *one_tree(np.degrees(np.arctan(0.75))))
    percent = 100 * ((21.25 / 20) ** 2.013 - 1)
    assert f"It makes the trees 1.25 m too tall, which gives +{percent:.1f} %" in words(run)
    assert "It is 20.0 m tall" in words(run)
    assert "DH 3.0 m" in words(run)
    assert "falls to the east at 37°" in words(run)


def test_the_sections_come_in_order(checked_run, steep_run):
    usual = ["What slope does to heights", "Uncalibrated biomass"]
    assert sections(steep_run) == [*usual, "The run"]
    checks = ["Against field trees", "Plots, before and after the correction"]
    assert sections(checked_run) == ["Stands", "Calibration", *usual, *checks, "The run"]
    assert words(checked_run).index("The run") < words(checked_run).index("is odd")


def test_users_text_stays_text(checked_run, hostile):
    assert "<img src=x" not in source(checked_run)
    for text in (
        f"{hostile}/dsm.tif",
        f"{hostile} is odd. Give --nodata",
        f"{hostile}/field.csv",
        f"{hostile}15",
    ):
        assert text in words(checked_run)


def test_the_page_is_the_same_in_any_folder_and_chunks(steep, steep_run, tmp_path):
    again = cs.run(cs.open_survey(steep.dtm, steep.dsm), tmp_path / "elsewhere", chunk_size=128, quiet=True)
    assert source(again) == source(steep_run)


def test_the_command_writes_the_same_page_without_matplotlib(steep_run):
    before = source(steep_run)
    Path(steep_run.path, "report.html").unlink()
    code = "import sys; from canopyslope.cli.app import main; sys.exit(main() or 'matplotlib' in sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, "report", steep_run.path], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert source(steep_run) == before


def test_the_command_refuses_a_folder_without_a_run(cli, tmp_path):
    code, _, error = cli("report", tmp_path)
    assert code == 2
    assert "holds no run" in error


def test_the_command_names_a_missing_or_damaged_file_and_keeps_the_page(cli, tmp_path):
    run = run_on(tmp_path, one_tree(30)[0])
    before = source(run)
    Path(run.path, "plots.json").write_text("{")
    assert re.search(r"plots.json is damaged", cli("report", run.path)[2])
    Path(run.path, "extras", "overview.npz").unlink()
    code, _, error = cli("report", run.path)
    assert (code, source(run)) == (2, before)
    assert "overview.npz is missing" in error


def test_cells_as_wide_as_crowns_bring_a_warning(tmp_path, steep_run):
    run = run_on(tmp_path, *(grid(cells, 5) for cells in one_tree(30)))
    assert "Cells of 5 m hide the shape of most crowns" in words(run)
    assert "hide the shape" not in words(steep_run)


def test_cells_that_merge_small_crowns_bring_a_note_and_no_warning(tmp_path, steep_run):
    run = run_on(tmp_path, *(grid(cells, 2) for cells in one_tree(30)))
    assert "In cells of 2 m small crowns merge" in words(run)
    assert not any("crowns" in warning for warning in run.summary["warnings"])
    assert "crowns merge" not in words(steep_run)


def test_the_command_on_the_page_repeats_the_run(cli, tmp_path, monkeypatch):
    folder = tmp_path / "it's a survey"
    for name, cells in zip(("dtm", "dsm"), one_tree(30), strict=True):
        cs.to_cog(grid(cells).rename(name), folder / f"{name}.tif")
    cs.to_cog(grid(np.full((41, 41), 4)).rename("radius"), folder / "radius.tif")
    inputs = [word for name in ("dtm", "dsm") for word in (f"--{name}", folder / f"{name}.tif")]
    options = "--preset duan2015 --window-radius 1+0.1*h --tch-model 2.5,1.4 --layers chm,slope --format cog"
    options += " --nodata -1 --z-unit m --bounds 500002,4999961,500039,4999998"
    first = cli(
        "run", *inputs, "--crown-radius", folder / "radius.tif", *options.split(), "-o", tmp_path / "a"
    )
    assert first[0] == 0, first
    run = cs.open_run(tmp_path / "a")

    command = html.unescape(re.search(r"<pre>(.*)</pre>", source(run), re.S)[1])
    assert str(tmp_path) not in source(run)
    monkeypatch.chdir(folder)
    assert cli(*shlex.split(command.replace("\\\n", ""))[1:])[0] == 0
    assert cs.open_run("OUT").summary | {"inputs": None} == run.summary | {"inputs": None}


def test_arrays_have_no_command(steep_run):
    assert "canopyslope run" not in words(steep_run)


def test_a_fault_in_the_page_does_not_lose_the_run(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(page, "_content", lambda run: 1 / 0)
    run = cs.run(cs.open_survey(*map(grid, one_tree(30))), tmp_path, quiet=True)
    assert len(run.trees) == 1
    assert "report.html could not be written: division by zero" in caplog.text


@pytest.mark.parametrize(
    ("with_dsm", "options", "cause"),
    [
        (False, {}, "had only the ground"),
        (False, {"layers": "slope"}, "had only the ground"),
        (True, {"no_trees": True}, "did not look for trees"),
        (True, {"min_height": 30}, "No tree of 30 m or more was found"),
    ],
)
def test_without_trees_the_page_gives_the_range_of_real_crowns(tmp_path, with_dsm, options, cause):
    run = run_on(tmp_path, *one_tree(60)[: 1 + with_dsm], **options)
    assert "mean slope of 60°" in words(run)
    assert f"{SPHERES.narrow:.2f} to {SPHERES.wide:.2f} m too tall on average" in words(run)  # sec 60° = 2
    assert "five real forests" in words(run)
    assert cause in words(run)
    assert sections(run) == ["The run"]


def test_flat_ground_needs_no_correction(tmp_path):
    run = run_on(tmp_path, *one_tree(0))
    assert "Slope adds nothing" in words(run)
    for title in (
        "Tops slide downhill",
        "Expected height error",
        "Biomass error from slope",
        "How far the top moves",
    ):
        assert title not in words(run)


@pytest.mark.parametrize("shape", [(1, 1), (1, 41), (41, 1), (2, 2), (3, 900)])
def test_a_sliver_has_a_page(tmp_path, shape):
    assert sections(run_on(tmp_path, *one_tree(30, shape)))[-1] == "The run"


def test_a_grid_without_a_crs_says_so(tmp_path):
    run = run_on(tmp_path, *(grid(cells, crs=None) for cells in one_tree(30)))
    assert "no coordinate system" in words(run)


def test_feet_become_metres(tmp_path):
    foot = 1200 / 3937
    rasters = (grid(cells / foot, 1 / foot, "EPSG:2927") for cells in one_tree(np.degrees(np.arctan(0.75))))
    run = run_on(tmp_path, *rasters, {"z_unit": "us-ft"})
    assert "DH 3.0 m" in words(run)
    # The survey is 41 m wide.
    assert f'width:{100 * 10 / 41:.2f}%">10 m<' in source(run)


def test_a_crop_may_cut_the_example_tree(tmp_path):
    run = run_on(tmp_path, *one_tree(37), {"bounds": (500_018, 4_999_970, 500_022, 4_999_990)})
    assert "It is 20.0 m tall" in words(run)


@pytest.mark.parametrize("first", [0, 2], ids=["two specks", "missed by the overview"])
def test_a_grid_that_is_nearly_empty_has_no_maps(tmp_path, first):
    ground = np.full((12, 32_000), np.nan)
    for left in first, 31_960:
        ground[first : first + 8, left : left + 8] = one_tree(30, (8, 8))[0]
    run = run_on(tmp_path, ground)
    assert sections(run) == ["The run"]
    assert "mean slope of 30°" in words(run)


def test_trees_without_a_slope_have_a_page(tmp_path):
    ground, surface = one_tree(37)
    ground[1::2] = np.nan  # no cell has its eight neighbours
    assert "too tall" in words(run_on(tmp_path, ground, surface, window_radius=5))


def test_the_bias_and_the_heights_come_with_their_uncertainty(steep_run):
    likely = "{:+.1f} to {:+.1f}".format(*steep_run.summary["biomass"]["plain_bias_interval"]).replace(
        "-", "−"
    )
    assert first_screen(steep_run).count(f"likely {likely} %") == 2
    assert likely in words(steep_run).partition("Uncalibrated biomass")[2]
    assert "Uncertainty of height" in first_screen(steep_run)
    assert re.search(r"standard error of \d\.\d\d m", words(steep_run))


def test_a_lean_is_told_and_leaves_the_cross_section_as_it_was_measured(tmp_path):
    run = run_on(tmp_path, *one_tree(np.degrees(np.arctan(0.75))), lean=10)
    assert "lean downhill, by 10°" in first_screen(run)
    assert "It is 20.0 m tall" in words(run)


def test_a_top_that_only_leans_is_no_example(tmp_path):
    ground, _ = one_tree(20)
    cone = 120 - 4 * np.hypot(*(np.indices(ground.shape) - 20))
    assert "Tops slide downhill" not in words(run_on(tmp_path, ground, np.maximum(ground, cone), lean=8))


def test_filled_voids_are_counted(tmp_path):
    ground, surface = one_tree(30)
    ground[19:22, 19:22] = np.nan
    assert "9 cells of voids in the DTM filled" in words(run_on(tmp_path, ground, surface))


def test_the_page_tells_whether_the_error_grows_with_slope(checked_run):
    verdict = json.loads(Path(checked_run.path, "validation.json").read_text("utf-8"))["slope_error"][
        "verdict"
    ]
    assert verdict in words(checked_run)
