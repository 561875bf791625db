"""The same returns must weigh the same in cells of any size."""

import cell_size
import numpy as np
import pandas as pd
import pytest
from scenes import survey

import canopyslope as cs


def test_open_conifers_weigh_the_same_in_fine_cells():
    """Cones of sparse shoots, into which most pulses sink by metres."""
    rng = np.random.default_rng(0)
    south, east = rng.uniform(0, 48, (2, 48 * 48 * 16))
    cones = 20 - 3 * np.hypot(south % 8 - 4, east % 8 - 4)
    returns = pd.Series(
        np.maximum(cones - rng.exponential(5, len(south)) * (rng.random(len(south)) < 0.7), 0)
    )

    def tonnes(cell):
        chm = returns.groupby([south // cell, east // cell]).max().unstack().to_numpy()
        return cs.find_trees(survey(np.zeros(chm.shape), chm, (cell, cell))).agb.sum()

    assert [tonnes(cell) for cell in (1 / 3, 0.5, 0.75)] == pytest.approx([tonnes(1.0)] * 3, rel=0.08)


@pytest.mark.parametrize("site", cell_size.SITES)
def test_real_points_weigh_the_same_in_cells_of_a_metre_and_of_half(data, site):
    assert cell_size.tonnes(data / site, 1) == pytest.approx(cell_size.tonnes(data / site, 0.5), rel=0.04)
