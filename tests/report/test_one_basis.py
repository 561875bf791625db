import base64
import html
import json
import re
import shlex
import shutil
import zlib
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from reading import first_screen, map_of, numbers, sections, source, tables, words

import canopyslope as cs
from canopyslope.report import headline

X, Y = (axis.ravel() for axis in np.meshgrid(450_012.5 + 25 * np.arange(4), 5_149_912.5 + 25 * np.arange(4)))
PLOTS = pd.DataFrame({"x": X, "y": Y, "value": 300.0 + 7 * (np.arange(16) % 7)})


def strips(**spans):
    """Stands across the survey, which is 100 m wide, from west to east."""
    boxes = [shapely.box(450_000 + a, 5_149_900, 450_000 + b, 5_150_000) for a, b in spans.values()]
    return gpd.GeoDataFrame({"name": list(spans)}, geometry=boxes, crs=32632)


@pytest.fixture
def run(steep_run, tmp_path):
    return cs.open_run(shutil.copytree(steep_run.path, tmp_path / "run"))


def saved(run, name):
    return json.loads(Path(run.path, name).read_text("utf-8"))


def test_a_calibrated_first_screen_has_all_that_a_client_quotes_and_nothing_uncalibrated(crowded_run):
    survey, text = saved(crowded_run, "calibration.json")["survey"], first_screen(crowded_run)
    total = np.array([survey[key] for key in ("total_ci_low", "total_ci_high", "total")])
    for name, unit, factor in (
        ("biomass", "t", 1),
        ("biomass", "t/ha", 1),  # the survey is one hectare
        ("carbon", "t", 0.47),
        ("CO₂e", "t", 0.47 * 44 / 12),
    ):
        tile = re.search(rf"{name} 95 % interval (\S+ to \S+ \S+) {unit} ", text)
        assert numbers(tile[1]) == pytest.approx(factor * total, abs=0.5)
    assert "The 1.00 ha surveyed hold" in text
    assert "plots absorb" in text
    assert not re.search("ncalibrated|too high", text)
    assert "Uncalibrated, the trees weigh" in words(crowded_run)


def test_the_calibrated_map_shows_the_calibrated_cells(crowded_run):
    themes = map_of(crowded_run)["themes"]
    bands = crowded_run._folder.bands("calibrated.tif")
    assert [theme["title"] for theme in themes[:2]] == ["Biomass", "Uncertainty of biomass"]
    for theme, band in zip(themes, ["estimate", "standard_error"], strict=False):
        steps = np.frombuffer(zlib.decompress(base64.b64decode(theme["cells"])), np.uint8)
        cells = theme["low"] + theme["step"] * (np.cumsum(steps, dtype=np.uint8).reshape(200, 200) - 1.0)
        assert cells == pytest.approx(np.kron(bands[band].values, np.ones((40, 40))), abs=theme["step"])


def test_500_stands_sum_to_the_headline(crowded_run):
    header, *rows, summed, survey = tables(crowded_run)[0]
    assert header[3:] == ["Biomass (t)", "Biomass (t/ha)", "Carbon (t)", "CO₂e (t)"]
    assert (len(rows), summed[0], survey[0]) == (500, "Sum of 500 stands", "The whole survey")
    assert f"hold {survey[3].split()[0]} t" in first_screen(crowded_run)
    for column in 3, 5, 6:
        assert all(len(numbers(row[column])) == 3 for row in rows)
        total = sum(numbers(row[column])[0] for row in rows)
        assert [numbers(row[column])[0] for row in (summed, survey)] == pytest.approx([total] * 2, rel=0.01)


@pytest.mark.parametrize(
    ("estimator", "stands", "rest"),
    [
        ("model", {"a": (0, 30), "b": (30, 70)}, "Outside the stands"),
        ("model", {"a": (0, 60), "b": (30, 100)}, "less what they count twice"),
        ("assisted", {"a": (0, 75), "b": (75, 100)}, "adjustment of stands to their own plots"),
        (None, {"a": (0, 30), "b": (500, 600)}, "Outside the stands"),
    ],
)
def test_a_row_names_what_the_stands_leave_of_the_headline(run, estimator, stands, rest):
    if estimator:
        cs.calibrate(run, PLOTS, target="value", unit="Mg/ha", side=20, estimator=estimator)
    cs.stands(run, strips(**stands))
    header, *rows = tables(run)[0]
    a, b, summed, left, survey = ([*numbers(row[header.index("Biomass (t)")]), 0][0] for row in rows)
    assert rest in rows[3][0]
    assert [a + b, summed + left] == pytest.approx([summed, survey], abs=1.1)
    if estimator == "assisted":
        assert [row[0] for row in rows[:2]] == ["a †", "b"]
        assert "The others rest on the model alone" in words(run)


def test_stands_from_before_the_calibration_go_further_down_and_say_so(run):
    cs.stands(run, strips(a=(0, 100)))
    cs.calibrate(run, PLOTS, target="value", unit="Mg/ha", side=20)
    assert (sections(run)[0], sections(run)[-2]) == ("Calibration", "Stands, uncalibrated")
    assert [stand["text"] for stand in map_of(run)["stands"]] == ["a"]


