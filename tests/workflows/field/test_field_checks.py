"""`validate` and `plots`, on a stand whose every tree is known and at Chablais."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import canopyslope as cs
from canopyslope.errors import InputError

FOOT = 0.3048


@pytest.fixture(scope="module")
def forest():
    return cs.synthetic.forest(120, slope=35, shapes=["sphere"], crown_radius=(4, 5))


@pytest.fixture(scope="module")
def run(forest, tmp_path_factory):
    survey = cs.open_survey(forest.dtm, forest.dsm)
    return cs.run(survey, tmp_path_factory.mktemp("run"), window_radius=2, chunk_size=128, quiet=True)


@pytest.fixture(scope="module")
def chablais(data, tmp_path_factory):
    survey = cs.open_survey(data / "chablais" / "dtm.tif", data / "chablais" / "dsm.tif")
    return cs.run(survey, tmp_path_factory.mktemp("chablais"), window_radius=1.5, quiet=True)


@pytest.fixture
def field(forest):
    """The visible trees of two plots, 40 m apart."""
    trees = forest.trees[forest.trees.visible]
    east, north = trees.x - float(forest.dtm.x.min()), trees.y - float(forest.dtm.y.min())
    trees = trees[(east.between(10, 40) | east.between(80, 110)) & north.between(10, 110)]
    return trees.assign(species=np.where(east[trees.index] < 60, "=fir", "Hêtre"), dbh=2 * trees.height)


@pytest.fixture
def centres(forest):
    east, north = np.meshgrid(np.arange(15, 106, 30), np.arange(15, 106, 30))
    x, y = east.ravel() + float(forest.dtm.x.min()) - 0.25, north.ravel() + float(forest.dtm.y.min()) - 0.25
    return pd.DataFrame({"plot": [f"{number:02}" for number in range(16)], "x": x, "y": y})


def overall(result, rule="height"):
    return result.summary["rules"][rule]["overall"]


def test_apexes_have_the_true_heights_and_chm_tops_those_of_the_sphere_model(run, field):
    result = cs.validate(run, field)
    assert result.summary["plots"]["count"] == 2
    for rule in ("height", "crown"):
        apex, chm = overall(result, rule).values()
        assert apex["f_score"] > 0.9
        assert apex["height_rmse"] < 0.01
        assert chm["height_bias"] == pytest.approx(4.5 * (1 / np.cos(np.radians(35)) - 1), abs=0.25)
    scores = result.summary["rules"]["height"]
    assert list(scores["by_slope_class"]) == ["30–45"]
    counts = {name: both["apex"]["field_trees"] for name, both in scores["by_species"].items()}
    assert counts == field.species.value_counts().to_dict()


def test_command_writes_the_matches_and_says_what_it_left_out(cli, run, field, tmp_path):
    table = field[["x", "y", "height", "species"]].reset_index(drop=True)
    table.loc[0, "height"], table.loc[1, "x"], table.loc[2, "y"] = np.nan, 1000, np.nan
    table.to_csv(tmp_path / "trees.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    code, out, err = cli("validate", run.path, "--field", tmp_path / "trees.csv")
    assert code == 0
    assert "=fir" in out
    assert f"1 of {len(table)} rows lie outside the survey" in err
    assert f"1 of {len(table)} rows have no position" in err
    assert f"1 of {len(table) - 2} trees have no height" in err
    matches = pd.read_csv(f"{run.path}/validation_matches.csv").query("detector == 'apex'")
    assert set(matches.species) == {"'=fir", "Hêtre"}
    assert matches.field_line.dropna().tolist() == list(range(5, len(table) + 2))
    correct = matches[matches.outcome == "correct"]
    assert run.trees.set_index("tree_id").x[correct.tree_id].tolist() == correct.x.tolist()
    saved = json.loads(run._folder.files.read("validation.json"))
    assert len(saved["rules"]["height"]["scatter"]["apex"]["height"]) == len(correct)


def test_outlines_decide_what_is_a_commission(run, field, forest, caplog):
    everything, elsewhere = shapely.box(*forest.dtm.rio.bounds()), shapely.box(0, 0, 9, 9)
    apex = overall(cs.validate(run, field, plots=gpd.GeoSeries([everything, elsewhere])))["apex"]
    assert apex["correct"] + apex["committed"] == (run.trees.status != "unresolved").sum()
    assert "1 of 2 plots hold no field tree" in caplog.text


def test_a_survey_in_feet_with_few_layers_gives_the_same_results(forest, run, field, centres, tmp_path):
    def in_feet(raster):
        moved = raster.drop_vars("spatial_ref").assign_coords(x=raster.x / FOOT, y=raster.y / FOOT)
        return moved.rio.write_crs("+proj=utm +zone=32 +datum=WGS84 +units=ft")

    survey = cs.open_survey(in_feet(forest.dtm), in_feet(forest.dsm), z_unit="m")
    feet = cs.run(survey, tmp_path, window_radius=2, layers="chm,chm_corrected", format="cog", quiet=True)
    result = cs.validate(feet, field, field_crs=run.crs)
    assert overall(result)["apex"] == pytest.approx(overall(cs.validate(run, field))["apex"], abs=1e-4)
    assert result.matches.field_x[0] == pytest.approx(field.x.iloc[0] / FOOT)
    assert set(result.matches.slope_class) == {"30–45"}
    columns = ["area", "n_heights", "h90_before", "h90_after"]
    table = cs.plots(feet, centres, radius=9, plots_crs=run.crs).table[columns]
    np.testing.assert_allclose(table, cs.plots(run, centres, radius=9).table[columns], rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda trees: trees.rename(columns={"x": "y", "y": "x"}), "seem swapped"),
        (lambda trees: trees.assign(x=8.3, y=46.5), "near x 446287"),
        (lambda trees: trees.assign(x=trees.x + 5000), "Give its CRS"),
        (lambda trees: trees.assign(height=trees.height * 100), "unit in the header"),
        (lambda trees: trees.assign(height=np.nan, crown_radius=0), "has a height"),
    ],
)
def test_unusable_field_trees_get_their_cause(run, field, change, cause):
    with pytest.raises(InputError, match=cause):
        cs.validate(run, change(field))


def test_heights_that_look_like_feet_are_pointed_out(run, field, caplog):
    cs.validate(run, field.assign(height=field.height / FOOT))
    assert "If its heights are in feet" in caplog.text


def test_trees_on_missing_data_are_outside_the_survey(forest, field, tmp_path):
    dsm = forest.dsm.where(forest.dsm.x < forest.dsm.x.min() + 60)
    half = cs.run(cs.open_survey(forest.dtm, dsm), tmp_path, window_radius=2, quiet=True)
    assert cs.validate(half, field).summary["field"]["outside_survey"] == (field.species == "Hêtre").sum()


def test_a_felled_stand_omits_every_tree_and_has_no_canopy(forest, field, centres, tmp_path):
    bare = cs.run(cs.open_survey(forest.dtm, forest.dtm), tmp_path, quiet=True)
    assert [scores["omitted"] for scores in overall(cs.validate(bare, field)).values()] == [len(field)] * 2
    assert cs.plots(bare, centres, field, radius=10).summary["plots"]["with_canopy"] == 0


def test_chablais_reaches_an_f_of_0_70_within_a_metre(data, chablais):
    apex = overall(cs.validate(chablais, data / "chablais" / "field_trees.csv"))["apex"]
    assert apex["field_trees"] == 110
    assert apex["f_score"] >= 0.70
    assert apex["height_rmse"] <= 1.0


def test_plot_heights_are_those_of_the_cells_inside(run, forest, centres):
    row = cs.plots(run, centres, side=20).table.iloc[5]
    square = {"x": slice(row.x - 10, row.x + 10), "y": slice(row.y + 10, row.y - 10)}
    plain, true = (forest.dsm - forest.dtm).sel(square).values, forest.true_height.sel(square).values
    assert (row["plot"], row.area, row.valid_fraction) == ("05", pytest.approx(400), 1)
    assert row.mean_slope == pytest.approx(35, abs=0.01)
    assert row.n_heights == np.sum(plain > 1.8)
    assert row.h90_before == pytest.approx(np.percentile(plain[plain > 1.8], 90))
    assert row.h90_after == pytest.approx(np.nanpercentile(true, 90), abs=0.15)
    assert row["p_1.0"] == pytest.approx(np.mean(np.abs(plain - true)[plain > 1.8] > 1), abs=0.05)


def test_plot_heights_from_points_are_those_of_the_first_returns(data, chablais):
    path, x, y = data / "chablais" / "points.laz", 974360, 6581660
    cloud = pytest.importorskip("laspy").read(path)
    inside = cloud[
        (np.hypot(np.array(cloud.x) - x, np.array(cloud.y) - y) < 10) & (np.array(cloud.return_number) == 1)
    ]
    with rasterio.open(data / "chablais" / "dtm.tif") as dtm:
        heights = np.array(inside.z) - np.ravel(list(dtm.sample(np.c_[inside.x, inside.y])))
    row = cs.plots(chablais, pd.DataFrame({"x": [x], "y": [y]}), radius=10, points=path).table.iloc[0]
    assert row.n_heights == pytest.approx(np.sum(heights > 1.8), rel=0.005)
    assert row.hmean_before == pytest.approx(heights[heights > 1.8].mean(), abs=0.05)


def test_polygons_and_centres_with_a_size_are_the_same_plots(run, centres, tmp_path):
    points = gpd.GeoDataFrame(
        centres[["plot"]], geometry=gpd.points_from_xy(centres.x, centres.y), crs=run.crs
    )
    points.set_geometry(points.buffer(10, 64)).to_crs(4326).to_file(tmp_path / "plots.gpkg")
    expected = cs.plots(run, centres, radius=10).table
    assert expected.area.tolist() == pytest.approx([np.pi * 100] * 16, rel=1e-3)
    for plots in (tmp_path / "plots.gpkg", points.assign(radius=10), centres.assign(**{"Radius (cm)": 1000})):
        pd.testing.assert_frame_equal(cs.plots(run, plots).table, expected)


def test_plots_keep_the_users_ids_and_never_replace_their_file(run, centres, tmp_path):
    shots = 197_120_500_300_123_457 + np.arange(len(centres))
    centres.drop(columns="plot").assign(shot_number=shots).to_csv(tmp_path / "shots.csv", index=False)
    assert cs.plots(run, tmp_path / "shots.csv", radius=5).table.shot_number.tolist() == shots.tolist()
    assert pd.read_csv(f"{run.path}/plots.csv").shot_number.tolist() == shots.tolist()
    with pytest.raises(cs.InputError, match="its input"):
        cs.plots(run, f"{run.path}/plots.csv")


def test_regression_recovers_how_the_field_heights_were_made(cli, run, centres, tmp_path):
    h90 = cs.plots(run, centres, radius=10).table.h90_after
    # With basal areas as 1 : 4, Lorey's height is h90 + (−3 + 4·2) / 5. The trees have no positions.
    trees = pd.DataFrame({"Plot": [*range(16)] * 2, "DBH": [20] * 16 + [40] * 16, "H": [*h90 - 3, *h90 + 2]})
    trees.to_excel(tmp_path / "trees.xlsx")
    centres.to_csv(tmp_path / "centres.csv")
    options = "--plots", tmp_path / "centres.csv", "--radius", 10, "--field", tmp_path / "trees.xlsx"
    code, out, _ = cli("plots", run.path, *options)
    assert code == 0
    assert "After: 1.000 + 1.000*h90" in out
    regression = json.loads(run._folder.files.read("plots.json"))["regression"]
    assert regression["before"]["cv_r2"] < regression["after"]["cv_r2"] == pytest.approx(1)
    assert pd.read_csv(f"{run.path}/plots.csv").lorey_height.tolist() == pytest.approx(h90 + 1, abs=1e-3)


@pytest.mark.parametrize("names", [{}, {"plot": "01"}])
def test_few_plots_get_lorey_heights_by_position_and_a_plain_message(run, centres, field, names, caplog):
    plots = pd.concat([centres[:4], pd.DataFrame({"plot": ["far"], "x": 0, "y": 0})])
    result = cs.plots(run, plots, field.assign(**names), radius=12)
    own = field[np.hypot(field.x - centres.x[0], field.y - centres.y[0]) <= 12]
    assert result.table.lorey_height[0] == pytest.approx(np.average(own.height, weights=own.dbh**2))
    assert "needs at least 10 plots" in result.summary["regression"]["skipped"]
    assert "1 of 5 plots lie outside the survey: far" in caplog.text


def test_unusable_plots_get_their_cause(run, centres, field):
    for arguments, options, cause in [
        ([centres], {}, "radius or side.*radius="),
        ([centres], {"radius": 5, "side": 5}, "one size"),
        ([centres], {"radius": -5}, "above 0"),
        ([centres.assign(radius=[5] * 15 + [None])], {}, "line 16: the plot has a centre but no size"),
        ([centres.assign(x=0)], {"radius": 5}, "Nothing in the DataFrame lies in the survey"),
        ([centres, field[["height", "dbh"]]], {"radius": 5}, "Give both tables a column 'plot'"),
        ([centres, field[["height", "dbh"]].assign(plot="A")], {"radius": 5}, "names differ"),
    ]:
        with pytest.raises(InputError, match=cause):
            cs.plots(run, *arguments, **options)


def test_overwriting_takes_our_field_checks_and_leaves_the_users_plots_csv(forest, field, centres, tmp_path):
    survey, own = cs.open_survey(forest.dtm, forest.dsm), tmp_path / "plots.csv"
    own.write_text(content := centres.to_csv(index=False))
    run = cs.run(survey, tmp_path, quiet=True)
    with pytest.raises(InputError, match="its input"):
        cs.plots(run, own, radius=5)
    cs.validate(run, field)
    cs.run(survey, tmp_path, window_radius=3, overwrite=True, quiet=True)
    assert own.read_text() == content
    assert list(tmp_path.glob("validation*")) == []
