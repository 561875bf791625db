import json

import pytest
import rioxarray  # noqa: F401

import canopyslope as cs
from canopyslope.settings import Settings


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, forest = tmp_path_factory.mktemp("inputs"), cs.synthetic.forest(80, 1.0, slope=35)
    forest.dtm.rio.to_raster(folder / "dtm.tif")
    forest.dsm.rio.to_raster(folder / "dsm.tif")
    (folder / "notes.tif").write_text("no raster")
    return folder


@pytest.fixture
def run(cli, inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(inputs)
    return lambda *options: cli("run", "--dtm", "dtm.tif", "-o", tmp_path / "[red]out", *options)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--dsm absent.tif", "absent.tif"),
        ("--dsm notes.tif", "notes.tif"),
        ("--dsm dsm.tif --window-radius -3", "--window-radius cannot be -3"),
        ("--dsm dsm.tif --window-radius wide", "1+0.03*h"),
        ("--dsm dsm.tif --window-radius 9000", "halo"),
        ("--slope-radius nan", "--slope-radius cannot be nan"),
        ("--crown-radius -1", "--crown-radius cannot be -1"),
        ("--crown-radius radii.tif", "radii.tif"),
        ("--crown-angle 90", "below 90"),
        ("--layers slope,dv_spere", "Did you mean dv_sphere?"),
        ("--layers chm", "needs a DSM"),
        ("--dsm dsm.tif --layers crown_id --no-trees", "Leave out --no-trees"),
        ("--dsm dsm.tif --biomass-cell 0.1", "--biomass-cell"),
        ("--dsm dsm.tif --tch-model 3", "A and B"),
        ("--format netcdf", "Choose from zarr, cog"),
        ("--preset alexander", "alexander2018"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(run, tmp_path, options, said):
    code, out, error = run(*options.split())
    lines = [line for line in error.splitlines() if not line.startswith("Note:")]
    assert (code, out, len(lines)) == (2, "", 1)
    assert said in lines[0]
    assert list(tmp_path.iterdir()) == []


def test_results_go_to_stdout_and_progress_to_stderr(run, tmp_path):
    code, out, error = run("--dsm", "dsm.tif", "--bounds", "450010", "5149930", "450070", "5149990")
    summary = json.loads((tmp_path / "[red]out/summary.json").read_text())
    assert (code, summary["format_version"], summary["grid"]["shape"]) == (0, 3, [60, 60])
    assert f"{summary['biomass']['trees']} trees" in out
    assert "[red]out" in out
    assert "Maps and trees: 1/1" in error


def test_layers_without_trees(run, tmp_path):
    assert run("--dsm", "dsm.tif", "--layers", "top_chm,chm", "--no-trees", "--quiet")[0] == 0
    assert set(cs.open_run(tmp_path / "[red]out").maps) == {"chm", "top_chm"}
    assert not (tmp_path / "[red]out/trees.parquet").exists()


def test_explicit_options_win_over_a_preset(run, tmp_path):
    run("--preset", "alexander2018", "--min-height", "5")
    settings = cs.open_run(tmp_path / "[red]out").summary["settings"]
    assert (settings["window_radius"], settings["min_height"]) == (15, 5)


def test_every_setting_is_an_option(cli):
    text = cli("run", "--help")[1]
    assert [
        name for name in Settings.__dataclass_fields__ if f"--{name.replace('_', '-')} " not in text
    ] == []


def test_misspelt_keyword_is_refused():
    with pytest.raises(cs.InputError, match="Did you mean window_radius"):
        Settings.from_options(window_raduis=3)


def test_demo_runs_the_whole_job(cli, tmp_path):
    code, out, _ = cli("demo", "-o", tmp_path)
    assert (code, "plain CHM" in out) == (0, True)
    assert cs.open_run(tmp_path).summary["biomass"]["bias_percent"] > 3
