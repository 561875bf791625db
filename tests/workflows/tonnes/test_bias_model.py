import json
from pathlib import Path

import numpy as np
import pytest
import rioxarray
import xarray as xr

import canopyslope as cs
from canopyslope.errors import InputError


def survey_and_run(folder, seed, biomass_cell=30):
    forest = cs.synthetic.forest(240, 1, shapes=["sphere"], seed=seed)
    survey = cs.open_survey(forest.dtm, forest.dsm)
    return forest, cs.run(survey, folder, layers="chm", biomass_cell=biomass_cell, quiet=True)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return cs.BiasModel.fit(survey_and_run(tmp_path_factory.mktemp("fitted"), 0)[1].path)


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    forest, run = survey_and_run(tmp_path_factory.mktemp("other"), 1)
    return forest, run.biomass.compute()


def test_a_saved_model_corrects_another_forest_from_its_dtm_and_biomass_alone(model, other, tmp_path):
    forest, biomass = other
    model.save(tmp_path / "model.json")
    biomass.agb_plain.rio.to_raster(tmp_path / "agb.tif")
    forest.dtm.rio.to_raster(tmp_path / "dtm.tif")
    loaded = cs.BiasModel.load(tmp_path / "model.json")
    assert loaded == model
    result = loaded.apply(tmp_path / "agb.tif", tmp_path / "dtm.tif")
    assert biomass.agb_plain.sum() / biomass.agb.sum() > 1.05
    assert result.agb.sum() / biomass.agb.sum() == pytest.approx(1, abs=0.01)
    steep = (biomass.mean_slope > 35).values
    assert result.agb.values[steep].sum() / biomass.agb.values[steep].sum() == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(result.agb * (1 + result.relative_bias), biomass.agb_plain, rtol=1e-5)
    assert result.rio.crs == biomass.rio.crs


def test_the_command_corrects_a_map_by_a_model_or_by_a_run(cli, model, other, tmp_path):
    forest, biomass = other
    model.save(tmp_path / "model.json")
    cs.to_cog(biomass.agb_plain, tmp_path / "agb.tif")
    cs.to_cog(forest.dtm, tmp_path / "dtm.tif")
    by_model = "--model", tmp_path / "model.json", "--dtm", tmp_path / "dtm.tif"
    by_run = "--run", survey_and_run(tmp_path / "run", 1)[1].path

    def corrected(*options):
        code, out, _ = cli(
            "correct", tmp_path / "agb.tif", *options, "-o", tmp_path / "out.tif", "--overwrite"
        )
        with rioxarray.open_rasterio(tmp_path / "out.tif") as written:
            assert (code, f"After: {0.09 * float(written.sum()):,.1f} Mg" in out) == (0, True)
            return float(written.sum() / biomass.agb.sum())

    assert [corrected(*by_model), corrected(*by_run)] == pytest.approx([1, 1], abs=0.015)
    assert corrected(*by_model, "--made-from", "height") > 1.03


def test_a_saved_model_of_format_1_applies_as_it_did(other):
    released = cs.BiasModel.load(Path(__file__).parents[2] / "fixtures/model1.json")
    result = released.apply(other[1].agb * 0 + 100, other[0].dtm, other[0].dtm * 0 + 20)
    scale, power = (released.coefficients[name] for name in ("scale", "slope_power"))
    expected = 100 / np.exp(scale * np.tan(np.radians(result.mean_slope)) ** power)
    np.testing.assert_allclose(
        result.agb.where(~result.extrapolated), expected.where(~result.extrapolated), rtol=1e-5
    )
    assert (released.bias, bool(result.extrapolated.mean() < 0.5)) == ("heights", True)


def test_flat_ground_changes_nothing(model, other):
    forest, biomass = other
    result = model.apply(biomass.agb_plain, xr.full_like(forest.dtm, 500), forest.dsm - forest.dtm)
    np.testing.assert_array_equal(result.agb, biomass.agb_plain)


