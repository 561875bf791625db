import re

import jupytext
import pytest
from mirrored import DATA
from tutorial import PAGE, RESULT, steps

import canopyslope as cs

WELLINGTON = [DATA / f"wellington/{name}.tif" for name in ("dtm", "dsm")]


def numbers(texts):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", "".join(texts).replace(",", ""))]


def test_each_step_draws_its_picture_and_prints_what_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey, page = WELLINGTON, PAGE.read_text("utf-8")
    if not survey[0].exists():
        forest, survey = cs.synthetic.forest(130, 1.0), [tmp_path / "ground.tif", tmp_path / "canopy.tif"]
        cs.to_cog(forest.dtm, survey[0])
        cs.to_cog(forest.dsm, survey[1])
    drawn, printed = zip(*((figure.axes[0].has_data(), text) for figure, text in steps(*survey)), strict=True)
    assert drawn == (True,) * len(re.findall(r"images/tutorial-\d+.png", page))
    assert len(numbers(printed)) == len(numbers(RESULT.findall(page)))
    if survey == WELLINGTON:
        assert numbers(printed) == pytest.approx(numbers(RESULT.findall(page)), rel=0.01, abs=0.1)


def test_it_opens_as_a_notebook():
    notebook = jupytext.read(PAGE)
    assert notebook.metadata.kernelspec.name == "python3"
    assert sum(cell.cell_type == "code" for cell in notebook.cells) == 10
