import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import canopyslope as cs

FOREST = cs.synthetic.forest(200, 1.0, roughness=0.2, glades=0.1)
SURVEY, WEST, SOUTH = cs.open_survey(FOREST.dtm, FOREST.dsm), 450_000, 5_149_800
WHOLE = shapely.box(WEST, SOUTH, WEST + 200, SOUTH + 200)
# The straight border runs through the centres of cells, and so through apexes.
LEFT = shapely.box(WEST, SOUTH, WEST + 80.5, SOUTH + 200)
POND = shapely.Point(WEST + 140, SOUTH + 90).buffer(35)
STANDS = gpd.GeoDataFrame(
    {"name": ["=1+1", "007", "pond"]}, geometry=[LEFT, WHOLE - LEFT - POND, POND], crs=32632
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return cs.run(SURVEY, tmp_path_factory.mktemp("run"), quiet=True)


def test_stands_that_tile_the_survey_sum_to_its_totals(run):
    table, total = cs.stands(run, STANDS, carbon_fraction=0.5), run.summary["biomass"]
    assert table.trees.sum() == total["trees"]
    assert table[["area_ha", "agb_mg", "agb_plain_mg"]].sum().tolist() == pytest.approx(
        [4, total["agb_mg"], total["agb_plain_mg"]]
    )
    inside = run.trees[run.trees.within(POND) & (run.trees.status != "unresolved")]
    pond = table.iloc[2]
    assert (pond.mean_height, pond.co2e_mg) == pytest.approx(
        (inside.height.mean(), inside.agb.sum() / 2000 * 44 / 12)
    )


def test_a_file_in_another_crs_with_a_crossed_ring_keeps_its_text(cli, run, tmp_path):
    bow_tie = shapely.Polygon(np.array([(0, 0), (100, 100), (100, 0), (0, 100)]) + np.array([WEST, SOUTH]))
    given = pd.concat([STANDS, gpd.GeoDataFrame({"name": ["<b>"]}, geometry=[bow_tie], crs=32632)])
    given.to_crs(4326).to_file(tmp_path / "stands.geojson")
    code, out, _ = cli(
        "stands", run.path, "--stands", tmp_path / "stands.geojson", "-o", tmp_path / "mine.csv"
    )
    assert (code, "uncalibrated" in out) == (0, True)
    table = pd.read_csv(tmp_path / "mine.csv", dtype={"name": str})
    assert (table.name.tolist(), table.area_ha[3]) == (["'=1+1", "007", "pond", "<b>"], pytest.approx(0.5))
    assert gpd.read_file(f"{run.path}/stands.gpkg", layer="stands").name.tolist() == given.name.tolist()


def test_one_geopackage_holds_all_with_their_styles(cli, run, tmp_path):
    cs.stands(run, STANDS)
    assert cli("export", run.path, "-o", tmp_path / "all.gpkg")[0] == 0
    styles = pyogrio.read_dataframe(tmp_path / "all.gpkg", layer="layer_styles")
    counts = {
        name: pyogrio.read_info(tmp_path / "all.gpkg", name)["features"] for name in styles.f_table_name
    }
    assert counts == {"trees": len(run.trees), "crowns": run.summary["biomass"]["trees"], "stands": 3}


@pytest.mark.parametrize("way", ["exclude", "within", "a raster"])
def test_a_mask_leaves_the_other_stands_as_they_are(run, tmp_path, way):
    in_pond = FOREST.dtm.copy(
        data=shapely.contains_xy(POND, *np.meshgrid(SURVEY.x, SURVEY.y)).astype("uint8")
    )
    mask = {
        "exclude": {"exclude": STANDS[2:]},
        "within": {"within": STANDS[:2]},
        "a raster": {"exclude": in_pond},
    }
    masked, others = cs.run(SURVEY, tmp_path, quiet=True, **mask[way]), cs.stands(run, STANDS)[:2]
    told = masked.summary["biomass"]
    assert (told["agb_mg"], told["agb_plain_mg"]) == pytest.approx(
        (others.agb_mg.sum(), others.agb_plain_mg.sum())
    )
    assert masked.summary["grid"]["valid_hectares"] == pytest.approx(others.surveyed_ha.sum())
    kept = run.trees[~run.trees.within(POND)].reset_index(drop=True)
    pd.testing.assert_frame_equal(masked.trees.drop(columns="outlier"), kept.drop(columns="outlier"))


def test_chunks_outside_the_mask_are_not_computed(tmp_path):
    corner = gpd.GeoSeries([shapely.box(WEST, SOUTH + 160, WEST + 40, SOUTH + 200)], crs=32632)
    cs.run(SURVEY, tmp_path, within=corner, chunk_size=64, quiet=True)
    assert [path.name for path in tmp_path.glob("maps.zarr/chm/*.*") if path.name[0] != "."] == ["0.0"]


def test_polygons_elsewhere_are_refused(run):
    with pytest.raises(cs.InputError, match="overlaps the survey"):
        cs.stands(run, STANDS.translate(5000))
