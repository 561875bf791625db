import csv
import io

import numpy as np
import pandas as pd
import pytest

from canopyslope.io.writers.csv_text import to_csv


def cells(content, delimiter=","):
    return list(csv.reader(io.StringIO(content.decode(), newline=""), delimiter=delimiter))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "\r1", "＝1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formula_is_written_as_text(text, dtype):
    frame = pd.DataFrame({text: pd.Series([text, None, "beech"], dtype=dtype), "dv": [-1.5, np.nan, 2]})
    assert cells(to_csv(frame)) == [[f"'{text}", "dv"], [f"'{text}", "-1.5"], ["", ""], ["beech", "2.0"]]
    assert frame.iloc[0, 0] == text


def test_no_formula_appears_where_a_spreadsheet_splits_at_semicolons():
    content = to_csv(pd.DataFrame({"species": ["fir;=1+1", "a\n=2"], "n": [1, 2]}))
    assert not any(cell.startswith("=") for row in cells(content, ";") for cell in row)


def test_numbers_among_text_and_ordinary_text_are_unchanged():
    frame = pd.DataFrame({"plot": [-3, "-4.5", "Épicéa, 2-3"]})
    assert cells(to_csv(frame, header=False)) == [["-3"], ["-4.5"], ["Épicéa, 2-3"]]
