"""Runs the tutorial's cells as a notebook would."""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).parents[1] / "docs/tutorial.md"
RESULT = re.compile(r"(?<=```text\n)[^`]*")


def steps(dtm, dsm):
    """The figure and the printed text of each cell, which runs in the present folder."""
    Path("DTM.tif").symlink_to(dtm)
    Path("DSM.tif").symlink_to(dsm)
    plt.switch_backend("agg")
    plt.close("all")
    variables = {}
    for cell in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(cell, variables)
        (number,) = plt.get_fignums()
        yield plt.figure(number), printed.getvalue()
        plt.close(number)
