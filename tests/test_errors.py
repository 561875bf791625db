import ast
import re
from pathlib import Path

import numpy as np
import public_face
import pytest
from scenes import raster

import canopyslope as cs
from canopyslope.settings import Options


def test_points_given_as_a_raster_are_sent_to_open_points(tmp_path):
    (tmp_path / "x.laz").write_bytes(b"LASF" + bytes(400))
    with pytest.raises(cs.InputError, match="with open_points") as refusal:
        cs.open_survey(tmp_path / "x.laz")
    assert "points=" not in str(refusal.value)


def test_a_keyword_of_another_function_comes_with_that_function():
    survey = cs.open_survey(raster(np.ones((4, 4))))
    with pytest.raises(cs.InputError, match="open_survey's dsm= or open_survey's chm="):
        cs.error_maps(survey, layers="chm")
    with pytest.raises(cs.InputError, match=r"^layers= names no layer"):
        cs.error_maps(survey, layers="")


def test_every_flag_that_python_may_be_told_is_a_keyword():
    signatures = filter(None, public_face.signatures().values())
    keywords = {parameter.split()[0] for parameters in signatures for parameter in parameters}
    strange = set()
    for path in Path(cs.__file__).parent.rglob("*.py"):
        if not {"cli", "report"} & set(path.parts[-3:-1]) and path.name != "errors.py":
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    flags = re.findall(
                        r"(?<![\w-])--([a-z][a-z-]*[a-z])\b(?!-)", re.sub("`.*", "", node.value)
                    )
                    strange |= {flag.replace("-", "_") for flag in flags}
    assert strange - keywords - set(Options.__annotations__) == set()