def test_extrapolation_and_missing_ground_are_said(model, other, caplog):
    forest, biomass = other
    assert model.apply(biomass.agb_plain, forest.dtm, xr.full_like(forest.dtm, 90)).extrapolated.all()
    assert "has not seen the like" in caplog.text
    result = model.apply(biomass.agb_plain, forest.dtm[:, :120])
    assert result.agb.isnull().all("y").values.tolist() == [False] * 4 + [True] * 4
    assert "no DTM under them" in caplog.text


def test_too_few_cells_get_their_remedy(tmp_path):
    forest = cs.synthetic.forest(60, 1)
    with pytest.raises(InputError, match="Run a larger area"):
        cs.BiasModel.fit(cs.run(cs.open_survey(forest.dtm, forest.dsm), tmp_path, quiet=True))


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format_version": 99}, "newer canopyslope"), ({"coefficients": {"scale": 1}}, "no bias model")],
)
def test_a_foreign_file_is_refused(model, tmp_path, change, cause):
    path = tmp_path / "model.json"
    model.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        cs.BiasModel.load(path)


@pytest.fixture(scope="module")
def plain(known):
    """The plain biomass of a run in cells of 100 m, and what `correct` makes of it."""
    biomass = known[0].biomass.agb_plain.compute()
    return biomass, cs.correct(biomass, Path(known[0].path).parent / "corrected.tif", run=known[0])


def test_the_totals_carry_the_interval_of_the_bias(known, plain):
    totals = plain[1]
    assert (
        totals["after_ci_low"]
        < known[0].summary["biomass"]["agb_mg"]
        < totals["after_ci_high"]
        < totals["before_mg"]
    )


def test_heights_come_from_the_run_whatever_the_scale_of_the_map(known, plain, tmp_path, caplog):
    halved = cs.correct(plain[0] * 0.47, tmp_path / "out.tif", run=known[0])
    assert (halved["bias_percent"], caplog.text) == (pytest.approx(plain[1]["bias_percent"], rel=1e-4), "")


def test_a_band_in_another_unit_with_undeclared_gaps(known, plain, tmp_path):
    cells = plain[0] * 1000
    cells[0, :2] = [-9999, -1]
    bands = xr.Dataset({"error": cells * 0.3, "agb": cells.assign_attrs(units="kg ha-1")})
    totals = cs.correct(bands, tmp_path / "out.tif", run=known[0], band="agb")
    assert totals["before_mg"] == pytest.approx(
        plain[1]["before_mg"] - float(plain[0][0, :2].sum()), rel=1e-4
    )


def test_tiles_may_come_as_a_shell_lists_them(cli, known, plain, tmp_path):
    tiles = tmp_path / "west.tif", tmp_path / "east.tif"
    for path, columns in zip(tiles, (slice(2), slice(2, None)), strict=True):
        cs.to_cog(plain[0].isel(x=columns), path)
    code, out, _ = cli("correct", *tiles, "--run", known[0].path, "-o", tmp_path / "out.tif")
    assert code == 0
    assert f"After: {plain[1]['after_mg']:,.1f} Mg" in out


def test_heights_in_feet_are_warned_of_over_the_run_too(known, plain, tmp_path, caplog):
    feet = known[0].biomass.tch.drop_attrs(deep=False) / 0.3048
    cs.correct(plain[0], tmp_path / "out.tif", run=known[0], canopy_height=feet)
    assert "must be in metres" in caplog.text


def test_keep_total_only_moves_biomass_to_level_ground(known, plain, tmp_path):
    totals = cs.correct(plain[0], tmp_path / "out.tif", run=known[0], keep_total=True)
    with rioxarray.open_rasterio(tmp_path / "out.tif") as written:
        change = written.values[0] - plain[0].values
    assert (change.sum(), np.abs(change).sum() / 2) == pytest.approx((0, totals["moved_mg"]), abs=0.01)
    assert np.corrcoef(change.ravel(), known[0].biomass.mean_slope.values.ravel())[0, 1] < -0.7


@pytest.mark.parametrize("name", ["dtm.tif", "biomass.tif"])
def test_no_input_is_overwritten(known, other, plain, name):
    cs.to_cog(other[0].dtm, dtm := Path(known[0].path, "dtm.tif"), overwrite=True)
    with pytest.raises(InputError, match="its input"):
        cs.correct(plain[0], Path(known[0].path, name), run=known[0], dtm=dtm, overwrite=True)
