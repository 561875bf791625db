from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio

import canopyslope as cs


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Gentle ground with one steep bank, so that a few cells go far beyond the rest."""
    forest = cs.synthetic.forest(80, slope=10)
    bank = 2.0 * np.clip(forest.dtm.x - forest.dtm.x[-30], 0, None)
    survey = cs.open_survey(*(layer.copy(data=(layer - bank).values) for layer in forest[:2]))
    out = tmp_path_factory.mktemp("styled")
    return Path(cs.run(survey, out, layers="all", format="cog", biomass_cell=10, quiet=True).path)


def stops(style):
    return [float(item.get("value")) for item in ElementTree.parse(style).iter("item")]


def test_no_ramp_ends_before_its_data_or_far_beyond(folder):
    styles = [style for style in folder.rglob("*.qml") if style.stem != "crown_id"]
    assert len(styles) > 15
    for style in styles:
        with rasterio.open(style.with_suffix(".tif")) as file:
            top, values = np.nanmax(file.read(1)), stops(style)
        assert values == sorted(set(values)), style.stem
        assert top <= values[-1] * (1 + 1e-6), style.stem
        assert values[-1] <= 1.15 * top or top == 0 or style.stem == "aspect", style.stem


def test_nor_does_that_of_a_corrected_map(folder, cli, tmp_path):
    biomass = cs.open_run(folder).biomass["agb"].load()
    biomass[3, 3] = 2000
    cs.to_cog(biomass, tmp_path / "map.tif")
    assert cli("correct", tmp_path / "map.tif", "--run", folder, "-o", tmp_path / "out.tif")[0] == 0
    with rasterio.open(tmp_path / "out.tif") as file:
        assert 1 <= stops(tmp_path / "out.qml")[-1] / np.nanmax(file.read(1)) <= 1.15


def test_usual_cells_are_not_all_pale_beside_a_few_large_ones(folder):
    with rasterio.open(folder / "cog/dv_sphere.tif") as file:
        cells = file.read(1)
    assert np.nanmax(cells) > 6 * np.nanmean(cells)
    assert np.nanmean(cells) > stops(folder / "cog/dv_sphere.qml")[1]


def test_an_error_with_a_sign_is_pale_at_zero(folder):
    values = stops(folder / "cog/chm_error.qml")
    assert values == [-value for value in reversed(values)]


def test_crowns_are_outlined_and_have_no_rows_in_the_legend(folder):
    style = ElementTree.parse(folder / "cog/crown_id.qml")
    assert (style.find(".//rasterrenderer").get("type"), style.findall(".//item")) == ("hillshade", [])