@pytest.mark.parametrize(
    ("unit", "columns"),
    [
        ("Mg C/ha", ["Carbon (t)", "Carbon (t/ha)", "CO₂e (t)"]),
        ("m³/ha", ["Volume (m³)", "Volume (m³/ha)"]),
    ],
)
def test_other_targets_lead_in_their_own_units(run, unit, columns):
    cs.calibrate(run, PLOTS, target="value", unit=unit, side=20)
    cs.stands(run, strips(a=(0, 100)))
    header, stand, *_ = tables(run)[0]
    assert header[3:] == columns
    assert "biomass" not in first_screen(run).lower()
    if "CO₂e (t)" in header:
        assert numbers(stand[5]) == pytest.approx(np.multiply(numbers(stand[3]), 44 / 12), rel=0.01)


def test_an_uncalibrated_page_says_how_far_to_trust_it(steep_run):
    assert "can be out by a factor of two" in first_screen(steep_run)


@pytest.mark.parametrize("name", ["steep_run", "checked_run"])
def test_the_first_screen_is_plain_and_units_have_one_spelling(request, name):
    run = request.getfixturevalue(name)
    assert re.search(r"Processed on \d+ [A-Z][a-z]+ 20\d\d", first_screen(run))
    assert not re.findall(
        r"\b(?:CHM|DSM|DTM|DH|DV|RMSE|UTM|apex|bias|canopy height model)\b", first_screen(run)
    )
    labels = [theme["label"] for theme in map_of(run)["themes"]]
    assert not re.findall(r"\b(?:Mg|tonnes?|metres?|degrees?|per cent)\b", " ".join([words(run), *labels]))


def test_every_column_of_figures_has_a_unit(checked_run):
    for header, *rows in tables(checked_run):
        by_row = header[-1] == "Unit" or all(re.search(r"\(.+\)$|R²|Terms", row[0]) for row in rows)
        assert by_row or all(name.endswith(")") for name in header[1:]), header


def test_heights_that_come_out_short_are_not_called_too_tall():
    summary = {
        "settings": {},
        "grid": {"valid_hectares": 1},
        "statistics": {"measured": {"trees": 2, "dv": {"mean": -0.1, "max": 0.0}}},
        "biomass": {"trees": 2, "agb_mg": 50.0, "bias_percent": -1.0},
    }
    front = headline.uncalibrated(summary, {"mean_slope": 20})
    assert front.details[0].endswith("0.10 m too short on average.")
    assert front.finding.endswith("would be 1.0 % too low, by 0.50 t.")


def test_the_page_says_what_the_correction_changed_in_a_calibrated_total(crowded_run):
    calibration = saved(crowded_run, "calibration.json")
    told = re.search(r"the same plots would give [^:]+: (\S+) t", first_screen(crowded_run))
    assert numbers(told[1]) == pytest.approx([calibration["correction"]["total_uncorrected"]], abs=0.5)
    assert "With these same terms" in words(crowded_run)
    assert "ln(1 + " in words(crowded_run)


def test_a_borrowed_model_is_named_so(run, crowded_run):
    cs.calibrate(run, model=Path(crowded_run.path, "calibration.json"))
    assert "a model from another run" in first_screen(run)
    assert len(map_of(run)["plots"]) == 16


def test_the_later_commands_on_the_page_repeat_its_tonnes(run, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run.path, "OUT")
    PLOTS.to_csv("my plots.csv", index=False)
    strips(a=(0, 30), b=(30, 100)).to_file("stands.gpkg")
    cs.calibrate(run, "my plots.csv", target="value", unit="kg/ha", side=20, estimator="assisted")
    cs.stands(run, "stands.gpkg", carbon_fraction=0.5)
    run.read_trees()[["x", "y", "height"]].rename(columns={"height": "top"}).to_csv("trees.csv")
    cs.validate(run, "trees.csv", field_columns={"height": "top"})
    cs.plots(run, "my plots.csv", radius=7.5)
    lines = html.unescape(re.search(r"<pre>(.*)</pre>", source(run), re.S)[1]).replace("\\\n", "")
    assert [cli(*shlex.split(line)[1:])[0] for line in lines.splitlines()] == [0] * 4
    for name in "stands.csv", "plots.csv", "validation_matches.csv":
        assert Path("OUT", name).read_bytes() == Path(run.path, name).read_bytes()
    assert "Carbon is 0.5 of the biomass" in words(run)


def test_stands_of_format_2_have_their_names_and_their_sum(cli, tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "fixtures/format2", tmp_path / "out")
    assert cli("report", out)[0] == 0
    run = cs.open_run(out)
    assert [(stand["name"], stand["row"]) for stand in map_of(run)["stands"]] == [("all", 0)]
    assert [numbers(row[3])[0] for row in tables(run)[0][1:]] == [42.6] * 3  # 185 t/ha on 48 × 48 m
    assert len(map_of(run)["plots"]) == 16
    assert "ln(1 + rms_height)" in words(run)
