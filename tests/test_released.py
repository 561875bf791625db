"""What a release has offered keeps working. `python tests/public_face.py` wrote the record."""

import json
import logging
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import public_face
import pytest
from scenes import raster

import canopyslope as cs
from canopyslope.settings import Options, Settings

RELEASED = json.loads((Path(__file__).parent / "fixtures/released.json").read_text())


def test_released_options_remain_and_no_new_one_is_required():
    commands = public_face.commands()
    for name, options in RELEASED["commands"].items():
        assert set(options) <= set(commands[name]), name
        assert {flag for flag, required in commands[name].items() if required} <= {
            flag for flag, required in options.items() if required
        }


def test_released_parameters_keep_their_order_and_defaults():
    signatures = public_face.signatures()
    for name, released in RELEASED["signatures"].items():
        now = signatures[name]
        if released is not None:
            required = {one.rpartition(" <class")[0] + " None": one for one in released if "_empty" in one}
            now = [required.get(one, one) for one in now]  # what was required may be left out now
            assert [parameter for parameter in now if parameter in released] == released, name
            new = [parameter for parameter in now if parameter not in released]
            assert all("KEYWORD_ONLY" in one and "_empty" not in one for one in new), name


def test_typed_keywords_are_the_settings():
    assert set(Options.__annotations__) == {"preset", *(field.name for field in fields(Settings))}


def test_mypy_rejects_a_misspelt_setting(tmp_path):
    pytest.importorskip("mypy")
    program = tmp_path / "program.py"
    program.write_text(
        "import canopyslope as cs\ncs.run(cs.open_survey('a'), 'b', window_radius=3, min_hieght=2)"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", program]
    said = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1]).stdout
    assert 'Unexpected keyword argument "min_hieght"' in said
    assert "Found 1 error" in said


def test_python_is_told_the_keyword_and_the_command_line_the_flag(cli, tmp_path, caplog):
    cs.to_cog(raster(np.ones((4, 4))), tmp_path / "dtm.tif")
    with pytest.raises(cs.InputError, match="z_unit=") as refusal:
        cs.open_survey(tmp_path / "dtm.tif", z_unit="furlong")
    assert "--z-unit" not in str(refusal.value)
    assert (
        "--z-unit"
        in cli("run", "--dtm", tmp_path / "dtm.tif", "--z-unit", "furlong", "-o", tmp_path / "o")[2]
    )
    with caplog.at_level(logging.INFO, "canopyslope"):
        cs.open_survey(tmp_path / "dtm.tif", z_unit="ft")
    assert "z_unit=" in caplog.text


def test_h_is_help(cli):
    assert cli("run", "-h") == cli("run", "--help")


def test_a_dataset_with_dtm_and_dsm_is_a_survey():
    dataset = raster(np.full((4, 4), 7.0)).to_dataset(name="dtm").assign(dsm=raster(np.full((4, 4), 19.0)))
    assert (cs.error_maps(cs.open_survey(dataset)).chm == 12).all()
